"""Looking closely next to the cusps that a user's function has in the state.

A cone of states in which the output is large, or in which V has a dent, can lie between two points
of any mesh. Its cause cannot hide so well: some switch of the function (see `_switches`) comes
close to zero there, and the mesh shows that as a dip in the switch's size, or a change of its sign.

From each mesh point at which that happens, the switch is followed towards zero and on to its
deepest point nearby, which is the axis of such a cone. *Probes* are put there, and on both sides of
the zero in the logarithm of the distance, as the search does along an input. The best probe then
stands in for its mesh point as the start of an ascent. Any number of switches is handled, a few at
a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdiff_jax._core.homogeneous.ascent import map_batches, neighbours_of
from hdiff_jax._core.tracing.switches import Kind, switches
from hdiff_jax._gain.storage.base import Storage, is_built_in
from hdiff_jax._gain.systems.cusps import state_switches
from hdiff_jax._gain.systems.problem import Problem

# The distances of the probes from a cusp, in cells: dense where peaks are likely, sparse below.
_DISTANCES = np.r_[np.geomspace(0.4, 1e-6, 12), 1e-7, 1e-8, 1e-9, 1e-10]
# Bisection finds a place to 3e-11 cells in this many steps. An ellipsoid needs axes² times as many.
_HALVINGS = 36
# The farthest that a place may be from its mesh point, in cells, which are halved at a patch's end.
_REACH = 2.0
# The cusps that are probed at once. On a circle they are points, and there are few of them.
_AT_ONCE_ON_CIRCLE, _AT_ONCE = 4, 32
# Two switches whose distances from a mesh point agree this well, in cells, have the same zero.
_SAME = 1e-12


class Starts(NamedTuple):
    """For each mesh point and column, the best state near it (·, ·, n) and the value there."""

    x: Array
    value: Array


def _state_switches(problem: Problem, storage: Storage, x: Array) -> tuple[Array, np.ndarray]:
    """The switches of the user's functions at one state, and their kinds."""

    def value(fixed: tuple[Storage, object], x: Array) -> Array:
        return fixed[0].function(fixed[0].params, fixed[1], x)

    found = []
    if not problem.is_differentiator:
        found.append(state_switches(problem.system, x))
    if not is_built_in(storage):
        found.append(switches(value, (storage, problem.system), x))
    return jnp.concatenate([f.values for f in found]), np.concatenate([f.kinds for f in found])


def probed(
    problem: Problem,
    storage: Storage,
    function: Callable[[Array], Array],
    mesh: Array,
    mesh_values: Array,
    wanted: Array,
) -> Starts | None:
    """The mesh, with better states next to cusps in place of some. None if there are no switches.

    Args:
        function: maps states (rows, 1, n) to the values (rows, columns) that are maximised.
        mesh: states, shaped (patch, side, …, side, n).
        mesh_values: the values there, shaped (states, columns).
        wanted: False if no ascent follows. The states then need not form a mesh.
    """
    if problem.is_differentiator and is_built_in(storage):
        return None
    n = mesh.shape[-1]
    states, neighbours = mesh.reshape(-1, n), jnp.asarray(neighbours_of(mesh.shape[:-1]))
    kinds = _state_switches(problem, storage, states[0])[1]
    if not len(kinds):
        return None
    at_once = min(_AT_ONCE_ON_CIRCLE if n == 2 else _AT_ONCE, len(states))

    def switches_at(x: Array) -> Array:
        return _state_switches(problem, storage, x)[0]

    on_mesh = map_batches(jax.vmap(switches_at), states)

    def probes_for(row: Array, entry: Array) -> Array:
        around = states[neighbours[row]]
        tangents = (around[1:n] - around[n:]) / 2
        side = jnp.where(on_mesh[row, entry] < 0, -1, 1)

        def height(position: Array) -> Array:
            return side * switches_at(around[0] + position @ tangents)[entry]

        deepest = _deepest(height, n - 1)
        zero = _first_zero(height, deepest)
        normal = _unit(jax.jacfwd(height)(jnp.zeros(n - 1)))
        beside = zero[None] + np.r_[-_DISTANCES, _DISTANCES][:, None] * normal[None]
        positions = jnp.concatenate([beside, deepest[None]])
        return around[:1] + positions @ tangents

    def probe_some(carry: tuple[Array, Starts]) -> tuple[Array, Starts]:
        waiting, best = carry
        rows = lax.top_k(-waiting.min(axis=1).astype(np.float32), at_once)[1]
        nearest = waiting[rows].min(axis=1, keepdims=True)
        probes = jax.vmap(probes_for)(rows, waiting[rows].argmin(axis=1))
        values = function(probes.reshape(-1, 1, n)).reshape(*probes.shape[:2], -1)
        # The mesh point itself competes too, and comes first, so that it wins a tie.
        values = jnp.where((nearest[..., None] < np.inf) & ~jnp.isnan(values), values, -np.inf)
        values = jnp.concatenate([best.value[rows, None], values], axis=1)
        winner = values.argmax(axis=1)
        moved = jnp.take_along_axis(probes, jnp.maximum(winner - 1, 0)[..., None], axis=1)
        x = jnp.where(winner[..., None] > 0, moved, best.x[rows])
        left = jnp.where(waiting[rows] <= nearest + _SAME, np.inf, waiting[rows])
        best = Starts(best.x.at[rows].set(x), best.value.at[rows].set(values.max(axis=1)))
        return waiting.at[rows].set(left), best

    waiting = jnp.where(wanted, _distances(on_mesh, kinds, neighbours), np.inf)
    unmoved = Starts(jnp.broadcast_to(states[:, None], (*mesh_values.shape, n)), mesh_values)
    return lax.while_loop(lambda carry: carry[0].min() < np.inf, probe_some, (waiting, unmoved))[1]


