"""Homogeneous polynomials in n variables u, as coefficients of weighted monomials.

A *term* of degree m is √(m!/(a₁!⋯aₙ!))·u₁^a₁⋯uₙ^aₙ, with exponents that add up to m. The squares of
all terms add up to |u|^(2m), by the multinomial theorem. So on the unit sphere they have one size
at any degree, which keeps a fit well scaled. `terms_of` fixes their order, which certificates keep.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._core.tracing.staging import array_module
from hdiff_jax._core.types import Numbers


class Monomials(NamedTuple):
    """All terms of one degree."""

    exponents: np.ndarray  # (terms, n)
    weights: np.ndarray  # (terms,): the square roots of the multinomial coefficients


def term_count(n: int, degree: int) -> int:
    """The number of terms."""
    return math.comb(degree + n - 1, degree)


def degree_of(n: int, terms: int) -> int:
    """The degree that has so many terms. With one variable every degree has one, and this is 2."""
    return next(degree for degree in itertools.count(2) if term_count(n, degree) >= terms)


@functools.cache
def terms_of(n: int, degree: int) -> Monomials:
    """The terms, from u₁ᵐ to uₙᵐ in lexicographic order."""
    factors = itertools.combinations_with_replacement(range(n), degree)
    exponents = np.array([np.bincount(variables, minlength=n) for variables in factors])
    ways = [math.factorial(degree) / math.prod(map(math.factorial, row)) for row in exponents]
    return Monomials(exponents, np.sqrt(ways))


@functools.cache
def lift(n: int, degree: int, higher: int) -> np.ndarray:
    """The matrix from coefficients to those of a ``higher`` degree that are equal on the sphere.

    It multiplies by |u|² = 1 until that degree is reached, so the two must differ by 2, 4, ….
    """
    old = terms_of(n, degree)
    if degree == higher:
        return np.eye(len(old.weights))
    new = terms_of(n, degree + 2)
    row_of = {tuple(exponents): row for row, exponents in enumerate(new.exponents)}
    columns = np.arange(len(old.weights))
    times_squares = np.zeros((len(new.weights), len(old.weights)))
    for square in 2 * np.eye(n, dtype=int):  # the exponents of uᵢ²
        rows = [row_of[tuple(exponents)] for exponents in old.exponents + square]
        times_squares[rows, columns] = old.weights
    return lift(n, degree + 2, higher) @ (times_squares / new.weights[:, None])


def powers_of(x: Numbers, degree: int) -> Numbers:
    """The powers 0 to ``degree`` of x, (entries,), by repeated squaring: (entries, degree + 1)."""
    xp = array_module(x)
    powers = xp.ones((len(x), 1))
    next_power = x[:, None]
    while powers.shape[1] <= degree:
        powers = xp.concatenate([powers, powers * next_power], axis=1)
        next_power = next_power * next_power
    return powers[:, : degree + 1]


class Pivoted(NamedTuple):
    """A polynomial at u, which is pivot^degree·Σ values·is_pivot."""

    pivot: Array  # the largest entry of u, with its sign
    is_pivot: Array  # (n,): which entry that is
    values: Array  # (n,): in that entry, the polynomial at u/pivot


def pivoted(coefficients: Array, u: Array, rho: Array) -> Pivoted:
    """Evaluate at one unit vector u, shaped (n,) with n > 1. At the origin, u and ``rho`` are 0.

    In u/pivot one entry is 1. So the polynomial is a dense array with an axis for the powers of
    each other entry, and n − 1 products with vectors evaluate it, in place of a product for each
    term. No entry of u/pivot exceeds 1, so no power overflows.
    """
    n = len(u)
    degree = degree_of(n, len(coefficients))
    largest = jnp.abs(u).argmax()
    is_pivot = np.arange(n) == largest
    pivot = (u * is_pivot).sum() + (rho == 0)
    others = jnp.where(np.arange(n - 1) < largest, u[:-1], u[1:]) / pivot
    # The index −1 of a missing term picks the 0 at the end.
    weighted = jnp.append(coefficients * terms_of(n, degree).weights, 0.0)
    values = weighted[_dense_index(n, degree)]
    for powers in powers_of(others, degree)[::-1]:
        values = values @ powers
    return Pivoted(pivot, is_pivot, values)


@functools.cache
def _dense_index(n: int, degree: int) -> np.ndarray:
    """At [i, a, b, …], the number of the term with those powers of the variables other than uᵢ.

    It is shaped (n, degree + 1, …, degree + 1), and holds −1 where there is no such term.
    """
    exponents = terms_of(n, degree).exponents
    index = np.full((n,) + (degree + 1,) * (n - 1), -1)
    for i in range(n):
        other_exponents = np.delete(exponents, i, axis=1)
        index[(i, *other_exponents.T)] = np.arange(len(exponents))
    return index
