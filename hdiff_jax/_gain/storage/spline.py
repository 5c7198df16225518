"""A periodic spline on the circle, for order 2: the family that reaches the true gain."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._core.arguments import whole
from hdiff_jax._core.cache import cached_jit
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.homogeneous.sphere import polar
from hdiff_jax._core.precision import is_traced
from hdiff_jax._core.tracing.staging import array_module, by_rows, summed_into
from hdiff_jax._core.types import Numbers

from .base import Storage, along_axes

MAX_KNOTS = 1024
# Narrower intervals leave the slope free at each state, and the passes of a fit never settle.
_MIN_WIDTH = 3e-5
# φ' is quadratic between knots, so J has at most two or three peaks there.
_STATES_PER_INTERVAL = 6
# A block of the search holds 16 intervals, and each branch gets an ascent for each.
_STARTS = 16
# The mesh is shifted by this share of a cell, so that no ascent starts on a kink.
_PAST_KNOT = 1e-3
# The knots that usually bring γ̂ within 1% of the true gain. The error falls with their square.
_KNOTS_AT_ONE_PERCENT = 22
# The factor by which a fit multiplies the knots when they do not suffice.
_GROWTH = 4
# The shares of the knots that go where φ is rough, where the worst orbit lingers, and everywhere.
_BY_NEED, _BY_MASS, _BY_WIDTH = 0.5, 0.3, 0.2


def spline(knots: int = 16) -> Storage:
    """V = ρ^(2 − d)·φ(t), where (e₁, e₂/scale) = (ρ^(1 − d)·cos πt, ρ·sin πt).

    φ is the 1-periodic cubic Hermite spline with the parameters ``values`` and ``slopes`` at the
    ``knots``. `estimate_gain` starts with this many knots, finds the best φ by a convex programme,
    moves the knots to where they help, and adds more if needed, up to 1024.
    """
    count = whole("knots", knots, 16, MAX_KNOTS)
    params = {**_flat(np.arange(count) / count), "scale": None}
    return _Spline(_value, params, fit="convex", name="spline")


def _flat(knots: Numbers) -> dict[str, Any]:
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
        # The usual mesh lies in the middle of its cells. Finer ones begin at the same place, and
        # so hold the knots too, where J has kinks that often bind.
        places = (np.arange(count * len(knots)) + fineness / 2 + _PAST_KNOT) / count
        wrapped = xp.concatenate([knots, 1 + knots[:2]])
        angle = np.pi * xp.interp(places, np.arange(len(wrapped), dtype=float), wrapped)
        states = xp.stack([xp.cos(angle), self.params["scale"] * xp.sin(angle)], axis=-1)
        return states[None], _STARTS

    def _locate(self, system: Any, e: Numbers, velocity: Numbers) -> Any:
        member = self if is_traced((self, e)) else self.padded()
        return by_rows(_local_rates, (member.params, system), e, velocity)

    def basis(self, system: Any, e: Numbers, velocity: Numbers) -> tuple[Any, Any]:
        from scipy.sparse import csr_array

        values, rates, ends = self._locate(system, e, velocity)
        count = len(self.params["knots"])
        layout = np.hstack([ends, ends + count]).ravel(), 4 * np.arange(len(e) + 1)
        shape = len(e), 2 * count
        return tuple(csr_array((x.ravel(), *layout), shape) for x in (values, rates))

    def slopes(self, system: Any, e: Numbers) -> tuple[Numbers, Numbers]:
        _, rates, ends = self._locate(system, *along_axes(system, e))
        index = array_module(ends).hstack([ends[::2], ends[::2] + len(self.params["knots"])])
        return rates.reshape(len(e), 2, -1), index

    @property
    def coefficients(self) -> Numbers:
        parts = [self.params["values"], self.params["slopes"]]
        return array_module(parts).concatenate(parts)

    def with_coefficients(self, coefficients: Numbers) -> Self:
        values, slopes = coefficients.reshape(2, -1)
        return self.with_params({**self.params, "values": values, "slopes": slopes})

    def sized_for(self, system: Any, rtol: float) -> Self:
        blocks = math.ceil(_KNOTS_AT_ONE_PERCENT * math.sqrt(0.01 / rtol) / _STARTS)
        count = min(max(blocks * _STARTS, len(self.params["knots"])), MAX_KNOTS)
        return self._with_knots(np.arange(count) / count)

    def adapt(self, system: Any, e: Numbers, weights: Numbers) -> Self:
        return self._respaced(len(self.params["knots"]), system, e, weights)

    def grow(self, system: Any, e: Numbers, weights: Numbers) -> Self | None:
        count = len(self.params["knots"])
        if count == MAX_KNOTS:
            return None
        return self._respaced(min(_GROWTH * count, MAX_KNOTS), system, e, weights)

    def _with_knots(self, knots: Numbers) -> Self:
        return dataclasses.replace(self, params={**self.params, **_flat(knots)})

    def _respaced(self, count: int, system: Any, e: Numbers, weights: Numbers) -> Self:
        """The family with ``count`` knots, which crowd where the weighted states need them."""
        xp, knots = array_module((self, e)), self.params["knots"]
        values, slopes = self.params["values"], self.params["slopes"]
        widths = xp.diff(knots, append=1.0)
        mass = summed_into(len(knots), self._locate(system, e, e)[2][:, 0], weights)
        # How far φ' is from a straight line in each interval. The error of φ' is of third order in
        # the width, so knots that are spread as the cube root of that make it even.
        chord = (xp.roll(values, -1) - values) / widths
        bend = abs(chord - (slopes + xp.roll(slopes, -1)) / 2)
        need = (mass * (bend + widths**2 * abs(values).mean())) ** (1 / 3)
        shares = _BY_NEED * _smoothed_shares(need) + _BY_MASS * _smoothed_shares(mass)
        # If a solve has left no duals, the knots stay as they are spread.
        shares = xp.where(xp.isfinite(shares).all(), shares, 1 / len(knots)) + _BY_WIDTH * widths
        passed = xp.append(0.0, shares.cumsum()) / shares.sum()
        even = np.arange(count) / count
        crowded = xp.interp(even, passed, xp.append(knots, 1.0))
        return self._with_knots(crowded + _MIN_WIDTH * count * (even - crowded))


def _smoothed_shares(amounts: Numbers) -> Numbers:
    """Each interval's share of the amounts, once it has passed some to its neighbours."""
    xp = array_module(amounts)
    return (2 * amounts + xp.roll(amounts, 1) + xp.roll(amounts, -1)) / (4 * amounts.sum())
