"""The worst noise at a state.

J has cusps at w = e₁ + ν = 0 and at ν = 0, and narrow peaks next to them. The line of all
noises is therefore cut into four *lanes*, one on each side of each cusp, in the order of
increasing ν. A lane is walked in the logarithm of the distance from its cusp, in which J is
smooth and its peaks are wide. Any further lanes stand for ν = 0.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._homogeneous.zoom import zoom
from .value import LOG_ZERO, Noise, StateTerms, System, coefficients, rough_level, safe_log

LANES = 4

# Positions t along a lane. The distance from the cusp is e^(r₁t) in the two outer lanes, and
# that share of the way to the other cusp, times _REACH, in the inner ones. They are dense where
# several powers compete, and sparse in the tails, where J has at most one peak.
_OUTER = [-36, -22, -14, -9, -6, -4.2, -3, -2, -1.2, -0.5, 0.2, 1, 2.2, 4, 8, 24]
_INNER = [-36, -22, -14, -9, -6, -4.4, -3.3, -2.5, -1.9, -1.4, -1, -0.7, -0.45, -0.25, -0.1, 0]
# Inner lanes overlap, so that no peak lies at the end of both.
_REACH = 0.7
# Newton steps for the level while lanes are compared; the error that remains is smooth in t.
_LEVEL_STEPS = 4


def noise_at(system: System, e1: Array, t: Array) -> Noise:
    """The noise at the positions ``t``, shaped (…, lane, positions) like ``e1``."""
    lane = np.arange(t.shape[-2]).reshape((1,) * (t.ndim - 2) + (-1, 1))
    silent = (lane >= LANES) | (system.inputs == "disturbance")
    inner, direction = (lane == 1) | (lane == 2), np.where(lane % 2, 1.0, -1.0)
    log_near = system.diff.weights[0] * t * ~silent + inner * safe_log(_REACH * e1)
    log_near += silent * LOG_ZERO
    near_is_w = ((lane < 2) == (e1 >= 0)) & ~silent
    far = direction * jnp.exp(log_near) + jnp.where(near_is_w, -e1, e1)
    near_pair: tuple[Any, Any] = direction, log_near
    far_pair: tuple[Any, Any] = jnp.sign(far), safe_log(far)
    ordered = zip(near_pair + far_pair, far_pair + near_pair, strict=True)
    return Noise(*(jnp.where(near_is_w, one, other) for one, other in ordered))


def worst_positions(
    system: System, terms: StateTerms, lanes: int, passes: int, shift: Any = 0.0
) -> Array:
    """The position of the highest critical level in each lane, shaped (…, lanes, 1).

    ``terms`` are shaped (…, lanes or 1, 1). Two ``passes`` give the level to about 1e-3, and four
    to 1e-10. A ``shift`` below 1 moves the first grid by that share of its cells.
    """
    batch = terms.e1.shape[:-2]
    if system.inputs == "disturbance":
        return jnp.zeros((*batch, lanes, 1))
    system, terms = jax.lax.stop_gradient((system, terms))
    terms = jax.tree.map(lambda x: x[..., :LANES, :], terms)

    def levels(t: Array) -> Array:
        noise = noise_at(system, terms.e1, t)
        return rough_level(system, *coefficients(system, terms, noise), _LEVEL_STEPS)

    plain = np.array([_OUTER, _INNER, _INNER, _OUTER])
    grid = plain - shift * (np.diff(plain, prepend=-60) * (plain < plain[:, -1:]))
    # With r₁ < 1 the tail must be stretched to come as near to the cusp.
    grid += jnp.minimum(grid + 4, 0) * (1 / jnp.minimum(system.diff.weights[0], 1) - 1)
    # Its wider cells then need more passes.
    extra = (system.diff.weights[0] < np.array([0.6, 0.25, 0.05])).sum()
    best = zoom(levels, jnp.broadcast_to(grid, batch + plain.shape), passes + extra)
    return jnp.pad(best, [(0, 0)] * len(batch) + [(0, lanes - LANES), (0, 0)])
