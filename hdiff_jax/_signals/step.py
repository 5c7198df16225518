"""One sampling step, written once on scalars, for JAX and for plain Python floats.

The implicit step is the backward Euler method::

    zᵢ⁺ = zᵢ + h·(zᵢ₊₁⁺ − kᵢ ⌈e⁺⌋^(1 + iκ)),    e⁺ = z₁⁺ − f⁺,    κ = d/r₁.

Let ρ be the value of e⁺ without any correction. With Λ = kₙ^(1/n), aᵢ = kᵢ/Λⁱ and
w = Λ·h·|e⁺|^κ, the n equations come down to ρ = e⁺·P(w), where P(w) = 1 + a₁w + … + aₙwⁿ. So
v = log w is the root of the increasing function::

    G(v) = v + κ·log P(eᵛ) − c,    c = log(Λ·h) + κ·log|ρ|,

and each term of P takes its share of ρ. The shares lie between 0 and 1 whatever the step size.
At d = −1 a small ρ has no root: the last term then takes all of it, which is the sliding mode.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._differentiator import Differentiator
from .._errors import InputError, positive

METHODS = ("implicit", "explicit")

# Newton's method takes about four steps. At the edge of the sliding mode it gains one unit of v
# a step, up to -log(eps) = 36.
MAX_NEWTON_STEPS = 50


class Arithmetic(NamedTuple):
    """The operations that differ between JAX and plain Python."""

    exp: Callable[..., Any]
    log: Callable[..., Any]
    minimum: Callable[..., Any]
    maximum: Callable[..., Any]
    where: Callable[..., Any]
    round: Callable[..., Any]
    root: Callable[..., Any]


class Law(NamedTuple):
    """The correction terms in the form that the step uses, and the limits of the number type."""

    kappa: Any
    rate: Any  # Λ
    shape: tuple[Any, ...]  # a₁ … aₙ
    powers: tuple[Any, ...]  # 1 + iκ for i = 1 … n
    last_power: Any  # kept above 0, which it is at d = -1
    tiny: Any
    tolerance: Any
    ceiling: Any  # the largest v


class State(NamedTuple):
    """What a running differentiator remembers.

    z₁ is kept relative to the last sample, so a large offset costs no digits in float32.
    """

    z: tuple[Any, ...]
    sample: Any  # the last one that was not missing; NaN before the first
    age: Any  # the time since then
    h: Any  # the step that led to it


def at_rest(order: int, sample: Any = math.nan, zero: Any = 0.0) -> State:
    """The state that starts from ``sample`` with all derivatives zero."""
    return State((zero,) * order, sample, zero, zero)


def checked_options(method: str, period: Any) -> float | None:
    """Refuse an unknown discretisation, and return the period as a float or None."""
    if method not in METHODS:
        raise InputError(f"method must be {' or '.join(map(repr, METHODS))}, got {method!r}")
    return None if period is None else positive("period", period)


def checked_dt(dt: Any) -> float:
    """One step size."""
    if dt is None:
        raise InputError("the time between samples is unknown: give dt, or a design that has one")
    return positive("dt", dt)


def make_law(d: Any, log_gains: Sequence[Any], exp: Callable[..., Any], limits: Any) -> Law:
    """The law for the degree ``d`` and log kᵢ, in the number type with the finfo ``limits``."""
    n = len(log_gains)
    r1 = 1 - (n - 1) * d
    log_rate = log_gains[-1] / n
    return Law(
        kappa=d / r1,
        rate=exp(log_rate),
        shape=tuple(exp(gain - i * log_rate) for i, gain in enumerate(log_gains, start=1)),
        powers=tuple((1 - (n - 1 - i) * d) / r1 for i in range(1, n + 1)),
        last_power=(1 + d) / r1 + float(limits.eps) ** 2,
        tiny=float(limits.tiny),
        # The error after a Newton step is about the square of the step.
        tolerance=math.sqrt(limits.eps),
        # Past 1/eps the last term has the whole share, and wⁿ must not overflow.
        ceiling=min(-math.log(limits.eps), 0.9 * math.log(limits.max) / n),
    )


def plain_law(diff: Differentiator, limits: Any) -> Law:
    """The law of ``diff`` in Python floats."""
    return make_law(float(diff.d), [math.log(gain) for gain in diff.gains], math.exp, limits)


def _terms(law: Law, w: Any) -> list[Any]:
    """a₁w … aₙwⁿ."""
    terms, power = [], w
    for a in law.shape:
        terms.append(a * power)
        power = power * w
    return terms


def _total(values: Sequence[Any]) -> Any:
    return sum(values[1:], values[0])


def residual(ops: Arithmetic, law: Law, c: Any, v: Any) -> tuple[Any, Any]:
    """G(v) and 1/G′(v). The slope is a sum of positive terms, so it cannot cancel to zero."""
    terms = _terms(law, ops.exp(v))
    total = 1 + _total(terms)
    slope = 1 + _total([p * term for p, term in zip(law.powers, terms, strict=True)])
    return v + law.kappa * ops.log(total) - c, total / slope


def first_guess(ops: Arithmetic, law: Law, c: Any) -> Any:
    """The root if P were its first or last term alone.

    G is concave for d < 0 and convex for d > 0. This guess lies on the side from which Newton's
    method then moves to the root without overshooting.
    """
    return ops.minimum(ops.maximum(c, 0) / law.last_power + ops.minimum(c, 0), law.ceiling)


def newton_step(ops: Arithmetic, law: Law, c: Any, v: Any) -> tuple[Any, Any]:
    """The next v, and whether to go on. A step in the wrong direction is rounding noise."""
    value, inverse_slope = residual(ops, law, c, v)
    ahead = ops.minimum(v - value * inverse_slope, law.ceiling)
    ahead = ops.where(law.kappa < 0, ops.maximum(ahead, v), ops.minimum(ahead, v))
    return ahead, abs(ahead - v) > law.tolerance


def _implicit(ops: Arithmetic, law: Law, z: Sequence[Any], change: Any, h: Any) -> list[Any]:
    free = list(z)
    for i in reversed(range(len(z) - 1)):
        free[i] = z[i] + h * free[i + 1]
    miss = free[0] - change
    c = ops.log(law.rate * h) + law.kappa * ops.log(ops.maximum(abs(miss), law.tiny))
    terms = _terms(law, ops.exp(ops.root(law, c)))
    total = 1 + _total(terms)
    new, rate = [miss / total], miss
    for i in range(1, len(z)):
        rate = rate / h
        new.append(free[i] - rate * (_total(terms[i:]) / total))
    return new


def _explicit(
    ops: Arithmetic, law: Law, z: Sequence[Any], change: Any, h: Any, dt: Any
) -> list[Any]:
    """Forward Euler. The correction acts for ``dt`` only: over a long gap it would overshoot."""
    # Any finite q will do where the error is zero.
    q = ops.where(abs(z[0]) > law.tiny, abs(z[0]), 1) ** law.kappa
    new, push = [], dt * z[0]
    for i, a in enumerate(law.shape):
        coasted = z[i] + h * z[i + 1] if i + 1 < len(z) else z[i]
        new.append((coasted - change if i == 0 else coasted) - a * law.rate * push * q)
        push = push * law.rate * q
    return new


def advance(
    ops: Arithmetic, law: Law, state: State, sample: Any, dt: Any, method: str, period: Any
) -> State:
    """The state after ``sample``, which comes ``dt`` after the one before.

    A sample that is not finite is missing: time passes and nothing else changes. A sample whose
    ``dt`` is not a positive number is ignored.
    """
    started = abs(state.sample) < math.inf
    timely = (dt > 0) & (dt < math.inf)
    taken = (abs(sample) < math.inf) & ops.where(started, timely, True)
    age = ops.where(timely & started, state.age + dt, state.age)
    # The values of a step that is thrown away are kept finite, or they would spoil gradients.
    dt = ops.where(timely, dt, 1)
    h = state.age + dt
    change = ops.where(taken & started, sample - state.sample, 0)
    if period is not None:
        change = change - period * ops.round((change - state.age * state.z[1]) / period)
    if method == "implicit":
        z = _implicit(ops, law, state.z, change, h)
        z = [ops.where(taken, new, old) for new, old in zip(z, state.z, strict=True)]
    else:
        z = _explicit(ops, law, state.z, change, ops.where(taken, h, 0), ops.where(taken, dt, 0))
    return State(
        tuple(z),
        ops.where(taken, sample, state.sample),
        ops.where(taken, 0, age),
        ops.where(taken, h, state.h),
    )


def estimates(state: State, method: str) -> list[Any]:
    """The signal and its derivatives now.

    The states of backward Euler are backward differences, which lag the derivatives by a few half
    steps. They are the coefficients of a polynomial in Newton's form, and differentiating that
    polynomial removes the lag. The same polynomial predicts across missing samples.
    """
    z = state.z
    derivatives = [z[-1]]
    for i in reversed(range(len(z) - 1)):
        lever = state.age + i * state.h if method == "implicit" and i else state.age
        old, weight = derivatives, 1 / (i + 1)
        derivatives = [z[i] + weight * lever * old[0]]
        derivatives += [weight * (m * old[m - 1] + lever * old[m]) for m in range(1, len(old))]
        derivatives.append(weight * len(old) * old[-1])
    return [state.sample + derivatives[0], *derivatives[1:]]
