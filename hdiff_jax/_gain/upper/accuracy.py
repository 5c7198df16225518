"""When the passes for one size of a family have come close enough to its best member.

A *pass* solves a linear programme for V on a finite set of points, the *cuts*, and *surveys* the
whole sphere with that V. This gives two values of γ. The programme's *value* holds on the cuts
only. It rises as the cuts improve, and but for the programme's margin and gap it stays below the
best that the family can do. The *top* is the largest γ that the survey has found, and that of a
thorough survey is a bound. So the passes are done when the top is within a share of rtol of the
value.

Every test here is an array expression without branches on values, so that JAX can trace it.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.tracing.staging import array_module
from hdiff_jax._core.types import Numbers

from .programme import Solution
from .survey import Effort, Survey

# Shares of the tolerance, by which the top may exceed the value.
# A thorough survey with at most this excess ends the passes.
_EXCESS = 0.4
# A quick one must stay below this to earn a closer survey, which will find somewhat more.
_QUICK_EXCESS = 0.2
# So much is not worth mending: such a peak would take the place of a state that may be needed.
HARMLESS_EXCESS = 0.1
# The value has settled when a pass changes it by less than this share of rtol.
_SETTLED = 0.3

# When the last faults keep moving about, tightness is traded for room. After so many solves,
_PATIENCE = 14
# each further one widens the tolerance by this factor.
_WIDENING = 1.3
# Up to this widening, the excess and the programme's margin together still come to about rtol.
_HARMLESS_WIDENING = 2.0
# After so many solves, the last solution gets a thorough survey and is taken as it is.
_MAX_SOLVES = 40
# γ̂ exceeds the top by less than this share, as the bisection in `bound` adds about 1e-9.
_ADDED_BY_BISECTION = 1e-8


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

    def on_target(self, gamma: Numbers) -> Numbers:
        """Whether there is a target, and a survey with this top would give a γ̂ that meets it."""
        return gamma * (1 + _ADDED_BY_BISECTION) <= (self.target or 0.0)

    def widening(self, solves: Numbers) -> Numbers:
        """The tolerance of the solve that follows so many, as a multiple of rtol."""
        xp = array_module(solves)
        return xp.minimum(_WIDENING ** xp.maximum(solves - _PATIENCE, 0), 1 / self.rtol)

    def tolerance(self, solves: Numbers) -> Numbers:
        """The tolerance of the solve that follows so many. It is at most 1."""
        return self.rtol * self.widening(solves)


class Pass(NamedTuple):
    """The latest solution, and what a survey has found with it."""

    solution: Solution
    survey: Survey
    solves: Numbers  # their number so far
    change: Numbers  # the share by which the latest has changed the value
    effort: Numbers  # the survey's `Effort`

    @property
    def value(self) -> Numbers:
        """The programme's γ."""
        return self.solution.gamma

    @property
    def top(self) -> Numbers:
        """The largest γ of the survey, or ∞ if a condition fails or there is no solution."""
        gamma = self.survey.ascents.peaks.gamma
        return array_module(self).where(self.solution.feasible, gamma, np.inf)

    @property
    def thorough(self) -> Numbers:
        return self.effort == int(Effort.THOROUGH)


@dataclasses.dataclass(frozen=True)
class Accuracy:
    """The tests of a `Pass` against an aim.

    Attributes:
        rough_solves: how many solves at the start have a looser tolerance, and so cannot pass.
    """

    aim: Aim
    rough_solves: int

    def passed(self, last: Pass) -> Numbers:
        """Whether the solution is as good as the aim asks of this size of the family."""
        if not self.aim.bound:
            return self.past_rough(last) & last.solution.feasible & self.settled(last)
        return last.thorough & self._within(last, _EXCESS)

    def tight(self, last: Pass) -> Numbers:
        """Whether it has passed, and is on target or was solved without giving up on rtol."""
        kept_rtol = self.aim.widening(last.solves - 1) < _HARMLESS_WIDENING
        accurate = last.solution.solved & kept_rtol
        return self.passed(last) & (accurate | self.aim.on_target(last.top))

    def result(self, last: Pass) -> Numbers:
        """The γ that the passes have reached, or ∞. It is a bound, unless none is wanted."""
        xp = array_module(last)
        if not self.aim.bound:
            return xp.where(self.passed(last), last.value, np.inf)
        return xp.where(last.thorough, last.top, np.inf)

    def deserves_closer_survey(self, last: Pass) -> Numbers:
        """Whether the solution may well pass, or is the last that there will be."""
        promising = self.past_rough(last) & self._within(last, _QUICK_EXCESS)
        return (promising | (last.solves >= _MAX_SOLVES)) & ~last.thorough

    def hopeless(self, last: Pass) -> Numbers:
        """Whether to give up."""
        # A programme without solution is tried once more after the rough ones, with a bolder guess.
        infeasible = ~last.solution.feasible & (last.solves > self.rough_solves + 1)
        return infeasible | ((last.solves >= _MAX_SOLVES) & last.thorough)

    def past_rough(self, last: Pass) -> Numbers:
        """Whether the latest solve had the full accuracy."""
        return last.solves > self.rough_solves

    def near(self, last: Pass) -> Numbers:
        """Whether the top is within rtol of the value."""
        return last.top < last.value * (1 + self.aim.rtol)

    def settled(self, last: Pass) -> Numbers:
        """Whether further passes would hardly change the value."""
        return self.near(last) | (last.change < _SETTLED * self.aim.rtol)

    def _within(self, last: Pass, share: float) -> Numbers:
        """Whether the top meets the target, or the value to this ``share`` of the tolerance."""
        tolerance = self.aim.tolerance(last.solves - 1)
        close = last.top < last.value * (1 + share * tolerance)
        # While the value shows that the target is within reach, nothing less will do.
        reachable = self.aim.on_target(last.value * (1 + HARMLESS_EXCESS * tolerance))
        return self.aim.on_target(last.top) | (close & ~reachable)
