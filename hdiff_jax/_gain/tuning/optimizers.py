"""The default optax optimisers: Shor's r-algorithm for a few variables, and Adam for many.

Optimal gains lie in a long valley with a kink along its floor, where two worst cases tie. Adam
zigzags across such a valley and stalls. Shor's method goes straight on while that descends. Then it
shrinks space along the jump in the gradient, which points across the valley, and turns downhill in
that space. It needs no function values, so the noise in a convex programme's value does not mislead
it. But it keeps a square matrix, and learns one direction at each turn.

The optimisers are cached, as each new one would be compiled anew.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

# These four were chosen on the H∞ norms of orders 2 to 4, where the optimum is known.
# The length of the first step, in variables that are logarithms.
_FIRST_LENGTH = 0.2
# The most that one step may change a variable.
_LONGEST = 0.5
# The factor on the length after a step that still descends.
_GROWTH = 1.5
# The factor by which space shrinks across a kink.
_SHRINK = 0.5

# Adam's usual momentum, which remembers about ten gradients.
_MOMENTUM = 0.9
# It remembers their size only four times as long, where a thousand steps are usual. Away from a
# pole of γ̂ the gradient falls by orders of magnitude, and a long memory would stall the steps.
_SIZE_MEMORY = 1 - (1 - _MOMENTUM) / 4
# Added to a divisor that may be 0.
_TINY = 1e-300


@functools.cache
def decaying_adam(steps: int, first: float, last: float) -> optax.GradientTransformation:
    """Adam with a learning rate that decays from ``first`` to ``last`` in so many steps."""
    rate = optax.exponential_decay(first, steps, last / first)
    return optax.adam(rate, b1=_MOMENTUM, b2=_SIZE_MEMORY)


class _ShorState(NamedTuple):
    """What the r-algorithm keeps, for m variables in one vector."""

    basis: Array  # (m, m): takes a step in the dilated space to one in the variables
    length: Array  # of the last step, in the dilated space
    direction: Array  # (m,): of the last step, in the variables; 0 before the first
    gradient: Array  # (m,): where that direction was chosen
    position: Array  # (m,): from where the last step was taken


@functools.cache
def space_dilation() -> optax.GradientTransformation:
    """Shor's r-algorithm."""

    def init(params: optax.Params) -> _ShorState:
        x, _ = ravel_pytree(params)
        length = jnp.full((), _FIRST_LENGTH, x.dtype)
        return _ShorState(jnp.eye(len(x)), length, direction=0 * x, gradient=0 * x, position=x)

    def update(
        updates: optax.Updates, old: _ShorState, params: optax.Params | None = None
    ) -> tuple[optax.Updates, _ShorState]:
        gradient, unravel = ravel_pytree(updates)
        x, _ = ravel_pytree(params)
        # Against the step that was really taken: the loop may have halved or clipped it.
        descending = gradient @ (x - old.position) < 0
        straight_on = old._replace(length=_GROWTH * old.length)
        new = optax.tree.where(descending, straight_on, _turned(old, gradient))
        length = jnp.minimum(new.length, _LONGEST / jnp.abs(new.direction).max())
        return unravel(length * new.direction), new._replace(length=length, position=x)

    return optax.GradientTransformation(init, update)


def _turned(old: _ShorState, gradient: Array) -> _ShorState:
    """With space shrunk along the jump in the gradient, and the steepest direction in it."""
    has_moved = jnp.any(old.direction != 0)
    across = _unit(old.basis.T @ (gradient - old.gradient)) * has_moved
    basis = old.basis + (_SHRINK - 1) * jnp.outer(old.basis @ across, across)
    direction = -basis @ _unit(basis.T @ gradient)
    return old._replace(basis=basis, direction=direction, gradient=gradient)


def _unit(x: Array) -> Array:
    return x / (jnp.sqrt(x @ x) + _TINY)
