"""Maximising along a line by repeated gridding, which cusps and narrow peaks do not upset.

Every pass lays a new grid over the two cells around the best point, and so narrows the search by
the factor (points − 1)/2. It needs no derivative, and evaluates a whole grid in one batched call.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Keeps three equal values from dividing 0 by 0.
_TINY = 1e-300


def zoom(function: Callable[[Array], Array], grid: Array, passes: int | Array) -> Array:
    """Where ``function`` peaks, shaped (…, 1), for each increasing row of a ``grid`` (…, points).

    The first and last point of a row only bound the search. The answer is the vertex of a parabola
    through the best point of the last pass and its two neighbours.
    """
    along_rows = (1,) * (grid.ndim - 1) + (-1,)
    fractions = np.linspace(0, 1, grid.shape[-1]).reshape(along_rows)
    three = np.arange(3).reshape(along_rows)

    def narrow(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """The next grid, and (2, …, 3): the best point between its neighbours, and their values."""
        points = carry[0]
        values = function(points)
        around = values[..., 1:-1].argmax(axis=-1, keepdims=True) + three
        best = jnp.take_along_axis(jnp.stack([points, values]), around[None], -1, mode="clip")
        low = best[0, ..., :1]
        high = best[0, ..., 2:]
        return low + (high - low) * fractions, best

    nothing_yet = jnp.zeros((2, *grid.shape[:-1], 3))
    _, (points, values) = jax.lax.fori_loop(0, passes, narrow, (grid, nothing_yet))
    return _vertex(points, values)


def _vertex(points: Array, values: Array) -> Array:
    """The top (…, 1) of the parabola through three evenly spaced points (…, 3), between them."""
    rise = values[..., 1:2] - values[..., :1]
    fall = values[..., 1:2] - values[..., 2:]
    cells = jax.lax.clamp(-1.0, (rise - fall) / (2 * jnp.abs(rise + fall) + _TINY), 1.0)
    return points[..., 1:2] + cells * (points[..., 2:] - points[..., :1]) / 2
