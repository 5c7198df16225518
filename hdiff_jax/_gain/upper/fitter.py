"""The best storage function of a linear family, as one program that JAX can trace.

The fit runs a `Level` for each size of the family, and grows it while that is worth it. Each level
starts from the cuts and the γ of the one before, and the best level is kept.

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

from hdiff_jax._core.precision import as_arrays, is_traced
from hdiff_jax._core.threads import one_blas_thread
from hdiff_jax._core.tracing.staging import array_module, chosen, when
from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Problem

from .accuracy import Aim
from .cuts import Cuts, first_cuts, moved_cuts
from .exchange import first_states
from .growth import NO_SMALLER, Smaller
from .level import Level
from .programme import Solution, unsolved
from .search import Ascents

T = TypeVar("T")

# The sizes of the family that a traced fit may try. Each adds to the time that it takes to compile.
_TRACED_LEVELS = 2
# The tolerances of the first solves from nothing, whose cuts are not worth more.
_ROUGH = (0.05, 0.02)
# A fit to a fine rtol gets one more such solve, with this tolerance.
_LESS_ROUGH = 0.002
# It does so if rtol is below this. Otherwise that solve would be about as dear as an accurate one.
_FINE_RTOL = _LESS_ROUGH / 2


class Candidate(NamedTuple):
    """A level's last solution, and the highest peaks of its last survey."""

    solution: Solution
    ascents: Ascents


class ConvexFit(NamedTuple, Generic[T]):
    """How a fit has ended."""

    kept: T  # what `Fitter.keep` has taken from its best level
    gamma: Numbers  # the top of a thorough survey, or ∞; the programme's if no bound was wanted
    tight: Numbers  # whether that is within rtol of the best for this size of the family
    outgrown: Numbers  # whether a larger family promises to be better
    largest: Numbers  # whether there is none

    @property
    def best_of_family(self) -> Numbers:
        """Whether ``gamma`` is within rtol of the best at any size that the family has."""
        return (self.gamma < np.inf) & self.tight & (~self.outgrown | self.largest)

    def converged(self, should_grow: bool) -> Numbers:
        """Whether ``gamma`` is within rtol of what the fit set out to reach.

        For a family that ``should_grow`` that is the best of all sizes, even beyond its largest.
        For any other it is the best at its own size.
        """
        return (self.gamma < np.inf) & self.tight & ~(self.outgrown & should_grow)


