"""The n estimating states as a polynomial in the time t since the last sample.

The states of backward Euler are backward differences over its step h, and lag the derivatives by a
few half steps. But they are exactly the coefficients of a polynomial in Newton's form::

    p(t) = z₀ + z₁·t + z₂·t(t + h)/2! + z₃·t(t + h)(t + 2h)/3! + …

Differentiating p removes the lag, and p also predicts across missing samples. Here h is called the
*spacing* of the form. At spacing 0 it is Taylor's series, and the states are plain derivatives.
"""

import math
from collections.abc import Sequence

from .scalars import Scalar


def derivatives_at(z: Sequence[Scalar], t: Scalar, spacing: Scalar | None) -> list[Scalar]:
    """p(t), p′(t), … up to derivative n − 1. A ``spacing`` of None is 0, with fewer operations.

    This is Horner's rule, qᵢ = zᵢ + (t + i·spacing)·qᵢ₊₁/(i + 1) down to p = q₀, with Leibniz's
    rule for the derivatives of each product.
    """
    inner = [z[-1]]
    for i in reversed(range(len(z) - 1)):
        factor = t if spacing is None or i == 0 else t + i * spacing
        weight = 1 / (i + 1)
        outer = [z[i] + weight * factor * inner[0]]
        for k in range(1, len(inner)):
            outer.append(weight * (k * inner[k - 1] + factor * inner[k]))
        outer.append(weight * len(inner) * inner[-1])
        inner = outer
    return inner


def newton_form(coefficients: Sequence[Scalar], spacing: Scalar) -> list[Scalar]:
    """The states of the polynomial with these coefficients of 1, t, t², …: synthetic division."""
    n = len(coefficients)
    c = list(coefficients)
    for i in range(1, n):
        for j in reversed(range(i, n - 1)):
            c[j] = c[j] - i * spacing * c[j + 1]
    return [math.factorial(i) * c[i] for i in range(n)]


def coasted(z: Sequence[Scalar], h: Scalar) -> list[Scalar]:
    """A chain of integrators after a step ``h`` of backward Euler with no correction.

    If ``h`` is the spacing, this is the same polynomial, seen from a time ``h`` later.
    """
    ahead = list(z)
    for i in reversed(range(len(z) - 1)):
        ahead[i] = z[i] + h * ahead[i + 1]
    return ahead


def predicted(derivatives: Sequence[Scalar], h: Scalar) -> list[Scalar]:
    """A signal and its plain ``derivatives`` a time ``h`` later, by Taylor's series."""
    n = len(derivatives)
    ahead = []
    for i in range(n):
        value = derivatives[-1]
        for j in reversed(range(i, n - 1)):
            value = derivatives[j] + h * value / (j + 1 - i)
        ahead.append(value)
    return ahead


def with_known(
    z: Sequence[Scalar], known: Scalar, age: Scalar, dt: Scalar, spacing: Scalar
) -> list[Scalar]:
    """``z`` plus the motion that an n-th derivative ``known`` leaves, held from ``age`` for ``dt``.

    That motion is the polynomial known·((t − age)ⁿ − (t − age − dt)ⁿ)/n!, of degree n − 1. It is
    added whole, so the errors do not feel the known input at all.
    """
    n = len(z)
    coefficients = []
    for j in range(n):
        difference = (-age) ** (n - j) - (-age - dt) ** (n - j)
        coefficients.append(known * difference * known_weight(n, j))
    motion = newton_form(coefficients, spacing)
    return [state + added for state, added in zip(z, motion, strict=True)]


def known_weight(n: int, j: int) -> float:
    """The coefficient of tʲ·aⁿ⁻ʲ in (t + a)ⁿ/n!."""
    return math.comb(n, j) / math.factorial(n)
