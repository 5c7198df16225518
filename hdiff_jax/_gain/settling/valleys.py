"""Where a function on the unit sphere of three states is locally least: its *valleys*.

The search takes the best state of a mesh in each neighbourhood, and improves it by random trials at
a shrinking distance. It uses no gradient, as the function has the jumps of the dynamics.

Cusps and jumps mostly lie on the coordinate planes, and a power such as ⌈x⌋^(1/3) changes by much
within a thin layer next to them. So the mesh has rings of states in that layer, and distances from
a plane count by their logarithms too.
"""

import itertools
from collections.abc import Callable

import numpy as np

# A state on a jump is moved off it by this much, which leaves even its cube root negligible.
OFF_PLANE = 1e-30

# A mesh has rings this far from each plane. Their cube roots are about 0, 0.05 and 0.16.
_RINGS = (OFF_PLANE, 1e-4, 4e-3)
# States are in different neighbourhoods if their distances from a plane differ by so many decades.
_DECADES_APART = 2
# All distances below this count as one.
_LEAST_DISTANCE = 1e-8
# The trials around each state in a round. More find deeper valleys, and cost in proportion.
_TRIALS = 8
# How far the trials of each round reach, as shares of a neighbourhood's side.
_RADII = (0.3, 0.15, 0.08, 0.04)
# A coordinate's reach is at most so many times its own size, so that a state can follow a plane.
_RELATIVE_REACH = 2


def half_sphere(count: int) -> np.ndarray:
    """``count`` even unit vectors, and more next to the planes and axes, shaped (states, 3).

    The Lyapunov function is even and the dynamics are odd, so half of the sphere stands for all.
    """
    # A Fibonacci lattice: even heights, each turned by the golden angle against the last.
    heights = (np.arange(count) + 0.5) / count
    angles = np.pi * (1 + np.sqrt(5)) * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    parts = [np.column_stack([heights, radii * np.cos(angles), radii * np.sin(angles)])]

    # The states of a ring lie about as far apart as those of the lattice.
    ring_states = 2 * int(np.sqrt(count))
    ring_angles = 2 * np.pi * (np.arange(ring_states) + 0.5) / ring_states
    ring = [np.cos(ring_angles), np.sin(ring_angles)]
    for axis, distance in itertools.product(range(3), _RINGS):
        parts.append(np.insert(ring, axis, distance, axis=0).T)

    # Two planes meet on an axis, with four ways to lie next to it.
    for axis, signs in itertools.product(range(3), itertools.product((-1.0, 1.0), repeat=2)):
        parts.append(np.insert(np.array(signs) * OFF_PLANE, axis, 1.0)[None])
    return _normalised(np.concatenate(parts))


def least_apart(units: np.ndarray, values: np.ndarray, spacing: float) -> np.ndarray:
    """The index of the least value in each neighbourhood, from the least of all upward.

    ``units`` is shaped (states, 3) and ``values`` (states,). A neighbourhood is a cube of the side
    ``spacing``, cut further by the decades of the distances from the planes.
    """
    rising = np.argsort(values)
    cubes = units[rising] // spacing
    decades = np.log10(np.maximum(np.abs(units[rising]), _LEAST_DISTANCE))
    neighbourhoods = np.hstack([cubes, decades // _DECADES_APART]).astype(np.int16)
    # Each row as one string of bytes, which sorts much faster.
    keys = neighbourhoods.view(f"V{neighbourhoods.strides[0]}").ravel()
    _, first_of_each = np.unique(keys, return_index=True)
    return rising[np.sort(first_of_each)]


def valleys(
    function: Callable[[np.ndarray], np.ndarray], units: np.ndarray, spacing: float, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Up to ``count`` valleys, shaped (valleys, 3), and the values there, shaped (valleys,).

    ``function`` takes (states, 3) to (states,). The search starts from the best of ``units``,
    (states, 3), that lie about ``spacing`` apart.
    """
    values = function(units)
    starts = least_apart(units, values, spacing)[:count]
    units = units[starts]
    values = values[starts]
    random = np.random.default_rng(0)
    for radius in _RADII:
        reach = np.minimum(radius * spacing, _RELATIVE_REACH * np.abs(units))
        steps = reach[:, None] * random.normal(size=(len(units), _TRIALS, 3))
        trials = _normalised(units[:, None] + steps)
        trial_values = function(trials.reshape(-1, 3)).reshape(-1, _TRIALS)
        best_trials = trial_values.argmin(axis=1)
        best_values = trial_values.min(axis=1)
        is_lower = best_values < values
        units[is_lower] = trials[is_lower, best_trials[is_lower]]
        values = np.minimum(values, best_values)
    return units, values


def _normalised(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))
