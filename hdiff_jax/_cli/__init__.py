"""The ``hdiff`` command: flags, files and printing around the library.

Each subcommand is a module with a one-line docstring, ``add_arguments(parser)`` and
``run(args) -> exit status``. It imports JAX only inside ``run``, so that help is immediate.
"""

import argparse
import importlib
import os
import re
import sys
from collections.abc import Sequence
from typing import Any

from .._cache import compile_quickly, use_compilation_cache
from .._errors import ConvergenceError, InputError

_COMMANDS = (
    "gain",
    "tune",
    "bracket",
    "certify",
    "verify",
    "simulate",
    "sweep",
    "design",
    "diff",
    "export",
)
_BOUND_BY_COMPILING = ("gain", "tune", "bracket", "certify", "design")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviated flags would stop working whenever a new flag shares their prefix.
        super().__init__(allow_abbrev=False, **options)
        # Read -1e-3, -inf and -0.9:0:10 as values; argparse takes them for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="hdiff", description="Analyse, tune and run homogeneous differentiators.")
    parser.add_argument("--version", action="store_true", help="print the version and exit")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")
    for name in _COMMANDS:
        module = importlib.import_module(f"{__name__}.{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``hdiff`` and return its exit status."""
    parser = _parser()
    args = parser.parse_args(argv)
    if args.version:
        from importlib.metadata import version

        print(f"hdiff {version('hdiff-jax')}")
        return 0
    if "run" not in args:
        parser.error("give a command")
    if "jax" not in sys.modules:
        use_compilation_cache()
        if args.command in _BOUND_BY_COMPILING:
            compile_quickly()
    try:
        status = args.run(args)
        sys.stdout.flush()
    except (InputError, ConvergenceError) as error:
        print(f"hdiff: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 3
    except KeyboardInterrupt:
        print("hdiff: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status
