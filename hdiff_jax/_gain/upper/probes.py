"""Looking closely next to the cusps that a user's function has in the state.

A cone of states in which the output is large, or in which V has a dent, can lie between two points
of any mesh. Its cause cannot hide so well. Some *switch* of the function, such as the argument of
an ``abs`` (see `switches`), comes close to zero there, and the mesh shows that as a dip in the
switch's size, or a change of its sign.

From each mesh point at which that happens, the switch is followed towards zero and on to its
deepest point nearby, which is the axis of such a cone. *Probes* are put there and beside the zero
(see `probe_places`). The best probe then stands in for its mesh point as the start of an ascent.
The number of such mesh points depends on values, and shapes may not. So a loop probes a fixed
number of them at a time, those nearest to a zero first, until none is left.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdiff_jax._core.homogeneous.ascent import map_batches, neighbours_of
from hdiff_jax._core.tracing.switches import Kind, switches
from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.storage.base import Storage, is_built_in
from hdiff_jax._gain.systems.kinds import AnySystem
from hdiff_jax._gain.systems.problem import Problem

from .probe_places import probe_places

# The mesh points that are probed at once. More need fewer turns of the loop, and waste more of one.
_AT_ONCE = 32
# On a circle the cusps are points, and there are few of them.
_AT_ONCE_ON_CIRCLE = 4
# Two switches whose distances from a mesh point agree this well, in cells, have the same zero.
_SAME = 1e-12
# A `Kind.STEP` turns while its switch changes by about this. If that takes more than a cell, the
# step shows on the mesh as it is.
_STEP_WIDTH = 1.0


class Probed(NamedTuple):
    """For each mesh point and column, the best state near that point and the value there."""

    x: Array  # (states, columns, n)
    value: Array  # (states, columns)


class _Probing(NamedTuple):
    """What the loop carries."""

    waiting: Array  # (states, switches): the distance to a zero that is still to be probed, or ∞
    best: Probed


def probed(
    problem: Problem,
    storage: Storage,
    function: Callable[[Array], Array],
    mesh: Array,
    mesh_values: Array,
    wanted: bool | Numbers,
) -> Probed | None:
    """The mesh, with better states next to cusps in place of some. None if there are no switches.

    Args:
        function: maps states (rows, 1, n) to the values (rows, columns) that are maximised.
        mesh: states, shaped (patch, side, …, side, n).
        mesh_values: the values there, shaped (states, columns).
        wanted: False if no ascent follows. The states then need not form a mesh.
    """
    if not problem.has_user_code and is_built_in(storage):
        return None
    n = mesh.shape[-1]
    states = mesh.reshape(-1, n)
    _, kinds = _state_switches(problem, storage, states[0])
    if not len(kinds):
        return None

    def switches_at(x: Array) -> Array:
        return _state_switches(problem, storage, x)[0]

    on_mesh = map_batches(jax.vmap(switches_at), states)
    neighbours = jnp.asarray(neighbours_of(mesh.shape[:-1]))
    at_once = min(_AT_ONCE_ON_CIRCLE if n == 2 else _AT_ONCE, len(states))

    def probes_for(row: Array, switch: Array) -> Array:
        """The probes (probes, n) for one switch at one mesh point."""
        centre, after, before = jnp.split(states[neighbours[row]], [1, n])
        tangents = (after - before) / 2
        side = jnp.where(on_mesh[row, switch] < 0, -1, 1)

        def height(place: Array) -> Array:
            return side * switches_at(centre[0] + place @ tangents)[switch]

        return centre + probe_places(height, n - 1) @ tangents

    def probe_some(old: _Probing) -> _Probing:
        # XLA sorts everything unless the ranks are float32.
        _, rows = lax.top_k(-old.waiting.min(axis=1).astype(np.float32), at_once)
        distances = old.waiting[rows]
        nearest = distances.min(axis=1, keepdims=True)
        probes = jax.vmap(probes_for)(rows, distances.argmin(axis=1))
        values = function(probes.reshape(-1, 1, n)).reshape(*probes.shape[:2], -1)
        # The last turn is filled up with rows that have nothing waiting.
        counts = (nearest[..., None] < np.inf) & ~jnp.isnan(values)
        best = _with_better(old.best, rows, probes, jnp.where(counts, values, -np.inf))
        left = jnp.where(distances <= nearest + _SAME, np.inf, distances)
        return _Probing(old.waiting.at[rows].set(left), best)

    waiting = jnp.where(wanted, _distances(on_mesh, kinds, neighbours), np.inf)
    unmoved = Probed(jnp.broadcast_to(states[:, None], (*mesh_values.shape, n)), mesh_values)
    start = _Probing(waiting, unmoved)
    return lax.while_loop(lambda probing: probing.waiting.min() < np.inf, probe_some, start).best


def _state_switches(problem: Problem, storage: Storage, x: Array) -> tuple[Array, np.ndarray]:
    """The switches of the user's functions at one state, and the `Kind` of each."""

    def value(fixed: tuple[Storage, AnySystem], x: Array) -> Array:
        storage, system = fixed
        return storage.function(storage.params, system, x)

    found = []
    if problem.has_user_code:
        found.append(problem.state_switches(x))
    if not is_built_in(storage):
        found.append(switches(value, (storage, problem.system), x))
    values = jnp.concatenate([part.values for part in found])
    return values, np.concatenate([part.kinds for part in found])


