"""What the experiments share: timing, peak memory, tables and the output folders."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

OUT = Path(__file__).parent / "out"
DOCS = Path(__file__).parents[1] / "docs"

# A child inherits its parent's peak memory, so a small process in between does the measuring.
_METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print("", time.perf_counter() - start, sum(used[:2]), used.ru_maxrss, file=sys.stderr)
sys.exit(status)
"""


class Run(NamedTuple):
    seconds: float
    cpu: float  # seconds, of all processes
    megabytes: int  # of the largest
    stdout: str


def output_path(name: str) -> Path:
    """Where an experiment writes the file ``name``."""
    OUT.mkdir(exist_ok=True)
    return OUT / name


def best_time(work: Callable[[], object], repeats: int = 5, cpu: bool = False) -> float:
    """The shortest of several runs, in seconds on the clock or of the ``cpu``."""
    timer = time.process_time if cpu else time.perf_counter
    return min(timeit.repeat(work, timer=timer, repeat=repeats, number=1))


def run_python(*argv: object, cache: str | None = None) -> Run:
    """Time a new interpreter. Without a ``cache`` folder it compiles everything afresh."""
    with tempfile.TemporaryDirectory() as empty:
        env = {**os.environ, "JAX_COMPILATION_CACHE_DIR": cache or empty}
        command = [sys.executable, "-c", _METER, sys.executable, *map(str, argv)]
        done = subprocess.run(command, env=env, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command[3:])} failed:\n{done.stderr}")
    seconds, cpu, peak = map(float, done.stderr.split()[-3:])
    return Run(seconds, cpu, int(peak) >> (20 if sys.platform == "darwin" else 10), done.stdout)


def run_hdiff(*argv: object, cache: str | None = None) -> Run:
    """Time the command, start-up included."""
    return run_python("-m", "hdiff_jax", *argv, cache=cache)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is computed."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
