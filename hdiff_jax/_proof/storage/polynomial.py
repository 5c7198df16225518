"""Enclosures of homogeneous polynomials in two or three variables, on patches of the sphere.

The terms of a fitted polynomial are large and cancel. Enclosed one by one, their errors would add
up. So the polynomial is expanded on the patch first: the terms then cancel in the coefficients of
the expansion, where ball arithmetic loses nothing.

In the angles of u = (cos πs, sin πs·cos πt, sin πs·sin πt), a monomial of degree m is a function of
s times a function of t:

    u₁^i·u₂^j·u₃^k = (cos^i πs·sin^(m − i) πs)·(cos^j πt·sin^k πt).

So its Taylor expansion on a patch is a product of two that neighbouring patches share, and that of
a polynomial is a product of two matrices. The circle is the meridian t = 0.
"""

import itertools
import operator
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import TypeAlias

from flint import arb, arb_mat, arb_poly

from hdiff_jax._proof.affine import SYMMETRIC, UNIT, ZERO, Affine, Affine3
from hdiff_jax._proof.subdivision import Box, Interval

# The remainder of an expansion is the one term in which nothing cancels, and there is more to
# cancel at a higher degree. So its order grows with the degree. A higher order saves boxes, and
# makes each one dearer.
_LEAST_REMAINDER_ORDER = 4
_DEGREES_PER_ORDER = 10
# The sides of s, and of t, whose expansions are kept. They hold up to 100 MB at the highest degree.
_CACHED_SIDES = 2**12

Exponents: TypeAlias = tuple[int, ...]  # (i, j, k); in two variables k is 0
Polynomial: TypeAlias = Mapping[Exponents, arb]  # the coefficient of each monomial


def exponents(degree: int, variables: int) -> list[Exponents]:
    """Those of the monomials, in the order of a certificate: (m, 0, 0), (m − 1, 1, 0), …"""
    triples = ((degree - n, n - k, k) for n in range(degree + 1) for k in range(n + 1))
    return [triple for triple in triples if not any(triple[variables:])]


class OnSphere:
    """Enclosures of some homogeneous polynomials of one degree."""

    def __init__(self, polynomials: Sequence[Polynomial], degree: int, variables: int) -> None:
        self._degree = degree
        self._monomials = exponents(degree, variables)
        self._order = _LEAST_REMAINDER_ORDER + degree // _DEGREES_PER_ORDER
        powers = range(self._order + 1)
        self._ranges = [_range_in_centre(a, b) for a, b in itertools.product(powers, powers)]
        self._coefficients = [self._by_power_of_u1(polynomial) for polynomial in polynomials]
        self._in_s = lru_cache(_CACHED_SIDES)(self._expand_in_s)
        self._in_t = lru_cache(_CACHED_SIDES)(self._expand_in_t)

    def __call__(self, region: Box) -> list[Affine]:
        """Each polynomial on the patch of (s, t), with τ₁ along s and τ₂ along t."""
        s = region[0]
        t = region[1] if len(region) == 2 else (0.0, 0.0)
        return [self._enclosure(self._in_s(s) * factor) for factor in self._in_t(t)]

    def _enclosure(self, expansion: arb_mat) -> Affine:
        """Of Σ expansion[a, b]·τ₁^a·τ₂^b. All but its linear terms go into the centre."""
        centre = sum(map(operator.mul, expansion.entries(), self._ranges), ZERO)
        return Affine3(centre, expansion[1, 0], expansion[0, 1])

    def _by_power_of_u1(self, polynomial: Polynomial) -> arb_mat:
        """(degree + 1, monomials): row i has the coefficients of the terms with u₁^i, else 0."""
        return arb_mat(
            [
                [polynomial.get(k, 0) if k[0] == i else 0 for k in self._monomials]
                for i in range(self._degree + 1)
            ]
        )

    def _expand_in_s(self, side: Interval) -> arb_mat:
        """(order + 1, degree + 1): column i expands cos^i πs·sin^(degree − i) πs."""
        powers = [(i, self._degree - i) for i in range(self._degree + 1)]
        return _expansions(side, powers, self._order).transpose()

    def _expand_in_t(self, side: Interval) -> list[arb_mat]:
        """(degree + 1, order + 1) for each polynomial: row i expands the factor of that column."""
        monomials = _expansions(side, [(j, k) for _, j, k in self._monomials], self._order)
        return [coefficients * monomials for coefficients in self._coefficients]


def _range_in_centre(a: int, b: int) -> arb:
    """The range of τ₁^a·τ₂^b; but 0 for the two linear terms, which are kept as slopes."""
    if a + b == 0:
        return arb(1)
    if a + b == 1:
        return ZERO
    return SYMMETRIC if a % 2 or b % 2 else UNIT


def _expansions(side: Interval, powers: Sequence[tuple[int, int]], order: int) -> arb_mat:
    """For each (j, k), a row c with cos^j(πt)·sin^k(πt) in Σ cₙ·τⁿ, where τ runs over the side.

    The last coefficient, with n = ``order``, is Lagrange's remainder: it holds that coefficient of
    the expansions about all points of the side.
    """
    t = Affine.between(*side)
    highest = max(map(max, powers))

    def about(point: arb) -> list[arb_poly]:
        cos = _powers_of_sine(point + 0.5, t.slope, highest, order)  # cos πt = sin π(t + 1/2)
        sin = _powers_of_sine(point, t.slope, highest, order)
        return [cos[j] * sin[k] for j, k in powers]

    rows = []
    for at_centre, anywhere in zip(about(t.centre), about(t.range()), strict=True):
        rows.append([*(at_centre[n] for n in range(order)), anywhere[order]])
    return arb_mat(rows)


def _powers_of_sine(t: arb, step: arb, highest: int, order: int) -> list[arb_poly]:
    """The Taylor polynomials in τ of the powers 0 to ``highest`` of sin π(t + step·τ)."""
    coefficients = []
    scale = arb(1)  # (π·step)ⁿ/n!
    for n in range(order + 1):
        # Each derivative moves the sine on by a quarter of a turn.
        coefficients.append((t + n / 2).sin_pi() * scale)
        scale *= arb.pi() * step / (n + 1)
    sine = arb_poly(coefficients)
    powers = [arb_poly([1])]
    for _ in range(highest):
        powers.append((powers[-1] * sine).truncate(order + 1))
    return powers
