"""Tuning a system while a convex programme fits its storage function anew at each step.

The objective is the logarithm of the programme's *value*: the best γ on a finite set of points, the
*cuts*. That is no bound. But the interior-point method makes it smooth, its duals give the slopes,
and it needs no thorough search. Each fit starts from the cuts of the one before. Only at the end is
V fitted in full and searched, which gives the bound that is reported.
"""

import dataclasses

import jax
import numpy as np
import optax
from tqdm import tqdm

from hdiff_jax._core.cache import cached_jit
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.precision import as_arrays
from hdiff_jax._gain.systems.problem import Problem
from hdiff_jax._gain.upper.accuracy import Aim
from hdiff_jax._gain.upper.fitter import Candidate, ConvexFit
from hdiff_jax._gain.upper.plain_fit import fit_convex, no_storage_function, plain_fitter
from hdiff_jax._gain.upper.programme import Solution
from hdiff_jax._gain.upper.result import RTOL_RANGE, GainEstimate
from hdiff_jax._gain.upper.slopes import log_gain_slopes

from .loop import Evaluation, Minimiser
from .optimizers import space_dilation
from .variables import Variables, Vector, flattened

# The steps are fitted to this share of rtol, so that their noise does not pass for a gain.
_FINER = 0.25
# Above order 2 a larger family is dear, and must promise this many times rtol: the optimum moves
# less than its value does.
_GROWTH = 3.0
# On the circle, a variable that moves by more than this gets a fit from nothing, with new knots.
_FAR = 0.25
# A fit's bound can lie this share of rtol below the value of one that was only settled.
_UNSURE = 0.7
# A final bound that is so many times rtol above the value shows that too few cuts misled the steps.
_MISLED = 2
# The most steps of a run. Each is a fit, and a run that has not arrived is repeated.
_STEPS = 60
# One variable has no valley to follow, and needs fewer.
_STEPS_FOR_L = 24


class BestOfFamily:
    """An `Objective`: the logarithm of the programme's value."""

    def __init__(self, variables: Variables, rtol: float) -> None:
        self.variables = variables
        self.rtol = rtol
        self.tolerance = rtol / 2
        self.resolution = rtol
        self.steps = _STEPS_FOR_L if variables.free == ("L",) else _STEPS
        self.on_circle = variables.problem.system.order <= 2
        self.aim = Aim(max(_FINER * rtol, RTOL_RANGE[0]), bound=False)
        if not self.on_circle:
            self.aim = dataclasses.replace(self.aim, growth=_GROWTH / _FINER)
        self.latest: tuple[Solution, Problem] | None = None  # what the next fit may start from
        self.fitted_at = np.asarray(np.inf)  # the variables of the last fit from nothing

    def optimizer(self, steps: int) -> optax.GradientTransformation:
        return space_dilation()

    def evaluate(self, x: Vector, done: float) -> Evaluation | None:
        try:
            problem, _ = self.variables.decode(x)
            # Finding no storage function takes far longer than finding an instability.
            return None if problem.instability() else self.evaluate_or_raise(x, problem)
        except (ConvergenceError, InputError):
            return None

    def evaluate_or_raise(self, x: Vector, problem: Problem) -> Evaluation:
        """The objective at x, which has this problem. It raises if the family holds no V there."""
        x, problem = as_arrays((x, problem))
        fit = self._fit(x, problem)
        solution = fit.kept.solution
        if fit.gamma == np.inf:
            raise no_storage_function(solution)
        self.latest = (solution, problem)
        slopes = log_gain_slopes(problem, solution, least=fit.gamma / (1 + self.aim.rtol))
        gradient = _in_variables(as_arrays(self.variables), x, slopes)
        return Evaluation(x, float(fit.gamma), np.log(fit.gamma), as_arrays(gradient))

    def _fit(self, x: Vector, problem: Problem) -> ConvexFit[Candidate]:
        """A fit from the latest one if that is near and leads to a value, or else from nothing."""
        fitter = plain_fitter(problem, self.aim)
        here = flattened(x)
        far = self.on_circle and np.abs(here - self.fitted_at).max() > _FAR
        if self.latest is not None and not far:
            fit = fitter.refit(*self.latest)
            if fit.gamma != np.inf:
                return fit
        fit = fitter.fit(self.variables.storage)
        self.fitted_at = here
        return fit


def tune_convex(
    variables: Variables, rtol: float, bar: tqdm, minimiser: Minimiser
) -> tuple[GainEstimate, list[Evaluation]]:
    """The bound at the parameters with the least value, and every point on the way."""
    objective = BestOfFamily(variables, rtol)
    start = variables.start()
    first = objective.evaluate_or_raise(start, variables.decode(start)[0])
    found = minimiser(objective, first, bar)

    def bound_at(point: Evaluation) -> GainEstimate:
        problem, _ = variables.decode(point.x)
        return fit_convex(problem, variables.storage, rtol, progress=not bar.disable)

    result = bound_at(found.best)
    stationary = found.stationary and result.gamma_hat < found.best.gamma * (1 + _MISLED * rtol)
    if found.best is not first and _start_may_be_better(objective, first, result.gamma_hat):
        result = min(result, bound_at(first), key=lambda estimate: estimate.gamma_hat)
    return dataclasses.replace(result, converged=stationary and result.converged), found.path


def _start_may_be_better(objective: BestOfFamily, first: Evaluation, gamma_hat: float) -> bool:
    """Whether a full fit at the start might give a bound below ``gamma_hat``.

    `tune` promises never to end above its start. Two cheaper tests mostly spare it that fit.
    """
    variables = objective.variables
    rtol = objective.rtol
    # The steps may have had a smaller family, with which the start looked worse by this share.
    doubt = rtol + objective.aim.growth * objective.aim.rtol
    if gamma_hat * (1 + doubt) <= first.gamma:
        return False
    problem, _ = variables.decode(variables.start())
    value = plain_fitter(problem, Aim(rtol, bound=False)).fit(variables.storage).gamma
    return bool(gamma_hat > value / (1 + _UNSURE * rtol))


@cached_jit
def _in_variables(variables: Variables, x: Vector, slopes: Problem) -> Vector:
    """The chain rule, from slopes in the problem's leaves to slopes in the variables."""
    _, pull_back = jax.vjp(lambda x: as_arrays(variables.decode(x)[0]), x)
    (gradient,) = pull_back(slopes)
    return gradient
