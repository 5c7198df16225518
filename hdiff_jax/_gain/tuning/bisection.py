"""The paper's one-dimensional search for L*."""

import math

from tqdm import tqdm

from .loop import Objective, Step

# The bracket grows by this much in log L until the slope changes sign.
_STRIDE = 1.0
_MAX_STEPS = 80


def bisect_scaling(objective: Objective, first: Step, bar: tqdm) -> tuple[list[Step], Step, bool]:
    """Bisect on the sign of dγ̂/dL, which a kink at the optimum does not disturb."""
    low, high, path, x = -math.inf, math.inf, [first], first.x
    for _ in range(_MAX_STEPS):
        here = float(x["L"])
        if step := objective.evaluate(x, 1.0):
            path.append(step)
        bar.update()
        # Past the admissible scalings, turn back towards the last good one.
        if step.gradient["L"] > 0 if step else here > path[-1].x["L"]:
            high = here
        else:
            low = here
        middle = min(max((low + high) / 2, here - _STRIDE), here + _STRIDE)
        x = objective.variables.clip({"L": middle})
        if abs(x["L"] - here) < objective.tolerance / 10:
            return path, min(path, key=lambda step: step.gamma), True
    return path, min(path, key=lambda step: step.gamma), False
