"""Signed powers, dilations and homogeneous norms. Vectors lie along the last axis."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from hdiff_jax._core.precision import check_numbers
from hdiff_jax._core.tracing.traces import NO_CUSPS


def signed_power(x: ArrayLike, p: ArrayLike) -> Array:
    """⌈x⌋^p = sign(x)·|x|^p, differentiable in ``x`` and ``p``.

    The slope at x = 0 is 1 for p = 1 and 0 for p > 1. For p < 1 it is infinite, and 0 is
    returned so that one point on a cusp does not turn a whole gradient into NaN.

    >>> float(signed_power(-4.0, 0.5)), float(jax.grad(signed_power)(0.0, 1.0))
    (-2.0, 1.0)
    """
    check_numbers(x=x, p=p)
    dtype = jnp.result_type(x, p, float)
    return _signed_power(*jnp.broadcast_arrays(jnp.asarray(x, dtype), jnp.asarray(p, dtype)))


@jax.custom_jvp
def _signed_power(x: Array, p: Array) -> Array:
    return jnp.sign(x) * jnp.abs(x) ** p


@_signed_power.defjvp
def _signed_power_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    x, p = primals
    dx, dp = tangents
    value = _signed_power(x, p)
    safe = jnp.where(x == 0, 1, x)
    slope = jnp.where(x == 0, (p == 1).astype(x.dtype), p * value / safe)
    return value, slope * dx + value * jnp.log(jnp.abs(safe)) * dp


def abs_power(x: ArrayLike, p: ArrayLike) -> Array:
    """|x|^p for p > 0, with finite derivatives at x = 0."""
    return jnp.sign(x) * signed_power(x, p)


def dilate(x: ArrayLike, kappa: ArrayLike, weights: ArrayLike) -> Array:
    """The dilation (κ^r₁·x₁, …, κ^rₙ·xₙ) with ``weights`` r; ``kappa`` may have x's batch shape.

    >>> dilate([1.0, 1.0], 4.0, [1.5, 1.0]).tolist()
    [8.0, 4.0]
    """
    check_numbers(x=x, kappa=kappa, weights=weights)
    x, factor, r = jnp.broadcast_arrays(
        jnp.asarray(x), jnp.asarray(kappa, dtype=float)[..., None], jnp.asarray(weights, float)
    )
    return factor**r * x


def homogeneous_norm(x: ArrayLike, weights: ArrayLike, q: float = 2.0) -> Array:
    """(Σ |xᵢ|^(q/rᵢ))^(1/q), of degree 1 under the dilation with ``weights`` r; q may be ∞.

    >>> round(float(homogeneous_norm([9.0, 4.0], [2.0, 1.0])), 6)
    5.0
    """
    check_numbers(x=x, weights=weights, q=q)
    parts = abs_power(jnp.asarray(x), 1 / jnp.asarray(weights, float))
    if q == float("inf"):
        return parts.max(axis=-1)
    # Dividing by the largest part keeps large q from overflowing, and changes no norm.
    with jax.named_scope(NO_CUSPS):
        largest = parts.max(axis=-1)
        unit = jax.lax.stop_gradient(jnp.where(largest > 0, largest, 1))
    return unit * abs_power(abs_power(parts / unit[..., None], q).sum(axis=-1), 1 / q)
