"""What a proof costs: boxes, CPU time and memory.

Run as ``python -m experiments.bench_proof [tolerance] [degrees] [own] [third]``. Times are of whole
commands, start-up and all workers included. Memory is that of the largest process. Each row also
checks that a claim 0.1% below the searched γ̂ is refuted.
"""

import dataclasses
import functools
import json
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from hdiff_jax import Certificate, verify
from hdiff_jax._rounding import rounded_up

from .harness import Run, print_table, run_hdiff

DOCS = Path(__file__).parent.parent / "docs"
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
COLUMNS = ["V", "γ̂", "proved γ", "boxes", "certify s", "MB", "verify s", "MB", "0.999·γ̂"]


def timed(*argv: object, cache: str) -> Run:
    """The command, with the CPU seconds of all its processes."""
    before = sum(os.times()[2:4])
    run = run_hdiff(*argv, cache=cache)
    return run._replace(seconds=sum(os.times()[2:4]) - before)


def measure(folder: str, *flags: object) -> list[object]:
    """One row of COLUMNS."""
    path = Path(folder) / "bound.json"
    made = timed("certify", *flags, "--out", path, "--json", cache=folder)
    checked = timed("verify", path, cache=folder)
    result, claim = json.loads(made.stdout), Certificate.load(path)
    false = verify(dataclasses.replace(claim, gamma=0.999 * result["gamma_hat"]))
    assert not false, f"{flags}: a claim below the searched bound was proved"
    return [
        *(
            claim.rows()["storage"],
            rounded_up(result["gamma_hat"], 7),
            repr(claim.gamma),
            result["boxes"],
        ),
        *(f"{made.seconds:.1f}", round(made.megabytes)),
        *(f"{checked.seconds:.1f}", round(checked.megabytes), false.status),
    ]


@functools.cache
def attained(folder: str, d: float, L: float) -> str:
    """A gain that a periodic input attains."""
    run = run_hdiff("bracket", "--d", d, "--L", L, "--rtol", 1e-3, "--json", cache=folder)
    return f"{json.loads(run.stdout)['lower']:.6g}"


def tolerance(folder: str) -> Iterator[list[object]]:
    """Against the tolerance, at d = -0.5 and L = 0.975"""
    for flags, least in (("--a-tilde", 16.72), 1e-5), (("--storage", "spline"), 1e-4):
        run_hdiff("certify", *flags, cache=folder)  # fills the compilation cache
        for rtol in (0.01, 1e-3, least):
            yield [f"rtol {rtol}", *measure(folder, "--L", 0.975, *flags, "--rtol", rtol)]


def degrees(folder: str) -> Iterator[list[object]]:
    """Other degrees and gains, at order 2"""
    for d, L, beta, a_tilde in LYAPUNOV:
        flags = ("--d", d, "--L", L, "--beta", beta, "--a-tilde", a_tilde)
        yield [f"d {d}, L {L}", *measure(folder, *flags)]
    for d, L in [(-0.75, 1), (-0.5, 0.975), (-0.25, 1), (0, 1), (0.25, 1), (0.5, 1)]:
        row = measure(folder, "--storage", "spline", "--d", d, "--L", L)
        yield [f"d {d}, L {L}, attained {attained(folder, d, L)}", *row]


def own(folder: str) -> Iterator[list[object]]:
    """The functions that the manual defines; certify includes compiling"""
    examples = (
        ("storage", "--storage", "fourier.py", "family"),
        ("certificates", "--system", "controller.py", "loop"),
    )
    for page, flag, file, name in examples:
        text = (DOCS / f"{page}.md").read_text(encoding="utf-8")
        source = re.findall(rf"```python\n(# {file}\n.*?)```", text, re.DOTALL)[0]
        Path(folder, file).write_text(source, encoding="utf-8")
        yield [file, *measure(folder, flag, f"{folder}/{file}:{name}")]


def third(folder: str) -> Iterator[list[object]]:
    """Order 3, default gains; certify includes compiling"""
    for d in (-0.25, -0.5):
        yield [f"d {d}", *measure(folder, "--order", 3, "--d", d)]


def main() -> None:
    tables = {table.__name__: table for table in (tolerance, degrees, own, third)}
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or tables:
            print_table(tables[name].__doc__, ["case", *COLUMNS], tables[name](folder))


if __name__ == "__main__":
    main()
