"""Checks on plain arguments. Each returns the value, or raises an `InputError` that names it."""

import math
import numbers
from collections.abc import Collection
from typing import Any

from .exceptions import InputError


def instance(value: Any, kind: Any, expected: str) -> Any:
    """``value``, if it is of this ``kind``."""
    if not isinstance(value, kind):
        raise InputError(f"expected {expected}, got {type(value).__name__}")
    return value


def one_of(name: str, value: Any, choices: Collection[Any]) -> Any:
    """``value``, if it is among the ``choices``, which are text or None."""
    if not isinstance(value, str | None) or value not in choices:
        listed = " or ".join(map(repr, choices))
        raise InputError(f"{name} must be {listed}, got {value!r:.60}")
    return value


def real(name: str, value: Any) -> float:
    """``value`` as a float."""
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be one number, got {value!r:.60}") from None


def finite(name: str, value: Any) -> float:
    """``value`` as a finite float."""
    if not math.isfinite(number := real(name, value)):
        raise InputError(f"{name} must be finite, got {number}")
    return number


def positive(name: str, value: Any) -> float:
    """``value`` as a positive finite float."""
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, got {number:g}")
    return number


def within(name: str, value: Any, low: float, high: float) -> float:
    """``value`` as a float in the closed interval [low, high]."""
    number = finite(name, value)
    if not low <= number <= high:
        raise InputError(f"{name} must lie between {low:g} and {high:g}, got {number:g}")
    return number


def whole(name: str, value: Any, low: int, high: int) -> int:
    """``value`` as an integer from ``low`` to ``high``."""
    if not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, got {value!r}")
    return int(value)


def output_index(output: Any, order: int) -> int:
    """Which derivative's error is meant, by default the last. This is also its index in e."""
    return order - 1 if output is None else whole("output", output, 0, order - 1)
