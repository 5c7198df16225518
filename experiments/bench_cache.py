"""What each half of the command's cache saves: JAX's compiled code, and our kept traces."""

import os
import tempfile
from collections.abc import Iterator
from unittest import mock

from .harness import print_table, run_python

COMMANDS = ["gain", "tune", "bracket"]
REPEATS = 1

_WITH_TRACES = "-m", "hdiff_jax"
# Without a folder of its own, the command keeps no traces. JAX still has the one that it is given.
_WITHOUT_TRACES = (
    "-c",
    "import sys, hdiff_jax._core.cache.settings as settings, hdiff_jax._cli as cli;"
    "settings.own_folder = lambda: None; sys.exit(cli.main())",
)


def cpu_seconds(*argv: str) -> tuple[float, float]:
    """Of the first run, and the least of the later ones."""
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, XDG_CACHE_HOME=cache):
        first, *later = (run_python(*argv, cache=cache).cpu for _ in range(1 + REPEATS))
    return first, min(later)


def rows() -> Iterator[tuple]:
    for line in COMMANDS:
        first_without, without = cpu_seconds(*_WITHOUT_TRACES, *line.split())
        first, kept = cpu_seconds(*_WITH_TRACES, *line.split())
        yield f"`hdiff {line}`", first_without, without, kept, without / kept, first / first_without


def main() -> None:
    header = ["command", "nothing kept", "compiled code kept", "traces too"]
    header += ["speed-up by traces", "their cost in the first run"]
    print_table("CPU seconds", header, rows())


if __name__ == "__main__":
    main()
