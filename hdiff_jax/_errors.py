"""The package's two exceptions, and the checks on plain numbers that raise them."""

import math
import numbers
from typing import Any


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy (exit status 2)."""


class ConvergenceError(RuntimeError):
    """The input is admissible, but no trustworthy result was reached (exit status 3)."""


def finite(name: str, value: Any) -> float:
    """``value`` as a finite float."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be one number, got {value!r}") from None
    if not math.isfinite(number):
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
