"""The motion of two states, reduced to a circle.

Write x/scales as the dilation by ρ of (cos πt, sin πt), and call S = ρ^(−d) the size of x. Every
settling time is proportional to S. In a time τ with dτ = d(time)/S, the motion is

    dt/dτ = turn(t, u),    dS/dτ = growth(t, u)·S.

The system is odd, so t + 1 mirrors t, and the half circle 0 ≤ t < 1 stands for all states.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .inclusion import Inclusion

# The two sides of a jump are looked at this far from it: well above the rounding of t.
NUDGE = 1e-12
# Angles closer than this count as one.
RESOLUTION = 1e-9

# Zeros are looked for between so many angles, and between more next to a cusp.
_GRID = 2048
# A turn below this share of the speed is rounding.
_ROUNDING = 1e-15
# So many halvings take an interval of the grid down to the rounding of t.
_BISECTIONS = 44


class Flow(NamedTuple):
    """The motion at some angles, for each choice of the input: both shaped (…, choices)."""

    turn: np.ndarray
    growth: np.ndarray


def unit_vectors(t: np.ndarray) -> np.ndarray:
    """(cos πt, sin πt), shaped (…, 2), with exact zeros at t = 0, 1/2 and 1."""
    return np.stack([np.sin(np.pi * (0.5 - t)), np.sin(np.pi * np.minimum(t, 1 - t))], axis=-1)


def angle_of(unit: np.ndarray) -> tuple[float, float]:
    """The angle t in [0, 1) and the sign with which ``unit`` is ±(cos πt, sin πt)."""
    whole_turns, t = divmod(float(np.arctan2(unit[1], unit[0]) / np.pi), 1.0)
    if t > 1 - RESOLUTION:
        whole_turns, t = whole_turns + 1, 0.0
    return t, (-1.0) ** whole_turns


def flow(inclusion: Inclusion, t: np.ndarray) -> Flow:
    """The motion at the angles t, of any shape."""
    units, dilation = unit_vectors(t), inclusion.dilation
    velocity = inclusion.velocities(units)
    r1, r2 = dilation.state_weights
    cos, sin = units[..., :1], units[..., 1:]
    stretch = r1 * cos**2 + r2 * sin**2
    radial = cos * velocity[..., 0] + sin * velocity[..., 1]
    forward, backward = r1 * cos * velocity[..., 1], r2 * sin * velocity[..., 0]
    is_rounding = np.abs(forward - backward) <= _ROUNDING * np.abs(forward)
    angular = np.where(is_rounding, 0.0, forward - backward)
    return Flow(angular / (np.pi * stretch), -dilation.degree * radial / stretch)


def cusps(inclusion: Inclusion) -> np.ndarray:
    """The angles at which the argument of a sign, a power or an absolute value vanishes."""

    def argument(number: int, t: np.ndarray) -> np.ndarray:
        return inclusion.values(unit_vectors(t) * inclusion.scales)[number]

    operations = inclusion.equations.operations
    arguments = {first for name, first, *_ in operations if name in ("sign", "power", "abs")}
    found = np.empty(0)
    # An inner cusp comes first, so that the grid is fine around it for an outer one.
    for number in sorted(arguments):
        found = merged(found, _zeros(functools.partial(argument, number), found))
    return found


def rays(inclusion: Inclusion, cusps: np.ndarray) -> np.ndarray:
    """The angles at which the turn changes its sign under some choice of the input."""
    return _zeros(lambda t: flow(inclusion, t).turn, cusps)


def _zeros(function: Callable[[np.ndarray], np.ndarray], cusps: np.ndarray) -> np.ndarray:
    """Where a column of ``function(t)``, shaped (angles, columns), changes its sign."""
    # The grid lies off the simple fractions, where zeros are likely, and overlaps t = 0.
    even = (np.arange(-1, _GRID) + 1 / 3) / _GRID
    grid = np.union1d(even, around(cusps, 1 / _GRID, RESOLUTION, 2.0))
    signs = np.sign(function(grid))
    cell, column = np.nonzero(signs[:-1] != signs[1:])
    low, high = grid[cell], grid[cell + 1]
    for _ in range(_BISECTIONS if len(cell) else 0):
        middle = (low + high) / 2
        stays = np.sign(function(middle))[np.arange(len(cell)), column] == signs[cell, column]
        low, high = np.where(stays, middle, low), np.where(stays, high, middle)
    # Rounding puts a zero on an axis exactly there.
    return merged(np.empty(0), high.round(14))


def around(angles: np.ndarray, farthest: float, nearest: float, ratio: float) -> np.ndarray:
    """Angles in [0, 1) on both sides of each given one, at distances that fall by ``ratio``."""
    distances = farthest / ratio ** np.arange(np.log(farthest / nearest) // np.log(ratio))
    return (angles[:, None] + np.concatenate([distances, -distances])).ravel() % 1


def merged(kept: np.ndarray, more: np.ndarray, apart: float = RESOLUTION) -> np.ndarray:
    """The sorted angles ``kept``, and those among ``more`` that lie ``apart`` from the others."""
    more = np.sort(more % 1)
    more = more[np.diff(more, prepend=more[-1:] - 1) >= apart]
    if len(kept):
        ring = np.concatenate([kept[-1:] - 1, kept, kept[:1] + 1])
        above = np.searchsorted(kept, more) + 1
        more = more[np.minimum(ring[above] - more, more - ring[above - 1]) >= apart]
    return np.union1d(kept, more)
