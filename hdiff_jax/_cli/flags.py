"""Flags that several subcommands share, and the objects they describe."""

from __future__ import annotations

import argparse
import importlib
import os
import runpy
from typing import TYPE_CHECKING, Any

from .. import _defaults
from .._errors import InputError

if TYPE_CHECKING:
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


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    if not name or len(values := numbers(value)) != 1:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, such as k1=2; got {text!r}")
    return name, values[0]


def add_system(parser: argparse.ArgumentParser, params: bool = True) -> None:
    """--system and, if wanted, --param."""
    group = parser.add_argument_group("another system")
    group.add_argument(
        "--system",
        metavar="FILE.py:NAME",
        help="a System of your own, in place of a differentiator",
    )
    if params:
        settings: Any = {"type": _setting, "action": "append", "metavar": "NAME=VALUE"}
        group.add_argument("--param", **settings, help="change one of its params; may be repeated")


def system(args: argparse.Namespace, defaults: tuple[Any, Any] = (_defaults.DEGREE, 1.0)) -> Any:
    """The system that --system names. ``defaults`` are those of --d and --L."""
    from .._systems.system import System

    if (args.d, args.L, args.alpha, args.order) != (*defaults, None, None):
        raise InputError(
            "--system replaces the differentiator; leave out --d, --L, --alpha, --order"
        )
    return load(args.system, System)


def check_order(args: argparse.Namespace) -> None:
    """Refuse an --order that has no gain, before its default gains are looked up."""
    if args.order is not None and not 2 <= args.order <= 4:
        raise InputError(f"the gain is computed for orders 2 to 4, got {args.order}")


def differentiator(args: argparse.Namespace) -> Any:
    """What the flags of `add_differentiator`, and any of `add_system`, describe."""
    if getattr(args, "system", None) is not None:
        return system(args).replace(**dict(args.param or ()))
    if getattr(args, "param", None):
        raise InputError("--param changes a parameter of --system; give that too")
    from .._differentiator import Differentiator

    if args.command in ("gain", "tune", "bracket"):
        check_order(args)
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
    from .._storage.base import Storage
    from .._storage.lyapunov import lyapunov

    if args.beta is None and args.a_tilde is None:
        return load(args.storage, Storage) if ":" in (args.storage or "") else args.storage
    if args.storage not in (None, "lyapunov"):
        raise InputError(f"--beta and --a-tilde belong to --storage lyapunov, not {args.storage}")
    return lyapunov(1.0 if args.beta is None else args.beta, args.a_tilde)


def load(reference: str, kind: type) -> Any:
    """Run the user's ``FILE.py:NAME`` or import ``MODULE:NAME``: a ``kind``, or a maker of one."""
    source, _, name = reference.rpartition(":")
    if not source or (source.endswith(".py") and not os.path.isfile(source)):
        cause = f"there is no file {source}" if source else f"{reference} names no object"
        raise InputError(f"{cause}; --{kind.__name__.lower()} takes FILE.py:NAME")
    try:
        if source.endswith(".py"):
            names = runpy.run_path(source)
        else:
            names = vars(importlib.import_module(source))
        found = names.get(name)
        found = found() if callable(found) and not isinstance(found, kind) else found
    except Exception as error:
        raise InputError(f"loading {reference} failed: {type(error).__name__}: {error}") from error
    if not isinstance(found, kind):
        raise InputError(
            f"{source} has no {kind.__name__} called {name!r}; define one, or check the name"
        )
    return found


def add_rtol(parser: argparse.ArgumentParser, meaning: str) -> None:
    """--rtol."""
    parser.add_argument("--rtol", type=float, default=0.01, help=f"{meaning} (default 0.01)")


def bounds(args: argparse.Namespace, free: Any) -> Any:
    """--bounds LOW,HIGH[,LOW,HIGH...] as (low, high), or by name for the ``free`` of a system."""
    if args.bounds is None:
        return None
    if len(args.bounds) % 2:
        raise InputError("--bounds takes LOW,HIGH, or one such pair for each gain")
    if len(args.bounds) == 2:
        return args.bounds
    lows, highs = args.bounds[::2], args.bounds[1::2]
    if args.system is None:
        return lows, highs
    names = [name.strip() for name in free.split(",")] if isinstance(free, str) else []
    if len(names) != len(lows):
        raise InputError("--bounds takes LOW,HIGH, or one such pair for each name that is tuned")
    return dict(zip(names, zip(lows, highs, strict=True), strict=True))


def add_json(parser: argparse.ArgumentParser) -> None:
    """--json."""
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def add_plot(parser: argparse.ArgumentParser, shows: str) -> None:
    """--plot."""
    parser.add_argument("--plot", metavar="FILE", help=f"draw {shows} (.png, .pdf or .svg)")
