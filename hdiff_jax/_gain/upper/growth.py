"""Whether a family should grow.

Nothing tells directly how far a family's best γ̂ is from the true gain, and a larger family is dear.
Each pass of a fit gives the *value*, which is the best γ on the points that its programme sees (the
*cuts*), and the *top*, which is the γ that the same V needs on the whole sphere. From those:

- With a target, it grows while the value misses that target and the last growth has still helped.
- Without one, it grows while the last growth has lowered the value by a share of rtol.
- On the circle, a family that adapts must also show that much *ripple*: slack between the cuts that
  bind, which a richer V could use. That spares it the trial of one more size.

The value only rises from pass to pass. So the passes can end early, both at a size that is too
small and at one that cannot beat the size before.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.tracing.staging import array_module
from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.storage.base import adapts
from hdiff_jax._gain.systems.problem import Problem

from .accuracy import HARMLESS_EXCESS, Accuracy, Pass
from .cuts import nearest
from .exchange import spare_count
from .programme import Solution

# With a target, a family grows until that lowers γ by less than this share of rtol.
_PLATEAU = 0.1
# A size at which growing promises this many times the gain that counts is left at once. Any other
# is finished first, as the next may turn out to be no better.
_CLEARLY = 6.0
# The value may leap in so many solves, while the cuts are still poor.
_FIRST_LEAPS = 3
# A leap is a change by this share in one solve.
_LEAP = 0.5
# The ripple is taken over this many states on either side: about one interval of a spline.
_RIPPLE_REACH = 3


class Smaller(NamedTuple):
    """What the size before has reached. Each is ∞ if it has none, or if there is no such size."""

    value: Numbers  # see `Growth.final_value`
    result: Numbers  # see `Accuracy.result`


NO_SMALLER = Smaller(np.asarray(np.inf), np.asarray(np.inf))


@dataclasses.dataclass(frozen=True)
class Growth:
    """The tests of a `Pass` at one size of the family, against the size before."""

    problem: Problem
    accuracy: Accuracy
    smaller: Smaller

    def outgrown(self, last: Pass, factor: float = 1.0) -> Numbers:
        """Whether a larger family is needed, or promises ``factor`` times the gain that counts."""
        if self.accuracy.aim.target is None:
            wanted = self._promises_gain(last, factor)
        else:
            wanted = self._misses_target(last)
        return self.accuracy.past_rough(last) & (wanted | _has_no_value(last))

    def clearly_outgrown(self, last: Pass) -> Numbers:
        """Whether this size is not even worth finishing."""
        return self.outgrown(last, _CLEARLY)

    def needless(self, last: Pass) -> Numbers:
        """Whether the value is already too high for this size to improve on the one before."""
        aim = self.accuracy.aim
        share = aim.growth if aim.target is None else _PLATEAU
        too_high = last.value * (1 + share * aim.rtol) > self.smaller.result
        return last.solution.feasible & last.solution.solved & too_high

    def final_value(self, last: Pass) -> Numbers:
        """What the value would come to at this size: if unsettled, by its last change once more."""
        xp = array_module(last)
        still_to_come = xp.where(self.accuracy.settled(last), 0.0, last.change)
        return xp.where(_has_no_value(last), np.inf, last.value * (1 + still_to_come))

    def _misses_target(self, last: Pass) -> Numbers:
        aim = self.accuracy.aim
        # The value need not have settled, as it can only move away from the target.
        out_of_reach = ~aim.on_target(last.value * (1 + HARMLESS_EXCESS * aim.rtol))
        growth_helped = last.value * (1 + _PLATEAU * aim.rtol) < self.smaller.value
        return out_of_reach & growth_helped & ~aim.on_target(last.top)

    def _promises_gain(self, last: Pass, factor: float) -> Numbers:
        aim = self.accuracy.aim
        least_gain = factor * aim.growth * aim.rtol
        growth_helped = last.value * (1 + least_gain) < self.smaller.value
        promising = self.accuracy.settled(last) & growth_helped
        if self.problem.system.order == 2 and adapts(last.solution.storage):
            # Until the inputs of the cuts are nearly the worst, their slack is no ripple.
            rippled = _ripple(self.problem, last.solution) > least_gain
            promising &= self.accuracy.near(last) & rippled
        return promising


def _has_no_value(last: Pass) -> Numbers:
    """Whether this size seems to hold no storage function."""
    # In that case new cuts drive γ up and up before the programme fails.
    diverging = (last.solves > _FIRST_LEAPS) & (last.change > _LEAP) & (last.top == np.inf)
    return diverging | ~last.solution.feasible


def _ripple(problem: Problem, solution: Solution) -> Numbers:
    """The most by which a richer family is likely to lower log γ, on the circle.

    With the best V of all, J is 0 wherever the worst orbit passes. A poorer V leaves J below 0
    between the cuts that bind, and this is the mean of that slack along the orbit.
    """
    x = solution.cuts.x
    # The family's own states come first, in their order round the circle (see `exchange`). Each
    # spare state takes the neighbours of the own one that is nearest to it.
    own = len(x) - spare_count(problem, solution.storage)
    centres = array_module(x).concatenate([np.arange(own), nearest(problem, x[own:], x[:own])])
    offsets = np.arange(-_RIPPLE_REACH, _RIPPLE_REACH + 1)
    neighbours = (centres[:, None] + offsets[None]) % own
    return solution.mass @ solution.slack[neighbours].mean(axis=1) / problem.system.p
