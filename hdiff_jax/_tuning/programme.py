"""The objective for families that a convex programme fits anew for each differentiator."""

import dataclasses
import math
from typing import Any

import numpy as np
from tqdm import tqdm

from .._errors import ConvergenceError, InputError
from .._gain.convex.fitter import Fitter, fit_convex
from .._gain.descent.loop import Step, minimise
from .._gain.descent.optimizers import space_dilation
from .._gain.descent.variables import Variables
from .._gain.result import GainEstimate
from .._gain.value import System
from .._precision import as_arrays
from .._progress import progress_bar

# The family is grown afresh when a gain has moved by this much, in its logarithm.
_REGROW = 0.5


class BestOfFamily:
    """The programme's value, with its gradient from the duals. Only the end result is searched."""

    def __init__(self, system: System, variables: Variables, rtol: float) -> None:
        self.system, self.variables, self.rtol = system, variables, rtol
        self.steps = 16 if variables.free == ("L",) else 40
        self.tolerance = rtol / 2
        self.fitter = Fitter(system, variables.storage, rtol, progress_bar("", None, False))
        self.grown_at = np.full(system.diff.order, np.inf)

    def optimizer(self, steps: int) -> Any:
        return space_dilation()

    def _step(self, x: dict[str, Any]) -> Step | None:
        diff = self.variables.decode(x)[0]
        if np.abs(np.log(diff.gains) - self.grown_at).max() > _REGROW:
            self.fitter.move(diff, self.variables.storage)
            solution: Any = self.fitter.grow()[0]
            self.grown_at = np.log(diff.gains)
        else:
            self.fitter.move(diff)
            if (solution := self.fitter.settle()) is None:
                return None
        slopes = self.fitter.slopes(solution)
        by_name = {"gains": slopes, "L": slopes @ np.arange(1, diff.order + 1)}
        gradient = {name: by_name[name] for name in x}
        return Step(*as_arrays((x, solution.gamma, math.log(solution.gamma), gradient)))

    def evaluate(self, x: dict[str, Any], done: float) -> Step | None:
        try:
            return self._step(x)
        except (ConvergenceError, InputError):
            self.grown_at[:] = np.inf
            return None


def tune_convex(
    objective: BestOfFamily, bar: tqdm, method: Any = minimise
) -> tuple[GainEstimate, list[Step]]:
    """Minimise the programme's value, then fit and search V at the best gains."""
    first = objective._step(objective.variables.start())
    path, best, stationary = method(objective, first, bar)
    system = dataclasses.replace(objective.system, diff=objective.variables.decode(best.x)[0])
    family = objective.variables.storage._rescaled(system.diff)
    result = fit_convex(system, family, objective.rtol, progress=not bar.disable)
    return dataclasses.replace(result, converged=stationary and result.converged), path