def _distances(values: Array, kinds: np.ndarray, neighbours: Array) -> Array:
    """Each mesh point's distance, in cells, from a zero of each switch; ∞ if another is nearer.

    ``values`` and the result are shaped (states, switches); ``neighbours`` is from `neighbours_of`.
    """
    axes = (neighbours.shape[1] - 1) // 2
    size, distance = jnp.abs(values), jnp.full(values.shape, np.inf)
    # A step that takes longer than a cell shows on the mesh as it is.
    least_change = np.where(kinds == Kind.STEP, 1.0, 0.0)[None]
    for axis in range(axes):
        after, before = values[neighbours[:, 1 + axis]], values[neighbours[:, 1 + axes + axis]]
        is_first = neighbours[:, 1 + axes + axis, None] == neighbours[:, :1]
        # Of two equal sizes, the earlier one counts as the lower.
        below_after, below_before = size <= jnp.abs(after), (size < jnp.abs(before)) | is_first
        crosses = (below_after & (values * after < 0)) | (below_before & (values * before < 0))
        change = jnp.maximum(jnp.abs(after), jnp.abs(before)) - size
        dips = below_after & below_before & (size <= change)
        steep = jnp.maximum(jnp.abs(after - values), jnp.abs(before - values)) > least_change
        cells = size / (size + jnp.abs(change))
        distance = jnp.where((crosses | dips) & steep & (cells < distance), cells, distance)
    return distance


def _deepest(height: Callable[[Array], Array], axes: int) -> Array:
    """The position within reach of 0 at which ``height`` is least, by the ellipsoid method.

    Each step halves the ellipsoid that holds the minimum, across the slope at its centre, and takes
    the smallest ellipsoid round the lower half. Only the slope's direction counts, so a kink or a
    long, narrow valley does no harm. On a line this is bisection.
    """
    along = axes / (axes + 1)
    across = axes / np.sqrt(axes**2 - 1) if axes > 1 else along

    def step(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        centre, shape, least, best = carry  # the ellipsoid is centre + shape·(unit ball)
        slope, value = jax.jacfwd(lambda at: (height(at),) * 2, has_aux=True)(centre)
        inside = centre @ centre <= _REACH**2
        better = inside & (value < least)
        cut = _unit(jnp.where(inside, slope, centre) @ shape)
        radius = shape @ cut
        shape = across * shape + (along - across) * jnp.outer(radius, cut)
        least, best = jnp.where(better, value, least), jnp.where(better, centre, best)
        return centre - radius / (axes + 1), shape, least, best

    start = jnp.zeros(axes), _REACH * jnp.eye(axes), jnp.asarray(np.inf), jnp.zeros(axes)
    return lax.fori_loop(0, _HALVINGS * axes**2, step, start)[-1]


def _first_zero(height: Callable[[Array], Array], end: Array) -> Array:
    """Where ``height`` falls through zero between 0 and ``end``, or ``end`` if it does not."""

    def halve(count: Array, share: Array) -> Array:
        nearer = share - 0.5**count
        return jnp.where(height(nearer * end) < 0, nearer, share)

    return end * lax.fori_loop(1, _HALVINGS + 1, halve, jnp.ones(()))


def _unit(vector: Array) -> Array:
    """Its direction, or 0 if it has none."""
    return jnp.nan_to_num(vector / jnp.linalg.norm(vector), posinf=0, neginf=0)
