"""An attempt to beat the peak's upper bounds at order 3, with a search that shares no code.

python -m experiments.check_peak [proved] [searched]

The exit status is 1 if the search passes an upper bound, or a lower bound by more than 2%.
"""

import sys
import time
from collections.abc import Iterator

import numpy as np

import hdiff_jax as hd
from hdiff_jax._core.bounds import rounded_down, rounded_up
from tests.support.peak_adversary import LEVANT, LOWER_TOLERANCE, largest_errors, random_gains

from .harness import print_table

DEGREES = (-1, -0.75, -0.5, -0.25, 0)
# In units of T. Levant's gains get every step, and each d gets random gains for each step.
STEPS = {"proved": (0.1, 0.3, 1.0, 2.0), "searched": (0.004, None)}


def cases(kind: str) -> Iterator[tuple[hd.Differentiator, float | None]]:
    rng = np.random.default_rng(0)
    for dt in STEPS[kind]:
        yield LEVANT, dt
        # At d = 0 the peak is exact, and never searched.
        yield from ((random_gains(d, rng), dt) for d in DEGREES if d or kind == "proved")


def trials(kind: str, failures: list[str]) -> Iterator[list[object]]:
    for diff, dt in cases(kind):
        start = time.process_time()
        peak = hd.peak_error(diff, 1, 1, dt=dt, prove=kind == "proved")
        seconds = time.process_time() - start
        found = largest_errors(diff, dt, rounds=600)[2]
        if found > peak.upper or found > (1 + LOWER_TOLERANCE) * peak.lower:
            failures.append(f"{diff}, dt = {dt}")
        gains = ", ".join(f"{gain:.3g}" for gain in diff.gains)
        bounds = rounded_down(peak.lower, 4), rounded_up(peak.upper, 4), peak.evidence
        ratios = f"{peak.upper / peak.lower:.3f}", f"{found / peak.lower:.3f}"
        yield [f"{diff.d:g}", gains, dt or "continuous", *bounds, *ratios, seconds]


def main(*kinds: str) -> None:
    header = ["d", "gains", "dt/T", "lower", "upper", "evidence", "upper / lower"]
    header += ["independent / lower", "CPU s"]
    failures: list[str] = []
    for kind in kinds or STEPS:
        print_table(f"Order 3, {kind}", header, trials(kind, failures))
    sys.exit(f"beaten: {'; '.join(failures)}" if failures else 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
