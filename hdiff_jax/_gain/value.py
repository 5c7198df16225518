"""The value function J, built by autodiff from a storage function and the error dynamics.

    J = ∇V·ė + |y|^(2/r_y) − γ²·(|ν|^(2/r₁) + |δ|^(2/rₙ₊₁))

J is concave in δ. With the best δ put in, and s = (1 + d)/(1 − d),

    J = A + C·γ^(−2s) − N·γ²,        C ≥ 0, N ≥ 0,

which falls as γ grows. So each point has a critical *level* g = log γ² at which J = 0. C, N and
the innovation w = e₁ + ν are kept as logarithms: s reaches 199 at d = 0.99, and peaks lie at w
too small to be told from 0 in the sum e₁ + ν.
"""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._differentiator import Differentiator, drift
from .._homogeneous.algebra import abs_power
from .._storage.base import Storage

Inputs = Literal["both", "noise", "disturbance"]

# Stands for log 0 and for the level of a point that needs no γ; finite, so differences are too.
LOG_ZERO = -1e6
# Newton's method in `critical_level` needs about log(1/s) + 3 steps; this serves d ≥ -0.99.
_NEWTON_STEPS = 8
# Keeps logarithms and quotients finite; its square is still a float64.
_TINY = 1e-150


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """A differentiator with its output's index in e, and the inputs that act on it."""

    diff: Differentiator
    output: int = dataclasses.field(metadata={"static": True})
    inputs: Inputs = dataclasses.field(metadata={"static": True})

    @property
    def s(self) -> Array:
        return (1 + self.diff.d) / (1 - self.diff.d)


class StateTerms(NamedTuple):
    """The parts of J that depend on the state alone. All have the states' batch shape."""

    e1: Array
    value: Array  # V
    cost: Array  # |y|^(2/r_y)
    flow: Array  # ∇V·ė without the correction and the disturbance
    coupling: tuple[Array, ...]  # kᵢ·∂ᵢV
    log_c: Array


class Noise(NamedTuple):
    """A noise ν and its innovation w = e₁ + ν, as signs and logarithms."""

    sign_w: Array
    log_w: Array
    sign_nu: Array
    log_nu: Array

    @property
    def w(self) -> Array:
        return self.sign_w * jnp.exp(self.log_w)

    @property
    def nu(self) -> Array:
        return self.sign_nu * jnp.exp(self.log_nu)


def safe_log(x: Array) -> Array:
    """log |x|, which stays finite at 0, as its slope does."""
    return jnp.log(jnp.abs(x) + _TINY)


def output_cost(system: System, e: Array) -> Array:
    """|y|^(2/r_y) at states (…, n)."""
    y = e[..., system.output]
    last = system.output == system.diff.order - 1
    return y * y if last else abs_power(y, 2 / system.diff.weights[system.output])


def storage_slopes(storage: Storage, diff: Differentiator, e: Array) -> tuple[Array, Array]:
    """V and ∇V at states (…, n)."""
    at = jax.value_and_grad(lambda x: storage.function(storage.params, diff, x))
    value, slope = jax.vmap(at)(e.reshape(-1, diff.order))
    return value.reshape(e.shape[:-1]), slope.reshape(e.shape)


def state_terms(system: System, e: Array, value: Array, slope: Array) -> StateTerms:
    """The terms at states (…, n), where V = ``value`` and ∇V = ``slope``."""
    d, gains = system.diff.d, system.diff.gains
    log_c = jnp.log((1 - d) / 2) + system.s * jnp.log((1 + d) / 2)
    log_c += 2 / (1 - d) * safe_log(slope[..., -1])
    flow = (slope * drift(e, 0.0)).sum(axis=-1)
    coupling = tuple(gains[i] * slope[..., i] for i in range(system.diff.order))
    return StateTerms(e[..., 0], value, output_cost(system, e), flow, coupling, log_c)


def storage_rate(system: System, terms: StateTerms, noise: Noise) -> Array:
    """∇V·ė with this noise and no disturbance."""
    r = system.diff.weights
    log_q = noise.log_w / r[0]
    pull = sum(b * jnp.exp(r[i + 1] * log_q) for i, b in enumerate(terms.coupling))
    return terms.flow - noise.sign_w * pull


def coefficients(system: System, terms: StateTerms, noise: Noise) -> tuple[Array, Array, Array]:
    """A, log C and log N."""
    a = storage_rate(system, terms, noise) + terms.cost
    return a, terms.log_c, 2 / system.diff.weights[0] * noise.log_nu


def parts(
    system: System, a: Array, log_c: Array, log_n: Array, level: Array
) -> tuple[Array, Array, Array]:
    """J's positive part, its negative part, and the rate at which the log of their ratio falls."""
    gained = 0.0 if system.inputs == "noise" else jnp.exp(log_c - system.s * level)
    paid = jnp.exp(log_n + level)
    plus, minus = jnp.maximum(a, 0) + gained + _TINY, jnp.maximum(-a, 0) + paid + _TINY
    return plus, minus, system.s * gained / plus + paid / minus


def first_level(system: System, a: Array, log_c: Array, log_n: Array) -> Array:
    """The level at which the largest terms of each sign balance: within log 2/min(s, 1)."""
    log_a = safe_log(a)
    if system.inputs == "noise":
        return jnp.where(a > 0, log_a - log_n, LOG_ZERO)
    balance = (log_c - log_n) / (1 + system.s)
    return jnp.where(
        a > 0,
        jnp.maximum(balance, log_a - log_n),
        jnp.minimum(balance, (log_c - log_a) / system.s),
    )


def critical_level(system: System, a: Array, log_c: Array, log_n: Array) -> Array:
    """The level at which J = 0. Its first derivatives follow the implicit function theorem."""
    level = rough_level(system, *jax.lax.stop_gradient((a, log_c, log_n)), _NEWTON_STEPS - 1)
    return newton_step(system, a, log_c, log_n, jax.lax.stop_gradient(level))


def rough_level(system: System, a: Array, log_c: Array, log_n: Array, steps: int) -> Array:
    """`critical_level` after only some steps of Newton's method, and without derivatives."""
    level = first_level(system, a, log_c, log_n)
    if system.inputs == "noise":
        return level
    return jax.lax.fori_loop(0, steps, lambda _, g: newton_step(system, a, log_c, log_n, g), level)


def newton_step(system: System, a: Array, log_c: Array, log_n: Array, level: Array) -> Array:
    """A better level. At the critical one, its derivatives are those of the critical level."""
    plus, minus, rate = parts(system, a, log_c, log_n, level)
    # 2(p - m)/(p + m) stands in for log(p/m), as XLA vectorises exp but not log.
    return level + (plus - minus) * jax.lax.stop_gradient(2 / ((plus + minus) * rate + _TINY))


def worst_disturbance(system: System, slope_n: Array, level: Array) -> Array:
    """δ*, which maximises J where ∂ₙV = ``slope_n``."""
    if system.inputs == "noise":
        return jnp.zeros_like(slope_n)
    log_size = system.s * (safe_log((1 + system.diff.d) / 2 * slope_n) - level)
    return jnp.sign(slope_n) * jnp.exp(log_size)
