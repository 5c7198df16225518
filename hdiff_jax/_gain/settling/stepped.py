"""Slow solutions of a system with three states, by integration. They are the lower bound.

The input is chosen by feedback: it is the one under which a given function falls most slowly. It
changes only when another is better by a margin, so it switches finitely often. Between switches
LSODA integrates, and the state is dilated back to the sphere whenever its size has changed much, so
the accuracy is the same all the way to the origin. A sign is replaced by a very steep ramp. That
gives Filippov's sliding motion in the limit, and the ramp's width is below the tolerance.

A run may end early, as the work is limited. The time that it has lasted is attained all the same.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from .inclusion import Inclusion
from .run import Run, UnstableError, listed

# How much each choice of the input is wanted, (choices,), at x/scales with these velocities.
Scores = Callable[[np.ndarray, np.ndarray], np.ndarray]

_TOLERANCE = 1e-8
# The half width of a ramp, as a share of its argument's usual size.
_RAMP = 1e-9
# Another input takes over when its score is higher by this much.
_HYSTERESIS = 0.01
# An arc ends when ρ has changed by this factor, or after so many of the system's usual times.
_ARC_FACTOR, _ARC_TIMES = 3.0, 30.0
# A run may evaluate the dynamics so often: some seconds.
_EVALUATIONS = 100_000
# A state whose ρ has grown by this factor is taken to grow for ever.
_GROWN = 1e4
# A speed below this share of the usual one is rest.
_AT_REST = 1e-10


class _Spent(Exception):
    """The evaluations of a run are used up."""


class _Arc(NamedTuple):
    """Times from 0, and the values of x/scales then, (rows, n), under one input."""

    t: np.ndarray
    z: np.ndarray


class Stepper:
    """Runs of one system."""

    def __init__(self, inclusion: Inclusion) -> None:
        self.inclusion, self.dilation = inclusion, inclusion.dilation
        scattered = np.random.default_rng(0).uniform(-1, 1, (64, self.dilation.order))
        values = inclusion.values(scattered * inclusion.scales)
        signs = inclusion.program.signs
        self._ramps = {i: _RAMP * np.abs(values[i]).mean() + 1e-300 for i in signs.values()}
        self.speed = float(np.abs(inclusion.velocities(scattered)).mean())
        self._evaluations = 0

    def _velocities(self, z: np.ndarray) -> np.ndarray:
        self._evaluations += 1
        if self._evaluations > _EVALUATIONS:
            raise _Spent
        return self.inclusion.velocities(z, self._ramps)

    def _radius(self, z: np.ndarray) -> float:
        """A ρ that is cheap to compute: the homogeneous ∞-norm of x/scales."""
        return float((np.abs(z) ** (1 / self.dilation.state_weights)).max())

    def _arc(self, z: np.ndarray, choice: int, scores: Scores) -> _Arc:
        """From a state of radius 1, until another input is better or the size has changed much."""

        def keeps_input(_: float, z: np.ndarray) -> float:
            wanted = scores(z, self._velocities(z))
            return float(wanted[choice] + _HYSTERESIS - wanted.max())

        def keeps_size(_: float, z: np.ndarray) -> float:
            return float(np.log(_ARC_FACTOR) - abs(np.log(self._radius(z))))

        events = [keeps_size, keeps_input][: len(self.inclusion.inputs)]
        for event in events:
            event.terminal = True  # type: ignore[attr-defined]
        found = solve_ivp(
            lambda _, z: self._velocities(z)[choice],
            (0, _ARC_TIMES / self.speed),
            z,
            method="LSODA",
            events=events,
            rtol=_TOLERANCE,
            atol=_TOLERANCE / 100,
        )
        if not found.success:
            raise _Spent
        return _Arc(found.t, found.y.T)

    def run(self, unit: np.ndarray, scores: Scores, least_size: float) -> Run:
        """From the state ``unit``·scales, until its size is the share ``least_size`` of the first.

        Raises `UnstableError` if the state grows, or comes to rest elsewhere than at the origin.
        """
        weights, degree = self.dilation.state_weights, self.dilation.degree
        z, log_rho, time, self._evaluations = unit, 0.0, 0.0, 0
        pieces = [Run(np.zeros(1), unit[None] * self.inclusion.scales, self.inclusion.inputs[:1])]
        while -degree * log_rho > np.log(least_size):
            radius = self._radius(z)
            z, log_rho = z / radius**weights, log_rho + np.log(radius)
            try:
                velocities = self._velocities(z)
                choice = int(scores(z, velocities).argmax())
                arc = self._arc(z, choice, scores)
            except _Spent:
                break
            t = time + arc.t * np.exp(-degree * log_rho)
            x = arc.z * self.inclusion.scales * np.exp(log_rho * weights)
            # The arc's first row takes the place of the last row before it, with the new input.
            pieces[-1] = Run(*(column[:-1] for column in pieces[-1]))
            pieces.append(Run(t, x, np.tile(self.inclusion.inputs[choice], (len(t), 1))))
            time, z = t[-1], arc.z[-1]
            if log_rho > np.log(_GROWN):
                raise _unstable(pieces, f"grows, by a factor of {_GROWN:g} in its homogeneous norm")
            if np.abs(velocities[choice]).max() < _AT_REST * self.speed:
                raise _unstable(pieces, f"comes to rest at {listed(x[-1])}")
        return _joined(pieces)

    def probes(self, unit: np.ndarray) -> list[Run]:
        """Short runs that need no Lyapunov function: under constant inputs, and pushed outward."""
        inputs = self.inclusion.inputs
        corners = np.flatnonzero((np.abs(inputs) == self.inclusion.bound).all(axis=1))
        policies = [_constant(len(inputs), int(corner)) for corner in corners]
        if len(inputs) > 1:
            policies.append(self.outward)
        return [self.run(unit, scores, _GROWN**self.dilation.degree) for scores in policies]

    def refuse_resonance(self, unit: np.ndarray) -> None:
        """Try the inputs D·sign(c·x/scales) with cᵢ in −1, 0, 1. Raise if the state grows."""
        if len(self.inclusion.inputs) == 1:
            return
        pushes = self.inclusion.inputs.sum(axis=1) / self.inclusion.bound
        for normal in itertools.product((-1, 1, 0), repeat=len(unit)):
            if any(normal):
                self.run(unit, _relay(pushes, np.array(normal)), _GROWN**self.dilation.degree)

    def outward(self, z: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        """The scores that push the state away from the origin."""
        return np.asarray(velocities @ z / self.speed)


def _constant(count: int, choice: int) -> Scores:
    return lambda z, velocities: np.eye(count)[choice]


def _relay(pushes: np.ndarray, normal: np.ndarray) -> Scores:
    return lambda z, velocities: pushes * (normal @ z)


def _joined(pieces: list[Run]) -> Run:
    return Run(*map(np.concatenate, zip(*pieces, strict=True)))


def _unstable(pieces: list[Run], effect: str) -> UnstableError:
    run = _joined(pieces)
    cause = ""
    if np.ptp(run.u, axis=0).any():
        cause = "under a disturbance that switches, "
    elif run.u.any():
        cause = f"under the constant disturbance {listed(run.u[0])}, "
    return UnstableError(f"{cause}the state {listed(run.x[0])} {effect}", run)
