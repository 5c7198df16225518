"""A claim about the gain of a user's system. Its homogeneity is checked, in exact arithmetic."""

import dataclasses
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, ClassVar, Self

from hdiff_jax._core.arguments import positive
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof.claim import entries, number
from hdiff_jax._proof.program import Program, index, rational
from hdiff_jax._proof.storage.parameters import GainClaim, checked_params, storage_rows

from .system_inequality import SystemInequality

# A box has a side for each state and input, less one, and an enclosure has three variables.
_MAX_STATES, _MAX_INPUTS, _MAX_OUTPUTS = 2, 2, 100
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
        states = checked_weights("state_weights", self.state_weights, _MAX_STATES)
        inputs = checked_weights("input_weights", self.input_weights, _MAX_INPUTS)
        outputs = checked_weights("output_weights", self.output_weights, _MAX_OUTPUTS)
        degree, p = rational("degree", self.degree), rational("p", self.p)
        if p <= 0 or p - degree <= max(states):
            raise InputError(
                f"V has the degree p - degree = {p - degree}, which must exceed every state's "
                "weight for V to be differentiable at 0; p must be larger, and positive"
            )
        program = Program(self.operations, len(states + inputs))
        degrees = program.degrees(states + inputs)
        rate_degrees = [weight + degree for weight in states]
        self.__dict__.update(
            gamma=positive("gamma", number("gamma", self.gamma)),
            state_weights=tuple(self.state_weights),
            input_weights=tuple(self.input_weights),
            output_weights=tuple(self.output_weights),
            operations=program.operations,
            dynamics=checked_results("dynamics", self.dynamics, degrees, rate_degrees),
            outputs=checked_results("outputs", self.outputs, degrees, outputs),
            params=checked_params(self.storage, self.params, len(states)),
        )
        if self.storage == "lyapunov":
            raise InputError("the lyapunov family is for differentiators; use spline")

    def _problem(self) -> SystemInequality:
        return SystemInequality(self)

    def equations(self) -> dict[str, str]:
        """The formula of each dxᵢ/dt and yᵢ, after those of their abbreviations."""
        names = named("x{}", len(self.state_weights)) + named("u{}", len(self.input_weights))
        texts, short = Program(self.operations, len(names)).formulas(names)
        sides = named("dx{}/dt", len(self.dynamics)) + named("y{}", len(self.outputs))
        return short | {
            k: texts[i] for k, i in zip(sides, self.dynamics + self.outputs, strict=True)
        }

    def fields(self) -> dict[str, Any]:
        keys = (*_KEYS[:4], "p", "storage")
        return {"equations": self.equations(), **{key: getattr(self, key) for key in keys}}

    def rows(self) -> dict[str, str]:
        x, u, y = self.state_weights, self.input_weights, self.output_weights
        weights = f"x {listed(x)}, u {listed(u)}, y {listed(y)}"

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


def checked_weights(name: str, given: object, most: int) -> list[Fraction]:
    """One to ``most`` positive fractions."""
    if not isinstance(given, list | tuple) or not 1 <= len(given) <= most:
        raise InputError(f"{name} must be a list of 1 to {most} weights")
    weights = [rational(name, text) for text in given]
    if min(weights) <= 0:
        raise InputError(f"{name} must be positive, got {listed(weights)}")
    return weights


def checked_results(
    name: str, given: object, degrees: list[Fraction], wanted: list[Fraction]
) -> tuple[int, ...]:
    """The numbers of some values of a program, if their ``degrees`` are the ``wanted`` ones."""
    if not isinstance(given, list | tuple) or len(given) != len(wanted):
        raise InputError(f"{name} must be a list of {len(wanted)}, one for each weight")
    results = tuple(index(name, i, len(degrees)) for i in given)
    found = [degrees[i] for i in results]
    if found != wanted:
        raise InputError(
            f"the system is not homogeneous: its {name} have the degrees {listed(found)}, "
            f"but the weights ask for {listed(wanted)}"
        )
    return results


def listed(items: Sequence[object]) -> str:
    """Numbers as text, in brackets."""
    return f"({', '.join(map(str, items))})"


def named(pattern: str, count: int) -> list[str]:
    """So many names, with the numbers from 1 in the ``pattern``."""
    return [pattern.format(i + 1) for i in range(count)]
