"""The value function at given points, for users and for pictures."""

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import check_numbers, require_float64
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.storage.families import as_storage
from hdiff_jax._gain.systems.differentiator_problem import DifferentiatorProblem
from hdiff_jax._gain.systems.kinds import DifferentiatorLike
from hdiff_jax._gain.systems.scope import problem_of


def value_function(
    differentiator: DifferentiatorLike,
    storage: Storage | str | None,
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

    >>> from hdiff_jax import Differentiator
    >>> with jax.enable_x64(True):
    ...     bool(value_function(Differentiator(), "lyapunov", 5.0, [1.0, 2.0], noise=-1.0) < 0)
    True
    """
    require_float64("value_function")
    problem = problem_of(differentiator, output)
    if not isinstance(problem, DifferentiatorProblem):
        raise InputError("value_function is for a Differentiator, with its noise and disturbance")
    check_numbers(gamma=gamma, e=e, noise=noise)
    e = jnp.asarray(e, float)
    gamma = jnp.asarray(gamma, float)
    if e.shape != (problem.system.order,):
        raise InputError(f"e must hold {problem.system.order} errors, got the shape {e.shape}")
    member = as_storage(storage, problem.system)
    slope = jax.grad(lambda e: member(problem.system, e))(e)
    if disturbance is None:
        disturbance = problem.worst_disturbance(slope[-1], jnp.log(gamma))
    u = problem.given(e, jnp.array([noise, disturbance], float))
    return jnp.asarray(problem.value_at(e, slope, u, gamma))
