"""The peak error from a moving start: when to reset, and inputs that make the most of the reset.

At the time τ the position is put on the sample, and the speed on the secant from the first sample.
With N = D = 1 the error then lies in the parallelogram |e₁| ≤ 1, |e₂ − e₁/τ| ≤ 1/τ + τ/2, whatever
the signal's speed. A short τ raises its right corner and a long one its left corner, and the
invariant set must hold both.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from hdiff_jax._core.arguments import one_of
from hdiff_jax._core.exceptions import InputError, warn
from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.peak.attained.backwards import orbit_before
from hdiff_jax._signals.peak.attained.beam import beam_search
from hdiff_jax._signals.peak.order2.invariant_set import BEST_SPAN, invariant_set
from hdiff_jax._signals.running.stream import Stream
from hdiff_jax._signals.step.start import MovingStart

from .limits_and_units import PeakProblem, secant_edge
from .result import PeakWitness
from .unit_dynamics import Gauge, Inputs, UnitDynamics

STARTS = ("rest", "moving")

# Up to this step, in units of T, a step more or less in the span changes the peak by under 1%.
_SHORT_STEP = 0.08

# A sample contradicts N and D at this multiple of the largest miss, which leaves room for rounding.
_MISS_MARGIN = 1.01

# In continuous time, a witness shows the start-up in so many steps.
_START_STEPS = 64

# After a reset, the error is at its largest within this many times the time of the motion.
_REACH = 3

# For steps over this share of that time, inputs are searched forwards from a corner. For shorter
# ones they are traced back from points this many times rtol below the set's top.
_LONG_STEP = 1 / 10
_AIMS = np.array([0.3, 0.6, 0.9, 2])


def check_start(start: str, order: int) -> None:
    """Refuse a start that is unknown, or that this order does not have."""
    if one_of("start", start, STARTS) == "moving" and order != 2:
        raise InputError(f"a moving start needs order 2, got order {order}; start at rest")


def with_start(problem: PeakProblem, start: str | None) -> PeakProblem:
    """The problem for a design that starts so, or for None as it does now.

    The largest miss of a new moving start is not yet known: `covering_start` fills it in.
    """
    if start is None:
        return problem
    check_start(start, problem.design.order)
    moving = None
    if start == "moving":
        moving = MovingStart(_best_span(problem), problem.noise, problem.bound, problem.noise)
    return dataclasses.replace(problem, design=problem.design.replace(moving_start=moving))


def covering_start(problem: PeakProblem, design: Design, miss: float) -> Design:
    """``design`` with a start that no admissible sample begins again. Those ``miss`` by so much."""
    if problem.span is None:
        return design
    old = design.moving_start
    if old and (old.noise, old.bound) == (problem.noise, problem.bound) and old.miss >= miss:
        return design
    miss *= _MISS_MARGIN
    if design.tracking is not None:
        # The tracking logic must not act on a sample that the start takes for admissible.
        miss = min(miss, design.tracking.limit)
    start = MovingStart(problem.span, problem.noise, problem.bound, miss)
    return design.replace(moving_start=start)


def warn_if_stricter(given: Design, covering: Design) -> None:
    """Warn if the start of ``given`` would take for faults what that of ``covering`` admits."""
    old, new = given.moving_start, covering.moving_start
    if old and new and (old.noise < new.noise or old.bound < new.bound or old.miss < new.miss):
        warn(
            "this design's moving start is for a smaller noise, bound or step, and admissible "
            "samples can put it off. --save-design FILE (widen=True) makes one that admits them"
        )


def _best_span(problem: PeakProblem) -> float:
    """τ in the design's unit of time: of the two nearest whole numbers of steps, the better."""
    model, dt = problem.model, problem.design.dt
    if dt is None:
        return BEST_SPAN * problem.time
    more = math.ceil(BEST_SPAN / model.h)
    if more == 1 or model.h < _SHORT_STEP:
        return more * dt

    def rough_peak(steps: int) -> float:
        held = secant_edge(steps * model.h)
        return invariant_set(model, 0.003, 512, close=False, held=held).imag.max()

    return min(more - 1, more, key=rough_peak) * dt


