"""The integer arithmetic by which a fixed-step header looks up its gains, in Python's integers.

A header has no powers. It takes the logarithm of the size of the miss from the bits of that float,
looks up the logarithms of the two gains in a table, and builds each gain from bits again. Each
function here repeats one of the header's exactly, so a proof is about the gains that really run.

- A *logarithm* is 2¹⁶·(127 + log₂ x), as an integer. The *rough* one takes log₂ for linear between
  two powers of 2, which is how the bits of a float read.
- A *place* is a position in the table, which has a row at every 256th and is linear between.
- A *level* is −2¹⁰·log₂ of a gain, in 16 bits.
"""

import math
import reprlib
import struct
from typing import NamedTuple

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof.entries import as_integer, numbers, with_keys

# The smallest float with all its digits. The header's logarithm is right from here on.
TINY = 2.0**-126

# The layout of a float, and the binary places that the header keeps of logarithms and levels.
_EXPONENT_BIAS = 127
_MANTISSA_BITS = 23
_FRACTION_BITS = 16
_LEVEL_FRACTION_BITS = 10
# One correction holds for so many fractions in a row: those with the same high byte.
FRACTIONS_PER_REST = 256
_RESTS = 2**_FRACTION_BITS // FRACTIONS_PER_REST

# The entries of the tables and the places have 16 bits, and a logarithm has 32.
_MAX_ENTRY = 2**16 - 1
_MAX_LOGARITHM = 2**32
_PLACES_PER_ROW = 256
_MAX_ROWS = 2**16 // _PLACES_PER_ROW + 1
_MAX_SHIFT = 32 - 16
# Twice the logarithm of the largest float.
_MAX_FIRST = 2**25 - 1
# The levels cover so many octaves below 1.
_OCTAVES = (_MAX_ENTRY + 1) >> _LEVEL_FRACTION_BITS


class Tables(NamedTuple):
    """The integers from which a header of order 2 takes the two gains for a miss.

    Attributes:
        first: the logarithm of the miss at the first row of ``gains``.
        shift: a place is 2^shift logarithms wide.
        gains: the levels of the two gains, row by row.
        log_rest, exp_rest: 256 corrections each, from a rough logarithm to the true one and back.
    """

    first: int
    shift: int
    gains: tuple[int, ...]
    log_rest: tuple[int, ...]
    exp_rest: tuple[int, ...]

    @property
    def rows(self) -> int:
        """The number of rows of ``gains``."""
        return len(self.gains) // 2

    @property
    def places(self) -> int:
        """The number of places, from the first row to just before the last."""
        return _PLACES_PER_ROW * (self.rows - 1)

    def log(self, rough: int) -> int:
        """The header's NAME_log, for a float with this `rough_log`."""
        return rough + self.log_rest[rough // FRACTIONS_PER_REST % _RESTS]

    def place(self, size: int) -> int:
        """Where NAME_correct looks up a miss whose logarithm is ``size``."""
        return min(max(size - self.first, 0) >> self.shift, self.places - 1)

    def gain(self, place: int, column: int) -> float:
        """The gain with the number ``column``, 0 or 1. It lies between 0 and 1."""
        return self._gain_of(self._level(place, column))

    def _level(self, place: int, column: int) -> int:
        """NAME_look_up: linear between two rows, and rounded to the nearest."""
        row, part = divmod(place, _PLACES_PER_ROW)
        this = self.gains[2 * row + column]
        following = self.gains[2 * (row + 1) + column]
        way = (abs(following - this) * part + _PLACES_PER_ROW // 2) // _PLACES_PER_ROW
        return this + way if this < following else this - way

    def _gain_of(self, level: int) -> float:
        """NAME_gain: the float with the level's octave as exponent, and its rest as mantissa."""
        octave, within = divmod(_MAX_ENTRY - level, 2**_LEVEL_FRACTION_BITS)
        fraction = _filled(within, _FRACTION_BITS - _LEVEL_FRACTION_BITS)
        mantissa = (fraction - self.exp_rest[fraction // FRACTIONS_PER_REST]) % 2**_FRACTION_BITS
        exponent = _EXPONENT_BIAS - _OCTAVES + octave
        bits = exponent << _MANTISSA_BITS | _filled(mantissa, _MANTISSA_BITS - _FRACTION_BITS)
        (gain,) = struct.unpack("<f", struct.pack("<I", bits))
        return gain


def _filled(bits: int, more: int) -> int:
    """The bits, followed by so many more that are all 1."""
    return bits << more | (2**more - 1)


def rough_log(x: float) -> int:
    """The exponent and the first 16 binary places of the float |x|, for |x| ≥ `TINY`."""
    half_mantissa, exponent = math.frexp(abs(x))
    octave = _EXPONENT_BIAS + exponent - 1
    fraction = math.floor((2 * half_mantissa - 1) * 2**_FRACTION_BITS)
    return octave * 2**_FRACTION_BITS + fraction


def checked_tables(given: object) -> Tables:
    """Tables on which no integer of the header overflows, from `Tables` or a file's entry."""
    mapping = given._asdict() if isinstance(given, Tables) else given
    parts = with_keys("tables", mapping, Tables._fields)
    gains = _entries("gains", parts["gains"])
    log_rest = _entries("log_rest", parts["log_rest"])
    exp_rest = _entries("exp_rest", parts["exp_rest"])
    if len(log_rest) != _RESTS or len(exp_rest) != _RESTS:
        raise InputError(f"log_rest and exp_rest must have {_RESTS} entries each")
    if len(gains) % 2 or not 2 <= len(gains) // 2 <= _MAX_ROWS:
        raise InputError(f"the table of gains must have 2 to {_MAX_ROWS} rows of two entries")
    first = _unsigned("first", parts["first"], _MAX_FIRST)
    shift = _unsigned("shift", parts["shift"], _MAX_SHIFT)
    tables = Tables(first, shift, gains, log_rest, exp_rest)
    if first + (tables.places << shift) > _MAX_LOGARITHM:
        raise InputError("the table of gains must end at a logarithm of 32 bits")
    return tables


def _entries(name: str, given: object) -> tuple[int, ...]:
    return tuple(_unsigned(name, entry, _MAX_ENTRY) for entry in numbers(name, given))


def _unsigned(name: str, given: object, most: int) -> int:
    value = as_integer(given)
    if value is None or not 0 <= value <= most:
        raise InputError(f"{name} takes whole numbers from 0 to {most}, got {reprlib.repr(given)}")
    return value
