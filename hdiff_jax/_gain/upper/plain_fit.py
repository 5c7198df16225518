"""The convex fit for plain parameters, which ends in a `GainEstimate` or an error in words."""

import dataclasses

import numpy as np
from tqdm import tqdm

from hdiff_jax._core.exceptions import ConvergenceError
from hdiff_jax._core.precision import as_arrays
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._gain.storage.base import Storage, grows
from hdiff_jax._gain.systems.problem import Problem

from .accuracy import Aim
from .confirm import checked_estimate
from .fitter import Candidate, ConvexFit, Fitter
from .programme import Solution
from .result import GainEstimate


def fit_convex(
    problem: Problem, family: Storage, rtol: float, progress: bool, target: float | None = None
) -> GainEstimate:
    """The best γ̂ of a linear family, to ``rtol``, or one below ``target`` if that comes first."""
    with progress_bar("upper bound", None, progress, "pass") as bar:
        fit = plain_fitter(problem, Aim(rtol, target), bar).fit(family)
    return estimate_from(problem, fit)


def plain_fitter(problem: Problem, aim: Aim, bar: tqdm | None = None) -> Fitter[Candidate]:
    """A fitter that keeps all that it finds."""
    return Fitter(as_arrays(problem), aim, keep=lambda candidate: candidate, bar=bar)


def estimate_from(problem: Problem, fit: ConvexFit[Candidate]) -> GainEstimate:
    """The bound of a plain fit, or an error that says why it has none."""
    solution, ascents = fit.kept
    if fit.gamma == np.inf:
        raise no_storage_function(solution)
    result = checked_estimate(problem, solution.storage, [ascents])
    # With one state, V is a single power, and no family can be richer than another.
    should_grow = grows(solution.storage) and problem.system.order > 1
    return dataclasses.replace(result, converged=bool(fit.converged(should_grow)))


def no_storage_function(solution: Solution) -> ConvergenceError:
    """The error for a fit that has ended with this solution and no bound."""
    name = solution.storage.name
    if not solution.solved:
        return ConvergenceError(
            f"the solver broke down on the programme for the {name} family, so there is no bound, "
            "and it is open whether the family holds a storage function. The gains may be near "
            "the edge of stability or of very different sizes; try a larger rtol or another family"
        )
    what = "passed the search of the whole sphere" if solution.feasible else "was found"
    return ConvergenceError(
        f"no storage function {what} in the {name} family, so there is no bound. "
        "Nothing shows that the gains are unstable: they may be near the edge of stability, or "
        "need a richer family or a larger rtol"
    )
