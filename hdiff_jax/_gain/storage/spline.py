"""A periodic spline on the circle: the family that reaches the true gain at order 2.

Write (e₁, e₂/scale) as the dilation by ρ of (cos πt, sin πt). Then V = ρ^(p − d)·φ(t) is
homogeneous and even for any φ of the period 1. The best φ is rough at a few angles t and smooth
between them, so φ is a cubic Hermite spline whose knots move to those angles. V is linear in φ's
values and slopes at the knots, and depends on only four of them at each state. So a convex
programme finds the best, and is sparse.

The params are the rising ``knots`` in [0, 1), the first of which is 0; the ``values`` and
``slopes`` of φ there, all shaped (knots,); and the ``scale``.
"""

import dataclasses
import math
from typing import NamedTuple, Self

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
from hdiff_jax._gain.systems.kinds import AnySystem

from .base import Homogeneity, Matrix, Storage, along_axes

# Every spline is padded to so many knots, so this sets the size of the compiled code's arrays.
MAX_KNOTS = 1024
# Narrower intervals leave the slope free at each state, and the passes of a fit never settle.
_MIN_WIDTH = 3e-5

# The states of the search's mesh in each interval. φ' is quadratic there, so the function that is
# searched has at most two or three peaks.
_STATES_PER_INTERVAL = 6
# A block of the search, 96 states, holds so many intervals. It gets an ascent for each, and no
# spline has fewer knots.
_BLOCK_INTERVALS = 16
# The mesh is shifted by this share of a cell, so that no ascent starts on a kink.
_PAST_KNOT = 1e-3

# The knots that usually bring γ̂ within 1% of the true gain. The error falls with their square.
_KNOTS_AT_ONE_PERCENT = 22
# The factor by which a fit multiplies the knots when they do not suffice: 16, 64, 256, 1024.
_GROWTH = 4
# When knots are moved, these shares of them go
_BY_NEED = 0.5  # where φ is rough and the worst orbit passes,
_BY_MASS = 0.3  # where that orbit lingers,
_BY_WIDTH = 0.2  # and everywhere, as the next worst orbit may differ.


def spline(knots: int = 16) -> Storage:
    """V = ρ^(2 − d)·φ(t), where (e₁, e₂/scale) = (ρ^(1 − d)·cos πt, ρ·sin πt).

    φ is the 1-periodic cubic Hermite spline with the parameters ``values`` and ``slopes`` at the
    ``knots``. `estimate_gain` starts with this many knots, finds the best φ by a convex programme,
    moves the knots to where they help, and adds more if needed, up to 1024.
    """
    count = whole("knots", knots, _BLOCK_INTERVALS, MAX_KNOTS)
    # The scale depends on the system, so `complete` fills it in.
    params = {**_flat(_even_knots(count)), "scale": None}
    return Spline(_value, params, fit="convex", name="spline")


def flat_spline(knots: np.ndarray, scale: float) -> "Spline":
    """The member with φ = 1 on these knots."""
    return Spline(_value, {**_flat(knots), "scale": scale}, name="spline")


def _even_knots(count: int) -> np.ndarray:
    return np.arange(count) / count


def _flat(knots: Numbers) -> dict[str, Numbers]:
    """The params of φ = 1, but for the scale."""
    return {"knots": knots, "values": np.ones(len(knots)), "slopes": np.zeros(len(knots))}


def _size_and_angle(params: dict[str, Array], system: Homogeneity, e: Array) -> tuple[Array, Array]:
    """ρ^(p − d), and t in [0, 1), at one state e."""
    rho, u = polar(jnp.stack([e[0], e[1] / params["scale"]]), system.state_weights)
    t = jnp.arctan2(u[1], u[0] + (rho == 0)) / np.pi  # The origin gets t = 0, and finite slopes.
    t += t < 0
    return rho ** (system.p - system.degree), t - (t >= 1)


def _hermite_weights(
    params: dict[str, Array], system: Homogeneity, e: Array
) -> tuple[Array, Array]:
    """The weights in V, (4,), of φ's values and then slopes at two knots; and those knots, (2,).

    The knots are given by their numbers. They are the ends of the interval that holds the state e.
    """
    size, t = _size_and_angle(params, system, e)
    knots = jnp.append(params["knots"], 1.0)
    left = jnp.searchsorted(knots, t, side="right") - 1
    width = knots[left + 1] - knots[left]
    x = (t - knots[left]) / width
    rise = x * x * (3 - 2 * x)
    hermite = jnp.stack([1 - rise, rise, width * x * (1 - x) ** 2, width * x * x * (x - 1)])
    # A knot at 1, which is the end or padding, stands for the first.
    right = jnp.where(knots[left + 1] < 1, left + 1, 0)
    ends = jnp.stack([left, right])
    return size * hermite, ends


