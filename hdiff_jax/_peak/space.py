"""A searched bound at order 3: a set on a grid of directions, and a search for ways out of it.

A table holds the set's radius along the rays through three faces of a cube; the other three are
their mirror images. The cube's axes are stretched and sheared so that the set is about round.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._errors import ConvergenceError, InputError
from .model import Gauge, Model, coasting, pushed

# Nodes along a side of each face, from coarse to fine, and the most batches of sweeps for each.
_GRIDS, _BATCH = {17: 120, 33: 40, 65: 24, 97: 12}, 25
# In units of the time of the motion: the step of the sweeps, the shortest one of the search, and
# for how long that follows each start.
_SWEEP_STEP, _SEARCH_STEP, _HORIZON = 0.1, 0.01, 30
_STARTS = 3000
# From this share of that time on, δ may switch within a step.
_LONG = 0.2
# The innovations that are tried besides the two ends of the noise's range.
_AIMS = np.outer([-1, 1], [1e-9, 0.01, 0.1, 0.4]).ravel()
_LOG_MISSES = np.linspace(-30, 30, 2**15)


def searched_bound(
    model: Model, output: int, rtol: float, tick: Callable[[], Any]
) -> tuple[float, np.ndarray, Gauge]:
    """The bound, points on the edge of the set, and its gauge.

    The reachable set is dilated until the worst input that is found brings every start on its
    edge back inside. The bound is the largest error on the way.
    """
    gauge, weights = _reachable(model, tick), model.weights[:-1]
    edge = _points(*gauge.args)
    size = abs(edge).max(axis=0)
    time = size[1] / size[2]
    chosen = np.random.default_rng(0).choice(
        len(edge), _STARTS // (1 + 3 * (model.h >= _LONG * time)), replace=False
    )
    starts = edge[np.append(chosen, abs(edge).argmax(axis=0))]
    step = model._replace(h=max(model.h, _SEARCH_STEP * time))
    misses, corrections = step.table()
    table = np.stack([np.interp(np.exp(_LOG_MISSES), misses, g) for g in corrections.T], -1)
    aims = np.r_[-np.inf, np.inf, _AIMS + step.corrections(_AIMS, step.h)[:, 0]]
    constants = coasting(3, step.h), _pushes(step.h, time), aims, table
    batches = 3 + math.ceil(_HORIZON * time / step.h / _BATCH)
    for growth in 1 + rtol * np.array([0.25, 0.5, 1, 2, 4]):
        scales = growth ** (weights / weights[output])
        grown = Partial(_gauge, gauge.args[0], scales[:, None] * gauge.args[1])
        e, upper, out = starts * scales, size[output] * growth, np.ones(len(starts), bool)
        for batch in range(batches):
            e, largest, least = map(np.asarray, _outwards(grown, e, constants))
            upper = max(upper, largest[output])
            out &= ~(least < 1) | (3 * batch < batches)
            tick()
            if not out.any():
                return upper, edge * scales, grown
    raise ConvergenceError("no set was found to which the error returns; loosen rtol")


def _reachable(model: Model, tick: Callable[[], Any]) -> Any:
    """Move each node until the deepest of the errors that can precede it lies on the edge."""
    radii, axes = np.ones((3, 9, 9)), np.diag(model.gains[-1] ** (np.arange(3) / 3))
    powers, size = model.weights[1:] / model.weights[0], np.ones(3)
    for nodes, batches in _GRIDS.items():
        # Long steps need many more inputs, and lose less to interpolation.
        if nodes > 33 and model.h >= _LONG * size[1] / size[2]:
            break
        sizes: list[np.ndarray] = []
        while len(sizes) < 4 or (
            len(sizes) < batches and abs(sizes[-1] / sizes[-4] - 1).max() > 0.004
        ):
            edge = _points(radii, axes)
            sizes.append(size := abs(edge).max(axis=0))
            if not size.max() < 1e12:
                raise InputError("these gains seem to have no finite peak: the error keeps growing")
            if nodes == min(_GRIDS) or nodes != len(radii[0]):
                rounder = np.linalg.cholesky(edge.T @ edge / len(edge))
                rays = _points(np.ones((3, nodes, nodes)), rounder)
                radii, axes = 1 / _gauge(radii, axes, rays)[0].reshape(3, nodes, nodes), rounder
            time = size[1] / size[2]
            h = max(model.h, _SWEEP_STEP * time)
            step = model if h == model.h else model._replace(h=0)
            motion = coasting(3, -h), _pushes(h, time), step.correction(h), powers
            radii = np.asarray(
                _swept(radii, axes, *motion, h * (not step.h), 1 / (1 + (2 * h / time) ** 2))
            )
            tick()
    return Partial(_gauge, radii, axes)


def _pushes(h: float, time: float) -> np.ndarray:
    """What δ adds: held, or for a long step with a switch or two."""
    shares = np.linspace(0, h, 2 if h < _LONG * time else 6)
    whole, last = np.array(pushed(3, h)), np.array(pushed(3, shares)).T
    pulses = whole - 2 * (last[:, None] - last[None])[np.tril_indices(len(shares), -1)]
    return np.r_[pulses, -pulses]


def _points(radii: Any, axes: Any) -> Any:
    side = np.linspace(-1, 1, radii.shape[1])
    face = np.stack([np.ones(radii.shape[1:]), *np.meshgrid(side, side, indexing="ij")], -1)
    rays = np.stack([np.roll(face, i, axis=-1) for i in range(3)]).reshape(-1, 3)
    return (radii.reshape(-1, 1) * rays) @ axes.T


def _gauge(radii: Any, axes: Any, e: Any) -> tuple[Any, Any]:
    xp, nodes = jnp if isinstance(e, Array) else np, radii.shape[1]
    x = e[..., 0] / axes[0, 0] + 1e-300
    y = (e[..., 1] - axes[1, 0] * x) / axes[1, 1]
    z = (e[..., 2] - axes[2, 0] * x - axes[2, 1] * y) / axes[2, 2]
    first, second = (abs(x) >= abs(y)) & (abs(x) >= abs(z)), abs(y) >= abs(z)
    norm, a, b, face = (
        xp.where(first, p, xp.where(second, q, r))
        for p, q, r in ((x, y, z), (y, z, x), (z, x, y), (0, 1, 2))
    )
    a, b = ((u / norm + 1) * (nodes - 1) / 2 for u in (a, b))
    i, j = (xp.clip(u.astype(int), 0, nodes - 2) for u in (a, b))
    at, flat = (face * nodes + i) * nodes + j, radii.ravel()
    low, high = (flat[k] + (b - j) * (flat[k + 1] - flat[k]) for k in (at, at + nodes))
    return abs(norm) / (low + (a - i) * (high - low)), (face * nodes + i // 4) * nodes + j // 4


@jax.jit
def _swept(radii: Array, axes: Array, *constants: Any) -> Array:
    back, pushes, correction, powers, held, damping = constants
    aims = np.r_[-np.inf, np.inf, _AIMS][:, None]

    def sweep(_: Any, radii: Array) -> Array:
        e = _points(radii, axes)
        w = jnp.clip(aims, e[None, :, 0] - 1, e[None, :, 0] + 1)
        # A held innovation is within the noise's reach in the middle of its step.
        pull = jnp.where(held, correction[0, 0] * jnp.sign(w) * abs(w) ** powers[0], 0)
        middle = e[None, :, 0] - (held * e[None, :, 1] - pull) / 2
        w = jnp.clip(aims, middle - 1, middle + 1)
        log = jnp.log(abs(w) + 1e-300)
        terms = jnp.stack([jnp.sign(w) * jnp.exp(p * log) for p in powers], -1)
        unpushed = (e[None] + terms @ correction.T) @ back.T
        before = unpushed[None] - (pushes @ back.T)[:, None, None]
        depth = _gauge(radii, axes, before)[0].min(axis=(0, 1))
        return radii / jnp.clip(depth, 0.5, 2).reshape(radii.shape) ** damping

    return jax.lax.fori_loop(0, _BATCH, sweep, radii)


@jax.jit
def _outwards(gauge: Any, e: Array, constants: Any) -> tuple[Array, Array, Array]:
    """Steps that raise the gauge most: the last errors, the largest, and each one's least gauge."""
    coast, pushes, aims, table = constants

    def step(e: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        predicted = ((e @ coast.T)[:, None] + pushes[None])[:, :, None]
        miss = jnp.clip(aims[None, None], predicted[..., 0] - 1, predicted[..., 0] + 1)
        at = (jnp.log(abs(miss) + 1e-13) - _LOG_MISSES[0]) / (_LOG_MISSES[1] - _LOG_MISSES[0])
        i = at.astype(int)
        correction = table[i] + (at - i)[..., None] * (table[i + 1] - table[i])
        reached = (predicted - jnp.sign(miss)[..., None] * correction).reshape(len(e), -1, 3)
        depth = gauge(reached)[0]
        e = jnp.take_along_axis(reached, depth.argmax(axis=1)[:, None, None], axis=1)[:, 0]
        return e, (abs(reached).max(axis=(0, 1)), depth.max(axis=1))

    e, (largest, depth) = jax.lax.scan(step, e, length=_BATCH)
    return e, largest.max(axis=0), depth.min(axis=0)
