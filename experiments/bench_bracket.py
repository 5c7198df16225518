"""The bracket: its gap against time, and its cost by order and by the size of the basis.

Every row runs in a new process with an empty compilation cache. An independent search then looks
for the largest γ that its V needs, as a share of the upper bound. That is not timed.
"""

import argparse
import json
import resource
import time
from collections.abc import Iterator

from matplotlib.figure import Figure

from hdiff_jax._core.bounds import rounded_down, rounded_up

from .harness import output_path, print_table, run_python

# Order, d, L, rtol and the polynomial's degree, if it is fixed.
BY_TOLERANCE = [(2, -0.5, 0.975, rtol, None) for rtol in (0.01, 3e-4)]
BY_TOLERANCE += [(2, -0.75, 1.0, 1e-3, None), (3, -0.25, 1.0, 0.01, None)]
BY_TOLERANCE += [(3, -0.5, 1.0, 0.1, None), (3, -0.5, 1.0, 0.01, None), (4, -0.2, 1.0, 0.01, None)]
BY_BASIS = [(2, -0.2, 1.0, 0.01, 6), (3, -0.2, 1.0, 0.01, 18)]
HEADER = ["n", "d", "L", "rtol", "basis", "lower", "upper", "gap %", "CPU s", "MB", "needed"]


def measure(order: int, d: float, L: float, rtol: float, degree: int | None) -> list:
    from hdiff_jax._core.cache import compile_quickly

    compile_quickly()  # as the command does
    import hdiff_jax as hd
    from tests.support.challenge import challenge, claim_of

    storage = None if degree is None else hd.polynomial(degree)
    found = hd.bracket(hd.Differentiator(d, L=L, order=order), storage, rtol=rtol)
    seconds = time.process_time()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    basis = ", ".join(f"{key} {value}" for key, value in found.estimate.details.items())
    needed = challenge(claim_of(found.estimate), simulate=False).needed
    bounds = rounded_down(found.lower, 6), rounded_up(found.upper, 6), round(100 * found.gap, 3)
    return [order, d, L, rtol, basis, *bounds, round(seconds, 1), megabytes, f"{needed:.7f}"]


def rows(cases: list[tuple], kept: list[list]) -> Iterator[list]:
    for case in cases:
        run = run_python("-m", "experiments.bench_bracket", "--one", json.dumps(case))
        kept.append(json.loads(run.stdout))
        yield kept[-1]


def main() -> None:
    kept: list[list] = []
    print_table("The bracket by tolerance", HEADER, rows(BY_TOLERANCE, kept))
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    ax = figure.subplots()
    for order, d in dict.fromkeys((row[0], row[1]) for row in kept):
        points = [(row[8], row[7]) for row in kept if row[:2] == [order, d]]
        ax.loglog(*zip(*points, strict=True), "o-", label=f"order {order}, $d$ = {d:g}")
    ax.set(xlabel="CPU seconds, with start-up and compilation", ylabel="upper/lower − 1 (%)")
    ax.grid(alpha=0.3, which="both")
    ax.legend()
    figure.savefig(output_path("gap_against_time.png"), dpi=130)
    print_table("The bracket by order and basis", HEADER, rows(BY_BASIS, []))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", type=json.loads, help="measure one case in this process")
    if case := parser.parse_args().one:
        print(json.dumps(measure(*case)))
    else:
        main()
