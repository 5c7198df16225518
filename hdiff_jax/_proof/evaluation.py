"""Enclosures of the values of a `Program` on a box, and of its gradient.

Each operation has a rule that encloses its value, and one that encloses its slopes. The gradient
follows by the chain rule, from the last value back to the arguments. At a kink the slopes hold
those of both sides. At a jump or a pole they are not finite, so nothing is proved across one.
"""

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

from flint import arb

from .affine import ZERO, Affine
from .conversions import as_written, ball
from .program import Instruction, Program

_ONE = arb(1)


class _Rule(NamedTuple):
    """How an operation is enclosed.

    Attributes:
        value: gives its result y from its operands.
        slopes: gives the slope of y in each value that it reads, from y and the operands.
    """

    value: Callable[..., Affine]
    slopes: Callable[..., Sequence[Affine | arb]]


def _power_slope(x: Affine, p: arb) -> Affine:
    """p·|x|^(p − 1). `Affine.power` takes only positive exponents."""
    if p > 1:
        return abs(x).power(p - 1) * p
    return abs(x).power(1 - p).reciprocal() * p


def _sign_slope(x: Affine) -> Affine:
    """0 where x cannot vanish, and otherwise not finite."""
    return x.reciprocal() * ZERO


def _sin(x: Affine) -> Affine:
    return x.sin_cos()[0]


def _cos(x: Affine) -> Affine:
    return x.sin_cos()[1]


_RULES = {
    "const": _Rule(value=Affine, slopes=lambda y, c: []),
    "add": _Rule(value=lambda a, b: a + b, slopes=lambda y, a, b: [_ONE, _ONE]),
    "mul": _Rule(value=lambda a, b: a * b, slopes=lambda y, a, b: [b, a]),
    "scale": _Rule(value=lambda x, c: x * c, slopes=lambda y, x, c: [c]),
    "inv": _Rule(value=Affine.reciprocal, slopes=lambda y, x: [-y * y]),
    "abs": _Rule(value=abs, slopes=lambda y, x: [x.sign()]),
    "sign": _Rule(value=Affine.sign, slopes=lambda y, x: [_sign_slope(x)]),
    "power": _Rule(value=Affine.power, slopes=lambda y, x, p: [_power_slope(x, p)]),
    "exp": _Rule(value=Affine.exp, slopes=lambda y, x: [y]),
    "log": _Rule(value=Affine.log, slopes=lambda y, x: [x.reciprocal()]),
    "sin": _Rule(value=_sin, slopes=lambda y, x: [_cos(x)]),
    "cos": _Rule(value=_cos, slopes=lambda y, x: [-_sin(x)]),
}


class _InArb(NamedTuple):
    """The instruction for value k, with its rule looked up and its constants as balls."""

    k: int
    rule: _Rule
    reads: tuple[int, ...]
    constants: list[arb]


def _in_arb(k: int, instruction: Instruction) -> _InArb:
    constants = [
        ball(Fraction(c)) if isinstance(c, str) else as_written(c) for c in instruction.constants
    ]
    return _InArb(k, _RULES[instruction.name], instruction.reads, constants)


class Evaluator:
    """A program in Arb. Make it at the precision at which it is used."""

    def __init__(self, program: Program) -> None:
        self._instructions = [_in_arb(k, x) for k, x in program.instructions.items()]

    def values(
        self, arguments: Sequence[Affine], signs: Mapping[int, Affine] | None = None
    ) -> list[Affine]:
        """Enclosures of all values. What depends on one that may be undefined is not finite.

        ``signs`` holds what to take for the values that are signs, by their numbers.
        """
        values = list(arguments)
        for k, rule, reads, constants in self._instructions:
            operands = [values[i] for i in reads]
            if signs and k in signs:
                undefined = operands[0].range() * ZERO  # 0, unless the argument is not finite
                values.append(signs[k] + undefined)
            else:
                values.append(rule.value(*operands, *constants))
        return values

    def with_gradient(self, arguments: Sequence[Affine]) -> tuple[Affine, list[Affine]]:
        """The last value, and its slope in each argument."""
        values = self.values(arguments)
        # The slope of the last value in each value on which it depends.
        slopes = {len(values) - 1: Affine(_ONE)}
        for k, rule, reads, constants in reversed(self._instructions):
            if k not in slopes:
                continue
            operands = [values[i] for i in reads]
            local_slopes = rule.slopes(values[k], *operands, *constants)
            for i, local in zip(reads, local_slopes, strict=True):
                term = slopes[k] if local is _ONE else slopes[k] * local
                slopes[i] = slopes[i] + term if i in slopes else term
        return values[-1], [slopes.get(i, Affine(ZERO)) for i in range(len(arguments))]
