"""Slow solutions of a system with three states, by integration. They are the lower bound.

The input is chosen by feedback. A function gives each choice of the input a *score*, such as the
rate of a Lyapunov function under it, and the highest wins. The input changes only when another is
better by a margin, so it switches finitely often.

A run is made of *arcs*, on each of which LSODA integrates under one input. Each arc starts from the
scaled state z = x/scales, dilated back to the radius ρ = 1, so the accuracy is the same all the way
to the origin; ``dilation`` defines these terms. A sign is replaced by a very steep ramp. That gives
Filippov's sliding motion in the limit, and the ramp's width is below the tolerance.

A run may end early, as the work is limited. The time that it has lasted is attained all the same.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from .inclusion import Inclusion
from .settling_run import SettlingRun, UnstableError, listed

# Takes z, (n,), and its velocities, (choices, n), to the score of each choice, (choices,).
Scores = Callable[[np.ndarray, np.ndarray], np.ndarray]

# LSODA's relative tolerance, far below the share by which an attained time is lowered.
_RTOL = 1e-8
# Its absolute tolerance. An entry of z keeps the relative accuracy down to a hundredth.
_ATOL = _RTOL / 100
# The half width of a ramp, as a share of its argument's usual size: a tenth of the tolerance.
_RAMP = 1e-9
# This keeps a ramp's width positive if its argument is always 0.
_LEAST_RAMP = 1e-300
# Usual sizes and the usual speed are means over so many random states. They need not be exact.
_SCATTERED_STATES = 64
# Another input takes over when its score is higher by this much. Scores are of the order of 1, and
# less would give a slightly slower run with many more arcs.
_HYSTERESIS = 0.01
# An arc ends when ρ has changed by this factor, before z is far from the size of the tolerances.
_ARC_FACTOR = 3.0
# It also ends after so many times 1/(usual speed), so that a state at rest is noticed.
_ARC_TIMES = 30.0
# A run may evaluate the dynamics so often: some seconds.
_EVALUATIONS = 100_000
# A state whose ρ has grown by this factor is taken to grow for ever. A probe also ends when ρ has
# fallen by it.
_GROWN = 1e4
# A speed below this share of the usual one is rest. A merely slow passage stays far above it.
_AT_REST = 1e-10


class _CannotGoOn(Exception):
    """The evaluations of a run are used up, or LSODA has failed."""


@dataclasses.dataclass(frozen=True)
class _StopAtZero:
    """An event for `solve_ivp`, which ends the integration where ``margin(z)`` reaches 0."""

    margin: Callable[[np.ndarray], float]
    terminal: ClassVar[bool] = True

    def __call__(self, time: float, z: np.ndarray) -> float:
        return self.margin(z)


class _Arc(NamedTuple):
    """A solution from the radius 1 under one input."""

    t: np.ndarray  # (rows,): from 0
    z: np.ndarray  # (rows, n)
    u: np.ndarray  # (inputs,)
    starts_at_rest: bool


class FeedbackRuns:
    """Runs of one system. Each starts from a unit vector ``unit``, shaped (n,).

    Every method raises `UnstableError` if the state grows, or comes to rest away from the origin.
    """

    def __init__(self, inclusion: Inclusion) -> None:
        self._inclusion = inclusion
        self._dilation = inclusion.dilation
        shape = _SCATTERED_STATES, self._dilation.order
        scattered = np.random.default_rng(0).uniform(-1, 1, shape)
        values = inclusion.values(scattered * inclusion.scales)
        self._ramps = {
            argument: _RAMP * np.abs(values[argument]).mean() + _LEAST_RAMP
            for argument in inclusion.program.signs.values()
        }
        self._usual_speed = float(np.abs(inclusion.velocities(scattered)).mean())
        self._evaluations = 0

    def run(self, unit: np.ndarray, scores: Scores, least_size: float) -> SettlingRun:
        """The run under the feedback ``scores``, until the size has fallen to ``least_size``."""
        weights = self._dilation.state_weights
        degree = self._dilation.degree
        scales = self._inclusion.scales
        self._evaluations = 0
        pieces = [SettlingRun(np.zeros(1), unit[None] * scales, self._inclusion.choices[:1])]
        # The scaled state is always the dilation of z by ρ.
        z = unit
        log_rho = 0.0
        while -degree * log_rho > np.log(least_size):
            radius = self._radius(z)
            z = z / radius**weights
            log_rho = log_rho + np.log(radius)
            try:
                arc = self._arc(z, scores)
            except _CannotGoOn:
                break
            z = arc.z[-1]

            previous = pieces.pop()
            t = previous.t[-1] + arc.t * np.exp(-degree * log_rho)
            x = arc.z * scales * np.exp(log_rho * weights)
            # The arc's first row takes the place of the last row before it, with the new input.
            pieces.append(SettlingRun(*(column[:-1] for column in previous)))
            pieces.append(SettlingRun(t, x, np.tile(arc.u, (len(t), 1))))
            if log_rho > np.log(_GROWN):
                raise _unstable(pieces, f"grows, by a factor of {_GROWN:g} in its homogeneous norm")
            if arc.starts_at_rest:
                raise _unstable(pieces, f"comes to rest at {listed(x[-1])}")
        return _joined(pieces)

    def probes(self, unit: np.ndarray) -> list[SettlingRun]:
        """Runs that need no Lyapunov function: under constant inputs, and pushed outward."""
        choices = self._inclusion.choices
        corners = np.flatnonzero((np.abs(choices) == self._inclusion.bound).all(axis=1))
        feedbacks = [_constant(len(choices), int(corner)) for corner in corners]
        if len(choices) > 1:
            feedbacks.append(self._outward)
        return [self._probe(unit, scores) for scores in feedbacks]

    def refuse_resonance(self, unit: np.ndarray) -> None:
        """Look for an instability under the relays u = D·sign(c·z), with each cᵢ in −1, 0, 1.

        Some gains are unstable only under an input that switches in step with the state.
        """
        choices = self._inclusion.choices
        if len(choices) == 1:
            return
        pushes = choices.sum(axis=1) / self._inclusion.bound
        for normal in itertools.product((-1, 1, 0), repeat=len(unit)):
            if any(normal):
                self._probe(unit, _relay(pushes, np.array(normal)))

    def _probe(self, unit: np.ndarray, scores: Scores) -> SettlingRun:
        return self.run(unit, scores, least_size=_GROWN**self._dilation.degree)

    def _outward(self, z: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        """The `Scores` that push the state away from the origin."""
        return np.asarray(velocities @ z / self._usual_speed)

    def _arc(self, start: np.ndarray, scores: Scores) -> _Arc:
        """From a z of radius 1, until another input is better or the radius has changed much."""
        first_velocities = self._velocities(start)
        choice = int(scores(start, first_velocities).argmax())

        def radius_margin(z: np.ndarray) -> float:
            return float(np.log(_ARC_FACTOR) - abs(np.log(self._radius(z))))

        def score_margin(z: np.ndarray) -> float:
            all_scores = scores(z, self._velocities(z))
            return float(all_scores[choice] + _HYSTERESIS - all_scores.max())

        events = [_StopAtZero(radius_margin)]
        if len(self._inclusion.choices) > 1:
            events.append(_StopAtZero(score_margin))
        solution = solve_ivp(
            lambda _, z: self._velocities(z)[choice],
            (0, _ARC_TIMES / self._usual_speed),
            start,
            method="LSODA",
            events=events,
            rtol=_RTOL,
            atol=_ATOL,
        )
        if not solution.success:
            raise _CannotGoOn
        at_rest = np.abs(first_velocities[choice]).max() < _AT_REST * self._usual_speed
        return _Arc(solution.t, solution.y.T, self._inclusion.choices[choice], at_rest)

    def _velocities(self, z: np.ndarray) -> np.ndarray:
        """ż with ramps for signs, shaped (choices, n). It counts towards the limit of the work."""
        self._evaluations += 1
        if self._evaluations > _EVALUATIONS:
            raise _CannotGoOn
        return self._inclusion.velocities(z, self._ramps)

    def _radius(self, z: np.ndarray) -> float:
        """A ρ that is cheap to compute: the homogeneous ∞-norm of z."""
        return float((np.abs(z) ** (1 / self._dilation.state_weights)).max())


def _constant(choices: int, choice: int) -> Scores:
    """The scores under which one of so many ``choices`` always wins."""
    return lambda z, velocities: np.eye(choices)[choice]


def _relay(pushes: np.ndarray, normal: np.ndarray) -> Scores:
    """The scores under which the largest of ``pushes``, (choices,), wins while normal·z > 0."""
    return lambda z, velocities: pushes * (normal @ z)


def _joined(pieces: list[SettlingRun]) -> SettlingRun:
    return SettlingRun(*map(np.concatenate, zip(*pieces, strict=True)))


def _unstable(pieces: list[SettlingRun], effect: str) -> UnstableError:
    run = _joined(pieces)
    cause = ""
    if np.ptp(run.u, axis=0).any():
        cause = "under a disturbance that switches, "
    elif run.u.any():
        cause = f"under the constant disturbance {listed(run.u[0])}, "
    return UnstableError(f"{cause}the state {listed(run.x[0])} {effect}", run)
