"""The package's two exceptions, its warnings, and the checks on plain arguments."""

import math
import numbers
import sys
import warnings
from collections.abc import Collection
from typing import Any


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy (exit status 2)."""


class ConvergenceError(RuntimeError):
    """The input is admissible, but no trustworthy result was reached (exit status 3)."""


def warn(message: str) -> None:
    """Warn at the first frame outside the package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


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
