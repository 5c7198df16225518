"""L-BFGS with backtracking, for an objective that is a compiled loop over a recording.

Optax gives the direction. The line search is in Python: Optax's own would trace the objective into
itself, and so compile the loop again. An objective may also give up early on a poor trial.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

# A descent takes about 15 steps, and seldom gets to this limit.
_MAX_STEPS = 60

# Progress is judged over so many steps, since a single one may gain little on a rough objective.
_JUDGED_STEPS = 3

# The lengths that the line search tries in turn. The last is 0.0003 of the first.
_LENGTHS = 0.4 ** np.arange(10)

# A step must gain this share of what the slope promises: Armijo's rule, with its customary value.
_ARMIJO = 1e-4

_LBFGS = optax.scale_by_lbfgs()
_precondition = jax.jit(_LBFGS.update)

# (u, ceiling) → the value and the gradient at u. A value above the ceiling may come as infinity.
Objective = Callable[[np.ndarray, float], tuple[float, np.ndarray]]


class Iterate(NamedTuple):
    """A point u (variable,), with the value and the gradient of the objective there."""

    u: np.ndarray
    value: float
    gradient: np.ndarray


def lowest(objective: Objective, places: np.ndarray) -> np.ndarray:
    """The first of the ``places`` (place, variable) with the least value."""
    best = places[0]
    least = np.inf
    for u in places:
        value, _ = objective(u, least)
        if value < least:
            best = u
            least = value
    return best


def descend(objective: Objective, start: np.ndarray, tolerance: float) -> Iterate:
    """Go downhill from ``start`` until a few steps together gain less than ``tolerance``.

    No step changes a variable by more than 1, which must therefore be a large change.
    """
    point = Iterate(start, *objective(start, np.inf))
    empty_memory = _LBFGS.init(start)
    memory = empty_memory
    values = [point.value]
    for _ in range(_MAX_STEPS):
        direction, memory = _precondition(point.gradient, memory, point.u)
        uphill = np.asarray(direction)
        if not uphill @ point.gradient > 0:
            # The remembered curvature misleads, or is NaN.
            uphill = point.gradient
            memory = empty_memory
        lower = _backtrack(objective, point, uphill / max(1.0, np.abs(uphill).max()))
        if lower is None:
            break
        point = lower
        values.append(point.value)
        if len(values) > _JUDGED_STEPS and values[-1 - _JUDGED_STEPS] - point.value < tolerance:
            break
    return point


def _backtrack(objective: Objective, point: Iterate, uphill: np.ndarray) -> Iterate | None:
    """The end of the longest step against ``uphill`` that gains enough; None if none does."""
    slope = uphill @ point.gradient
    for length in _LENGTHS:
        u = point.u - length * uphill
        value, gradient = objective(u, point.value)
        if value <= point.value - _ARMIJO * length * slope:
            return Iterate(u, value, gradient)
    return None
