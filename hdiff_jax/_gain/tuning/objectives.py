"""The objectives of `tune`, for an optimisation loop of the user's own."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hdiff_jax._core.arguments import positive
from hdiff_jax._core.precision import as_arrays, is_traced, require_float64
from hdiff_jax._core.tracing.first_order import first_order_only
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.storage.families import given_member
from hdiff_jax._gain.systems.problem import Inputs, Problem
from hdiff_jax._gain.systems.scope import problem_of
from hdiff_jax._gain.upper.blocks import search_whole
from hdiff_jax._gain.upper.result import Status
from hdiff_jax._gain.upper.search import Bound, Points, evaluate

_BEYOND_TRAINING = (Status.INVALID_PARAMETERS, Status.NOT_HOMOGENEOUS, Status.NOT_CONTINUOUS)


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
    arguments = _checked("smoothed_gain", differentiator, storage, temperature, output, inputs)
    return _smoothed_gain(*arguments)


def storage_loss(
    differentiator: Any,
    storage: Storage | str | None = None,
    *,
    temperature: Any = 0.01,
    output: int | None = None,
    inputs: Inputs = "both",
) -> Array:
    """A finite loss for training V, even from parameters that give no storage function.

    Where V is one, this is −1/`smoothed_gain`, which rises to 0 at the edge of those parameters.
    Beyond the edge it is positive: a smoothed maximum of how far V > 0 and V̇ + cost < 0 fail
    without input, relative to the mean size of V and V̇. So its gradient leads back. It is ∞ only
    for what training cannot mend: invalid parameters, or a V that is not homogeneous or continuous.

    It composes with ``jit``, ``vmap`` and ``grad``. The arguments are those of `smoothed_gain`.

    >>> from hdiff_jax import Differentiator, lyapunov
    >>> with jax.enable_x64(True):
    ...     bool(storage_loss(Differentiator(), lyapunov(beta=1.0, a_tilde=5.0)) > 0)
    True
    """
    arguments = _checked("storage_loss", differentiator, storage, temperature, output, inputs)
    return _storage_loss(*arguments)


def failures(conditions: Array) -> Array:
    """−V and V̇ + cost, from the `Points.conditions`, shaped (rows, 2).

    They are in units of the mean |V| and |V̇|, so that shrinking V gains nothing.
    """
    return conditions[:, ::2] / jnp.abs(conditions[:, :2]).mean(axis=0, keepdims=True)


def _checked(
    name: str,
    differentiator: Any,
    storage: Storage | str | None,
    temperature: ArrayLike,
    output: int | None,
    inputs: Inputs,
) -> tuple[Problem, Storage, ArrayLike]:
    require_float64(name)
    problem = problem_of(differentiator, output, inputs)
    member = given_member(storage, problem.system)
    if not is_traced(temperature):
        temperature = positive("temperature", temperature)
    return first_order_only(name, as_arrays((problem, member, temperature)))


@jax.jit
def _smoothed_gain(problem: Problem, storage: Storage, temperature: Array) -> Array:
    peaks, bound = _searched(problem, storage)
    points = _on_mesh_and_peaks(problem, storage, peaks)
    valid = (bound.gamma_hat < np.inf) & (temperature > 0)
    return jnp.where(valid, _smoothed(points, bound, temperature), np.inf)


@jax.jit
def _storage_loss(problem: Problem, storage: Storage, temperature: Array) -> Array:
    peaks, bound = _searched(problem, storage)
    bounded = bound.gamma_hat < np.inf
    # Without a bound the gains have slopes of NaN, which must not reach the parameters.
    *guarded, guarded_temperature = jax.tree.map(
        lambda x: jnp.where(bounded, x, jax.lax.stop_gradient(x)), (problem, storage, temperature)
    )
    gain = _smoothed(_on_mesh_and_peaks(guarded[0], guarded[1], peaks), bound, guarded_temperature)
    failing = failures(_on_mesh_and_peaks(problem, storage, peaks).conditions)
    failure = temperature * jax.nn.logsumexp(jnp.append(failing, 0.0) / temperature)
    mendable = ~jnp.isin(bound.status, np.array(_BEYOND_TRAINING)) & (temperature > 0)
    return jnp.where(mendable, jnp.where(bounded, -1 / gain, failure), np.inf)


def _searched(problem: Problem, storage: Storage) -> tuple[Points, Bound]:
    return search_whole(*jax.lax.stop_gradient((problem, storage.complete(problem.system))))


def _on_mesh_and_peaks(problem: Problem, storage: Storage, peaks: Points) -> Points:
    """The values at each column's highest peak and on the mesh, with their derivatives."""
    storage = storage.complete(problem.system)
    # The mesh moves with the parameters. The peaks do too, but that changes nothing to first order.
    mesh = storage.mesh(problem.system, 1)[0].reshape(-1, 1, problem.system.order)
    tops = jnp.take_along_axis(peaks.x, peaks.value.argmax(axis=0)[None, :, None], axis=0)
    x = jnp.concatenate([tops, jnp.broadcast_to(mesh, (len(mesh), *tops.shape[1:]))])
    worst = functools.partial(jax.lax.stop_gradient(problem).worst_positions, fine=True, shift=0.0)
    values, t = evaluate(problem, storage, x, worst)
    return Points(x, t, values)


def _smoothed(points: Points, bound: Bound, temperature: Array) -> Array:
    smooth = temperature * jax.nn.logsumexp(points.log_gain / temperature)
    return jnp.maximum(jnp.exp(smooth), bound.gamma_hat)
