"""BFGS on a batch of small problems at once.

One evaluation of an orbit costs little more than NumPy's call overhead, so dozens of starts
together take about as long as two or three would in SciPy's optimisers, one after another.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

# Maps points, and the problem that each belongs to, to values and gradients.
Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# The weak Wolfe conditions, with their textbook constants; they suit kinks too.
_DECREASE, _CURVATURE = 1e-4, 0.9
# Progress is judged over this many evaluations, as single steps along a valley can be tiny.
_WINDOW = 60
# No first step is longer than the gradient over this curvature, in variables of order 1.
_LEAST_CURVATURE = 1e-4


def minimise(objective: Objective, x: np.ndarray, steps: int, tolerance: float) -> np.ndarray:
    """Descend from each row of ``x``, until a window of steps gains less than ``tolerance``."""
    result, rows = x.copy(), np.arange(len(x))
    x = x.copy()
    value, slope = objective(x, rows)
    inverses = [_inverse_curvature(objective, x[row], slope[row], row) for row in rows]
    direction = -np.array([h @ g for h, g in zip(inverses, slope, strict=True)])
    step, short, long = np.ones(len(x)), np.zeros(len(x)), np.full(len(x), np.inf)
    earlier = value.copy()
    for count in range(1, steps + 1):
        move = step[:, None] * direction
        new_value, new_slope = objective(x + move, rows)
        expected, remaining = (slope * move).sum(axis=1), (new_slope * move).sum(axis=1)
        falls = (new_value < value + _DECREASE * expected) & np.isfinite(new_value + remaining)
        accepted = falls & (remaining > _CURVATURE * expected)
        long, short = np.where(falls, long, step), np.where(falls, step, short)
        step = np.where(np.isinf(long), 3 * step, np.where(short > 0, (short + long) / 2, long / 4))
        for i in np.flatnonzero(accepted):
            h = inverses[rows[i]]
            _update(h, move[i], new_slope[i] - slope[i])
            direction[i] = blas.dsymv(-1.0, h, new_slope[i])
        x[accepted] += move[accepted]
        value[accepted], slope[accepted] = new_value[accepted], new_slope[accepted]
        step[accepted], short[accepted], long[accepted] = 1.0, 0.0, np.inf
        if count % _WINDOW == 0:
            result[rows] = x
            moving = earlier - value > tolerance
            rows, x, value, slope, direction, step, short, long = (
                part[moving] for part in (rows, x, value, slope, direction, step, short, long)
            )
            earlier = value.copy()
            if not len(rows):
                break
    result[rows] = x
    return result


def _inverse_curvature(
    objective: Objective, x: np.ndarray, slope: np.ndarray, row: int
) -> np.ndarray:
    """The inverse of the Hessian by differences, with its eigenvalues made positive."""
    # Near the square root of the rounding error; blocks of 32 points stay in the cache.
    shift = 1e-7
    blocks = np.array_split(x + shift * np.eye(len(x)), len(x) // 32 + 1)
    slopes = np.concatenate([objective(block, np.full(len(block), row))[1] for block in blocks])
    hessian = (slopes - slope) / shift
    if not np.isfinite(hessian).all():
        return np.eye(len(x), order="F")
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    floor = _LEAST_CURVATURE + np.linalg.norm(slope)
    return np.asfortranarray(axes / (np.abs(curvatures) + floor) @ axes.T)


def _update(inverse: np.ndarray, move: np.ndarray, change: np.ndarray) -> None:
    """The BFGS update of the upper triangle of an inverse Hessian, in place."""
    image, rho = blas.dsymv(1.0, inverse, change), 1 / (move @ change)
    partner = (1 + rho * (change @ image)) / 2 * move - image
    blas.dsyr2(rho, move, partner, a=inverse, overwrite_a=True)
