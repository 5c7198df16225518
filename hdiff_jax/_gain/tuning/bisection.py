"""The paper's one-dimensional search for the best scaling L*.

Two peaks of the critical γ often tie at L*, so γ̂ has a kink there. Bisection on the sign of dγ̂/dL
does not mind that. It works in log L. It begins without a bracket, and strides downhill until the
slope changes sign.
"""

import math

from tqdm import tqdm

from .loop import Evaluation, Minimised, Objective

# The longest step in log L.
_STRIDE = 1.0
# Ample: some twenty strides cross the default bounds, and as many halvings reach the tolerance.
_MAX_STEPS = 80
# The search ends at a step in log L below this share of the objective's tolerance in log γ. That
# allows for a slope of up to its inverse.
_LAST_STEP = 0.1


def bisect_scaling(objective: Objective, first: Evaluation, bar: tqdm) -> Minimised:
    """The `Minimiser` for an objective whose only variable is L."""
    low, high = -math.inf, math.inf
    path = [first]
    x = first.x
    for _ in range(_MAX_STEPS):
        here = float(x["L"])
        point = objective.evaluate(x, 1.0)
        bar.update()
        if point is None:
            # Past the admissible scalings, turn back towards the last good one.
            too_large = here > path[-1].x["L"]
        else:
            too_large = point.gradient["L"] > 0
            path.append(point)
        if too_large:
            high = here
        else:
            low = here
        middle = min(max((low + high) / 2, here - _STRIDE), here + _STRIDE)
        x = objective.variables.clip({"L": middle})
        if abs(x["L"] - here) < _LAST_STEP * objective.tolerance:
            return Minimised(path, stationary=True)
    return Minimised(path, stationary=False)
