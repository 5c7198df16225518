"""BFGS on a batch of small problems at once.

One evaluation of an orbit costs little more than NumPy's call overhead, so dozens of starts
together take about as long as two or three would in SciPy's optimisers, one after another.

Every step evaluates one trial point of each problem, whether that begins a line search or goes on
with one, so no problem waits for another. The valleys are curved, so a fresh Hessian beats further
updates: the steps come in *rounds*, each of which starts from one by finite differences.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

# Maps points (points, variables), and the problem (points,) of each, to values and gradients.
Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# The weak Wolfe conditions, with their textbook constants; they suit kinks too. A step must give
# this share of the fall that the slope predicts,
_DECREASE = 1e-4
# and leave less than this share of the slope.
_CURVATURE = 0.9
# A step that is too short grows by this factor, until one has been too long.
_GROWTH = 3
# A step that is too long shrinks by this factor, until one has been too short.
_SHRINKAGE = 4
# A round ends when its steps have cost about as much as its Hessian: after half as many as there
# are variables, or this many.
_LEAST_STEPS = 70
# Added to every curvature, so that first steps along flat directions stay of order 1.
_LEAST_CURVATURE = 3e-2
# The finite difference: near the square root of the rounding error.
_SHIFT = 1e-7
# The Hessian's points are evaluated in blocks of at most this many, which stay in the cache.
_BLOCK = 32


def minimise(objective: Objective, x: np.ndarray, rounds: int, tolerance: float) -> np.ndarray:
    """Descend from each row of x (problems, variables), until a round gains under ``tolerance``."""
    x = x.copy()
    active = np.arange(len(x))
    for _ in range(rounds):
        x[active], fall = _round(objective, x[active], active)
        active = active[fall > tolerance]
        if not len(active):
            break
    return x


class _LineSearches:
    """Each problem's next step, between the longest too short one and the shortest too long."""

    def __init__(self, count: int) -> None:
        self.step = np.ones(count)
        self._short = np.zeros(count)
        self._long = np.full(count, np.inf)

    def advance(self, falls: np.ndarray, accepted: np.ndarray) -> None:
        """Pick the next steps. One that ``falls`` enough but is not ``accepted`` was too short."""
        self._long = np.where(falls, self._long, self.step)
        self._short = np.where(falls, self.step, self._short)
        halfway = (self._short + self._long) / 2
        inside = np.where(self._short > 0, halfway, self._long / _SHRINKAGE)
        self.step = np.where(np.isinf(self._long), _GROWTH * self.step, inside)
        self.step[accepted] = 1.0
        self._short[accepted] = 0.0
        self._long[accepted] = np.inf


def _round(objective: Objective, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points reached from x, which is overwritten, and the fall in each problem's value."""
    value, slope = objective(x, rows)
    first_value = value.copy()
    inverses = [_inverse_hessian(objective, *each) for each in zip(x, slope, rows, strict=True)]
    direction = -np.array([inverse @ g for inverse, g in zip(inverses, slope, strict=True)])
    searches = _LineSearches(len(x))
    for _ in range(max(_LEAST_STEPS, x.shape[1] // 2)):
        move = searches.step[:, None] * direction
        new_value, new_slope = objective(x + move, rows)
        # The slopes along the move, at its start and at its end. The first is negative.
        at_start = (slope * move).sum(axis=1)
        at_end = (new_slope * move).sum(axis=1)
        falls = (new_value < value + _DECREASE * at_start) & np.isfinite(new_value + at_end)
        accepted = falls & (at_end > _CURVATURE * at_start)
        searches.advance(falls, accepted)
        for i in np.flatnonzero(accepted):
            _update(inverses[i], move[i], new_slope[i] - slope[i])
            direction[i] = blas.dsymv(-1.0, inverses[i], new_slope[i])
        x[accepted] += move[accepted]
        value[accepted] = new_value[accepted]
        slope[accepted] = new_slope[accepted]
    return x, first_value - value


def _inverse_hessian(
    objective: Objective, x: np.ndarray, slope: np.ndarray, row: int
) -> np.ndarray:
    """The inverse Hessian of one problem at x (variables,), with its eigenvalues made positive.

    It is in Fortran's order, so that BLAS can update it in place.
    """
    blocks = np.array_split(x + _SHIFT * np.eye(len(x)), len(x) // _BLOCK + 1)
    slopes = np.concatenate([objective(block, np.full(len(block), row))[1] for block in blocks])
    hessian = (slopes - slope) / _SHIFT
    if not np.isfinite(hessian).all():
        return np.eye(len(x), order="F")
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return np.asfortranarray(axes / (np.abs(curvatures) + _LEAST_CURVATURE) @ axes.T)


def _update(inverse: np.ndarray, move: np.ndarray, change: np.ndarray) -> None:
    """The BFGS update of the upper triangle of an inverse Hessian H, in place.

    For the ``move`` s, the ``change`` y in the gradient and ρ = 1/(s·y), it is one symmetric
    update of rank two: H += ρ·(s·pᵀ + p·sᵀ), with p = (1 + ρ·yᵀHy)/2·s − Hy.
    """
    image = blas.dsymv(1.0, inverse, change)
    rho = 1 / (move @ change)
    partner = (1 + rho * (change @ image)) / 2 * move - image
    blas.dsyr2(rho, move, partner, a=inverse, overwrite_a=True)
