"""Classical and homogeneous Lp norms of sampled signals. Time runs along the first axis."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hdiff_jax._core.arguments import positive, within
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import is_traced
from hdiff_jax._core.types import Numbers, Real

from .algebra import abs_power, homogeneous_norm


def lp_norm(signal: ArrayLike, dt_or_t: ArrayLike, *, p: float = 2.0, q: float = 2.0) -> Array:
    """(∫ ‖f(t)‖_q^p dt)^(1/p) from the first sample to the last, by the trapezoid rule.

    It composes with ``jit``, ``vmap`` and ``grad`` in the signal and the times, and works in
    the precision that JAX is set to.

    Args:
        signal: f, of shape (samples,) or (samples, components).
        dt_or_t: the step, or the time of each sample. A repeated time marks a jump.
        p: the exponent over time, a plain number from 1 to ∞.
        q: the exponent over the components, a plain number from 1 to ∞.

    >>> round(float(lp_norm([[3.0, 4.0], [3.0, 4.0]], 4.0)), 5)
    10.0
    """
    return homogeneous_lp_norm(signal, dt_or_t, 1.0, p=p, q=q)


def homogeneous_lp_norm(
    signal: ArrayLike, dt_or_t: ArrayLike, weights: ArrayLike, *, p: float = 2.0, q: float = 2.0
) -> Array:
    """(∫ (Σ |fᵢ(t)|^(q/rᵢ))^(p/q) dt)^(1/p): the Lp norm of the homogeneous q-norm.

    ``weights`` are the rᵢ, one for each component or one for all. The rest is as in `lp_norm`.

    >>> round(float(homogeneous_lp_norm([9.0, 9.0, 9.0], [0.0, 1.0, 4.0], 2.0)), 5)
    6.0
    """
    p = _exponent("p", p)
    q = _exponent("q", q)
    f = _real("signal", signal)
    r = _real("weights", weights)
    if f.ndim not in (1, 2) or len(f) < 2 or not f.size:
        raise InputError(
            "signal must have the shape (samples,) or (samples, components), with at least two "
            f"samples; got {f.shape}"
        )
    f = f.reshape(len(f), -1)
    if r.shape not in ((), f.shape[1:]):
        raise InputError(f"weights must be one number or {f.shape[1]}, got the shape {r.shape}")
    if not is_traced(r):
        positive("every weight", r.min())
    return _norm(f, _steps(_real("dt_or_t", dt_or_t), len(f)), r, p, q)


@functools.partial(jax.jit, static_argnames=("p", "q"))
def _norm(f: Array, steps: Array, r: Array, p: float, q: float) -> Array:
    """For f of the shape (samples, components)."""
    size = homogeneous_norm(f, jnp.broadcast_to(r, f.shape), q)
    largest = size.max()
    if p == np.inf:
        return largest
    # Dividing by the largest value keeps large p from overflowing.
    unit = jax.lax.stop_gradient(jnp.where(largest > 0, largest, 1))
    heights = abs_power(size / unit, p)
    return unit * abs_power(((heights[1:] + heights[:-1]) / 2 * steps).sum(), 1 / p)


def _exponent(name: str, value: float) -> float:
    return np.inf if np.array_equal(value, np.inf) else within(name, value, 1, np.inf)


def _real(name: str, value: ArrayLike) -> Numbers:
    """Plain values are checked, and stay in NumPy's float64; traced ones pass."""
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        array = np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite; remove or fill its NaN and infinite values")
    return array


def _steps(t: Numbers, samples: int) -> Real:
    """The one step, or the (samples − 1,) steps between the times."""
    if t.ndim == 0:
        return t if is_traced(t) else positive("the step", t)
    if t.shape != (samples,):
        raise InputError(f"dt_or_t must be one step or {samples} times, got the shape {t.shape}")
    # Subtracting before JAX can round to float32 keeps the steps of large timestamps.
    steps = t[1:] - t[:-1]
    if not is_traced(t) and (steps < 0).any():
        raise InputError(f"the times must not decrease, but do at index {np.argmax(steps < 0) + 1}")
    return steps
