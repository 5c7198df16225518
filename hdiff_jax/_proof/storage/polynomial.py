"""Homogeneous polynomials in two or three variables, on patches of the sphere.

In the angles of u = (cos πs, sin πs·cos πt, sin πs·sin πt), a monomial is a function of s times a
function of t. So its Taylor expansion on a patch is a product of two that neighbouring patches
share, and that of a polynomial is a product of two matrices. The terms cancel in the coefficients
of the expansion, where ball arithmetic loses nothing. The circle is the meridian t = 0.
"""

import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from functools import lru_cache

from flint import arb, arb_mat, arb_poly

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof.affine import SYMMETRIC, UNIT, ZERO, Affine, Affine3
from hdiff_jax._proof.subdivision import Box, Interval

MAX_DEGREE = 30

Polynomial = Mapping[tuple[int, ...], arb]  # a coefficient for each triple of exponents


def exponents(degree: int, variables: int) -> list[tuple[int, int, int]]:
    """Those of the monomials, in the order of a certificate: (m, 0, 0), (m − 1, 1, 0), …"""
    triples = ((degree - n, n - k, k) for n in range(degree + 1) for k in range(n + 1))
    return [k for k in triples if not any(k[variables:])]


def degree_of(coefficients: Sequence[float], variables: int) -> int:
    """The even degree that has so many monomials."""
    for degree in range(2, MAX_DEGREE + 1, 2):
        if math.comb(degree + variables - 1, degree) == len(coefficients):
            return degree
    raise InputError(
        f"{len(coefficients)} coefficients fit no even degree from 2 to {MAX_DEGREE} in "
        f"{variables} variables"
    )


class OnSphere:
    """Enclosures of some homogeneous polynomials of one degree."""

    def __init__(self, polynomials: Sequence[Polynomial], degree: int, variables: int) -> None:
        terms = exponents(degree, variables)
        # The power of τ that holds the remainder, in which the terms do not cancel.
        self._last = last = 4 + degree // 10
        # The range of τ₁^j·τ₂^k, row by row, but for the linear terms, which are kept.
        self._ranges = [
            arb(1) if j + k == 0 else ZERO if j + k == 1 else SYMMETRIC if j % 2 or k % 2 else UNIT
            for j, k in itertools.product(range(last + 1), repeat=2)
        ]
        # Row i of a matrix holds the terms with u₁^i.
        weights = [
            arb_mat([[p.get(k, 0) if k[0] == i else 0 for k in terms] for i in range(degree + 1)])
            for p in polynomials
        ]

        def in_s(side: Interval) -> arb_mat:
            return _expansions(side, [(i, degree - i) for i in range(degree + 1)], last).transpose()

        def in_t(side: Interval) -> list[arb_mat]:
            monomials = _expansions(side, [k[1:] for k in terms], last)
            return [matrix * monomials for matrix in weights]

        # Together they hold up to 100 MB at the highest degree.
        self._in_s, self._in_t = lru_cache(2**12)(in_s), lru_cache(2**12)(in_t)

    def __call__(self, region: Box) -> list[Affine]:
        """Each polynomial on the patch of (s, t), with τ₁ along s and τ₂ along t."""
        s, t, *_ = (*region, (0.0, 0.0))
        tables = ((self._in_s(s) * right).entries() for right in self._in_t(t))
        return [
            Affine3(sum(map(operator.mul, c, self._ranges)), c[self._last + 1], c[1])
            for c in tables
        ]


def _expansions(side: Interval, powers: Sequence[tuple[int, int]], last: int) -> arb_mat:
    """For each (j, k), a row c with cos^j(πt)·sin^k(πt) in Σ cₙ·τⁿ, where τ runs over the side.

    The last coefficient is Lagrange's remainder: it holds those of all points of the side.
    """
    t, highest = Affine.between(*side), max(map(max, powers))
    series = []
    for point in (t.centre, t.range()):
        cos, sin = (_powers(point + shift, t.slope, highest, last) for shift in (0.5, 0))
        series.append([cos[j] * sin[k] for j, k in powers])
    return arb_mat([[*(a[n] for n in range(last)), b[last]] for a, b in zip(*series, strict=True)])


def _powers(t: arb, step: arb, highest: int, last: int) -> list[arb_poly]:
    """The Taylor polynomials in τ of the powers of sin π(t + step·τ)."""
    sine, scale = [], arb(1)
    for n in range(last + 1):
        sine.append((t + n / 2).sin_pi() * scale)
        scale *= arb.pi() * step / (n + 1)
    powers, factor = [arb_poly([1])], arb_poly(sine)
    for _ in range(highest):
        powers.append((powers[-1] * factor).truncate(last + 1))
    return powers
