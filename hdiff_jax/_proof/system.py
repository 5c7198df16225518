"""A claim about the gain of a user's system. Its homogeneity is checked, in exact arithmetic."""

import dataclasses
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, ClassVar, Self

from .._errors import InputError, positive
from .claim import entries, number
from .parameters import GainClaim, checked_params, storage_rows
from .program import Program, index, rational
from .system_inequality import SystemInequality

_KEYS = (
    *("state_weights", "input_weights", "output_weights", "degree"),
    *("operations", "dynamics", "outputs"),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SystemCertificate(GainClaim):
    """The claim that a storage function bounds the homogeneous Lp gain of a system by γ.

    The arguments of the ``operations`` are the states and then the inputs; ``dynamics`` and
    ``outputs`` number the values that are ẋ and y. Weights, ``degree`` and ``p`` are fractions.
    """

    p: str
    state_weights: tuple[str, ...]
    input_weights: tuple[str, ...]
    output_weights: tuple[str, ...]
    degree: str
    operations: tuple[Any, ...] = dataclasses.field(repr=False)
    dynamics: tuple[int, ...] = dataclasses.field(repr=False)
    outputs: tuple[int, ...] = dataclasses.field(repr=False)

    kind: ClassVar[str] = "system"

    def __post_init__(self) -> None:
        states, inputs, outputs = map(self._weights, _KEYS[:3], (2, 2, 100))
        degree, p = rational("degree", self.degree), rational("p", self.p)
        if p <= 0 or p - degree <= max(states):
            raise InputError(
                f"V has the degree p - degree = {p - degree}, which must exceed every state's "
                "weight for V to be differentiable at 0; p must be larger, and positive"
            )
        program = Program(self.operations, len(states + inputs))
        degrees = program.degrees(states + inputs)
        for key, wanted in ("dynamics", [r + degree for r in states]), ("outputs", outputs):
            given = getattr(self, key)
            if not isinstance(given, list | tuple) or len(given) != len(wanted):
                raise InputError(f"{key} must be a list of {len(wanted)}, one for each weight")
            self.__dict__[key] = given = tuple(index(key, i, len(degrees)) for i in given)
            if (found := [degrees[i] for i in given]) != wanted:
                raise InputError(
                    f"the system is not homogeneous: its {key} have the degrees {_listed(found)}, "
                    f"but the weights ask for {_listed(wanted)}"
                )
        self.__dict__.update(
            gamma=positive("gamma", number("gamma", self.gamma)),
            operations=program.operations,
            params=checked_params(self.storage, self.params, len(states)),
        )
        if self.storage == "lyapunov":
            raise InputError("the lyapunov family is for differentiators; use spline")

    def _weights(self, key: str, most: int) -> list[Fraction]:
        given = getattr(self, key)
        if not isinstance(given, list | tuple) or not 1 <= len(given) <= most:
            raise InputError(f"{key} must be a list of 1 to {most} weights")
        self.__dict__[key] = tuple(given)
        if min(weights := [rational(key, text) for text in given]) <= 0:
            raise InputError(f"{key} must be positive, got {_listed(weights)}")
        return weights

    def _problem(self) -> SystemInequality:
        return SystemInequality(self)

    def equations(self) -> dict[str, str]:
        """The formula of each dxᵢ/dt and yᵢ, after those of their abbreviations."""
        names = _named("x{}", self.state_weights) + _named("u{}", self.input_weights)
        texts, short = Program(self.operations, len(names)).formulas(names)
        sides = _named("dx{}/dt", self.dynamics) + _named("y{}", self.outputs)
        return short | {
            k: texts[i] for k, i in zip(sides, self.dynamics + self.outputs, strict=True)
        }

    def fields(self) -> dict[str, Any]:
        keys = (*_KEYS[:4], "p", "storage")
        return {"equations": self.equations(), **{key: getattr(self, key) for key in keys}}

    def rows(self) -> dict[str, str]:
        x, u, y = self.state_weights, self.input_weights, self.output_weights
        weights = f"x {_listed(x)}, u {_listed(u)}, y {_listed(y)}"

        def total(name: str, weights: Sequence[str]) -> str:
            powers = (Fraction(self.p) / Fraction(r) for r in weights)
            return " + ".join(f"|{name}{i}|^({q})" for i, q in enumerate(powers, 1))

        return {
            "system": f"degree {self.degree}, with the weights {weights}",
            **{side: f"= {text}" for side, text in self.equations().items()},
            **storage_rows(self.storage, self.params),
            "claim": f"the L{self.p} gain is at most {self.gamma}: from rest, the integral of "
            f"{total('y', y)} is at most {self.gamma}^({self.p}) times that of {total('u', u)}",
        }

    def _document(self) -> dict[str, Any]:
        return {
            "gamma": self.gamma,
            "p": self.p,
            "system": {key: getattr(self, key) for key in _KEYS},
            "storage": {"name": self.storage, "params": dict(self.params)},
        }

    @classmethod
    def _from_document(cls, document: dict[str, Any]) -> Self:
        gamma, p, system, storage = entries(
            "the file", document, ("gamma", "p", "system", "storage")
        )
        entries("system", system, _KEYS)
        name, params = entries("storage", storage, ("name", "params"))
        return cls(gamma=gamma, p=p, storage=name, params=params, **system)


def _listed(fractions: Sequence[Any]) -> str:
    return f"({', '.join(map(str, fractions))})"


def _named(pattern: str, items: Sequence[Any]) -> list[str]:
    return [pattern.format(i + 1) for i in range(len(items))]
