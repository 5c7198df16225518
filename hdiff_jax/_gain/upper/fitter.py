"""The best storage function of a linear family, as one program that JAX can trace.

The fit runs a `Level` for each size of the family, and grows it while that is worth it.

The same code runs in two ways. With traced parameters its loops are JAX's, and a level is nested
in the one before, so that it costs no time unless it is needed. It does cost compilation, so there
are only two. With plain parameters the loops are Python's: the family can grow to any size, no
size is compiled anew, progress can be shown, and a family's hooks may use NumPy.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from tqdm import tqdm

from hdiff_jax._core.exceptions import ConvergenceError
from hdiff_jax._core.precision import as_arrays, is_traced
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._core.tracing.staging import array_module, chosen, when
from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.storage.base import Storage, grows
from hdiff_jax._gain.systems.problem import Problem

from .confirm import checked_estimate
from .cuts import Cuts, first_cuts, moved_cuts
from .exchange import first_states
from .level import Aim, Level, Smaller
from .programme import Solution, unsolved
from .result import GainEstimate
from .search import Search

T = TypeVar("T")

_TRACED_LEVELS = 2
_NO_SMALLER = Smaller(np.asarray(np.inf), np.asarray(np.inf))
# The tolerances of the first passes from nothing. Those well above rtol are used, and at least two.
_ROUGH = (0.05, 0.02, 0.002)


class Found(NamedTuple):
    """A level's last solution, and the highest peaks of its last survey."""

    solution: Solution
    search: Search


class Fit(NamedTuple, Generic[T]):
    """How a fit ended."""

    kept: T  # of what its best level has found
    gamma: Numbers  # the top of a thorough survey, or ∞; the programme's if no bound was wanted
    tight: Numbers  # whether that is within rtol of the best for this size of the family
    outgrown: Numbers  # whether a larger family promises to be better
    largest: Numbers  # whether there is none


