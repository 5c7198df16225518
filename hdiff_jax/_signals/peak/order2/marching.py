"""An invariant set at order 2 in continuous time, by marching along its upper edge.

The set is −U(−e₁) ≤ e₂ ≤ U(e₁). No input leaves through an edge of slope s that starts at the
height y if, for every innovation w that the noise allows there::

    1 − k₂⌈w⌋^p₂ ≤ s·(y − k₁⌈w⌋^p₁).

Inputs that move the error to the right bound s from below, and the others from above. Where no s
is left, a quickly switching noise lifts the error straight up, so U has a floor there.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._core.exceptions import InputError

# Innovations tried for each edge: across its window, next to the cusp of the powers at 0, and
# around the one at which the velocity across the edge is stationary.
_ACROSS = np.linspace(0, 1, 49)
_CUSP = np.outer([-1, 1], [1e-200, 1e-12, 1e-9, 1e-7, *np.geomspace(1e-6, 0.4, 36)]).ravel()
_AROUND = np.outer([-1, 1], 1.02 ** np.arange(-3, 4)).ravel()

# A set that is wider than this, in units of N, is taken to be unbounded.
_WIDEST = 1e12


def continuous_set(
    d: float, gains: Any, margin: float, edges: int, held: np.ndarray | None = None
) -> np.ndarray:
    """The upper edge from left to right, as e₁ + i·e₂, with inputs ``margin`` above their limit.

    ``held`` (2,) are the ends of a segment over |e₁| ≤ 1 that must lie below the edge.
    """
    reach = 2.0
    while not len(chain := _on_grid(d, gains, margin, reach, min(edges // 4, 512), held)):
        reach *= 3
        if reach > _WIDEST:
            raise InputError(
                "these gains have no finite peak, or next to no reserve: a signal within "
                f"{1 + margin:.6g} times the bound makes large errors grow without end. Raise k1, "
                "or a k2 that barely exceeds the bound"
            )
    # The coarser grid gave a larger set, so this one has room.
    finer = _on_grid(d, gains, margin, 1.02 * chain[-1].real, edges, held)
    return finer if len(finer) else chain


def _on_grid(
    d: float, gains: Any, margin: float, reach: float, edges: int, held: np.ndarray | None
) -> np.ndarray:
    """The same with so many edges from −reach to reach; empty if the set is wider."""
    spacing, corner = 2 * reach / edges, (1 + margin) * (1 + 1e-9)
    if spacing < corner / 4:
        # At d = -1 the field jumps where |e₁| = N.
        spacing = corner / math.floor(corner / spacing)
    x = spacing * np.arange(-(edges // 2), edges // 2 + 1)
    slopes = np.ones(len(x) - 1)
    lowest = np.full(len(x) - 1, -np.inf)
    if held is not None:
        # Every vertex of an edge over the segment lies above the segment's line.
        over = abs(x[:-1]) < 1 + spacing
        line = held.imag.mean() + x[:-1] * np.diff(held.imag) / np.diff(held.real)
        lowest[over] = line[over] + margin
    # A set that is to be proved is found twice: the slopes tell where the worst innovations are.
    for _ in range(1 + (edges > 512)):
        ratio = np.log(gains[1] * (1 + d) / (gains[0] * abs(slopes) + 1e-300) + 1e-300)
        stationary = np.exp(np.clip(ratio * (1 - d) / (-d or 1e-9), -30, 30))
        first, y = _march(float(d), np.asarray(gains, float), float(margin), x, stationary, lowest)
        slopes = np.diff(np.maximum(np.asarray(y), -_WIDEST)) / spacing
    inside = slice(0) if first < 0 else slice(int(first), len(x) - int(first))
    return x[inside] + 1j * np.asarray(y)[inside]


@jax.jit
def _march(
    d: Array, gains: Array, margin: Array, x: Array, stationary: Array, lowest: Array
) -> tuple[Array, Array]:
    """The index of the left end, or −1, and U at every x. No edge starts below ``lowest``."""
    edges, spacing = len(x) - 1, x[1] - x[0]
    low, high = x[:-1, None] - 1 - margin, x[1:, None] + 1 + margin
    special = _CUSP[None], stationary[:, None] * _AROUND[None]
    w = jnp.hstack([low + (high - low) * _ACROSS[None], *(jnp.clip(w, low, high) for w in special)])
    size = jnp.log(jnp.maximum(abs(w), 1e-300)) / (1 - d)
    pull = gains[0] * jnp.sign(w) * jnp.exp(size)
    push = gains[1] * jnp.exp((1 + d) * size)
    rise = 1 + margin * (1 + push) / 2 - jnp.sign(w) * push
    floor = _floor(pull, rise, spacing)
    # The set ends on the right where even the weakest correction turns the error back.
    turning = jnp.where(floor > -jnp.inf, -jnp.inf, jnp.append(pull[1:, 0], -jnp.inf))

    def rightwards(first: Array) -> tuple[Array, Array]:
        def edge(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            i, y, _ = state
            start = jnp.maximum(y[i], jnp.maximum(floor[i], lowest[i]))
            speed = start - pull[i]
            end = start + spacing * jnp.where(speed > 0, rise[i] / speed, -jnp.inf).max()
            turned = end <= turning[i]
            end = jnp.where(turned, jnp.minimum(start, turning[i]), end)
            return i + 1, jax.lax.dynamic_update_slice(y, jnp.stack([start, end]), (i,)), turned

        state = first, jnp.full(edges + 1, -jnp.inf), jnp.array(False)
        last, y, turned = jax.lax.while_loop(lambda s: ~s[2] & (s[0] < edges), edge, state)
        return turned & (last + first <= edges) & (floor[first] > -jnp.inf), y

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1] + 1) // 2
        closes = rightwards(middle)[0]
        return jnp.where(closes, middle, ends[0]), jnp.where(closes, ends[1], middle - 1)

    def leftwards(end: Array, edge: tuple[Array, ...]) -> tuple[Array, Array]:
        start, pull, rise = edge
        room = (end - pull) ** 2 - 4 * spacing * rise
        root = jnp.sqrt(jnp.maximum(room, 0))
        least = jnp.where((pull > start) & (rise <= 0), (end + pull - root) / 2, -jnp.inf)
        start = jnp.where(end > -jnp.inf, jnp.maximum(start, least.max()), start)
        return start, start

    # The narrowest set whose upper edge ends where its mirror image starts.
    first = jax.lax.fori_loop(0, edges.bit_length(), halve, (-1, edges // 2))[0]
    y = rightwards(jnp.maximum(first, 0))[1]
    raised = jax.lax.scan(leftwards, y[-1], (y[:-1], pull, rise), reverse=True)[1]
    return first, jnp.append(raised, y[-1])


def _floor(pull: Array, rise: Array, spacing: Array) -> Array:
    """The start from which a rising edge ends lowest, by bisection on log(1/s)."""

    def halve(i: Array, run: Array) -> Array:
        best = jnp.argmax(pull + rise * jnp.exp(run), axis=1, keepdims=True)
        too_flat = jnp.take_along_axis(rise, best, axis=1) > spacing * jnp.exp(-2 * run)
        return run + jnp.where(too_flat, -16.0, 16.0) * 0.5**i

    run = jax.lax.fori_loop(0, 26, halve, jnp.zeros((len(pull), 1)))
    return jnp.where(rise.max(axis=1) > 0, (pull + rise * jnp.exp(run)).max(axis=1), -jnp.inf)
