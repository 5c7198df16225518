"""The objective for families that a convex programme fits anew at each step."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from .._cache import cached_jit
from .._errors import ConvergenceError, InputError
from .._precision import as_arrays
from .._storage.base import Storage
from .._systems.problem import Problem
from .._upper.fitter import Fitter, fit_convex
from .._upper.programme import Solution, by_duals, lagrangian
from .._upper.result import GainEstimate
from .loop import Step
from .optimizers import space_dilation
from .variables import Variables

# At order 2 the family is grown afresh when a variable has moved by this much, so that a spline's
# knots follow. Above it that is dear, and polynomials have nothing to move.
_REGROW = 0.5
# There, tuning also makes do with a smaller family: the optimum moves less than its value does.
_GROWTH = 3.0
# The value creeps up to its limit, and one that is taken too early passes for a gain.
_SETTLED = 0.01


@cached_jit
def _gradient(variables: Variables, x: Any, storage: Storage, *duals: Array) -> Any:
    return jax.grad(lambda x: lagrangian(variables.decode(x)[0], storage, *duals))(x)


class BestOfFamily:
    """The programme's value, with its gradient from the duals. Only the end result is searched."""

    def __init__(self, variables: Variables, rtol: float) -> None:
        self.variables, self.rtol, self.tolerance = variables, rtol, rtol / 2
        self.steps = 16 if variables.free == ("L",) else 40
        self.fitter = Fitter(variables.problem, variables.storage, rtol)
        self.grown_at: np.ndarray | None = None

    def optimizer(self, steps: int) -> Any:
        return space_dilation()

    def _solution(self, problem: Problem, here: np.ndarray) -> Solution | None:
        low_order = problem.system.order <= 2
        if self.grown_at is None or (low_order and np.abs(here - self.grown_at).max() > _REGROW):
            self.fitter.move(problem.system, self.variables.storage)
            self.grown_at = here
            growth = {} if low_order else {"share": _GROWTH}
            return self.fitter.grow(None, settled=_SETTLED, **growth)[0]
        self.fitter.move(problem.system)
        return self.fitter.settle(_SETTLED)

    def step(self, x: dict[str, Any], problem: Problem) -> Step | None:
        """Like `evaluate`, but it raises if no family holds a storage function."""
        x = as_arrays(x)
        # L moves the last gain n times as far.
        here = np.hstack([v * (problem.system.order if k == "L" else 1) for k, v in x.items()])
        if (solution := self._solution(problem, here)) is None:
            return None
        gradient = by_duals(_gradient, solution, as_arrays(self.variables), x)
        return Step(*as_arrays((x, solution.gamma, math.log(solution.gamma), gradient)))

    def evaluate(self, x: dict[str, Any], done: float) -> Step | None:
        try:
            # Finding no storage function takes far longer than finding an instability.
            problem = self.variables.decode(x)[0]
            return None if problem.instability() else self.step(x, problem)
        except (ConvergenceError, InputError):
            self.grown_at = None
            return None


def tune_convex(objective: BestOfFamily, bar: tqdm, method: Any) -> tuple[GainEstimate, list[Step]]:
    """Minimise the programme's value, then fit and search V at the best parameters."""
    variables, start = objective.variables, objective.variables.start()
    first = objective.step(start, variables.decode(start)[0])
    path, best, stationary = method(objective, first, bar)
    problem = variables.decode(best.x)[0]
    result = fit_convex(problem, variables.storage, objective.rtol, not bar.disable)
    # A bound well above the programme's value shows that tuning was misled by too few cuts.
    stationary = stationary and result.gamma_hat < best.gamma * (1 + 2 * objective.rtol)
    return dataclasses.replace(result, converged=stationary and result.converged), path
