"""A differentiator in physical units, with how it was made, and its JSON file."""

import dataclasses
import json
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from .._differentiator import Differentiator
from .._errors import InputError, positive, whole
from .._files import PathLike, as_path, write_text
from .._precision import is_traced
from .._rounding import rounded_up
from .step import checked_options
from .tracking import Tracking

FORMAT = "hdiff-design"
FORMAT_VERSION = 2

# The keys that each version of the file added, between "gains" and "origin".
_KEYS = {
    1: ("dt", "rms_bound", "evidence"),
    2: (
        "peak_bound",
        "peak_evidence",
        "method",
        "period",
        "filter_order",
        "known_input",
        "tracking",
    ),
}

# The step is unrolled over the states, and in float32 its polynomial runs out of range beyond this.
MAX_ORDER = 8

# A design file has about 500 bytes.
_MAX_BYTES = 2**20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A differentiator for one sensor, as `design` and `fit` return it.

    Attributes:
        differentiator: its gains are in the units of the signal and of its time. Its order is
            that of the design plus ``filter_order``.
        dt: the usual time between samples, if it is known.
        rms_bound: a bound on the long-run RMS error of the last derivative in continuous time.
        evidence: how ``rms_bound`` is known ("searched"), or None without a bound.
        peak_bound: a bound on the largest error of the last derivative, at ``dt`` if there is one.
        peak_evidence: how ``peak_bound`` is known ("searched" or "proved").
        method: the step, "implicit" or the paper's "explicit" Euler.
        period: for a wrapped signal, such as an angle, its period.
        filter_order: how many of the states filter the samples (Levant's filtering differentiator).
        known_input: whether the gains rely on a known input, which every step must then be given.
        tracking: the thresholds for start-up, glitches and large errors; None for the plain step.
        origin: how the design was made. It is a record and changes no result.

    >>> Design(Differentiator(d=0, alpha=(2, 1), L=10), dt=0.01).gains.tolist()
    [20.0, 100.0]
    """

    differentiator: Differentiator
    _: dataclasses.KW_ONLY
    dt: float | None = None
    rms_bound: float | None = None
    evidence: str | None = None
    peak_bound: float | None = None
    peak_evidence: str | None = None
    method: str = "implicit"
    period: float | None = None
    filter_order: int = 0
    known_input: bool = False
    tracking: Tracking | None = None
    origin: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.differentiator, Differentiator):
            raise InputError(
                f"expected a Design or a Differentiator, got {type(self.differentiator).__name__}; "
                "Design.load reads a design file"
            )
        states = whole("order", self.differentiator.order, 2, MAX_ORDER)
        checked: dict[str, Any] = {
            name: positive(name, getattr(self, name))
            for name in ("dt", "rms_bound", "peak_bound")
            if getattr(self, name) is not None
        }
        checked["period"] = checked_options(self.method, self.period)
        checked["filter_order"] = whole("filter_order", self.filter_order, 0, states - 2)
        checked["known_input"] = _flag("known_input", self.known_input)
        if self.tracking is not None:
            checked["tracking"] = _checked_tracking(self)
        self.__dict__.update(checked, origin=MappingProxyType(dict(self.origin)))

    def __repr__(self) -> str:
        gains = ", ".join(f"{gain:.6g}" for gain in self.gains)
        shown = [f"order={self.order}, d={self.differentiator.d:.4g}, gains=({gains})"]
        for key in ("dt", "rms_bound", "peak_bound", "period", "filter_order"):
            if value := getattr(self, key):
                shown.append(f"{key}={rounded_up(value) if 'bound' in key else f'{value:.6g}'}")
        shown += ["explicit"] * (self.method == "explicit")
        shown += [key for key in ("known_input", "tracking") if getattr(self, key)]
        return f"Design({', '.join(shown)})"

    def replace(self, **changes: Any) -> "Design":
        """A copy with some attributes changed. A change that voids a bound drops it."""
        if changes.keys() & {"differentiator", "filter_order"}:
            changes = {"rms_bound": None, "evidence": None} | changes
        if changes.keys() & {"differentiator", "filter_order", "dt", "method", "tracking"}:
            changes = {"peak_bound": None, "peak_evidence": None} | changes
        return dataclasses.replace(self, **changes)

    def with_tracking(self, usual: float, *, limit: float, from_rest: bool = False) -> "Design":
        """A copy that finds its signal and keeps it, for gains of your own.

        Args:
            usual: the usual distance of a sample from its prediction, which is about the noise.
            limit: the largest such distance that is normal.
            from_rest: whether to start at rest, and not with a growing memory.

        >>> Design(Differentiator(L=10)).with_tracking(0.01, limit=0.1).tracking.limit
        0.1
        """
        tracking = Tracking.suited(self.differentiator, usual, limit=limit, from_rest=from_rest)
        return self.replace(tracking=tracking)

    @property
    def order(self) -> int:
        """n: the number of estimates, which are the signal and n − 1 derivatives."""
        return self.differentiator.order - self.filter_order

    @property
    def gains(self) -> np.ndarray:
        """k₁ … kₙ."""
        return self.differentiator.gains

    def __reduce__(self) -> tuple[Any, ...]:
        # A read-only mapping can be neither pickled nor copied, and scikit-learn copies designs.
        return _from_fields, (_fields(self),)

    def save(self, path: PathLike) -> None:
        """Write the design as JSON, in the oldest version of the format that holds it."""
        write_text(path, json.dumps(_fields(self), indent=2, allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Design":
        """Read a file that `save` wrote."""
        try:
            with as_path(path).open("rb") as file:
                content = file.read(_MAX_BYTES + 1)
            if len(content) > _MAX_BYTES:
                raise InputError("it is too large")
            return _from_fields(json.loads(content))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        except (ValueError, OverflowError, RecursionError) as error:
            cause = error if isinstance(error, InputError) else f"it is not valid JSON ({error})"
            raise InputError(f"{path} is not a usable design file: {cause}") from None


def as_design(
    design: Design | Differentiator, method: str | None = None, period: float | None = None
) -> Design:
    """``design``, or a bare differentiator as a design, with the method and period if given."""
    design = design if isinstance(design, Design) else Design(design)
    if method is not None and method != design.method:
        design = design.replace(method=method, tracking=None)
    return design if period is None else design.replace(period=period)


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def _hurwitz(gains: np.ndarray) -> bool:
    shape = gains / gains[-1] ** (np.arange(1, len(gains) + 1) / len(gains))
    return bool(np.roots([1, *shape]).real.max() < 0)


def _checked_tracking(design: Design) -> Tracking:
    tracking = design.tracking
    if not isinstance(tracking, Tracking):
        raise InputError(
            f"tracking must come from Design.with_tracking, got {type(tracking).__name__}"
        )
    if design.method != "implicit":
        raise InputError("tracking needs the implicit method; set one of the two aside")
    if not is_traced(design.differentiator) and not _hurwitz(design.gains):
        raise InputError("tracking needs gains that are stable at d = 0 too; damp them more")
    limit, usual, memory = map(positive, (f"tracking.{k}" for k in tracking._fields), tracking[:3])
    return Tracking(limit, usual, memory, _flag("tracking.from_rest", tracking.from_rest))


def in_physical_units(diff: Differentiator, signal: float, time: float) -> Differentiator:
    """``diff`` works in units of ``signal`` and ``time``; this is the same filter without them.

    Each correction kᵢ·|e|^(1 + i·d/r₁) must have the unit signal/timeⁱ, so L is multiplied by
    signal^(−d/r₁)/time.
    """
    with np.errstate(over="ignore", under="ignore"):
        scaling = diff.L * np.float64(signal) ** (-diff.d / diff.weights[0]) / time
        return Differentiator(diff.d, diff.replace(L=scaling).gains)


def _fields(design: Design) -> dict[str, Any]:
    plain = Design(design.differentiator)
    newer = any(getattr(design, key) != getattr(plain, key) for key in _KEYS[2])
    fields = {
        "format": FORMAT,
        "format_version": 2 if newer else 1,
        "d": float(design.differentiator.d),
        "gains": design.gains.tolist(),
        **{key: getattr(design, key) for key in _KEYS[1] + _KEYS[2] * newer},
        "origin": dict(design.origin),
    }
    return fields | ({"tracking": design.tracking._asdict()} if design.tracking else {})


def _from_fields(fields: Any) -> Design:
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise InputError(
            f'it lacks "format": "{FORMAT}"; make one with hdiff design --out or hdiff diff '
            "--save-design"
        )
    version = fields.get("format_version")
    if type(version) is not int or version not in _KEYS:
        raise InputError(
            f"its format_version is {version!r}, and this release reads 1 to {FORMAT_VERSION}; "
            "a newer file needs a newer hdiff-jax"
        )
    d, gains, origin = fields.get("d"), fields.get("gains"), fields.get("origin", {})
    if not isinstance(gains, list) or any(type(x) not in (int, float) for x in (d, *gains)):
        raise InputError('it needs a number "d" and a list of numbers "gains"')
    if not isinstance(origin, dict):
        raise InputError('"origin" must be an object')
    optional: dict[str, Any] = {key: fields.get(key) for key in _KEYS[1]}
    if version >= 2:
        # A key that is misspelt or lost would silently change what runs.
        if lacking := [key for key in _KEYS[2] if key not in fields]:
            raise InputError(
                f"it lacks {', '.join(lacking)}, which files newer than version 1 have"
            )
        optional |= {key: fields[key] for key in _KEYS[2]}
    if (tracking := optional.get("tracking")) is not None:
        if not isinstance(tracking, dict) or tracking.keys() != set(Tracking._fields):
            raise InputError(f'"tracking" must be null or hold {", ".join(Tracking._fields)}')
        optional["tracking"] = Tracking(**tracking)
    for key in ("evidence", "peak_evidence"):
        if optional.get(key) not in (None, "searched", "proved"):
            raise InputError(f'"{key}" must be "searched", "proved" or null')
    gains = [positive(f"the gain k{i}", gain) for i, gain in enumerate(gains, start=1)]
    return Design(Differentiator(d, gains), origin=origin, **optional)
