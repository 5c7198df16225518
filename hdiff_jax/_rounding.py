"""Bounds as text. Rounding to nearest would print a number that is no bound."""

import decimal
from typing import SupportsFloat


def rounded_up(value: SupportsFloat, digits: int = 8) -> str:
    """An upper bound as text that is one too."""
    return _rounded(value, digits, decimal.ROUND_CEILING)


def rounded_down(value: SupportsFloat, digits: int = 8) -> str:
    """A lower bound as text that is one too."""
    return _rounded(value, digits, decimal.ROUND_FLOOR)


def _rounded(value: SupportsFloat, digits: int, rounding: str) -> str:
    return f"{float(decimal.Context(digits, rounding).create_decimal(float(value))):.{digits}g}"
