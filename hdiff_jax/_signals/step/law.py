"""The correction of the implicit step, written once on scalars, for JAX and plain Python floats.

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

from hdiff_jax._core.differentiator import Differentiator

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


def plain_law(differentiator: Differentiator, limits: Any) -> Law:
    """The law of ``differentiator`` in Python floats."""
    return make_law(
        float(differentiator.d), [math.log(gain) for gain in differentiator.gains], math.exp, limits
    )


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


def correction(ops: Arithmetic, law: Law, miss: Any, h: Any) -> list[Any]:
    """P(w), which divides ρ, and the shares of ρ that correct z₂ … zₙ."""
    c = ops.log(law.rate * h) + law.kappa * ops.log(ops.maximum(abs(miss), law.tiny))
    return shares(_terms(law, ops.exp(ops.root(law, c))))


def shares(terms: Sequence[Any]) -> list[Any]:
    """What `correction` returns, from the terms of P."""
    total = 1 + _total(terms)
    return [total, *(_total(terms[i:]) / total for i in range(1, len(terms)))]


def _root(law: Law, c: float) -> float:
    v = first_guess(PYTHON, law, c)
    for _ in range(MAX_NEWTON_STEPS):
        v, moving = newton_step(PYTHON, law, c, v)
        if not moving:
            break
    return v


PYTHON = Arithmetic(math.exp, math.log, min, max, lambda c, a, b: a if c else b, round, _root)
