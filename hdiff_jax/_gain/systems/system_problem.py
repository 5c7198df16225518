"""The gain problem of a user's `System`, whose worst inputs are found by search alone.

Along each input, a branch lies on either side of 0 and of each cusp; with two inputs, a branch is
a pair of those. A position is the logarithm of each input's distance from its cusp, over its
weight. The critical γᵖ is (∇V·ẋ + cost)/price.
"""

import dataclasses
import functools
import itertools
from collections.abc import Collection, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.homogeneous.zoom import zoom
from hdiff_jax._core.precision import in_chunks, is_traced, named_leaves
from hdiff_jax._core.tracing.static import hidden
from hdiff_jax._core.tracing.switches import Switches
from hdiff_jax._core.types import Numbers

from .checks import responses, symmetry_faults
from .cusps import cusps_along, state_switches
from .problem import LOG_ZERO, Point, Problem
from .stability import growth_without_input
from .system import System

# Positions: dense where several powers compete, and sparse in the tails. The ends only bound them.
_GRID = np.array(
    [-44, -30, -18, -11, -7.5, -5.2, -3.7, -2.6, -1.7, -0.9, -0.1, 0.8, 1.8, 3.2, 5.5, 10, 18, 24]
)
# Steps from the position of the critical γ to that of a lower one.
_ENLARGED = np.r_[0, np.geomspace(0.03, 2, 10), np.arange(2.7, 36, 0.8)]
# Between two cusps, a branch reaches this share of the way, so no peak lies at the end of both.
_REACH = 0.75
# Nearer to a cusp than this share of the input, rounding decides on which side it lies.
_RESOLVED = 1e-12
# Two inputs are improved in turn until a round gains less than this share, or this often.
_SETTLED, _ROUNDS = 1e-11, 40
_TINY = 1e-300


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SystemProblem(Problem):
    """All of the system's inputs act, and all of its outputs count."""

    system: System

    has_user_code = True
    positive_parameters = False

    @property
    def _sides(self) -> np.ndarray:
        """For each branch and input: twice its cusp's rank, plus 1 if it lies above it."""
        counts = (2 + 2 * len(cusps) for cusps in self.system.found_cusps)
        return np.array(list(itertools.product(*map(range, counts))))

    @property
    def branches(self) -> int:
        return len(self._sides)

    @property
    def position_size(self) -> int:
        return len(self.system.input_weights)

    @property
    def unit(self) -> Any:
        return self.system.unit

    @property
    def input_scales(self) -> Any:
        return self.system.input_scales

    def given(self, x: Any, inputs: Any) -> Any:
        return inputs

    def rates(self, x: Any, u: Any) -> tuple[Any, Any]:
        rows = x.reshape(-1, x.shape[-1]), u.reshape(-1, u.shape[-1])
        at = functools.partial(responses, self.system)
        velocity, _, cost = at(*rows) if is_traced((self, x, u)) else in_chunks(at, *rows)
        return velocity.reshape(x.shape), cost.reshape(x.shape[:-1])

    def cusps(self, x: Array, u: Array, j: int) -> Array:
        return cusps_along(self.system, x, u, j)

    def state_switches(self, x: Array) -> Switches:
        return state_switches(self.system, x)

    def _inputs(self, x: Array, sides: Array, t: Array) -> Array:
        """u at one state, branch and position. The first input's cusps may move with the second."""
        u = jnp.zeros(len(t))
        for j in reversed(range(len(t))):
            cusps, power = self.cusps(x, u, j), self.system.input_weights[j] * t[j]
            # Each one's rank, by comparisons: XLA's sort is very slow on so few.
            earlier = np.tri(len(cusps), k=-1, dtype=bool)
            tied, below = cusps[None] <= cusps[:, None], cusps[None] < cusps[:, None]
            ranks = jnp.where(earlier, tied, below).sum(axis=1)
            rank, way = sides[j] // 2, 2 * (sides[j] % 2) - 1
            own, other = ((cusps * (ranks == i)).sum() for i in (rank, rank + way))
            outer = (rank + way < 0) | (rank + way == len(cusps))
            far = self.input_scales[j] * jnp.exp(power)
            distance = jnp.where(outer, far, _REACH * way * (other - own) * jax.nn.sigmoid(power))
            u += np.eye(len(t))[j] * (own + way * (distance + _RESOLVED * jnp.abs(own)))
        return u

    def _parts(self, x: Array, slope: Array, sides: Array, t: Array) -> tuple[Array, Numbers]:
        """∇V·ẋ + cost, and the price, at one point."""
        u = self._inputs(x, sides, t)
        velocity, _, cost = responses(self.system, x[None], u[None])
        return (slope * velocity[0]).sum() + cost[0], self.price(u) + _TINY

    def _each(self, function: Any, x: Array, slope: Array, *rest: Array) -> Any:
        """``function`` of (x, slope, sides, …) at every row and branch."""
        shape = len(x), self.branches
        arrays = x, slope, jnp.asarray(self._sides)[None], *rest
        full = (jnp.broadcast_to(a, shape + a.shape[2:]) for a in arrays)
        return jax.vmap(jax.vmap(function))(*full)

    def worst_positions(self, x: Array, slope: Array, fine: bool, shift: Any) -> Array:
        count = len(self.input_scales)
        grid = _GRID - shift * np.diff(_GRID, prepend=_GRID[0])

        def ratios(t: Array) -> Array:
            """At positions (rows, branches, ·, inputs)."""
            many = jax.vmap(self._parts, (None, None, None, 0))
            return jnp.divide(*self._each(many, x, slope, t))

        def improve(turn: Any, t: Array) -> Array:
            """One input's best position, with the other's held."""
            moving = (np.arange(count) == turn % count)[None, None, None]
            whole = jnp.broadcast_to(grid, t.shape[:2] + grid.shape)
            best = zoom(lambda s: ratios(jnp.where(moving, s[..., None], t)), whole, 2 + 2 * fine)
            return jnp.where(moving, best[..., None], t)

        if count == 1:
            return improve(0, jnp.zeros((len(x), self.branches, 1, 1)))[:, :, 0]
        pairs = jnp.stack(jnp.meshgrid(*[grid[3:-2:2]] * 2), axis=-1).reshape(-1, 2)
        t = pairs[ratios(pairs[None, None]).argmax(axis=-1, keepdims=True)]
        if not fine:
            return lax.fori_loop(0, 3, improve, t)[:, :, 0]

        def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            turn, t, before, _ = carry
            t = improve(turn, t)
            now = ratios(t)
            # Branches far below the highest need no more digits.
            gaining = (now > before * (1 + _SETTLED)) & (now > 0.5 * now.max())
            return turn + 1, t, now, (turn < 2) | (gaining.any() & (turn < 2 * _ROUNDS))

        start = jnp.asarray(0), t, jnp.zeros(t.shape[:3]), jnp.asarray(True)
        return lax.while_loop(lambda carry: carry[-1], advance, start)[1][:, :, 0]

    def log_gain(self, x: Array, slope: Array, t: Array) -> Array:
        gained, price = self._each(self._parts, x, slope, t)
        logarithm = jnp.log(jnp.where(gained <= 0, 1, gained)) - jnp.log(price)
        return jnp.where(gained <= 0, LOG_ZERO, logarithm / self.system.p)

    def value(self, x: Array, slope: Array, t: Array, log_gain: Array) -> Array:
        gained, price = self._each(self._parts, x, slope, t)
        return gained - jnp.exp(self.system.p * log_gain + jnp.log(price))

    def inputs_at(self, x: Array, slope: Array, t: Array, log_gain: Array) -> Array:
        def at(x: Array, slope: Array, sides: Array, t: Array, log_gain: Array) -> Array:
            # Below the critical γ, J is largest at larger inputs.
            trials = t[None] + _ENLARGED[:, None]
            gained, price = jax.vmap(self._parts, (None, None, None, 0))(x, slope, sides, trials)
            value = gained - jnp.exp(self.system.p * log_gain + jnp.log(price))
            return self._inputs(x, sides, trials[jnp.nanargmax(value)])

        return self._each(at, x, slope, t, log_gain * np.ones((1, 1)))

    def worst_point(self, x: Any, u: Any) -> Point:
        return Point(x, u)

    def admissible(self) -> Array:
        return ~jnp.stack(symmetry_faults(self.system)).any()

    def instability(self) -> str | None:
        scales, nothing = self.system.scales, np.zeros((1, len(self.input_scales)))

        def field(z: list[float]) -> list[float]:
            velocity = responses(self.system, scales * [z], nothing)[0]
            return (np.asarray(velocity)[0] / scales).tolist()

        return growth_without_input(field, self.system.state_weights)

    def parameters(self) -> dict[str, Any]:
        return dict(named_leaves(self.system.params))

    def with_parameters(self, values: Mapping[str, Any]) -> Self:
        structure = jax.tree.structure(hidden(self.system.params))
        leaves = {**self.parameters(), **values}
        return self.of(self.system._unchecked(jax.tree.unflatten(structure, leaves.values())))

    def default_free(self) -> list[str]:
        return list(self.parameters())

    def check_free(self, names: Collection[str]) -> None:
        """Any of them can be tuned together."""

    def check_bounds(self, name: str, ends: np.ndarray) -> None:
        if not all(self.with_parameters({name: end}).admissible() for end in ends):
            raise InputError(
                f"the system does not stay homogeneous, odd and finite when {name} moves to its "
                "bounds, so it cannot be tuned; leave it out of free"
            )

    def usual_bounds(self, name: str) -> np.ndarray:
        start = self.parameters()[name]
        ends = np.multiply.outer([0.1, 10], start) + np.multiply.outer([-1, 1], start == 0)
        return np.sort(ends, axis=0)
