"""Spheres: surfaces that every dilation orbit crosses once.

A homogeneous function is known everywhere once it is known on a sphere. The round one of `polar`
is smooth, so storage functions are built on it. The cube of `cube_mesh` is easy to grid, so it is
the one that is searched.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hdiff_jax._core.precision import check_numbers
from hdiff_jax._core.tracing.traces import NO_CUSPS
from hdiff_jax._core.types import Numbers

# Newton's method below starts within a factor n of the root and converges monotonically. Eight
# steps reach rounding error for weights that differ by up to a factor 100.
_NEWTON_STEPS = 8


def polar(x: ArrayLike, weights: ArrayLike) -> tuple[Array, Array]:
    """The radius ρ and the Euclidean unit vector u with x = dilate(u, ρ, weights), for one x.

    Both are smooth away from x = 0, so ρ^m·φ(u) is smooth and homogeneous of degree m for any
    smooth φ. At x = 0 both are 0.

    >>> rho, u = polar([0.0, 8.0], [1.0, 1.5])
    >>> round(float(rho), 5), u.round(5).tolist()
    (4.0, [0.0, 1.0])
    """
    check_numbers(x=x, weights=weights)
    x, r = jnp.asarray(x, float), jnp.asarray(weights, float)
    origin = jnp.all(x == 0)
    with jax.named_scope(NO_CUSPS):
        log_rho = _log_radius(jnp.where(origin, 1.0, x), r)
    return jnp.where(origin, 0.0, jnp.exp(log_rho)), x * jnp.exp(-r * log_rho)


@jax.custom_jvp
def _log_radius(x: Array, r: Array) -> Array:
    """The root t = log ρ of log Σ (xᵢ·e^(−rᵢt))² = 0, for x ≠ 0 and r of the shape (n,)."""
    log_x = jnp.log(jnp.abs(x))

    def newton(_: int, t: Array) -> Array:
        squares = jnp.exp(2 * (log_x - r * t))
        total = squares.sum()
        return t + jnp.log(total) * total / (2 * (r * squares).sum())

    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (log_x / r).max())


@_log_radius.defjvp
def _log_radius_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # Differentiating Σ uᵢ² = 1 gives the slope, so no derivative passes through the loop.
    x, r = primals
    dx, dr = tangents
    t = _log_radius(x, r)
    shrink = jnp.exp(-r * t)
    u = x * shrink
    return t, (u * (dx * shrink - u * t * dr)).sum() / (r * u * u).sum()


def cube_mesh(weights: Numbers, side: int) -> Numbers:
    """A mesh of half the unit sphere of the homogeneous ∞-norm, shaped (patch, side, …, side, n).

    Face i is xᵢ = 1; the other half follows by symmetry. Points crowd towards the coordinate
    planes just enough to be even in the lowest power of each coordinate that a homogeneous
    function is likely to hold. An even ``side`` keeps them off those planes, where powers have
    cusps.
    """
    n = len(weights)
    axis = (2 * np.arange(side) + 1) / side - 1
    face = axis[np.moveaxis(np.indices((side,) * (n - 1)), 0, -1)]
    cube = np.stack([np.insert(face, i, 1.0, axis=-1) for i in range(n)])
    if n == 2:
        # As one path, the faces have no edge between them at which an ascent would start in vain.
        cube = np.concatenate([cube[0], cube[1, ::-1]])[None]
    crowding = (weights / weights.min()).reshape((1,) * n + (n,))
    return np.sign(cube) * np.abs(cube) ** crowding
