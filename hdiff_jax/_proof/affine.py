"""Enclosures of functions on a box, with an error of second order in its width.

A ball of Arb encloses a function with an error of first order, and forgets that two quantities vary
together. Near a tight bound that would take too many boxes. So each side of a box is a variable τ
from −1 to 1, and a function is enclosed by a linear one in τ, whose coefficients are balls.

A comparison of balls is true only if it holds for all their members, and is false for NaN. So
every test here and in the other modules is written such that "false" is the safe answer.
"""

from __future__ import annotations

from collections.abc import Iterable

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
    slope2 = slope3 = ZERO  # in the further variables of `Affine3`

    def __init__(self, centre: arb, slope: arb = ZERO) -> None:
        self.centre = centre
        self.slope = slope

    @classmethod
    def between(cls, low: float, high: float) -> Affine:
        """The variable that runs from ``low`` at τ = −1 to ``high`` at τ = 1."""
        return cls((arb(high) + arb(low)) / 2, (arb(high) - arb(low)) / 2)

    def at(self, tau: arb, tau2: arb = ZERO, tau3: arb = ZERO) -> arb:
        """A ball that contains f(τ)."""
        return self.centre + self.slope * tau + self.slope2 * tau2 + self.slope3 * tau3

    def reach(self) -> arb:
        """The most that the linear part can add to the centre, or take from it."""
        return abs(self.slope)

    def range(self) -> arb:
        """A ball that contains every value of f."""
        return self.centre + self.reach() * SYMMETRIC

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
        if x < 0:
            return -self
        return Affine(x.abs_upper() * UNIT)

    def sign(self) -> Affine:
        """The sign of f. Where f may vanish it is all of [−1, 1]."""
        x = self.range()
        if x > 0:
            return Affine(arb(1))
        if x < 0:
            return Affine(arb(-1))
        return Affine(SYMMETRIC + x * ZERO)  # The product is 0, unless f may be undefined.

    def _taylor(self, x0: arb, *, value: arb, first: arb, second: arb, whole: arb) -> Affine:
        """g(f), by Taylor's theorem: g(f) = g(x0) + g'(x0)·(f − x0) + g''(ξ)·(f − x0)²/2.

        Args:
            x0: a point in the range of f.
            value, first: g(x0) and g'(x0).
            second, whole: balls for g'' and for g over the range of f. On a wide box ``whole``, as
                a constant, is the better enclosure.
        """
        step = self - x0
        reach = step.range().abs_upper()
        remainder = ZERO.union(second) * reach * reach / 2
        tilted = step * first + (value + remainder)
        return tilted if tilted.centre.rad() < whole.rad() else Affine(whole)

    def sin_cos(self) -> tuple[Affine, Affine]:
        """sin f and cos f."""
        x0 = self.centre.mid()
        sin0, cos0 = x0.sin_cos()
        sin, cos = self.range().sin_cos()
        return (
            self._taylor(x0, value=sin0, first=cos0, second=-sin, whole=sin),
            self._taylor(x0, value=cos0, first=-sin0, second=-cos, whole=cos),
        )

    def exp(self) -> Affine:
        """e^f."""
        x0 = self.centre.mid()
        x = self.range()
        value = x0.exp()
        top = x.upper().exp()
        whole = top.union(x.lower().exp())
        # The remainder is taken from 0 up, so the largest second derivative is enough.
        return self._taylor(x0, value=value, first=value, second=top, whole=whole)

    def log(self) -> Affine:
        """log f, which is not finite unless f is positive."""
        x0 = self.centre.mid()
        x = self.range()
        return self._taylor(x0, value=x0.log(), first=1 / x0, second=-1 / x / x, whole=x.log())

    def reciprocal(self) -> Affine:
        """1/f, which is not finite where f may vanish."""
        x0 = self.centre.mid()
        inverse = 1 / self.range()
        second = 2 * inverse * inverse * inverse
        return self._taylor(x0, value=1 / x0, first=-1 / (x0 * x0), second=second, whole=inverse)

    def power(self, p: arb) -> Affine:
        """sign(f)·|f|^p for p > 0."""
        if p == 1:
            return self
        x = self.range()
        low, high = x.lower(), x.upper()
        bottom, top = signed_power(low, p), signed_power(high, p)
        whole = bottom.union(top)
        if not (low > 0 or high < 0):
            return Affine(whole)  # There is no Taylor form at the cusp.
        # On one side of the cusp the second derivative is monotone, so its ends bound it.
        second = p * (p - 1) * (bottom / (low * low)).union(top / (high * high))
        x0 = self.centre.mid()
        value = signed_power(x0, p)
        return self._taylor(x0, value=value, first=p * value / x0, second=second, whole=whole)


