"""The gain problem: a homogeneous system, with the inputs and outputs that its gain relates.

The gain of ẋ = f(x, u), y = h(x, u) is at most γ if a storage function V makes

    J = ∇V·f(x, u) + cost(x, u) − γᵖ·price(u),    cost = Σ|yᵢ|^(p/rᵢ),  price = Σ|uᵢ|^(p/rᵢ),

negative for all (x, u) ≠ 0. Here rᵢ is the weight of that output or input. J falls as γ grows, so
each point has a *critical* γ at which J = 0, and V shows the gain to be at most the highest one.

A power |·|^q has a *cusp* where its argument vanishes, and J can have very narrow peaks next to
one. So the cusps cut the inputs at a state into *branches*, on each of which J is smooth. A
*position* t is a point along a branch, on a logarithmic scale that resolves such peaks.

`Problem` is all that the bounds, tuning and sweeps know of a system. A differentiator has closed
forms for much of it, and a user's `System` is searched: each has its own subclass.
"""

import abc
import dataclasses
import functools
import operator
from collections.abc import Collection, Mapping
from typing import ClassVar, Literal, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.homogeneous.algebra import signed_power
from hdiff_jax._core.precision import is_traced
from hdiff_jax._core.tracing.switches import Switches
from hdiff_jax._core.types import Numbers, Real

from .kinds import AnySystem

Inputs = Literal["both", "noise", "disturbance"]

# Stands for log 0, and for log γ at a point that needs no γ; finite, so differences are too.
LOG_ZERO = -1e6


class WorstPoint(NamedTuple):
    """The errors and inputs at which the dissipation inequality is tightest, up to dilation."""

    errors: Numbers
    noise: Real
    disturbance: Real


class Point(NamedTuple):
    """The state and inputs at which the dissipation inequality is tightest, up to dilation."""

    state: Numbers
    inputs: Numbers


# The worst point of a differentiator or of a `System`. Its first entry is the state.
AnyPoint: TypeAlias = WorstPoint | Point


