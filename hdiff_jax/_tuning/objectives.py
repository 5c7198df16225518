"""The objectives of `tune`, for an optimisation loop of the user's own."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import InputError, positive, within
from .._precision import as_arrays, is_traced, require_float64
from .._storage.base import Storage
from .._storage.families import checked_storage, given_member
from .._systems.problem import Inputs, Problem
from .._systems.scope import problem_of
from .._upper.blocks import search_whole
from .._upper.result import RTOL_RANGE
from .._upper.search import evaluate


def smoothed_gain(
    differentiator: Any,
    storage: Storage | str | None = None,
    *,
    temperature: Any = 0.01,
    output: int | None = None,
    inputs: Inputs = "both",
) -> Array:
    """A smooth upper bound on γ̂ for one storage function: (Σ γᵢ^(1/T))^T at the temperature T.

    γᵢ are the critical gains at the search's mesh and at its highest peaks. Where two peaks tie,
    γ̂ has a kink and this has none. It falls to γ̂ with T, and exceeds it by at most the factor
    (number of points)^T. It is ∞ where `search_gain` has a status other than OK.

    It composes with ``jit``, ``vmap`` and ``grad`` in the system's parameters, the storage
    function's and the temperature, and needs float64. See `search_gain` for the other arguments.

    >>> from hdiff_jax import Differentiator
    >>> with jax.enable_x64(True):
    ...     round(float(smoothed_gain(Differentiator(L=1.05), temperature=1e-5)), 2)
    3.99
    """
    require_float64("smoothed_gain")
    problem = problem_of(differentiator, output, inputs)
    storage = given_member(storage, problem.system)
    if not is_traced(temperature):
        temperature = positive("temperature", temperature)
    return _smoothed_gain(*as_arrays((problem, storage, temperature)))


@jax.jit
def _smoothed_gain(problem: Problem, storage: Storage, temperature: Array) -> Array:
    storage = storage.complete(problem.system)
    peaks, (gamma, *_) = search_whole(*jax.lax.stop_gradient((problem, storage)))
    # The mesh moves with the parameters. The peaks do too, but that changes nothing to first order.
    mesh = storage.mesh(problem.system, 1)[0].reshape(-1, 1, problem.system.order)
    tops = jnp.take_along_axis(peaks.x, peaks.value.argmax(axis=0)[None, :, None], axis=0)
    x = jnp.concatenate([tops, jnp.broadcast_to(mesh, (len(mesh), *tops.shape[1:]))])
    worst = functools.partial(jax.lax.stop_gradient(problem).worst_positions, fine=True, shift=0.0)
    values, valid = evaluate(problem, storage, x, worst)[0], (gamma < np.inf) & (temperature > 0)
    smooth = temperature * jax.nn.logsumexp(values[:, : problem.branches] / temperature)
    return jnp.where(valid, jnp.maximum(jnp.exp(smooth), gamma), np.inf)


def true_gain(
    differentiator: Any,
    storage: Storage | str | None = None,
    *,
    output: int | None = None,
    inputs: Inputs = "both",
    rtol: float = 2e-4,
) -> Array:
    """The least γ̂ of a linear family, for ``grad``: the true gain, if the family is rich enough.

    The value is a searched upper bound, within about ``rtol`` of the convex programme's optimum.
    The derivatives in the system's parameters, a differentiator's d included, come from that
    programme's duals. They are good to about 1% at the default ``rtol``, and can be 15% off at
    0.001 and above. The programme is solved outside JAX, so this takes ``grad`` but neither
    ``jit`` nor ``vmap``. It needs float64. The default family is ``"spline"`` for two states and
    ``"polynomial"`` otherwise. See `estimate_gain` for the other arguments and the errors.

    >>> from hdiff_jax import Differentiator
    >>> with jax.enable_x64(True):
    ...     slope = jax.grad(lambda L: true_gain(Differentiator(L=L)))(1.0)
    >>> bool(0.7 < slope < 0.8)
    True
    """
    require_float64("true_gain")
    from .._upper.fitter import Fitter
    from .._upper.programme import by_duals

    rtol = within("rtol", rtol, *RTOL_RANGE)

    def fitted(problem: Problem) -> tuple[Array, Any]:
        if is_traced((problem, storage)):
            raise InputError(
                "true_gain takes first derivatives in the system's parameters, but neither jit nor "
                "vmap; apply those to the other terms of your loss only"
            )
        problem = problem_of(as_arrays(problem.system), output, inputs)
        family = checked_storage(storage, problem.system, tight=True)
        if family.fit != "convex":
            raise InputError("true_gain needs fit='convex'; use search_gain for other families")
        problem.check()
        fitter = Fitter(problem, family, rtol)
        fitter.grow()
        return jnp.asarray(np.float64(fitter.finish().gamma_hat)), fitter.latest

    @jax.custom_jvp
    def gain(problem: Problem) -> Array:
        return fitted(problem)[0]

    @gain.defjvp
    def gain_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Array, Array]:
        gamma, solution = fitted(primals[0])
        slopes = jax.tree.leaves(by_duals(_lagrangian_gradient, solution, as_arrays(primals[0])))
        return gamma, gamma * sum(map(jnp.vdot, slopes, jax.tree.leaves(tangents[0])))

    return gain(as_arrays(problem_of(differentiator, output, inputs)))


@jax.jit
def _lagrangian_gradient(problem: Problem, *rest: Any) -> Problem:
    from .._upper.programme import lagrangian

    return jax.grad(lagrangian)(problem, *rest)
