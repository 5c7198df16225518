"""The squared distance of a differentiator's slope from a target, and its gradient in the gains.

The parameters are θ = (d, log k₁, …, log kₙ). They are few and the samples many, so the gradient is
taken in forward mode. That stores nothing along the way, and lets the number of samples be an
argument of the compiled loop: recordings of many lengths share one compilation.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._signals.running.kernel import as_one_kernel
from hdiff_jax._signals.running.traced import JAX
from hdiff_jax._signals.step.law import make_law
from hdiff_jax._signals.step.state import Rules, State, at_rest, estimates
from hdiff_jax._signals.step.step import advance
from hdiff_jax._signals.step.tracking import START_ONLY

from .excerpt import Windows

# Windows are padded to a power of two, and at least to this one. An excerpt has longer ones only if
# it is a whole recording, so there are very few lengths to compile for.
_SHORTEST_PADDED = 2**16

# A squared error below this share of the target's is rounding noise.
_FLOOR = 1e-20


class _Window(NamedTuple):
    """One of the `Windows`, padded and on the device. Each array has the shape (time,)."""

    samples: Array
    steps: Array
    target: Array


class Loss:
    """The logarithm of the summed squared error on ``windows``, as a function of θ.

    In the logarithm, a gain of the search is a share of the error, whatever the error's size.
    """

    def __init__(self, windows: Windows, method: str, filter_order: int) -> None:
        self._kernel = _kernel(method, filter_order)
        self._length = windows.samples.shape[1]
        padded_length = max(_SHORTEST_PADDED, 2 ** (self._length - 1).bit_length())
        padding = ((0, 0), (0, padded_length - self._length))
        columns = [np.pad(column, padding) for column in windows]
        self._windows = [_Window(*map(jax.device_put, one)) for one in zip(*columns, strict=True)]
        self._floor = _FLOOR * np.nansum(windows.target**2) + np.finfo(float).tiny
        self._counted = np.sum(~np.isnan(windows.target))

    def __call__(self, theta: np.ndarray, ceiling: float) -> tuple[float, np.ndarray]:
        """The loss and its gradient. It is infinite if it diverges, or is above ``ceiling``."""
        errors = []
        gradients = []
        for window in self._windows:
            error, gradient = jax.device_get(self._kernel(theta, window, self._length))
            errors.append(error)
            gradients.append(gradient)
            total = np.sum(errors) + self._floor
            # The other windows can only add to the error.
            if np.log(total) > ceiling:
                return np.inf, np.zeros_like(theta)
        total_gradient = np.sum(gradients, axis=0)
        if not (np.isfinite(total) and np.isfinite(total_gradient).all()):
            return np.inf, np.zeros_like(theta)
        return float(np.log(total)), total_gradient / total

    def rms(self, loss: float) -> float:
        """The RMS error that a ``loss`` stands for."""
        return float(np.sqrt(np.exp(loss) / self._counted))


@functools.cache
def _kernel(
    method: str, filter_order: int
) -> Callable[[np.ndarray | Array, _Window, int], tuple[Array, Array]]:
    """The compiled function (θ, window, samples in it) → (squared error, its gradient)."""
    # Of the tracking logic only the growing memory matters here. The rest will get thresholds that
    # the recording does not reach.
    rules = Rules(method, filter_order, tracking=START_ONLY if method == "implicit" else None)

    def squared_error(theta: Array, window: _Window, length: int) -> Array:
        law = make_law(theta[0], list(theta[1:]), jnp.exp, np.finfo(float))

        def add_sample(k: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, total = carry
            sample, dt, target = (column[k] for column in window)
            state = advance(JAX, law, rules, state, sample, dt)
            slope = estimates(state, method, filter_order)[1]
            return state, total + jnp.where(jnp.isnan(target), 0, slope - target) ** 2

        first = at_rest(len(theta) - 1, rules)
        _, total = jax.lax.fori_loop(0, length, add_sample, (first, 0.0))
        return total

    def with_gradient(
        theta: np.ndarray | Array, window: _Window, length: int
    ) -> tuple[Array, Array]:
        def along(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda at: squared_error(at, window, length), (theta,), (direction,))

        # The error itself is the same for every direction, and is computed once.
        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(theta)))

    return as_one_kernel(with_gradient)
