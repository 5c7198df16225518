"""The step of a design with gains for uneven steps, which switches between two filters.

At every sample Riccati's recursion (`covariance`) is run, since its covariance must be ready
whenever the steps turn uneven. While `uneven` counts them as such, the states are predicted exactly
and corrected with the Kalman gains. Otherwise backward Euler runs as if there were no such gains.

The recursion measures time in units of 1/rate, so its gain for state i is multiplied by rateⁱ.
"""

import math
from typing import NamedTuple

from .covariance import Covariance, grown, measured, variance
from .euler import backward_euler, judged
from .law import Arithmetic, Law
from .polynomial import coasted, newton_form, predicted
from .scalars import Flag, Scalar, chosen, either
from .state import Rules, State, estimates
from .tracking import SKIPPED
from .uneven import first_spacing, nearly_even, timed


class _Weights(NamedTuple):
    """What Riccati's recursion gives for one step, in its units."""

    span: Scalar  # the step
    ahead: Covariance  # of the prediction
    gains: list[Scalar]  # one for each state
    miss_variance: Scalar


def switched_step(
    ops: Arithmetic, law: Law, rules: Rules, state: State, sample: Scalar, dt: Scalar
) -> State:
    """The state after a ``sample`` that is there, ``dt`` after the one before."""
    rule = rules.uneven
    assert rule is not None and state.spacing is not None
    h = state.age + dt
    # A longer time would overflow the covariance, which has long forgotten all by then.
    span = ops.minimum(rule.rate * h, ops.exp(law.ceiling / 2))
    ahead = grown(state.spacing.covariance, span, rule.noise)
    covariance, gains, miss_variance = measured(ahead)

    # The first sample ends no step.
    started = ops.is_finite(state.sample)
    growing = state.watch is not None and state.watch.length < math.inf
    spacing = chosen(started, timed(ops, rule, state.spacing, h, growing), state.spacing)

    def kalman_step() -> State:
        weights = _Weights(span, ahead, gains, miss_variance)
        switching = nearly_even(spacing, len(state.z))
        return _kalman_step(ops, rules, state, sample, dt, weights, switching)

    def homogeneous_step() -> State:
        return backward_euler(ops, law, rules, state, sample, dt)

    after = either(spacing.wait > 0, kalman_step, homogeneous_step)

    afresh = ops.negate(started)
    if after.watch is not None:
        # An outlier has corrected nothing, so it leaves the covariance that of the prediction.
        covariance = chosen(after.watch.status >= SKIPPED, ahead, covariance)
        afresh = afresh | (after.watch.length == 1)
    covariance = chosen(afresh, first_spacing(rule, 0.0).covariance, covariance)
    return after._replace(spacing=spacing._replace(covariance=covariance))


def _kalman_step(
    ops: Arithmetic,
    rules: Rules,
    state: State,
    sample: Scalar,
    dt: Scalar,
    weights: _Weights,
    switching: Flag,
) -> State:
    """An exact prediction, corrected by the Kalman gains.

    The new states are plain derivatives, unless backward Euler may take the next step
    (``switching``). They are then put into its Newton form.
    """
    assert rules.uneven is not None
    m = rules.filter_order
    rate = rules.uneven.rate
    h = weights.span / rate
    at_last_sample = estimates(State(state.z, sample=0, age=0, h=state.h), "implicit", m)
    prediction, *derivatives = predicted(at_last_sample, h)

    # A prediction that the steps leave uncertain may miss by more before it is doubted.
    scale = (1 + variance(weights.ahead, m)) ** 0.5
    after, misses = judged(ops, rules, state, sample, dt, prediction, scale)
    if after.watch is not None:
        # At a restart the covariance begins afresh, and would not correct wild derivatives.
        derivatives = [ops.where(after.watch.length > 1, value, 0) for value in derivatives]
    free = coasted(misses, h) + derivatives

    # 1 − gains[0] is 1/miss_variance, which does not cancel.
    z = [free[0] / weights.miss_variance]
    push = free[0]
    for i in range(1, len(free)):
        push = push * rate
        z.append(free[i] - weights.gains[i] * push)

    spacing = ops.where(switching, h, 0)
    coefficients = [value / math.factorial(i) for i, value in enumerate(z[m:])]
    z[m:] = newton_form(coefficients, spacing)
    return after._replace(z=tuple(z), h=spacing)
