"""Sweeps: speed against NumPy, two cores against one, and growth with the grid.

``python -m experiments.bench_sweep`` takes about six minutes, and needs Linux and two idle cores.
``--scale 0.05`` shrinks every grid for a trial.
"""

import argparse
import contextlib
import functools
import json
import os
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from . import baseline
from .harness import Run, best_time, print_table, run_hdiff, run_python

A_TILDE = 16.72


@contextlib.contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Confine this process, and those that it starts."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(before)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def warm_seconds(points: int, devices: int) -> list[float]:
    """The CPU time and the clock time of a compiled library call, in a process of its own."""
    import jax

    import hdiff_jax as hd

    jax.config.update("jax_num_cpu_devices", devices)
    subjects = hd.Differentiator(), hd.lyapunov(a_tilde=A_TILDE)
    hd.sweep(*subjects, over={})
    over = {"d": np.linspace(-0.9, 0, 10), "L": np.linspace(0.3, 2, points // 10)}
    sweep = functools.partial(hd.sweep, *subjects, over=over)
    return [best_time(sweep, repeats=2, cpu=cpu) for cpu in (True, False)]


def true_gain_seconds(points: int) -> dict[str, list[float]]:
    """For each way to sweep the true gain: a first point, a later one, and that on the clock."""
    import hdiff_jax as hd
    from hdiff_jax._gain.sweep import traced_fits

    def seconds(over: Mapping[str, object], workers: int) -> np.ndarray:
        start = np.array([time.process_time(), time.perf_counter()])
        result = hd.sweep(hd.Differentiator(), "spline", over=over, rtol=0.005, workers=workers)
        assert result.converged.all()
        return np.array([time.process_time(), time.perf_counter()]) - start

    grid = {"d": np.linspace(-0.9, 0, 10), "L": np.linspace(0.3, 2, points // 10)}
    found = {}
    # A sweep chooses its way by its size. Here each is forced.
    for way, least, cores in (("plain fits", points + 1, [1]), ("one program", 0, [1, 2])):
        with mock.patch.object(traced_fits, "_POINTS_A_CORE", least):
            first = seconds({}, 1)[0]
            for count in cores:
                found[f"{way}, workers={count}"] = [first, *seconds(grid, count) / points]
    return found


def command(points: int, folder: str) -> Run:
    """The whole command, with its resume folder and its table."""
    grid = ["--d=-0.9:0:10", "--L", f"0.3:2:{points // 10}", "--a-tilde", A_TILDE]
    out = Path(folder, "sweep.csv")
    out.unlink(missing_ok=True)
    return run_hdiff("sweep", *grid, "--out", out, cache=folder)


def growth(points: int, folder: str) -> Iterator[tuple]:
    """Start-up is timed on a grid of 30 points, and left out of the time for a point."""
    cold = command(20, folder)
    yield "20, compiling", cold.seconds, cold.cpu, "", cold.megabytes
    start = command(30, folder)
    yield "30", start.seconds, start.cpu, "", start.megabytes
    for count in (points // 10, points):
        run = command(count, folder)
        each = 1e3 * (run.seconds - start.seconds) / (count - 30)
        yield f"{count:,}", run.seconds, run.cpu, each, run.megabytes


def speeds(points: int, samples: int, folder: str) -> Iterator[tuple]:
    """The baseline takes a seeded sample of the table that `growth` left."""
    rows = pd.read_csv(Path(folder, "sweep.csv")).sample(samples, random_state=0)
    with on_cores(1):
        start = time.process_time()
        found = [baseline.gamma_hat(d, L, a_tilde=A_TILDE) for d, L in rows[["d", "L"]].values]
        slow = (time.process_time() - start) / samples
    apart = np.abs(found / rows.gamma_hat - 1).max()
    yield f"NumPy, 1 core (within {apart:.1e} of the sweep)", 1e3 * slow, 1.0, ""
    clock = {}
    for cores, devices in ((1, 1), (2, 1), (2, 2)):
        with on_cores(cores):
            run = run_python("-m", __spec__.name, "--warm", points, devices, cache=folder)
        cpu, clock[cores] = np.array(json.loads(run.stdout)) / points
        label = "1 core" if cores == 1 else "2 cores" + " as 2 devices" * (devices - 1)
        yield f"sweep, {label}", 1e3 * cpu, slow / cpu, clock[1] / clock[cores]


def tuning(points: int, folder: str) -> Iterator[tuple]:
    """Whole commands, so the start of the workers counts."""
    flags = ["--tune", "L", "--a-tilde", A_TILDE, "--json"]
    run_hdiff("sweep", *flags, cache=folder)
    seconds = {}
    for cores in (1, 2):
        with on_cores(cores):
            run = run_hdiff("sweep", f"--d=-0.8:0:{points}", *flags, cache=folder)
        seconds[cores] = run.seconds
        tuned = json.loads(run.stdout)["statuses"]["ok"]
        yield cores, tuned, run.seconds, run.cpu, seconds[1] / run.seconds


def true_gain(points: int) -> Iterator[tuple]:
    """With nothing cached, so the first point's time is that of compiling."""
    found = json.loads(run_python("-m", __spec__.name, "--true-gain", points).stdout)
    plain = next(iter(found.values()))[-1]
    for way, (first, cpu, clock) in found.items():
        yield way, first, 1e3 * cpu, 1e3 * clock, plain / clock


def main(scale: float = 1.0) -> None:
    def scaled(count: int, step: int) -> int:
        return max(round(count * scale / step), 4) * step

    # The command picks a quicker compiler for small grids; one compiler keeps the sizes comparable.
    same = {"XLA_FLAGS": "", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, same), on_cores(2):
        print_table(
            "hdiff sweep on 2 cores",
            ("points", "seconds", "CPU s", "ms a point after start-up", "peak MB"),
            growth(scaled(100_000, 100), folder),
        )
        print_table(
            "Time for a point",
            ("method", "CPU ms a point", "baseline / sweep", "times one core's speed"),
            speeds(scaled(3000, 10), scaled(1000, 1), folder),
        )
        print_table(
            "Tuning L at each point",
            ("cores", "points tuned", "seconds", "CPU s", "times one core's speed"),
            tuning(scaled(300, 1), folder),
        )
        print_table(
            "The true gain at order 2 and rtol 0.005",
            ("method", "CPU s to compile", "CPU ms a point", "ms a point", "speed-up"),
            true_gain(scaled(40, 10)),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="share of the full grids")
    parser.add_argument("--warm", type=int, nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--true-gain", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.warm:
        print(json.dumps(warm_seconds(*args.warm)))
    elif args.true_gain:
        print(json.dumps(true_gain_seconds(args.true_gain)))
    else:
        main(args.scale)