@dataclasses.dataclass(frozen=True)
class Problem(abc.ABC):
    """A system with its choice of output and inputs. It is a pytree of the system's numbers.

    The methods that search take states ``x`` and slopes ∇V shaped (rows, branches or 1, n), and
    positions ``t`` shaped (rows, branches, `position_size`). An array ``u`` has the inputs in its
    first columns, and after them whatever else the dynamics need to stay accurate next to a cusp.

    Attributes:
        system: the user's object.
        output: the derivative whose error is a differentiator's output. A `System` has None.
        inputs: which of a differentiator's inputs act.
        has_user_code: whether the dynamics are a user's functions, whose cusps may lie anywhere.
        positive_parameters: whether all of the `parameters` must be positive.
    """

    system: AnySystem
    output: int | None = dataclasses.field(default=None, metadata={"static": True})
    inputs: Inputs = dataclasses.field(default="both", metadata={"static": True})

    has_user_code: ClassVar[bool]
    positive_parameters: ClassVar[bool]

    def of(self, system: AnySystem) -> Self:
        """The same problem for a system of the same kind with other parameters."""
        return dataclasses.replace(self, system=system)

    # The dynamics, and J at given inputs.

    @property
    @abc.abstractmethod
    def unit(self) -> float:
        """The typical cost where the scaled state x/scales has size 1."""

    @property
    @abc.abstractmethod
    def input_scales(self) -> np.ndarray:
        """The size of each column of u that matters as much as such a state; 0 if it is off."""

    @abc.abstractmethod
    def given(self, x: Numbers, inputs: Numbers) -> Numbers:
        """u for the states (…, n) and the system's own inputs (…, 1 or 2)."""

    @abc.abstractmethod
    def rates(self, x: Numbers, u: Numbers) -> tuple[Numbers, Numbers]:
        """ẋ (…, n) and the cost (…), at x (…, n) and u (…, columns). NumPy in, NumPy out."""

    def price(self, u: Numbers) -> Numbers:
        """Σ|uᵢ|^(p/rᵢ), shaped (…) for u (…, columns)."""
        p, weights = self.system.p, self.system.input_weights
        terms = [magnitude(u[..., i], p / r) for i, r in enumerate(weights)]
        return functools.reduce(operator.add, terms)

    def value_at(self, x: Numbers, slope: Numbers, u: Numbers, gamma: Real) -> Numbers:
        """J (…) at x (…, n) and u (…, columns), where ∇V = ``slope`` (…, n)."""
        velocity, cost = self.rates(x, u)
        # Term by term: under vmap, jaxlib 0.10 on a CPU can get `sum` of this broadcast wrong.
        rate = sum(slope[..., i] * velocity[..., i] for i in range(self.system.order))
        return rate + cost - gamma**self.system.p * self.price(u)

    def size(self, x: Numbers) -> Numbers:
        """The scaled state's homogeneous norm to the power p, in the unit of the cost.

        It has the degree of J, so J/size is the same all along a dilation. x is shaped (…, n).
        """
        system = self.system
        powers = system.p / system.state_weights
        terms = [abs(x[..., i] / system.scales[i]) ** powers[i] for i in range(system.order)]
        return self.unit * functools.reduce(operator.add, terms)

    # The search over the inputs.

    @property
    @abc.abstractmethod
    def branches(self) -> int:
        """The number of branches at each state."""

    @property
    @abc.abstractmethod
    def position_size(self) -> int:
        """The numbers in a position: one for each input whose worst value has no closed form."""

    @abc.abstractmethod
    def cusps(self, x: Array, inputs: Array, j: int) -> Array:
        """0, and the values of input j at which J has a cusp, at one point x (n,), ``inputs``."""

    @abc.abstractmethod
    def state_switches(self, x: Array) -> Switches:
        """Expressions at x (n,), at whose zeros a user's dynamics give the critical γ a cusp.

        There are none unless `has_user_code`.
        """

    @abc.abstractmethod
    def worst_positions(self, x: Array, slope: Array, fine: bool, shift: Real) -> Array:
        """Where each branch has its highest critical γ: to about 1e-10 of it if ``fine``.

        Otherwise it is often found to 1e-3, but can be a few percent low where γ is sensitive.
        A ``shift`` below 1 moves the first grid by that share of its cells.
        """

    @abc.abstractmethod
    def log_gain(self, x: Array, slope: Array, t: Array) -> Array:
        """The logarithm of the critical γ, shaped (rows, branches), with first derivatives."""

    @abc.abstractmethod
    def value(self, x: Array, slope: Array, t: Array, log_gain: Array) -> Array:
        """J at the γ with this logarithm, shaped (rows, branches)."""

    @abc.abstractmethod
    def inputs_at(self, x: Array, slope: Array, t: Array, log_gain: Array) -> Array:
        """u (rows, branches, columns) at the positions, or where J is larger at a γ too low."""

    @abc.abstractmethod
    def worst_point(self, x: Numbers, u: Numbers) -> AnyPoint:
        """The point x (n,), u (columns,) as a result shows it."""

    # Whether there is a gain to find.

    @abc.abstractmethod
    def admissible(self) -> Array:
        """Whether the parameters, which may be traced, are in range."""

    @abc.abstractmethod
    def instability(self) -> str | None:
        """Why the state does not tend to zero without input, if anything shows that."""

    def check(self) -> None:
        """Refuse a system that is shown to be unstable."""
        if reason := self.instability():
            name = type(self.system).__name__.lower()
            raise InputError(f"the {name} is unstable, so it has no finite gain: {reason}")

    # Tuning.

    @abc.abstractmethod
    def parameters(self) -> dict[str, Real]:
        """The parameters that can be tuned, by name."""

    @abc.abstractmethod
    def with_parameters(self, values: Mapping[str, Real]) -> Self:
        """The same problem with some of those changed; they may be traced."""

    @abc.abstractmethod
    def default_free(self) -> list[str]:
        """The parameters that are tuned unless the user names others."""

    @abc.abstractmethod
    def check_free(self, names: Collection[str]) -> None:
        """Refuse parameters that cannot be tuned together."""

    @abc.abstractmethod
    def usual_bounds(self, name: str) -> np.ndarray:
        """The least and the greatest value (2, …) to which a parameter is tuned by default."""

    @abc.abstractmethod
    def check_bounds(self, name: str, ends: np.ndarray) -> None:
        """Refuse ``ends`` (2, …) for a parameter, if the system would have no gain there."""

    def labelled(self, name: str, value: Real) -> dict[str, Real]:
        """Each number of a parameter, by a name of its own."""
        if not np.ndim(value):
            return {name: value}
        return {f"{name}{i}": x for i, x in enumerate(np.ravel(value), start=1)}


def power(x: Real, p: Real) -> Numbers:
    """⌈x⌋^p = sign(x)·|x|^p, in NumPy unless it is being traced."""
    return signed_power(x, p) if is_traced((x, p)) else np.sign(x) * np.abs(x) ** p


def magnitude(x: Numbers, p: Real) -> Numbers:
    """|x|^p, in NumPy unless it is being traced."""
    return power(jnp.abs(x) if isinstance(x, Array) else np.abs(x), p)
