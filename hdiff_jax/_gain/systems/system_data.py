"""The contents of a user's system, and how its functions are evaluated.

`System` adds the constructor and the checks. Those need all that is here, so it stands apart.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Literal, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath
from jax.typing import ArrayLike

from hdiff_jax._core.homogeneous.algebra import abs_power
from hdiff_jax._core.tracing.static import hidden, revealed, static_paths
from hdiff_jax._core.tracing.user_code import program_digest
from hdiff_jax._core.types import Numbers, PyTree

# A user's function of (params, x, u), which returns a vector or a single number.
Function: TypeAlias = Callable[[PyTree, Array, Array], ArrayLike | Sequence[ArrayLike]]
FunctionName: TypeAlias = Literal["dynamics", "output", "cusps"]

FUNCTIONS: tuple[FunctionName, ...] = ("dynamics", "output", "cusps")
# The fields that JAX treats as part of the program. All others are numbers that can be traced.
_STATIC = (*FUNCTIONS, "p", "found_cusps", "why_no_gain")
# Scattered points for checks and averages: cheap, yet eight to an octant of three states.
_SAMPLES = 64


class Cusp(NamedTuple):
    """An expression of the system that changes its sign once along one input."""

    entry: int  # its index in `cusps.cusp_expressions`
    affine: bool  # whether it is affine in that input, so that its zero needs no search


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class SystemData:
    """ẋ = dynamics(params, x, u) and y = output(params, x, u), and what is known of them."""

    dynamics: Function
    output: Function
    p: float
    cusps: Function | None
    found_cusps: tuple[tuple[Cusp, ...], ...]  # for each input
    why_no_gain: str | None
    _static_paths: frozenset[KeyPath]  # of the leaves of params that are not numbers
    params: PyTree
    # These are the types of plain numbers. Under jit, vmap or grad each is a traced array.
    state_weights: np.ndarray
    input_weights: np.ndarray
    output_weights: np.ndarray
    degree: float
    scales: np.ndarray
    input_scales: np.ndarray
    unit: float  # the mean cost of the scaled states, without input

    @property
    def order(self) -> int:
        """The number of states."""
        return int(self.state_weights.shape[-1])

    def _set(self, **fields: object) -> None:
        """Fill in fields of an object that is still being made. It is frozen to all else."""
        vars(self).update(fields)

    def _unchecked(self, params: PyTree) -> Self:
        """A copy with other ``params``, without any check."""
        params, _ = revealed(params)
        new = object.__new__(type(self))
        new._set(**vars(self))
        new._set(params=params, _static_paths=static_paths(params))
        return new

    def tree_flatten(self) -> tuple[tuple[dict[str, PyTree]], tuple[Hashable, ...]]:
        leaves = {name: x for name, x in vars(self).items() if name not in _STATIC}
        leaves["params"] = hidden(self.params, leaves.pop("_static_paths"))
        return (leaves,), tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(
        cls, static: tuple[Hashable, ...], children: tuple[dict[str, PyTree]]
    ) -> Self:
        new = object.__new__(cls)
        new._set(**dict(zip(_STATIC, static, strict=True)), **children[0])
        params, paths = revealed(new.params)
        new._set(params=params, _static_paths=paths)
        return new


class Responses(NamedTuple):
    """What a system does at rows of points."""

    velocity: Array  # ẋ (rows, n)
    output: Array  # y (rows, outputs)
    cost: Array  # Σ|yᵢ|^(p/rᵢ) (rows,)


def call(system: SystemData, name: FunctionName, x: Numbers, u: Numbers) -> Array:
    """The user's function ``name`` at one point x (n,), u (inputs,), as a vector."""
    return jnp.atleast_1d(jnp.asarray(getattr(system, name)(system.params, x, u), float))


def dynamics_and_output(system: SystemData, x: Array, u: Array) -> tuple[Array, Array]:
    """ẋ and y at one point."""
    return call(system, "dynamics", x, u), call(system, "output", x, u)


@jax.jit
def responses(system: SystemData, x: Array, u: Array) -> Responses:
    """The responses to the states (rows, n) and the inputs (rows, inputs)."""

    def at(x: Array, u: Array) -> Responses:
        y = call(system, "output", x, u)
        velocity = call(system, "dynamics", x, u)
        return Responses(velocity, y, abs_power(y, system.p / system.output_weights).sum())

    return jax.vmap(at)(x, u)


def samples(system: SystemData) -> tuple[np.ndarray, np.ndarray]:
    """Scattered states (rows, n) and inputs (rows, inputs), seeded and up to their scales."""
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, (_SAMPLES, len(system.scales)))
    u = random.uniform(-1, 1, (_SAMPLES, len(system.input_scales)))
    return x * system.scales[None], u * system.input_scales[None]


def digest(system: SystemData) -> str:
    """A hash of what the functions compute. It changes with a global or an enclosed variable."""
    functions = [f for f in (system.dynamics, system.output, system.cusps) if f is not None]
    x, u = np.ones(system.order), np.ones(len(system.input_weights))
    return program_digest(lambda *at: [f(*at) for f in functions], system.params, x, u)
