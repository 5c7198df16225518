"""Flags that several subcommands share, and the objects they describe."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from .. import _defaults
from .._errors import InputError

if TYPE_CHECKING:
    from .._differentiator import Differentiator
    from .._storage.base import Storage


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


def add_channels(parser: argparse.ArgumentParser, inputs: bool = True) -> None:
    """--output and, if wanted, --inputs."""
    group = parser.add_argument_group("inputs and output")
    group.add_argument(
        "--output", type=int, metavar="I", help="the error of the I-th derivative (default: last)"
    )
    if inputs:
        group.add_argument(
            "--inputs",
            choices=("both", "noise", "disturbance"),
            default="both",
            help="let both inputs act (the default), or one alone",
        )


def add_family(group: Any, default: str = "lyapunov") -> None:
    """--storage."""
    group.add_argument(
        "--storage",
        metavar="NAME",
        help="lyapunov, spline, polynomial, network, or your own as FILE.py:NAME "
        f"(default: {default} at order 2, polynomial above)",
    )


def add_storage(parser: argparse.ArgumentParser, default: str = "lyapunov") -> None:
    """--storage, --beta and --a-tilde."""
    group = parser.add_argument_group("storage function")
    add_family(group, default)
    group.add_argument("--beta", type=float, help="beta of the lyapunov family (default 1)")
    group.add_argument("--a-tilde", type=float, help="its scaling (default M + 1)")


def storage(args: argparse.Namespace) -> Storage | str | None:
    """The storage function that the flags of `add_storage` describe; None is the default."""
    from .._storage.families import load_storage
    from .._storage.lyapunov import lyapunov

    if args.beta is None and args.a_tilde is None:
        return load_storage(args.storage) if ":" in (args.storage or "") else args.storage
    if args.storage not in (None, "lyapunov"):
        raise InputError(f"--beta and --a-tilde belong to --storage lyapunov, not {args.storage}")
    return lyapunov(1.0 if args.beta is None else args.beta, args.a_tilde)


def add_rtol(parser: argparse.ArgumentParser, meaning: str) -> None:
    """--rtol."""
    parser.add_argument("--rtol", type=float, default=0.01, help=f"{meaning} (default 0.01)")


def bounds(args: argparse.Namespace) -> tuple[Any, Any] | None:
    """--bounds LOW,HIGH[,LOW,HIGH...] as (low, high)."""
    if args.bounds is None:
        return None
    if len(args.bounds) % 2:
        raise InputError("--bounds takes LOW,HIGH, or one such pair for each gain")
    return args.bounds if len(args.bounds) == 2 else (args.bounds[::2], args.bounds[1::2])


def check_outputs(args: argparse.Namespace, *files: str | None) -> None:
    """Refuse, before any long work, a --plot or other file that cannot be written."""
    from .._files import check_writable

    for file in files:
        if file is not None:
            check_writable(file)
    if args.plot is not None:
        from .._plots.figure import check_picture

        check_picture(args.plot, *files)


def add_json(parser: argparse.ArgumentParser) -> None:
    """--json."""
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def add_plot(parser: argparse.ArgumentParser, shows: str) -> None:
    """--plot."""
    parser.add_argument("--plot", metavar="FILE", help=f"draw {shows} (.png, .pdf or .svg)")
