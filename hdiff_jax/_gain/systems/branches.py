"""The branches of a user's system, and the inputs at a position along one.

Sort the cusps of one input, of which 0 is one. A branch of that input lies on one *side* of one
cusp: side 2k is below the cusp of rank k, and side 2k + 1 is above it. With two inputs, a branch is
a pair of sides.

A position has one number t for each input, of weight r. Beyond the outermost cusps, the distance
from the cusp is e^(r·t) times the input's scale. Between two cusps it is a share of their gap,
which begins in the same way and levels off.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .cusps import branches_along, cusps_along
from .system_data import SystemData

# Between two cusps, a branch reaches this share of the way, so no peak lies at the end of both.
_REACH = 0.75
# Nearer to a cusp than this share of the input, rounding decides on which side it lies.
_RESOLVED = 1e-12


def all_sides(system: SystemData) -> np.ndarray:
    """The side of each input on each branch, shaped (branches, inputs)."""
    of_inputs = [range(branches_along(cusps)) for cusps in system.found_cusps]
    return np.array(list(itertools.product(*of_inputs)))


def inputs_on_branch(system: SystemData, x: Array, sides: Array, t: Array) -> Array:
    """u at one state x (n,), on the branch ``sides`` (inputs,), at the position t (inputs,)."""
    u = jnp.zeros(len(t))
    # The first input's cusps may move with the second input, so that is placed first.
    for j in reversed(range(len(t))):
        cusps = cusps_along(system, x, u, j)
        value = _beside(cusps, sides[j], system.input_weights[j] * t[j], system.input_scales[j])
        u += np.eye(len(t))[j] * value
    return u


def _beside(cusps: Array, side: Array, log_distance: Array, scale: Array) -> Array:
    """The value of one input on this side of one of its ``cusps``, which are in any order."""
    ranks = _ranks(cusps)
    rank = side // 2
    direction = 2 * (side % 2) - 1
    next_rank = rank + direction
    own = (cusps * (ranks == rank)).sum()
    neighbour = (cusps * (ranks == next_rank)).sum()
    is_outermost = (next_rank < 0) | (next_rank == len(cusps))
    outside = scale * jnp.exp(log_distance)
    between = _REACH * direction * (neighbour - own) * jax.nn.sigmoid(log_distance)
    distance = jnp.where(is_outermost, outside, between)
    return own + direction * (distance + _RESOLVED * jnp.abs(own))


def _ranks(values: Array) -> Array:
    """The place of each value in a stable sort. XLA's own sort is very slow on so few."""
    is_earlier = np.tri(len(values), k=-1, dtype=bool)
    not_above = values[None] <= values[:, None]
    below = values[None] < values[:, None]
    return jnp.where(is_earlier, not_above, below).sum(axis=1)
