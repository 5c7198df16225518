"""Where to put the probes for one switch near one mesh point. `probes` says what they are for.

A *place* is an offset from the mesh point in its tangent plane, shaped (axes,) and measured in
cells of the mesh. The *height* of a place is the switch there, with the sign that makes it
positive at the mesh point.

The height is followed down to its deepest place nearby, and its zero is sought on the way there.
One probe goes to the deepest place. The others go to both sides of the zero, evenly in the
logarithm of the distance, since a peak beside a cusp can have any width.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The distances of the probes from a zero, in cells: dense where peaks are likely, sparse below.
_DISTANCES = np.r_[np.geomspace(0.4, 1e-6, 12), 1e-7, 1e-8, 1e-9, 1e-10]
# A place is found by halving the size of a set that holds it so many times, to 1e-13 cells. On the
# tip of a cone an ascent may get no nearer, and γ is then too low by this error over the width.
_HALVINGS = 44
# The farthest that a place may be from its mesh point, in cells, which are halved at a patch's end.
_REACH = 2.0


def probe_places(height: Callable[[Array], Array], axes: int) -> Array:
    """The places of the probes, shaped (probes, axes)."""
    deepest = _deepest(height, axes)
    zero = _first_zero(height, deepest)
    normal = _unit(jax.jacfwd(height)(jnp.zeros(axes)))
    offsets = np.concatenate([-_DISTANCES, _DISTANCES])
    beside = zero[None] + offsets[:, None] * normal[None]
    return jnp.concatenate([beside, deepest[None]])


class _Ellipsoid(NamedTuple):
    """The set centre + shape·(unit ball), which holds the minimum, and the best centre so far."""

    centre: Array  # (axes,)
    shape: Array  # (axes, axes)
    best: Array  # (axes,)
    least: Array  # the height there


def _deepest(height: Callable[[Array], Array], axes: int) -> Array:
    """The place within reach at which ``height`` is least, by the ellipsoid method.

    Each step halves the ellipsoid that holds the minimum, across the slope at its centre, and takes
    the smallest ellipsoid round the lower half. Only the slope's direction counts, so a kink or a
    long, narrow valley does no harm. On a line this is bisection.
    """
    # The factors by which that changes the ellipsoid along the slope, and across it.
    along = axes / (axes + 1)
    across = axes / np.sqrt(axes**2 - 1) if axes > 1 else along
    volume_factor = along * across ** (axes - 1)
    # To halve the size, the volume must be halved once for each axis.
    steps_for_a_halving = axes / -math.log2(volume_factor)
    steps = math.ceil(_HALVINGS * steps_for_a_halving)

    def twice(place: Array) -> tuple[Array, Array]:
        value = height(place)
        return value, value

    def halved(_: int, old: _Ellipsoid) -> _Ellipsoid:
        slope, value = jax.jacfwd(twice, has_aux=True)(old.centre)
        inside = old.centre @ old.centre <= _REACH**2
        better = inside & (value < old.least)
        # If the centre is out of reach, it is the outer half that goes.
        uphill = jnp.where(inside, slope, old.centre)
        on_ball = _unit(uphill @ old.shape)
        radius = old.shape @ on_ball
        return _Ellipsoid(
            centre=old.centre - radius / (axes + 1),
            shape=across * old.shape + (along - across) * jnp.outer(radius, on_ball),
            best=jnp.where(better, old.centre, old.best),
            least=jnp.where(better, value, old.least),
        )

    origin = jnp.zeros(axes)
    ball = _Ellipsoid(origin, _REACH * jnp.eye(axes), best=origin, least=jnp.asarray(np.inf))
    return lax.fori_loop(0, steps, halved, ball).best


def _first_zero(height: Callable[[Array], Array], end: Array) -> Array:
    """Where ``height`` falls through zero between 0 and ``end``, or ``end`` if it does not."""

    def halved(count: Array, share: Array) -> Array:
        nearer = share - 0.5**count
        return jnp.where(height(nearer * end) < 0, nearer, share)

    return end * lax.fori_loop(1, _HALVINGS + 1, halved, jnp.ones(()))


def _unit(vector: Array) -> Array:
    """Its direction, or 0 if it has none."""
    return jnp.nan_to_num(vector / jnp.linalg.norm(vector), posinf=0, neginf=0)
