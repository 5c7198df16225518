"""A claim about the peak error of a fixed-step C header, with its tables and its rounding.

``peak_compiled`` proves it. The arithmetic of `Tables` is that of the header, in Python's integers.
"""

import dataclasses
import math
import reprlib
import struct
from typing import Any, ClassVar, NamedTuple, Self

from hdiff_jax._core.arguments import one_of, positive
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof.claim import entries, is_integer, number, numbers
from hdiff_jax._proof.subdivision import Inequalities

from .certificate import PeakCertificate

# The binary digits of each C type. A rounding is off by at most 2^-digits of its result.
DIGITS = {"float": 24, "double": 53}

# The smallest float with all its digits. The header's logarithm is right from here on.
TINY = 2.0**-126

# A table has a row of two entries at every 256th place, and its last place must fit 16 bits.
_PLACES_PER_ROW, _MAX_ROWS = 256, 257


class Tables(NamedTuple):
    """The integers from which a header of order 2 takes the two gains for a miss.

    Attributes:
        first: the logarithm of the miss at the first row of ``gains``.
        shift: a place is 2^shift logarithms wide.
        gains: −1024·log₂ of each gain, row by row.
        log_rest, exp_rest: 256 corrections each, for the logarithm and for its inverse.
    """

    first: int
    shift: int
    gains: tuple[int, ...]
    log_rest: tuple[int, ...]
    exp_rest: tuple[int, ...]

    def log(self, rough: int) -> int:
        """NAME_log, for a float with this `rough_log`."""
        return rough + self.log_rest[(rough >> 8) & 255]

    def place(self, size: int) -> int:
        """Where NAME_correct looks up a miss whose logarithm is ``size``."""
        last = _PLACES_PER_ROW * (len(self.gains) // 2 - 1) - 1
        return min(max(size - self.first, 0) >> self.shift, last)

    def gain(self, place: int, column: int) -> float:
        """NAME_look_up and then NAME_gain. The result lies between 0 and 1."""
        row, part = divmod(place, _PLACES_PER_ROW)
        a, b = self.gains[2 * row + column], self.gains[2 * row + 2 + column]
        way = (abs(b - a) * part + 128) >> 8
        up = 65535 - (a + way if a < b else a - way)
        fraction = (up << 6 | 63) & 65535
        mantissa = (fraction - self.exp_rest[fraction >> 8]) & 65535
        bits = ((63 + (up >> 10)) << 24 | mantissa << 8 | 255) >> 1
        return struct.unpack("<f", struct.pack("<I", bits))[0]


def rough_log(x: float) -> int:
    """The exponent and the first 16 binary places of the float |x|, for |x| ≥ `TINY`."""
    half_mantissa, exponent = math.frexp(abs(x))
    return 65536 * (125 + exponent) + math.floor(131072 * half_mantissa)


@dataclasses.dataclass(frozen=True, kw_only=True)
class HeaderCertificate(PeakCertificate):
    """The claim that x[1] of a fixed-step header is never off by more than ``peak``.

    It holds for IEEE arithmetic that rounds to nearest, with or without fused multiply-add, for as
    long as the true speed or x[1] is at most ``max_speed`` at each sample.

    Attributes:
        precision: the header's type, "float" or "double".
        tables: its tables.
        gain_error, gain_floors: the tables' correction of the position, and that of the step's
            motion, are within this share of the exact ones, plus a floor for each.
        miss: no computed miss is larger. The header acts on a fault only beyond it.
        max_speed: the largest speed.
        counts: the size of one count, for a header that takes counts; otherwise None.
        max_sample: the largest sample, for one that takes floats; otherwise None.
        max_known: the largest known acceleration, if the header takes one.
        period: the period, if the samples wrap. They must move by under half of it in a step.
    """

    precision: str
    tables: Tables = dataclasses.field(repr=False)
    gain_error: float
    gain_floors: tuple[float, ...]
    miss: float
    max_speed: float
    counts: float | None = None
    max_sample: float | None = None
    max_known: float | None = None
    period: float | None = None

    kind: ClassVar[str] = "header"
    meaning: ClassVar[str] = "no admissible signal and noise make the header's error larger"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dt is None or self.output != 1 or not self.e1:
            raise InputError("a header's claim needs a dt, a set and the output 1")
        if (self.counts is None) == (self.max_sample is None):
            raise InputError("exactly one of counts and max_sample must be null")
        one_of("precision", self.precision, DIGITS)
        optional = ("counts", "max_sample", "max_known", "period")
        given = [key for key in optional if getattr(self, key) is not None]
        for key in ("gain_error", "miss", "max_speed", *given):
            self.__dict__[key] = positive(key, number(key, getattr(self, key)))
        floors = numbers("gain_floors", self.gain_floors)
        if len(floors) != 2 or min(floors) <= 0 or self.gain_error >= 1:
            raise InputError("gain_floors must be two positive numbers, and gain_error below 1")
        self.__dict__.update(gain_floors=floors, tables=_checked(self.tables))

    @property
    def ranges(self) -> dict[str, float]:
        """The largest "speed", and where they apply the largest "sample" and "known"."""
        limits = {"speed": self.max_speed, "sample": self.max_sample, "known": self.max_known}
        return {key: most for key, most in limits.items() if most is not None}

    def _problem(self) -> Inequalities:
        from .compiled import Compiled

        return Compiled(self)

    def fields(self) -> dict[str, Any]:
        keys = ("precision", "max_speed", "counts", "max_sample", "max_known", "period")
        return super().fields() | {key: getattr(self, key) for key in keys}

    def rows(self) -> dict[str, str]:
        samples = "float samples" if self.counts is None else f"counts of {self.counts}"
        samples += f" with the period {self.period}" * (self.period is not None)
        *about, claim = super().rows().items()
        header = f"fixed step in {self.precision}, {len(self.tables.gains) // 2} rows, {samples}"
        ranges = ", ".join(f"|{key}| <= {most}" for key, most in self.ranges.items())
        return dict([*about, ("header", header), ("ranges", ranges), claim])

    def _document(self) -> dict[str, Any]:
        return vars(self) | {"tables": self.tables._asdict()}

    @classmethod
    def _from_document(cls, document: dict[str, Any]) -> Self:
        keys = [field.name for field in dataclasses.fields(cls)]
        found = dict(zip(keys, entries("the file", document, keys), strict=True))
        found["tables"] = Tables(*entries("tables", found["tables"], Tables._fields))
        return cls(**found)


def _checked(tables: Tables) -> Tables:
    """Tables on which the header's integers do not overflow."""
    gains, log_rest, exp_rest = (
        tuple(_unsigned(key, x, 2**16) for x in numbers(key, getattr(tables, key)))
        for key in ("gains", "log_rest", "exp_rest")
    )
    if len(log_rest) != 256 or len(exp_rest) != 256:
        raise InputError("log_rest and exp_rest must have 256 entries each")
    if len(gains) % 2 or not 2 <= len(gains) // 2 <= _MAX_ROWS:
        raise InputError(f"the table of gains must have 2 to {_MAX_ROWS} rows of two entries")
    first, shift = _unsigned("first", tables.first, 2**25), _unsigned("shift", tables.shift, 17)
    if first + (_PLACES_PER_ROW * (len(gains) // 2 - 1) << shift) > 2**32:
        raise InputError("the table of gains must end at a logarithm of 32 bits")
    return Tables(first, shift, gains, log_rest, exp_rest)


def _unsigned(name: str, value: Any, end: int) -> int:
    if not is_integer(value) or not 0 <= value < end:
        raise InputError(
            f"{name} takes whole numbers from 0 to {end - 1}, got {reprlib.repr(value)}"
        )
    return int(value)
