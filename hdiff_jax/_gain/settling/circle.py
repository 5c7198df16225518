"""The motion of two states, reduced to a circle.

Write the scaled state z = x/scales as the dilation by ρ of (cos πθ, sin πθ), and call S = ρ^(−d)
its size. By homogeneity, the motion under an input u is

    dθ/dt = turn(θ, u)/S,    dS/dt = growth(θ, u).

So two functions of one *angle* θ hold all of the dynamics. The system is odd, so θ + 1 mirrors θ,
and the half circle 0 ≤ θ < 1 stands for all states.

Two kinds of angle are special, and are found here by bisection. At a *cusp* the dynamics jump or
are not smooth. On a *ray* the turn changes its sign, so that a solution can stay there.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .inclusion import Inclusion

# The two sides of a jump are looked at this far from it: well above the rounding of θ.
NUDGE = 1e-12
# Angles closer than this count as one. It leaves room for many nudges between any two.
RESOLUTION = 1e-9

# Zeros are looked for between so many even angles. Two zeros within one interval are missed.
_GRID = 2048
# The grid is shifted by this share of an interval, off the simple fractions where zeros are likely.
_GRID_SHIFT = 1 / 3
# So many halvings take an interval of the grid, 2⁻¹¹, below the rounding of θ.
_BISECTIONS = 44
# A zero is rounded to so many decimals, which puts one on an axis exactly there.
_DECIMALS = 14
# The turn is a difference of two terms. Below this share of one of them it is rounding.
_ROUNDING = 1e-15


class Flow(NamedTuple):
    """The motion at some angles, for each choice of the input: both shaped (…, choices)."""

    turn: np.ndarray
    growth: np.ndarray


def unit_vectors(angles: np.ndarray) -> np.ndarray:
    """(cos πθ, sin πθ), shaped (…, 2), with exact zeros at θ = 0, 1/2 and 1."""
    cos = np.sin(np.pi * (0.5 - angles))
    sin = np.sin(np.pi * np.minimum(angles, 1 - angles))
    return np.stack([cos, sin], axis=-1)


def angle_of(unit: np.ndarray) -> tuple[float, float]:
    """The angle θ in [0, 1), and the sign with which ``unit``, (2,), is ±(cos πθ, sin πθ)."""
    half_turns, angle = divmod(float(np.arctan2(unit[1], unit[0]) / np.pi), 1.0)
    if angle > 1 - RESOLUTION:
        half_turns += 1
        angle = 0.0
    return angle, (-1.0) ** half_turns


def widths(angles: np.ndarray) -> np.ndarray:
    """From each of the sorted angles to the next, and from the last round to the first."""
    return np.diff(angles, append=angles[0] + 1)


def flow(inclusion: Inclusion, angles: np.ndarray) -> Flow:
    """The motion at angles of any shape.

    With the weights r₁ and r₂, the velocity at the size 1 is
    ż = ρ̇·(r₁·cos, r₂·sin) + π·θ̇·(−sin, cos). Cramer's rule solves that for ρ̇ and θ̇.
    """
    units = unit_vectors(angles)
    velocity = inclusion.velocities(units)
    r1, r2 = inclusion.dilation.state_weights
    cos, sin = units[..., :1], units[..., 1:]
    determinant = r1 * cos**2 + r2 * sin**2

    radial = cos * velocity[..., 0] + sin * velocity[..., 1]
    growth = -inclusion.dilation.degree * radial / determinant

    forward = r1 * cos * velocity[..., 1]
    backward = r2 * sin * velocity[..., 0]
    is_rounding = np.abs(forward - backward) <= _ROUNDING * np.abs(forward)
    angular = np.where(is_rounding, 0.0, forward - backward)
    return Flow(angular / (np.pi * determinant), growth)


def cusps(inclusion: Inclusion) -> np.ndarray:
    """The sorted angles at which the argument of a sign, a power or an absolute value vanishes."""

    def value(number: int, angles: np.ndarray) -> np.ndarray:
        return inclusion.values(unit_vectors(angles) * inclusion.scales)[number]

    operations = inclusion.equations.operations
    arguments = {first for name, first, *_ in operations if name in ("sign", "power", "abs")}
    found = np.empty(0)
    # An inner cusp has the lower number, so the grid is fine around it for an outer one.
    for number in sorted(arguments):
        found = merged(found, _zeros(functools.partial(value, number), found))
    return found


def rays(inclusion: Inclusion, cusps: np.ndarray) -> np.ndarray:
    """The sorted angles at which the turn changes its sign under some choice of the input."""
    return _zeros(lambda angles: flow(inclusion, angles).turn, cusps)


def _zeros(function: Callable[[np.ndarray], np.ndarray], cusps: np.ndarray) -> np.ndarray:
    """Where a column of ``function(angles)``, shaped (angles, columns), changes its sign."""
    # The grid begins below θ = 0, so that a zero there lies inside it.
    even = (np.arange(-1, _GRID) + _GRID_SHIFT) / _GRID
    grid = np.union1d(even, around(cusps, 1 / _GRID, RESOLUTION))
    signs = np.sign(function(grid))
    intervals, columns = np.nonzero(signs[:-1] != signs[1:])
    if not len(intervals):
        return np.empty(0)

    low, high = grid[intervals], grid[intervals + 1]
    low_signs = signs[intervals, columns]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        middle_signs = np.sign(function(middle))[np.arange(len(middle)), columns]
        zero_is_above = middle_signs == low_signs
        low = np.where(zero_is_above, middle, low)
        high = np.where(zero_is_above, high, middle)
    return merged(np.empty(0), high.round(_DECIMALS))


def around(angles: np.ndarray, farthest: float, nearest: float, ratio: float = 2.0) -> np.ndarray:
    """Angles in [0, 1) on both sides of each given one, at distances that fall by ``ratio``."""
    count = np.log(farthest / nearest) // np.log(ratio)
    distances = farthest / ratio ** np.arange(count)
    return (angles[:, None] + np.concatenate([distances, -distances])).ravel() % 1


def merged(kept: np.ndarray, more: np.ndarray, apart: float = RESOLUTION) -> np.ndarray:
    """The sorted angles ``kept``, and those among ``more`` that lie ``apart`` from the others."""
    more = np.sort(more % 1)
    from_previous = np.diff(more, prepend=more[-1:] - 1)
    more = more[from_previous >= apart]
    if len(kept):
        # With one more angle at each end, every new angle has a neighbour on both sides.
        ring = np.concatenate([kept[-1:] - 1, kept, kept[:1] + 1])
        above = np.searchsorted(kept, more) + 1
        from_kept = np.minimum(ring[above] - more, more - ring[above - 1])
        more = more[from_kept >= apart]
    return np.union1d(kept, more)
