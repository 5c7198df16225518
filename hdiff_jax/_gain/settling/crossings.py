"""How long a solution takes to cross a cell of the circle, and where it can stay instead.

``circle`` defines the angle θ, the size, the turn and the growth. The circle is cut at *nodes* into
*cells*. Let φ(θ) be the time that is left from the size 1. Across a cell, under one input, it obeys

    turn·φ' + growth·φ = −1.

This is linear, so φ(near end) = duration + size_ratio·φ(far end). Collocation at Radau points gives
both numbers, backward from the far end. That method suits because the equation is stiff next to a
ray, where the turn vanishes, and there it gives the right limit φ = −1/growth.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial

from hdiff_jax._core.exceptions import ConvergenceError

from . import circle
from .circle import NUDGE, RESOLUTION
from .inclusion import Inclusion

# The cells before any is halved. A run has a row in each, which is enough for a picture.
EVEN_CELLS = 128
# A cell is halved while the turn varies by a larger factor on it, or the size grows by one. Both
# are then close enough to polynomials for the collocation.
_MOST_VARIATION = 1.5
# The limit of the work. A ray takes about 100 cells, and each choice of the input has its own rays.
_MAX_CELLS = 40_000
# Collocation at so many Radau points has the order 9.
_STAGES = 5
# A solution crosses a cell only if its turn at the start is this share of its largest there. Less
# than that marks a start on a ray, which the solution never leaves.
_LEAST_TURN = 0.1
# A turn below this share of the growth comes only from looking a nudge beside a node.
_NO_TURN = 100 * NUDGE


class Crossings(NamedTuple):
    """Leaving each node in one direction, under each input. Both are shaped (nodes, choices).

    From the size 1, the way to the next node takes the time ``duration`` and ends at the size
    ``size_ratio``. Both are 0 where the input does not take the state there.
    """

    duration: np.ndarray
    size_ratio: np.ndarray


class Stays(NamedTuple):
    """The slowest way to stay at each node."""

    growth: np.ndarray  # (nodes,): −∞ where there is no way
    u: np.ndarray  # (nodes, inputs): the input that does it


def nodes_for(inclusion: Inclusion, cusps: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Sorted angles in [0, 1), with the given ones, between which the motion varies little."""
    nodes = circle.merged(cusps, others)
    nodes = circle.merged(nodes, np.arange(EVEN_CELLS) / EVEN_CELLS)
    nodes = circle.merged(nodes, circle.around(cusps, 1 / EVEN_CELLS, RESOLUTION))
    while len(nodes) < _MAX_CELLS:
        widths = circle.widths(nodes)
        to_halve = _is_rough(inclusion, nodes, widths) & (widths > 2 * RESOLUTION)
        if not to_halve.any():
            return nodes
        nodes = np.union1d(nodes, (nodes + widths / 2)[to_halve] % 1)
    raise ConvergenceError(
        f"the motion is too rough to follow on {_MAX_CELLS} cells, so neither stability nor "
        "instability is shown"
    )