def _with_better(best: Probed, rows: Array, probes: Array, values: Array) -> Probed:
    """In these rows, each column moves to its best probe if that is higher than what it has.

    ``probes`` is shaped (rows, probes, n), and their ``values`` (rows, probes, columns).
    """
    # What it has competes as number 0, and so wins a tie.
    values = jnp.concatenate([best.value[rows, None], values], axis=1)
    winner = values.argmax(axis=1)
    best_probe = jnp.take_along_axis(probes, jnp.maximum(winner - 1, 0)[..., None], axis=1)
    x = jnp.where(winner[..., None] > 0, best_probe, best.x[rows])
    return Probed(best.x.at[rows].set(x), best.value.at[rows].set(values.max(axis=1)))


def _distances(values: Array, kinds: np.ndarray, neighbours: Array) -> Array:
    """Each mesh point's rough distance, in cells, from a zero of each switch.

    It is ∞ if no zero shows there, or if the next point is nearer to it. ``values`` and the result
    are shaped (states, switches), and ``neighbours`` is from `neighbours_of`.
    """
    axes = (neighbours.shape[1] - 1) // 2
    own_rows, next_rows, previous_rows = jnp.split(neighbours, [1, 1 + axes], axis=1)
    size = jnp.abs(values)
    least_change = np.where(kinds == Kind.STEP, _STEP_WIDTH, 0.0)[None]
    distance = jnp.full(values.shape, np.inf)
    for axis in range(axes):
        after = values[next_rows[:, axis]]
        before = values[previous_rows[:, axis]]
        # Of two equal sizes the earlier counts as the lower. A first point is its own predecessor.
        is_first = previous_rows[:, axis, None] == own_rows
        below_after = size <= jnp.abs(after)
        below_before = (size < jnp.abs(before)) | is_first

        # A zero shows if the sign changes towards a neighbour that is farther from it,
        crosses = (below_after & (values * after < 0)) | (below_before & (values * before < 0))
        # or if the size is least here and, falling as on its steeper side, would vanish in a cell.
        rise = jnp.maximum(jnp.abs(after), jnp.abs(before)) - size
        dips = below_after & below_before & (size <= rise)
        steep = jnp.maximum(jnp.abs(after - values), jnp.abs(before - values)) > least_change

        cells = size / (size + jnp.abs(rise))
        distance = jnp.where((crosses | dips) & steep & (cells < distance), cells, distance)
    return distance
