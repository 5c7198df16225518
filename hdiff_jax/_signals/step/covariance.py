"""Riccati's recursion for a chain of integrators whose last is driven by white noise.

The covariance P of the Kalman filter for that chain depends on the times of the samples alone.
`grown` carries it across a step, and `measured` takes in a sample of the first state and gives the
gains. Time is in units of 1/rate, where the rate is the filter's bandwidth, and variances are in
units of the samples'.

The textbook update subtracts nearly equal matrices when steps differ by many powers of ten. So P is
kept as U·D·Uᵀ, with U unit upper triangular and D diagonal (Bierman's form). D is then only ever
added to and scaled, and P stays positive in float32 too.
"""

import functools
import math
from fractions import Fraction
from typing import NamedTuple

from .polynomial import predicted
from .scalars import Scalar


class Covariance(NamedTuple):
    """P = U·D·Uᵀ."""

    u: tuple[tuple[Scalar, ...], ...]  # u[k] holds the k entries of column k above the diagonal
    d: tuple[Scalar, ...]  # the diagonal of D


@functools.cache
def noise_factors(order: int) -> Covariance:
    """The covariance Q that the white noise leaves in a chain of n states in one unit of time.

    Counting from 0, Qᵢⱼ = 1/((n − 1 − i)!·(n − 1 − j)!·(2n − 1 − i − j)). That is a scaled Hilbert
    matrix, and as ill-conditioned, so it is factored in exact fractions.
    """
    weights = [Fraction(1, math.factorial(order - 1 - i)) for i in range(order)]
    rest = [
        [weights[i] * weights[j] / (2 * order - 1 - i - j) for j in range(order)]
        for i in range(order)
    ]
    columns = []
    diagonal = []
    for k in reversed(range(order)):
        column = [rest[i][k] / rest[k][k] for i in range(k)]
        columns.append(tuple(map(float, column)))
        diagonal.append(float(rest[k][k]))
        rest = [[rest[i][j] - column[i] * rest[k][j] for j in range(k)] for i in range(k)]
    return Covariance(tuple(reversed(columns)), tuple(reversed(diagonal)))


def grown(old: Covariance, h: Scalar, noise: Covariance) -> Covariance:
    """P after a time ``h`` without a sample. ``noise`` is from `noise_factors`.

    ``noise`` has the n states of the signal. ``old`` has m more before them, the integrals of a
    filtering differentiator. Each column of U moves as the states do, and so U stays unit upper
    triangular.
    """
    order = len(noise.d)
    m = len(old.d) - order
    d = list(old.d)
    u = []
    for above in old.u:
        column = [*above, 1.0]
        u.append(column[:m] + predicted(column[m:], h))

    # Over a time h, Qᵢⱼ is h^(2n − 1 − i − j) times that of one unit. It is added by columns.
    powers: list[Scalar] = [1.0]
    for _ in range(2 * order - 1):
        powers.append(powers[-1] * h)
    for k in range(order):
        column = [0.0] * m
        column += [entry * powers[k - i] for i, entry in enumerate(noise.u[k])]
        column.append(1.0)
        _add_square(u, d, noise.d[k] * powers[2 * (order - k) - 1], column)

    # The integrals move last, since the step feeds them the miss at the end of h.
    for k, column in enumerate(u):
        for i in reversed(range(min(m, k))):
            column[i] = column[i] + h * column[i + 1]
    return Covariance(tuple([tuple(column[:-1]) for column in u]), tuple(d))


def _add_square(u: list[list[Scalar]], d: list[Scalar], weight: Scalar, a: list[Scalar]) -> None:
    """Add weight·a·aᵀ to U·D·Uᵀ in place (Agee and Turner's update). ``a`` is overwritten."""
    for j in reversed(range(len(a))):
        total = d[j] + weight * a[j] * a[j]
        kept = d[j] / total
        drawn = weight * a[j] / total
        for i in range(j):
            entry = u[j][i]
            # As a mean of the old entry and a's, so that a huge old one cannot cancel.
            u[j][i] = kept * entry + drawn * a[i]
            a[i] = a[i] - a[j] * entry
        d[j] = total
        weight = weight * kept


def measured(old: Covariance) -> tuple[Covariance, list[Scalar], Scalar]:
    """Take in a sample of the first state (Bierman's update).

    Returns:
        The new P, the Kalman gains, and the variance 1 + P₀₀ of the sample's miss.
    """
    # ``total`` sums 1 + P₀₀, and ``gains`` the first column of P, over the columns of U so far.
    total = 1 + old.d[0]
    gains = [old.d[0]]
    u: list[tuple[Scalar, ...]] = [()]
    d = [old.d[0] / total]
    for k in range(1, len(old.d)):
        column = old.u[k]
        weight = old.d[k] * column[0]
        before = total
        total = before + weight * column[0]
        d.append(old.d[k] * (before / total))
        # The formula for the other entries gives this first one too, but with cancellation.
        first = column[0] / before
        u.append((first, *[column[i] - gains[i] * first for i in range(1, k)]))
        gains = [gains[i] + weight * column[i] for i in range(k)]
        gains.append(weight)
    return Covariance(tuple(u), tuple(d)), [gain / total for gain in gains], total


def variance(covariance: Covariance, i: int) -> Scalar:
    """Pᵢᵢ."""
    u, d = covariance
    return sum((u[k][i] * u[k][i] * d[k] for k in range(i + 1, len(d))), d[i])
