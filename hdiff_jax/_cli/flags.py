"""Flags that several subcommands share, and the objects they describe."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from .. import _defaults

if TYPE_CHECKING:
    from .._differentiator import Differentiator


def numbers(text: str) -> tuple[float, ...]:
    """An argparse type: numbers separated by commas."""
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected numbers separated by commas, such as 3,2.598; got {text!r}"
        ) from None


def add_differentiator(parser: argparse.ArgumentParser) -> None:
    """--d, --L, --alpha and --order."""
    group = parser.add_argument_group("differentiator")
    group.add_argument(
        "--d", type=float, default=_defaults.DEGREE, help="degree (default %(default)s)"
    )
    group.add_argument("--L", type=float, default=1.0, help="gain scaling (default 1)")
    group.add_argument(
        "--alpha", type=numbers, metavar="A1,A2,...", help="unscaled gains (default 3,2.598)"
    )
    group.add_argument("--order", type=int, metavar="N", help="order, with its default gains")


def differentiator(args: argparse.Namespace) -> Differentiator:
    """The differentiator that the flags of `add_differentiator` describe."""
    from .._differentiator import Differentiator

    return Differentiator(args.d, args.alpha, args.L, order=args.order)


def add_json(parser: argparse.ArgumentParser) -> None:
    """--json."""
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def add_plot(parser: argparse.ArgumentParser, shows: str) -> None:
    """--plot."""
    parser.add_argument("--plot", metavar="FILE", help=f"draw {shows} (.png, .pdf or .svg)")
