"""The objective for families that a convex programme fits anew at each step.

It is the programme's value, which the interior-point method makes smooth, with the slopes that
`true_gain` has. Each fit starts from the cuts of the one before. Only the end result is searched
thoroughly.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from tqdm import tqdm

from hdiff_jax._core.cache import cached_jit
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.precision import as_arrays
from hdiff_jax._gain.systems.problem import Problem
from hdiff_jax._gain.upper.fitter import fit_convex, no_storage_function, plain_fitter
from hdiff_jax._gain.upper.level import Aim
from hdiff_jax._gain.upper.programme import Solution
from hdiff_jax._gain.upper.result import RTOL_RANGE, GainEstimate
from hdiff_jax._gain.upper.slopes import log_gain_slopes

from .loop import Step
from .optimizers import space_dilation
from .variables import Variables

# The steps are fitted to this share of rtol, so that their noise does not pass for a gain.
_FINER = 0.25
# Above order 2 a larger family is dear, and must promise this many times rtol: the optimum moves
# less than its value does.
_GROWTH = 3.0
# On the circle, a variable that moves by more than this gets a fit from nothing, with new knots.
_FAR = 0.25
# A fit's bound can lie this share of rtol below the value of one that was only settled.
_UNSURE = 0.7
# The most steps of a run, for L alone and for more.
_STEPS_FOR_L, _STEPS = 24, 60

Method = Callable[..., tuple[list[Step], Step, bool]]


@cached_jit
def _in_variables(variables: Variables, x: dict[str, Any], slopes: Problem) -> dict[str, Any]:
    """The chain rule, from slopes in the problem's leaves to slopes in the variables."""
    return jax.vjp(lambda x: as_arrays(variables.decode(x)[0]), x)[1](slopes)[0]


class BestOfFamily:
    """An `Objective`: the logarithm of the programme's value."""

    def __init__(self, variables: Variables, rtol: float) -> None:
        self.variables, self.rtol = variables, rtol
        self.tolerance, self.resolution = rtol / 2, rtol
        self.steps = _STEPS_FOR_L if variables.free == ("L",) else _STEPS
        self.on_circle = variables.problem.system.order <= 2
        self.aim = Aim(max(_FINER * rtol, RTOL_RANGE[0]), bound=False)
        if not self.on_circle:
            self.aim = dataclasses.replace(self.aim, growth=_GROWTH / _FINER)
        self.latest: tuple[Solution, Problem] | None = None
        self.fitted_at = np.asarray(np.inf)  # the variables of the last fit from nothing

    def optimizer(self, steps: int) -> optax.GradientTransformation:
        return space_dilation()

    def step(self, x: dict[str, Any], problem: Problem) -> Step:
        """Like `evaluate`, but it raises if the family holds no storage function."""
        x, problem = as_arrays((x, problem))
        fitter = plain_fitter(problem, self.aim)
        here = np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(x)])
        far = self.on_circle and np.abs(here - self.fitted_at).max() > _FAR
        fit = None if far or self.latest is None else fitter.refit(*self.latest)
        if fit is None or fit.gamma == np.inf:
            fit, self.fitted_at = fitter.fit(self.variables.storage), here
        solution = fit.kept.solution
        if fit.gamma == np.inf:
            raise no_storage_function(solution)
        self.latest = solution, problem
        slopes = log_gain_slopes(problem, solution, fit.gamma / (1 + self.aim.rtol))
        gradient = _in_variables(as_arrays(self.variables), x, slopes)
        return Step(x, float(fit.gamma), np.log(fit.gamma), as_arrays(gradient))

    def evaluate(self, x: dict[str, Any], done: float) -> Step | None:
        try:
            # Finding no storage function takes far longer than finding an instability.
            problem = self.variables.decode(x)[0]
            return None if problem.instability() else self.step(x, problem)
        except (ConvergenceError, InputError):
            return None


def tune_convex(
    objective: BestOfFamily, bar: tqdm, method: Method
) -> tuple[GainEstimate, list[Step]]:
    """Minimise the programme's value, then fit and search V at the best parameters."""
    variables, rtol, start = objective.variables, objective.rtol, objective.variables.start()
    first = objective.step(start, variables.decode(start)[0])
    path, best, stationary = method(objective, first, bar)

    def bound_at(step: Step) -> GainEstimate:
        return fit_convex(variables.decode(step.x)[0], variables.storage, rtol, not bar.disable)

    result = bound_at(best)
    # A bound well above the programme's value shows that tuning was misled by too few cuts.
    stationary = stationary and result.gamma_hat < best.gamma * (1 + 2 * rtol)
    # The steps may have had a smaller family, with which the start looked worse than it is.
    doubt = rtol + objective.aim.growth * objective.aim.rtol
    if best is not first and result.gamma_hat * (1 + doubt) > first.gamma:
        start_fitter = plain_fitter(variables.decode(start)[0], Aim(rtol, bound=False))
        if result.gamma_hat > start_fitter.fit(variables.storage).gamma / (1 + _UNSURE * rtol):
            result = min(result, bound_at(first), key=lambda one: one.gamma_hat)
    return dataclasses.replace(result, converged=stationary and result.converged), path
