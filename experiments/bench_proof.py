"""What a proof costs: boxes, CPU time and memory.

Run as ``python -m experiments.bench_proof [tolerance] [own] [third]``. Times are of whole
commands, start-up and all workers included. Memory is that of the largest process. Each row also
checks that a claim 0.1% below the searched γ̂ is refuted.
"""

import dataclasses
import json
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from hdiff_jax import Certificate, verify
from hdiff_jax._core.bounds import rounded_up

from .harness import DOCS, print_table, run_hdiff

COLUMNS = ["V", "γ̂", "proved γ", "boxes", "certify s", "MB", "verify s", "MB", "0.999·γ̂"]


def measure(folder: str, *flags: object) -> list[object]:
    """One row of COLUMNS."""
    path = Path(folder) / "bound.json"
    made = run_hdiff("certify", *flags, "--out", path, "--json", cache=folder)
    checked = run_hdiff("verify", path, cache=folder)
    result, claim = json.loads(made.stdout), Certificate.load(path)
    false = verify(dataclasses.replace(claim, gamma=0.999 * result["gamma_hat"]))
    assert not false, f"{flags}: a claim below the searched bound was proved"
    bounds = rounded_up(result["gamma_hat"], 7), repr(claim.gamma), f"{result['boxes']:,}"
    costs = f"{made.cpu:.1f}", made.megabytes, f"{checked.cpu:.1f}", checked.megabytes
    return [claim.rows()["storage"], *bounds, *costs, false.status]


def tolerance(folder: str) -> Iterator[list[object]]:
    """Against the tolerance, at d = -0.5 and L = 0.975"""
    for flags, least in (("--a-tilde", 16.72), 1e-5), (("--storage", "spline"), 1e-4):
        run_hdiff("certify", *flags, cache=folder)  # fills the compilation cache
        for rtol in (0.01, least):
            yield [f"rtol {rtol}", *measure(folder, "--L", 0.975, *flags, "--rtol", rtol)]


def own(folder: str) -> Iterator[list[object]]:
    """The functions that the manual defines; certify includes compiling"""
    examples = (
        ("storage", "--storage", "fourier.py", "family", ()),
        ("systems", "--system", "controller.py", "system", ("--param", "k2=2")),
    )
    for page, flag, file, name, more in examples:
        text = (DOCS / f"{page}.md").read_text(encoding="utf-8")
        source = re.findall(rf"```python\n(# {file}\n.*?)```", text, re.DOTALL)[0]
        Path(folder, file).write_text(source, encoding="utf-8")
        yield [file, *measure(folder, flag, f"{folder}/{file}:{name}", *more)]


def third(folder: str) -> Iterator[list[object]]:
    """Order 3, default gains; certify includes compiling"""
    for d, rtol in (-0.25, 0.01), (-0.25, 0.003), (-0.5, 0.01):
        yield [f"d {d}, rtol {rtol}", *measure(folder, "--order", 3, "--d", d, "--rtol", rtol)]


def main() -> None:
    tables = {table.__name__: table for table in (tolerance, own, third)}
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or tables:
            print_table(tables[name].__doc__, ["case", *COLUMNS], tables[name](folder))


if __name__ == "__main__":
    main()
