"""A differentiator in physical units, with how it was made, and its JSON file."""

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from hdiff_jax._core.arguments import instance, one_of, positive, whole
from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError, warn
from hdiff_jax._core.files import PathLike, read_bytes, write_text
from hdiff_jax._core.precision import is_traced
from hdiff_jax._gain.systems.stability import is_hurwitz
from hdiff_jax._signals.samples import SECONDS
from hdiff_jax._signals.step.start import SAME_STEP, MovingStart, StartRule, start_rule
from hdiff_jax._signals.step.step import Rules, checked_options
from hdiff_jax._signals.step.tracking import Tracking
from hdiff_jax._signals.step.uneven import MAX_JITTER, Uneven, matched_rate, uneven_rule

FORMAT = "hdiff-design"
FORMAT_VERSION = 3

_STEP_KEYS = ("method", "period", "filter_order", "known_input", "tracking")
# The keys that each version of the file added, between "gains" and "origin".
_KEYS = {
    1: ("dt", "rms_bound", "evidence"),
    2: ("peak_bound", "peak_evidence", *_STEP_KEYS),
    3: ("moving_start", "uneven", "time_unit"),
}
# The keys that hold an object, or null.
_RECORDS: dict[str, type[Tracking | MovingStart | Uneven]] = {
    "tracking": Tracking,
    "moving_start": MovingStart,
    "uneven": Uneven,
}

# The step is unrolled over the states, and in float32 its polynomial runs out of range beyond this.
MAX_ORDER = 8

# Units of time differ by 60 or more, while one sensor's step or scale varies by far less.
FAR = 20

# The longest step, as a share of the time scale T. The sampling lag, dt·D/2 at order 2, is then
# under a tenth of the RMS bound.
_FINE_STEP = 0.25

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
        moving_start: the start after which ``peak_bound`` holds at any speed; None for none.
        uneven: the gains for uneven steps. With None the step weighs each sample by the time before
            it, whatever the steps.
        time_unit: the unit of ``dt`` and of the gains, such as "s" or "ms", if it is known.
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
    moving_start: MovingStart | None = None
    uneven: Uneven | None = None
    time_unit: str | None = None
    origin: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        hint = " (Design.load reads a file)" * isinstance(self.differentiator, str | os.PathLike)
        instance(self.differentiator, Differentiator, f"a Design or a Differentiator{hint}")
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
        if self.moving_start is not None:
            checked["moving_start"] = _checked_start(self)
        if self.uneven is not None:
            checked["uneven"] = _checked_uneven(self)
        one_of("time_unit", self.time_unit, (*SECONDS, None))
        self.__dict__.update(checked, origin=MappingProxyType(dict(self.origin)))

    def __repr__(self) -> str:
        gains = ", ".join(f"{gain:.6g}" for gain in self.gains)
        shown = [f"order={self.order}, d={self.differentiator.d:.4g}, gains=({gains})"]
        for key in ("dt", "rms_bound", "peak_bound", "period", "filter_order"):
            if value := getattr(self, key):
                shown.append(f"{key}={rounded_up(value) if 'bound' in key else f'{value:.6g}'}")
        shown += [f"time_unit={self.time_unit!r}"] * bool(self.time_unit)
        if self.peak_bound:
            shown += [f"{key}={value:.6g}" for key, value in input_limits(self).items()]
        shown += ["explicit"] * (self.method == "explicit")
        shown += [key for key in ("known_input", "tracking", "moving_start") if getattr(self, key)]
        return f"Design({', '.join(shown)})"

    def replace(self, **changes: Any) -> "Design":
        """A copy with some attributes changed. A change that voids a bound drops it."""
        if unknown := changes.keys() - vars(self).keys():
            raise InputError(
                f"a design has no field {min(unknown)!r} to replace; for other gains or another "
                "degree, give differentiator=design.differentiator.replace(...)"
            )
        changed = {k for k, v in changes.items() if not np.array_equal(v, getattr(self, k))}
        if changed & {"differentiator", "filter_order"}:
            changes = {"rms_bound": None, "evidence": None} | changes
        if changed & {"differentiator", "filter_order", "dt", "method", "tracking", "moving_start"}:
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

    def with_uneven_steps(self) -> "Design":
        """A copy that weighs samples soundly at any spacing, as a fitted design does.

        Even samples at about ``dt`` give the same values as before. No bound covers the others.

        >>> even = Design(Differentiator(0, (2**0.5, 1), L=10), dt=0.01).with_tracking(1, limit=9)
        >>> round(even.with_uneven_steps().uneven.rate, 6)
        10.0
        """
        if self.tracking is None or self.dt is None:
            raise InputError(
                "gains for uneven steps need the usual step and the usual miss: first give the "
                "design a dt (replace) and tracking (with_tracking)"
            )
        rate = matched_rate(self.differentiator, self.tracking.usual, self.dt)
        return self.replace(uneven=Uneven(rate, MAX_JITTER))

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
            return _from_fields(json.loads(read_bytes(path, _MAX_BYTES)))
        except (ValueError, OverflowError, RecursionError) as error:
            cause = error if isinstance(error, InputError) else f"it is not valid JSON ({error})"
            raise InputError(f"{path} is not a usable design file: {cause}") from None


