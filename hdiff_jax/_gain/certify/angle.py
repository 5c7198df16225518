"""The angle of a symbolic point, as far as a proof can use it.

atan2 jumps by 2π, and the checker has no such operation. But the sine and cosine of a whole
multiple of it do not jump: they are the parts of a power of the unit complex number of the point.
So an angle is carried along unrecorded, until one of those is taken. That is enough for a Fourier
series. Any other use of an angle raises `TypeError`.
"""

from __future__ import annotations

import dataclasses
import math
from typing import TypeAlias

from .tape import ROUNDING, Scalar, Symbol


@dataclasses.dataclass(frozen=True)
class Angle:
    """``multiple``·atan2(y, x) + ``offset``."""

    y: Scalar
    x: Scalar
    multiple: float = 1.0
    offset: float = 0.0

    def __add__(self, other: Entry) -> Angle:
        return dataclasses.replace(self, offset=self.offset + constant(other))

    def __radd__(self, other: Scalar) -> Angle:
        return self + other

    def __mul__(self, other: Entry) -> Angle | float:
        factor = constant(other)
        if factor == 0:
            return 0.0
        return Angle(self.y, self.x, self.multiple * factor, self.offset * factor)

    def __rmul__(self, other: Scalar) -> Angle | float:
        return self * other

    def apply(self, name: str) -> Scalar:
        """Its sine or cosine."""
        k = round(self.multiple)
        if name not in ("sin", "cos") or k == 0 or abs(self.multiple / k - 1) > ROUNDING:
            raise TypeError(f"{name} of this angle may jump")
        cos, sin = self._unit_power(k)
        cos_offset, sin_offset = math.cos(self.offset), math.sin(self.offset)
        if name == "cos":
            return cos * cos_offset + sin * -sin_offset
        return sin * cos_offset + cos * sin_offset

    def _unit_power(self, k: int) -> tuple[Scalar, Scalar]:
        """The cosine and sine of k·atan2(y, x), by squaring and multiplying for each bit of k."""
        shrink: Scalar = (self.x**2 + self.y**2) ** -0.5
        cos1 = self.x * shrink
        sin1 = self.y * shrink * math.copysign(1, k)
        cos, sin = cos1, sin1
        for bit in f"{abs(k):b}"[1:]:
            cos, sin = cos * cos + sin * sin * -1, cos * sin * 2
            if bit == "1":
                cos, sin = cos * cos1 + sin * sin1 * -1, cos * sin1 + sin * cos1
        return cos, sin


# An entry of an array while a function is traced.
Entry: TypeAlias = Scalar | Angle


def no_angle(x: Entry) -> Scalar:
    """An operand that must not be an angle."""
    if isinstance(x, Angle):
        raise TypeError("this operation on an angle may jump")
    return x


def constant(x: Entry) -> float:
    """An operand that must be a plain number, as it meets an angle."""
    if isinstance(x, Symbol | Angle):
        raise TypeError("an angle takes only constant terms and factors")
    return float(x)
