"""Lowering γ̂ by descent on its smoothed maximum, from any start to a confirmed bound.

A start that is no storage function is first repaired. And an optimiser seeks out just those
parameters at which the search is blind. So a *stronger* search, from a finer mesh, checks its
result. If that finds a peak that was missed, the descent goes on with that part of it in view.
"""

import dataclasses
import math

from tqdm import tqdm

from hdiff_jax._core.exceptions import ConvergenceError
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Problem
from hdiff_jax._gain.upper.confirm import checked_estimate
from hdiff_jax._gain.upper.result import GainEstimate

from .loop import Evaluation, Minimiser, best_of, minimise, run
from .optimizers import decaying_adam
from .smoothed import SmoothedMax
from .variables import Variables, Vector

# After so many descents that each end on a newly missed peak, the result counts as unconverged.
_DESCENTS = 3
# The most steps of a repair. It usually ends long before.
_REPAIR_STEPS = 1000
# The first admissible point lies next to a pole of γ̂, so a repair goes on for so many more.
_REPAIR_MARGIN = 50
# Its learning rate falls from steps of about 5% in a parameter to 0.5%. It need not settle.
_FIRST_REPAIR_RATE = 0.05
_LAST_REPAIR_RATE = 0.005


def fit_by_descent(problem: Problem, family: Storage, rtol: float, progress: bool) -> GainEstimate:
    """γ̂ with all of the family's parameters trained."""
    variables = Variables(problem, family.complete(problem.system), free=("storage",))
    with progress_bar("training", None, progress) as bar:
        result, _ = descend(variables, rtol, bar, minimise)
    return result


def descend(
    variables: Variables, rtol: float, bar: tqdm, minimiser: Minimiser
) -> tuple[GainEstimate, list[Evaluation]]:
    """The bound at the best point, and every point on the way."""
    objective = SmoothedMax(variables, rtol)
    first = _first_point(objective, bar)
    history: list[Evaluation] = []
    for _ in range(_DESCENTS):
        found = minimiser(objective, first, bar)
        history += found.path
        result = objective.confirm(found.best)
        if result is not None:
            return dataclasses.replace(result, converged=found.stationary), history
        # The missed peak may be a pole: then go back to the last point that is still admissible.
        for point in [found.best, *reversed(history)]:
            again = objective.evaluate(point.x, 0.0)
            if again is not None:
                first = again
                break
    result = checked_estimate(*objective.variables.decode(first.x))
    return dataclasses.replace(result, converged=False), history


def _first_point(objective: SmoothedMax, bar: tqdm) -> Evaluation:
    """The start. If it is no storage function and may be changed, it is first made one."""
    variables = objective.variables
    x = variables.start()
    problem, storage = variables.decode(x)
    storage.check(problem.system)
    first = objective.evaluate(x, 0.0)
    if first is not None:
        return first

    if x.keys() <= variables.bounds.keys():
        # None of V's parameters is free, so this raises the error that says what is wrong with it.
        checked_estimate(problem, storage)
    first = objective.evaluate(_repaired(objective, x, bar), 0.0)
    if first is None:
        raise ConvergenceError(
            f"no storage function was found in the {storage.name} family, so there is no bound. "
            "Nothing shows that the gains are unstable; try other starting parameters, or a "
            "richer family"
        )
    return first


def _repaired(objective: SmoothedMax, x: Vector, bar: tqdm) -> Vector:
    """Variables at which V is a storage function, if a descent from x finds some; or else x."""
    repair = SmoothedMax(objective.variables, objective.rtol, repairing=True)
    first = repair.evaluate(x, 0.0)
    if first is None:
        return x

    def enough(path: list[Evaluation]) -> bool:
        return sum(point.gamma < math.inf for point in path) > _REPAIR_MARGIN

    optimizer = decaying_adam(_REPAIR_STEPS, _FIRST_REPAIR_RATE, _LAST_REPAIR_RATE)
    return best_of(run(repair, first, optimizer, _REPAIR_STEPS, bar, enough)).x
