"""The correction of the implicit step: n equations, reduced to the root of one.

A differentiator has the states z₁ … zₙ, the gains kᵢ and the degree d. With the weight
r₁ = 1 − (n − 1)·d, the step h and the new sample f⁺, the backward Euler method is::

    zᵢ⁺ = zᵢ + h·(zᵢ₊₁⁺ − kᵢ ⌈e⁺⌋^(1 + iκ)),    e⁺ = z₁⁺ − f⁺,    κ = d/r₁,

where ⌈e⌋^p = sign(e)·|e|^p and zₙ₊₁ = 0. Unlike forward Euler it does not chatter for d < 0, but
the new states stand on both sides.

Let ρ be the value of e⁺ without any correction. With Λ = kₙ^(1/n), aᵢ = kᵢ/Λⁱ and
w = Λ·h·|e⁺|^κ, the n equations come down to ρ = e⁺·P(w), where P(w) = 1 + a₁w + … + aₙwⁿ. So
v = log w is the root of the increasing function::

    G(v) = v + κ·log P(eᵛ) − c,    c = log(Λ·h) + κ·log|ρ|,

which Newton's method finds. Each term of P then takes its share of ρ: the first state becomes
e⁺ = ρ/P, and zᵢ is corrected by sᵢ·ρ/hⁱ⁻¹, with the share sᵢ = (aᵢwⁱ + … + aₙwⁿ)/P. The shares lie
between 0 and 1 whatever the step size. At d = −1 a small ρ has no root: the last term then takes
all of it, which is the sliding mode.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.differentiator import Differentiator

from .scalars import Flag, Scalar

# Newton's method takes about four steps. At the edge of the sliding mode it gains one unit of v
# a step, up to -log(eps) = 36.
MAX_NEWTON_STEPS = 50

# log wⁿ stays within this share of the logarithm of the largest float. The rest is room for the
# factors aᵢ and for the sum of the terms.
_SHARE_OF_RANGE = 0.9


class Law(NamedTuple):
    """The gains in the form that the step uses, and the limits of the number type."""

    kappa: Scalar  # κ
    rate: Scalar  # Λ
    shape: tuple[Scalar, ...]  # a₁ … aₙ
    powers: tuple[Scalar, ...]  # 1 + iκ for i = 1 … n
    last_power: Scalar  # 1 + nκ, raised a little so that it can divide: at d = -1 it is 0
    tiny: Scalar  # the least positive normal number, which stands in for ρ = 0
    tolerance: Scalar  # Newton's method ends with a step in v that is no larger
    ceiling: Scalar  # the largest v


class Arithmetic(NamedTuple):
    """The operations that differ between JAX and plain Python. See `scalars`."""

    abs: Callable[[Scalar], Scalar]
    exp: Callable[[Scalar], Scalar]
    log: Callable[[Scalar], Scalar]
    round: Callable[[Scalar], Scalar]
    minimum: Callable[[Scalar, Scalar], Scalar]
    maximum: Callable[[Scalar, Scalar], Scalar]
    is_finite: Callable[[Scalar], Flag]
    negate: Callable[[Flag], Flag]
    where: Callable[[Flag, Scalar, Scalar], Scalar]
    root: Callable[[Law, Scalar], Scalar]  # of G, for a given c; the loop is what differs


def make_law(
    d: Scalar, log_gains: Sequence[Scalar], exp: Callable[[Scalar], Scalar], limits: np.finfo
) -> Law:
    """The law for the degree ``d`` and log k₁ … log kₙ, in a number type with these ``limits``."""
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
        # Past w = 1/eps the last term has the whole share, and wⁿ must not overflow.
        ceiling=min(-math.log(limits.eps), _SHARE_OF_RANGE * math.log(limits.max) / n),
    )


def plain_law(differentiator: Differentiator, limits: np.finfo) -> Law:
    """The law of ``differentiator`` in Python floats."""
    log_gains = [math.log(gain) for gain in differentiator.gains]
    return make_law(float(differentiator.d), log_gains, math.exp, limits)


def correction(ops: Arithmetic, law: Law, miss: Scalar, h: Scalar) -> list[Scalar]:
    """How a step ``h`` corrects each state when ρ = ``miss``: the list P, s₂, …, sₙ."""
    size = ops.maximum(ops.abs(miss), law.tiny)
    c = ops.log(law.rate * h) + law.kappa * ops.log(size)
    w = ops.exp(ops.root(law, c))
    return shares(_terms(law, w))


def shares(terms: Sequence[Scalar]) -> list[Scalar]:
    """The list P, s₂, …, sₙ, from the terms of P after its leading 1."""
    total = 1 + _total(terms)
    return [total] + [_total(terms[i:]) / total for i in range(1, len(terms))]


def residual(ops: Arithmetic, law: Law, c: Scalar, v: Scalar) -> tuple[Scalar, Scalar]:
    """G(v) and 1/G′(v).

    G′ = (1 + Σ (1 + iκ)·aᵢwⁱ)/P is a sum of positive terms, so it cannot cancel to zero.
    """
    terms = _terms(law, ops.exp(v))
    total = 1 + _total(terms)
    weighted = 1 + _total([power * term for power, term in zip(law.powers, terms, strict=True)])
    return v + law.kappa * ops.log(total) - c, total / weighted


def first_guess(ops: Arithmetic, law: Law, c: Scalar) -> Scalar:
    """The root if P were only its leading 1, for c < 0, or only wⁿ, for c > 0.

    G is concave for d < 0 and convex for d > 0. This guess lies on the side from which Newton's
    method then moves to the root without overshooting: below it for d < 0, and above for d > 0.
    """
    guess = ops.maximum(c, 0) / law.last_power + ops.minimum(c, 0)
    return ops.minimum(guess, law.ceiling)


def newton_step(ops: Arithmetic, law: Law, c: Scalar, v: Scalar) -> tuple[Scalar, Flag]:
    """The next v, and whether to go on."""
    value, inverse_slope = residual(ops, law, c, v)
    ahead = ops.minimum(v - value * inverse_slope, law.ceiling)
    # The iterates rise for d < 0 and fall for d > 0. A step the other way is rounding noise.
    ahead = ops.where(law.kappa < 0, ops.maximum(ahead, v), ops.minimum(ahead, v))
    return ahead, ops.abs(ahead - v) > law.tolerance


def _terms(law: Law, w: Scalar) -> list[Scalar]:
    """a₁w … aₙwⁿ."""
    terms = []
    power = w
    for a in law.shape:
        terms.append(a * power)
        power = power * w
    return terms


def _total(values: Sequence[Scalar]) -> Scalar:
    """The sum, without the addition to 0 that JAX would trace."""
    return sum(values[1:], values[0])


def _python_root(law: Law, c: Scalar) -> Scalar:
    v = first_guess(PYTHON, law, c)
    for _ in range(MAX_NEWTON_STEPS):
        v, moving = newton_step(PYTHON, law, c, v)
        if not moving:
            break
    return v


PYTHON = Arithmetic(
    abs=math.fabs,
    exp=math.exp,
    log=math.log,
    round=lambda value: round(float(value)),
    minimum=min,
    maximum=max,
    is_finite=math.isfinite,
    negate=operator.not_,
    where=lambda condition, first, second: first if condition else second,
    root=_python_root,
)
