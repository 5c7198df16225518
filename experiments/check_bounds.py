"""Try to beat every kind of searched bound on the gain, on seeded random cases.

``python -m experiments.check_bounds [KIND ...]`` fails if `adversary` beats one. A case that the
package refuses claims nothing, and is only counted; but a kind must claim something.
"""

import argparse
import sys

import numpy as np

from tests.support.searched_bounds import KINDS, outcomes

from .harness import print_table


def main(kinds: list[str], count: int, seed: int) -> None:
    failed = []

    def row(kind: str) -> list:
        found = list(outcomes(kind, count, seed))
        beaten = sum(outcome.beaten for outcome in found)
        if beaten or not found:
            failed.append(kind)
        needed, attained = np.reshape(found, (-1, 2)).T
        spread = f"{needed.min():.7f} to {needed.max():.7f}" if needed.any() else "no V"
        return [kind, f"{len(found)} of {count}", beaten, spread, attained.max(initial=0)]

    header = ["kind", "bounds", "beaten", "needed / bound", "most attained / bound"]
    print_table("Searched bounds against an independent search", header, map(row, kinds))
    sys.exit(f"beaten, or without any bound: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"of: {', '.join(KINDS)}")
    parser.add_argument("--count", type=int, default=4, help="cases of each kind")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set(args.kinds) - set(KINDS):
        parser.error(f"unknown: {', '.join(sorted(unknown))}; choose from {', '.join(KINDS)}")
    main(args.kinds or list(KINDS), args.count, args.seed)
