"""The gain problem: a homogeneous system, with the inputs and outputs that its gain relates.

    J = ∇V·f(x, u) + cost(x, u) − γᵖ·price(u),    cost = Σ|yᵢ|^(p/rᵢ),  price = Σ|uᵢ|^(p/rᵢ).

J falls as γ grows, so each point has a *critical* γ at which J = 0. Powers have cusps, which cut
the inputs into *branches* on which J is smooth. A *position* t is a point along a branch.
"""

import abc
import dataclasses
from typing import Any, ClassVar, Literal, Self

import numpy as np
from jax import Array

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.homogeneous.algebra import signed_power
from hdiff_jax._core.precision import is_traced
from hdiff_jax._core.types import Numbers

Inputs = Literal["both", "noise", "disturbance"]

# Stands for log 0, and for log γ at a point that needs no γ; finite, so differences are too.
LOG_ZERO = -1e6


@dataclasses.dataclass(frozen=True)
class Problem(abc.ABC):
    """All that the upper bound, the lower bound and tuning know of a system. It is a pytree.

    ``system`` is the user's object, with ``order``, ``degree``, ``p``, ``state_weights``,
    ``input_weights`` and ``scales``. States x and slopes ∇V are shaped (rows, branches or 1, n),
    and positions (rows, branches, ·). An array u holds the inputs, and after them whatever else
    the dynamics need to stay accurate next to a cusp.
    """

    system: Any
    output: Any = dataclasses.field(default=None, metadata={"static": True})
    inputs: Inputs = dataclasses.field(default="both", metadata={"static": True})

    is_differentiator: ClassVar[bool] = False

    def of(self, system: Any) -> Self:
        """The same problem for other parameters."""
        return dataclasses.replace(self, system=system)

    @property
    @abc.abstractmethod
    def branches(self) -> int:
        """Their number."""

    @property
    @abc.abstractmethod
    def position_size(self) -> int:
        """The numbers in a position: one for each input that has no closed form."""

    @property
    @abc.abstractmethod
    def unit(self) -> Any:
        """The typical cost where the scaled state has size 1."""

    @property
    @abc.abstractmethod
    def input_scales(self) -> Any:
        """The size of each column of u that matters as much as such a state; 0 if it is off."""

    @abc.abstractmethod
    def given(self, x: Any, inputs: Any) -> Any:
        """u for these inputs."""

    @abc.abstractmethod
    def rates(self, x: Any, u: Any) -> tuple[Any, Any]:
        """ẋ and the cost, for any batch shape, in NumPy if the arguments are."""

    @abc.abstractmethod
    def cusps(self, x: Array, inputs: Array, j: int) -> Array:
        """0, and the values of input j at which J has a cusp, at one point."""

    @abc.abstractmethod
    def worst_positions(self, x: Array, slope: Array, fine: bool, shift: Any) -> Array:
        """Where each branch has its highest critical γ: to about 1e-3 of it, or 1e-10 if ``fine``.

        A ``shift`` below 1 moves the first grid by that share of its cells.
        """

    @abc.abstractmethod
    def log_gain(self, x: Array, slope: Array, t: Array) -> Array:
        """The logarithm of the critical γ, shaped (rows, branches), with first derivatives."""

    @abc.abstractmethod
    def value(self, x: Array, slope: Array, t: Array, log_gain: Array) -> Array:
        """J at the γ with this logarithm."""

    @abc.abstractmethod
    def inputs_at(self, x: Array, slope: Array, t: Array, log_gain: Array) -> Array:
        """u at the positions, or where J is larger if γ is below the critical one."""

    @abc.abstractmethod
    def worst_point(self, x: Any, u: Any) -> Any:
        """The point (x, u) as a result shows it."""

    @abc.abstractmethod
    def admissible(self) -> Array:
        """Whether traced parameters are in range."""

    @abc.abstractmethod
    def instability(self) -> str | None:
        """Why the state does not tend to zero without input, if anything shows that."""

    @abc.abstractmethod
    def parameters(self) -> dict[str, Any]:
        """Those that can be tuned, by name."""

    @abc.abstractmethod
    def with_parameters(self, values: dict[str, Any]) -> Self:
        """The same problem with some of those changed; they may be traced."""

    @abc.abstractmethod
    def usual_bounds(self, name: str) -> np.ndarray:
        """The least and the greatest value to which a parameter is tuned by default."""

    def check(self) -> None:
        """Refuse a system that is shown to be unstable."""
        if reason := self.instability():
            name = type(self.system).__name__.lower()
            raise InputError(f"the {name} is unstable, so it has no finite gain: {reason}")

    def labelled(self, name: str, value: Any) -> dict[str, Any]:
        """Each number of a parameter, by a name of its own."""
        numbers = enumerate(np.ravel(value), start=1)
        return {f"{name}{i}": x for i, x in numbers} if np.ndim(value) else {name: value}

    def price(self, u: Any) -> Any:
        """Σ|uᵢ|^(p/rᵢ)."""
        weights = self.system.input_weights
        return sum(power(abs(u[..., i]), self.system.p / r) for i, r in enumerate(weights))

    def value_at(self, x: Any, slope: Any, u: Any, gamma: Any) -> Any:
        """J at these inputs, where ∇V = ``slope``."""
        velocity, cost = self.rates(x, u)
        # Term by term: under vmap, jaxlib 0.10 on a CPU can get `sum` of this broadcast wrong.
        rate = sum(slope[..., i] * velocity[..., i] for i in range(self.system.order))
        return rate + cost - gamma**self.system.p * self.price(u)

    def size(self, x: Numbers) -> Numbers:
        """The scaled state's homogeneous norm to the power p, in the unit of the cost."""
        system = self.system
        parts = (abs(x[..., i] / system.scales[i]) for i in range(system.order))
        powers = system.p / system.state_weights
        return self.unit * sum(part ** powers[i] for i, part in enumerate(parts))


def power(x: Any, p: Any) -> Any:
    """⌈x⌋^p, in NumPy unless it is being traced."""
    return signed_power(x, p) if is_traced((x, p)) else np.sign(x) * np.abs(x) ** p
