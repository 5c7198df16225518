"""Maximising along a line by repeated gridding, which cusps and narrow peaks do not upset."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def zoom(function: Callable[[Array], Array], grid: Array, passes: int | Array) -> Array:
    """Where ``function`` peaks, for each increasing row (last axis) of ``grid``.

    Every pass grids the two cells around the best point again, so it gains a factor
    (points − 1)/2. The first and last point of a row only bound the search. The answer is the
    vertex of a parabola through the last pass, and keeps the last axis.
    """
    count = grid.shape[-1]
    shape = (1,) * (grid.ndim - 1) + (-1,)
    fractions, around = np.linspace(0, 1, count).reshape(shape), np.arange(3).reshape(shape)

    def narrow(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        points = carry[0]
        values = function(points)
        near = values[..., 1:-1].argmax(axis=-1, keepdims=True) + around
        both = jnp.take_along_axis(jnp.stack([points, values]), near[None], -1, mode="clip")
        low, high = both[0, ..., :1], both[0, ..., 2:]
        return low + (high - low) * fractions, both

    last = jnp.zeros((2, *grid.shape[:-1], 3))
    t, values = jax.lax.fori_loop(0, passes, narrow, (grid, last))[1]
    left, right = values[..., 1:2] - values[..., :1], values[..., 1:2] - values[..., 2:]
    shift = jax.lax.clamp(-1.0, (left - right) / (2 * jnp.abs(left + right) + 1e-300), 1.0)
    return t[..., 1:2] + shift * (t[..., 2:] - t[..., :1]) / 2
