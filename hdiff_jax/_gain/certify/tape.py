"""Symbolic numbers, whose arithmetic is recorded in the checker's operations."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof.program import MAX_OPERATIONS

# A float that misses a whole number or a simple fraction by less than this stands for it.
ROUNDING = 1e-13


class Tape:
    """Values in the order of their making: the arguments, and each distinct operation once."""

    def __init__(self, arguments: int) -> None:
        self.operations: list[tuple[Any, ...]] = [("argument",)] * arguments
        self._known: dict[tuple[Any, ...], int] = {}
        self.arguments = [Symbol(self, i) for i in range(arguments)]

    def record(self, *operation: Any) -> Symbol:
        """The result of an operation. References to values are ints, and constants are floats."""
        if (index := self._known.setdefault(operation, len(self.operations))) > 10 * MAX_OPERATIONS:
            raise InputError(f"it has more than the {MAX_OPERATIONS} operations that a proof takes")
        if index == len(self.operations):
            self.operations.append(operation)
        return Symbol(self, index)

    def index(self, x: Any) -> int:
        """The number of the value x, which is recorded if need be."""
        if not isinstance(x, Symbol):
            return self.record("const", float(x)).node
        return x.node if x.factor == 1 else self.record("scale", x.node, x.factor).node

    def program(self, results: Sequence[int]) -> tuple[list[list[Any]], list[int]]:
        """The operations that lead to some values, and the new numbers of those."""
        needed = {*range(len(self.arguments)), *results}
        for k in reversed(range(len(self.operations))):
            if k in needed:
                needed.update(x for x in self.operations[k] if type(x) is int)
        new = {old: k for k, old in enumerate(sorted(needed))}
        operations = [[new[x] if type(x) is int else x for x in self.operations[k]] for k in new]
        return operations[len(self.arguments) :], [new[k] for k in results]


@dataclasses.dataclass(frozen=True)
class Symbol:
    """``factor`` times a recorded value. Factors are kept apart so that products can be matched."""

    tape: Tape
    node: int
    factor: float = 1.0

    def apply(self, name: str) -> Symbol:
        """A function of one operand."""
        if name in ("abs", "sign"):
            factor = abs(self.factor) if name == "abs" else math.copysign(1, self.factor)
            return self.tape.record(name, self.node) * factor
        return self.tape.record(name, self.tape.index(self))

    def __add__(self, other: Any) -> Any:
        return self.tape.record("add", *map(self.tape.index, (self, other))) if other else self

    def __radd__(self, other: float) -> Any:
        return self + other

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, Symbol):
            return Symbol(self.tape, self.node, self.factor * float(other)) if other else 0.0
        product = self._times_sign(other) or other._times_sign(self)
        product = product or self.tape.record("mul", *sorted((self.node, other.node)))
        return product * (self.factor * other.factor)

    __rmul__ = __mul__

    def _times_sign(self, other: Symbol) -> Symbol | None:
        """⌈x⌋^p·sign(x) or |x|^p·sign(x), but for the factors, as a power that has no jump."""
        tape = self.tape
        mine, theirs = tape.operations[self.node], tape.operations[other.node]
        if theirs[0] == "sign":
            base, p = mine[1:] if mine[0] == "power" else (self.node, 1.0)
            if base == theirs[1]:
                return tape.record("abs", base)._signed_power(p)
            if tape.operations[base] == ("abs", theirs[1]):
                return Symbol(tape, theirs[1])._signed_power(p)
        return None

    def _signed_power(self, p: float) -> Any:
        factor = math.copysign(abs(self.factor) ** p, self.factor)
        power = Symbol(self.tape, self.node) if p == 1 else self.tape.record("power", self.node, p)
        return power * factor

    def __pow__(self, p: Any) -> Any:
        p = float(round(p) if abs(p - round(p)) < ROUNDING else p)
        if p <= 0:
            return self.tape.record("inv", (x := self**-p).node) * (1 / x.factor) if p else 1.0
        is_abs = self.tape.operations[self.node][0] == "abs" and self.factor > 0
        return (self.apply("abs") if p % 2 == 0 and not is_abs else self)._signed_power(p)


@dataclasses.dataclass(frozen=True)
class Angle:
    """``multiple``·atan2(y, x) + ``offset``. It jumps, so only its sine and cosine are recorded."""

    y: Any
    x: Any
    multiple: float = 1.0
    offset: float = 0.0

    def __add__(self, other: Any) -> Angle:
        return dataclasses.replace(self, offset=self.offset + float(other))

    def __mul__(self, other: Any) -> Any:
        c = float(other)
        return Angle(self.y, self.x, self.multiple * c, self.offset * c) if c else 0.0

    __radd__, __rmul__ = __add__, __mul__

    def apply(self, name: str) -> Any:
        """Its sine or cosine, from a whole power of the unit complex number."""
        k = round(self.multiple)
        if name not in ("sin", "cos") or not k or abs(self.multiple / k - 1) > ROUNDING:
            raise TypeError
        shrink = (self.x**2 + self.y**2) ** -0.5
        cos, sin = unit = self.x * shrink, self.y * shrink * math.copysign(1, k)
        for bit in bin(abs(k))[3:]:
            cos, sin = cos * cos + sin * sin * -1, cos * sin * 2
            if bit == "1":
                cos, sin = cos * unit[0] + sin * unit[1] * -1, cos * unit[1] + sin * unit[0]
        c, s = math.cos(self.offset), math.sin(self.offset)
        return cos * c + sin * -s if name == "cos" else sin * c + cos * s
