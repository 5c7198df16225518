"""A claim about the peak error of a fixed-step C header. ``header_invariance`` proves it."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar

from hdiff_jax._core.arguments import one_of
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import Json
from hdiff_jax._proof.entries import numbers, positive_number, positive_or_none, with_keys

from .certificate import PeakCertificate
from .header_tables import Tables, checked_tables

# The binary digits of each C type. A rounding is off by at most 2^-digits of its result.
DIGITS = {"float": 24, "double": 53}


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
        self._store(
            gain_error=positive_number("gain_error", self.gain_error),
            miss=positive_number("miss", self.miss),
            max_speed=positive_number("max_speed", self.max_speed),
            counts=positive_or_none("counts", self.counts),
            max_sample=positive_or_none("max_sample", self.max_sample),
            max_known=positive_or_none("max_known", self.max_known),
            period=positive_or_none("period", self.period),
        )
        floors = numbers("gain_floors", self.gain_floors)
        if len(floors) != 2 or min(floors) <= 0 or self.gain_error >= 1:
            raise InputError("gain_floors must be two positive numbers, and gain_error below 1")
        self._store(gain_floors=floors, tables=checked_tables(self.tables))

    @property
    def format_version(self) -> int:
        return 3

    @property
    def ranges(self) -> dict[str, float]:
        """The largest "speed", and where they apply the largest "sample" and "known"."""
        limits = {"speed": self.max_speed, "sample": self.max_sample, "known": self.max_known}
        return {key: most for key, most in limits.items() if most is not None}

    def fields(self) -> dict[str, Json]:
        about = self._pick("precision", "max_speed", "counts", "max_sample", "max_known", "period")
        return super().fields() | about

    def rows(self) -> dict[str, str]:
        samples = "float samples" if self.counts is None else f"counts of {self.counts}"
        if self.period is not None:
            samples += f" with the period {self.period}"
        rows = super().rows()
        claim = rows.pop("claim")  # It goes last.
        return rows | {
            "header": f"fixed step in {self.precision}, {self.tables.rows} rows, {samples}",
            "ranges": ", ".join(f"|{key}| <= {most}" for key, most in self.ranges.items()),
            "claim": claim,
        }

    def _document(self) -> dict[str, Json]:
        return vars(self) | {"tables": self.tables._asdict()}

    @classmethod
    def _arguments(cls, document: Mapping[str, object]) -> dict[str, object]:
        return with_keys("the file", document, [field.name for field in dataclasses.fields(cls)])
