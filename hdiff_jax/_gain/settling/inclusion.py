"""A system with its disturbances, as the differential inclusion ẋ ∈ {f(x, u) : |uᵢ| ≤ D}.

f is held as the checker's list of operations, and evaluated from that list in NumPy. So the slowest
run, the fit and the proof all see the same function, and the list shows where f jumps.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import ClassVar, NamedTuple, cast

import jax
import numpy as np

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.homogeneous.sphere import polar
from hdiff_jax._gain.certify.claims import _fraction, recorded_dynamics
from hdiff_jax._gain.certify.tape import Tape
from hdiff_jax._gain.systems.system import System
from hdiff_jax._proof.program import Operation, Program

# The values that are tried of an input in which f is not affine, by the number of inputs.
_LEVELS = {1: 33, 2: 9}

_IN_NUMPY: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add,
    "mul": np.multiply,
    "inv": np.reciprocal,
    "abs": np.abs,
    "sign": np.sign,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dilation:
    """What a storage family reads of a system. With p = 0 its members have the degree −d of T."""

    state_weights: np.ndarray
    degree: float
    scales: np.ndarray

    p: ClassVar[float] = 0.0

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.state_weights)

    def dilated(self, x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The states x, (rows, n), dilated so that their settling times grow by ``sizes``."""
        return x * sizes[:, None] ** (self.state_weights / -self.degree)

    def polar(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The size ρ^(−d) of a state, and the unit vector whose dilation by ρ is x/scales."""
        with np.errstate(divide="ignore"):
            logs = np.log(np.abs(x)) - np.log(self.scales)
        # Dilate by hand first, so that states of any size stay within the range of floats.
        log_rho = (logs / self.state_weights).max()
        rho, unit = polar(
            np.sign(x) * np.exp(logs - log_rho * self.state_weights), self.state_weights
        )
        return float(np.exp(-self.degree * (log_rho + np.log(rho)))), np.asarray(unit)

    def norm_sizes(self, x: np.ndarray) -> np.ndarray:
        """‖x‖^(−d) in the homogeneous norm, for states shaped (…, n)."""
        squares = np.abs(x) ** (2 / self.state_weights)
        return np.asarray(squares.sum(axis=-1) ** (-self.degree / 2))


class Equations(NamedTuple):
    """The system as a certificate holds it."""

    state_weights: tuple[str, ...]
    degree: str
    inputs: int
    operations: tuple[Operation, ...]
    dynamics: tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Inclusion:
    """The ``equations``, a typical state ``scales``, and the limit D of every input, ``bound``."""

    equations: Equations
    scales: np.ndarray
    bound: float

    @functools.cached_property
    def dilation(self) -> Dilation:
        """The weights, the degree and the scales, as floats."""
        weights = np.array([float(Fraction(r)) for r in self.equations.state_weights])
        return Dilation(weights, float(Fraction(self.equations.degree)), self.scales)

    @functools.cached_property
    def program(self) -> Program:
        """The operations, with what the checker knows of them."""
        return Program(self.equations.operations, len(self.scales) + self.equations.inputs)

    @functools.cached_property
    def is_affine(self) -> bool:
        """Whether f is affine in each input, so that only ±D can be the worst."""
        inputs = range(len(self.scales), len(self.scales) + self.equations.inputs)
        return self.program.not_affine_in(inputs).isdisjoint(inputs)

    @functools.cached_property
    def inputs(self) -> np.ndarray:
        """The inputs that are tried at every state, shaped (choices, inputs)."""
        count = self.equations.inputs
        if self.bound == 0 or count == 0:
            return np.zeros((1, count))
        levels = np.linspace(-self.bound, self.bound, 2 if self.is_affine else _LEVELS[count])
        return np.array(list(itertools.product(levels, repeat=count)))

    def values(self, x: np.ndarray, ramps: Mapping[int, float] | None = None) -> list[np.ndarray]:
        """Every value of the program at states (…, n), for each of `inputs`: (…, choices).

        With ``ramps``, the sign of value i rises linearly between ±ramps[i].
        """
        shape = (*x.shape[:-1], len(self.inputs))
        zeros = np.zeros(shape)
        values = [zeros + x[..., i, None] for i in range(x.shape[-1])]
        values += [zeros + column for column in self.inputs.T]
        with np.errstate(all="ignore"):
            for name, *operands in self.equations.operations:
                if name == "const":
                    value = zeros + operands[0]
                elif name == "scale":
                    value = values[operands[0]] * operands[1]
                elif name == "sign" and ramps:
                    value = np.minimum(np.maximum(values[operands[0]] / ramps[operands[0]], -1), 1)
                elif name == "power":
                    base = values[operands[0]]
                    value = np.sign(base) * np.abs(base) ** _exponent(operands[1])
                else:
                    value = _IN_NUMPY[name](*(values[i] for i in operands))
                values.append(value)
        return values

    def velocities(self, units: np.ndarray, ramps: Mapping[int, float] | None = None) -> np.ndarray:
        """The rates of x/scales, at its values ``units`` (…, n), shaped (…, choices, n)."""
        values = self.values(units * self.scales, ramps)
        rates = np.stack([values[i] for i in self.equations.dynamics], axis=-1) / self.scales
        if not np.isfinite(rates).all():
            state = (units * self.scales)[~np.isfinite(rates).all(axis=(-2, -1))][0]
            raise InputError(
                f"the dynamics are not finite at x = {state.tolist()}; write a jump with sign or "
                "where, and not as a quotient"
            )
        return rates


@functools.cache
def _exponent(fraction: str) -> float:
    return float(Fraction(fraction))


def of_differentiator(differentiator: Differentiator, bound: float) -> Inclusion:
    """The errors without noise: ėᵢ = eᵢ₊₁ − kᵢ·⌈e₁⌋^(rᵢ₊₁/r₁), where eₙ₊₁ is the disturbance."""
    n, degree = differentiator.order, _fraction(differentiator.d)
    weights = [1 - (n - 1 - i) * degree for i in range(n + 1)]
    # Only at d = −1 does the disturbance have the weight 0. It is then the argument after e.
    inputs = int(weights[n] == 0)
    operations: list[Operation] = []

    def record(*operation: object) -> int:
        operations.append(operation)
        return n + inputs + len(operations) - 1

    dynamics = []
    for i, gain in enumerate(differentiator.gains.tolist(), start=1):
        exponent = weights[i] / weights[0]
        power = record("power", 0, str(exponent)) if exponent else record("sign", 0)
        correction = record("scale", power, -gain)
        dynamics.append(record("add", i, correction) if i < n + inputs else correction)
    state_weights = tuple(map(str, weights[:n]))
    equations = Equations(state_weights, str(degree), inputs, tuple(operations), tuple(dynamics))
    # The size of eᵢ₊₁ at e₁ = 1 is set by kᵢ, or by the last gain if kᵢ is weak.
    gains = np.asarray(differentiator.gains)
    scales = np.maximum(np.asarray(differentiator.scales), gains[-1] ** (np.arange(n) / n))
    return Inclusion(equations, scales, bound)


def of_system(system: System, bound: float) -> Inclusion:
    """A user's system, traced. Its inputs of a positive weight are 0."""
    operations, dynamics, (*weights, degree) = recorded_dynamics(system)
    inputs = int((system.input_weights == 0).sum())
    program = _with_factored_signs(operations, dynamics, system.order + inputs)
    equations = Equations(tuple(weights), degree, inputs, *program)
    return Inclusion(equations, np.asarray(system.scales), bound)


def _with_factored_signs(
    operations: Sequence[Sequence[object]], results: Sequence[int], arguments: int
) -> tuple[tuple[Operation, ...], tuple[int, ...]]:
    """The same function, with the sign of a product as the product of the signs.

    The proof lets each sign take any value at its jump, whatever the others do. So sign(x₁·x₂) and
    sign x₁ must share one variable for the jump at x₁ = 0.
    """
    tape = Tape(arguments)

    def sign_of(value: int) -> int:
        name, *operands = tape.operations[value]
        if name == "mul":
            return tape.record("mul", *map(sign_of, operands)).node
        if name == "scale":
            return tape.record("scale", sign_of(operands[0]), float(np.sign(operands[1]))).node
        return sign_of(operands[0]) if name == "power" else tape.record("sign", value).node

    renumbered = list(range(arguments))
    for name, *old in operations:
        new = [renumbered[x] if type(x) is int else x for x in old]
        renumbered.append(
            sign_of(cast(int, new[0])) if name == "sign" else tape.record(name, *new).node
        )
    kept, numbers = tape.program([renumbered[i] for i in results])
    return tuple(map(tuple, kept)), tuple(numbers)
