"""Enclosures of the two inputs' effects on the implicit step at order 3.

A step of length h takes the error e to A·e + p − g. Here A·e coasts, p = ∫(s²/2, s, 1)·δ ds is what
the third derivative adds, and g is the correction. With the innovation w = e₁ + ν after the step,

    c₃ = h·k₃⌈w⌋^p₃,    c₂ = h·(k₂⌈w⌋^p₂ + c₃),    c₁ = h·(k₁⌈w⌋^p₁ + c₂),
    g = (c₁, c₂ + h·c₃/2, c₃),    pᵢ = (1 + (i − 2)·d)/(1 − 2d).

Here ⌈w⌋^p = sign(w)·|w|^p, and at d = −1, ⌈0⌋⁰ is anything from −1 to 1.

With |δ| ≤ D, all p lie in a convex *lens*, which a zonotope holds. All (w, g) lie on one curve,
along which w and g₁ grow, and which a chain of straight pieces holds. So both effects become
linear, and ``sliced_invariance`` needs to check only corners.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from flint import arb, fmpq

from hdiff_jax._proof.conversions import exact

# The zonotope exceeds the lens by a share of about 1/(2·_SPANS²).
_SPANS = 32
# The distance of the curve from a piece is evaluated at the ends of this many parts, and is bounded
# by its second derivative between them. That adds about 1/_PARTS² to it.
_PARTS = 4

Vector: TypeAlias = tuple[fmpq, ...]


def lens_generators(h: fmpq, jerk: fmpq) -> list[Vector]:
    """Vectors whose sums, with factors from −1 to 1, hold every p.

    In quadratic B-splines, (s²/2, s, 1) = Σ Bᵢ(s)·cᵢ, where cᵢ is the blossom at the two inner
    knots of Bᵢ. Since Bᵢ ≥ 0, the factor ∫Bᵢ·δ of cᵢ is at most D·∫Bᵢ, a third of D times its span.
    """
    # The knots 0 and h count three times.
    knots = [h * min(max(i, 0), _SPANS) / _SPANS for i in range(-2, _SPANS + 3)]
    generators: list[Vector] = []
    for i in range(_SPANS + 2):
        first, a, b, last = knots[i : i + 4]
        weight = jerk * (last - first) / 3
        generators.append((weight * a * b / 2, weight * (a + b) / 2, weight))
    return generators


class CurvePoint(NamedTuple):
    """An innovation and the three entries of its correction, or a distance in each of those."""

    w: fmpq
    g1: fmpq
    g2: fmpq
    g3: fmpq


class CurvePiece(NamedTuple):
    """A part of the curve, as a segment with some room around it.

    Each of its points is within ``slack``, entry by entry, of the point with the same g₁ on the
    segment from ``start`` to ``end``. So the slack of g₁ is zero.
    """

    start: CurvePoint
    end: CurvePoint
    slack: CurvePoint


class Curve:
    """The points (w, g₁, g₂, g₃) for w ≥ 0. Each entry is a sum of the *terms* w and w^pᵢ."""

    def __init__(self, d: float, gains: Sequence[float], dt: float) -> None:
        degree = exact(d)
        h = exact(dt)
        self._powers = [fmpq(1), *((1 + (i - 2) * degree) / (1 - 2 * degree) for i in (1, 2, 3))]
        a1, a2, a3 = (h * exact(gain) for gain in gains)
        zero = fmpq(0)
        self._g1_factors = (zero, a1, h * a2, h * h * a3)
        # A row for each entry of a point, with its factor for each term.
        self._factors = [
            (fmpq(1), zero, zero, zero),
            self._g1_factors,
            (zero, zero, a2, 3 * h * a3 / 2),
            (zero, zero, zero, a3),
        ]

    def piece(self, low: float, high: float) -> CurvePiece:
        """The piece for low ≤ w ≤ high."""
        # Rounding down and up, the segment spans all values of g₁.
        start = CurvePoint(*(_rational(x.lower()) for x in self._point(low)))
        end = CurvePoint(*(_rational(x.upper()) for x in self._point(high)))
        slack = []
        for row, first, last in zip(self._factors, start, end, strict=True):
            # How far the entry is from the segment's at the same g₁: offset + Σ factor·term.
            slope = (last - first) / (end.g1 - start.g1)
            factors = [
                own - slope * of_g1 for own, of_g1 in zip(row, self._g1_factors, strict=True)
            ]
            offset = slope * start.g1 - first
            slack.append(_rational(self._largest(offset, factors, low, high).upper()))
        return CurvePiece(start, end, CurvePoint(*slack))

    def miss(self, w: float) -> arb:
        """w + g₁: how far the prediction is from the sample that leaves the innovation w."""
        innovation, g1, *_ = self._point(w)
        return innovation + g1

    def _terms(self, w: arb) -> list[arb]:
        return [arb(0) if w == 0 else w ** arb(power) for power in self._powers]

    def _point(self, w: float) -> list[arb]:
        terms = self._terms(arb(w))
        return [_dot(row, terms) for row in self._factors]

    def _largest(self, offset: fmpq, factors: Sequence[fmpq], low: float, high: float) -> arb:
        """An upper bound of |offset + Σ factor·term| for low ≤ w ≤ high."""
        if low == 0:
            # Each term lies between 0 and its last value. That holds for ⌈0⌋⁰ too.
            return abs(offset) + _dot([abs(f) for f in factors], self._terms(arb(high)))
        # The cuts are evenly spaced in log w. Any others would be sound too.
        inner = (low * (high / low) ** (i / _PARTS) for i in range(1, _PARTS))
        cuts = sorted({low, high, *(min(max(w, low), high) for w in inner)})
        bends = [abs(f * p * (p - 1)) for f, p in zip(factors, self._powers, strict=True)]
        largest = arb(0)
        for a, b in itertools.pairwise(map(arb, cuts)):
            left, right = (abs(offset + _dot(factors, self._terms(w))) for w in (a, b))
            # The second derivative of w^p is p·(p − 1)·w^p/w², and w^p does not fall.
            curvature = _dot(bends, self._terms(b)) / (a * a)
            off_chord = curvature * (b - a) ** 2 / 8  # the error of linear interpolation
            largest = largest.max(left.max(right) + off_chord)
        return largest


def _dot(factors: Sequence[fmpq], terms: Sequence[arb]) -> arb:
    return sum((term * factor for factor, term in zip(factors, terms, strict=True)), arb(0))


def _rational(x: arb) -> fmpq:
    """The value of a ball without radius."""
    mantissa, exponent = x.man_exp()
    return mantissa * fmpq(2) ** int(exponent)
