"""The peak error: gaps, witnesses through C, runs against the bound, designs, time and memory.

python -m experiments.bench_peak [random] [commands] [proofs] [designs]
"""

import itertools
import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import hdiff_jax as hd
from hdiff_jax._core.bounds import rounded_down, rounded_up
from tests.support.runs import bang_bang, random_gains, through_c

from .harness import print_table, run_hdiff

DEGREES = (-1, -0.75, -0.5, -0.25, 0, 0.25, 0.5)
STEPS = (0.02, 0.2, 1.0, 4.0, None)
# Levant's gains at orders 2 and 3, overdamped ones, and the default ones at order 3.
COMMANDS = [f"--d -1 --alpha 1.5,1.1{dt}" for dt in ("", " --dt 0.02", " --dt 0.2")]
COMMANDS += ["--d -1 --alpha 8,1.1", "--d -1 --alpha 2,2.12,1.1", "--d -0.2 --order 3"]
# The steps at which Levant's gains at order 3 are proved, and the tolerances.
PROOFS = ("--dt 1", "--dt 0.1", "--dt 0.1 --rtol 0.02", "--dt 0.025")


def gaps(folder: Path) -> Iterator[list[object]]:
    rng = np.random.default_rng(0)
    for dt in STEPS:
        peaks, seconds = [], []
        for d, _ in itertools.product(DEGREES, range(2)):
            start = time.process_time()
            peaks.append(hd.peak_error(random_gains(d, rng), 1, 1, dt=dt))
            seconds.append(time.process_time() - start)
        row = [dt or "continuous", 100 * max(peak.gap for peak in peaks), np.median(seconds)]
        replays = [abs(through_c(peak, folder) - 1) for peak in peaks if dt]
        spare = [1 - bang_bang(peak) for peak in peaks if dt]
        wide = [f"{peak.design.differentiator.d:g}" for peak in peaks if not peak.converged]
        yield [
            *row,
            max(seconds),
            max(replays, default=""),
            min(spare, default=""),
            ", ".join(wide),
        ]


def command(*argv: object) -> tuple[dict, float, int]:
    """The result, CPU seconds and megabytes of a new process with nothing cached."""
    done = run_hdiff(*argv, "--bound", 1, "--json")
    return json.loads(done.stdout), done.cpu, done.megabytes


def brackets(*cases: str) -> Iterator[list[object]]:
    for flags in cases:
        out, *cost = command("peak", "--noise", 1, *flags.split())
        bounds = rounded_down(out["lower"], 4), rounded_up(out["upper"], 4), out["evidence"]
        yield [f"`{flags}`", *bounds, f"{100 * out['gap']:.2g}", *cost]


def proofs(folder: Path) -> Iterator[list[object]]:
    file = folder / "peak.json"
    for flags in PROOFS:
        levant = f"peak --d -1 --alpha 2,2.12,1.1 --noise 1 {flags}"
        out, *cost = command(*levant.split(), "--out", file)
        check = run_hdiff("verify", file)
        bounds = rounded_down(out["lower"], 4), rounded_up(out["upper"], 4)
        yield [f"`{flags}`", *bounds, *cost, check.cpu, file.stat().st_size // 1000]


def designs() -> Iterator[list[object]]:
    known = (f"--noise 1 --objective peak --d {d}" for d in ("0", "-0.25", "-1", "-0.5 --dt 0.5"))
    for flags in ("--noise 1", *known, "--noise 0.01:1", "--noise 0.01:1 --d 0"):
        out, *cost = command("design", *flags.split())
        differentiator = hd.Differentiator(out["d"], out["gains"])
        noises = np.geomspace(out["origin"].get("lowest_noise", 1), 1, 5 if ":" in flags else 1)
        peaks = [hd.peak_error(differentiator, noise, 1, dt=out["dt"]) for noise in noises]
        bounds = out["peak_bound"], max(peak.upper / peak.floor for peak in peaks)
        yield [f"`{flags}`", float(out["d"]), *(rounded_up(x, 4) for x in bounds), *cost]


def main(*parts: str) -> None:
    if not parts or "random" in parts:
        header = ["dt/T", "worst gap %", "median CPU s", "longest", "C replay off by"]
        header += ["bang-bang short by", "d with a gap over 1%"]
        with tempfile.TemporaryDirectory() as folder:
            print_table("Random gains at order 2, two for each d", header, gaps(Path(folder)))
    if not parts or "commands" in parts:
        header = ["flags", "lower", "upper", "evidence", "gap %", "CPU s", "MB"]
        print_table("hdiff peak, at N = D = 1", header, brackets(*COMMANDS))
    if not parts or "proofs" in parts:
        header = ["flags", "lower", "upper", "CPU s", "MB", "`verify`, CPU s", "file, kB"]
        with tempfile.TemporaryDirectory() as folder:
            print_table("Proofs for Levant's gains at order 3", header, proofs(Path(folder)))
    if not parts or "designs" in parts:
        header = ["flags", "d", "`peak_bound`", "worst proved peak / floor", "CPU s", "MB"]
        print_table("hdiff design, at D = 1", header, designs())


if __name__ == "__main__":
    main(*sys.argv[1:])
