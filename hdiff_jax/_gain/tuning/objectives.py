"""The objectives of `tune`, for an optimisation loop of the user's own.

Each runs the usual search without derivatives, to learn where the peaks are. It then evaluates the
critical γ again at those and on the mesh, with derivatives, and takes a smoothed maximum. All of
that is one function that JAX can trace. `smoothed` does the same for `tune`, block by block.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hdiff_jax._core.arguments import positive
from hdiff_jax._core.precision import as_arrays, is_traced, require_float64
from hdiff_jax._core.tracing.first_order import first_order_only
from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.storage.families import given_member
from hdiff_jax._gain.systems.kinds import SystemLike
from hdiff_jax._gain.systems.problem import Inputs, Problem
from hdiff_jax._gain.systems.scope import problem_of
from hdiff_jax._gain.upper.blocks import search_whole
from hdiff_jax._gain.upper.bound import SearchedBound
from hdiff_jax._gain.upper.points import Conditions, Points, worst_points
from hdiff_jax._gain.upper.result import Status

T = TypeVar("T")

# The faults that no change of V's parameters along a gradient can mend.
_BEYOND_TRAINING = (Status.INVALID_PARAMETERS, Status.NOT_HOMOGENEOUS, Status.NOT_CONTINUOUS)


def smoothed_gain(
    differentiator: SystemLike,
    storage: Storage | str | None = None,
    *,
    temperature: ArrayLike = 0.01,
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
    differentiator: SystemLike,
    storage: Storage | str | None = None,
    *,
    temperature: ArrayLike = 0.01,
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


def smoothed_maximum(values: Numbers, temperature: Numbers) -> Array:
    """T·log Σ exp(values/T) over all entries. It exceeds the largest by at most T·log(count)."""
    return jax.nn.logsumexp(values / temperature) * temperature


def failures(conditions: Conditions[Numbers]) -> Array:
    """−V and V̇ + cost without input, shaped (rows, 2). Both must stay below 0.

    They are in units of the mean |V| and |V̇|, so that shrinking V gains nothing.
    """
    failing = jnp.stack([conditions.minus_value, conditions.rate_with_cost], axis=1)
    sizes = jnp.abs(jnp.stack([conditions.minus_value, conditions.rate], axis=1))
    return failing / sizes.mean(axis=0, keepdims=True)


def _checked(
    name: str,
    system: SystemLike,
    storage: Storage | str | None,
    temperature: ArrayLike,
    output: int | None,
    inputs: Inputs,
) -> tuple[Problem, Storage, ArrayLike]:
    """The arguments of the function with this name, ready for its compiled part."""
    require_float64(name)
    problem = problem_of(system, output, inputs)
    member = given_member(storage, problem.system)
    if not is_traced(temperature):
        temperature = positive("temperature", temperature)
    return first_order_only(name, as_arrays((problem, member, temperature)))


@jax.jit
def _smoothed_gain(problem: Problem, storage: Storage, temperature: Array) -> Array:
    peaks, bound = _searched(problem, storage)
    gain = _smoothed(problem, storage, temperature, peaks, bound)
    valid = (bound.gamma_hat < np.inf) & (temperature > 0)
    return jnp.where(valid, gain, np.inf)


@jax.jit
def _storage_loss(problem: Problem, storage: Storage, temperature: Array) -> Array:
    peaks, bound = _searched(problem, storage)
    bounded = bound.gamma_hat < np.inf

    # Without a bound the gains have slopes of NaN, which must not reach the parameters.
    def guarded(arguments: T) -> T:
        return jax.tree.map(lambda x: jnp.where(bounded, x, jax.lax.stop_gradient(x)), arguments)

    gain = _smoothed(*guarded((problem, storage, temperature)), peaks, bound)
    failing = failures(_on_mesh_and_peaks(problem, storage, peaks).conditions)
    # With a 0 among the entries this is positive, even if the search has failed for another reason.
    failure = smoothed_maximum(jnp.append(failing, 0.0), temperature)
    loss = jnp.where(bounded, -1 / gain, failure)
    mendable = ~jnp.isin(bound.status, np.array(_BEYOND_TRAINING)) & (temperature > 0)
    return jnp.where(mendable, loss, np.inf)


def _searched(problem: Problem, storage: Storage) -> tuple[Points, SearchedBound]:
    """The peaks and the bound, without derivatives."""
    return search_whole(*jax.lax.stop_gradient((problem, storage.complete(problem.system))))


def _smoothed(
    problem: Problem, storage: Storage, temperature: Array, peaks: Points, bound: SearchedBound
) -> Array:
    """The smoothed gain. It is never below γ̂, which is a little above the highest peak."""
    points = _on_mesh_and_peaks(problem, storage, peaks)
    return jnp.maximum(jnp.exp(smoothed_maximum(points.log_gain, temperature)), bound.gamma_hat)


def _on_mesh_and_peaks(problem: Problem, storage: Storage, peaks: Points) -> Points:
    """The values at each column's highest peak and on the mesh, with their derivatives."""
    storage = storage.complete(problem.system)
    # The mesh moves with the parameters. The peaks do too, but that changes nothing to first order.
    mesh, _ = storage.mesh(problem.system, 1)
    states = mesh.reshape(-1, 1, problem.system.order)
    highest = jnp.take_along_axis(peaks.x, peaks.value.argmax(axis=0)[None, :, None], axis=0)
    in_each_column = jnp.broadcast_to(states, (len(states), *highest.shape[1:]))
    return worst_points(problem, storage, jnp.concatenate([highest, in_each_column]), fine=True)
