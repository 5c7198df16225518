"""A moving start for a design of order 2: when it resets, and which samples it takes for faults.

At the time τ, its *span*, the position is put on the sample, and the speed on the secant from the
first sample. With N = D = 1 the error then lies in the parallelogram

    |e₁| ≤ 1,    |e₂ − e₁/τ| ≤ 1/τ + τ/2,

whatever the signal's speed. A short τ raises its right corner and a long one its left corner, and
the invariant set must hold both.

The start begins again at a sample that is further from its prediction than its ``miss``. That must
exceed the miss of every admissible sample, which is known only once the set is. So `with_start`
comes before the search for the set, and `covering_start` after it.
"""

import dataclasses
import math

from hdiff_jax._core.arguments import one_of
from hdiff_jax._core.exceptions import InputError, warn
from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.step.start import MovingStart

from .limits_and_units import PeakProblem, secant_edge
from .order2.invariant_set import invariant_set
from .order2.marching import ROUGH_EDGES

STARTS = ("rest", "moving")

# τ in units of T. With gains near the best, the secant's errors then raise the peak by about 1%;
# by 4% at 1.1 (d = −0.25), and by 3% at 1.4 (d = −0.5).
_BEST_SPAN = 1.2
# Up to this step, in units of T, a step more or less in the span changes the peak by under 1%.
_SHORT_STEP = 0.08
# For longer steps two spans are compared, on sets with a margin well under that 1%.
_COMPARING_MARGIN = 0.003

# A sample contradicts N and D at this multiple of the largest miss, which leaves room for rounding.
_MISS_MARGIN = 1.01


def check_start(start: str, order: int) -> None:
    """Refuse a start that is unknown, or that this order does not have."""
    if one_of("start", start, STARTS) == "moving" and order != 2:
        raise InputError(f"a moving start needs order 2, got order {order}; start at rest")


def with_start(problem: PeakProblem, start: str | None) -> PeakProblem:
    """The problem for a design with this ``start``, or for None with the one that it has."""
    if start is None:
        return problem
    check_start(start, problem.design.order)
    moving = None
    if start == "moving":
        # The miss is a stand-in, smaller than the one that `covering_start` puts in its place.
        moving = MovingStart(_best_span(problem), problem.noise, problem.bound, miss=problem.noise)
    return dataclasses.replace(problem, design=problem.design.replace(moving_start=moving))


def covering_start(problem: PeakProblem, design: Design, miss: float) -> Design:
    """``design`` with a start that admits the problem's inputs, whose largest miss is ``miss``."""
    if problem.span is None:
        return design
    old = design.moving_start
    if old and old.noise == problem.noise and old.bound == problem.bound and old.miss >= miss:
        return design
    miss *= _MISS_MARGIN
    if design.tracking is not None:
        # The tracking logic must not act on a sample that the start takes for admissible.
        miss = min(miss, design.tracking.limit)
    start = MovingStart(problem.span, problem.noise, problem.bound, miss)
    return design.replace(moving_start=start)


def warn_if_stricter(given: Design, covering: Design) -> None:
    """Warn if the start of ``given`` would take for faults what that of ``covering`` admits."""
    old = given.moving_start
    new = covering.moving_start
    if old and new and (old.noise < new.noise or old.bound < new.bound or old.miss < new.miss):
        warn(
            "this design's moving start is for a smaller noise, bound or step, and admissible "
            "samples can put it off. --save-design FILE (widen=True) makes one that admits them"
        )


def _best_span(problem: PeakProblem) -> float:
    """τ in the design's unit of time: of the two nearest whole numbers of steps, the better."""
    dt = problem.design.dt
    if dt is None:
        return _BEST_SPAN * problem.time_scale
    dynamics = problem.dynamics
    steps = math.ceil(_BEST_SPAN / dynamics.h)
    if steps == 1 or dynamics.h < _SHORT_STEP:
        return steps * dt

    def rough_peak(count: int) -> float:
        edge = secant_edge(count * dynamics.h)
        chain = invariant_set(
            dynamics, _COMPARING_MARGIN, ROUGH_EDGES, close=False, reset_edge=edge
        )
        return chain.imag.max()

    return min(steps - 1, steps, key=rough_peak) * dt
