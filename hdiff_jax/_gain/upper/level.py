"""The best member of a linear family of one size: a *level* of the fit.

A *pass* solves the linear programme on the cuts and surveys the sphere with its solution. The next
pass has cuts where the inequality failed. The passes end when a solution stands a thorough survey,
or when the programme's value shows that a larger family is needed. That value is never reported:
it holds on the cuts only, and γ̂ comes from the search.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.tracing.staging import array_module, repeat, when
from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.storage.base import Storage, adapts
from hdiff_jax._gain.systems.problem import Problem

from .cuts import Cuts, moved_cuts, nearest
from .exchange import exchanged, first_states, spare_count
from .programme import Solution, solve
from .search import Points
from .survey import Effort, Survey, blank_survey, survey

# Shares of rtol. The margin ε may raise γ by the first. A quick survey may find γ̂ above the
# programme's value by the second, and a thorough one by the third.
_MARGIN, _QUICK_EXCESS, _EXCESS = 0.12, 0.2, 0.4
# A peak with less excess than this is not worth the place of a state that may still be needed.
_HARMLESS_EXCESS = 0.1
# The solver's gap as a share of rtol, by order. Most of a gap is owed to slack rows and costs no
# accuracy, and a wide one keeps V smooth between the states. But it blurs the duals, so it is kept
# narrower on the circle, where there are states enough.
_GAP = {1: 0.1, 2: 1.0, 3: 3.0, 4: 3.0}
_WIDEST_GAP = 0.1
# The programme's value has settled when a pass changes it by less than this share of rtol.
_SETTLED = 0.3
# When the last faults keep moving about, tightness is traded for room: after so many passes, each
# widens the tolerance by this factor. Up to the widening below, the sum still meets rtol.
_PATIENCE, _WIDENING, _HARMLESS_WIDENING = 14, 1.3, 2.0
_MAX_PASSES = 40
# From so many coefficients on, a solve takes longer than a quick survey.
_DEAR_SOLVE = 150
# Light damping can put γ far above its first guess, so each failure raises the guess this much.
_BOLDER = 3.0
# After so many passes, γ should no longer rise by this share in one.
_FIRST_LEAPS, _LEAP = 3, 0.5
# With a target, a family grows until that lowers γ by less than this share of rtol.
_PLATEAU = 0.1
# A size that is outgrown by this factor is left at once. Any other is finished first, as the next
# may turn out to be no better.
_CLEARLY = 6.0
# The ripple is taken over this many states on either side: about one interval of a spline.
_RIPPLE_REACH = 3
# Beyond this logarithm, γ nears the range of float64.
_MAX_LOG_GAIN = 700.0


@dataclasses.dataclass(frozen=True)
class Aim:
    """When a fit is done.

    Attributes:
        rtol: how close γ̂ should come to the family's best.
        target: a γ̂ that is good enough, if there is one. The family grows until it is reached.
        growth: without a target, the share of rtol that a larger family must promise.
        bound: False if the programme's value and duals are all that is wanted.
    """

    rtol: float
    target: float | None = None
    growth: float = 0.7
    bound: bool = True


class Pass(NamedTuple):
    """The latest solution, and what a survey has found with it."""

    solution: Solution
    survey: Survey
    solves: Numbers  # so far
    change: Numbers  # in γ by the latest, relatively
    effort: Numbers  # of the survey

    @property
    def thorough(self) -> Numbers:
        return self.effort == int(Effort.THOROUGH)

    @property
    def top(self) -> Numbers:
        """The largest γ of the survey, or ∞ if a condition fails or there is no solution."""
        return array_module(self).where(self.solution.feasible, _top(self.survey.peaks), np.inf)


class Smaller(NamedTuple):
    """The programme's γ at the size before, and its result if it was finished; each may be ∞."""

    value: Numbers
    result: Numbers


def _top(peaks: Points) -> Numbers:
    xp, top = array_module(peaks), peaks.log_gain.max()
    valid = (top < _MAX_LOG_GAIN) & (peaks.conditions.max() < 0)
    return xp.where(valid, xp.exp(xp.minimum(top, _MAX_LOG_GAIN)), np.inf)


