"""Checks on plain arguments. Each returns the value, or raises an `InputError` that names it."""

import math
import numbers
from collections.abc import Collection
from types import UnionType
from typing import Any, TypeVar, overload

from .exceptions import InputError

T = TypeVar("T")
Choice = TypeVar("Choice", bound=str | None)


@overload
def instance(value: object, kind: type[T], expected: str) -> T: ...
@overload
def instance(value: T, kind: UnionType | tuple[type, ...], expected: str) -> T: ...
def instance(value: object, kind: type | UnionType | tuple[type, ...], expected: str) -> object:
    """``value``, if it is of this ``kind``."""
    if not isinstance(value, kind):
        raise InputError(f"expected {expected}, got {type(value).__name__}")
    return value


def one_of(name: str, value: object, choices: Collection[Choice]) -> Choice:
    """``value``, if it is among the ``choices``, which are text or None."""
    for choice in choices:
        if isinstance(value, str | None) and value == choice:
            return choice
    listed = " or ".join(map(repr, choices))
    raise InputError(f"{name} must be {listed}, got {value!r:.60}")


def real(name: str, value: Any) -> float:
    """``value`` as a float. Whatever ``float`` takes will do, so its type is left open."""
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be one number, got {value!r:.60}") from None


def finite(name: str, value: object) -> float:
    """``value`` as a finite float."""
    if not math.isfinite(number := real(name, value)):
        raise InputError(f"{name} must be finite, got {number}")
    return number


def positive(name: str, value: object) -> float:
    """``value`` as a positive finite float."""
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, got {number:g}")
    return number


def within(name: str, value: object, low: float, high: float) -> float:
    """``value`` as a float in the closed interval [low, high]."""
    number = finite(name, value)
    if not low <= number <= high:
        raise InputError(f"{name} must lie between {low:g} and {high:g}, got {number:g}")
    return number


def whole(name: str, value: object, low: int, high: int) -> int:
    """``value`` as an integer from ``low`` to ``high``."""
    if not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, got {value!r}")
    return int(value)


def output_index(output: object, order: int) -> int:
    """Which derivative's error is meant, by default the last. This is also its index in e."""
    return order - 1 if output is None else whole("output", output, 0, order - 1)
