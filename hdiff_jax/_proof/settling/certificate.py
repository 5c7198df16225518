"""A claim about the settling time of a system. ``settling_inequality`` proves it."""

import dataclasses
import reprlib
from fractions import Fraction
from typing import Any, ClassVar, Self

from hdiff_jax._core.arguments import positive
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof.claim import entries, is_integer, number, numbers
from hdiff_jax._proof.gain.system_certificate import checked_results, checked_weights, listed, named
from hdiff_jax._proof.program import Operation, Program, rational
from hdiff_jax._proof.storage.parameters import StorageClaim, checked_params, storage_rows

from .inequality import SettlingInequality

MAX_STATES, MAX_INPUTS = 3, 2
# Each sign doubles or triples the cases that the proof goes through.
MAX_SIGNS = 6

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
        if not is_integer(self.inputs) or not 0 <= self.inputs <= MAX_INPUTS:
            raise InputError(f"inputs must be 0 to {MAX_INPUTS}, got {reprlib.repr(self.inputs)}")
        inputs = int(self.inputs)
        input_bound = number("input_bound", self.input_bound)
        if input_bound < 0:
            raise InputError(f"input_bound must not be negative, got {input_bound}")
        program = Program(self.operations, len(weights) + inputs)
        if len(program.signs) > MAX_SIGNS:
            raise InputError(f"a proof takes {MAX_SIGNS} signs at most, got {len(program.signs)}")
        degrees = program.degrees(weights + [0 * degree] * inputs)
        rate_degrees = [weight + degree for weight in weights]
        self.__dict__.update(
            time=positive("time", number("time", self.time)),
            start=self._checked_start(len(weights)),
            input_bound=input_bound,
            state_weights=tuple(self.state_weights),
            inputs=inputs,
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

    @property
    def bound(self) -> float:
        return self.time

    def _problem(self) -> SettlingInequality:
        return SettlingInequality(self)

    def equations(self) -> dict[str, str]:
        """The formula of each dxᵢ/dt, after those of their abbreviations."""
        names = named("x{}", len(self.dynamics)) + named("u{}", self.inputs)
        texts, abbreviations = Program(self.operations, len(names)).formulas(names)
        sides = named("dx{}/dt", len(self.dynamics))
        return abbreviations | {
            side: texts[i] for side, i in zip(sides, self.dynamics, strict=True)
        }

    def fields(self) -> dict[str, Any]:
        keys = ("state_weights", "degree", "input_bound", "start", "storage")
        return {"equations": self.equations(), **{key: getattr(self, key) for key in keys}}

    def system_rows(self) -> dict[str, str]:
        """The system in words, with all its digits."""
        return {
            "system": f"degree {self.degree}, with the weights {listed(self.state_weights)}",
            **{side: f"= {text}" for side, text in self.equations().items()},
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
        return {**self.system_rows(), **storage_rows(self.storage, self.params), "claim": claim}

    def _document(self) -> dict[str, Any]:
        return {
            "time": self.time,
            "start": self.start,
            "input_bound": self.input_bound,
            "system": {key: getattr(self, key) for key in _SYSTEM_KEYS},
            "storage": {"name": self.storage, "params": dict(self.params)},
        }

    @classmethod
    def _from_document(cls, document: dict[str, Any]) -> Self:
        top = ("time", "start", "input_bound", "system", "storage")
        time, start, input_bound, system, storage = entries("the file", document, top)
        entries("system", system, _SYSTEM_KEYS)
        name, params = entries("storage", storage, ("name", "params"))
        return cls(
            time=time, start=start, input_bound=input_bound, storage=name, params=params, **system
        )
