"""Sampled runs against a design's RMS bound.

python -m experiments.bench_signals_design
"""

import time

import hdiff_jax as hd
from tests.support.runs import random_inputs, relative_error, worst_inputs

from .harness import print_table

NOISE, BOUND = 0.003, 7.0
SHARES = (0.01, 0.25, 2.0)


def row(order: int, d: float) -> list[object]:
    start = time.perf_counter()
    design = hd.design(NOISE, BOUND, order=order, d=d)
    cells: list[object] = [order, d, time.perf_counter() - start, design.rms_bound]
    for share in SHARES:
        for inputs in (worst_inputs(design, share), random_inputs(share)):
            cells.append(round(max(relative_error(design, *pair, share) for pair in inputs), 2))
    return cells


def main() -> None:
    kinds = [f"{kind}, dt = {share:g} T" for share in SHARES for kind in ("worst", "random")]
    print_table(
        f"RMS error / bound, at N = {NOISE:g} and D = {BOUND:g}",
        ["order", "d", "design (s)", "bound", *kinds],
        (row(*case) for case in ((2, -0.5), (2, 0.0), (2, 0.25), (3, -0.2))),
    )


if __name__ == "__main__":
    main()
