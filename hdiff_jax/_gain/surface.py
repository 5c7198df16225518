"""The value function at given points, for users and for pictures."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._differentiator import Differentiator
from .._homogeneous.algebra import abs_power
from .._precision import require_float64
from .._storage.base import Storage
from .._storage.families import as_storage
from .scope import system_of
from .value import output_cost, worst_disturbance


def value_function(
    differentiator: Differentiator,
    storage: Storage | str,
    gamma: ArrayLike,
    e: ArrayLike,
    noise: ArrayLike = 0.0,
    disturbance: ArrayLike | None = None,
    *,
    output: int | None = None,
) -> Array:
    """J = ∇V·ė + |y|^(2/r_y) − γ²·(|ν|^(2/r₁) + |δ|^(2/rₙ₊₁)) at one error vector ``e``.

    Without a ``disturbance``, the δ* that maximises J is put in. It is traceable and needs
    float64. The paper's Ĵ is J/L² at z = (e₁, e₂/k₁).

    >>> with jax.enable_x64(True):
    ...     bool(value_function(Differentiator(), "lyapunov", 5.0, [1.0, 2.0], noise=-1.0) < 0)
    True
    """
    require_float64("value_function")
    system = system_of(differentiator, output, "both")
    e, r = jnp.asarray(e, float), differentiator.weights
    slope = jax.grad(as_storage(storage, differentiator), 1)(differentiator, e)
    if disturbance is None:
        disturbance = worst_disturbance(system, slope[-1], 2 * jnp.log(jnp.asarray(gamma, float)))
    price = abs_power(noise, 2 / r[0]) + abs_power(disturbance, 2 / r[-1])
    rate = slope @ differentiator.error_dynamics(e, noise, disturbance)
    return rate + output_cost(system, e) - jnp.square(gamma) * price
