"""The gain problem of a user's `System`, whose worst inputs are found by search alone.

`problem` says what each method returns, and `branches` what a position is. No input is solved for,
so J = gained − γᵖ·price with gained = ∇V·ẋ + cost, and the critical γᵖ is the *ratio* gained/price.

Along one input, the ratio is maximised by gridding ever more finely, which needs no smoothness.
Two inputs start from the best pair on a coarse grid, and are then improved in *turns*: one input
is searched while the other is held.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.homogeneous.zoom import zoom
from hdiff_jax._core.precision import in_chunks, is_traced
from hdiff_jax._core.tracing.static import hidden, named_leaves
from hdiff_jax._core.tracing.switches import Switches
from hdiff_jax._core.types import Numbers, Real

from .assumptions import symmetry_faults
from .branches import all_sides, inputs_on_branch
from .cusps import cusps_along, state_switches
from .problem import LOG_ZERO, Point, Problem
from .stability import growth_without_input
from .system import System
from .system_data import responses

T = TypeVar("T")

# Positions: dense where several powers compete, and sparse in the tails. The ends only bound them.
_GRID = np.array(
    [-44, -30, -18, -11, -7.5, -5.2, -3.7, -2.6, -1.7, -0.9, -0.1, 0.8, 1.8, 3.2, 5.5, 10, 18, 24]
)
# The part of it from which pairs are formed: every other position, without the far tails.
_PAIRED = slice(3, -2, 2)
# Passes of gridding in a coarse search, and in a fine one. Each narrows the cells 8.5 times.
_COARSE_PASSES = 2
_FINE_PASSES = 4
# In a coarse search of two inputs, the first has a turn both before and after the second.
_COARSE_TURNS = 3
# A fine search ends when a turn raises no ratio by more than this share,
_SETTLED = 1e-11
# but for those below this share of the highest, which need no more digits,
_RELEVANT = 0.5
# or after this many turns, as along a narrow ridge.
_MOST_TURNS = 80
# Steps from the position of the critical γ to that of a lower one: fine at first, and then even.
_ENLARGEMENTS = np.r_[0, np.geomspace(0.03, 2, 10), np.arange(2.7, 36, 0.8)]
# By default a parameter is tuned within these factors of its start, or within ±1 if that is 0.
_USUAL_FACTORS = (0.1, 10)
# Keeps the ratio finite where the price underflows.
_TINY = 1e-300


class _GainedAndPrice(NamedTuple):
    """J = gained − γᵖ·price."""

    gained: Array
    price: Array

    def value(self, p: float, log_gain: Array) -> Array:
        """J. It goes by logarithms, as γᵖ alone may overflow where the price is tiny."""
        return self.gained - jnp.exp(p * log_gain + jnp.log(self.price))


class _Turns(NamedTuple):
    """The state of a fine search of two inputs."""

    done: Array  # the number of turns so far
    t: Array  # (rows, branches, 1, 2)
    ratios: Array  # (rows, branches, 1)
    go_on: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SystemProblem(Problem):
    """All of the system's inputs act, and all of its outputs count. Its u is just the inputs."""

    system: System

    has_user_code = True
    positive_parameters = False

    # The dynamics.

    @property
    def unit(self) -> float:
        return self.system.unit

    @property
    def input_scales(self) -> np.ndarray:
        return self.system.input_scales

    def given(self, x: Numbers, inputs: Numbers) -> Numbers:
        return inputs

    def rates(self, x: Numbers, u: Numbers) -> tuple[Numbers, Numbers]:
        rows = x.reshape(-1, x.shape[-1]), u.reshape(-1, u.shape[-1])
        at = functools.partial(responses, self.system)
        found = at(*rows) if is_traced((self, x, u)) else in_chunks(at, *map(np.asarray, rows))
        return found.velocity.reshape(x.shape), found.cost.reshape(x.shape[:-1])

    # The search over the inputs.

    @property
    def branches(self) -> int:
        return len(all_sides(self.system))

    @property
    def position_size(self) -> int:
        return len(self.system.input_weights)

    def cusps(self, x: Array, inputs: Array, j: int) -> Array:
        return cusps_along(self.system, x, inputs, j)

    def state_switches(self, x: Array) -> Switches:
        return state_switches(self.system, x)

    def _parts(self, x: Array, slope: Array, sides: Array, t: Array) -> _GainedAndPrice:
        """At one state x (n,), on one branch, at one position t (inputs,)."""
        u = inputs_on_branch(self.system, x, sides, t)
        found = responses(self.system, x[None], u[None])
        gained = (slope * found.velocity[0]).sum() + found.cost[0]
        return _GainedAndPrice(gained, jnp.asarray(self.price(u)) + _TINY)

    def _parts_along(self, x: Array, slope: Array, sides: Array, t: Array) -> _GainedAndPrice:
        """The same at several positions t (trials, inputs)."""
        return jax.vmap(self._parts, (None, None, None, 0))(x, slope, sides, t)

    def _everywhere(self, function: Callable[..., T], x: Array, slope: Array, *rest: Array) -> T:
        """``function`` of (x, slope, sides, *rest) at every row and branch."""
        shape = len(x), self.branches
        sides = jnp.asarray(all_sides(self.system))[None]
        arrays = [jnp.broadcast_to(a, shape + a.shape[2:]) for a in (x, slope, sides, *rest)]
        return jax.vmap(jax.vmap(function))(*arrays)

    def worst_positions(self, x: Array, slope: Array, fine: bool, shift: Real) -> Array:
        count = self.position_size
        grid = _GRID - shift * np.diff(_GRID, prepend=_GRID[0])

        # Positions have an axis for trials in here: they are (rows, branches, trials, inputs).
        def ratios(t: Array) -> Array:
            parts = self._everywhere(self._parts_along, x, slope, t)
            return parts.gained / parts.price

        def after_turn(turn: int | Array, t: Array) -> Array:
            moving = (np.arange(count) == turn % count)[None, None, None]

            def along_input(trials: Array) -> Array:
                return ratios(jnp.where(moving, trials[..., None], t))

            grids = jnp.broadcast_to(grid, t.shape[:2] + grid.shape)
            best = zoom(along_input, grids, _FINE_PASSES if fine else _COARSE_PASSES)
            return jnp.where(moving, best[..., None], t)

        if count == 1:
            return after_turn(0, jnp.zeros((len(x), self.branches, 1, 1)))[:, :, 0]
        pairs = jnp.stack(jnp.meshgrid(grid[_PAIRED], grid[_PAIRED]), axis=-1).reshape(-1, 2)
        t = pairs[ratios(pairs[None, None]).argmax(axis=-1, keepdims=True)]
        if fine:
            return _settled(after_turn, ratios, t)[:, :, 0]
        return lax.fori_loop(0, _COARSE_TURNS, after_turn, t)[:, :, 0]

    def log_gain(self, x: Array, slope: Array, t: Array) -> Array:
        gained, price = self._everywhere(self._parts, x, slope, t)
        # The inner `where` keeps the derivative finite at a point that needs no γ.
        log_ratio = jnp.log(jnp.where(gained <= 0, 1, gained)) - jnp.log(price)
        return jnp.where(gained <= 0, LOG_ZERO, log_ratio / self.system.p)

    def value(self, x: Array, slope: Array, t: Array, log_gain: Array) -> Array:
        return self._everywhere(self._parts, x, slope, t).value(self.system.p, log_gain)

    def inputs_at(self, x: Array, slope: Array, t: Array, log_gain: Array) -> Array:
        def at(x: Array, slope: Array, sides: Array, t: Array, log_gain: Array) -> Array:
            # Below the critical γ the inputs are cheaper, so J is largest at larger ones.
            trials = t[None] + _ENLARGEMENTS[:, None]
            values = self._parts_along(x, slope, sides, trials).value(self.system.p, log_gain)
            return inputs_on_branch(self.system, x, sides, trials[jnp.nanargmax(values)])

        with_two_axes = log_gain * np.ones((1, 1))
        return self._everywhere(at, x, slope, t, with_two_axes)

    def worst_point(self, x: Numbers, u: Numbers) -> Point:
        return Point(x, u)

    # Whether there is a gain to find.

    def admissible(self) -> Array:
        return ~jnp.stack(symmetry_faults(self.system)).any()

    def instability(self) -> str | None:
        scales = self.system.scales
        no_input = np.zeros((1, len(self.input_scales)))

        def field(z: list[float]) -> list[float]:
            velocity = responses(self.system, scales * [z], no_input).velocity
            return (np.asarray(velocity)[0] / scales).tolist()

        return growth_without_input(field, self.system.state_weights)

    # Tuning.

    def parameters(self) -> dict[str, Real]:
        return dict(named_leaves(self.system.params))

    def with_parameters(self, values: Mapping[str, Real]) -> Self:
        structure = jax.tree.structure(hidden(self.system.params))
        leaves = {**self.parameters(), **values}
        return self.of(self.system._unchecked(jax.tree.unflatten(structure, leaves.values())))

    def default_free(self) -> list[str]:
        return list(self.parameters())

    def check_free(self, names: Collection[str]) -> None:
        """Any of them can be tuned together."""

    def usual_bounds(self, name: str) -> np.ndarray:
        start = self.parameters()[name]
        ends = np.multiply.outer(_USUAL_FACTORS, start) + np.multiply.outer([-1, 1], start == 0)
        return np.sort(ends, axis=0)

    def check_bounds(self, name: str, ends: np.ndarray) -> None:
        if not all(self.with_parameters({name: end}).admissible() for end in ends):
            raise InputError(
                f"the system does not stay homogeneous, odd and finite when {name} moves to its "
                "bounds, so it cannot be tuned; leave it out of free"
            )


def _settled(
    after_turn: Callable[[Array, Array], Array], ratios_at: Callable[[Array], Array], t: Array
) -> Array:
    """The positions t (rows, branches, 1, 2) after as many turns as raise their ratios."""

    def advance(before: _Turns) -> _Turns:
        t = after_turn(before.done, before.t)
        ratios = ratios_at(t)
        rising = ratios > before.ratios * (1 + _SETTLED)
        relevant = ratios > _RELEVANT * ratios.max()
        # A turn that gains nothing shows nothing, until each input has had one before it.
        too_early = before.done < 2
        go_on = too_early | ((rising & relevant).any() & (before.done < _MOST_TURNS))
        return _Turns(before.done + 1, t, ratios, go_on)

    start = _Turns(jnp.asarray(0), t, jnp.zeros(t.shape[:3]), jnp.asarray(True))
    return lax.while_loop(lambda turns: turns.go_on, advance, start).t
