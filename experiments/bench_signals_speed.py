"""The step against the exported C, and the command against the length of the file, in CPU time.

python -m experiments.bench_signals_speed [--rows 3000000]
"""

import argparse
import ctypes
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import hdiff_jax as hd

from .harness import best_time, print_table, run_hdiff, run_python

DT = 0.001
COUNT = 2**18
KINDS = ("explicit", "implicit", "tracking")
# Long enough that reading and writing outweigh the start-up and the fit.
MOST_ROWS = 3_000_000
DRIVER = """
#include "diff.h"
void run(int n, const double *x, const double *dt, double *out) {
    hdiff_state s;
    hdiff_init(&s);
    for (int k = 0; k < n; k++) {
        hdiff_step(&s, x[k], dt[k]);
        for (int i = 0; i < HDIFF_ORDER; i++) *out++ = s.x[i];
    }
}
"""


def signal(count: int, start: int = 0) -> np.ndarray:
    noise = np.random.default_rng(start).normal(0, 1e-3, count)
    return np.sin(3 * DT * (start + np.arange(count))) + noise


def step_times(order: int, kind: str, folder: Path) -> list[object]:
    import jax

    jax.config.update("jax_enable_x64", True)
    x, steps = signal(COUNT), np.full(COUNT, DT)
    differentiator = hd.Differentiator(L=3, order=order)
    design = hd.Design(differentiator, method="explicit" if kind == "explicit" else "implicit")
    if kind == "tracking":
        design = design.with_tracking(1e-3, limit=0.1)
    hd.export_c(design, folder / "diff.h")
    (folder / "driver.c").write_text(DRIVER)
    name = f"{kind}{order}.so"
    subprocess.run(f"cc -O2 -shared -fPIC driver.c -o {name} -lm".split(), cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / name))

    def in_c() -> np.ndarray:
        out = np.empty((COUNT, order))
        library.run(COUNT, x.ctypes, steps.ctypes, out.ctypes)
        return out

    init, step = hd.stepper(design)
    scan = jax.jit(lambda *rows: jax.lax.scan(lambda s, row: step(s, *row), init(), rows)[1])
    runs = [
        in_c,
        lambda: hd.Stream(design).process(x, steps),
        lambda: scan(x, steps).block_until_ready(),
    ]
    # Taking turns exposes all three to the same load.
    times = [[best_time(run, 1, cpu=True) for run in runs] for _ in range(15)]
    c, arrays, scanned = np.min(times, axis=0)
    np.testing.assert_allclose(runs[1](), in_c(), atol=1e-6)
    stream, few = hd.Stream(design, DT), x[:2000].tolist()
    loop = best_time(lambda: [stream.update(sample) for sample in few], cpu=True) / len(few)
    return [kind, order, c / COUNT * 1e9, arrays / c, scanned / c, loop * 1e6]


def file_rows(counts: list[int], folder: Path) -> Iterator[list[object]]:
    log, out, cache = folder / "log.csv", folder / "out.csv", str(folder / "cache")
    copy = "import sys, pandas; pandas.read_csv(sys.argv[1]).eval('v = x / 3').to_csv(sys.argv[2])"
    for count in counts:
        with log.open("w") as file:
            file.write("t,x\n")
            for start in range(0, count, COUNT):
                rows = enumerate(signal(min(COUNT, count - start), start).tolist(), start)
                file.writelines(f"{1.7e9 + k * DT:.3f},{value:.6f}\n" for k, value in rows)
        if count == counts[0]:
            run_hdiff("diff", log, cache=cache)
        ours = run_hdiff("diff", log, "--out", out, cache=cache)
        pandas = run_python("-c", copy, log, out)
        yield [count, ours.cpu, ours.megabytes, pandas.cpu, pandas.megabytes]


def array_times(count: int) -> list[object]:
    x = signal(count)
    design = hd.fit(x, DT)
    running = best_time(lambda: hd.differentiate(x, DT, design), 2, cpu=True)
    return [count, best_time(lambda: hd.fit(x, DT), 1, cpu=True), running]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=MOST_ROWS, help="of the longest file, or 0")
    largest = parser.parse_known_args()[0].rows
    counts = [largest // 10, largest * 3 // 10, largest] if largest else []
    with tempfile.TemporaryDirectory() as name:
        # A child's peak memory starts at its parent's, so these run before JAX is loaded here.
        print_table(
            "hdiff diff with a fit, beside a pandas copy of the file with one more column",
            ["rows", "hdiff (s)", "hdiff (MB)", "pandas (s)", "pandas (MB)"],
            file_rows(counts, Path(name)),
        )
        print_table("Arrays", ["rows", "fit (s)", "differentiate (s)"], map(array_times, counts))
        print_table(
            "One step, in float64",
            ["step", "order", "C (ns)", "arrays / C", "stepper in scan / C", "Python loop (µs)"],
            (step_times(n, m, Path(name)) for m in KINDS for n in (2, 3, 5)),
        )


if __name__ == "__main__":
    main()
