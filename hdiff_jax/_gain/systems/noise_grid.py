"""The worst noise on a grid, for each state and each side of each cusp. `noise` has the notation.

The critical g needs an iteration at each point, which is too dear for a whole grid. Dinkelbach's
method avoids it: maximise J over the grid at a fixed g, move to the critical g of that one point,
and repeat. Only A − N·γ² depends on the noise, so only that is maximised.

The grid is relative to e₁. With w = c·e₁, every power of w or ν is a power of e₁ times one of c or
c − 1. All states share the latter, so the grid costs only products and sums.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdiff_jax._core.types import Real

from .noise import (
    SIDES,
    TINY,
    StateTerms,
    corrected,
    corrections,
    critical,
    layout,
    noise_at,
    safe_log,
)
from .problem import LOG_ZERO

# The grid of log(distance/|e₁|)/r₁, outside the cusps and between them. It is dense where several
# powers compete, and sparse in the tails, where J has at most one peak. Its ends only bound it.
_OUTER = [-44, -32, -22, -15, -10.5, -7.5, -5.6, -4.2, -3.1, -2.2, -1.4, -0.7]
_OUTER += [0, 0.7, 1.4, 2.2, 3.1, 4.1, 5.2, 6.4, 7.7, 9.1, 10.6, 12.2, 14.5, 19, 30]
_INNER = [-44, -32, -22, -15, -10.5, -7.8, -6.2, -5, -4.2, -3.5, -3, -2.6, -2.25, -1.95]
_INNER += [-1.65, -1.4, -1.15, -0.95, -0.75, -0.6, -0.45, -0.32, -0.21, -0.12, -0.05, 0, 0]
_GRID = np.array([_OUTER, _INNER, _INNER, _OUTER])
# Below this lies the tail. With r₁ < 1 it is stretched, to come as near to the cusp as at r₁ = 1.
_TAIL = -4
# The inner branches reach this share of the way, and so overlap: no peak lies at the end of both.
_REACH = 0.7
# Below this logarithm of |e₁|^(1/r₁), the outer grid no longer shrinks with e₁.
_NEGLIGIBLE = -12.0
# N·γ² is a factor of the grid times one of the state. These limits on their logarithms keep the
# product in float64, which ends at e⁷⁰⁹.
_LARGEST_LOG_OF_GRID = 300.0
_LARGEST_LOG_OF_STATE = 350.0
# Rounds of Dinkelbach's method, and Newton's steps for g in each. Both are few, as they only have
# to pick a cell; `worst_noise` goes on from there.
_ROUNDS = 2
_NEWTON_STEPS = 3


class OnGrid(NamedTuple):
    """The best point of the grid on each branch. All is shaped (rows, 4)."""

    t: Array  # its position
    g: Array  # its critical g, roughly
    cell: Array  # its distance from the point before
    low: Array  # the grid's first position
    high: Array  # and its last


def best_on_grid(terms: StateTerms, shift: Real) -> OnGrid:
    """Search the grid, which is moved towards the cusps by the share ``shift`` of its cells."""
    r = terms.r
    inner = layout(SIDES, 2).inner
    # The factors of the grid, which are the powers at e₁ = 1, shaped (1, 4, points).
    grid = _grid(r[0], shift)
    shared = noise_at(1.0, grid[None])
    grid_powers = corrections(r, shared.sign_w, shared.log_w)
    grid_log_n = 2 / r[0] * shared.log_nu
    grid_n = jnp.exp(lax.clamp(-_LARGEST_LOG_OF_GRID, grid_log_n, _LARGEST_LOG_OF_GRID))
    table = jnp.stack([*grid_powers, grid_log_n], axis=-1)[0]

    # The factors of the state, shaped (rows, 4). For e₁ < 0 the branches are the mirror images of
    # those for e₁ > 0, so they use the grid's in reverse order.
    positive = terms.e1 >= 0
    side = jnp.where(positive, np.arange(SIDES)[None], np.arange(SIDES)[None, ::-1])
    log_e1 = jnp.maximum(safe_log(terms.e1), np.where(inner, LOG_ZERO, _NEGLIGIBLE) * r[0])
    state_powers = corrections(r, jnp.where(positive, 1.0, -1.0), log_e1)
    coupling = [b * power for b, power in zip(terms.coupling, state_powers, strict=True)]
    state_log_n = 2 / r[0] * log_e1

    def for_each_state(of_grid: Array) -> Array:
        """Shaped (rows, 4, points − 2): without the ends."""
        return jnp.where(positive[..., None], of_grid[..., 1:-1], of_grid[:, ::-1, 1:-1])

    powers = [for_each_state(power) for power in grid_powers]
    n = for_each_state(grid_n)
    A = corrected(terms.a[..., None], [b[..., None] for b in coupling], powers)

    def dinkelbach(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        g = carry[1]
        log_factor = lax.clamp(-_LARGEST_LOG_OF_STATE, g + state_log_n, _LARGEST_LOG_OF_STATE)
        best = (A - jnp.exp(log_factor)[..., None] * n).argmax(axis=-1) + 1
        *best_powers, best_log_n = jnp.moveaxis(table[side, best], -1, 0)
        best_a = corrected(terms.a, coupling, best_powers)
        return best, critical(terms, best_a, state_log_n + best_log_n, _NEWTON_STEPS)

    # Each input alone gives a g that is too low, and the higher of the two is a good start.
    g = jnp.log(_largest(A * (1 / n))) - state_log_n
    if terms.log_c is not None:
        without_noise = lax.min(terms.a - sum(coupling), -TINY)
        g = lax.max(g, (terms.log_c - jnp.log(-without_noise)) / terms.s)
    best, g = lax.fori_loop(0, _ROUNDS, dinkelbach, (jnp.ones(g.shape, int), g))

    # An inner position is relative to |e₁| too, but an outer one is not.
    origin = ~inner * log_e1
    t = grid[side, best]
    return OnGrid(
        t=t + origin,
        g=g,
        cell=t - grid[side, best - 1],
        low=grid[None, :, 0] + origin,
        high=grid[None, :, -1] + origin,
    )


def _grid(r1: float, shift: Real) -> Array:
    """The positions (4, points) at e₁ = 1. A ``shift`` leaves both ends where they are."""
    cells = np.diff(_GRID, prepend=_GRID[:, :1])
    is_end = np.equal(_GRID, _GRID[:, -1:])
    grid = _GRID - shift * cells * ~is_end
    stretch = lax.min(grid - _TAIL, 0.0) * lax.max(1 - r1, 0.0)
    return r1 * jnp.asarray(grid) + stretch + layout(SIDES, 2).inner.T * np.log(_REACH)


def _largest(values: Array) -> Array:
    """The largest of the values (rows, 4, points) over the points, and at least `TINY`."""
    return lax.reduce(values, TINY, lambda x, y: lax.select(x > y, x, y), (2,))
