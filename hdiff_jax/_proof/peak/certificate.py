"""A claim about the peak error at order 2. ``invariance`` or ``norm_inequality`` proves it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import ClassVar

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import Json
from hdiff_jax._proof.claim import Claim
from hdiff_jax._proof.entries import (
    checked_output,
    increases,
    number,
    numbers,
    positive_number,
    positive_numbers,
    positive_or_none,
    with_keys,
)

# Ten times what a tolerance of 1% needs. The file then has about 2 MB.
MAX_VERTICES = 40_000
# The steps of a moving start: a thousand times more than any set that can be found allows.
MAX_START_STEPS = 10**8


@dataclasses.dataclass(frozen=True, kw_only=True)
class PeakCertificate(Claim):
    """The claim that an error never exceeds ``peak``, from rest, with |ν| ≤ N and |δ| ≤ D.

    Attributes:
        peak: the bound.
        d, gains: the differentiator, in the signal's units.
        noise, acceleration: N and D.
        dt: the time between samples of the implicit step, or None for continuous time.
        output: the derivative whose error is bounded, 0 or 1.
        e1, e2: the vertices of a polyline U, from left to right. No admissible input leaves the
            set −U(−e₁) ≤ e₂ ≤ U(e₁). At d = 0 they may be empty, and L1 norms give the bound.
        span: for a moving start, the time τ at which the position is put on the sample, and the
            speed on the secant from the first sample. The bound then also holds from τ on,
            whatever the signal's speed. With a dt, it is a whole number of steps.

    >>> from hdiff_jax import verify
    >>> verify(PeakCertificate(peak=2.736, d=0, gains=(2, 1), noise=1, acceleration=1)).status
    'proved'
    """

    peak: float
    d: float
    gains: tuple[float, ...]
    noise: float
    acceleration: float
    dt: float | None = None
    output: int = 1
    e1: tuple[float, ...] = dataclasses.field(default=(), repr=False)
    e2: tuple[float, ...] = dataclasses.field(default=(), repr=False)
    span: float | None = None

    kind: ClassVar[str] = "peak"
    bound_name: ClassVar[str] = "peak"
    meaning: ClassVar[str] = "no admissible signal and noise make a larger error"

    def __post_init__(self) -> None:
        d = number("d", self.d)
        if not -1 <= d < 1 or len(numbers("gains", self.gains)) != 2:
            raise InputError("a peak is proved for two gains and -1 <= d < 1")
        self._store(
            d=d,
            output=checked_output(self.output, order=2),
            e1=numbers("e1", self.e1),
            e2=numbers("e2", self.e2),
        )
        self._check_polyline()
        self._store(
            peak=positive_number("peak", self.peak),
            noise=positive_number("noise", self.noise),
            acceleration=positive_number("acceleration", self.acceleration),
            dt=positive_or_none("dt", self.dt),
            span=positive_or_none("span", self.span),
            gains=positive_numbers("gains", self.gains),
        )
        self._check_span()

    def _check_polyline(self) -> None:
        e1 = self.e1
        is_linear = self.d == 0 and not e1
        if len(e1) != len(self.e2) or not (is_linear or 2 <= len(e1) <= MAX_VERTICES):
            raise InputError(f"e1 and e2 must have one length, from 2 to {MAX_VERTICES}")
        if e1 and not (e1[0] == -e1[-1] and increases(e1)):
            raise InputError("e1 must increase strictly, from some -X to X")

    def _check_span(self) -> None:
        if self.span is None:
            return
        if not self.e1:
            raise InputError("a moving start needs a set: e1 and e2 must not be empty")
        if self.dt is not None:
            steps = self.span / self.dt
            if not (0.5 < steps < MAX_START_STEPS and math.isclose(steps, round(steps))):
                raise InputError(f"span must be dt times a whole number below {MAX_START_STEPS}")

    @property
    def format_version(self) -> int:
        return 2 if self.span is None else 3

    @property
    def bound(self) -> float:
        return self.peak

    def fields(self) -> dict[str, Json]:
        about = self._pick("d", "gains", "noise", "dt", "output", "span")
        return {"order": 2, **about, "bound": self.acceleration, "vertices": len(self.e1)}

    def rows(self) -> dict[str, str]:
        time = "in continuous time" if self.dt is None else f"implicit step, dt = {self.dt}"
        start = "from rest"
        if self.span is not None:
            start += f", and at any speed from the reset at t = {self.span} on"
        return {
            "differentiator": f"order 2, d = {self.d}, gains = {self.gains}, {time}",
            "inputs": f"|noise| <= {self.noise}, |acceleration| <= {self.acceleration}",
            "claim": f"{start}, the error of derivative {self.output} is at most {self.peak}",
        }

    def _document(self) -> dict[str, Json]:
        document = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if self.span is None:  # Version 2 has no such key.
            del document["span"]
        return document

    @classmethod
    def _arguments(cls, document: Mapping[str, object]) -> dict[str, object]:
        keys = [field.name for field in dataclasses.fields(cls)]
        if document.get("span") is None:
            keys.remove("span")
        return with_keys("the file", document, keys)


@dataclasses.dataclass(frozen=True)
class Breach:
    """Why a certificate does not show its peak, with the error at which that happens, if any."""

    fails: str
    e1: float | None = None
    e2: float | None = None

    def __str__(self) -> str:
        return "none in particular" if self.e1 is None else f"e = ({self.e1}, {self.e2})"
