"""One γ̂ against the NumPy baseline, and the commands' times with and without their cache."""

import functools
import tempfile
from collections.abc import Iterator

import jax
import numpy as np

import hdiff_jax as hd

from . import baseline
from .harness import best_time, print_table, run_hdiff, run_python

CASES = [(-0.5, 0.975), (-0.5, 0.3), (-0.75, 0.8569134), (-0.9, 2.0), (0.0, 1.0), (0.5, 1.0)]
COMMANDS = ["gain", "tune", "bracket", "tune --storage spline --free gains"]
COMMANDS += [f"design --noise 1 --bound 1{order}" for order in ("", " --order 3", " --order 4")]


def warm() -> Iterator[tuple]:
    storage = hd.lyapunov(1, 16.72)
    for d, L in CASES:
        differentiator = hd.Differentiator(d, L=L)
        calls = [
            functools.partial(baseline.gamma_hat, d, L),
            lambda given=differentiator: float(hd.search_gain(given, storage).gamma_hat),
            lambda given=differentiator: hd.estimate_gain(given, storage).gamma_hat,
        ]
        difference = np.ptp([call() for call in calls]) / calls[0]()
        # In turn, so that all see the same machine.
        times = 1e3 * np.min([[best_time(call, 3) for call in calls] for _ in range(30)], axis=0)
        yield d, L, *times, times[0] / times[1], times[2] / times[0], f"{difference:.0e}"


def commands() -> Iterator[tuple]:
    for line in COMMANDS:
        with tempfile.TemporaryDirectory() as cache:
            cold, again = (run_hdiff(*line.split(), cache=cache) for _ in range(2))
            best = min(again.cpu, run_hdiff(*line.split(), cache=cache).cpu)
        floor = min(run_python("-c", "import jax").cpu for _ in range(3))
        yield f"`hdiff {line}`", cold.cpu, best, best / floor, cold.megabytes


def main() -> None:
    header = ["d", "L", "baseline ms", "`search_gain` ms", "`estimate_gain` ms"]
    header += ["baseline / search", "estimate / baseline", "difference"]
    with jax.enable_x64(True):
        print_table("One warm γ̂", header, warm())
    header = ["command", "cold CPU s", "cached CPU s", "cached / `import jax`", "MB"]
    print_table("Commands", header, commands())


if __name__ == "__main__":
    main()
