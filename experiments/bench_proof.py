"""What a proof costs: boxes, time and memory against the tolerance.

Run as ``python -m experiments.bench_proof``. Times are of whole commands, start-up included, with
a warm compilation cache. The baseline is ``hdiff gain``, which searches and proves nothing.
"""

import functools
import json
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

from .harness import print_table, run_hdiff

# d, L, β and ã.
LYAPUNOV = [
    (-0.5, 0.3, 1, 16.72),
    (-0.5, 2, 1, 16.72),
    (-0.5, 0.64556, 0.90323, 18.8949),
    (-0.75, 0.8569134, 1, 16.72),
    (-0.9, 1, 1, 16.72),
    (-0.9, 2, 1, 16.72),
    *((d, 1, 1, 16.72) for d in (-0.25, 0, 0.25, 0.5)),
]
# d and L.
SPLINE = [(-0.75, 1), (-0.5, 0.975), (-0.25, 1), (0, 1), (0.25, 1), (0.5, 1)]
COLUMNS = ["proved γ", "excess", "boxes", "certify s", "÷ gain", "MB", "verify s", "MB"]


def measure(folder: str, *flags: object, lower: float = math.nan) -> list[object]:
    """One row of COLUMNS. The excess is over ``lower`` if there is one, and otherwise over γ̂."""
    path = Path(folder) / "bound.json"
    baseline = run_hdiff("gain", *flags, cache=folder)
    made = run_hdiff("certify", *flags, "--out", path, "--json", cache=folder)
    checked = run_hdiff("verify", path)
    result = json.loads(made.stdout)
    excess = result["gamma"] / (result["gamma_hat"] if math.isnan(lower) else lower) - 1
    return [
        *(repr(result["gamma"]), f"{excess:.1e}", result["boxes"]),
        *(f"{made.seconds:.1f}", f"{made.seconds / baseline.seconds:.2f}", round(made.megabytes)),
        *(f"{checked.seconds:.2f}", round(checked.megabytes)),
    ]


@functools.cache
def attained(folder: str, d: float, L: float) -> float:
    """A gain that a periodic input attains."""
    run = run_hdiff("bracket", "--d", d, "--L", L, "--rtol", 1e-3, "--json", cache=folder)
    return json.loads(run.stdout)["lower"]


def lyapunov_rows(folder: str) -> Iterator[list[object]]:
    for d, L, beta, a_tilde in LYAPUNOV:
        flags = ("--d", d, "--L", L, "--beta", beta, "--a-tilde", a_tilde)
        yield [*map(str, (d, L, beta, a_tilde)), *measure(folder, *flags)]


def spline_rows(folder: str) -> Iterator[list[object]]:
    for d, L in SPLINE:
        lower = attained(folder, d, L)
        yield [d, L, *measure(folder, "--storage", "spline", "--d", d, "--L", L, lower=lower)]


def tolerance_rows(folder: str) -> Iterator[list[object]]:
    for rtol in (0.1, 0.01, 1e-3, 1e-4, 1e-5):
        flags = ("--L", 0.975, "--a-tilde", 16.72, "--rtol", rtol)
        yield ["lyapunov", rtol, *measure(folder, *flags)]
    lower = attained(folder, -0.5, 0.975)
    for rtol in (0.1, 0.01, 1e-3, 1e-4):
        flags = ("--L", 0.975, "--storage", "spline", "--rtol", rtol)
        yield ["spline", rtol, *measure(folder, *flags, lower=lower)]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        cold = (
            [family, run_hdiff("certify", "--storage", family, cache=folder).seconds]
            for family in ("lyapunov", "spline")
        )
        print_table("The first certify, which fills the cache", ["family", "s"], cold)
        title = "Against the tolerance, at d = -0.5 and L = 0.975"
        print_table(title, ["family", "rtol", *COLUMNS], tolerance_rows(folder))
        print_table(
            "lyapunov: excess over γ̂", ["d", "L", "β", "ã", *COLUMNS], lyapunov_rows(folder)
        )
        print_table("spline: excess over a lower bound", ["d", "L", *COLUMNS], spline_rows(folder))


if __name__ == "__main__":
    main()
