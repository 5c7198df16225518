"""One γ̂ against the NumPy/SciPy baseline, and the command's start-up and tuning times."""

import functools
import json
import tempfile
from collections.abc import Iterator

import jax

import hdiff_jax as hd

from . import reference
from .harness import best_time, print_table, run_hdiff, run_python

CASES = [(-0.5, 0.975), (-0.5, 0.3), (-0.75, 0.8569134), (-0.9, 2.0), (0.0, 1.0), (0.5, 1.0)]


def warm() -> Iterator[tuple]:
    storage = hd.lyapunov(1, 16.72)
    for d, L in CASES:
        diff = hd.Differentiator(d, L=L)
        baseline = functools.partial(reference.gamma_hat, d, L, **reference.CHEAPEST)

        def ours(diff: hd.Differentiator = diff) -> float:
            return float(hd.search_gain(diff, storage).gamma_hat)

        difference = abs(ours() / baseline() - 1)
        fast, slow = best_time(ours, 20), best_time(baseline, 3)
        checked = best_time(functools.partial(hd.estimate_gain, diff, storage))
        yield d, L, 1e3 * fast, 1e3 * slow, round(slow / fast), f"{difference:.0e}", 1e3 * checked


def commands() -> Iterator[tuple]:
    floor = run_python("-c", "import jax").seconds
    for line in ("--help", "gain", "tune", "tune --storage spline", "gain --storage network"):
        argv = line.split() + ["--json"] * (line != "--help")
        with tempfile.TemporaryDirectory() as cache:
            cold, again = run_hdiff(*argv, cache=cache), run_hdiff(*argv, cache=cache)
        result = "" if line == "--help" else json.loads(cold.stdout)["gamma_hat"]
        yield (
            f"`hdiff {line}`",
            result,
            cold.seconds,
            again.seconds,
            again.seconds / floor,
            round(cold.megabytes),
        )


def main() -> None:
    header = [
        "d",
        "L",
        "`search_gain` ms",
        "baseline ms",
        "ratio",
        "difference",
        "`estimate_gain` ms",
    ]
    with jax.enable_x64(True):
        print_table("One warm γ̂", header, warm())
    header = ["command", "γ̂", "cold s", "cached s", "cached / `import jax`", "MB"]
    print_table("Commands", header, commands())


if __name__ == "__main__":
    main()
