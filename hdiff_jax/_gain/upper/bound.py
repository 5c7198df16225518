"""From the peaks that a search has found to γ̂, its status and its first derivatives.

γ̂ is the least γ for which J = V̇ + cost − γᵖ·price is nowhere positive. A *peak* is a state x
with inputs, given as a position t along one of their branches, at which J = 0 needs a locally
largest γ. That is its *critical* γ, and the logarithm is its height.

Rounding may have left a height a little too low. So γ̂ is not read off the highest peak. It comes
from a bisection on the sign of J itself at all the peaks, which keeps to the safe side, where
J ≤ 0. The two must agree.

A bisection has no derivatives. But γ̂ is a maximum, so to first order it changes as the critical γ
does at the worst point, with that point held still. That derivative is attached afterwards.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdiff_jax._core.cache import cached_jit
from hdiff_jax._core.tracing.first_order import first_order_only
from hdiff_jax._gain.storage.base import Storage, is_built_in, storage_slopes
from hdiff_jax._gain.storage.checks import symmetry_faults
from hdiff_jax._gain.storage.continuity import find_jump
from hdiff_jax._gain.systems.problem import Problem

from .points import FAILURES, MAX_LOG_GAIN, Points
from .result import Status
from .search import Ascents

# These are all differences in log γ.
# The bisection must end this near to the highest peak, or the search has not converged.
_AGREEMENT = 5e-7
# It starts this far above that peak, and tries to come down by steps that halve. The odd digit
# keeps every trial off the peak itself, where rounding would decide the sign of J.
_HEADROOM = 6.0001 * _AGREEMENT
# With this first step it can end well outside the agreement on either side, and so tests it.
_FIRST_STEP = 4 * _AGREEMENT
# The last of so many steps is about 1e-10.
_BISECTIONS = 15
# Added at the end, to cover what the ascents leave: over 100 times their tolerance.
_SAFETY = 1e-9
# An ascent that is still creeping does not matter if it is this far below γ̂.
_FAR_BELOW = 0.005


class SearchedBound(NamedTuple):
    """γ̂ or ∞, its `Status` as an integer, and the point at which J is largest."""

    gamma_hat: Array
    status: Array
    x: Array  # the state, (n,)
    u: Array  # the inputs there


@cached_jit
def bisect(problem: Problem, storage: Storage, ascents: Ascents) -> SearchedBound:
    """γ̂ by bisection over the peaks, from the safe side and with first derivatives."""
    moving_problem, moving_storage = first_order_only("the searched gain", (problem, storage))
    problem, storage = lax.stop_gradient((problem, storage))
    branches = slice(problem.branches)
    x = jnp.asarray(ascents.peaks.x[:, branches])
    t = jnp.asarray(ascents.peaks.t[:, branches])
    heights = ascents.peaks.log_gain
    top = heights.max()
    _, slope = storage_slopes(storage, problem.system, x)

    def lowered(count: Array, safe: Array) -> Array:
        trial = safe - _FIRST_STEP * 0.5**count
        return jnp.where(jnp.all(problem.value(x, slope, t, trial) <= 0), trial, safe)

    log_gain = lax.fori_loop(0, _BISECTIONS, lowered, top + _HEADROOM) + _SAFETY

    ended = jnp.all(ascents.converged[:, branches] | (heights < log_gain - _FAR_BELOW))
    agrees = jnp.abs(top - log_gain) < _AGREEMENT
    settled = ended & agrees & (log_gain < MAX_LOG_GAIN)
    status = _status(problem, storage, ascents.peaks, settled)

    row, branch = jnp.divmod(heights.argmax(), problem.branches)
    change = _change(moving_problem, moving_storage, x[row][None], t[row][None], branch)
    gamma_hat = jnp.where(status == int(Status.OK), jnp.exp(log_gain + change), np.inf)
    u = problem.inputs_at(x, slope, t, log_gain)
    return SearchedBound(gamma_hat, status, x[row, branch], u[row, branch])


def _status(problem: Problem, storage: Storage, peaks: Points, settled: Array) -> Array:
    """The first assumption of the bound that is broken, or OK."""
    # The 1 is there for a storage function that has no parameters.
    params = jnp.concatenate([jnp.ones(1), *map(jnp.ravel, jax.tree.leaves(storage))])
    in_range = jnp.isfinite(params) & ((params > 0) | (not storage.positive))
    broken = {Status.INVALID_PARAMETERS: ~(problem.admissible() & in_range.all())}
    if not is_built_in(storage):
        broken[Status.NOT_HOMOGENEOUS] = symmetry_faults(storage, problem.system).any()
        broken[Status.NOT_CONTINUOUS] = find_jump(storage, problem.system).found
    for failure, values in zip(FAILURES, peaks.conditions, strict=True):
        broken[failure] = jnp.max(values) >= 0
    broken[Status.NOT_CONVERGED] = ~settled | jnp.isnan(peaks.value).any()
    return jnp.select(list(broken.values()), list(map(int, broken)), int(Status.OK))


@jax.custom_jvp
def _change(problem: Problem, storage: Storage, x: Array, t: Array, branch: Array) -> Array:
    """Zero, with the derivatives of log γ at one point. They cost nothing unless asked for.

    The point is on this ``branch`` of one row of states x (1, branches, n) and positions t.
    """
    return jnp.zeros(())


@_change.defjvp
def _change_jvp(
    primals: tuple[Problem, Storage, Array, Array, Array],
    tangents: tuple[Problem, Storage, Array, Array, Array],
) -> tuple[Array, Array]:
    problem, storage, x, t, branch = primals
    problem_tangent, storage_tangent, *_ = tangents
    # Every branch is given the worst state, as another may have a gradient of NaN.
    x = jnp.broadcast_to(x[:, branch, None], x.shape)

    def log_gain(problem: Problem, storage: Storage) -> Array:
        _, slope = storage_slopes(storage, problem.system, x)
        return problem.log_gain(x, slope, t)[0, branch]

    _, change = jax.jvp(log_gain, (problem, storage), (problem_tangent, storage_tangent))
    return jnp.zeros(()), change
