"""Flags that several subcommands share, and the objects they describe."""

from __future__ import annotations

import argparse
import importlib
import os
import runpy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import hdiff_jax as hd
from hdiff_jax._core.defaults import DEGREE, MAX_GAIN_ORDER
from hdiff_jax._core.exceptions import InputError

if TYPE_CHECKING:
    from hdiff_jax._gain.systems.kinds import AnySystem

T = TypeVar("T")
# The ``add_argument`` of a parser, or of one of its groups.
Add: TypeAlias = Callable[..., argparse.Action]
# The low and the high ends of what is tuned: for all alike, for each gain, or by name.
Pair: TypeAlias = tuple[float, float]
Ends: TypeAlias = Pair | tuple[tuple[float, ...], tuple[float, ...]] | dict[str, Pair]

_FIT_RTOL = "how close a fitted family should come to its best bound"


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The flags of these names that have a value, as arguments. The library has the defaults."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def refuse(args: argparse.Namespace, reason: str, *names: str) -> None:
    """Raise if any of these flags has a value."""
    if extra := [f"--{name.replace('_', '-')}" for name in given(args, *names)]:
        raise InputError(f"{reason}; leave out {' and '.join(extra)}")


def numbers(text: str) -> tuple[float, ...]:
    """An argparse type: numbers separated by commas."""
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        message = f"expected numbers separated by commas, such as 3,2.598; got {text!r}"
        raise argparse.ArgumentTypeError(message) from None


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    if not name or len(values := numbers(value)) != 1:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, such as k1=2; got {text!r}")
    return name, values[0]


def add_differentiator(parser: argparse.ArgumentParser, output: bool = True) -> None:
    """--d, --L, --alpha, --order and, unless no ``output`` is chosen, --output."""
    add = parser.add_argument_group("differentiator").add_argument
    add("--d", type=float, help=f"degree (default {DEGREE})")
    add("--L", type=float, help="gain scaling (default 1)")
    add("--alpha", type=numbers, metavar="A1,A2,...", help="unscaled gains (default 3,2.598)")
    add_order(add, output)


def add_order(add: Add, output: bool = True) -> None:
    """--order and --output."""
    add("--order", type=int, metavar="N", help="order, with its default gains")
    if output:
        which = "the error of the I-th derivative (default: last)"
        add("--output", type=int, metavar="I", help=which)


def add_param(add: Add) -> None:
    """--param."""
    change = "change a parameter of --system; may be repeated"
    add("--param", type=_setting, action="append", metavar="NAME=VALUE", help=change)


def add_problem(
    parser: argparse.ArgumentParser, rtol: str = _FIT_RTOL, bracket: bool = False
) -> None:
    """A differentiator or a system, and a storage function. A bracket is for both inputs."""
    add_differentiator(parser)
    add = add_analysis(parser, rtol, bracket)
    add_param(add)
    add("--beta", type=float, help="beta of the lyapunov family (default 1)")
    add("--a-tilde", type=float, help="its scaling (default M + 1)")


def add_analysis(
    parser: argparse.ArgumentParser, rtol: str = _FIT_RTOL, bracket: bool = False
) -> Add:
    """--system, --inputs, --storage and --rtol. Returns the function that adds to their group."""
    add = parser.add_argument_group("gain").add_argument
    add("--system", metavar="FILE.py:NAME", help="your own System, in place of a differentiator")
    if not bracket:
        choices = ("both", "noise", "disturbance")
        add("--inputs", choices=choices, help="let both inputs act (the default), or one alone")
    usual = f"default: {'spline' if bracket else 'lyapunov'} at order 2, polynomial above"
    families = "lyapunov, spline, polynomial, network, or your own as FILE.py:NAME"
    add("--storage", metavar="NAME", help=f"the storage family: {families} ({usual})")
    add("--rtol", type=float, help=f"{rtol} (default 0.01)")
    return add


def add_tuning(add: Add) -> None:
    """--bounds, --method and --steps."""
    add(
        "--bounds",
        type=numbers,
        metavar="LOW,HIGH",
        help="for L or for every gain, or one pair for each gain (default for gains: 0.1,10)",
    )
    add("--method", choices=("optax", "bisection"), help="bisection is the paper's search, for L")
    add("--steps", type=int, help="optax steps (default: until none gains)")