def _is_rough(inclusion: Inclusion, nodes: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Whether the motion on each cell varies too much under some input, shaped (cells,)."""
    turn, growth = _flow_along(inclusion, nodes, widths, np.linspace(0, 1, _STAGES))
    least_turn = np.abs(turn).min(axis=1)
    most_turn = np.abs(turn).max(axis=1)
    reverses = np.ptp(np.sign(turn), axis=1) > 0
    varies = most_turn > _MOST_VARIATION * least_turn
    # Across the cell, the logarithm of the size rises by at most growth·width/turn.
    rise = growth.max(axis=1) * widths[:, None]
    grows = (least_turn > 0) & (rise > np.log(_MOST_VARIATION) * least_turn)
    return np.asarray((reverses | varies | grows).any(axis=1))


def _flow_along(
    inclusion: Inclusion, starts: np.ndarray, steps: np.ndarray, shares: np.ndarray
) -> circle.Flow:
    """The flow at starts + shares·steps, shaped (cells, shares, choices).

    ``starts`` and the signed ``steps`` are shaped (cells,). The ends are moved a nudge inside, as
    the dynamics may jump there.
    """
    nudge = NUDGE / np.abs(steps)[:, None]
    inside = np.clip(shares[None], nudge, 1 - nudge)
    return circle.flow(inclusion, starts[:, None] + steps[:, None] * inside)


@functools.cache
def _radau() -> tuple[np.ndarray, np.ndarray]:
    """Radau's points in (0, 1], and the matrix from values there to integrals from 0 to there."""
    # On [−1, 1] they are the roots of Pₛ − Pₛ₋₁, with Legendre's polynomials P and s stages.
    # All are real, but newer versions of NumPy return them as complex numbers.
    roots = legendre.legroots([0] * (_STAGES - 1) + [-1, 1]).real
    points = (np.sort(roots) + 1) / 2
    powers = polynomial.polyvander(points, _STAGES)
    integrals = powers[:, 1:] / np.arange(1, _STAGES + 1)
    return points, integrals @ np.linalg.inv(powers[:, :-1])


def crossings_from(inclusion: Inclusion, nodes: np.ndarray, direction: int) -> Crossings:
    """From each node to the next one in the ``direction``, 1 or −1."""
    points, integrate = _radau()
    next_nodes = np.roll(nodes, -direction)
    steps = direction * ((direction * (next_nodes - nodes)) % 1)
    # The points count from the far end, so the last one is the start.
    flow = _flow_along(inclusion, nodes, steps, 1 - points)
    # From here on the axes are (cells, choices, points).
    speed = flow.turn.transpose(0, 2, 1) / steps[:, None, None]  # in cells per unit of time
    growth = flow.growth.transpose(0, 2, 1)
    leaves_start = speed[..., -1] > _LEAST_TURN * speed.max(axis=2)
    crosses = (speed > 0).all(axis=2) & leaves_start
    slowness = crosses[..., None] / np.where(crosses[..., None], speed, 1.0)

    # At each point, φ − ∫ growth·slowness·φ = ∫ slowness + φ(far end). The first term on the right
    # gives the duration, and the second the size ratio.
    matrix = np.eye(_STAGES) - integrate * (growth * slowness)[..., None, :]
    right_sides = np.stack([slowness @ integrate.T, np.ones_like(slowness)], axis=-1)
    at_start = np.linalg.solve(matrix, right_sides)[..., -1, :]
    duration, size_ratio = np.moveaxis(at_start, -1, 0)

    # Growth by a factor of e within the finest cell is beyond the method. Leave that crossing out.
    crosses &= (growth * slowness).max(axis=2) < 1
    return Crossings(duration * crosses, size_ratio * crosses)


class _SideMotion(NamedTuple):
    """The motion on one side of a node, 0 below it and 1 above, under one choice of the input."""

    side: int
    choice: int


def stays_at(inclusion: Inclusion, nodes: np.ndarray) -> Stays:
    """Mix two motions that turn opposite ways so that the angle stays, and keep the slowest mix."""
    choices = inclusion.choices
    turn, growth = circle.flow(inclusion, nodes + np.array([[-NUDGE], [NUDGE]]))
    # A motion may run along a jump without being pressed against it. Beside it, it turns a bit.
    turn[np.abs(turn) < _NO_TURN * np.abs(growth)] = 0.0

    best = Stays(np.full(len(nodes), -np.inf), np.zeros((len(nodes), choices.shape[1])))
    for first, second in _mixable_motions(inclusion):
        first_turn = turn[first.side, :, first.choice]
        second_turn = turn[second.side, :, second.choice]
        are_opposed = first_turn * second_turn <= 0
        # With this share of the second motion, the turns cancel.
        share = first_turn / np.where(first_turn == second_turn, 1.0, first_turn - second_turn)
        first_growth = growth[first.side, :, first.choice]
        second_growth = growth[second.side, :, second.choice]
        mixed_growth = (1 - share) * first_growth + share * second_growth

        is_slower = are_opposed & (mixed_growth > best.growth)
        first_u, second_u = choices[first.choice], choices[second.choice]
        best.growth[is_slower] = mixed_growth[is_slower]
        best.u[is_slower] = first_u + share[is_slower, None] * (second_u - first_u)
    return best


def _mixable_motions(inclusion: Inclusion) -> Iterator[tuple[_SideMotion, _SideMotion]]:
    """The pairs of motions every mix of which is a solution."""
    choices = inclusion.choices
    # The two sides of a node mix as in Filippov's sliding motion. On a ray they are the same.
    for choice in range(len(choices)):
        yield _SideMotion(0, choice), _SideMotion(1, choice)
    if not inclusion.is_affine:
        return
    # Two inputs that differ in one entry mix to an input between them.
    for i, j in itertools.combinations(range(len(choices)), 2):
        if np.count_nonzero(choices[i] != choices[j]) == 1:
            for side in (0, 1):
                yield _SideMotion(side, i), _SideMotion(side, j)
