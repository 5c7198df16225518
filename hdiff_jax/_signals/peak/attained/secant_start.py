"""Witnesses that make the most of a moving start's reset.

With N = D = 1, the reset at the time τ can leave any error in the parallelogram

    |e₁| ≤ 1,    |tilt| ≤ 1,    where tilt = (e₂ − e₁/τ) / (1/τ + τ/2).

It sticks out of what can be reached from rest, so the worst run may begin in it. A witness has two
parts: a start-up that leaves such an error, which is known in closed form, and inputs from there
on, which are searched as they are from rest.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.peak.limits_and_units import PeakProblem, secant_edge
from hdiff_jax._signals.peak.order2.polyline import as_points
from hdiff_jax._signals.peak.result import PeakWitness
from hdiff_jax._signals.peak.unit_dynamics import Inputs, Tick, UnitDynamics
from hdiff_jax._signals.running.stream import Stream
from hdiff_jax._signals.step.start import MovingStart

from .backwards import backward_step, orbit_before
from .beam import beam_search
from .target import Target
from .witness import admissible_dilation, up_to_largest_error

# After a reset, the error is at its largest within so many motion times.
_HORIZON = 3

# For steps over this share of the motion time, a beam searches forwards from the upper corners.
_LONG_STEP = 1 / 10
# Shorter ones are traced back from points that are so many times rtol under the set's top.
_GAPS = np.array([0.3, 0.6, 0.9, 2])

# In continuous time, a witness shows the start-up in so many steps.
_START_UP_STEPS = 64
# The replay's start begins again only at a miss of so many N, which is to say never.
_NO_RESTART = 1e6


class _AfterReset(NamedTuple):
    """An ``error`` (2,) that a reset can leave, and ``inputs`` that then make it large."""

    error: np.ndarray
    inputs: Inputs


def witnesses_from_reset(
    problem: PeakProblem, target: Target, rtol: float, tick: Tick
) -> list[PeakWitness]:
    """Witnesses of large errors soon after the reset; the search ends at one within ``rtol``."""
    if problem.span is None:
        return []
    span = problem.span / problem.time_scale
    long_steps = target.dynamics.h > _LONG_STEP * target.motion_time
    search = _from_corners if long_steps else _back_from_top
    enough = target.peak / (1 + rtol) * problem.output_unit
    witnesses = []
    for found in search(target, span, rtol, tick):
        witness = _witness(problem, found)
        witnesses.append(witness)
        if witness.final_error(problem.output) >= enough:
            break
    return witnesses


def _from_corners(target: Target, span: float, rtol: float, tick: Tick) -> Iterator[_AfterReset]:
    """A beam search from each upper corner of the parallelogram."""
    enough = target.peak / (1 + rtol)
    for corner in as_points(secant_edge(span)):
        yield _AfterReset(corner, beam_search(target, enough, tick, corner, _HORIZON))


def _back_from_top(target: Target, span: float, rtol: float, tick: Tick) -> Iterator[_AfterReset]:
    """Orbits that end near the set's top, from the last time that they are in the parallelogram."""
    h = backward_step(target, rtol)
    for gap in rtol * _GAPS:
        orbit = orbit_before(target, target.below_top(gap), h, _HORIZON * target.motion_time)
        orbit = _admissible(target.dynamics, orbit)
        inside = (abs(orbit.errors[:, 0]) <= 1) & (abs(_tilt(orbit.errors, span)) <= 1)
        if inside.any():
            last = np.flatnonzero(inside)[-1]
            yield _AfterReset(orbit.errors[last], orbit.take(slice(last + 1, None)))
        tick()


def _admissible(dynamics: UnitDynamics, inputs: Inputs) -> Inputs:
    """The inputs, dilated if their noise is a little too large."""
    dilation = admissible_dilation(dynamics, inputs.noise)
    scales = dilation ** dynamics.weights[:-1]
    h = inputs.h * dilation**-dynamics.d
    return Inputs(h, inputs.pushes * scales, inputs.noise * scales[0], inputs.errors * scales)


def _tilt(errors: np.ndarray, span: float) -> np.ndarray:
    """Where errors (…, 2) lie between the parallelogram's lower edge, −1, and its upper one, 1."""
    return (errors[..., 1] - errors[..., 0] / span) / (1 / span + span / 2)


def _witness(problem: PeakProblem, found: _AfterReset) -> PeakWitness:
    """The signal whose reset leaves that error, and which then has those inputs."""
    assert problem.span is not None
    design = problem.design
    units = problem.units
    steps = round(problem.span / design.dt) if design.dt else _START_UP_STEPS
    t, truth, noise = _signal(found, problem.span / problem.time_scale, steps)
    measured = (truth[:, 0] - noise) * units[0]
    truth = truth * units

    start = MovingStart(problem.span, problem.noise, problem.bound, _NO_RESTART * problem.noise)
    plain = Design(design.differentiator, dt=problem.span / steps, moving_start=start)
    errors = Stream(plain).process(measured) - truth
    if design.dt is None:  # Only the start-up is the real step's.
        errors[steps + 1 :] = found.inputs.errors * units
    t = problem.time_scale * t
    whole = PeakWitness(t, truth[:, 0], truth[:, problem.output], measured, errors)
    return up_to_largest_error(whole, problem.output, first=steps)


def _signal(
    found: _AfterReset, span: float, steps: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times (m,), position and speed (m, 2) and noise (m,), with a start-up of ``steps``."""
    # The secant is too high by tilt·τ/2 if the signal slows down at the rate tilt, and by tilt/τ
    # if the first sample is too low by tilt. The last sample is off by e₁.
    tilt = _tilt(found.error, span)
    early = np.linspace(0, span, steps + 1)
    early_noise = np.linspace(tilt, -found.error[0], steps + 1)

    inputs = found.inputs
    late = span + inputs.h * np.arange(1, len(inputs.noise) + 1)
    speed = np.r_[-tilt * early, -tilt * span - np.cumsum(inputs.pushes[:, 1])]
    moves = inputs.h * speed[steps:-1] - inputs.pushes[:, 0]
    position = np.r_[-tilt * early**2 / 2, -tilt * span**2 / 2 + np.cumsum(moves)]
    return np.r_[early, late], np.c_[position, speed], np.r_[early_noise, inputs.noise]
