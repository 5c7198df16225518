"""A user's function as data: a list of operations, each on numbered values before it.

The arguments are the values 0, 1, …, and each operation adds the next. There are no loops, calls
or names, so a program is evaluated in one pass, and nothing in it is ever executed.
"""

import re
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from flint import arb

from hdiff_jax._core.exceptions import InputError

from .affine import ZERO, Affine, as_written
from .claim import is_integer, number

# A polynomial with 500 terms needs about 2,000.
MAX_OPERATIONS = 10_000
_DIGITS = 40  # of a numerator or a denominator

_ONE = arb(1)

# A name, and then the numbers of values, constants and exponents that it takes.
Operation = tuple[Any, ...]


def _power_slope(x: Affine, p: arb) -> Affine:
    return (abs(x).power(p - 1) if p > 1 else abs(x).power(1 - p).reciprocal()) * p


class _Rule(NamedTuple):
    operands: str  # v: the number of a value, c: a constant, p: an exponent
    text: str
    value: Callable[..., Affine]
    slopes: Callable[..., Sequence[Affine | arb]]  # in each v, from the value and the operands


# At a kink the slopes hold those of both sides. At a jump or a pole they are not finite.
_RULES = {
    "const": _Rule("c", "{}", Affine, lambda y, c: []),
    "add": _Rule("vv", "{} + {}", lambda a, b: a + b, lambda y, a, b: [_ONE, _ONE]),
    "mul": _Rule("vv", "{}*{}", lambda a, b: a * b, lambda y, a, b: [b, a]),
    "scale": _Rule("vc", "{1}*{0}", lambda x, c: x * c, lambda y, x, c: [c]),
    "inv": _Rule("v", "inv({})", Affine.reciprocal, lambda y, x: [-y * y]),
    "abs": _Rule("v", "abs({})", abs, lambda y, x: [x.sign()]),
    "sign": _Rule("v", "sign({})", Affine.sign, lambda y, x: [x.reciprocal() * ZERO]),
    "power": _Rule("vp", "signed_power({}, {})", Affine.power, lambda y, *x: [_power_slope(*x)]),
    "exp": _Rule("v", "exp({})", Affine.exp, lambda y, x: [y]),
    "log": _Rule("v", "log({})", Affine.log, lambda y, x: [x.reciprocal()]),
    "sin": _Rule("v", "sin({})", lambda x: x.sin_cos()[0], lambda y, x: [x.sin_cos()[1]]),
    "cos": _Rule("v", "cos({})", lambda x: x.sin_cos()[1], lambda y, x: [-x.sin_cos()[0]]),
}


