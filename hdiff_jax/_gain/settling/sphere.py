"""States on the unit sphere of three states: even meshes, and where a function is least.

Cusps and jumps mostly lie on the coordinate planes, and a power such as ⌈x⌋^(1/3) changes by much
within a thin layer next to them. So distances from a plane count by their logarithms too.
"""

import itertools
from collections.abc import Callable

import numpy as np

# A state on a jump is moved off it by this much.
OFF_PLANE = 1e-30

# A mesh has rings this far from each plane. Their cube roots are 0, 0.05 and 0.16.
_RINGS = (OFF_PLANE, 1e-4, 4e-3)
# States are apart if their distances from a plane differ by this many decades, down to so many.
_DECADES_APART, _DECADES = 2, 8
# A descent makes so many trials around each state, at each of these shares of the spacing.
_TRIALS, _RADII = 8, (0.3, 0.15, 0.08, 0.04)


def _normalised(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def mesh(count: int) -> np.ndarray:
    """A Fibonacci lattice of ``count`` vectors on a half sphere, and the rings: (states, 3)."""
    heights = (np.arange(count) + 0.5) / count
    angles = np.pi * (1 + np.sqrt(5)) * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    parts = [np.column_stack([heights, radii * np.cos(angles), radii * np.sin(angles)])]
    # T is even and f is odd, so one side of a plane stands for both.
    around = 2 * int(np.sqrt(count))
    angles = 2 * np.pi * (np.arange(around) + 0.5) / around
    for axis, distance in itertools.product(range(3), _RINGS):
        parts.append(np.insert([np.cos(angles), np.sin(angles)], axis, distance, axis=0).T)
    # Two planes meet on an axis, with four ways to lie next to it.
    for axis, signs in itertools.product(range(3), itertools.product((-1.0, 1.0), repeat=2)):
        parts.append(np.insert(np.array(signs) * OFF_PLANE, axis, 1.0)[None])
    return _normalised(np.concatenate(parts))


def least_apart(units: np.ndarray, values: np.ndarray, spacing: float) -> np.ndarray:
    """The index of the least value in each cube of the side ``spacing``, in rising order."""
    order = np.argsort(values)
    decades = np.log10(np.maximum(np.abs(units[order]), 10.0**-_DECADES))
    cubes = np.hstack([units[order] // spacing, decades // _DECADES_APART]).astype(np.int16)
    keys = cubes.view(f"V{cubes.strides[0]}").ravel()  # rows as bytes, which sort much faster
    return order[np.sort(np.unique(keys, return_index=True)[1])]


def valleys(
    function: Callable[[np.ndarray], np.ndarray], units: np.ndarray, spacing: float, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Up to ``count`` states at which ``function`` is locally least, and its values there.

    They descend from the best of ``units``, (states, 3), that lie about ``spacing`` apart.
    """
    values = function(units)
    chosen = least_apart(units, values, spacing)[:count]
    units, values = units[chosen], values[chosen]
    random = np.random.default_rng(0)
    for radius in _RADII:
        # A coordinate moves by little more than its own size, so that a state can follow a plane.
        reach = np.minimum(radius * spacing, 2 * np.abs(units))[:, None]
        trials = _normalised(units[:, None] + reach * random.normal(size=(len(units), _TRIALS, 3)))
        tried = function(trials.reshape(-1, 3)).reshape(-1, _TRIALS)
        is_lower = tried.min(axis=1) < values
        units[is_lower] = trials[is_lower, tried.argmin(axis=1)[is_lower]]
        values = np.minimum(values, tried.min(axis=1))
    return units, values
