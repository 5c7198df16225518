"""One step of many small gradient ascents at once: BFGS inside a trust radius.

The problem: climb to a local maximum of a function of m = 1 to 3 variables, which may have cusps,
with one evaluation of value and gradient for each step. Under ``jit`` all ascents take their steps
together, so a line search in one would hold up the rest.

The method: the next step is H·g, where g is the gradient and H the BFGS estimate of the inverse of
minus the Hessian, cut down to the trust radius. A step that gains is taken, and may widen the
radius. One that does not is dropped, and the radius becomes half its length. H learns from both.

Every array has the axes (start, column, ·, ·), so that all of them broadcast. The first two tell
the ascents apart. The last two are (1, 1) for a number, (m, 1) for a vector, (m, m) for a matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdiff_jax._core.types import Numbers

# A trial with less curvature than this teaches BFGS nothing, as its update divides by it.
_LEAST_CURVATURE = 1e-100
# Where there is no curvature to learn, a step that gained makes the next this much longer,
_GROWTH = 4.0
# unless it had this share of the trust radius already. The share is 1, but for rounding.
_FULL_STEP = 0.99
# Added to squared lengths, so that a gradient or a step of 0 divides nothing by 0.
_TINY_SQUARED_GRADIENT = 1e-24
_TINY_SQUARED_STEP = 1e-300


class Evaluation(NamedTuple):
    """A position, and what the function returned there."""

    position: Numbers  # vector
    value: Numbers  # number
    gradient: Numbers  # vector
    extra: Numbers  # (extras, 1): numbers that the caller wants kept with the best point


class Climb(NamedTuple):
    """An ascent between two steps."""

    best: Evaluation
    inverse_hessian: Numbers  # H
    step: Numbers  # from the best point to the next trial
    radius: Numbers  # the longest step that is trusted
    quiet_steps: Numbers  # how many steps in a row have promised too little
    idle_steps: Numbers  # how many steps in a row have gained too little


class Terrain(NamedTuple):
    """What is known of an ascent before it starts."""

    curvature: Array  # vector: a guess at minus the Hessian's diagonal, or 0
    reach: Array  # vector: the largest size that each coordinate of the position may have


def at_origin(ascents: tuple[int, ...], size: int, extras: int) -> Climb:
    """Ascents of the shape (start, column) in ``size`` variables, before their first trial."""
    number = np.zeros((*ascents, 1, 1))
    vector = np.zeros((*ascents, size, 1))
    matrix = np.zeros((*ascents, size, size))
    origin = Evaluation(vector, number, vector, np.zeros((*ascents, extras, 1)))
    return Climb(origin, matrix, vector, radius=number + 1, quiet_steps=number, idle_steps=number)


def advanced(
    old: Climb, step: Array, trial: Evaluation, restart: Array, least_gain: Array, terrain: Terrain
) -> Climb:
    """The ascents after they have tried ``step``, and found ``trial``.

    Where ``restart`` holds, the trial is taken whatever its value, and H starts afresh. A gain
    below ``least_gain`` counts as none, whether it was promised or made.
    """
    finite_gradient = jnp.where(jnp.isfinite(trial.gradient), trial.gradient, 0.0)
    trial = trial._replace(gradient=finite_gradient)
    is_taken = restart | (trial.value > old.best.value)
    length = jnp.sqrt(_dot(step, step))

    has_room = is_taken & (length < _FULL_STEP * old.radius)
    learnt = _learnt(old.inverse_hessian, step, old.best.gradient - finite_gradient, has_room)
    inverse_hessian = jnp.where(restart, _first_guess(finite_gradient, terrain.curvature), learnt)

    pairs = zip(trial, old.best, strict=True)
    best = Evaluation._make(jnp.where(is_taken, new, kept) for new, kept in pairs)
    radius = jnp.where(is_taken, lax.max(jnp.asarray(old.radius), 2 * length), length / 2)
    onward = _next_step(best, inverse_hessian, radius, terrain.reach)

    # Written as negations, so that a NaN is quiet and idle, and ends its ascent.
    is_quiet = ~(_dot(best.gradient, onward) >= least_gain)
    is_idle = ~(restart | (trial.value > old.best.value + least_gain))
    quiet_steps = is_quiet * (~restart * old.quiet_steps + 1)
    idle_steps = is_idle * (old.idle_steps + 1)
    return Climb(best, inverse_hessian, onward, radius, quiet_steps, idle_steps)


def _learnt(inverse_hessian: Numbers, s: Array, y: Numbers, has_room: Array) -> Array:
    """H after the step s, over which the gradient fell by y.

    BFGS adds ((1 + yᵀHy/sᵀy)·ssᵀ − s(Hy)ᵀ − (Hy)sᵀ)/sᵀy. That needs sᵀy > 0. Where the function
    is convex instead, H grows if the trust radius ``has_room`` for longer steps.
    """
    curvature = _dot(s, y)
    hy = _times(inverse_hessian, y)
    update = (1 + _dot(y, hy) / curvature) * s * s.mT
    update -= s * hy.mT + hy * s.mT
    grown = jnp.where(has_room, _GROWTH, 1.0) * inverse_hessian
    return jnp.where(curvature > _LEAST_CURVATURE, inverse_hessian + update / curvature, grown)


def _first_guess(gradient: Array, curvature: Array) -> Array:
    """A diagonal H whose step goes to the top of the parabola with this ``curvature``.

    Where that top may be further than 2 away, the step has a length of at most 1/2 instead.
    """
    slope = jnp.sqrt(_dot(gradient, gradient) + _TINY_SQUARED_GRADIENT)
    diagonal = jnp.where(curvature > slope / 2, curvature, 2 * slope)
    return jnp.divide(np.eye(gradient.shape[2])[None, None], diagonal)


def _next_step(best: Evaluation, inverse_hessian: Array, radius: Array, reach: Array) -> Array:
    """H·g, cut down to the trust ``radius``, and then so that it ends within ``reach``."""
    step = _times(inverse_hessian, best.gradient)
    step *= lax.min(1.0, radius * lax.rsqrt(_dot(step, step) + _TINY_SQUARED_STEP))
    return lax.clamp(-reach, best.position + step, reach) - best.position


def _dot(a: Numbers, b: Numbers) -> Array:
    return jnp.sum(a * b, axis=2, keepdims=True)


def _times(matrix: Numbers, vector: Numbers) -> Array:
    return jnp.sum(matrix * vector.mT, axis=3, keepdims=True)