class Program:
    """Checked operations on so many arguments. Make it at the precision at which it is used.

    Attributes:
        signs: for the number of each value that is a sign, the number of its argument.
    """

    def __init__(self, operations: Any, arguments: int) -> None:
        if not isinstance(operations, list | tuple) or not 1 <= len(operations) <= MAX_OPERATIONS:
            raise InputError(f"operations must be a list of 1 to {MAX_OPERATIONS} operations")
        self.operations = tuple(map(_checked, operations, range(arguments, 2**31)))
        numbered = list(enumerate(self.operations, arguments))
        self._arguments = arguments
        self.signs = {k: operands[0] for k, (name, *operands) in numbered if name == "sign"}
        self._steps = []
        for name, *operands in self.operations:
            count = _RULES[name].operands.count("v")
            constants = [
                ball(Fraction(c)) if name == "power" else as_written(c) for c in operands[count:]
            ]
            self._steps.append((_RULES[name], operands[:count], constants))

    def values(
        self, arguments: Sequence[Affine], signs: Mapping[int, Affine] | None = None
    ) -> list[Affine]:
        """Enclosures of all values. What depends on one that may be undefined is not finite.

        ``signs`` holds what to take for the values that are signs, by their numbers.
        """
        values = list(arguments)
        for rule, reads, constants in self._steps:
            if signs and len(values) in signs:
                undefined = values[reads[0]].range() * ZERO  # 0, unless the argument is not finite
                values.append(signs[len(values)] + undefined)
            else:
                values.append(rule.value(*[values[i] for i in reads], *constants))
        return values

    def not_affine_in(self, arguments: Iterable[int]) -> set[int]:
        """Those among these arguments and the signs in which some value may not be affine.

        Each sign counts as a variable of its own, and the other variables are held fixed.
        """
        variables = {*arguments, *self.signs}
        depends = [{k} & variables for k in range(self._arguments)]
        curved: set[int] = set()
        for k, (name, *_) in enumerate(self.operations, self._arguments):
            read = [depends[i] for i in self._steps[k - self._arguments][1]]
            if name == "mul":
                curved |= read[0] & read[1]
            elif name not in ("add", "scale"):
                curved = curved.union(*read)
            depends.append({k} if name == "sign" else set().union(*read))
        return curved

    def with_gradient(self, arguments: Sequence[Affine]) -> tuple[Affine, list[Affine]]:
        """The last value and its gradient, by the chain rule from the end."""
        values = self.values(arguments)
        slopes = {len(values) - 1: Affine(_ONE)}
        for k, (rule, reads, constants) in reversed(list(enumerate(self._steps, len(arguments)))):
            if k in slopes:
                local = rule.slopes(values[k], *[values[i] for i in reads], *constants)
                for i, slope in zip(reads, local, strict=True):
                    term = slopes[k] if slope is _ONE else slopes[k] * slope
                    slopes[i] = slopes[i] + term if i in slopes else term
        return values[-1], [slopes.get(i, Affine(ZERO)) for i in range(len(arguments))]

    def degrees(self, weights: Sequence[Fraction]) -> list[Fraction]:
        """The exact degree of each value, for arguments of these weights; or an `InputError`."""
        degrees = list(weights)
        for name, *operands in self.operations:
            x = [degrees[i] for i in operands[: _RULES[name].operands.count("v")]]
            if name == "mul":
                degree = x[0] + x[1]
            elif name in ("inv", "power"):
                degree = x[0] * (Fraction(operands[1]) if name == "power" else -1)
            elif name in ("add", "scale", "abs") and x[0] == x[-1]:
                degree = x[0]
            elif name == "sign" or not any(x):
                degree = Fraction(0)
            else:
                raise InputError(
                    f"value {len(degrees)} is not homogeneous: it is {name} of degree "
                    + " and ".join(map(str, x))
                )
            degrees.append(rational(f"the degree of value {len(degrees)}", str(degree)))
        return degrees

    def formulas(self, names: Sequence[str]) -> tuple[list[str], dict[str, str]]:
        """Each value as a formula, and the abbreviations that keep formulas from growing."""
        texts, sums, short = list(names), set(), {}
        for name, *operands in self.operations:
            parts = list(operands)
            for j, i in enumerate(operands[: _RULES[name].operands.count("v")]):
                if len(texts[i]) > 70:
                    short[f"v{i}"], texts[i] = texts[i], f"v{i}"
                parts[j] = f"({texts[i]})" if i in sums and name in ("mul", "scale") else texts[i]
            if name == "add":
                sums.add(len(texts))
            texts.append(_RULES[name].text.format(*parts).replace("+ -", "- "))
        return texts, short


def _checked(operation: Any, count: int) -> tuple[Any, ...]:
    """The operation that gives the value with the number ``count``."""
    where = f"value {count}, {reprlib.repr(operation)}"
    name, *operands = operation if isinstance(operation, list | tuple) and operation else [None]
    if not isinstance(name, str) or name not in _RULES:
        raise InputError(f"{where}: the operation must be one of {', '.join(_RULES)}")
    if len(operands) != len(kinds := _RULES[name].operands):
        raise InputError(f"{where}: {name} takes {len(kinds)} operands")
    for j, (kind, x) in enumerate(zip(kinds, operands, strict=True)):
        if kind == "v":
            operands[j] = index(where, x, count)
        elif kind == "c":
            operands[j] = number(where, x)
        elif (p := rational(where, x)) <= 0 or p == 1:
            raise InputError(f"{where}: an exponent must be positive, and not 1")
    return name, *operands


def index(name: str, value: Any, count: int) -> int:
    """The number of one of the first ``count`` values."""
    if not is_integer(value) or not 0 <= value < count:
        raise InputError(f"{name} must refer to a value from 0 to {count - 1}")
    return int(value)


def rational(name: str, text: Any) -> Fraction:
    """An exact number, written like "-2/3"."""
    pattern = rf"-?[0-9]{{1,{_DIGITS}}}(/[1-9][0-9]{{0,{_DIGITS - 1}}})?"
    if not isinstance(text, str) or not re.fullmatch(pattern, text):
        raise InputError(
            f'{name} must be a fraction such as "2/3", with at most {_DIGITS} digits above and '
            f"below; got {reprlib.repr(text)}"
        )
    return Fraction(text)


def ball(x: Fraction) -> arb:
    """A ball around a fraction."""
    return arb(x.numerator) / x.denominator
