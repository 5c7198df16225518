"""The default optax optimisers. They are cached, so that their compilations are too."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

# The first and the longest step, in variables that are logarithms; the growth of a step that
# still descends; and the factor by which space shrinks across a kink. All were chosen on the
# H∞ norms of orders 2 to 4, where the optimum is known.
_FIRST, _LONGEST, _GROWTH, _SHRINK = 0.2, 0.5, 1.5, 0.5


@functools.cache
def decaying_adam(steps: int, first: float, last: float, momentum: float) -> Any:
    """Adam with a rate that decays from ``first`` to ``last``."""
    rate = optax.exponential_decay(first, steps, last / first)
    # A short memory of the gradient's size, which falls by orders of magnitude away from a pole.
    return optax.adam(rate, b1=momentum, b2=1 - (1 - momentum) / 4)


class _Metric(NamedTuple):
    basis: Array
    length: Array
    direction: Array
    gradient: Array  # where the direction was chosen
    position: Array


@functools.cache
def space_dilation() -> Any:
    """Shor's r-algorithm, for a few variables.

    Optimal gains lie in a long valley with a kink along its floor, where two worst cases tie.
    Adam zigzags across such a valley and stalls. This method goes straight on while that descends,
    and then shrinks space along the jump in the gradient, which points across the valley. It
    needs no function values, so the noise in a convex programme's value does not mislead it.
    """

    def init(params: Any) -> _Metric:
        x = ravel_pytree(params)[0]
        return _Metric(jnp.eye(len(x)), jnp.full((), _FIRST, x.dtype), 0 * x, 0 * x, x)

    def update(updates: Any, old: _Metric, params: Any = None) -> tuple[Any, _Metric]:
        (gradient, unravel), x = ravel_pytree(updates), ravel_pytree(params)[0]
        across = _unit(old.basis.T @ (gradient - old.gradient)) * jnp.any(old.direction != 0)
        basis = old.basis + (_SHRINK - 1) * jnp.outer(old.basis @ across, across)
        turned = (basis, old.length, -basis @ _unit(basis.T @ gradient), gradient)
        straight = (old.basis, _GROWTH * old.length, old.direction, old.gradient)
        descending = gradient @ (x - old.position) < 0
        basis, length, direction, chosen = optax.tree.where(descending, straight, turned)
        length = jnp.minimum(length, _LONGEST / jnp.abs(direction).max())
        return unravel(length * direction), _Metric(basis, length, direction, chosen, x)

    return optax.GradientTransformation(init, update)


def _unit(x: Array) -> Array:
    return x / (jnp.sqrt(x @ x) + 1e-300)
