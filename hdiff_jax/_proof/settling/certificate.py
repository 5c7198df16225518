"""A claim about the settling time of a system. ``inequality`` proves it."""

import dataclasses
import reprlib
from collections.abc import Mapping
from fractions import Fraction
from typing import ClassVar, Literal

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import Json
from hdiff_jax._proof.entries import (
    as_integer,
    number,
    numbers,
    positive_number,
    rational,
    with_keys,
)
from hdiff_jax._proof.equations import (
    checked_results,
    checked_weights,
    equation_rows,
    listed,
    named,
    system_equations,
)
from hdiff_jax._proof.program import Operation, Program
from hdiff_jax._proof.storage.params import checked_params
from hdiff_jax._proof.storage.storage_claim import StorageClaim

# No family of storage functions has charts for more.
MAX_STATES = 3
# Each input doubles the cases that the proof goes through, or adds a side to its boxes.
MAX_INPUTS = 2
# Each sign doubles or triples those cases.
MAX_SIGNS = 6

_FILE_KEYS = ("time", "start", "input_bound", "system", "storage")
_SYSTEM_KEYS = ("state_weights", "degree", "inputs", "operations", "dynamics")


@dataclasses.dataclass(frozen=True, kw_only=True)
class SettlingCertificate(StorageClaim):
    """The claim that every Filippov solution of ẋ = f(x, u), |uᵢ| ≤ D, reaches 0 within a time.

    Attributes:
        time: the bound on the time from ``start``. Without a start it is c in T ≤ c·‖x‖^(−d),
            with the homogeneous norm ‖x‖ = (Σ |xᵢ|^(2/rᵢ))^(1/2).
        start: a state, or None.
        input_bound: D.
        state_weights, degree: r and d < 0, as fractions.
        inputs: the number of inputs. They have the weight 0.
        operations, dynamics: a program of the states and then the inputs, and the numbers of its
            values that are ẋ.
        storage, params: the Lyapunov function T, of degree −d.
    """

    time: float
    start: tuple[float, ...] | None
    input_bound: float
    state_weights: tuple[str, ...]
    degree: str
    inputs: int
    operations: tuple[Operation, ...] = dataclasses.field(repr=False)
    dynamics: tuple[int, ...] = dataclasses.field(repr=False)

    kind: ClassVar[str] = "settling"
    bound_name: ClassVar[str] = "time"
    meaning: ClassVar[str] = "T > 0 and dT/dt < -1 for every state and input"
    stability: ClassVar[str | None] = "finite-time stable, for every Filippov solution"

    def __post_init__(self) -> None:
        weights = checked_weights("state_weights", self.state_weights, MAX_STATES)
        degree = rational("degree", self.degree)
        if not -min(weights) <= degree < 0:
            raise InputError(
                f"the degree must be negative, and no weight plus the degree may be; got {degree}"
            )
        inputs = as_integer(self.inputs)
        if inputs is None or not 0 <= inputs <= MAX_INPUTS:
            raise InputError(f"inputs must be 0 to {MAX_INPUTS}, got {reprlib.repr(self.inputs)}")
        input_bound = number("input_bound", self.input_bound)
        if input_bound < 0:
            raise InputError(f"input_bound must not be negative, got {input_bound}")
        self._store(state_weights=tuple(self.state_weights), inputs=inputs, input_bound=input_bound)

        program = self._program()
        if len(program.signs) > MAX_SIGNS:
            raise InputError(f"a proof takes {MAX_SIGNS} signs at most, got {len(program.signs)}")
        degrees = program.degrees(weights + [Fraction(0)] * inputs)
        rate_degrees = [weight + degree for weight in weights]
        self._store(
            time=positive_number("time", self.time),
            start=self._checked_start(len(weights)),
            operations=program.operations,
            dynamics=checked_results("dynamics", self.dynamics, degrees, rate_degrees),
            params=checked_params(self.storage, self.params, len(weights)),
        )
        if self.storage == "lyapunov":
            raise InputError("the lyapunov family is for the gain of a differentiator; use spline")

    def _checked_start(self, states: int) -> tuple[float, ...] | None:
        if self.start is None:
            return None
        start = numbers("start", self.start)
        if len(start) != states or not any(start):
            raise InputError(f"start must hold {states} numbers, not all 0; got {start}")
        return start

    def _program(self) -> Program:
        return Program(self.operations, len(self.state_weights) + self.inputs)

    @property
    def bound(self) -> float:
        return self.time

    @property
    def format_version(self) -> int:
        return 3

    def equations(self) -> dict[str, str]:
        """The formula of each dxᵢ/dt, after those of their abbreviations."""
        return system_equations(self._program(), self.dynamics)

    def fields(self) -> dict[str, Json]:
        about = self._pick("state_weights", "degree", "input_bound", "start", "storage")
        return {"equations": self.equations(), **about}

    def system_rows(self) -> dict[str, str]:
        """The system in words, with all its digits."""
        return {
            "system": f"degree {self.degree}, with the weights {listed(self.state_weights)}",
            **equation_rows(self.equations()),
        }

    def norm_power(self) -> str:
        """The formula of ‖x‖^(−d)."""
        squares = [f"|x{i}|^({2 / Fraction(r)})" for i, r in enumerate(self.state_weights, 1)]
        return f"({' + '.join(squares)})^({-Fraction(self.degree) / 2})"

    def rows(self) -> dict[str, str]:
        if self.start is None:
            claim = f"from any x, the time to 0 is at most {self.time}*{self.norm_power()}"
        else:
            claim = f"from x = {listed(self.start)}, the time to 0 is at most {self.time}"
        if self.inputs:
            limits = " and ".join(f"{u} <= {self.input_bound}" for u in named("|u{}|", self.inputs))
            claim += f", if {limits}"
        return {**self.system_rows(), "storage": self._storage_in_words(), "claim": claim}

    def _document(self) -> dict[str, Json]:
        return {
            **self._pick("time", "start", "input_bound"),
            "system": self._pick(*_SYSTEM_KEYS),
            "storage": self._storage_entry(),
        }

    @classmethod
    def _arguments(cls, document: Mapping[str, object]) -> dict[str, object]:
        given = with_keys("the file", document, _FILE_KEYS)
        given |= with_keys("system", given.pop("system"), _SYSTEM_KEYS)
        return given | cls._storage_arguments(given["storage"])


@dataclasses.dataclass(frozen=True)
class SettlingCounterexample:
    """A point, rounded to floats, at which Arb shows that the ``value`` of T or dT/dt fails."""

    fails: Literal["T > 0", "T <= time", "dT/dt < -1"]
    value: float
    x: tuple[float, ...]
    u: tuple[float, ...] = ()

    def __str__(self) -> str:
        inputs = f", u = {self.u}" if self.u else ""
        return f"{self.fails.split()[0]} = {self.value:.6g} at x = {self.x}{inputs}"
