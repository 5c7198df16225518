"""Multi-start gradient ascent on a sphere.

The problem: find the highest peaks of several functions of a state x in Rⁿ, given their rough
values on a mesh of the sphere. A mesh alone is far too coarse for a bound with seven digits, and
a single ascent would find only the nearest peak.

The method: the highest local maxima on the mesh each start an ascent in the tangent plane there.
Positions in that plane are counted in cells of the mesh. `climb` takes the steps, by BFGS inside a
trust radius, which a step that fails halves. A step *promises* the gain that the gradient predicts
for it. The functions are the *columns* of one array, so that they share one loop and compilation.

The last column must be the *guide*: a smooth, negative function that comes close to 0 where the
others may have a spike too narrow for the mesh to see. So some ascents of each other column are
*guided*: each follows an ascent of the guide, its *leader*, for a few steps, and then climbs on its
own. While the leader's peak looks broad, no spike hides there, and the guided ascent is *spare*: it
does not follow, and the loop does not wait for it.

Arrays are batched by hand and not by ``vmap``, which would triple the time spent tracing.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .climb import Climb, Evaluation, Terrain, advanced, at_origin

Rows = TypeVar("Rows")
Results = TypeVar("Results")

# A step promises or gains *too little* if that is less than this, some digits above rounding,
_TOLERANCE = 5e-12
# plus this share of the square of the ascent's *shortfall*: how far its value is from mattering, up
# to 1. So a peak that is 1% too low is found to 2e-6, which cannot change which peak is highest.
_SHORTFALL_SHARE = 2e-2
# An ascent ends when this many steps in a row promise too little. A single one may do so only
# because BFGS has a poor estimate of the curvature.
_QUIET_STEPS = 2
# On a cusp the gradient keeps promising, so it also ends when this many in a row gain too little.
# If they all fail, the steps have shrunk by 2³⁰, or 1e9.
_IDLE_STEPS = 30
# One in this many ascents of a column is guided, rounded down. Each takes the place of an ascent
# from one of the column's own lower maxima.
_GUIDED_ONE_IN = 4
# A guided ascent moves to its leader's best point in each of this many steps, in which the smooth
# guide nears its peak.
_GUIDED_STEPS = 5
# If the guide is −1 at its lowest on the mesh around a start, its peak there is broad as long as it
# stays below minus this. A higher number makes more ascents follow, and costs their steps.
_BROAD = 0.7
# A position counts as at the limit of its reach from this share of it on, to allow for rounding.
_AT_LIMIT = 0.999
# Mesh states evaluated at once: this bounds the memory.
_BATCH = 1024


class Peaks(NamedTuple):
    """Where the ascents ended."""

    value: Array  # (start, column)
    state: Array  # (start, column, n)
    extra: Array  # (start, column, extras)
    converged: Array  # (start, column): it has ended, is spare, or is low and leaving its patch


class _Starts(NamedTuple):
    """Where each ascent starts, and whom it follows."""

    origin: Array  # (start, column, n): the state at the position 0
    tangents: Array  # (start, column, n − 1, n): one cell along each axis of the mesh
    terrain: Terrain
    is_guided: np.ndarray  # (start, column)
    leader: tuple[np.ndarray, np.ndarray]  # the (start, column) that it follows, or its own
    broad_below: Array  # (start, column): the leader's peak is broad if its value is below this

    def states(self, position: Array | np.ndarray) -> Array:
        """The states (start, column, n) at positions of the shape (start, column, n − 1, 1)."""
        return self.origin + (self.tangents * position).sum(axis=2)

    def is_spare(self, climb: Climb) -> Array:
        """(start, column): whether an ascent is guided, and its leader's peak is broad so far."""
        leaders_value = climb.best.value[self.leader][..., 0, 0]
        return (self.broad_below > leaders_value) & self.is_guided


def maximise(
    function: Callable[[Array], tuple[Array, Array]],
    mesh: Array,
    mesh_values: Array,
    extras: int,
    starts: int,
    steps: Array,
    cells: Array,
    shortfall: Callable[[Array], Array],
    moved: Array | None = None,
) -> Peaks:
    """Climb from the best local maxima of each column. This cannot be differentiated.

    Args:
        function: maps states (start, column, n) to values (start, column), and to ``extras``
            numbers for each, which are kept with the best state.
        mesh: states, shaped (patch, side, …, side, n). A patch is a grid with n − 1 axes.
        mesh_values: each column's rough values there, shaped (states, column).
        starts: the ascents for each column.
        steps: the most evaluations that an ascent may take.
        cells: the farthest that it may go, in cells of the mesh.
        shortfall: maps the values (start, column) to how far each is from a value that matters.
        moved: the states (states, column, n) to which ``mesh_values`` belong, if they lie a little
            off the mesh.
    """
    # In a `Climb` every array has two more axes: (1, 1) for a number, and (n − 1, 1) for a vector.
    begin = _starts(mesh, mesh_values, starts, cells, moved)

    def total(position: Array) -> tuple[Array, tuple[Array, Array]]:
        # The ascents are independent, so the gradient of their sum holds the gradient of each.
        value, extra = function(begin.states(position))
        return value.sum(), (value[..., None, None], extra[..., None])

    def has_ended(climb: Climb) -> Array:
        is_still = (climb.quiet_steps >= _QUIET_STEPS) | (climb.idle_steps >= _IDLE_STEPS)
        return begin.is_spare(climb) | is_still[..., 0, 0]

    def is_unfinished(carry: tuple[Array, Climb]) -> Array:
        count, climb = carry
        return (count < steps) & ~has_ended(climb).all()

    def advance(carry: tuple[Array, Climb]) -> tuple[Array, Climb]:
        count, old = carry
        is_first = count == 0
        has_leader = ~begin.is_spare(old) & begin.is_guided
        follows = has_leader[..., None, None] & (count <= _GUIDED_STEPS)
        step = jnp.where(follows, old.best.position[begin.leader] - old.best.position, old.step)

        position = old.best.position + step
        gradient, (value, extra) = jax.grad(total, has_aux=True)(position)
        trial = Evaluation(position, value, gradient, extra)

        lacking = shortfall(jnp.where(is_first, value, old.best.value)[..., 0, 0])
        least_gain = _TOLERANCE + _SHORTFALL_SHARE * lax.min(lacking, 1.0) ** 2
        restart = follows | is_first
        new = advanced(old, step, trial, restart, least_gain[..., None, None], begin.terrain)
        return count + 1, new

    first = at_origin(begin.is_guided.shape, mesh.shape[-1] - 1, extras)
    _, last = lax.while_loop(is_unfinished, advance, (jnp.asarray(0), first))

    position, value, _, extra = map(jnp.asarray, last.best)
    value = value[..., 0, 0]
    # One that creeps along the limit of its reach is heading for a peak that other starts are
    # nearer to. That needs no convergence, unless it is the highest of its column.
    creeps = (jnp.abs(position) > _AT_LIMIT * begin.terrain.reach).any(axis=(2, 3))
    is_overtaken = creeps & (value < value.max(axis=0)[None])
    return Peaks(value, begin.states(position), extra[..., 0], has_ended(last) | is_overtaken)