@dataclasses.dataclass(frozen=True)
class Fitter(Generic[T]):
    """A fit for one problem, plain or traced.

    Attributes:
        keep: takes what is wanted of a level. Traced, its shapes must not depend on the level.
        bar: shows the progress of a plain fit.
    """

    problem: Problem
    aim: Aim
    keep: Callable[[Found], T]
    bar: tqdm | None = None

    def fit(self, family: Storage) -> Fit[T]:
        """Fit from nothing, and grow the family as the aim asks."""
        problem, traced = self.problem, is_traced(self.problem)
        xp, family = array_module(problem), family.start(problem.system)
        # On the circle even a large family is cheap, so no time is lost on small ones.
        if traced or problem.system.order == 2:
            family = family.sized_for(problem.system, self.aim.rtol)
        family = _member(family)
        guess = xp.asarray(self.aim.target or _first_guess(problem))
        with np.errstate(all="ignore"):
            cuts = first_cuts(problem, first_states(problem, family, None), guess)
            start = unsolved(family, cuts, guess, xp.asarray(1.0))
            levels = _TRACED_LEVELS if traced else math.inf
            rough = _ROUGH if _ROUGH[-1] > 2 * self.aim.rtol else _ROUGH[:2]
            return self._from(start, _NO_SMALLER, xp.asarray(True), levels, rough)

    def refit(self, earlier: Solution, problem: Problem) -> Fit[T]:
        """Fit a family of the same size as an ``earlier`` solution for a similar ``problem``."""
        old, new = problem, self.problem
        x = earlier.cuts.x * (new.system.scales / old.system.scales)[None]
        with np.errstate(all="ignore"):
            u = earlier.cuts.u * np.nan_to_num(new.input_scales / old.input_scales)[None, None]
            family = dataclasses.replace(earlier.storage, fit="convex").start(new.system)
            start = self._continued(earlier._replace(cuts=Cuts(x, u)), family)
            return self._from(start, _NO_SMALLER, np.asarray(True), 1, (self.aim.rtol,))

    def _continued(self, earlier: Solution, family: Storage) -> Solution:
        """A start for this family, with what an earlier solution has learnt of the cuts."""
        family = _member(family)
        x = first_states(self.problem, family, earlier.cuts.x)
        cuts = moved_cuts(self.problem, earlier.cuts, x, earlier.gamma)
        return unsolved(family, cuts, earlier.gamma, earlier.cost)

    def _from(
        self,
        start: Solution,
        smaller: Smaller,
        needed: Numbers,
        levels: float,
        rough: tuple[float, ...] = (),
    ) -> Fit[T]:
        """Run this level and, if it is outgrown, up to ``levels`` in all."""
        system, xp = self.problem.system, array_module(self.problem)
        even = xp.ones(len(start.cuts.x))
        largest = start.storage.grow(system, start.cuts.x, even) is None
        can_grow = levels > 1 and not largest
        level = Level(self.problem, self.aim, smaller, rough, can_grow, self._show)
        last = level.run(start, needed)
        solution = last.solution
        starts = solution.storage.mesh(system, 1)[1]
        needless = level.needless(last)
        own = Fit(
            kept=self.keep(Found(solution, last.survey.highest(starts))),
            gamma=level.result(last),
            tight=level.tight(last),
            outgrown=(level.outgrown(last) | ~level.passed(last)) & ~needless,
            largest=xp.asarray(largest),
        )
        growing = needed & own.outgrown

        def grown(own: Fit[T]) -> Fit[T]:
            family = solution.storage.grow(system, solution.cuts.x, solution.mass)
            if family is None:
                return self._from(self._continued(solution, solution.storage), smaller, needed, 1)
            reached = Smaller(level.value(last), own.gamma)
            larger = self._from(self._continued(solution, family), reached, growing, levels - 1)
            confirmed = own._replace(outgrown=larger.outgrown)
            return chosen(larger.gamma <= own.gamma, larger, confirmed)

        return when(growing, grown, own) if can_grow else own

    def _show(self, solution: Solution) -> None:
        if self.bar is not None:
            self.bar.update()
            if solution.feasible:
                self.bar.set_postfix_str(f"gamma near {solution.gamma:.5g}", refresh=False)


def _member(family: Storage) -> Storage:
    """The family as a member of it, as each solution is, so that the loops see one structure."""
    return as_arrays(family.with_params(family.params))


def _first_guess(problem: Problem) -> Numbers:
    """The size of γ: what a typical input would attain if it held a typical state."""
    xp = array_module(problem)
    prices = problem.price(xp.diag(problem.input_scales))
    cheapest = xp.where(prices > 0, prices, np.inf).min()
    return (problem.unit / cheapest) ** (1 / problem.system.p)


def plain_fitter(problem: Problem, aim: Aim, bar: tqdm | None = None) -> Fitter[Found]:
    """A fitter that keeps all that it finds."""
    return Fitter(as_arrays(problem), aim, lambda found: found, bar)


def fit_convex(
    problem: Problem, family: Storage, rtol: float, progress: bool, target: float | None = None
) -> GainEstimate:
    """The best γ̂ of a linear family, to ``rtol``, or one below ``target`` if that comes first."""
    with progress_bar("upper bound", None, progress, "pass") as bar:
        fit = plain_fitter(problem, Aim(rtol, target), bar).fit(family)
    return estimate_from(problem, fit)


def estimate_from(problem: Problem, fit: Fit[Found]) -> GainEstimate:
    """The bound of a plain fit, or an error that says why it has none."""
    solution, search = fit.kept
    if fit.gamma == np.inf:
        raise no_storage_function(solution)
    result = checked_estimate(problem, solution.storage, [search])
    too_small = fit.outgrown and grows(solution.storage) and problem.system.order > 1
    return dataclasses.replace(result, converged=bool(fit.tight and not too_small))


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
