"""One sampling step, written once on scalars, for JAX and for plain Python floats.

With a filtering order m, the first m states are the repeated integrals of the estimate's distance
from the samples, and the estimates begin at z[m] (Levant's filtering differentiator).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax

from hdiff_jax._core.arguments import one_of, positive
from hdiff_jax._core.exceptions import InputError

from .law import Arithmetic, Law, correction
from .start import Secant, StartRule, first_secant, followed
from .tracking import SKIPPED, TRACKING, Tracking, Watch, first_watch, held, judge, with_memory
from .uneven import (
    Covariance,
    Spacing,
    UnevenRule,
    first_spacing,
    grown,
    measured,
    nearly_even,
    predicted,
    timed,
    variance,
)

T = TypeVar("T")


class State(NamedTuple):
    """What a running differentiator remembers.

    The signal's state is kept relative to the last sample, so a large offset costs no digits in
    float32.
    """

    z: tuple[Any, ...]
    sample: Any  # the last one that was not missing; NaN before the first
    age: Any  # the time since then
    h: Any  # the step that led to it, which spaces the nodes of z's Newton form
    watch: Watch | None = None
    secant: Secant | None = None
    spacing: Spacing | None = None

    @property
    def status(self) -> Any:
        """What the tracking logic made of the last sample, as an index into `STATUSES`."""
        return TRACKING if self.watch is None else self.watch.status

    @property
    def bounded(self) -> Any:
        """Whether the design's peak bound holds for the last estimate. It needs a moving start."""
        return False if self.secant is None else self.secant.bounded > 0


class Rules(NamedTuple):
    """All that a design says about its step, but for the gains."""

    method: str
    filter_order: int
    period: Any = None
    tracking: Tracking | None = None
    start: StartRule | None = None
    uneven: UnevenRule | None = None


def at_rest(order: int, rules: Rules, sample: Any = math.nan, zero: Any = 0.0) -> State:
    """The state that starts from ``sample`` with all derivatives zero."""
    watch = None if rules.tracking is None else first_watch(rules.tracking, order, zero)
    secant = None if rules.start is None else first_secant(zero)
    spacing = None if rules.uneven is None else first_spacing(rules.uneven, zero)
    return State((zero,) * order, sample, zero, zero, watch, secant, spacing)


def checked_options(method: str, period: Any) -> float | None:
    """Refuse an unknown discretisation, and return the period as a float or None."""
    one_of("method", method, ("implicit", "explicit"))
    return None if period is None else positive("period", period)


def checked_dt(dt: Any) -> float:
    """One step size."""
    if dt is None:
        raise InputError("the time between samples is unknown: give dt, or a design that has one")
    return positive("dt", dt)


def checked_known(known: Any, needed: bool) -> None:
    """Refuse to run gains that rely on a known input without it."""
    if needed and known is None:
        raise InputError(
            "this design was made with a known input and lags without it; give known (--known COL)"
        )


def with_known(z: Sequence[Any], known: Any, age: Any, dt: Any, spacing: Any) -> list[Any]:
    """Add the motion that an n-th derivative ``known`` leaves when held from ``age`` for ``dt``.

    That is the polynomial known·((t − age)ⁿ − (t − age − dt)ⁿ)/n!, so the errors do not feel the
    known input at all. Synthetic division puts it into Newton's form, which the states have.
    """
    n = len(z)
    c = [
        known * ((-age) ** (n - j) - (-age - dt) ** (n - j)) * (math.comb(n, j) / math.factorial(n))
        for j in range(n)
    ]
    return [state + added for state, added in zip(z, _newton_form(c, spacing), strict=True)]


def _newton_form(coefficients: Sequence[Any], spacing: Any) -> list[Any]:
    """The states of a polynomial with these coefficients of 1, t, t², …, by synthetic division."""
    c, n = list(coefficients), len(coefficients)
    for i in range(1, n):
        for j in reversed(range(i, n - 1)):
            c[j] = c[j] - i * spacing * c[j + 1]
    return [math.factorial(i) * c[i] for i in range(n)]


def _coasted(z: Sequence[Any], h: Any) -> list[Any]:
    free = list(z)
    for i in reversed(range(len(z) - 1)):
        free[i] = z[i] + h * free[i + 1]
    return free


def _corrected(free: Sequence[Any], shares: Sequence[Any], h: Any) -> list[Any]:
    new, rate = [free[0] / shares[0]], free[0]
    for i in range(1, len(free)):
        rate = rate / h
        new.append(free[i] - rate * shares[i])
    return new


def _explicit(
    ops: Arithmetic, law: Law, z: Sequence[Any], change: Any, h: Any, dt: Any, m: int
) -> list[Any]:
    """Forward Euler. The correction acts for ``dt`` only: over a long gap it would overshoot."""
    # Any finite q will do where the error is zero.
    q = ops.where(abs(z[0]) > law.tiny, abs(z[0]), 1) ** law.kappa
    new, push = [], dt * z[0]
    for i, a in enumerate(law.shape):
        coasted = z[i] + h * z[i + 1] if i + 1 < len(z) else z[i]
        new.append((coasted - change if i == m else coasted) - a * law.rate * push * q)
        push = push * law.rate * q
    return new