def as_design(
    design: Design | Differentiator, method: str | None = None, period: float | None = None
) -> Design:
    """The design that a result holds, or one of its bare differentiator, with these options."""
    design = getattr(design, "design", design)
    if not isinstance(design, Design):
        design = Design(getattr(design, "differentiator", design))
    if method is not None and method != design.method:
        design = design.replace(method=method, tracking=None, moving_start=None, uneven=None)
    return design if period is None else design.replace(period=period)


def input_limits(design: Design) -> dict[str, float]:
    """The noise and the bound for which a design's peak was last bounded, or it was made."""
    record = design.origin.get("peak")
    record = record if isinstance(record, dict) else design.origin
    return {
        key: record[key] for key in ("noise", "bound") if isinstance(record.get(key), float | int)
    }


def start_of(design: Design) -> StartRule | None:
    """What the step needs for a design's moving start, if it has one."""
    if design.moving_start is None:
        return None
    return start_rule(design.moving_start, design.dt, design.peak_bound)


def rules_of(design: Design) -> Rules:
    """What the step needs of a design, but for its gains."""
    orders = design.order, design.filter_order
    uneven = design.uneven and uneven_rule(design.uneven, design.dt, *orders)
    return Rules(
        design.method, design.filter_order, design.period, design.tracking, start_of(design), uneven
    )


def check_step(design: Design, dt: float) -> None:
    """Compare the step at which a design is to run with the one, and the time scale, it is for."""
    time_scale = design.origin.get("time_scale")
    if design.dt is not None and not design.dt / FAR < dt < design.dt * FAR:
        unit = f" {design.time_unit}" if design.time_unit else ""
        warn(
            f"the design is for a step of {design.dt:.4g}{unit}, but this one is {dt:.4g}. If the "
            "times are in another unit, convert them (--time-unit)"
        )
    if isinstance(time_scale, float) and dt > _FINE_STEP * time_scale:
        covered = design.peak_bound and design.dt and math.isclose(dt, design.dt, rel_tol=0.01)
        what = "this design's RMS bound, which is" if covered else "this design, whose gains are"
        remedy = f"Sample at dt <= {_FINE_STEP * time_scale:.4g}, or design for this dt"
        if design.rms_bound or not covered:
            warn(
                f"dt = {dt:.4g} is too coarse for {what} for short steps: the error may be larger "
                f"than it says. {'Its peak bound holds' if covered else remedy}"
            )


