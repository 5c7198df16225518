"""The search of one mesh for the peaks that decide γ̂, for one storage function V.

V shows that the gain of ẋ = f(x, u) is at most γ if, at all states x and inputs u,

    J = ∇V·f(x, u) + cost(x, u) − γᵖ·price(u) < 0,

where the cost measures the outputs and the price the inputs. The *critical* γ of a point makes
J = 0 there, and the bound γ̂ is the largest of those. J is even and homogeneous, so half a sphere
of states is enough. Several functions of the state are maximised on it, as the *columns* of one
array:

- The inputs fall into *branches*, on each of which J is smooth. A branch's column is its largest
  critical log γ. The worst inputs that give this are kept as a *position* t along the branch.
- The last three columns are the *conditions* −V, V̇ and V̇ + cost without input, over the typical
  cost on the sphere. One fails if it is not negative. Where V̇ + cost is near 0, γ has narrow
  peaks, so `maximise` also sends some ascents of the other columns there.

A column has many local peaks. So it is first evaluated on a mesh, and its highest local maxima
there start gradient ascents. If a user's function has cusps in the state, `probed` first moves some
of the starts next to those.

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

# Most ascents end long before. On a kink one needs two or three steps to halve its distance, and so
# about a hundred to reach its tolerance. The rest is room for those that creep along a ridge first.
FULL_STEPS = 240
# A condition that is as large as the typical cost has plainly failed. It is cut off there, so that
# its ascent ends. Only the sign decides the bound's `Status`. A fit, though, mends the largest
# failures first, and cannot tell apart those that reach this level.
_PLAINLY_FAILED = 1.0


class SearchOptions(NamedTuple):
    """How hard a search tries. These are traced as float64, so all values share a compilation."""

    steps: Real = FULL_STEPS  # the most that an ascent may take
    cells: Real = np.inf  # the farthest that it may go, in cells of the mesh
    shift: Real = 0.0  # of the grid on which the worst inputs are first sought, in its cells
    floor: Real = -np.inf  # a log γ found elsewhere; peaks far below it are found roughly


class Ascents(NamedTuple):
    """Where the ascents have ended. There is a row for each start, with one peak of each column.

    At order 1 nothing climbs, and there is a row for each state of the mesh.
    """

    peaks: Points  # states x (rows, columns, n), positions t (rows, columns, ·), and their values
    converged: Numbers  # (rows, columns)


class Search(NamedTuple):
    """What the search of one mesh has found."""

    ascents: Ascents
    mesh: Points  # the values at the mesh's own states


def search(
    problem: Problem, storage: Storage, mesh: Numbers, starts: int, options: SearchOptions
) -> Search:
    """Search the part of the sphere that ``mesh`` covers. This cannot be differentiated.

    The mesh is shaped (patch, side, …, side, n): a *patch* is a grid of states with n − 1 axes,
    such as one face of a cube. Each column gets ``starts`` ascents.
    """
    return _search(problem, storage, mesh, as_arrays(options), starts=starts)


def highest(found: list[Ascents]) -> Ascents:
    """Each column's highest peaks of all, in rising order, and as many as the first entry has."""
    xp = array_module(found)
    peaks = joined([ascents.peaks for ascents in found])
    converged = xp.concatenate([ascents.converged for ascents in found])
    count = len(found[0].converged)
    # A NaN sorts last, so it is kept, and the bound then counts as not converged.
    rows = xp.argsort(peaks.value, axis=0)[-count:]
    columns = np.arange(rows.shape[1])[None]
    return jax.tree.map(lambda part: part[rows, columns], Ascents(peaks, converged))


@functools.partial(cached_jit, static_argnames="starts")
def _search(
    problem: Problem, storage: Storage, mesh: Array, options: SearchOptions, *, starts: int
) -> Search:
    problem, storage, mesh = lax.stop_gradient((problem, storage, mesh))
    is_branch = (np.arange(column_count(problem)) < problem.branches)[None]

    # Both take states (rows, columns or 1, n) to the values and the worst positions.
    def for_starts(x: Array) -> tuple[Array, Array]:
        # A position has one entry for each input that is searched; a differentiator's has one.
        fine = problem.position_size == 1 or problem.system.order <= 2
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
    # For each mesh point and column, the best state near it. It is None if there are no cusps.
    will_climb = options.steps > 0
    better = probed(problem, storage, lambda x: for_starts(x)[0], mesh, values, wanted=will_climb)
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
