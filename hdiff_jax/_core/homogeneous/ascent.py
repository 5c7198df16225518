"""Multi-start gradient ascent on a sphere.

Several functions, one a column, are maximised in one loop and so share one compilation. Each
is first evaluated on a mesh. Its highest local maxima there start an ascent in the tangent
plane, along the gradient with BFGS scaling and inside a trust radius.

Arrays are batched by hand and not by ``vmap``, which would triple the time spent tracing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# An ascent ends when two steps in a row promise less than _TOLERANCE, some digits above rounding,
# plus _SHARE times the square of what it lacks to matter.
_TOLERANCE, _SHARE = 5e-12, 2e-2
# On a cusp the gradient keeps promising. This many failures shrink the steps by a factor 1e9.
_IDLE_STEPS = 30
# Steps in which the guide, which is smooth, gets close to its peaks.
_GUIDED_STEPS = 5
# The mesh resolves a peak of the guide that keeps this share of the values next to it.
_RESOLVED = 0.7
# Mesh states evaluated at once: this bounds the memory.
_BATCH = 1024


class Peaks(NamedTuple):
    """Where the ascents ended. Each field starts with the axes (start, column)."""

    value: Array
    state: Array
    extra: Array
    converged: Array


class _Climb(NamedTuple):
    """Every field has the axes (start, column, ·, ·), so that all of them broadcast."""

    position: Array
    value: Array
    gradient: Array
    extra: Array
    inverse_hessian: Array
    step: Array  # the next one
    radius: Array
    quiet_steps: Array  # in a row that promised nothing
    idle_steps: Array  # in a row that gained nothing


def map_batches(function: Callable[[Any], Any], rows: Any) -> Any:
    """Apply a batched ``function`` to many rows in bounded memory, compiling it once."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= _BATCH:
        return function(rows)
    index = jnp.arange(-(-count // _BATCH) * _BATCH).reshape(-1, _BATCH) % count
    results = lax.map(function, jax.tree.map(lambda x: x[index], rows))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)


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
        mesh: states, shaped (patch, side, …, side, n).
        mesh_values: each column's rough values there, shaped (states, column).
        starts: the ascents for each column. The last column is a negative guide: a quarter of
            the others' ascents start from those of its peaks that the mesh does not resolve.
        steps: the most evaluations that an ascent may take.
        cells: the farthest that it may go, in cells of the mesh.
        shortfall: maps the values to how far each is from mattering.
        moved: the states (states, column, n) to which ``mesh_values`` belong, if they lie a little
            off the mesh.
    """
    n, neighbours = mesh.shape[-1], jnp.asarray(neighbours_of(mesh.shape[:-1]))
    chosen = _best_local_maxima(mesh_values.T.reshape(-1, *mesh.shape[:-1]), starts).T
    row, column = np.indices(chosen.shape)
    guided = (row >= starts - starts // 4) & (column < column.max())
    leader = np.where(guided, starts - 1 - row, row), np.where(guided, column.max(), column)
    nearby = mesh_values[neighbours[chosen[leader]], leader[1][..., None]]
    drops, resolved = nearby[..., :1] - nearby[..., 1:], _RESOLVED * nearby.min(axis=-1)
    around = mesh.reshape(-1, n)[neighbours[chosen[leader]]]
    # Tangents are as long as the mesh is wide, so that the mesh's own differences give curvatures.
    origin, tangents = around[:, :, 0], (around[:, :, 1:n] - around[:, :, n:]) / 2
    if moved is not None:
        origin = moved[chosen[leader], leader[1]]
    curvature = ((drops[..., : n - 1] + drops[..., n - 1 :]) * ~guided[..., None])[..., None]
    # A start on the edge of a patch may climb away for ever; the next patch has its peak.
    extent = jnp.abs(mesh).max(axis=range(n), keepdims=True).reshape(1, 1, 1, n)
    reach = lax.min(1 / (jnp.abs(tangents) / extent).max(axis=3, keepdims=True), cells)

    def states(position: Array) -> Array:
        return origin + (tangents * position).sum(axis=2)

    def total(position: Array) -> tuple[Array, Any]:
        found = function(states(position))
        return found[0].sum(), (found[0][..., None, None], found[1][..., None])

    def spare(climb: _Climb) -> Array:
        return guided & (climb.value[leader][..., 0, 0] < resolved)

    def ended(climb: _Climb) -> Array:
        still = (climb.quiet_steps >= 2) | (climb.idle_steps >= _IDLE_STEPS)
        return still[..., 0, 0] | spare(climb)

    def advance(carry: tuple[Array, _Climb]) -> tuple[Array, _Climb]:
        count, old = carry
        following = (guided & ~spare(old))[..., None, None] & (count <= _GUIDED_STEPS)
        step = jnp.where(following, old.position[leader] - old.position, old.step)
        gradient, (value, extra) = jax.grad(total, has_aux=True)(old.position + step)
        lacking = shortfall(jnp.where(count == 0, value, old.value)[..., 0, 0])
        tolerance = _TOLERANCE + _SHARE * lax.min(lacking, 1.0) ** 2
        first, least = following | (count == 0), tolerance[..., None, None]
        return count + 1, _judge(old, step, value, gradient, extra, first, least, curvature, reach)

    def unfinished(carry: tuple[Array, _Climb]) -> Array:
        return (carry[0] < steps) & ~ended(carry[1]).all()

    shapes = (1, 1), (n - 1, 1), (extras, 1), (n - 1, n - 1)
    scalar, vector, extra, matrix = (np.zeros((*chosen.shape, *shape)) for shape in shapes)
    start: Any = (vector, scalar, vector, extra, matrix, vector, scalar + 1, scalar, scalar)
    _, end = lax.while_loop(unfinished, advance, (jnp.asarray(0), _Climb(*start)))
    value = end.value[..., 0, 0]
    # One that creeps along the limit of its reach has left its peak to a higher ascent.
    creeps = (jnp.abs(end.position) > 0.999 * reach).any(axis=(2, 3))
    overtaken = creeps & (value < value.max(axis=0)[None])
    return Peaks(value, states(end.position), end.extra[..., 0], ended(end) | overtaken)


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=2, keepdims=True)


def neighbours_of(shape: tuple[int, ...]) -> np.ndarray:
    """For each mesh point its flat index, then the next and the previous one along each axis."""
    index = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    moved = [
        index.take(np.arange(shape[axis]) + shift, axis=axis, mode="clip")
        for shift in (1, -1)
        for axis in range(1, len(shape))
    ]
    return np.stack([index, *moved], axis=-1).reshape(index.size, -1)


def _best_local_maxima(values: Array, starts: int) -> Array:
    """Flat mesh indices, (column, start), of the highest points that top their neighbours."""
    flat = values.reshape(len(values), -1)
    peak = flat >= flat[:, neighbours_of(values.shape[1:])].max(axis=-1)
    # Spare starts go to the highest other points: the neighbours of the best peaks, which may
    # hide a second one. A NaN ranks first, so that it shows in the result.
    rank = flat / (1 + jnp.abs(flat)) + 2 * peak
    # XLA sorts everything unless the ranks are float32.
    return lax.top_k(jnp.where(jnp.isnan(flat), 4.0, rank).astype(np.float32), starts)[1]


def _judge(
    old: _Climb,
    step: Array,
    value: Array,
    gradient: Array,
    extra: Array,
    first: Array,
    least: Array,
    first_curvature: Array,
    reach: Array,
) -> _Climb:
    """Take a step that gains, and learn the curvature from it either way; ``least`` is a gain."""
    gradient = jnp.where(jnp.isfinite(gradient), gradient, 0.0)
    better = first | (value > old.value)
    length = jnp.sqrt(_dot(step, step))

    change = old.gradient - gradient
    curvature = _dot(step, change)
    pulled = (old.inverse_hessian * change.mT).sum(axis=3, keepdims=True)
    update = (1 + _dot(change, pulled) / curvature) * step * step.mT
    update -= step * pulled.mT + pulled * step.mT
    # Where the function is convex, lengthen the steps, but not far past the trust radius.
    grown = jnp.where(better & (length < 0.99 * old.radius), 4.0, 1.0) * old.inverse_hessian
    learnt = jnp.where(curvature > 1e-100, old.inverse_hessian + update / curvature, grown)
    # The first step goes to the top of the mesh's parabola, or else half a cell.
    least_curvature = jnp.sqrt(_dot(gradient, gradient) + 1e-24)
    initial = jnp.where(first_curvature > least_curvature / 2, first_curvature, 2 * least_curvature)
    inverse = jnp.where(first, np.eye(step.shape[2])[None, None] / initial, learnt)

    moved = (old.position + step, value, gradient, extra)
    kept = [jnp.where(better, new, was) for new, was in zip(moved, old, strict=False)]
    radius = jnp.where(better, lax.max(old.radius, 2 * length), length / 2)
    onward = (inverse * kept[2].mT).sum(axis=3, keepdims=True)
    onward *= lax.min(1.0, radius * lax.rsqrt(_dot(onward, onward) + 1e-300))
    onward = lax.clamp(-reach, kept[0] + onward, reach) - kept[0]
    quiet = ~(_dot(kept[2], onward) >= least) * (~first * old.quiet_steps + 1)
    idle = ~(first | (value > old.value + least)) * (old.idle_steps + 1)
    return _Climb._make([*kept, inverse, onward, radius, quiet, idle])
