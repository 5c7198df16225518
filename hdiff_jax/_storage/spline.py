"""A periodic spline on the circle, for order 2: the family that reaches the true gain."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._cache import cached_jit
from .._differentiator import Differentiator
from .._errors import InputError, whole
from .._homogeneous.sphere import polar
from .._precision import in_chunks
from .base import Storage

MAX_KNOTS = 1024
# Narrower intervals would lose the slope to rounding in the difference of two values.
_MIN_WIDTH = 1e-7
# φ' is quadratic between knots, so J has at most two or three peaks there.
_STATES_PER_INTERVAL = 6
# A block of the search holds 16 intervals, and each branch gets an ascent for each.
_STARTS = 16


def spline(knots: int = 16) -> Storage:
    """V = ρ^(2 − d)·φ(t), where (e₁, e₂/scale) = (ρ^(1 − d)·cos πt, ρ·sin πt).

    φ is the 1-periodic cubic Hermite spline with the parameters ``values`` and ``slopes`` at the
    ``knots``. `estimate_gain` starts with this many knots, finds the best φ by a convex programme,
    and adds knots where they help, up to 1024.
    """
    count = whole("knots", knots, 16, MAX_KNOTS)
    params = {**_flat(np.arange(count) / count), "scale": None}
    return _Spline(_value, params, fit="convex", name="spline")


def _flat(knots: np.ndarray) -> dict[str, Any]:
    return {"knots": knots, "values": np.ones(len(knots)), "slopes": np.zeros(len(knots))}


def _place(params: dict[str, Any], system: Any, e: Array) -> tuple[Array, Array]:
    """ρ^(2 − d) and t in [0, 1)."""
    rho, u = polar(jnp.stack([e[0], e[1] / params["scale"]]), system.state_weights)
    turn = jnp.arctan2(u[1], u[0] + (rho == 0)) / np.pi
    turn += turn < 0
    return rho ** (system.p - system.degree), turn - (turn >= 1)


def _local(params: dict[str, Any], system: Any, e: Array) -> tuple[Array, Array]:
    """The knots on either side of e, and the weights in V of their values and slopes."""
    size, t = _place(params, system, e)
    knots = jnp.append(params["knots"], 1.0)  # padding is at 1 too, and wraps like the end
    left = jnp.searchsorted(knots, t, side="right") - 1
    width = knots[left + 1] - knots[left]
    x = (t - knots[left]) / width
    rise = x * x * (3 - 2 * x)
    weights = jnp.stack([1 - rise, rise, width * x * (1 - x) ** 2, width * x * x * (x - 1)])
    return jnp.stack([left, jnp.where(knots[left + 1] < 1, left + 1, 0)]), size * weights


def _value(params: dict[str, Any], system: Any, e: Array) -> Array:
    ends, weights = _local(params, system, e)
    values, slopes = jnp.asarray(params["values"]), jnp.asarray(params["slopes"])
    return (weights * jnp.concatenate([values[ends], slopes[ends]])).sum()


@cached_jit
def _local_rates(params: dict[str, Any], system: Any, e: Array, velocity: Array) -> Any:
    def along(x: Array, v: Array) -> Any:
        return jax.jvp(lambda y: _local(params, system, y)[::-1], (x,), (v,), has_aux=True)

    return jax.vmap(along)(e, velocity)


class _Spline(Storage):
    def complete(self, system: Any) -> Self:
        return self.start(system) if self.params["scale"] is None or system.order != 2 else self

    def start(self, system: Any, free: tuple[str, ...] = ()) -> Self:
        if system.order != 2:
            raise InputError(f"spline is for order 2, not {system.order}; use polynomial")
        if self.fit is None and self.params["scale"] is not None:
            return self
        # The size of e₂ at e₁ = 1. For a differentiator that is set by the damping k₁, or by the
        # spring k₂ if the damping is weak.
        scale = system.scales[1]
        if isinstance(system, Differentiator):
            scale = (jnp if isinstance(scale, Array) else np).maximum(scale, system.gains[1] ** 0.5)
        return dataclasses.replace(self, params={**self.params, "scale": scale})

    def check(self, system: Any) -> dict[str, float]:
        return {"knots": len(self.params["knots"])}

    def padded(self) -> Self:
        missing = max(MAX_KNOTS - len(self.params["knots"]), 0)
        params = {
            key: np.pad(x, (0, missing), constant_values=1.0) if np.ndim(x) else x
            for key, x in self.params.items()
        }
        return self.with_params(params)

    def mesh(self, system: Any, fineness: int) -> tuple[Any, int]:
        knots, count = self.params["knots"], _STATES_PER_INTERVAL * fineness
        xp = jnp if isinstance(knots, Array) or isinstance(self.params["scale"], Array) else np
        shares = ((np.arange(count) + 0.5) / count)[None]
        angle = np.pi * (knots[:, None] + xp.diff(knots, append=1.0)[:, None] * shares).ravel()
        states = xp.stack([xp.cos(angle), self.params["scale"] * xp.sin(angle)], axis=-1)
        return states[None], _STARTS

    def _locate(self, system: Any, e: np.ndarray, velocity: np.ndarray) -> Any:
        return in_chunks(functools.partial(_local_rates, self.padded().params, system), e, velocity)

    def basis(self, system: Any, e: np.ndarray, velocity: np.ndarray) -> tuple[Any, Any]:
        from scipy.sparse import csr_array

        values, rates, ends = self._locate(system, e, velocity)
        count = len(self.params["knots"])
        layout = np.hstack([ends, ends + count]).ravel(), 4 * np.arange(len(e) + 1)
        shape = len(e), 2 * count
        return tuple(csr_array((x.ravel(), *layout), shape) for x in (values, rates))

    @property
    def coefficients(self) -> np.ndarray:
        return np.concatenate([self.params["values"], self.params["slopes"]])

    def with_coefficients(self, coefficients: np.ndarray) -> Self:
        values, slopes = np.split(coefficients, 2)
        return self.with_params({**self.params, "values": values, "slopes": slopes})

    def grow(self, system: Any, e: np.ndarray, weights: np.ndarray) -> Self | None:
        knots, values, slopes = (self.params[key] for key in ("knots", "values", "slopes"))
        widths = np.diff(knots, append=1.0)
        mass = np.bincount(self._locate(system, e, e)[2][:, 0], weights, len(knots))
        # Halve the intervals in which the worst input spends its time and φ' is not straight.
        chord = (np.roll(values, -1) - values) / widths
        bend = np.abs(chord - (slopes + np.roll(slopes, -1)) / 2)
        need = mass * (bend + widths * np.abs(values).mean()) * (widths > 2 * _MIN_WIDTH)
        split = np.argsort(-need)[: min(len(knots) // 2, MAX_KNOTS - len(knots))]
        if not len(split):
            return None
        knots = np.sort(np.concatenate([knots, (knots + widths / 2)[split]]))
        return dataclasses.replace(self, params={**self.params, **_flat(knots)})
