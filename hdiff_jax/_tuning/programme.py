"""The objective for families that a convex programme fits anew for each differentiator."""

import dataclasses
import math
from typing import Any

import numpy as np
from tqdm import tqdm

from .._differentiator import Differentiator
from .._errors import ConvergenceError, InputError
from .._gain.convex.fitter import Fitter, fit_convex
from .._gain.convex.programme import Solution
from .._gain.descent.loop import Step, minimise
from .._gain.descent.optimizers import space_dilation
from .._gain.descent.variables import Variables
from .._gain.result import GainEstimate
from .._gain.value import System
from .._precision import as_arrays
from .._progress import progress_bar

# At order 2 the family is grown afresh when a gain has moved by this much in its logarithm, so
# that a spline's knots follow. Above it that is dear, and polynomials have nothing to move.
_REGROW = 0.5
# There, tuning also makes do with a smaller family: the optimum moves less than its value does.
_GROWTH = 3.0


class BestOfFamily:
    """The programme's value, with its gradient from the duals. Only the end result is searched."""

    def __init__(self, system: System, variables: Variables, rtol: float) -> None:
        self.system, self.variables, self.rtol = system, variables, rtol
        self.steps = 16 if variables.free == ("L",) else 40
        self.tolerance = rtol / 2
        self.fitter = Fitter(system, variables.storage, rtol, progress_bar("", None, False))
        self.grown_at: np.ndarray | None = None

    def optimizer(self, steps: int) -> Any:
        return space_dilation()

    def _solution(self, diff: Differentiator) -> Solution | None:
        here, low_order = np.log(diff.gains), diff.order == 2
        if self.grown_at is None or (low_order and np.abs(here - self.grown_at).max() > _REGROW):
            self.fitter.move(diff, self.variables.storage)
            self.grown_at = here
            return (self.fitter.grow() if low_order else self.fitter.grow(share=_GROWTH))[0]
        self.fitter.move(diff)
        return self.fitter.settle()

    def step(self, x: dict[str, Any]) -> Step | None:
        """Like `evaluate`, but it raises if no family holds a storage function."""
        diff = self.variables.decode(x)[0]
        if (solution := self._solution(diff)) is None:
            return None
        slopes = self.fitter.slopes(solution)
        by_name = {"gains": slopes, "L": slopes @ np.arange(1, diff.order + 1)}
        gradient = {name: by_name[name] for name in x}
        return Step(*as_arrays((x, solution.gamma, math.log(solution.gamma), gradient)))

    def evaluate(self, x: dict[str, Any], done: float) -> Step | None:
        try:
            return self.step(x)
        except (ConvergenceError, InputError):
            self.grown_at = None
            return None


def tune_convex(
    objective: BestOfFamily, bar: tqdm, method: Any = minimise
) -> tuple[GainEstimate, list[Step]]:
    """Minimise the programme's value, then fit and search V at the best gains."""
    first = objective.step(objective.variables.start())
    path, best, stationary = method(objective, first, bar)
    system = dataclasses.replace(objective.system, diff=objective.variables.decode(best.x)[0])
    family = objective.variables.storage._rescaled(system.diff)
    result = fit_convex(system, family, objective.rtol, progress=not bar.disable)
    return dataclasses.replace(result, converged=stationary and result.converged), path
