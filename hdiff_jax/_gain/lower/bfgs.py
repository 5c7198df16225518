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
# The valleys are curved, so a fresh Hessian beats further updates. It is taken when the steps
# have cost about as much as it does: after half as many as there are variables, or this many.
_LEAST_STEPS = 70
# Added to every curvature, so that first steps along flat directions stay of order 1.
_LEAST_CURVATURE = 3e-2


def minimise(objective: Objective, x: np.ndarray, rounds: int, tolerance: float) -> np.ndarray:
    """Descend from each row of ``x``, until a round of steps gains less than ``tolerance``."""
    x, rows = x.copy(), np.arange(len(x))
    for _ in range(rounds):
        x[rows], gained = _round(objective, x[rows], rows)
        rows = rows[gained > tolerance]
        if not len(rows):
            break
    return x


def _round(objective: Objective, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points reached, and the fall in value. Each point is at its own stage of line search."""
    value, slope = objective(x, rows)
    inverses = [_inverse_curvature(objective, *each) for each in zip(x, slope, rows, strict=True)]
    direction = -np.array([h @ g for h, g in zip(inverses, slope, strict=True)])
    step, short, long = np.ones(len(x)), np.zeros(len(x)), np.full(len(x), np.inf)
    earlier = value.copy()
    for _ in range(max(_LEAST_STEPS, x.shape[1] // 2)):
        move = step[:, None] * direction
        new_value, new_slope = objective(x + move, rows)
        expected, remaining = (slope * move).sum(axis=1), (new_slope * move).sum(axis=1)
        falls = (new_value < value + _DECREASE * expected) & np.isfinite(new_value + remaining)
        accepted = falls & (remaining > _CURVATURE * expected)
        long, short = np.where(falls, long, step), np.where(falls, step, short)
        step = np.where(np.isinf(long), 3 * step, np.where(short > 0, (short + long) / 2, long / 4))
        for i in np.flatnonzero(accepted):
            _update(inverses[i], move[i], new_slope[i] - slope[i])
            direction[i] = blas.dsymv(-1.0, inverses[i], new_slope[i])
        x[accepted] += move[accepted]
        value[accepted], slope[accepted] = new_value[accepted], new_slope[accepted]
        step[accepted], short[accepted], long[accepted] = 1.0, 0.0, np.inf
    return x, earlier - value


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
    return np.asfortranarray(axes / (np.abs(curvatures) + _LEAST_CURVATURE) @ axes.T)


def _update(inverse: np.ndarray, move: np.ndarray, change: np.ndarray) -> None:
    """The BFGS update of the upper triangle of an inverse Hessian, in place."""
    image, rho = blas.dsymv(1.0, inverse, change), 1 / (move @ change)
    partner = (1 + rho * (change @ image)) / 2 * move - image
    blas.dsyr2(rho, move, partner, a=inverse, overwrite_a=True)
