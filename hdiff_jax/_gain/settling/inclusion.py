"""A system with its disturbances, as the differential inclusion ẋ ∈ {f(x, u) : |uᵢ| ≤ D}.

f is held as the checker's list of operations (``equations``), and evaluated from that list in
NumPy. So the slowest run, the fit and the proof all see the same function, and the list shows where
f jumps.

The searches try finitely many inputs u at each state, the *choices*. If f is affine in each input,
the worst is always a corner of the box |uᵢ| ≤ D, and those are the choices. Otherwise they are a
grid on that box. The proof covers the whole box either way.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from fractions import Fraction

import numpy as np

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._gain.systems.system import System
from hdiff_jax._proof.program import Program

from .dilation import Dilation
from .equations import Equations, error_equations, traced_equations

# The grid's points along each input, by the number of inputs. Each choice adds a row at every state
# of the programme, and too few widen the gap. The counts are odd, so that u = 0 is a choice.
_GRID_POINTS = {1: 33, 2: 9}

# The operations all of whose operands are values.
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

# For the number of a sign's argument, the half width of a linear ramp that replaces the jump.
Ramps = Mapping[int, float]


@dataclasses.dataclass(frozen=True, eq=False)
class Inclusion:
    """The ``equations``, a typical state ``scales``, (n,), and the inputs' limit D, ``bound``."""

    equations: Equations
    scales: np.ndarray
    bound: float

    @functools.cached_property
    def dilation(self) -> Dilation:
        """The weights, the degree and the scales, as floats."""
        weights = np.array([_as_float(weight) for weight in self.equations.state_weights])
        return Dilation(weights, _as_float(self.equations.degree), self.scales)

    @functools.cached_property
    def program(self) -> Program:
        """The operations, with what the checker knows of them."""
        return Program(self.equations.operations, len(self.scales) + self.equations.inputs)

    @functools.cached_property
    def is_affine(self) -> bool:
        """Whether f is affine in each input."""
        n = len(self.scales)
        inputs = range(n, n + self.equations.inputs)
        return self.program.not_affine_in(inputs).isdisjoint(inputs)

    @functools.cached_property
    def choices(self) -> np.ndarray:
        """The inputs that are tried at every state, shaped (choices, inputs)."""
        inputs = self.equations.inputs
        if self.bound == 0 or inputs == 0:
            return np.zeros((1, inputs))
        points = 2 if self.is_affine else _GRID_POINTS[inputs]
        levels = np.linspace(-self.bound, self.bound, points)
        return np.array(list(itertools.product(levels, repeat=inputs)))

    def values(self, x: np.ndarray, ramps: Ramps | None = None) -> list[np.ndarray]:
        """Every value of the program at the states x, (…, n). Each is shaped (…, choices)."""
        zeros = np.zeros((*x.shape[:-1], len(self.choices)))
        values = [zeros + x[..., i, None] for i in range(x.shape[-1])]
        values += [zeros + column for column in self.choices.T]
        with np.errstate(all="ignore"):
            for name, *operands in self.equations.operations:
                if name == "const":
                    value = zeros + operands[0]
                elif name == "scale":
                    value = values[operands[0]] * operands[1]
                elif name == "sign" and ramps:
                    line = values[operands[0]] / ramps[operands[0]]
                    value = np.minimum(np.maximum(line, -1), 1)
                elif name == "power":
                    base = values[operands[0]]
                    value = np.sign(base) * np.abs(base) ** _as_float(operands[1])
                else:
                    value = _IN_NUMPY[name](*(values[i] for i in operands))
                values.append(value)
        return values

    def velocities(self, z: np.ndarray, ramps: Ramps | None = None) -> np.ndarray:
        """ż at the scaled states z = x/scales, (…, n), under each choice: (…, choices, n)."""
        x = z * self.scales
        values = self.values(x, ramps)
        rates = np.stack([values[i] for i in self.equations.dynamics], axis=-1) / self.scales
        if not np.isfinite(rates).all():
            is_faulty = ~np.isfinite(rates).all(axis=(-2, -1))
            raise InputError(
                f"the dynamics are not finite at x = {x[is_faulty][0].tolist()}; write a jump with "
                "sign or where, and not as a quotient"
            )
        return rates


@functools.cache
def _as_float(fraction: str) -> float:
    """Kept, as an integration asks for the same exponents at every step."""
    return float(Fraction(fraction))


def of_differentiator(differentiator: Differentiator, bound: float) -> Inclusion:
    """The errors without noise, with the n-th derivative of the signal within ``bound``."""
    n = differentiator.order
    gains = np.asarray(differentiator.gains)
    # At e₁ = 1, eᵢ₊₁ is about kᵢ. If kᵢ is weak the errors swing at the frequency kₙ^(1/n), and
    # eᵢ₊₁ is about its i-th power.
    swinging = gains[-1] ** (np.arange(n) / n)
    scales = np.maximum(np.asarray(differentiator.scales), swinging)
    return Inclusion(error_equations(differentiator), scales, bound)


def of_system(system: System, bound: float) -> Inclusion:
    """A user's system, with its inputs of weight 0 within ``bound``, and the others at 0."""
    return Inclusion(traced_equations(system), np.asarray(system.scales), bound)
