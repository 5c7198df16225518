"""The search of one mesh for the peaks that decide γ̂, for one storage function.

J is even and homogeneous, so the largest critical γ over all states is the largest on half a
sphere. It has many local peaks there, and some are narrow. So each *column* (see `points`) is
first evaluated on a mesh, and its highest local maxima there start gradient ascents. If a user's
function has cusps in the state, `probes` first moves some of the starts next to those.

The ascents find the worst inputs accurately. The mesh should too: a fitted V has many peaks of
nearly one height, and rough inputs can leave γ a few percent too low, so the starts would go where
that error happens to be least. Only a `System` with two inputs and more than two states makes do
with rough ones there: its inputs are far dearer to find, and its mesh has thousands of states.

This is a search and no proof: a peak that no ascent reaches is missed. `blocks` repeats it on a
finer mesh, and `bound` turns the peaks into γ̂.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdiff_jax._core.cache import cached_jit
from hdiff_jax._core.homogeneous.ascent import map_batches, maximise
from hdiff_jax._core.precision import as_arrays
from hdiff_jax._core.tracing.staging import array_module
from hdiff_jax._core.types import Numbers, Real
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Problem

from .points import Points, column_count, joined, worst_points
from .probes import probed

# Enough for a peak on a kink, where an ascent needs two or three steps to halve its distance.
FULL_STEPS = 240
# A condition that has reached this has plainly failed. It is cut off there, so its ascent ends.
_PLAINLY_FAILED = 1.0


class SearchOptions(NamedTuple):
    """How hard a search tries. These are traced, so all of their values share one compilation."""

    steps: Real = FULL_STEPS  # the most that an ascent may take
    cells: Real = np.inf  # the farthest that it may go, in cells of the mesh
    shift: Real = 0.0  # of the first grid of inputs; see `Problem.worst_positions`
    floor: Real = -np.inf  # a log γ far below which a peak needs no accuracy


class Ascents(NamedTuple):
    """Where some ascents have ended: a row of ``peaks`` holds one of each column."""

    peaks: Points
    converged: Numbers  # (rows, columns)


class Search(NamedTuple):
    """What the search of one mesh has found."""

    ascents: Ascents
    mesh: Points  # the values at the mesh's own states


def search(
    problem: Problem, storage: Storage, mesh: Numbers, starts: int, options: SearchOptions
) -> Search:
    """Search the part of the sphere that ``mesh`` covers. This cannot be differentiated.

    The mesh is shaped (patch, side, …, side, n). Each column gets ``starts`` ascents.
    """
    return _search(problem, storage, mesh, as_arrays(options), starts=starts)


def highest(found: list[Ascents]) -> Ascents:
    """Each column's highest peaks of all, in rising order, and as many as the first entry has."""
    xp = array_module(found)
    peaks = joined([ascents.peaks for ascents in found])
    converged = xp.concatenate([ascents.converged for ascents in found])
    count = len(found[0].converged)
    # A NaN sorts last, so it is among the highest and shows in the status.
    rows = xp.argsort(peaks.value, axis=0)[-count:]
    columns = np.arange(rows.shape[1])[None]
    return jax.tree.map(lambda part: part[rows, columns], Ascents(peaks, converged))


@functools.partial(cached_jit, static_argnames="starts")
def _search(
    problem: Problem, storage: Storage, mesh: Array, options: SearchOptions, *, starts: int
) -> Search:
    problem, storage, mesh = lax.stop_gradient((problem, storage, mesh))
    is_branch = (np.arange(column_count(problem)) < problem.branches)[None]

    def for_starts(x: Array) -> tuple[Array, Array]:
        fine = problem.position_size == 1 or problem.system.order <= 2
        # With the noise alone, the accurate search can overflow far from any peak.
        fine = fine and problem.inputs != "noise"
        points = worst_points(problem, storage, x, fine=fine, shift=options.shift)
        return jnp.asarray(points.value), jnp.asarray(points.t)

    def for_ascents(x: Array) -> tuple[Array, Array]:
        points = worst_points(problem, storage, x, fine=True, shift=options.shift)
        ceiling = np.where(is_branch, np.inf, _PLAINLY_FAILED)
        return jnp.minimum(points.value, ceiling), jnp.asarray(points.t)

    def shortfall(values: Array) -> Array:
        """How far from mattering each is: a branch from the highest peak, a condition from 0."""
        top = values[:, : problem.branches].max(initial=options.floor)
        return jnp.abs(is_branch * top - values)

    states = mesh.reshape(-1, 1, problem.system.order)
    if problem.system.order == 1:
        # Half of the sphere is one point, so there is nothing to climb.
        states = jnp.repeat(states, column_count(problem), axis=1)
        values, t = for_ascents(states)
        peaks = Points(states, t, values)
        return Search(Ascents(peaks, converged=jnp.ones(values.shape, bool)), mesh=peaks)

    values, t = map_batches(for_starts, states)
    better = probed(problem, storage, lambda x: for_starts(x)[0], mesh, values, options.steps > 0)
    found = maximise(
        for_ascents,
        mesh,
        values if better is None else better.value,
        extras=t.shape[-1],
        starts=starts,
        steps=jnp.asarray(options.steps),
        cells=jnp.asarray(options.cells),
        shortfall=shortfall,
        moved=None if better is None else better.x,
    )
    peaks = Points(found.state, found.extra, found.value)
    return Search(Ascents(peaks, found.converged), mesh=Points(states, t, values))
