"""Inputs that drive the error from rest to a given point in short steps, found backwards in time.

A step back is exact once the innovation and δ are chosen, and they are chosen to get as deep as
possible into the invariant set. In continuous time, the noise holds the innovation for a step.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hdiff_jax._signals.peak.unit_dynamics import (
    MAX_STEPS,
    Gauge,
    Inputs,
    UnitDynamics,
    coasting,
    pushed,
)

# An orbit is given up when it has got no deeper for this many times the time of the motion.
_PATIENCE = 12
# Below this gauge an orbit is far enough inside to look for a way from rest to it.
_DEEP = 0.8

# The steps of one call; and the rounds, shrinking and points of the search for an innovation.
_STEPS, _ROUNDS, _SHRINKING, _GRID = 512, 3, 0.3, np.linspace(-0.5, 0.5, 7)

# At d = -1, an innovation that rounding errors do not turn into zero.
_NOT_ZERO = 1e-10


def orbit_to(
    model: UnitDynamics, gauge: Gauge, end: np.ndarray, h: float, time: float
) -> Inputs | None:
    """The inputs, or None if no way back to rest is found. ``time`` is that of the motion."""
    n, constants = len(end), _constants(model, h)
    parts: list[np.ndarray] = []
    e, deepest, idle, guide = end, 1.0, 0, gauge
    while len(parts) * _STEPS < MAX_STEPS:
        if idle >= _PATIENCE * time / h:
            if guide is not gauge or deepest >= _DEEP:
                break
            # Far inside, the corner of a level set can trap the orbit. A ball has no corner.
            guide, deepest, idle = Partial(_ball, 2 * np.linalg.norm(e)), 1.0, 0
        e, rows, depth = map(np.asarray, _back(guide, e, constants))
        last = np.nan_to_num(depth, nan=np.inf).argmin()
        for phase in (0.7, 1.2, 1.7, 2.2) if depth[last] < _DEEP else ():
            if (start := _from_rest(rows[last, :n], h, math.ceil(phase / h))) is not None:
                rows = np.vstack([start, np.vstack([*parts, rows[:last]])[::-1]])
                return Inputs(h, rows[:, n:-1], rows[:, -1], rows[:, :n])
        if not depth.max() < 1.02:
            break
        idle = 0 if depth[last] < deepest - 0.02 * (1 - deepest) else idle + _STEPS
        deepest = deepest if idle else depth[last]
        parts.append(rows)
    return None


def _ball(radius: Array, e: Array) -> tuple[Array, None]:
    return jnp.linalg.norm(e, axis=-1) / radius, None


def orbit_before(
    model: UnitDynamics, gauge: Gauge, end: np.ndarray, h: float, duration: float
) -> Inputs:
    """The inputs over at least this ``duration`` before ``end``, wherever they begin."""
    n, constants = len(end), _constants(model, h)
    parts, e = [], end
    for _ in range(math.ceil(duration / h / _STEPS)):
        e, rows, _depth = map(np.asarray, _back(gauge, e, constants))
        parts.append(rows)
    rows = np.vstack(parts)[::-1]
    return Inputs(h, rows[:, n:-1], rows[:, -1], rows[:, :n])


def _constants(model: UnitDynamics, h: float) -> tuple[Any, ...]:
    """What `_back` needs for steps of length h."""
    n, powers = len(model.gains), model.weights[1:] / model.weights[0]
    return coasting(n, -h), model.correction(h), powers, np.array(pushed(n, h)), h, not model.h


def _from_rest(e: np.ndarray, h: float, count: int) -> np.ndarray | None:
    """Rows that reach e while the noise hides the signal: δ takes n values, for ``count`` steps."""
    n = len(e)
    since = h * np.maximum(np.arange(1, n * count + 1)[:, None] - count * np.arange(n + 1), 0)
    responses = -np.diff(pushed(n, since))
    delta = np.linalg.solve(responses[:, -1], e)
    errors = (responses @ delta).T
    if abs(delta).max() > 1 or abs(errors[:, 0]).max() > 0.99:
        return None
    return np.c_[errors, np.outer(np.repeat(delta, count), pushed(n, h)), -errors[:, 0]]


@jax.jit
def _back(gauge: Any, e: Array, constants: Any) -> tuple[Array, Array, Array]:
    """The error some steps back, and for each step a row (error, push, noise) and the gauge."""
    back, correction, powers, push, h, held = constants
    # Four searches run side by side: for each sign of the innovation, and of δ.
    side, sign = np.array([[1.0], [1], [-1], [-1]]), np.array([1.0, -1, 1, -1])
    pushes = (sign[:, None] * push[None])[:, None]

    def corrections(w: Array) -> Array:
        size = jnp.log(abs(w) + 1e-300)
        return jnp.stack([jnp.sign(w) * jnp.exp(p * size) for p in powers], -1) @ correction.T

    def step(e: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        # A held innovation must be within the noise's reach at the start of the step too.
        ends = e[0] + np.array([-1.0, 1.0])
        moved = jnp.where(held, (e[None] + corrections(ends)) @ back[0] - e[0], 0)
        low, high = ends[0] + jnp.maximum(moved[0], 0), ends[1] + jnp.minimum(moved[1], 0)
        near = jnp.maximum(jnp.where(side > 0, low, -high), _NOT_ZERO)
        far = jnp.where(side > 0, high, -low)

        def undone(share: Array) -> tuple[Array, Array]:
            # The cube resolves the cusp at w = 0.
            w = jnp.clip(side * (near + (far - near) * share**3), low, high)
            return (e[None, None] + corrections(w) - pushes) @ back.T, w

        def zoom(i: Array, centre: Array) -> Array:
            tried = jnp.clip(centre + _SHRINKING**i * _GRID[None], 0, 1)
            best = gauge(undone(tried)[0])[0].argmin(axis=1, keepdims=True)
            return jnp.take_along_axis(tried, best, axis=1)

        found = undone(jax.lax.fori_loop(0, _ROUNDS, zoom, jnp.full((4, 1), 0.5)))
        best = gauge(found[0])[0].argmin()
        before, w, added = (x[best, 0] for x in (*found, pushes))
        # For a held innovation, the noise at its largest: e₁ bulges between the two ends.
        most = jnp.maximum(abs(w - e[0]), abs(w - before[0])) + h * abs(e[1] - before[1]) / 4
        noise = jnp.where(held, jnp.copysign(most, w - e[0]), w - e[0])
        return before, (jnp.concatenate([e, added, noise[None]]), gauge(e)[0])

    e, (rows, depth) = jax.lax.scan(step, e, length=_STEPS)
    return e, rows, depth