@dataclasses.dataclass(frozen=True)
class Level:
    """The passes for one size of the family.

    Attributes:
        smaller: what the size before has reached.
        rough: the tolerances of the first passes, whose cuts are still too poor to be worth an
            accurate solve. A family that adapts does so after each of them.
        can_grow: whether the passes should end as soon as a larger family is needed.
        on_solve: called with each solution, to show progress.
    """

    problem: Problem
    aim: Aim
    smaller: Smaller
    rough: tuple[float, ...]
    can_grow: bool
    on_solve: Callable[[Solution], None]

    def run(self, start: Solution, needed: Numbers) -> Pass:
        """The last pass. Under ``vmap``, a member for which it is not ``needed`` takes none."""
        xp = array_module(self.problem)
        nothing = blank_survey(self.problem, start.storage, start.cuts.x)
        # A glance saves time only where a survey costs more than a solve.
        glancing = self.problem.system.order > 2 and start.storage.coefficients.size < _DEAR_SOLVE
        effort = xp.asarray(int(Effort.GLANCE if glancing else Effort.QUICK))
        first = Pass(start, nothing, xp.asarray(0), xp.asarray(np.inf), effort)

        def unfinished(last: Pass) -> Numbers:
            leaving = (self.outgrown(last, _CLEARLY) & self.can_grow) | self.needless(last)
            return needed & ~self.passed(last) & ~self._hopeless(last) & ~leaving

        return repeat(unfinished, self._next, first)

    def passed(self, last: Pass) -> Numbers:
        """Whether the solution is as good as the aim asks of this size."""
        if not self.aim.bound:
            return self._adapted(last) & last.solution.feasible & self._settled(last)
        return last.thorough & self._within(last, _EXCESS)

    def tight(self, last: Pass) -> Numbers:
        """Whether the solution has passed, with the solver converged and rtol kept."""
        kept = self._widening(last.solves - 1) < _HARMLESS_WIDENING
        return self.passed(last) & ((last.solution.solved & kept) | self._on_target(last.top))

    def result(self, last: Pass) -> Numbers:
        """The γ that the level has reached, or ∞: a bound, unless none is wanted."""
        xp = array_module(last)
        if not self.aim.bound:
            return xp.where(self.passed(last), last.solution.gamma, np.inf)
        return xp.where(last.thorough, last.top, np.inf)

    def needless(self, last: Pass) -> Numbers:
        """Whether this size cannot improve enough on the one before, as its value only rises."""
        share = self.aim.growth if self.aim.target is None else _PLATEAU
        hoped = last.solution.gamma * (1 + share * self.aim.rtol)
        return last.solution.feasible & last.solution.solved & (hoped > self.smaller.result)

    def outgrown(self, last: Pass, factor: float = 1.0) -> Numbers:
        """Whether a larger family is needed, or promises ``factor`` times the gain that counts."""
        solution, aim = last.solution, self.aim
        if aim.target is not None:
            # The programme's value only rises from pass to pass, so there is no need to wait.
            wanted = ~self._on_target(solution.gamma * (1 + _HARMLESS_EXCESS * aim.rtol))
            wanted &= solution.gamma * (1 + _PLATEAU * aim.rtol) < self.smaller.value
            wanted &= ~self._on_target(last.top)
        else:
            least_gain = factor * aim.growth * aim.rtol
            wanted = self._settled(last) & (solution.gamma * (1 + least_gain) < self.smaller.value)
            if self.problem.system.order == 2 and adapts(solution.storage):
                # Until the inputs of the cuts are nearly the worst, their slack is no ripple.
                wanted &= self._near(last) & (self._ripple(solution) > least_gain)
        return self._adapted(last) & (wanted | self._without_value(last))

    def value(self, last: Pass) -> Numbers:
        """What the programme's γ would come to at this size, to compare the next size with."""
        xp = array_module(last)
        still_to_come = xp.where(self._settled(last), 0.0, last.change)
        return xp.where(
            self._without_value(last), np.inf, last.solution.gamma * (1 + still_to_come)
        )

    def _without_value(self, last: Pass) -> Numbers:
        # If the family holds no V, new cuts drive γ up and up before the programme fails.
        diverging = (last.solves > _FIRST_LEAPS) & (last.change > _LEAP) & (last.top == np.inf)
        return diverging | ~last.solution.feasible

    def _next(self, last: Pass) -> Pass:
        """A closer survey if the last solution is promising, and otherwise a new solution."""
        xp = array_module(last)
        promising = self._adapted(last) & self._within(last, _QUICK_EXCESS)
        closer = (promising | (last.solves >= _MAX_PASSES)) & ~last.thorough
        effort = xp.where(closer, last.effort + 1, xp.minimum(last.effort, int(Effort.QUICK)))
        now = when(~closer, self._improved, last)
        solution = now.solution
        floor = xp.log(solution.gamma)
        found = survey(self.problem, solution.storage, solution.cuts.x, effort, floor)
        return now._replace(survey=found, effort=effort)

    def _improved(self, last: Pass) -> Pass:
        """Move the cuts, and the family if it adapts, and solve again."""
        xp, problem, old = array_module(last), self.problem, last.solution
        allowed = old.gamma * (1 + _HARMLESS_EXCESS * self.aim.rtol)
        cuts = when(old.feasible, lambda _: exchanged(problem, old, last.survey, allowed), old.cuts)
        family = old.storage

        def adapted(_: object) -> tuple[Storage, Cuts]:
            moved = old.storage.adapt(problem.system, old.cuts.x, old.mass)
            x = first_states(problem, moved, cuts.x)
            return old.storage.with_params(moved.params), moved_cuts(problem, cuts, x, old.gamma)

        if adapts(family) and self.rough:
            due = (last.solves > 0) & (last.solves <= len(self.rough))
            family, cuts = when(due, adapted, (family, cuts))

        tolerance = self.aim.rtol * self._widening(last.solves)
        rough = xp.asarray([*self.rough, 0.0])[xp.minimum(last.solves, len(self.rough))]
        tolerance = xp.maximum(tolerance, rough)
        margin = _MARGIN * tolerance * old.cost
        gap = xp.minimum(_GAP[problem.system.order] * tolerance, _WIDEST_GAP)
        new = solve(
            problem, family, cuts, old.gamma, *(problem.system.p * x for x in (margin, gap))
        )
        gamma = xp.where(new.feasible, new.gamma, _BOLDER * old.gamma)
        new = new._replace(gamma=gamma, cost=xp.where(new.feasible, new.cost, old.cost))
        self.on_solve(new)
        return last._replace(
            solution=new, solves=last.solves + 1, change=abs(gamma / old.gamma - 1)
        )

    def _adapted(self, last: Pass) -> Numbers:
        return last.solves > len(self.rough)

    def _widening(self, solves: Numbers) -> Numbers:
        xp = array_module(solves)
        return xp.minimum(_WIDENING ** xp.maximum(solves - _PATIENCE, 0), 1 / self.aim.rtol)

    def _on_target(self, gamma: Numbers) -> Numbers:
        # The bisection adds a little to the highest peak.
        return gamma * (1 + 1e-8) <= (self.aim.target or 0.0)

    def _within(self, last: Pass, share: float) -> Numbers:
        """Whether the survey meets the target, or the programme's γ to this share of rtol."""
        tolerance = self.aim.rtol * self._widening(last.solves - 1)
        allowed = last.solution.gamma * (1 + share * tolerance)
        # While the target is within reach, nothing less will do.
        reachable = self._on_target(last.solution.gamma * (1 + _HARMLESS_EXCESS * tolerance))
        return self._on_target(last.top) | ((last.top < allowed) & ~reachable)

    def _near(self, last: Pass) -> Numbers:
        return last.top < last.solution.gamma * (1 + self.aim.rtol)

    def _settled(self, last: Pass) -> Numbers:
        return self._near(last) | (last.change < _SETTLED * self.aim.rtol)

    def _hopeless(self, last: Pass) -> Numbers:
        # The second try at a programme without solution has a bolder guess, and is the last.
        infeasible = ~last.solution.feasible & (last.solves > len(self.rough) + 1)
        return infeasible | ((last.solves >= _MAX_PASSES) & last.thorough)

    def _ripple(self, solution: Solution) -> Numbers:
        """The most by which a richer family is likely to lower log γ, on the circle.

        With the best V of all, J is 0 wherever the worst orbit passes. A poorer V leaves J below 0
        between the cuts that bind, and this is the mean of that slack along the orbit.
        """
        x = solution.cuts.x
        own = len(x) - spare_count(self.problem, solution.storage)
        centres = [np.arange(own), nearest(self.problem, x[own:], x[:own])]
        reach = np.arange(-_RIPPLE_REACH, _RIPPLE_REACH + 1)
        around = (array_module(x).concatenate(centres)[:, None] + reach[None]) % own
        return solution.mass @ solution.slack[around].mean(axis=1) / self.problem.system.p
