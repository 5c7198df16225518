"""Symbolic numbers, whose arithmetic is recorded in the checker's operations.

On a tape, an operand that is an int is the number of an earlier value, and one that is a float is a
constant or an exponent. Plain numbers stay plain, so only what depends on an argument is recorded.

The checker needs a finite slope of every operation, and a sign has none at its jump. So a product
such as sign(x)·|x|^p, which has no jump, is recognised and recorded as one signed power ⌈x⌋^p.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import TypeAlias

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof.program import MAX_OPERATIONS, Operation

# A float that misses a whole number or a simple fraction by less than this stands for it.
ROUNDING = 1e-13
# A tape may be longer than a program, since it also holds values that the result does not need.
_MAX_LENGTH = 10 * MAX_OPERATIONS


class Tape:
    """Values in the order of their making: the arguments, and each distinct operation once."""

    def __init__(self, arguments: int) -> None:
        self.operations: list[Operation] = [("argument",)] * arguments
        self.arguments = [Symbol(self, i) for i in range(arguments)]
        self._nodes: dict[Operation, int] = {}

    def record(self, name: str, *operands: int | float) -> Symbol:
        """The result of an operation."""
        operation = (name, *operands)
        if operation not in self._nodes:
            if len(self.operations) > _MAX_LENGTH:
                raise InputError(
                    f"it has more than the {MAX_OPERATIONS} operations that a proof takes"
                )
            self._nodes[operation] = len(self.operations)
            self.operations.append(operation)
        return Symbol(self, self._nodes[operation])

    def node_of(self, x: Scalar) -> int:
        """The number of the value x, which is recorded if need be."""
        if not isinstance(x, Symbol):
            return self.record("const", float(x)).node
        return x.node if x.factor == 1 else self.record("scale", x.node, x.factor).node

    def program(self, results: Sequence[int]) -> tuple[list[Operation], list[int]]:
        """The operations that lead to some values, and the new numbers of those."""
        needed = {*range(len(self.arguments)), *results}
        for k in reversed(range(len(self.operations))):
            if k in needed:
                needed.update(values_read(self.operations[k]))
        renumbered = {old: new for new, old in enumerate(sorted(needed))}
        operations = [
            tuple(renumbered[x] if type(x) is int else x for x in self.operations[k])
            for k in renumbered
        ]
        return operations[len(self.arguments) :], [renumbered[k] for k in results]


def values_read(operation: Operation) -> list[int]:
    """The numbers of the values that an operation reads."""
    return [x for x in operation if type(x) is int]


@dataclasses.dataclass(frozen=True)
class Symbol:
    """``factor`` times the value ``node``. The factor stays apart, so products can be matched."""

    tape: Tape
    node: int
    factor: float = 1.0

    def apply(self, name: str) -> Symbol:
        """A function of one operand."""
        if name == "abs":
            return self.tape.record("abs", self.node).scaled(abs(self.factor))
        if name == "sign":
            return self.tape.record("sign", self.node).scaled(math.copysign(1, self.factor))
        return self.tape.record(name, self.tape.node_of(self))

    def scaled(self, factor: float) -> Symbol:
        """This times a number, which records nothing."""
        return Symbol(self.tape, self.node, self.factor * factor)

    def __add__(self, other: Scalar) -> Symbol:
        if not other:
            return self
        return self.tape.record("add", self.tape.node_of(self), self.tape.node_of(other))

    def __radd__(self, other: float) -> Symbol:
        return self + other

    def __mul__(self, other: Scalar) -> Scalar:
        if not isinstance(other, Symbol):
            return self.scaled(float(other)) if other else 0.0
        product = self._times_sign(other) or other._times_sign(self)
        if product is None:
            product = self.tape.record("mul", *sorted((self.node, other.node)))
        return product * (self.factor * other.factor)

    def __rmul__(self, other: float) -> Scalar:
        return self * other

    def __pow__(self, exponent: float) -> Scalar:
        """The ordinary power. Unless it is a whole one, it is right for a positive base only."""
        whole = round(exponent)
        p = float(whole if abs(exponent - whole) < ROUNDING else exponent)
        if p == 0:
            return 1.0
        # The checker's power is signed, so an even one is taken of the absolute value.
        is_abs = self.tape.operations[self.node][0] == "abs" and self.factor > 0
        base = self.apply("abs") if p % 2 == 0 and not is_abs else self
        power = base._signed_power(abs(p))
        if p < 0:
            return self.tape.record("inv", power.node) * (1 / power.factor)
        return power if power.factor else 0.0  # The factor may have underflowed.

    def _signed_power(self, p: float) -> Symbol:
        node = self.node if p == 1 else self.tape.record("power", self.node, p).node
        return Symbol(self.tape, node, math.copysign(abs(self.factor) ** p, self.factor))

    def _times_sign(self, other: Symbol) -> Symbol | None:
        """This value times the other, but for their factors, if that is a power without a jump.

        The cases are ⌈x⌋^p·sign(x) = |x|^p and |x|^p·sign(x) = ⌈x⌋^p.
        """
        tape = self.tape
        other_name, *other_operands = tape.operations[other.node]
        if other_name != "sign":
            return None
        (x,) = other_operands
        name, *operands = tape.operations[self.node]
        base, p = operands if name == "power" else (self.node, 1.0)
        if base == x:
            return tape.record("abs", x)._signed_power(p)
        if tape.operations[base] == ("abs", x):
            return Symbol(tape, x)._signed_power(p)
        return None


# A number that may depend on the arguments.
Scalar: TypeAlias = Symbol | float