class Affine3(Affine):
    """The same in three variables: f lies in ``centre + slope·τ₁ + slope2·τ₂ + slope3·τ₃``.

    An `Affine` is one that depends on τ₁ alone, and is a class of its own as it costs far less.
    Python tries the reflected operators of a subclass first, so mixed operands come here.
    """

    __slots__ = ("slope2", "slope3")

    def __init__(self, centre: arb, slope: arb, slope2: arb, slope3: arb = ZERO) -> None:
        self.centre = centre
        self.slope = slope
        self.slope2 = slope2
        self.slope3 = slope3

    def reach(self) -> arb:
        return abs(self.slope) + abs(self.slope2) + abs(self.slope3)

    def __neg__(self) -> Affine:
        return Affine3(-self.centre, -self.slope, -self.slope2, -self.slope3)

    def __add__(self, other: Affine | arb | int) -> Affine:
        a, a1, a2, a3 = self.centre, self.slope, self.slope2, self.slope3
        if isinstance(other, Affine):
            return Affine3(a + other.centre, a1 + other.slope, a2 + other.slope2, a3 + other.slope3)
        return Affine3(a + other, a1, a2, a3)

    def __mul__(self, other: Affine | arb) -> Affine:
        a, a1, a2, a3 = self.centre, self.slope, self.slope2, self.slope3
        if not isinstance(other, Affine):
            return Affine3(a * other, a1 * other, a2 * other, a3 * other)
        b, b1, b2, b3 = other.centre, other.slope, other.slope2, other.slope3
        # Each τᵢ² is in [0, 1], and each τᵢ·τⱼ in [−1, 1].
        squares = a1 * b1 * UNIT + a2 * b2 * UNIT + a3 * b3 * UNIT
        mixed = abs(a1 * b2 + a2 * b1) + abs(a1 * b3 + a3 * b1) + abs(a2 * b3 + a3 * b2)
        centre = a * b + squares + mixed * SYMMETRIC
        return Affine3(centre, a * b1 + a1 * b, a * b2 + a2 * b, a * b3 + a3 * b)

    __radd__ = __add__
    __rmul__ = __mul__


def variables(box: Iterable[tuple[float, float]], taken: int = 0) -> list[Affine]:
    """The coordinates of a box. Each side but a point takes the next of τ₁, τ₂ and τ₃.

    So many variables are already ``taken`` by other sides. A side for which none is left is
    enclosed by its range, which is sound but of first order.
    """
    coordinates = []
    for low, high in box:
        x = Affine.between(low, high)
        if low < high:
            x = _in_variable(x, taken + 1)
            taken += 1
        coordinates.append(x)
    return coordinates


def _in_variable(x: Affine, number: int) -> Affine:
    """A function of τ₁, as the same function of the variable with this number."""
    if number == 1:
        return x
    if number == 2:
        return Affine3(x.centre, ZERO, x.slope, ZERO)
    if number == 3:
        return Affine3(x.centre, ZERO, ZERO, x.slope)
    return Affine(x.range())


def dot(xs: Iterable[Affine], ys: Iterable[Affine | arb]) -> Affine:
    """Σ xᵢ·yᵢ."""
    first, *others = (x * y for x, y in zip(xs, ys, strict=True))
    return sum(others, first)


def as_floats(xs: Iterable[Affine]) -> tuple[float, ...]:
    """Enclosures at one point, rounded for a counterexample."""
    return tuple(float(x.range()) for x in xs)
