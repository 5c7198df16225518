"""Enclosures of functions of one variable, with an error of second order in the interval's width.

A comparison of balls is true only if it holds for all their members, and is false for NaN. So
every test here and in the other modules is written such that "false" is the safe answer.
"""

from __future__ import annotations

from flint import arb

ZERO = arb(0)
SYMMETRIC = arb(0, 1)  # contains [-1, 1]
UNIT = arb(0.5, 0.5)  # contains [0, 1]


def signed_power(x: arb, p: arb) -> arb:
    """sign(x)·|x|^p for p > 0. It increases with x, so a ball around the cusp needs its ends."""
    if x > 0:
        return x**p
    if x < 0:
        return -((-x) ** p)
    if x.is_zero() or not x.is_finite():
        return x
    return signed_power(x.lower(), p).union(signed_power(x.upper(), p))


class Affine:
    """A function f of τ such that f(τ) lies in the ball ``centre + slope·τ`` for −1 ≤ τ ≤ 1.

    >>> x = Affine.between(1.0, 3.0)
    >>> (x * x).at(arb(1)).contains(9), (x - x).range().is_zero()
    (True, True)
    """

    __slots__ = ("centre", "slope")

    def __init__(self, centre: arb, slope: arb = ZERO) -> None:
        self.centre, self.slope = centre, slope

    @classmethod
    def between(cls, low: float, high: float) -> Affine:
        """The variable that runs from ``low`` at τ = −1 to ``high`` at τ = 1."""
        return cls((arb(high) + arb(low)) / 2, (arb(high) - arb(low)) / 2)

    def at(self, tau: arb) -> arb:
        """A ball that contains f(τ)."""
        return self.centre + self.slope * tau

    def range(self) -> arb:
        """A ball that contains every value of f."""
        return self.at(SYMMETRIC)

    def __add__(self, other: Affine | arb | int) -> Affine:
        if isinstance(other, Affine):
            return Affine(self.centre + other.centre, self.slope + other.slope)
        return Affine(self.centre + other, self.slope)

    def __neg__(self) -> Affine:
        return Affine(-self.centre, -self.slope)

    def __sub__(self, other: Affine | arb) -> Affine:
        return self + -other

    def __mul__(self, other: Affine | arb) -> Affine:
        if isinstance(other, Affine):
            return Affine(
                self.centre * other.centre + self.slope * other.slope * UNIT,  # τ² is in [0, 1]
                self.centre * other.slope + self.slope * other.centre,
            )
        return Affine(self.centre * other, self.slope * other)

    def __abs__(self) -> Affine:
        x = self.range()
        if x > 0:
            return self
        return -self if x < 0 else Affine(x.abs_upper() * UNIT)

    def _taylor(self, x0: arb, value: arb, first: arb, second: arb) -> Affine:
        """g(f), given g(x0), g'(x0) and a ball for g'' between x0 and any value of f."""
        step = self - x0
        reach = step.range().abs_upper()
        return step * first + (value + ZERO.union(second) * reach * reach / 2)

    def sin_cos(self) -> tuple[Affine, Affine]:
        """sin f and cos f."""
        x0 = self.centre.mid()
        sin0, cos0 = x0.sin_cos()
        sin, cos = self.range().sin_cos()
        return self._taylor(x0, sin0, cos0, -sin), self._taylor(x0, cos0, -sin0, -cos)

    def reciprocal(self) -> Affine:
        """1/f, which is not finite where f may vanish."""
        x0, x = self.centre.mid(), self.range()
        return self._taylor(x0, 1 / x0, -1 / (x0 * x0), 2 / x / x / x)

    def power(self, p: arb) -> Affine:
        """sign(f)·|f|^p for p > 0."""
        if p == 1:
            return self
        x0, x = self.centre.mid(), self.range()
        low, high = x.lower(), x.upper()
        bottom, top = signed_power(low, p), signed_power(high, p)
        flat = Affine(bottom.union(top))
        if not (low > 0 or high < 0):
            return flat  # There is no Taylor form at the cusp.
        # On one side of the cusp the second derivative is monotone, so its ends bound it.
        second = p * (p - 1) * (bottom / (low * low)).union(top / (high * high))
        value = signed_power(x0, p)
        tilted = self._taylor(x0, value, p * value / x0, second)
        return tilted if tilted.centre.rad() < flat.centre.rad() else flat