def time_factor(design: Design, unit: str | None) -> float:
    """How many of the design's units of time make one of the samples'; 1 if either is unknown."""
    if unit is None or design.time_unit in (None, unit):
        return 1.0
    warn(
        f"the design's unit of time is {design.time_unit}, but these times are in {unit}. They "
        f"are converted for it, and the derivatives are per {unit}"
    )
    return SECONDS[unit] / SECONDS[str(design.time_unit)]


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def _checked_tracking(design: Design) -> Tracking:
    tracking = instance(design.tracking, Tracking, "tracking from Design.with_tracking")
    if design.method != "implicit":
        raise InputError("tracking needs the implicit method; set one of the two aside")
    if not is_traced(design.differentiator) and not is_hurwitz(design.differentiator.alpha):
        raise InputError("tracking needs gains that are stable at d = 0 too; damp them more")
    limit, usual, memory = map(positive, (f"tracking.{k}" for k in tracking._fields), tracking[:3])
    return Tracking(limit, usual, memory, _flag("tracking.from_rest", tracking.from_rest))


def _checked_start(design: Design) -> MovingStart:
    start = instance(design.moving_start, MovingStart, 'a start from design(start="moving")')
    if design.differentiator.order != 2 or design.method != "implicit":
        raise InputError(
            "a moving start needs order 2, no filtering and the implicit method; start at rest"
        )
    return MovingStart(*(positive(f"moving_start.{k}", v) for k, v in start._asdict().items()))


def _checked_uneven(design: Design) -> Uneven:
    uneven = instance(design.uneven, Uneven, "gains from Design.with_uneven_steps")
    if design.method != "implicit":
        raise InputError(
            "gains for uneven steps need the implicit method; set one of the two aside"
        )
    if not 1 + SAME_STEP <= positive("uneven.jitter", uneven.jitter) <= MAX_JITTER:
        raise InputError(f"uneven.jitter is a factor above 1, and at most {MAX_JITTER}")
    return Uneven(positive("uneven.rate", uneven.rate), float(uneven.jitter))


def in_physical_units(unit: Differentiator, signal: float, time: float) -> Differentiator:
    """``unit`` works in units of ``signal`` and ``time``; this is the same filter without them.

    Each correction kᵢ·|e|^(1 + i·d/r₁) must have the unit signal/timeⁱ, so L is multiplied by
    signal^(−d/r₁)/time.
    """
    with np.errstate(over="ignore", under="ignore"):
        scaling = unit.L * np.float64(signal) ** (-unit.d / unit.weights[0]) / time
        return Differentiator(unit.d, unit.replace(L=scaling).gains)


def _fields(design: Design) -> dict[str, Any]:
    plain = Design(design.differentiator)
    version = 1
    for newer in range(2, FORMAT_VERSION + 1):
        if any(getattr(design, key) != getattr(plain, key) for key in _KEYS[newer]):
            version = newer
    fields = {
        "format": FORMAT,
        "format_version": version,
        "d": float(design.differentiator.d),
        "gains": design.gains.tolist(),
        **{key: getattr(design, key) for key in _keys(1, version)},
        "origin": dict(design.origin),
    }
    return fields | {key: fields[key]._asdict() for key in _RECORDS if fields.get(key)}


def _keys(first: int, last: int) -> list[str]:
    """The keys that the versions from ``first`` to ``last`` added."""
    return [key for version in range(first, last + 1) for key in _KEYS[version]]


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
    # A key that is misspelt or lost would silently change what runs.
    if lacking := [key for key in _keys(2, version) if key not in fields]:
        raise InputError(f"it lacks {', '.join(lacking)}, which version {version} has")
    optional |= {key: fields[key] for key in _keys(2, version)}
    for key, kind in _RECORDS.items():
        if (record := optional.get(key)) is not None:
            if not isinstance(record, dict) or record.keys() != set(kind._fields):
                raise InputError(f'"{key}" must be null or hold {", ".join(kind._fields)}')
            optional[key] = kind(**record)
    for key in ("evidence", "peak_evidence"):
        one_of(key, optional.get(key), ("searched", "proved", None))
    gains = [positive(f"the gain k{i}", gain) for i, gain in enumerate(gains, start=1)]
    return Design(Differentiator(d, gains), origin=origin, **optional)
