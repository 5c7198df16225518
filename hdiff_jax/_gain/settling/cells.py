"""Cells of the circle: how long a solution takes to cross one, and where it can stay.

Across a cell, under one input, the time φ that is left obeys turn·φ' + growth·φ = −1. Collocation
at Radau points solves that backward from the far end. It is stiff next to a ray, where the turn
vanishes, and there the method gives the right limit φ = −1/growth.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial

from hdiff_jax._core.exceptions import ConvergenceError

from . import circle
from .circle import NUDGE, RESOLUTION
from .inclusion import Inclusion

# Before any is halved. A run has a row in each, which is enough for a picture.
EVEN_CELLS = 128
# A cell is halved while the turn varies by a larger factor on it, or the size grows by one.
_MOST_VARIATION = 1.5
# A ray takes about 100 cells.
_MAX_CELLS = 40_000
# Collocation at so many points has the order 9.
_STAGES = 5
# A solution crosses a cell only if its turn at the start is this share of its largest there. Less
# than that marks a start on a ray, which the solution never leaves.
_LEAST_TURN = 0.1
# A turn below this share of the growth comes from looking beside a node.
_NO_TURN = 100 * NUDGE


class Moves(NamedTuple):
    """Leaving each node in one direction, under each input. Both are shaped (nodes, choices).

    From the size 1, the way to the next node takes the time ``duration`` and ends at the size
    ``shrink``. Both are 0 where the input does not take the state there.
    """

    duration: np.ndarray
    shrink: np.ndarray


class Stays(NamedTuple):
    """The slowest way to stay at each node: its growth (−∞ if there is none), and its input."""

    growth: np.ndarray
    u: np.ndarray


def nodes_for(inclusion: Inclusion, cusps: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Angles in [0, 1), with the given ones, between which the motion varies little."""
    nodes = circle.merged(cusps, others)
    nodes = circle.merged(nodes, np.arange(EVEN_CELLS) / EVEN_CELLS)
    nodes = circle.merged(nodes, circle.around(cusps, 1 / EVEN_CELLS, RESOLUTION, 2.0))
    while len(nodes) < _MAX_CELLS:
        widths = np.diff(nodes, append=nodes[0] + 1)
        turn, growth = _along(inclusion, nodes, widths, np.linspace(0, 1, _STAGES))
        least, most = np.abs(turn).min(axis=1), np.abs(turn).max(axis=1)
        varies = (most > _MOST_VARIATION * least) | (np.ptp(np.sign(turn), axis=1) > 0)
        rise = growth.max(axis=1) * widths[:, None]
        grows = (least > 0) & (rise > np.log(_MOST_VARIATION) * least)
        split = (varies | grows).any(axis=1) & (widths > 2 * RESOLUTION)
        if not split.any():
            return nodes
        nodes = np.union1d(nodes, (nodes + widths / 2)[split] % 1)
    raise ConvergenceError(
        f"the motion is too rough to follow on {_MAX_CELLS} cells, so neither stability nor "
        "instability is shown"
    )


def _along(
    inclusion: Inclusion, starts: np.ndarray, steps: np.ndarray, shares: np.ndarray
) -> circle.Flow:
    """The flow at shares of each signed step, shaped (steps, shares, choices). It stays inside."""
    margin = NUDGE / np.abs(steps)[:, None]
    inside = np.clip(shares[None], margin, 1 - margin)
    return circle.flow(inclusion, starts[:, None] + steps[:, None] * inside)


@functools.cache
def _radau() -> tuple[np.ndarray, np.ndarray]:
    """Radau's points in (0, 1], and the matrix from values there to integrals from 0."""
    points = (np.sort(legendre.legroots([0] * (_STAGES - 1) + [-1, 1])) + 1) / 2
    powers = polynomial.polyvander(points, _STAGES)
    integrals = powers[:, 1:] / np.arange(1, _STAGES + 1)
    return points, integrals @ np.linalg.inv(powers[:, :-1])


def moves(inclusion: Inclusion, nodes: np.ndarray, direction: int) -> Moves:
    """From each node to the next one in the ``direction``, 1 or −1."""
    points, integrate = _radau()
    steps = direction * ((direction * (np.roll(nodes, -direction) - nodes)) % 1)
    turn, growth = (x.transpose(0, 2, 1) for x in _along(inclusion, nodes, steps, 1 - points))
    speed = turn / steps[:, None, None]  # in cells
    crosses = (speed > 0).all(axis=2) & (speed[..., -1] > _LEAST_TURN * speed.max(axis=2))
    # The equation is φ = φ(far end) + ∫ (1 + growth·φ)/speed, at each of the points.
    slowness = crosses[..., None] / np.where(crosses[..., None], speed, 1.0)
    matrix = np.eye(_STAGES) - integrate * (growth * slowness)[..., None, :]
    sides = np.stack([slowness @ integrate.T, np.ones_like(slowness)], axis=-1)
    duration, shrink = np.moveaxis(np.linalg.solve(matrix, sides)[..., -1, :], -1, 0)
    # Growth by a large factor within the finest cell is beyond the method. Leave that move out.
    crosses &= (growth * slowness).max(axis=2) < 1
    return Moves(duration * crosses, shrink * crosses)


def stays(inclusion: Inclusion, nodes: np.ndarray) -> Stays:
    """Mix two motions that turn opposite ways, so that the angle stays.

    The two sides of a node mix as in Filippov's sliding motion, which is also the motion on a ray.
    Two inputs mix to one between them, if they differ in one entry and f is affine.
    """
    inputs = inclusion.inputs
    turn, growth = circle.flow(inclusion, nodes + np.array([[-NUDGE], [NUDGE]]))
    # A motion may run along a jump without being pressed against it. Beside it, it turns a bit.
    turn[np.abs(turn) < _NO_TURN * np.abs(growth)] = 0.0
    pairs = [((0, i), (1, i)) for i in range(len(inputs))]
    for i, j in itertools.combinations(range(len(inputs) * inclusion.is_affine), 2):
        if np.count_nonzero(inputs[i] != inputs[j]) == 1:
            pairs += [((side, i), (side, j)) for side in (0, 1)]
    best = Stays(np.full(len(nodes), -np.inf), np.zeros((len(nodes), inputs.shape[1])))
    for (side, i), (other_side, j) in pairs:
        first, second = turn[side, :, i], turn[other_side, :, j]
        share = first / np.where(first == second, 1.0, first - second)  # of the second motion
        mixed = (1 - share) * growth[side, :, i] + share * growth[other_side, :, j]
        is_slower = (first * second <= 0) & (mixed > best.growth)
        best.growth[is_slower] = mixed[is_slower]
        best.u[is_slower] = inputs[i] + share[is_slower, None] * (inputs[j] - inputs[i])
    return best
