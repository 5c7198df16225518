"""A user's function as data: a list of operations, each on numbered values before it.

The arguments are the values 0, 1, …, and each operation adds the next. There are no loops, calls
or names, so a program is evaluated in one pass, and nothing in it is ever executed. This module
checks a program and tells what follows from its form alone; ``evaluation`` encloses its values.

>>> program = Program([["power", 0, "1/2"], ["mul", 2, 1]], arguments=2)  # ⌈x⌋^(1/2)·y
>>> [str(degree) for degree in program.degrees([Fraction(3), Fraction(1)])]
['3', '1', '3/2', '5/2']
"""

import reprlib
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

from hdiff_jax._core.exceptions import InputError

from .entries import as_integer, number, rational

# A polynomial with 500 terms needs about 2,000.
MAX_OPERATIONS = 10_000

# As in the file: a name and its operands, whose types depend on the name. See `_OPERANDS`.
Operation: TypeAlias = tuple[Any, ...]

# A "value" is the number of an earlier value, a "constant" a float, and an "exponent" a fraction.
_OPERANDS = {
    "const": ("constant",),
    "add": ("value", "value"),
    "mul": ("value", "value"),
    "scale": ("value", "constant"),
    "inv": ("value",),
    "abs": ("value",),
    "sign": ("value",),
    "power": ("value", "exponent"),
    "exp": ("value",),
    "log": ("value",),
    "sin": ("value",),
    "cos": ("value",),
}


class Instruction(NamedTuple):
    """An operation, taken apart.

    Attributes:
        name: a key of `_OPERANDS`.
        reads: the numbers of the values that it reads.
        constants: its other operands: a float, the text of an exponent, or nothing.
    """

    name: str
    reads: tuple[int, ...]
    constants: tuple[float | str, ...] = ()

    def as_operation(self) -> Operation:
        """As in the file."""
        return (self.name, *self.reads, *self.constants)


class Program:
    """Checked operations on so many arguments.

    Attributes:
        arguments: the number of arguments.
        instructions: the operations, by the number of the value that each gives.
        operations: the same as in the file, in plain tuples.
        signs: for the number of each value that is a sign, the number of its argument.
    """

    def __init__(self, operations: object, arguments: int) -> None:
        if not isinstance(operations, list | tuple) or not 1 <= len(operations) <= MAX_OPERATIONS:
            raise InputError(f"operations must be a list of 1 to {MAX_OPERATIONS} operations")
        self.arguments = arguments
        self.instructions = {k: _checked(given, k) for k, given in enumerate(operations, arguments)}
        self.operations = tuple(x.as_operation() for x in self.instructions.values())
        self.signs = {k: x.reads[0] for k, x in self.instructions.items() if x.name == "sign"}

    def degrees(self, weights: Sequence[Fraction]) -> list[Fraction]:
        """The exact degree of each value, for arguments of these weights; or an `InputError`."""
        degrees = list(weights)
        for k, instruction in self.instructions.items():
            read = [degrees[i] for i in instruction.reads]
            degree = _degree(instruction, read)
            if degree is None:
                raise InputError(
                    f"value {k} is not homogeneous: it is {instruction.name} of degree "
                    + " and ".join(map(str, read))
                )
            # This refuses a degree with too many digits, before further products square its size.
            degrees.append(rational(f"the degree of value {k}", str(degree)))
        return degrees

    def not_affine_in(self, arguments: Iterable[int]) -> set[int]:
        """Those among these arguments and the signs in which some value may not be affine.

        Each sign counts as a variable of its own, and the other variables are held fixed.
        """
        variables = {*arguments, *self.signs}
        # For each value, the variables on which it depends.
        depends = [{k} & variables for k in range(self.arguments)]
        curved: set[int] = set()
        for k, instruction in self.instructions.items():
            read = [depends[i] for i in instruction.reads]
            any_read = set().union(*read)
            if instruction.name == "mul":
                curved |= read[0] & read[1]
            elif instruction.name not in ("add", "scale"):
                curved |= any_read
            depends.append({k} if k in self.signs else any_read)
        return curved


def _degree(instruction: Instruction, read: Sequence[Fraction]) -> Fraction | None:
    """The degree of a value from those that it reads, or None if it is not homogeneous."""
    match instruction.name:
        case "const" | "sign":
            return Fraction(0)
        case "scale" | "abs":
            return read[0]
        case "add":
            return read[0] if read[0] == read[1] else None
        case "mul":
            return read[0] + read[1]
        case "inv":
            return -read[0]
        case "power":
            return read[0] * Fraction(instruction.constants[0])
        case _:  # Any function of a value of degree 0 has degree 0.
            return None if any(read) else Fraction(0)


def _checked(operation: object, k: int) -> Instruction:
    """The operation that gives value k."""
    where = f"value {k}, {reprlib.repr(operation)}"
    name, *operands = operation if isinstance(operation, list | tuple) and operation else [None]
    if not isinstance(name, str) or name not in _OPERANDS:
        raise InputError(f"{where}: the operation must be one of {', '.join(_OPERANDS)}")
    roles = _OPERANDS[name]
    if len(operands) != len(roles):
        raise InputError(f"{where}: {name} takes {len(roles)} operands")
    reads: list[int] = []
    constants: list[float | str] = []
    for role, operand in zip(roles, operands, strict=True):
        if role == "value":
            reads.append(value_number(where, operand, k))
        elif role == "constant":
            constants.append(number(where, operand))
        else:
            exponent = rational(where, operand)
            if exponent <= 0 or exponent == 1:
                raise InputError(f"{where}: an exponent must be positive, and not 1")
            constants.append(str(operand))
    return Instruction(name, tuple(reads), tuple(constants))


def value_number(name: str, given: object, count: int) -> int:
    """The number of one of the first ``count`` values."""
    k = as_integer(given)
    if k is None or not 0 <= k < count:
        raise InputError(f"{name} must refer to a value from 0 to {count - 1}")
    return k