def _value(params: dict[str, Array], system: Homogeneity, e: Array) -> Array:
    """V at one state e, shaped (2,)."""
    weights, ends = _hermite_weights(params, system, e)
    values = jnp.asarray(params["values"])
    slopes = jnp.asarray(params["slopes"])
    return (weights * jnp.concatenate([values[ends], slopes[ends]])).sum()


@cached_jit
def _hermite_rates(
    params: dict[str, Array], system: Homogeneity, e: Array, velocity: Array
) -> tuple[Array, Array, Array]:
    """The fields of `_LocalBasis`, for states and velocities shaped (states, 2)."""

    def along(x: Array, v: Array) -> tuple[Array, Array, Array]:
        return jax.jvp(lambda y: _hermite_weights(params, system, y), (x,), (v,), has_aux=True)

    return jax.vmap(along)(e, velocity)


class _LocalBasis(NamedTuple):
    """The four coefficients that matter at each state."""

    values: Numbers  # (states, 4): their weights in V
    rates: Numbers  # (states, 4): their weights in V̇
    ends: Numbers  # (states, 2): the numbers of the knots that they belong to


class Spline(Storage):
    """The splines. Their `coefficients` are all values, and then all slopes."""

    @property
    def _count(self) -> int:
        return len(self.params["knots"])

    def complete(self, system: AnySystem) -> Self:
        _check_order(system)
        return self.start(system) if self.params["scale"] is None else self

    def start(self, system: AnySystem, free: tuple[str, ...] = ()) -> Self:
        _check_order(system)
        if self.fit is None and self.params["scale"] is not None:
            return self
        # The size of e₂ at e₁ = 1. For a differentiator that is set by the damping k₁, or by the
        # spring k₂ if the damping is weak.
        scale = system.scales[1]
        if isinstance(system, Differentiator):
            xp = jnp if isinstance(scale, Array) else np
            scale = xp.maximum(scale, system.gains[1] ** 0.5)
        return dataclasses.replace(self, params={**self.params, "scale": scale})

    def check(self, system: AnySystem) -> dict[str, float]:
        return {"knots": self._count}

    def mesh(self, system: AnySystem, fineness: int) -> tuple[Numbers, int]:
        knots = self.params["knots"]
        scale = self.params["scale"]
        xp = jnp if isinstance(knots, Array) or isinstance(scale, Array) else np
        per_interval = _STATES_PER_INTERVAL * fineness
        # Places count in intervals. The usual mesh lies in the middle of its cells. Finer ones
        # begin at the same place, and so hold the knots too, where the worst state often lies.
        places = (np.arange(per_interval * self._count) + fineness / 2 + _PAST_KNOT) / per_interval
        wrapped = xp.concatenate([knots, 1 + knots[:2]])
        angles = np.pi * xp.interp(places, np.arange(len(wrapped), dtype=float), wrapped)
        states = xp.stack([xp.cos(angles), scale * xp.sin(angles)], axis=-1)
        return states[None], _BLOCK_INTERVALS

    def padded(self) -> Self:
        """With further knots at t = 1, where no state lies."""
        missing = max(MAX_KNOTS - self._count, 0)
        params = {
            key: np.pad(x, (0, missing), constant_values=1.0) if np.ndim(x) else x
            for key, x in self.params.items()
        }
        return self.with_params(params)

    @property
    def coefficients(self) -> Numbers:
        parts = [self.params["values"], self.params["slopes"]]
        return array_module(parts).concatenate(parts)

    def with_coefficients(self, coefficients: Numbers) -> Self:
        values, slopes = coefficients.reshape(2, -1)
        return self.with_params({**self.params, "values": values, "slopes": slopes})

    def basis(self, system: AnySystem, e: Numbers, velocity: Numbers) -> tuple[Matrix, Matrix]:
        from scipy.sparse import csr_array

        local = self._local_basis(system, e, velocity)
        columns = self._coefficients_at(local.ends)
        row_starts = columns.shape[1] * np.arange(len(e) + 1)

        def matrix(entries: Numbers) -> Matrix:
            shape = len(e), 2 * self._count
            return csr_array((entries.ravel(), columns.ravel(), row_starts), shape)

        return matrix(local.values), matrix(local.rates)

    def slopes(self, system: Homogeneity, e: Numbers) -> tuple[Numbers, Numbers]:
        local = self._local_basis(system, *along_axes(system, e))  # two rows for each state
        index = self._coefficients_at(local.ends[::2])
        return local.rates.reshape(len(e), 2, -1), index

    def adapt(self, system: AnySystem, e: Numbers, weights: Numbers) -> Self:
        return self._respaced(self._count, system, e, weights)

    def grow(self, system: AnySystem, e: Numbers, weights: Numbers) -> Self | None:
        if self._count == MAX_KNOTS:
            return None
        return self._respaced(min(_GROWTH * self._count, MAX_KNOTS), system, e, weights)

    def sized_for(self, system: AnySystem, rtol: float) -> Self:
        needed = _KNOTS_AT_ONE_PERCENT * math.sqrt(0.01 / rtol)
        in_whole_blocks = math.ceil(needed / _BLOCK_INTERVALS) * _BLOCK_INTERVALS
        return self._with_knots(_even_knots(min(max(in_whole_blocks, self._count), MAX_KNOTS)))

    def _local_basis(self, system: Homogeneity, e: Numbers, velocity: Numbers) -> _LocalBasis:
        member = self if is_traced((self, e)) else self.padded()
        return _LocalBasis(*by_rows(_hermite_rates, (member.params, system), e, velocity))

    def _coefficients_at(self, ends: Numbers) -> Numbers:
        """The numbers, (states, 4), of the values and slopes at the knots ``ends``, (states, 2)."""
        return array_module(ends).hstack([ends, ends + self._count])

    def _with_knots(self, knots: Numbers) -> Self:
        return dataclasses.replace(self, params={**self.params, **_flat(knots)})

    def _respaced(self, count: int, system: AnySystem, e: Numbers, weights: Numbers) -> Self:
        """The family with ``count`` knots, which crowd where the weighted states need them."""
        xp = array_module((self, e))
        shares = self._shares_of_knots(system, e, weights)
        # Each new interval gets an equal part of the shares: invert their running sum.
        running_sum = xp.append(0.0, shares.cumsum()) / shares.sum()
        even = _even_knots(count)
        crowded = xp.interp(even, running_sum, xp.append(self.params["knots"], 1.0))
        # Mixing in a little of the even knots keeps every interval _MIN_WIDTH wide.
        return self._with_knots(crowded + _MIN_WIDTH * count * (even - crowded))

    def _shares_of_knots(self, system: AnySystem, e: Numbers, weights: Numbers) -> Numbers:
        """How much of the new knots each interval should get, shaped (knots,), up to a factor."""
        xp = array_module((self, e))
        values = self.params["values"]
        slopes = self.params["slopes"]
        widths = xp.diff(self.params["knots"], append=1.0)
        intervals = self._local_basis(system, e, e).ends[:, 0]  # any velocity will do
        mass = summed_into(self._count, intervals, weights)

        # How far φ' is from a straight line in each interval. The second term lets a wide interval
        # count even if φ happens to be a parabola on it.
        chord = (xp.roll(values, -1) - values) / widths
        bend = abs(chord - (slopes + xp.roll(slopes, -1)) / 2)
        roughness = bend + widths**2 * abs(values).mean()
        # The error of φ' is of third order in the width, so knots that are spread as the cube root
        # of the weighted error make it even.
        need = (mass * roughness) ** (1 / 3)

        shares = _BY_NEED * _smoothed_shares(need) + _BY_MASS * _smoothed_shares(mass)
        # If a solve has left no duals, these are NaN, and all intervals get the same.
        return xp.where(xp.isfinite(shares).all(), shares, 1 / self._count) + _BY_WIDTH * widths


def _check_order(system: AnySystem) -> None:
    if system.order != 2:
        raise InputError(f"spline is for order 2, not {system.order}; use polynomial")


def _smoothed_shares(amounts: Numbers) -> Numbers:
    """Each interval's share of ``amounts``, (knots,), once it has passed half to its neighbours."""
    xp = array_module(amounts)
    return (2 * amounts + xp.roll(amounts, 1) + xp.roll(amounts, -1)) / (4 * amounts.sum())
