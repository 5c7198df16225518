"""Uneven steps: gains that weigh each sample by what it adds to those before.

Backward Euler weighs a sample by the one step before it, so the first of a burst gets nearly all
the weight. From order 3 it also mispredicts a polynomial whenever the step changes. No gains that
depend on the last step alone cure both and stay stable: what a sample adds depends on all the
steps within the filter's memory.

Riccati's recursion keeps just that account. It is the covariance P of a Kalman filter for a chain
of integrators driven by white noise, and depends on the times alone. While the steps are uneven,
the estimate is predicted exactly and corrected with that filter's gains. eᵀP⁻¹e then never grows
for the error e, whatever the steps. Once they have been even for long enough that the switch is
forgotten, the homogeneous step takes over again.

Time is in units of 1/rate, and variances in units of the samples'. P is kept as U·D·Uᵀ, with U
unit upper triangular and D diagonal, which stays positive in float32 too (Bierman's form).
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from hdiff_jax._core.differentiator import Differentiator

from .law import Arithmetic, plain_law
from .tracking import memory_length

# Before the second sample, the signal may move by ten times the noise in a usual step, and so on
# for each derivative. A wider prior gives wild slopes in a first burst; faster motion is still
# found within a few samples. The variances stop where float32 would overflow after a pause.
_PRIOR, _WIDEST_PRIOR = 1e2, 1e10

# The first step has none before it. It is even within this factor of the design's.
FIRST_JITTER = 5.0

# Backward Euler copes with steps that vary by this factor, as they do where one sample is missing.
MAX_JITTER = 2.5

# The growing memory of the tracking logic has the gains of least squares on even samples. At high
# orders they amplify an error from step to step unless the steps agree within about this factor.
MEMORY_JITTER = 1.2

# In units of the usual step. At this rate the estimate already interpolates the samples.
FASTEST = 100.0

Matrix = tuple[tuple[Any, ...], ...]


class Uneven(NamedTuple):
    """How a design weighs samples while their steps are uneven.

    Attributes:
        rate: the bandwidth of the gains that are then used, in radians per unit of time.
        jitter: steps are even while they stay within this factor of the first of them.

    >>> Uneven(rate=20.0, jitter=1.01).rate
    20.0
    """

    rate: float
    jitter: float


class Covariance(NamedTuple):
    """P = U·D·Uᵀ. Column k of ``u`` holds the k entries above the diagonal."""

    u: Matrix
    d: tuple[Any, ...]


class UnevenRule(NamedTuple):
    """`Uneven`, with what it needs of its design. All are floats."""

    rate: float
    jitter: float
    dt: float
    prior: tuple[float, ...]  # D after the first sample
    noise: Covariance  # what the signal and its derivatives gain in one unit of time


def kalman_shape(states: int) -> np.ndarray:
    """The gains of the Kalman filter for a chain of integrators, at rate 1: Butterworth's."""
    angles = np.pi / (2 * states) * np.arange(states + 1)
    return np.cumprod(np.cos(angles[:-1]) / np.sin(angles[1:]))


def matched_rate(differentiator: Differentiator, miss: float, dt: float) -> float:
    """The rate that passes about as much noise as ``differentiator`` does at this ``miss``.

    At order 2 the slope's variance is in proportion to k₂²/k₁, which gives the cube root.
    """
    law = plain_law(differentiator, np.finfo(float))
    damping = law.shape[-2] / kalman_shape(differentiator.order)[-2]
    log_rate = math.log(law.rate) + law.kappa * math.log(miss) - math.log(damping) / 3
    return math.exp(min(log_rate, math.log(FASTEST / dt)))


def uneven_rule(uneven: Uneven, dt: float | None, order: int, filter_order: int) -> UnevenRule:
    """The rule of a design with this step and these orders."""
    states = order + filter_order
    # A usual step is about a tenth of the filter's time.
    dt = dt or 0.1 / uneven.rate
    logs = (math.log(_PRIOR) - 2 * i * math.log(uneven.rate * dt) for i in range(1, states))
    prior = (math.exp(min(max(log, 0), math.log(_WIDEST_PRIOR))) for log in logs)
    return UnevenRule(uneven.rate, uneven.jitter, dt, (1.0, *prior), noise_factors(order))


class Spacing(NamedTuple):
    """What is remembered of the steps."""

    covariance: Covariance
    first: Any  # the first step of the present even run; 0 before any
    wait: Any  # how much longer the run must last; the homogeneous step runs while this is 0


def first_spacing(rule: UnevenRule, zero: Any) -> Spacing:
    """At the first sample."""
    u = tuple((zero,) * k for k in range(len(rule.prior)))
    return Spacing(Covariance(u, tuple(zero + variance for variance in rule.prior)), zero, zero)


def timed(ops: Arithmetic, rule: UnevenRule, old: Spacing, h: Any, growing: Any) -> Spacing:
    """``old`` with the even run continued by the step ``h``, or begun anew.

    ``growing`` is whether the tracking logic is in its growing memory.
    """
    states = len(rule.prior)
    first = ops.where(old.first > 0, old.first, rule.dt)
    jitter = ops.where(growing, ops.minimum(rule.jitter, MEMORY_JITTER), rule.jitter)
    factor = ops.where(old.first > 0, jitter, FIRST_JITTER)
    even = (h <= factor * first) & (first <= factor * h)
    waited = ops.minimum(rule.rate * h, _step_wait(states))
    wait = ops.where(even, ops.maximum(old.wait - waited, 0), memory_length(states))
    return Spacing(old.covariance, ops.where(even & (old.first > 0), first, h), wait)


