"""One sampling step, written once on scalars, for JAX and for plain Python floats.

With a filtering order m, the first m states are the repeated integrals of the estimate's distance
from the samples, and the estimates begin at z[m] (Levant's filtering differentiator).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax

from .._errors import InputError, one_of, positive
from .law import Arithmetic, Law, correction
from .start import Secant, StartRule, first_secant, followed
from .tracking import TRACKING, Tracking, Watch, first_watch, held, judge, with_memory

T = TypeVar("T")


class State(NamedTuple):
    """What a running differentiator remembers.

    The signal's state is kept relative to the last sample, so a large offset costs no digits in
    float32.
    """

    z: tuple[Any, ...]
    sample: Any  # the last one that was not missing; NaN before the first
    age: Any  # the time since then
    h: Any  # the step that led to it
    watch: Watch | None = None
    secant: Secant | None = None

    @property
    def status(self) -> Any:
        """What the tracking logic made of the last sample, as an index into `STATUSES`."""
        return TRACKING if self.watch is None else self.watch.status

    @property
    def bounded(self) -> Any:
        """Whether the design's peak bound holds for the last estimate. It needs a moving start."""
        return False if self.secant is None else self.secant.bounded > 0


def at_rest(
    order: int,
    sample: Any = math.nan,
    zero: Any = 0.0,
    tracking: Tracking | None = None,
    start: StartRule | None = None,
) -> State:
    """The state that starts from ``sample`` with all derivatives zero."""
    watch = None if tracking is None else first_watch(tracking, order, zero)
    return State(
        (zero,) * order, sample, zero, zero, watch, None if start is None else first_secant(zero)
    )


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
    for i in range(1, n):
        for j in reversed(range(i, n - 1)):
            c[j] = c[j] - i * spacing * c[j + 1]
    return [z[i] + math.factorial(i) * c[i] for i in range(n)]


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
    ops: Arithmetic,
    law: Law,
    state: State,
    sample: Any,
    dt: Any,
    method: str,
    period: Any,
    filter_order: int = 0,
    tracking: Tracking | None = None,
    known: Any = None,
    start: StartRule | None = None,
) -> State:
    """The state after ``sample``, which comes ``dt`` after the one before.

    A sample that is not finite is missing: time passes and nothing else changes. A sample whose
    ``dt`` is not a positive number is ignored. ``known`` has acted during ``dt``.
    """
    m, z, watch, given = filter_order, list(state.z), state.watch, sample
    started = abs(state.sample) < math.inf
    timely = (dt > 0) & (dt < math.inf)
    taken = (abs(sample) < math.inf) & ops.where(started, timely, True)
    age = ops.where(timely & started, state.age + dt, state.age)
    # The values of a step that is thrown away are kept finite, or they would spoil gradients.
    dt = ops.where(timely, dt, 1)
    h = state.age + dt
    if known is not None:
        known = ops.where(timely & started & (abs(known) < math.inf), known, 0)
        z[m:] = with_known(z[m:], known, state.age, dt, dt if method == "implicit" else 0)
    change = ops.where(taken & started, sample - state.sample, 0)
    if period is not None:
        change = change - period * ops.round((change - state.age * z[m + 1]) / period)

    if method == "explicit":
        z = _explicit(ops, law, z, change, ops.where(taken, h, 0), ops.where(taken, dt, 0), m)
    else:
        predicted, *rest = _coasted(z[m:], h)
        miss, integrals = predicted - change, z[:m]
        first_miss = miss
        if tracking is not None and watch is not None:
            new, used, skipped = judge(ops, tracking, watch, miss, (dt, h, state.h), len(z) - m)
            # A sample that is not used leaves the prediction standing; a glitch is replaced by it.
            sample = ops.where(skipped, state.sample + predicted, sample)
            miss = ops.where(used, miss, 0)
            integrals = [ops.where(new.count > 1, integral, 0) for integral in integrals]
            watch = Watch(*(ops.where(taken, *pair) for pair in zip(new, watch, strict=True)))
        free = [*_coasted([*integrals, miss], h), *rest]
        if tracking is not None and watch is not None:
            shares = correction(ops, law, held(ops, tracking, watch, law.kappa, free[0]), h)
            shares = with_memory(ops, shares, watch.count + m)
        else:
            shares = correction(ops, law, free[0], h)
        z = [ops.where(taken, *pair) for pair in zip(_corrected(free, shares, h), z, strict=True)]
    after = State(
        tuple(z),
        ops.where(taken, sample, state.sample),
        ops.where(taken, 0, age),
        ops.where(taken, h, state.h),
        watch,
    )
    if start is None or state.secant is None:
        return after
    acceleration = 0 if known is None else known
    secant, reset, speed = followed(
        ops, start, state.secant, given, dt, first_miss, period, acceleration
    )
    if tracking is not None:
        watch = first_watch(tracking._replace(from_rest=True), len(z), 0.0)
    on_secant = State((0.0, speed), given, 0.0, h, watch)
    after = chosen(ops, reset & timely, on_secant, after)
    return after._replace(secant=chosen(ops, taken | timely, secant, state.secant))


def chosen(ops: Arithmetic, condition: Any, first: T, second: T) -> T:
    """``first`` or ``second``, which are alike nested tuples of scalars."""
    if isinstance(condition, bool):
        return first if condition else second
    return jax.tree.map(lambda a, b: ops.where(condition, a, b), first, second)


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