def advance(
    ops: Arithmetic, law: Law, rules: Rules, state: State, sample: Any, dt: Any, known: Any = None
) -> State:
    """The state after ``sample``, which comes ``dt`` after the one before.

    A sample that is not finite is missing: time passes and nothing else changes. A sample whose
    ``dt`` is not a positive number is ignored. ``known`` has acted during ``dt``.
    """
    started = abs(state.sample) < math.inf
    timely = (dt > 0) & (dt < math.inf)
    taken = (abs(sample) < math.inf) & ops.where(started, timely, True)
    age = ops.where(timely & started, state.age + dt, state.age)
    # The values of a step that is thrown away are kept finite, or they would spoil gradients.
    dt = ops.where(timely, dt, 1)
    if known is not None:
        known = ops.where(timely & started & (abs(known) < math.inf), known, 0)
        state = _accelerated(rules, state, known, dt)
    finite = ops.where(taken, sample, ops.where(started, state.sample, 0))
    after = chosen(ops, taken, _taken(ops, law, rules, state, finite, dt), state._replace(age=age))
    if rules.start is None:
        return after
    return chosen(ops, taken | timely, _started(ops, rules, state, after, sample, dt, known), after)


def _accelerated(rules: Rules, state: State, known: Any, dt: Any) -> State:
    """With the motion that ``known`` leaves during the next ``dt``."""
    m, spacing = rules.filter_order, dt if rules.method == "implicit" else 0
    if state.spacing is not None:
        # The step for uneven samples reads the states with the spacing that they have.
        spacing = state.h
    return state._replace(z=(*state.z[:m], *with_known(state.z[m:], known, state.age, dt, spacing)))


def _change(ops: Arithmetic, rules: Rules, state: State, sample: Any) -> Any:
    """``sample`` less the last one; 0 for the first."""
    change = ops.where(abs(state.sample) < math.inf, sample - state.sample, 0)
    if rules.period is None:
        return change
    expected = state.age * state.z[rules.filter_order + 1]
    return change - rules.period * ops.round((change - expected) / rules.period)


def _taken(ops: Arithmetic, law: Law, rules: Rules, state: State, sample: Any, dt: Any) -> State:
    """The step for a sample that is there."""
    h = state.age + dt
    if rules.method == "explicit":
        change = _change(ops, rules, state, sample)
        z = tuple(_explicit(ops, law, state.z, change, h, dt, rules.filter_order))
        return state._replace(z=z, sample=sample, age=0 * h, h=h)
    if rules.uneven is None or state.spacing is None:
        return _homogeneous(ops, law, rules, state, sample, dt)

    # A longer time would overflow the covariance, which has long forgotten all by then.
    span = ops.minimum(rules.uneven.rate * h, ops.exp(law.ceiling / 2))
    ahead = grown(state.spacing.covariance, span, rules.uneven.noise)
    covariance, gains, spread = measured(ahead)
    started = abs(state.sample) < math.inf
    growing = state.watch is not None and state.watch.count < math.inf
    spacing = timed(ops, rules.uneven, state.spacing, h, growing)
    spacing = chosen(ops, started, spacing, state.spacing)
    after = _either(
        ops,
        spacing.wait > 0,
        lambda: _weighed(
            ops, rules, state, sample, dt, Weights(span, ahead, gains, spread, spacing)
        ),
        lambda: _homogeneous(ops, law, rules, state, sample, dt),
    )
    afresh = ops.where(started, False, True)
    if after.watch is not None:
        covariance = chosen(ops, after.watch.status >= SKIPPED, ahead, covariance)
        afresh = afresh | (after.watch.count == 1)
    prior = first_spacing(rules.uneven, 0.0).covariance
    return after._replace(
        spacing=spacing._replace(covariance=chosen(ops, afresh, prior, covariance))
    )


def _judged(
    ops: Arithmetic, rules: Rules, state: State, sample: Any, dt: Any, prediction: Any, scale: Any
) -> tuple[State, list[Any]]:
    """The state with the new sample and watch, and the miss with its integrals to correct it by.

    ``prediction`` is relative to the last sample. The miss is judged in units of ``scale``.
    """
    m, watch, h = rules.filter_order, state.watch, state.age + dt
    miss, integrals = prediction - _change(ops, rules, state, sample), list(state.z[:m])
    if rules.tracking is not None and watch is not None:
        times, order = (dt, h, state.h), len(state.z) - m
        watch, used, skipped = judge(ops, rules.tracking, watch, miss / scale, times, order)
        # A sample that is not used leaves the prediction standing; a glitch is replaced by it.
        sample = ops.where(skipped, state.sample + prediction, sample)
        miss = ops.where(used, miss, 0)
        integrals = [ops.where(watch.count > 1, integral, 0) for integral in integrals]
    return state._replace(sample=sample, age=0 * h, h=h, watch=watch), [*integrals, miss]