@dataclasses.dataclass(frozen=True)
class Fitter(Generic[T]):
    """A fit for one problem, plain or traced.

    Attributes:
        keep: takes what is wanted of a level. Traced, its shapes must not depend on the level.
        bar: shows the progress of a plain fit.
    """

    problem: Problem
    aim: Aim
    keep: Callable[[Candidate], T]
    bar: tqdm | None = None

    def fit(self, family: Storage) -> ConvexFit[T]:
        """Fit from nothing, and grow the family as the aim asks."""
        problem = self.problem
        xp = array_module(problem)
        traced = is_traced(problem)
        family = family.start(problem.system)
        # A traced fit can grow only once. On the circle even a large family is cheap, so no time
        # is lost on small ones there.
        if traced or problem.system.order == 2:
            family = family.sized_for(problem.system, self.aim.rtol)
        family = _as_member(family)
        guess = xp.asarray(self.aim.target or _first_guess(problem))
        levels = _TRACED_LEVELS if traced else math.inf
        rough = (*_ROUGH, _LESS_ROUGH) if self.aim.rtol < _FINE_RTOL else _ROUGH
        # As in JAX, a NaN or an overflow gives no warning. It shows in the result's flags.
        with np.errstate(all="ignore"), one_blas_thread():
            cuts = first_cuts(problem, first_states(problem, family, inherited=None), guess)
            start = unsolved(family, cuts, guess, cost=xp.asarray(1.0))
            return self._run_levels(start, NO_SMALLER, xp.asarray(True), levels, rough)

    def refit(self, earlier: Solution, similar: Problem) -> ConvexFit[T]:
        """Fit a family of the same size as an ``earlier`` solution for a ``similar`` problem."""
        system = self.problem.system
        with np.errstate(all="ignore"), one_blas_thread():
            state_factors = system.scales / similar.system.scales
            # An input that is off has the scale 0 in both.
            input_factors = np.nan_to_num(self.problem.input_scales / similar.input_scales)
            x = earlier.cuts.x * state_factors[None]
            u = earlier.cuts.u * input_factors[None, None]
            # Only a family that is to be fitted takes its scales from the system.
            family = dataclasses.replace(earlier.storage, fit="convex").start(system)
            start = self._continued(earlier._replace(cuts=Cuts(x, u)), family)
            # One solve counts as rough, so that the family adapts to the new problem once.
            rough = (self.aim.rtol,)
            return self._run_levels(start, NO_SMALLER, np.asarray(True), levels=1, rough=rough)

    def _run_levels(
        self,
        start: Solution,
        smaller: Smaller,
        needed: Numbers,
        levels: float,
        rough: tuple[float, ...] = (),
    ) -> ConvexFit[T]:
        """Run this level and, if it is outgrown, larger ones: up to ``levels`` in all.

        ``smaller`` and ``rough`` are as in `Level`, and ``needed`` as in its ``run``.
        """
        system = self.problem.system
        largest = self._is_largest(start)
        can_grow = levels > 1 and not largest
        level = Level(self.problem, self.aim, smaller, rough, can_grow, self._show)
        last = level.run(start, needed)
        solution = last.solution

        # As many peaks as one block of `confirm`'s searches has, so that both compile as one.
        _, starts = solution.storage.mesh(system, 1)
        falls_short = level.growth.outgrown(last) | ~level.accuracy.passed(last)
        own = ConvexFit(
            kept=self.keep(Candidate(solution, last.survey.highest(starts))),
            gamma=level.accuracy.result(last),
            tight=level.accuracy.tight(last),
            outgrown=falls_short & ~level.growth.needless(last),
            largest=array_module(self.problem).asarray(largest),
        )
        if not can_grow:
            return own
        growing = needed & own.outgrown

        def grown(own: ConvexFit[T]) -> ConvexFit[T]:
            family = solution.storage.grow(system, solution.cuts.x, solution.mass)
            if family is None:
                # It declines for these duals, so this size is finished after all.
                again = self._continued(solution, solution.storage)
                return self._run_levels(again, smaller, needed, levels=1)
            reached = Smaller(level.growth.final_value(last), own.gamma)
            larger_start = self._continued(solution, family)
            larger = self._run_levels(larger_start, reached, growing, levels - 1)
            # If this size stays the best, it is the larger one that says whether more would help.
            own = own._replace(outgrown=larger.outgrown)
            return chosen(larger.gamma <= own.gamma, larger, own)

        return when(growing, grown, own)

    def _is_largest(self, start: Solution) -> bool:
        """Whether the family has no larger size.

        The passes need to know before there are duals, and `Storage.grow` is a family's only way
        to say. So it is asked with even weights.
        """
        even = array_module(self.problem).ones(len(start.cuts.x))
        return start.storage.grow(self.problem.system, start.cuts.x, even) is None

    def _continued(self, earlier: Solution, family: Storage) -> Solution:
        """A start for this family, with what an earlier solution has learnt of the cuts."""
        family = _as_member(family)
        x = first_states(self.problem, family, inherited=earlier.cuts.x)
        cuts = moved_cuts(self.problem, earlier.cuts, x, earlier.gamma)
        return unsolved(family, cuts, earlier.gamma, earlier.cost)

    def _show(self, solution: Solution) -> None:
        if self.bar is not None:
            self.bar.update()
            if solution.feasible:
                self.bar.set_postfix_str(f"gamma near {solution.gamma:.5g}", refresh=False)


def _as_member(family: Storage) -> Storage:
    """The family as a member of it, as each solution is, so that the loops see one structure."""
    return as_arrays(family.with_params(family.params))


def _first_guess(problem: Problem) -> Numbers:
    """The size of γ: what the cheapest typical input would attain if it held a typical state."""
    xp = array_module(problem)
    prices = problem.price(xp.diag(problem.input_scales))
    cheapest = xp.where(prices > 0, prices, np.inf).min()
    return (problem.unit / cheapest) ** (1 / problem.system.p)
