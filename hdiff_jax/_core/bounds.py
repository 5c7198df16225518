"""Pairs of bounds, and bounds as text. Rounding to nearest would print one that is no bound."""

import decimal
from typing import TYPE_CHECKING, SupportsFloat


class Bounds:
    """``lower`` ≤ a quantity ≤ ``upper``, which were refined towards the tolerance ``rtol``."""

    rtol: float

    if TYPE_CHECKING:
        # A subclass has each as a field or as a property.
        @property
        def lower(self) -> float: ...
        @property
        def upper(self) -> float: ...

    @property
    def gap(self) -> float:
        """upper/lower − 1."""
        return self.upper / self.lower - 1

    @property
    def converged(self) -> bool:
        """Whether the gap is within ``rtol``. Both bounds hold either way."""
        return self.gap <= self.rtol

    def __repr__(self) -> str:
        bounds = f"lower={rounded_down(self.lower, 6)}, upper={rounded_up(self.upper, 6)}"
        return f"{type(self).__name__}({bounds}, gap={self.gap:.3g}, converged={self.converged})"


def rounded_up(value: SupportsFloat, digits: int = 8) -> str:
    """An upper bound as text that is one too."""
    return _rounded(value, digits, decimal.ROUND_CEILING)


def rounded_down(value: SupportsFloat, digits: int = 8) -> str:
    """A lower bound as text that is one too."""
    return _rounded(value, digits, decimal.ROUND_FLOOR)


def _rounded(value: SupportsFloat, digits: int, rounding: str) -> str:
    number = decimal.Context(digits, rounding).create_decimal(float(value))
    return f"{float(number):.{digits}g}"
