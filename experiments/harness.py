"""What the experiments share: timing, peak memory, tables and the output folder."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

OUT = Path(__file__).parent / "out"


class Run(NamedTuple):
    seconds: float
    megabytes: float
    stdout: str


def output_path(name: str) -> Path:
    """Where an experiment writes the file ``name``."""
    OUT.mkdir(exist_ok=True)
    return OUT / name


def best_time(work: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def run_python(*argv: object, cache: str | None = None) -> Run:
    """Time a new interpreter. Without a ``cache`` folder it compiles everything afresh."""
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryFile("w+") as errors:
        env = {**os.environ, "JAX_COMPILATION_CACHE_DIR": cache or empty}
        command = [sys.executable, *map(str, argv)]
        start = time.perf_counter()
        child = subprocess.Popen(command, env=env, stdout=subprocess.PIPE, stderr=errors, text=True)
        stdout = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            errors.seek(0)
            raise RuntimeError(f"{' '.join(command)} failed:\n{errors.read()}")
    return Run(seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), stdout)


def run_hdiff(*argv: object, cache: str | None = None) -> Run:
    """Time the command, start-up included."""
    return run_python("-m", "hdiff_jax", *argv, cache=cache)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is computed."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
