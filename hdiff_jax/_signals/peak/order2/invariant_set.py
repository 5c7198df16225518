"""The invariant set at order 2, with or without sampling, and its gauge."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._core.exceptions import ConvergenceError
from hdiff_jax._proof.peak.certificate import MAX_VERTICES
from hdiff_jax._signals.peak.unit_dynamics import Gauge, UnitDynamics

from .marching import continuous_set
from .polygon_image import PolygonMap, Slack, closed, settled
from .polyline import extent

# The vertices of all images: a minute or two, and 50 times what Levant's gains need at T/50.
_MAX_WORK = 20_000_000
_ANGLES = np.linspace(0, np.pi, 2**14 + 1)

# The time of a moving start's reset, in units of T. With gains near the best, the secant's errors
# then raise the peak by about 1%; by 4% at 1.1 (d = -0.25), and by 3% at 1.4 (d = -0.5).
BEST_SPAN = 1.2

# A design's peak bound is found with this margin, which leaves it within about 1% of the peak.
_MARGIN = 0.003
# Below this step, a wider margin lets the continuous set serve, and saves thousands of images.
_TINY_STEP = 0.005


def usual_margin(h: float) -> float:
    """The margin for a bound at the step h that need not be the tightest."""
    return max(_MARGIN, 2.2 * h) if h < _TINY_STEP else _MARGIN


def invariant_set(
    model: UnitDynamics,
    margin: float,
    edges: int,
    tick: Callable[[], Any] = int,
    close: bool = True,
    held: np.ndarray | None = None,
    slack: Slack | None = None,
) -> np.ndarray:
    """The upper edge of a set that inputs a ``margin`` too large can hardly leave.

    Without ``close`` it only comes near such a set, which is enough to compare gains. The set
    holds the segment ``held`` (2,) too, and a sampled one allows each step a ``slack``.
    """
    d, gains, h = model
    chain = continuous_set(d, gains, margin, edges, held)
    size = extent(chain)
    # How far the sampled set is from the continuous one.
    coarseness = h * size.imag / size.real
    if not h:
        return chain
    make_step = functools.partial(PolygonMap, d, gains, h, held=held, slack=slack)
    if coarseness < 0.7 * margin:
        wider = margin + coarseness + (0 if slack is None else slack.as_margin(h))
        chain, margin = continuous_set(d, gains, wider, edges, held), margin / 4
    else:
        # Long steps can sustain a large oscillation that is out of reach from rest.
        start = chain if coarseness < 0.05 else np.array([-1 + 1j, 1 + 1j])
        chain = _last(settled(functools.partial(make_step, margin), start), tick)
    return _last(closed(make_step(margin, extent(chain)), chain), tick) if close else chain


def _last(chains: Iterator[np.ndarray], tick: Callable[[], Any]) -> np.ndarray:
    work = 0
    for count, chain in enumerate(chains):
        work += 200 + len(chain)
        if work > _MAX_WORK or len(chain) > MAX_VERTICES:
            raise ConvergenceError(
                f"no invariant set was found in {count} steps: the error settles too slowly for "
                "this dt. Loosen rtol, or leave out dt"
            )
        tick()
    return chain


def plane_gauge(chain: np.ndarray, d: float) -> Gauge:
    """By how much the set must be dilated to reach a point."""
    size = np.array([extent(chain).real, extent(chain).imag])
    loop = np.r_[chain, -chain, chain[0]]
    length = np.cumsum(abs(np.diff(loop.real / size[0] + 1j * loop.imag / size[1], prepend=0)))
    dense = np.interp(
        np.union1d(length, np.linspace(0, length[-1], 4 * len(_ANGLES))), length, loop
    )
    x = dense.real / size[0]
    z = np.sign(x) * abs(x) ** (1 / (1 - d)) + 1j * dense.imag / size[1]
    angle = np.maximum.accumulate(np.unwrap(np.angle(z))[::-1])
    radii = np.interp(_ANGLES, angle, abs(z)[::-1], period=2 * np.pi)
    return jax.tree_util.Partial(_gauge, radii, size, 1 / (1 - d))


def _gauge(radii: Array, size: Array, power: Array, e: Any) -> tuple[Any, Any]:
    xp = jnp if isinstance(e, Array) else np
    x, y = e[..., 0] / size[0], e[..., 1] / size[1]
    x = xp.sign(x) * abs(x) ** power
    at = xp.arctan2(y, x) % np.pi / _ANGLES[1]
    i = xp.minimum(at.astype(int), len(radii) - 2)
    return xp.sqrt(x * x + y * y) / (radii[i] + (at - i) * (radii[i + 1] - radii[i])), i // 32
