"""The settling time: its gap on random cases, and what a proved bracket costs.

Run as ``python -m experiments.bench_settle [random] [two] [three]``. Costs are of whole commands
with an empty cache, in CPU seconds of all processes. Each random case also checks that its function
is refuted for the attained time.
"""

import dataclasses
import json
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import hdiff_jax as hd
from hdiff_jax._core.bounds import rounded_down

from .harness import DOCS, print_table, run_hdiff

COSTS = ["case", "lower", "upper", "gap %", "T", "CPU s", "MB"]
RANDOM_CASES = 60


def measure(name: str, *flags: object) -> list[object]:
    """One row of COSTS. The manual's controllers are in {folder}/sliding.py."""
    text = (DOCS / "settling.md").read_text(encoding="utf-8")
    source = re.findall(r"```python\n(# sliding.py\n.*?)```", text, re.DOTALL)[0]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sliding.py").write_text(source, encoding="utf-8")
        path, words = Path(folder, "proof.json"), [str(x).format(folder=folder) for x in flags]
        made = run_hdiff("settle", *words, "--out", path, "--json")
        claim = hd.Certificate.load(path)
    result = json.loads(made.stdout)
    bounds = rounded_down(result["lower"], 6), repr(claim.time), f"{100 * result['gap']:.2g}"
    return [name, *bounds, claim.rows()["storage"], f"{made.cpu:.1f}", made.megabytes]


def two() -> Iterator[list[object]]:
    """Two states"""
    start = ("--initial-error", "0,1")
    yield measure("(1.5, 1.1), D = 1", "--d", -1, "--alpha", "1.5,1.1", "--bound", 1, *start)
    yield measure("the same, constant", "--d", -1, "--alpha", "1.5,1.1", "--bound", 1)
    yield measure("(1, 1.1), D = 1", "--d", -1, "--alpha", "1,1.1", "--bound", 1, *start)
    yield measure("d = -0.5, (2.45, 1.74)", "--d", -0.5, "--alpha", "2.45,1.74", *start)
    yield measure(
        "twisting, D = 1", "--system", "{folder}/sliding.py:twisting", "--bound", 1, *start
    )


def three() -> Iterator[list[object]]:
    """Three states, D = 1"""
    levant = ("--d", -1, "--alpha", "2,2.12,1.1", "--bound", 1)
    twisting = ("--system", "{folder}/sliding.py:continuous_twisting", "--bound", 1)
    start = ("--initial-error", "0,0,1")
    yield measure("Levant's gains", *levant, *start)
    yield measure("the same, constant", *levant)
    yield measure("continuous twisting", *twisting, *start)


def random() -> Iterator[list[object]]:
    """Seeded random gains and starts, with two states"""
    rng = np.random.default_rng(0)
    for name in ("d from -1 to -0.1", "d = -1, with a disturbance"):
        gaps = []
        for _ in range(RANDOM_CASES):
            k2 = 10 ** rng.uniform(-2, 2)
            k1 = k2**0.5 * 10 ** rng.uniform(0, 1)
            disturbed = "disturbance" in name
            d, bound = (-1, k2 * rng.uniform(0, 0.8)) if disturbed else (rng.uniform(-1, -0.1), 0)
            start = rng.normal(size=2) * 10 ** rng.uniform(-2, 2, size=2)
            settling = hd.settling_time(hd.Differentiator(d, (k1, k2)), start, bound=bound)
            lowered = dataclasses.replace(settling.certificate, time=settling.lower)
            assert hd.verify(lowered).status == "refuted", (d, k1, k2, bound, start)
            gaps.append(settling.gap)
        yield [name, len(gaps), *(100 * np.quantile(gaps, [0, 0.5, 1])).round(3).tolist()]


def main() -> None:
    gaps = ["cases", "count", "least gap %", "median", "largest"]
    tables = {"random": (random, gaps), "two": (two, COSTS), "three": (three, COSTS)}
    for name in sys.argv[1:] or tables:
        rows, header = tables[name]
        print_table(str(rows.__doc__), header, rows())


if __name__ == "__main__":
    main()
