"""Inputs that drive the error to a given point in short steps, found backwards in time.

A step back is exact once the innovation w and δ = ±1 are chosen (see `unit_dynamics`):

    e before = A⁻¹·(e after + correction(w) − push(δ)).

They are chosen to get as deep as possible into the invariant set, that is to the least gauge (see
`target`). So one orbit is enough, where a search forwards needs hundreds, and that makes short
steps affordable. In continuous time, the noise holds the innovation for each step.

Going back never arrives exactly at rest. But a point that is deep enough can be reached from rest
in closed form, by a signal so small that the noise hides it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._signals.peak.unit_dynamics import (
    TINY,
    Inputs,
    UnitDynamics,
    coasting,
    joined,
    pushed,
)

from .target import Gauge, Target
from .witness import MAX_STEPS

# In continuous time a step is this share of the motion time for each unit of rtol, and at most the
# second share. Holding the innovation loses a part of the peak that falls with the step.
_HOLD_PER_RTOL = 0.2
_LONGEST_HOLD = 0.004

# The steps of one compiled call. The orbit is judged only between calls.
_STEPS = 512

# An orbit is stuck when for so many motion times it has not added this share to its depth,
# which is 1 less its least gauge.
_PATIENCE = 12
_PROGRESS = 0.02
# Below this gauge, an orbit is far enough inside to look for a way from rest to it.
_DEEP = 0.8
# Above this one it has left the set, and no run from rest can join it.
_OUTSIDE = 1.02

# A hidden signal keeps each value of δ for one of these times, in units of T. Short ones need too
# large a δ, and long ones too large a noise.
_PHASE_TIMES = (0.7, 1.2, 1.7, 2.2)
# It may take this much noise at the ends of its steps, which leaves room for a bulge in between.
_HIDING_NOISE = 0.99

# Four searches for an innovation run side by side: for each of its signs, and each of δ.
_INNOVATION_SIGNS = np.array([[1.0], [1.0], [-1.0], [-1.0]])
_DELTA_SIGNS = np.array([1.0, -1.0, 1.0, -1.0])
# Each tries a grid around its best share of the range, and shrinks that to about two of its cells.
_GRID = np.linspace(-0.5, 0.5, 7)
_SHRINKING = 0.3
_ROUNDS = 3
# At d = −1, an innovation that rounding errors do not turn into zero.
_NOT_ZERO = 1e-10


class _Ball(NamedTuple):
    """The gauge of a ball, which unlike that of the set has no corner."""

    radius: float

    def __call__(self, e: Array) -> Array:
        return jnp.linalg.norm(e, axis=-1) / self.radius


class _StepBack(NamedTuple):
    """The constants of a step back of length h.

    Attributes:
        uncoast: (n, n), A⁻¹.
        correction_matrix: (n, n), G.
        powers: (n,).
        push: (n,), for δ = 1.
        held: whether this is continuous time.
    """

    uncoast: np.ndarray
    correction_matrix: np.ndarray
    powers: np.ndarray
    push: np.ndarray
    h: float
    held: bool

    def corrections(self, w: Array) -> Array:
        """(…, n): for the innovations (…)."""
        log_size = jnp.log(abs(w) + TINY)
        terms = [jnp.sign(w) * jnp.exp(power * log_size) for power in self.powers]
        return jnp.stack(terms, axis=-1) @ self.correction_matrix.T


class _Stretch(NamedTuple):
    """`_STEPS` steps, the latest first; the ``gauges`` of their errors; and the error before."""

    inputs: Inputs
    gauges: np.ndarray
    before: np.ndarray


def backward_step(target: Target, rtol: float) -> float:
    """The length of a step back: the time between samples, or in continuous time a short hold."""
    return target.dynamics.h or target.motion_time * min(_HOLD_PER_RTOL * rtol, _LONGEST_HOLD)


def orbit_from_rest(target: Target, end: np.ndarray, h: float) -> Inputs | None:
    """Inputs from rest to the error ``end`` (n,), or None if no way back to rest is found."""
    step = _step_back(target.dynamics, h)
    guide: Gauge | _Ball = target.gauge
    later: list[Inputs] = []
    e = end
    least_gauge = 1.0
    idle = 0
    while len(later) * _STEPS < MAX_STEPS:
        if idle >= _PATIENCE * target.motion_time / h:
            if isinstance(guide, _Ball) or least_gauge >= _DEEP:
                return None
            # Far inside, a corner of the gauge can trap the orbit. Go on from half way into a ball.
            guide = _Ball(2 * float(np.linalg.norm(e)))
            least_gauge = 1.0
            idle = 0

        inputs, gauges, e = _stretch_before(e, guide, step)
        deepest = int(np.nan_to_num(gauges, nan=np.inf).argmin())
        if gauges[deepest] < _DEEP:
            hidden = _hidden_way_to(inputs.errors[deepest], h)
            if hidden is not None:
                return joined([hidden, _forwards([*later, inputs.take(slice(deepest))])])
        if not gauges.max() < _OUTSIDE:
            return None

        if gauges[deepest] < least_gauge - _PROGRESS * (1 - least_gauge):
            least_gauge = gauges[deepest]
            idle = 0
        else:
            idle += _STEPS
        later.append(inputs)
    return None


def orbit_before(target: Target, end: np.ndarray, h: float, duration: float) -> Inputs:
    """The inputs over at least this ``duration`` before ``end`` (n,), wherever they begin."""
    step = _step_back(target.dynamics, h)
    later: list[Inputs] = []
    e = end
    for _ in range(math.ceil(duration / h / _STEPS)):
        stretch = _stretch_before(e, target.gauge, step)
        later.append(stretch.inputs)
        e = stretch.before
    return _forwards(later)


def _forwards(parts: list[Inputs]) -> Inputs:
    """Steps that were found backwards, in the order of time."""
    return joined(parts).take(slice(None, None, -1))


def _hidden_way_to(e: np.ndarray, h: float) -> Inputs | None:
    """Admissible inputs from rest to e (n,) during which every sample is 0, if any are found.

    With ν = −e₁ nothing is corrected, so the error is linear in δ. That takes n values in turn,
    which n linear equations fix.
    """
    n = len(e)
    for phase_time in _PHASE_TIMES:
        count = math.ceil(phase_time / h)
        steps = np.arange(1, n * count + 1)
        switches = count * np.arange(n + 1)
        since_switch = h * np.maximum(steps[:, None] - switches, 0)
        # (errors, steps, phases): a phase is δ = 1 from its start on, less the same from its end.
        responses = -np.diff(pushed(n, since_switch))
        delta = np.linalg.solve(responses[:, -1], e)
        errors = (responses @ delta).T
        if abs(delta).max() <= 1 and abs(errors[:, 0]).max() <= _HIDING_NOISE:
            pushes = np.outer(np.repeat(delta, count), pushed(n, h))
            return Inputs(h, pushes, -errors[:, 0], errors)
    return None


def _step_back(dynamics: UnitDynamics, h: float) -> _StepBack:
    return _StepBack(
        uncoast=coasting(dynamics.order, -h),
        correction_matrix=dynamics.correction_matrix(h),
        powers=dynamics.powers,
        push=pushed(dynamics.order, h),
        h=h,
        held=not dynamics.h,
    )


def _stretch_before(end: np.ndarray, guide: Gauge | _Ball, step: _StepBack) -> _Stretch:
    """The steps before the error ``end`` (n,)."""
    before, (pushes, noise, errors, gauges) = jax.device_get(_steps_back(end, guide, step))
    return _Stretch(Inputs(step.h, pushes, noise, errors), gauges, before)


@jax.jit
def _steps_back(
    end: Array, guide: Gauge | _Ball, step: _StepBack
) -> tuple[Array, tuple[Array, ...]]:
    """The compiled part of `_stretch_before`."""

    def one_step(e: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        before, w, push = _deepest_before(e, guide, step)
        last_noise = w - e[0]
        # A parabola leaves its chord by h·|Δe₂|/8. This allows twice that.
        bulge = step.h * abs(e[1] - before[1]) / 4
        largest = jnp.maximum(abs(last_noise), abs(w - before[0])) + bulge
        noise = jnp.where(step.held, jnp.copysign(largest, last_noise), last_noise)
        return before, (push, noise, e, guide(e))

    return jax.lax.scan(one_step, end, length=_STEPS)


def _deepest_before(e: Array, guide: Gauge | _Ball, step: _StepBack) -> tuple[Array, Array, Array]:
    """The deepest error (n,) from which a step leads to e (n,); its innovation; its push (n,)."""
    pushes = (_DELTA_SIGNS[:, None] * step.push[None])[:, None]
    low, high = _innovation_range(e, step)
    # Each search runs over |w|, from the end that is nearer to 0.
    positive = _INNOVATION_SIGNS > 0
    near = jnp.maximum(jnp.where(positive, low, -high), _NOT_ZERO)
    far = jnp.where(positive, high, -low)

    def undone(shares: Array) -> tuple[Array, Array]:
        """The errors before (4, k, n) and the innovations (4, k), at shares (4, k) of the range."""
        # The cube resolves the cusp at w = 0.
        w = jnp.clip(_INNOVATION_SIGNS * (near + (far - near) * shares**3), low, high)
        return (e[None, None] + step.corrections(w) - pushes) @ step.uncoast.T, w

    def zoom(i: Array, centres: Array) -> Array:
        shares = jnp.clip(centres + _SHRINKING**i * _GRID[None], 0, 1)
        errors, _ = undone(shares)
        return jnp.take_along_axis(shares, guide(errors).argmin(axis=1, keepdims=True), axis=1)

    middles = jnp.full(_INNOVATION_SIGNS.shape, 0.5)
    errors, w = undone(jax.lax.fori_loop(0, _ROUNDS, zoom, middles))
    best = guide(errors).argmin()
    return errors[best, 0], w[best, 0], pushes[best, 0]


def _innovation_range(e: Array, step: _StepBack) -> tuple[Array, Array]:
    """The least and the largest innovation of a step that ends at e (n,)."""
    ends = e[0] + np.array([-1.0, 1.0])
    # A held innovation must be within the noise's reach at the start of the step too.
    e1_before = (e[None] + step.corrections(ends)) @ step.uncoast[0]
    shift = jnp.where(step.held, e1_before - e[0], 0)
    return ends[0] + jnp.maximum(shift[0], 0), ends[1] + jnp.minimum(shift[1], 0)
