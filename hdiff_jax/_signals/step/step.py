"""`advance`: all that a differentiator does with one sample.

1. It decides whether the sample counts. Traced code cannot raise, so a bad one is passed over.
2. It adds the motion of a known input to the states.
3. It predicts and corrects: by forward or backward Euler (`euler`), or with the gains for uneven
   steps (`kalman`).
4. It lets a moving start (`start`) put the estimate on its secant.

`state` describes the states and the rules, and `scalars` why there is no ``if`` on a sample.
"""

import math

from .euler import backward_euler, forward_euler, sample_change
from .kalman import switched_step
from .law import Arithmetic, Law
from .polynomial import coasted, with_known
from .scalars import Scalar, chosen
from .start import followed
from .state import Rules, State
from .tracking import settled_watch


def advance(
    ops: Arithmetic,
    law: Law,
    rules: Rules,
    state: State,
    sample: Scalar,
    dt: Scalar,
    known: Scalar | None = None,
) -> State:
    """The state after ``sample``, which comes ``dt`` after the one before.

    A sample that is not finite is missing: time passes, and nothing is corrected. A sample whose
    ``dt`` is not a positive number is ignored, unless it is the first. ``known`` is the known part
    of the n-th derivative during ``dt``; one that is not finite counts as 0.
    """
    started = ops.is_finite(state.sample)
    timely = (dt > 0) & (dt < math.inf)
    taken = ops.is_finite(sample) & (timely | ops.negate(started))
    time_passes = timely & started
    age = ops.where(time_passes, state.age + dt, state.age)

    # The values of a step that is thrown away are kept finite, or they would spoil gradients.
    dt = ops.where(timely, dt, 1)
    finite_sample = ops.where(taken, sample, ops.where(started, state.sample, 0))
    if known is not None:
        known = ops.where(time_passes & ops.is_finite(known), known, 0)
        state = _accelerated(rules, state, known, dt)

    if rules.method == "explicit":
        stepped = forward_euler(ops, law, rules, state, finite_sample, dt)
    elif rules.uneven is None or state.spacing is None:
        stepped = backward_euler(ops, law, rules, state, finite_sample, dt)
    else:
        stepped = switched_step(ops, law, rules, state, finite_sample, dt)
    after = chosen(taken, stepped, state._replace(age=age))
    if rules.start is None:
        return after

    # The moving start must also learn of a missing sample, but not of an ignored one.
    with_start = _with_moving_start(ops, rules, state, after, sample, dt, known)
    return chosen(taken | timely, with_start, after)


def _accelerated(rules: Rules, state: State, known: Scalar, dt: Scalar) -> State:
    """``state`` with the motion that ``known`` leaves during the next ``dt``."""
    # The motion is put into the Newton form in which the coming step will read the states.
    if state.spacing is not None:
        spacing = state.h
    elif rules.method == "implicit":
        spacing = dt
    else:
        spacing = 0
    m = rules.filter_order
    moved = with_known(state.z[m:], known, state.age, dt, spacing)
    return state._replace(z=(*state.z[:m], *moved))


def _with_moving_start(
    ops: Arithmetic,
    rules: Rules,
    before: State,
    after: State,
    sample: Scalar,
    dt: Scalar,
    known: Scalar | None,
) -> State:
    """``after``, the step from ``before``, with what the moving start makes of it."""
    assert rules.start is not None and before.secant is not None
    h = before.age + dt
    finite_sample = ops.where(ops.is_finite(sample), sample, after.sample)
    miss = coasted(before.z, h)[0] - sample_change(ops, rules, before, finite_sample)
    acceleration = 0 if known is None else known
    secant, reset, speed = followed(
        ops, rules.start, before.secant, sample, dt, miss, rules.period, acceleration
    )

    # The bound is for backward Euler alone, so a reset also ends the growing memory and any wait
    # for even steps.
    on_secant = State(
        z=(0.0, speed),
        sample=sample,
        age=0.0,
        h=h,
        watch=after.watch if rules.tracking is None else settled_watch(rules.tracking, 0.0),
        secant=after.secant,
        spacing=None if after.spacing is None else after.spacing._replace(first=h, wait=0.0),
    )
    return chosen(reset, on_secant, after)._replace(secant=secant)