def add_limits(parser: argparse.ArgumentParser, required: bool) -> None:
    """--quantum, --bound and --dt."""
    add = parser.add_argument
    add("--quantum", type=float, metavar="Q", help="the step of rounding; Q/2 adds to the noise")
    bound = "the largest n-th derivative of the signal; at order 2, its acceleration"
    add("--bound", type=float, required=required, metavar="D", help=bound)
    add("--dt", type=float, help="the time between samples")


def add_step(parser: argparse.ArgumentParser) -> None:
    """--method and --period."""
    add = parser.add_argument
    method = "the Euler step; explicit needs a small dt (default: the design's, or implicit)"
    add("--method", choices=("implicit", "explicit"), help=method)
    add("--period", type=float, help="at which the signal wraps, in its own unit, such as 360")


def add_results(parser: argparse.ArgumentParser, picture: str | None = None) -> None:
    """--json, and --plot if there is a ``picture``."""
    if picture:
        parser.add_argument("--plot", metavar="FILE", help=f"draw {picture} (.png, .pdf or .svg)")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def refuse_order(args: argparse.Namespace) -> None:
    """Refuse an --order that has no gain, before its default gains are looked up."""
    if args.order is not None and not 2 <= args.order <= MAX_GAIN_ORDER:
        raise InputError(f"the gain is computed for orders 2 to {MAX_GAIN_ORDER}, got {args.order}")


def differentiator(args: argparse.Namespace) -> hd.Differentiator:
    """What the flags of `add_differentiator` describe."""
    return hd.Differentiator(**given(args, "d", "alpha", "L", "order"))


def system(args: argparse.Namespace) -> hd.System:
    """The system that --system names."""
    refuse(args, "--system replaces the differentiator", "d", "L", "alpha", "order")
    return _load(args.system, hd.System)


def family(args: argparse.Namespace) -> hd.Storage | str | None:
    """The storage family that --storage names; None is the default."""
    return _load(args.storage, hd.Storage) if ":" in (args.storage or "") else args.storage


def problem(args: argparse.Namespace) -> tuple[AnySystem, hd.Storage | str | None]:
    """The system and the storage function that the flags of `add_problem` describe."""
    subject: AnySystem
    if args.system is None:
        refuse(args, "there is no --system to change", "param")
        refuse_order(args)
        subject = differentiator(args)
    else:
        subject = system(args).replace(**dict(args.param or ()))
    params = given(args, "beta", "a_tilde")
    if not params:
        return subject, family(args)
    if args.storage not in (None, "lyapunov"):
        raise InputError(f"--beta and --a-tilde belong to --storage lyapunov, not {args.storage}")
    return subject, hd.lyapunov(**params)


def _load(reference: str, kind: type[T]) -> T:
    """Run the user's ``FILE.py:NAME`` or import ``MODULE:NAME``: a ``kind``, or a maker of one."""
    source, _, name = reference.rpartition(":")
    if not source or (source.endswith(".py") and not os.path.isfile(source)):
        cause = f"there is no file {source}" if source else f"{reference} names no object"
        raise InputError(f"{cause}; --{kind.__name__.lower()} takes FILE.py:NAME")
    try:
        is_file = source.endswith(".py")
        names = runpy.run_path(source) if is_file else vars(importlib.import_module(source))
        found = names.get(name)
        if callable(found) and not isinstance(found, hd.Storage):
            found = found()
    except Exception as error:
        raise InputError(f"loading {reference} failed: {type(error).__name__}: {error}") from error
    if not isinstance(found, kind):
        raise InputError(
            f"{source} has no {kind.__name__} called {name!r}; define one, or check the name"
        )
    return found


def bounds(args: argparse.Namespace, free: str | bool | None) -> Ends | None:
    """--bounds LOW,HIGH[,LOW,HIGH...] as (low, high), or by name for the ``free`` of a system."""
    if args.bounds is None or len(args.bounds) == 2:
        return args.bounds
    if len(args.bounds) % 2:
        raise InputError("--bounds takes LOW,HIGH, or one such pair for each gain")
    lows = args.bounds[::2]
    highs = args.bounds[1::2]
    if args.system is None:
        return lows, highs
    names = [name.strip() for name in free.split(",")] if isinstance(free, str) else []
    if len(names) != len(lows):
        raise InputError("--bounds takes LOW,HIGH, or one such pair for each name that is tuned")
    return dict(zip(names, zip(lows, highs, strict=True), strict=True))
