"""Checks on the entries of a claim. Each returns plain data, or raises an `InputError`.

They are stricter than those on a function's arguments: no text or truth value passes for a number.
"""

import itertools
import re
import reprlib
from collections.abc import Mapping, Sequence
from fractions import Fraction
from numbers import Real
from typing import SupportsInt

from hdiff_jax._core.arguments import finite, positive
from hdiff_jax._core.exceptions import InputError

# Of a numerator or a denominator. Without a limit, the exact degrees in a program could grow until
# checking them never ends.
_MAX_DIGITS = 40
_FRACTION = rf"-?[0-9]{{1,{_MAX_DIGITS}}}(/[1-9][0-9]{{0,{_MAX_DIGITS - 1}}})?"


def with_keys(name: str, given: object, keys: Sequence[str]) -> dict[str, object]:
    """A mapping of exactly these keys. Another key could suggest a claim that is not checked."""
    expected = f"{name} must have exactly the keys {', '.join(keys)}"
    if not isinstance(given, Mapping):
        raise InputError(f"{expected}, got {reprlib.repr(given)}")
    for key in keys:
        if key not in given:
            raise InputError(f"{expected}; {reprlib.repr(key)} is missing")
    for key in given:
        if key not in keys:
            raise InputError(f"{expected}; {reprlib.repr(key)} is unknown")
    return {key: given[key] for key in keys}


def as_integer(given: object) -> int | None:
    """The whole number that this is, or None. JSON has one kind of number, so 1.0 is 1."""
    is_whole = isinstance(given, Real) and not isinstance(given, bool) and given % 1 == 0
    return int(given) if is_whole and isinstance(given, SupportsInt) else None


def checked_output(given: object, order: int) -> int:
    """The derivative whose error is meant, at order 2 or 3."""
    output = as_integer(given)
    if output is None or not 0 <= output < order:
        choices = "0 or 1" if order == 2 else "0, 1 or 2"
        raise InputError(f"output must be {choices}, got {reprlib.repr(given)}")
    return output


def number(name: str, given: object) -> float:
    """A finite number."""
    value = _plain(given)
    if not isinstance(value, Real) or isinstance(value, bool):
        raise InputError(f"{name} must be a number, got {reprlib.repr(value)}")
    return finite(name, value)


def positive_number(name: str, given: object) -> float:
    """A finite number above 0."""
    return positive(name, number(name, given))


def positive_or_none(name: str, given: object) -> float | None:
    """A finite number above 0, or None."""
    return None if given is None else positive_number(name, given)


def numbers(name: str, given: object) -> tuple[float, ...]:
    """A list of finite numbers."""
    values = _plain(given)
    if not isinstance(values, list | tuple):
        raise InputError(f"{name} must be a list of numbers, got {reprlib.repr(values)}")
    return tuple(number(f"{name}[{i}]", value) for i, value in enumerate(values))


def positive_numbers(name: str, given: object) -> tuple[float, ...]:
    """A list of finite numbers above 0."""
    return tuple(positive(name, value) for value in numbers(name, given))


def rational(name: str, given: object) -> Fraction:
    """An exact number, written like "-2/3"."""
    if not isinstance(given, str) or not re.fullmatch(_FRACTION, given):
        raise InputError(
            f'{name} must be a fraction such as "2/3", with at most {_MAX_DIGITS} digits above and '
            f"below; got {reprlib.repr(given)}"
        )
    return Fraction(given)


def increases(values: Sequence[float]) -> bool:
    """Whether each number is strictly above the one before it."""
    return all(a < b for a, b in itertools.pairwise(values))


def _plain(given: object) -> object:
    """Python's own numbers and lists in place of an array, without importing NumPy."""
    return given.tolist() if hasattr(given, "tolist") else given
