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
# These spend most of a first run compiling, so they take XLA's quicker code generator.
_BOUND_BY_COMPILING = ("gain", "tune", "bracket", "certify", "settle", "design")
# A flag with this in its metavar names a file, which `guarded_files` then protects.
_PATH = re.compile(r"FILE|\.json")
# The columns of the list of commands in the help.
_NAME_WIDTH = 10
_HELP_WIDTH = 79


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
    if chosen is not None and any(chosen in names for names in _COMMANDS.values()):
        _set_up(commands.add_parser(chosen), chosen)
        return parser

    overview = []
    for purpose, names in _COMMANDS.items():
        overview.append(f"to {purpose}:")
        for name in names:
            command = commands.add_parser(name)
            _set_up(command, name)
            line = f"  {name:<{_NAME_WIDTH}}{command.description}"
            overview += textwrap.wrap(line, _HELP_WIDTH, subsequent_indent=" " * (2 + _NAME_WIDTH))
        overview.append("")
    parser.epilog = "\n".join([*overview, "hdiff COMMAND --help gives flags and an example."])
    return parser


def _set_up(command: argparse.ArgumentParser, name: str) -> None:
    """Give the parser of a command all that the module of this ``name`` has for it."""
    module = importlib.import_module(f"{__name__}.{name}")
    command.description = module.__doc__
    command.epilog = "example:\n" + textwrap.indent(module.EXAMPLE, "  ")
    module.add_arguments(command)
    command.add_argument(
        "--progress", action="store_true", help="show progress even if stderr is a file"
    )
    paths = [flag.dest for flag in command._actions if _PATH.search(str(flag.metavar))]
    command.set_defaults(run=module.run, paths=paths)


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