def runs_from_reset(
    problem: PeakProblem, edge: np.ndarray, gauge: Gauge, rtol: float, tick: Callable[[], object]
) -> list[PeakWitness]:
    """Runs with a large error soon after the reset; the search ends at one within ``rtol``.

    ``edge`` (vertices, 2) is that of the invariant set.
    """
    if problem.held is None:
        return []
    output, runs = problem.output, []
    goal = abs(edge[:, output]).max() / (1 + rtol) * problem.units[output]
    for start, inputs in _tries(problem, problem.held, edge, gauge, rtol, tick):
        runs.append(_run_through(problem, start, inputs))
        if abs(runs[-1].errors[-1, output]) >= goal:
            break
    return runs


def _tries(
    problem: PeakProblem,
    corners: np.ndarray,
    edge: np.ndarray,
    gauge: Gauge,
    rtol: float,
    tick: Callable[[], object],
) -> Iterator[tuple[np.ndarray, Inputs]]:
    """Errors (2,) that a reset can leave, each with inputs that then make the error large."""
    model, output = problem.model, problem.output
    width, height = abs(edge).max(axis=0)
    time, top = width / height, edge[abs(edge[:, output]).argmax()]
    if model.h > _LONG_STEP * time:
        enough = abs(top[output]) / (1 + rtol)
        for corner in corners:
            start = np.array([corner.real, corner.imag])
            yield start, beam_search(model, gauge, output, enough, time, tick, start, _REACH)
        return
    h = model.h or time * min(0.2 * rtol, 0.004)
    for depth in rtol * _AIMS:
        end = top / (1 + depth) ** (model.weights[:-1] / model.weights[output])
        inputs = _admissible(model, orbit_before(model, gauge, end, h, _REACH * time))
        left_by_reset = (abs(inputs.errors[:, 0]) <= 1) & (abs(_tilt(problem, inputs.errors)) <= 1)
        if left_by_reset.any():
            i = np.flatnonzero(left_by_reset)[-1]
            yield inputs.errors[i], Inputs(inputs.h, *(rows[i + 1 :] for rows in inputs[1:]))
        tick()


def _admissible(model: UnitDynamics, inputs: Inputs) -> Inputs:
    """In continuous time, a dilation brings a noise that is a little too large within bounds."""
    if model.h:
        return inputs
    factor = max(abs(inputs.noise).max(), 1) ** (-1 / model.weights[0])
    scales = factor ** model.weights[:-1]
    h = inputs.h * factor**-model.d
    return Inputs(h, inputs.pushes * scales, inputs.noise * scales[0], inputs.errors * scales)


def _tilt(problem: PeakProblem, errors: np.ndarray) -> np.ndarray:
    """Where errors (…, 2) lie between the parallelogram's lower edge, −1, and its upper one, 1."""
    assert problem.span is not None
    span = problem.span / problem.time
    return (errors[..., 1] - errors[..., 0] / span) / (1 / span + span / 2)


def _run_through(problem: PeakProblem, start: np.ndarray, inputs: Inputs) -> PeakWitness:
    """The signal whose reset leaves the error ``start`` (2,), and which then has these inputs."""
    assert problem.span is not None
    design, units, span = problem.design, problem.units, problem.span / problem.time
    steps = round(problem.span / design.dt) if design.dt else _START_STEPS

    # The secant is too high when the signal slows down, and its first sample is too low.
    tilt = _tilt(problem, start)
    early = np.linspace(0, span, steps + 1)
    late = span + inputs.h * np.arange(1, len(inputs.noise) + 1)
    noise = np.r_[np.linspace(tilt, -start[0], steps + 1), inputs.noise]
    speed = np.r_[-tilt * early, -tilt * span - np.cumsum(inputs.pushes[:, 1])]
    moves = inputs.h * speed[steps:-1] - inputs.pushes[:, 0]
    position = np.r_[-tilt * early**2 / 2, -tilt * span**2 / 2 + np.cumsum(moves)]
    truth = np.c_[position, speed] * units
    measured = (position - noise) * units[0]

    never_again = MovingStart(problem.span, problem.noise, problem.bound, 1e6 * problem.noise)
    plain = Design(design.differentiator, dt=problem.span / steps, moving_start=never_again)
    errors = Stream(plain).process(measured) - truth
    if design.dt is None:
        errors[steps + 1 :] = inputs.errors * units
    t = problem.time * np.r_[early, late]
    end = steps + abs(errors[steps:, problem.output]).argmax() + 1
    columns = t, truth[:, 0], truth[:, problem.output], measured, errors
    return PeakWitness(*(column[:end] for column in columns))