def _homogeneous(
    ops: Arithmetic, law: Law, rules: Rules, state: State, sample: Any, dt: Any
) -> State:
    """Backward Euler."""
    m, h, tracking = rules.filter_order, state.age + dt, rules.tracking
    prediction, *rest = _coasted(state.z[m:], h)
    after, misses = _judged(ops, rules, state, sample, dt, prediction, 1)
    free = [*_coasted(misses, h), *rest]
    if tracking is not None and after.watch is not None:
        shares = correction(ops, law, held(ops, tracking, after.watch, law.kappa, free[0]), h)
        shares = with_memory(ops, shares, after.watch.count + m)
    else:
        shares = correction(ops, law, free[0], h)
    return after._replace(z=tuple(_corrected(free, shares, h)))


class Weights(NamedTuple):
    """What Riccati's recursion gives for one step, in its units."""

    span: Any  # the step
    ahead: Covariance  # of the prediction
    gains: list[Any]
    spread: Any  # the variance of the miss
    spacing: Spacing


def _weighed(
    ops: Arithmetic, rules: Rules, state: State, sample: Any, dt: Any, weights: Weights
) -> State:
    """The step for uneven samples: an exact prediction, and the gains of `uneven`."""
    assert rules.uneven is not None
    m, rate = rules.filter_order, rules.uneven.rate
    h = weights.span / rate
    derivatives = estimates(State(state.z, 0, 0, state.h), "implicit", m)
    prediction, *rest = predicted(derivatives, h)
    # A prediction that the steps leave uncertain may miss by more before it is doubted.
    scale = (1 + variance(weights.ahead, m)) ** 0.5
    after, misses = _judged(ops, rules, state, sample, dt, prediction, scale)
    if after.watch is not None:
        # At a restart the covariance begins afresh, and would not correct wild derivatives.
        rest = [ops.where(after.watch.count > 1, derivative, 0) for derivative in rest]
    free = [*_coasted(misses, h), *rest]
    z, push = [free[0] / weights.spread], free[0]
    for i in range(1, len(free)):
        push = push * rate
        z.append(free[i] - weights.gains[i] * push)
    # The states are plain derivatives, until the homogeneous step is about to need its own form.
    spacing = ops.where(nearly_even(weights.spacing, len(z)), h, 0)
    z[m:] = _newton_form([value / math.factorial(i) for i, value in enumerate(z[m:])], spacing)
    return after._replace(z=tuple(z), h=spacing)


def _started(
    ops: Arithmetic, rules: Rules, state: State, after: State, sample: Any, dt: Any, known: Any
) -> State:
    """``after``, the step from ``state``, with what the moving start makes of it."""
    assert rules.start is not None and state.secant is not None
    h = state.age + dt
    finite = ops.where(abs(sample) < math.inf, sample, after.sample)
    miss = _coasted(state.z, h)[0] - _change(ops, rules, state, finite)
    acceleration = 0 if known is None else known
    secant, reset, speed = followed(
        ops, rules.start, state.secant, sample, dt, miss, rules.period, acceleration
    )
    on_secant = after._replace(z=(0.0, speed), sample=sample, age=0.0, h=h)
    if rules.tracking is not None:
        settled = first_watch(rules.tracking._replace(from_rest=True), 2, 0.0)
        on_secant = on_secant._replace(watch=settled)
    if after.spacing is not None:
        on_secant = on_secant._replace(spacing=after.spacing._replace(first=h, wait=0.0))
    return chosen(ops, reset, on_secant, after)._replace(secant=secant)


def chosen(ops: Arithmetic, condition: Any, first: T, second: T) -> T:
    """``first`` or ``second``, which are alike nested tuples of scalars."""
    return _either(ops, condition, lambda: first, lambda: second)


def _either(ops: Arithmetic, condition: Any, first: Callable[[], T], second: Callable[[], T]) -> T:
    """The same for values that take time. Plain Python computes only the one that it needs."""
    if isinstance(condition, bool):
        return first() if condition else second()
    return jax.tree.map(lambda a, b: ops.where(condition, a, b), first(), second())


def estimates(state: State, method: str, filter_order: int = 0) -> list[Any]:
    """The signal and its derivatives now.

    The states of backward Euler are backward differences, which lag the derivatives by a few half
    steps. They are the coefficients of a polynomial in Newton's form, and differentiating that
    polynomial removes the lag. The same polynomial predicts across missing samples.
    """
    z = state.z[filter_order:]
    derivatives = [z[-1]]
    for i in reversed(range(len(z) - 1)):
        lever = state.age + i * state.h if method == "implicit" and i else state.age
        old, weight = derivatives, 1 / (i + 1)
        derivatives = [z[i] + weight * lever * old[0]]
        derivatives += [weight * (m * old[m - 1] + lever * old[m]) for m in range(1, len(old))]
        derivatives.append(weight * len(old) * old[-1])
    return [state.sample + derivatives[0], *derivatives[1:]]
