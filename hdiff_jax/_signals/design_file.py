"""A differentiator in physical units, with how it was made, and its JSON file."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from .._differentiator import Differentiator
from .._errors import InputError, positive, whole
from .._files import PathLike, write_text

FORMAT = "hdiff-design"
FORMAT_VERSION = 1

# The step is unrolled over the states, and in float32 its polynomial runs out of range beyond this.
MAX_ORDER = 8

# A design file has about 500 bytes.
_MAX_BYTES = 2**20


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A differentiator for one sensor, as `design` and `fit` return it.

    Attributes:
        differentiator: its gains are in the units of the signal and of its time.
        dt: the usual time between samples, if it is known.
        rms_bound: a bound on the long-run RMS error of the last derivative in continuous time.
        evidence: how ``rms_bound`` is known ("searched"), or None without a bound.
        origin: how the design was made. It is a record and changes no result.

    >>> Design(Differentiator(d=0, alpha=(2, 1), L=10), dt=0.01).gains.tolist()
    [20.0, 100.0]
    """

    differentiator: Differentiator
    _: dataclasses.KW_ONLY
    dt: float | None = None
    rms_bound: float | None = None
    evidence: str | None = None
    origin: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.differentiator, Differentiator):
            raise InputError(
                f"expected a Design or a Differentiator, got {type(self.differentiator).__name__}; "
                "Design.load reads a design file"
            )
        whole("order", self.differentiator.order, 2, MAX_ORDER)
        for name in ("dt", "rms_bound"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, positive(name, getattr(self, name)))
        object.__setattr__(self, "origin", MappingProxyType(dict(self.origin)))

    @property
    def gains(self) -> np.ndarray:
        """k₁ … kₙ."""
        return self.differentiator.gains

    def __reduce__(self) -> tuple[Any, ...]:
        # A read-only mapping can be neither pickled nor copied, and scikit-learn copies designs.
        return _from_fields, (_fields(self),)

    def save(self, path: PathLike) -> None:
        """Write the design as JSON."""
        write_text(path, json.dumps(_fields(self), indent=2, allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Design":
        """Read a file that `save` wrote."""
        try:
            with Path(path).open("rb") as file:
                content = file.read(_MAX_BYTES + 1)
            if len(content) > _MAX_BYTES:
                raise InputError("it is too large")
            return _from_fields(json.loads(content))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        except (ValueError, OverflowError, RecursionError) as error:
            cause = error if isinstance(error, InputError) else f"it is not valid JSON ({error})"
            raise InputError(f"{path} is not a usable design file: {cause}") from None


def as_design(design: Design | Differentiator) -> Design:
    """``design``, or a bare differentiator as a design."""
    return design if isinstance(design, Design) else Design(design)


def in_physical_units(diff: Differentiator, signal: float, time: float) -> Differentiator:
    """``diff`` works in units of ``signal`` and ``time``; this is the same filter without them.

    Each correction kᵢ·|e|^(1 + i·d/r₁) must have the unit signal/timeⁱ, so L is multiplied by
    signal^(−d/r₁)/time.
    """
    with np.errstate(over="ignore", under="ignore"):
        scaling = diff.L * np.float64(signal) ** (-diff.d / diff.weights[0]) / time
        return Differentiator(diff.d, diff.replace(L=scaling).gains)


def _fields(design: Design) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "d": float(design.differentiator.d),
        "gains": design.gains.tolist(),
        "dt": design.dt,
        "rms_bound": design.rms_bound,
        "evidence": design.evidence,
        "origin": dict(design.origin),
    }


def _from_fields(fields: Any) -> Design:
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise InputError(
            f'it lacks "format": "{FORMAT}"; make one with hdiff design --out or hdiff diff '
            "--save-design"
        )
    version = fields.get("format_version")
    if type(version) is not int or version != FORMAT_VERSION:
        raise InputError(
            f"its format_version is {version!r}, and this release reads {FORMAT_VERSION}; "
            "a newer file needs a newer hdiff-jax"
        )
    d, gains, origin = fields.get("d"), fields.get("gains"), fields.get("origin", {})
    if not isinstance(gains, list) or any(type(x) not in (int, float) for x in (d, *gains)):
        raise InputError('it needs a number "d" and a list of numbers "gains"')
    if not isinstance(origin, dict):
        raise InputError('"origin" must be an object')
    if fields.get("evidence") not in (None, "searched", "proved"):
        raise InputError('"evidence" must be "searched", "proved" or null')
    gains = [positive(f"the gain k{i}", gain) for i, gain in enumerate(gains, start=1)]
    optional = {key: fields.get(key) for key in ("dt", "rms_bound", "evidence")}
    return Design(Differentiator(d, gains), origin=origin, **optional)