def nearly_even(spacing: Spacing, states: int) -> Any:
    """Whether one more even step may end the wait."""
    return spacing.wait <= _step_wait(states)


def _step_wait(states: int) -> float:
    """The most that one step counts: however long its steps, a run needs over two for each state.

    The half keeps the end of a run of long steps from hanging on a rounding error.
    """
    return memory_length(states) / (2 * states + 0.5)


def predicted(z: Sequence[Any], h: Any) -> list[Any]:
    """A signal and its derivatives ``z``, a time ``h`` later: Taylor's series by Horner's rule."""
    ahead = []
    for i in range(len(z)):
        value = z[-1]
        for j in reversed(range(i, len(z) - 1)):
            value = z[j] + h * value / (j + 1 - i)
        ahead.append(value)
    return ahead


@functools.cache
def noise_factors(states: int) -> Covariance:
    """The covariance that white noise in the last state's rate leaves in one unit of time."""
    weights = [Fraction(1, math.factorial(states - 1 - i)) for i in range(states)]
    rest = [
        [weights[i] * weights[j] / (2 * states - 1 - i - j) for j in range(states)]
        for i in range(states)
    ]
    u, d = [], []
    for k in reversed(range(states)):
        column = [rest[i][k] / rest[k][k] for i in range(k)]
        u.append(tuple(map(float, column)))
        d.append(float(rest[k][k]))
        rest = [[rest[i][j] - column[i] * rest[k][j] for j in range(k)] for i in range(k)]
    return Covariance(tuple(reversed(u)), tuple(reversed(d)))


def exported_values(rule: UnevenRule) -> dict[str, float | list[float]]:
    """The constants that the C and MATLAB templates need for these gains."""
    states = len(rule.prior)
    noise, length = rule.noise, memory_length(states)
    return {
        "uneven_rate": rule.rate,
        "uneven_dt": rule.dt,
        "jitter": rule.jitter,
        "first_jitter": FIRST_JITTER,
        "memory_jitter": min(rule.jitter, MEMORY_JITTER),
        "prior": list(rule.prior),
        "whole_wait": length,
        "step_wait": _step_wait(states),
        # The columns of U one after the other, each with its 1.
        "noise_u": [entry for column in noise.u for entry in (*column, 1.0)],
        "noise_d": list(noise.d),
    }


def grown(old: Covariance, h: Any, noise: Covariance) -> Covariance:
    """P after a time ``h`` without a sample.

    Each column of U moves as the states do, and so U stays unit upper triangular. The integrals
    of a filtering differentiator come last, since the step feeds them the miss at the end of ``h``.
    """
    order, d = len(noise.d), list(old.d)
    m = len(d) - order
    columns = [[*above, 1.0] for above in old.u]
    u = [column[:m] + predicted(column[m:], h) for column in columns]

    powers = [1.0]
    for _ in range(2 * order - 1):
        powers.append(powers[-1] * h)
    for k in range(order):
        above = [entry * powers[k - i] for i, entry in enumerate(noise.u[k])]
        _add_square(u, d, noise.d[k] * powers[2 * (order - k) - 1], [*[0.0] * m, *above, 1.0])

    for k, column in enumerate(u):
        for i in reversed(range(min(m, k))):
            column[i] = column[i] + h * column[i + 1]
    return Covariance(tuple(tuple(column[:-1]) for column in u), tuple(d))


def _add_square(u: list[list[Any]], d: list[Any], weight: Any, a: list[Any]) -> None:
    """Add weight·a·aᵀ to U·D·Uᵀ in place (Agee and Turner's update)."""
    for j in reversed(range(len(a))):
        total = d[j] + weight * a[j] * a[j]
        kept, drawn = d[j] / total, weight * a[j] / total
        for i in range(j):
            # As a mean of the old entry and a's, so that a huge old one cannot cancel.
            u[j][i], a[i] = kept * u[j][i] + drawn * a[i], a[i] - a[j] * u[j][i]
        d[j], weight = total, weight * kept


def variance(covariance: Covariance, i: int) -> Any:
    """Pᵢᵢ."""
    u, d = covariance
    return sum((u[k][i] * u[k][i] * d[k] for k in range(i + 1, len(d))), d[i])


def measured(old: Covariance) -> tuple[Covariance, list[Any], Any]:
    """P after a sample of the first state, the gains, and the variance of the sample's miss."""
    total, gains, u, d = 1 + old.d[0], [old.d[0]], [()], [old.d[0] / (1 + old.d[0])]
    for k in range(1, len(old.d)):
        seen, before = old.u[k][0], total
        shared = old.d[k] * seen
        total = before + shared * seen
        d.append(old.d[k] * (before / total))
        # The first entry is the same as the others' formula gives, without its cancellation.
        rest = (old.u[k][i] - gains[i] * (seen / before) for i in range(1, k))
        u.append((seen / before, *rest))
        gains = [*(gains[i] + shared * old.u[k][i] for i in range(k)), shared]
    return Covariance(tuple(u), tuple(d)), [gain / total for gain in gains], total
