"""The ``hdiff`` command: flags, files and printing around the library.

Each subcommand is a module with a one-line docstring, an ``EXAMPLE``, ``add_arguments(parser)``
and ``run(args) -> exit status``. It calls public names, which load on first use, so help is
immediate.
"""

import argparse
import importlib
import re
import sys
import textwrap
from collections.abc import Sequence
from typing import Any

from hdiff_jax import __version__
from hdiff_jax._core.cache import compile_quickly, use_compilation_cache

from .process import exit_status, guarded_files, reporting

_COMMANDS = {
    "differentiate a signal": ("diff", "design", "export"),
    "know the worst error, and find the best gains": ("peak", "gain", "bracket", "tune", "sweep"),
    "prove a bound": ("certify", "settle", "verify"),
    "repeat the paper's simulation": ("simulate",),
}
_BOUND_BY_COMPILING = ("gain", "tune", "bracket", "certify", "settle", "design")


class _Formatter(argparse.HelpFormatter):
    def _fill_text(self, text: str, width: int, indent: str) -> str:
        # Text of several lines is laid out already.
        return text if "\n" in text else super()._fill_text(text, width, indent)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviated flags would stop working whenever a new flag shares their prefix.
        super().__init__(allow_abbrev=False, formatter_class=_Formatter, **options)
        # Read -1e-3, -inf and -0.9:0:10 as values; argparse takes them for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)


def _parser(chosen: str | None = None) -> argparse.ArgumentParser:
    """The parser of all commands, or only of the one that is ``chosen``, which starts sooner."""
    parser = _Parser(prog="hdiff", description="Analyse, tune and run homogeneous differentiators.")
    parser.add_argument("--version", action="version", version=f"hdiff {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", help="one of those below")
    groups = {"": (chosen,)} if any(chosen in names for names in _COMMANDS.values()) else _COMMANDS
    lines = []
    for purpose, names in groups.items():
        lines += ["", f"to {purpose}:"]
        for name in map(str, names):
            module = importlib.import_module(f"{__name__}.{name}")
            example = "example:\n" + textwrap.indent(module.EXAMPLE, "  ")
            command = commands.add_parser(name, description=module.__doc__, epilog=example)
            module.add_arguments(command)
            command.add_argument(
                "--progress", action="store_true", help="show progress even if stderr is a file"
            )
            paths = [a.dest for a in command._actions if re.search(r"FILE|\.json", str(a.metavar))]
            command.set_defaults(run=module.run, paths=paths)
            lines += textwrap.wrap(f"  {name:<10}{module.__doc__}", 79, subsequent_indent=" " * 12)
    parser.epilog = "\n".join([*lines[1:], "", "hdiff COMMAND --help gives flags and an example."])
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``hdiff`` and return its exit status."""
    return exit_status(lambda: _run(sys.argv[1:] if argv is None else argv))


def _run(argv: Sequence[str]) -> int:
    parser = _parser(argv[0] if argv else None)
    args = parser.parse_args(argv)
    if "run" not in args:
        parser.error("give a command")
    if "jax" not in sys.modules:
        use_compilation_cache()
        if args.command in _BOUND_BY_COMPILING:
            compile_quickly()
    with guarded_files(args), reporting(args):
        return args.run(args)
