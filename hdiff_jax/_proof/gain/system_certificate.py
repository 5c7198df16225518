"""A claim about the gain of a user's system. ``system_inequality`` proves it.

The proof relies on the system's homogeneity. That is checked here, in exact arithmetic.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import ClassVar

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import Json
from hdiff_jax._proof.entries import positive_number, rational, with_keys
from hdiff_jax._proof.equations import (
    checked_results,
    checked_weights,
    equation_rows,
    listed,
    system_equations,
)
from hdiff_jax._proof.program import Operation, Program
from hdiff_jax._proof.storage.params import checked_params

from .certificate import GainClaim

# A box has a side for each state and input, less one, and an enclosure has three variables.
MAX_STATES = 2
_MAX_INPUTS = 2
# An output only adds a term to J. This bounds the work for one box.
_MAX_OUTPUTS = 100

_FILE_KEYS = ("gamma", "p", "system", "storage")
_HOMOGENEITY_KEYS = ("state_weights", "input_weights", "output_weights", "degree")
_SYSTEM_KEYS = (*_HOMOGENEITY_KEYS, "operations", "dynamics", "outputs")


@dataclasses.dataclass(frozen=True, kw_only=True)
class SystemCertificate(GainClaim):
    """The claim that a storage function bounds the homogeneous Lp gain of a system by γ.

    Attributes:
        p, state_weights, input_weights, output_weights, degree: fractions, as text.
        operations: a program of the states and then the inputs.
        dynamics, outputs: the numbers of its values that are ẋ and y.
    """

    p: str
    state_weights: tuple[str, ...]
    input_weights: tuple[str, ...]
    output_weights: tuple[str, ...]
    degree: str
    operations: tuple[Operation, ...] = dataclasses.field(repr=False)
    dynamics: tuple[int, ...] = dataclasses.field(repr=False)
    outputs: tuple[int, ...] = dataclasses.field(repr=False)

    kind: ClassVar[str] = "system"

    def __post_init__(self) -> None:
        state_weights = checked_weights("state_weights", self.state_weights, MAX_STATES)
        input_weights = checked_weights("input_weights", self.input_weights, _MAX_INPUTS)
        output_weights = checked_weights("output_weights", self.output_weights, _MAX_OUTPUTS)
        degree = rational("degree", self.degree)
        p = rational("p", self.p)
        if p <= 0 or p - degree <= max(state_weights):
            raise InputError(
                f"V has the degree p - degree = {p - degree}, which must exceed every state's "
                "weight for V to be differentiable at 0; p must be larger, and positive"
            )
        program = self._program()
        degrees = program.degrees(state_weights + input_weights)
        rate_degrees = [weight + degree for weight in state_weights]
        self._store(
            gamma=positive_number("gamma", self.gamma),
            state_weights=tuple(self.state_weights),
            input_weights=tuple(self.input_weights),
            output_weights=tuple(self.output_weights),
            operations=program.operations,
            dynamics=checked_results("dynamics", self.dynamics, degrees, rate_degrees),
            outputs=checked_results("outputs", self.outputs, degrees, output_weights),
            params=checked_params(self.storage, self.params, len(state_weights)),
        )
        if self.storage == "lyapunov":
            raise InputError("the lyapunov family is for differentiators; use spline")

    def _program(self) -> Program:
        return Program(self.operations, len(self.state_weights) + len(self.input_weights))

    @property
    def format_version(self) -> int:
        return 2

    def equations(self) -> dict[str, str]:
        """The formula of each dxᵢ/dt and yᵢ, after those of their abbreviations."""
        return system_equations(self._program(), self.dynamics, self.outputs)

    def fields(self) -> dict[str, Json]:
        return {"equations": self.equations(), **self._pick(*_HOMOGENEITY_KEYS, "p", "storage")}

    def rows(self) -> dict[str, str]:
        x, u, y = self.state_weights, self.input_weights, self.output_weights
        weights = f"x {listed(x)}, u {listed(u)}, y {listed(y)}"
        claim = (
            f"the L{self.p} gain is at most {self.gamma}: from rest, the integral of "
            f"{self._size('y', y)} is at most {self.gamma}^({self.p}) times that of "
            f"{self._size('u', u)}"
        )
        return {
            "system": f"degree {self.degree}, with the weights {weights}",
            **equation_rows(self.equations()),
            "storage": self._storage_in_words(),
            "claim": claim,
        }

    def _size(self, signal: str, weights: Sequence[str]) -> str:
        """The formula of Σ|signalᵢ|^(p/rᵢ)."""
        powers = (Fraction(self.p) / Fraction(r) for r in weights)
        return " + ".join(f"|{signal}{i}|^({power})" for i, power in enumerate(powers, 1))

    def _document(self) -> dict[str, Json]:
        return {
            "gamma": self.gamma,
            "p": self.p,
            "system": self._pick(*_SYSTEM_KEYS),
            "storage": self._storage_entry(),
        }

    @classmethod
    def _arguments(cls, document: Mapping[str, object]) -> dict[str, object]:
        given = with_keys("the file", document, _FILE_KEYS)
        given |= with_keys("system", given.pop("system"), _SYSTEM_KEYS)
        return given | cls._storage_arguments(given["storage"])
