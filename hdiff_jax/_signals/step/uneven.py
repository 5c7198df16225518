"""Uneven steps: when a design leaves backward Euler for other gains, and when it returns.

Backward Euler weighs a sample by the one step before it, so the first of a burst gets nearly all
the weight. From order 3 it also mispredicts a polynomial whenever the step changes. No gains that
depend on the last step alone cure both and stay stable: what a sample adds depends on all the
steps within the filter's memory.

Riccati's recursion (`covariance`) keeps just that account. While the steps are uneven, the estimate
is predicted exactly and corrected with its Kalman gains (`kalman`). With its covariance P, eᵀP⁻¹e
then never grows for the error e, whatever the steps.

This module holds the switch. An *even run* is a series of steps within a factor, the jitter, of the
first of them. Any other step begins a new run and a *wait*. Once the run has lasted for so long
that the switch is forgotten, the wait is over and backward Euler takes over again. The wait is in
units of 1/rate, where the rate is the bandwidth of the Kalman gains.
"""

import math
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.differentiator import Differentiator

from .covariance import Covariance, noise_factors
from .law import Arithmetic, plain_law
from .scalars import Flag, Scalar
from .tracking import memory_length

# The first step has none before it. It is even within this factor of the design's.
FIRST_JITTER = 5.0

# Backward Euler copes with steps that vary by this factor, as they do where one sample is missing.
MAX_JITTER = 2.5

# The growing memory of the tracking logic has the gains of least squares on even samples. At high
# orders they amplify an error from step to step unless the steps agree within about this factor.
MEMORY_JITTER = 1.2

# The highest rate, per usual step. At this rate the estimate already interpolates the samples.
FASTEST = 100.0

# The variance of each derivative before the second sample, in units of the noise and the usual
# step: the signal may move by ten times the noise in a step. A wider prior gives wild slopes in a
# first burst; faster motion is still found within a few samples.
_PRIOR = 1e2

# In units of 1/rate the prior variances stop here, where float32 would overflow after a pause.
_WIDEST_PRIOR = 1e10

# If the design has no step, the usual one is taken to be this share of 1/rate.
_USUAL_STEP = 0.1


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


class UnevenRule(NamedTuple):
    """`Uneven`, with what it needs of its design."""

    rate: float
    jitter: float
    dt: float  # the usual step
    prior: tuple[float, ...]  # the variance of each state after the first sample
    noise: Covariance  # what the signal and its derivatives gain in the time 1/rate


class Spacing(NamedTuple):
    """What is remembered of the steps."""

    covariance: Covariance
    first: Scalar  # the first step of the present even run; 0 before any
    wait: Scalar  # how much longer the run must last; backward Euler runs while this is 0


def kalman_shape(states: int) -> np.ndarray:
    """The gains (states,) of the Kalman filter for a chain of integrators at rate 1.

    They are the coefficients of Butterworth's polynomial.
    """
    angles = np.pi / (2 * states) * np.arange(states + 1)
    return np.cumprod(np.cos(angles[:-1]) / np.sin(angles[1:]))


def matched_rate(differentiator: Differentiator, miss: float, dt: float) -> float:
    """The rate that passes about as much noise as ``differentiator`` does at this ``miss``.

    There its bandwidth is Λ·miss^κ, in the symbols of `law`. At order 2 the variance of the slope
    is in proportion to k₂²/k₁, which is the cube of the bandwidth over the damping a₁. So more
    damping than the Kalman filter's lowers the rate by its cube root.
    """
    law = plain_law(differentiator, np.finfo(float))
    damping = law.shape[-2] / kalman_shape(differentiator.order)[-2]
    log_rate = math.log(law.rate) + law.kappa * math.log(miss) - math.log(damping) / 3
    return math.exp(min(log_rate, math.log(FASTEST / dt)))


def uneven_rule(uneven: Uneven, dt: float | None, order: int, filter_order: int) -> UnevenRule:
    """The rule of a design with this step and these orders."""
    dt = dt or _USUAL_STEP / uneven.rate
    # The first state is known as well as a sample is, and no other is taken to be known better.
    prior = [1.0]
    for i in range(1, order + filter_order):
        log_variance = math.log(_PRIOR) - 2 * i * math.log(uneven.rate * dt)
        prior.append(math.exp(min(max(log_variance, 0), math.log(_WIDEST_PRIOR))))
    return UnevenRule(uneven.rate, uneven.jitter, dt, tuple(prior), noise_factors(order))


def first_spacing(rule: UnevenRule, zero: Scalar) -> Spacing:
    """At the first sample, in numbers of the type of ``zero``."""
    u = tuple([(zero,) * k for k in range(len(rule.prior))])
    d = tuple([zero + variance for variance in rule.prior])
    return Spacing(Covariance(u, d), first=zero, wait=zero)


def timed(ops: Arithmetic, rule: UnevenRule, old: Spacing, h: Scalar, growing: Flag) -> Spacing:
    """``old`` with the even run continued by the step ``h``, or begun anew.

    ``growing`` is whether the tracking logic is in its growing memory.
    """
    states = len(rule.prior)
    in_run = old.first > 0
    first = ops.where(in_run, old.first, rule.dt)
    jitter = ops.where(growing, ops.minimum(rule.jitter, MEMORY_JITTER), rule.jitter)
    factor = ops.where(in_run, jitter, FIRST_JITTER)
    even = (h <= factor * first) & (first <= factor * h)

    waited = ops.minimum(rule.rate * h, step_wait(states))
    wait = ops.where(even, ops.maximum(old.wait - waited, 0), memory_length(states))
    return Spacing(old.covariance, ops.where(even & in_run, first, h), wait)


def nearly_even(spacing: Spacing, states: int) -> Flag:
    """Whether one more even step may end the wait."""
    return spacing.wait <= step_wait(states)


def step_wait(states: int) -> float:
    """The most that one step counts: however long its steps, a run needs over two for each state.

    The half keeps the end of a run of long steps from hanging on a rounding error.
    """
    return memory_length(states) / (2 * states + 0.5)