def _starts(
    mesh: Array, mesh_values: Array, starts: int, cells: Array, moved: Array | None
) -> _Starts:
    """The start of each ascent. The arguments are those of `maximise`."""
    n = mesh.shape[-1]
    neighbours = jnp.asarray(neighbours_of(mesh.shape[:-1]))
    best = _best_local_maxima(mesh_values.T.reshape(-1, *mesh.shape[:-1]), starts).T

    # A column gives up its worst starts, to follow the guide's best ones.
    start, column = np.indices(best.shape)
    guide = column.max()
    is_guided = (start >= starts - starts // _GUIDED_ONE_IN) & (column < guide)
    leader_column = np.where(is_guided, guide, column)
    leader = np.where(is_guided, starts - 1 - start, start), leader_column
    index = best[leader]

    # Along these stencils: the start, its n − 1 next neighbours, and its n − 1 previous ones.
    stencil_values = mesh_values[neighbours[index], leader_column[..., None]]
    stencil_states = mesh.reshape(-1, n)[neighbours[index]]
    origin = stencil_states[:, :, 0] if moved is None else moved[index, leader_column]
    tangents = (stencil_states[:, :, 1:n] - stencil_states[:, :, n:]) / 2

    # A tangent is one cell long, so the mesh's second differences are curvatures in the position.
    # On a patch's edge they are not, which only makes the first step a poor one. Those of a leader
    # say nothing about the function of its follower.
    drops = stencil_values[..., :1] - stencil_values[..., 1:]
    curvature = (drops[..., : n - 1] + drops[..., n - 1 :]) * ~is_guided[..., None]

    # A start on the edge of a patch could climb away for ever, though the next patch has its peak.
    # So no tangent may move a coordinate by more than that coordinate's largest size on the mesh.
    extent = jnp.abs(mesh).max(axis=range(n), keepdims=True).reshape(1, 1, 1, n)
    reach = lax.min(1 / (jnp.abs(tangents) / extent).max(axis=3, keepdims=True), cells)

    terrain = Terrain(curvature[..., None], reach)
    broad_below = _BROAD * stencil_values.min(axis=-1)
    return _Starts(origin, tangents, terrain, is_guided, leader, broad_below)


def neighbours_of(shape: tuple[int, ...]) -> np.ndarray:
    """For a mesh of the shape (patch, side, …, side), a row of flat indices for each point.

    A row has the point, the next one along each axis of its patch, and then the previous ones. On
    the edge of a patch, the point stands in for the neighbour that it lacks.
    """
    index = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    moved = [
        index.take(np.arange(shape[axis]) + shift, axis=axis, mode="clip")
        for shift in (1, -1)
        for axis in range(1, len(shape))
    ]
    return np.stack([index, *moved], axis=-1).reshape(index.size, -1)


def _best_local_maxima(values: Array, starts: int) -> Array:
    """Flat mesh indices (column, start), best first, for values (column, patch, side, …, side).

    Local maxima rank first. Spare starts go to the highest other points: the neighbours of the
    best peaks, which may hide a second one. A NaN tops them all, so that it shows in the result.
    """
    flat = values.reshape(len(values), -1)
    is_peak = flat >= flat[:, neighbours_of(values.shape[1:])].max(axis=-1)
    # This puts other points between −1 and 1, and local maxima between 1 and 3.
    squashed = jnp.where(jnp.isinf(flat), jnp.sign(flat), flat / (1 + jnp.abs(flat)))
    rank = squashed + 2 * is_peak
    rank = jnp.where(jnp.isnan(flat), 4.0, rank)
    # XLA sorts everything unless the ranks are float32.
    _, indices = lax.top_k(rank.astype(np.float32), starts)
    return indices


def map_batches(function: Callable[[Rows], Results], rows: Rows) -> Results:
    """Apply a batched ``function`` to a pytree of many rows, in bounded memory and one shape."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= _BATCH:
        return function(rows)
    # The last batch is filled up with the first rows again.
    batches = math.ceil(count / _BATCH)
    index = jnp.arange(batches * _BATCH).reshape(batches, _BATCH) % count
    results = lax.map(function, jax.tree.map(lambda x: x[index], rows))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)
