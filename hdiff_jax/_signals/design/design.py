"""`Design`: a differentiator in physical units, with the rules of its step and how it was made."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from hdiff_jax._core.arguments import instance, one_of, positive, whole
from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import PathLike
from hdiff_jax._gain.systems.kinds import DifferentiatorLike
from hdiff_jax._signals.samples import SECONDS
from hdiff_jax._signals.step.options import checked_options
from hdiff_jax._signals.step.start import MovingStart, start_rule
from hdiff_jax._signals.step.state import Rules
from hdiff_jax._signals.step.tracking import Tracking
from hdiff_jax._signals.step.uneven import MAX_JITTER, Uneven, matched_rate, uneven_rule

from .file import as_document, from_document, read_design, write_design
from .parts import checked_flag, checked_start, checked_tracking, checked_uneven

# The step is unrolled over the states, and in float32 its polynomial runs out of range beyond this.
MAX_ORDER = 8

# A change in one of these fields voids the bound. The RMS bound is for continuous time, and the
# peak bound for the step too.
_UNDER_RMS_BOUND = {"differentiator", "filter_order"}
_UNDER_PEAK_BOUND = _UNDER_RMS_BOUND | {"dt", "method", "tracking", "moving_start"}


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
        differentiator = _checked_differentiator(self.differentiator)
        states = whole("order", differentiator.order, 2, MAX_ORDER)

        # The class is frozen, so each checked value goes straight into the instance's dictionary.
        fields = vars(self)
        for name in ("dt", "rms_bound", "peak_bound"):
            if fields[name] is not None:
                fields[name] = positive(name, fields[name])
        fields["period"] = checked_options(self.method, self.period)
        fields["filter_order"] = whole("filter_order", self.filter_order, 0, states - 2)
        fields["known_input"] = checked_flag("known_input", self.known_input)
        if self.tracking is not None:
            fields["tracking"] = checked_tracking(self.tracking, differentiator, self.method)
        if self.moving_start is not None:
            fields["moving_start"] = checked_start(self.moving_start, differentiator, self.method)
        if self.uneven is not None:
            fields["uneven"] = checked_uneven(self.uneven, self.method)
        one_of("time_unit", self.time_unit, (*SECONDS, None))
        fields["origin"] = MappingProxyType(dict(self.origin))

    def __repr__(self) -> str:
        gains = ", ".join(f"{gain:.6g}" for gain in self.gains)
        shown = [f"order={self.order}", f"d={self.differentiator.d:.4g}", f"gains=({gains})"]
        for name in ("dt", "rms_bound", "peak_bound", "period", "filter_order"):
            value = getattr(self, name)
            if value:
                text = rounded_up(value) if name.endswith("_bound") else f"{value:.6g}"
                shown.append(f"{name}={text}")
        if self.time_unit:
            shown.append(f"time_unit={self.time_unit!r}")
        if self.peak_bound:
            shown += [f"{name}={value:.6g}" for name, value in input_limits(self).items()]
        if self.method == "explicit":
            shown.append("explicit")
        parts = ("known_input", "tracking", "moving_start")
        shown += [name for name in parts if getattr(self, name)]
        return f"Design({', '.join(shown)})"

    def replace(self, **changes: Any) -> "Design":
        """A copy with some attributes changed. A change that voids a bound drops it."""
        unknown = changes.keys() - vars(self).keys()
        if unknown:
            raise InputError(
                f"a design has no field {min(unknown)!r} to replace; for other gains or another "
                "degree, give differentiator=design.differentiator.replace(...)"
            )
        changed = {
            name
            for name, value in changes.items()
            if not np.array_equal(value, getattr(self, name))
        }
        # A bound that comes with the changes stands.
        if changed & _UNDER_RMS_BOUND:
            changes = {"rms_bound": None, "evidence": None} | changes
        if changed & _UNDER_PEAK_BOUND:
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

    def __reduce__(self) -> tuple[Callable[[object], "Design"], tuple[dict[str, object]]]:
        # A read-only mapping can be neither pickled nor copied, and scikit-learn copies designs.
        return _from_fields, (as_document(self.differentiator, vars(self)),)

    def save(self, path: PathLike) -> None:
        """Write the design as JSON, in the oldest version of the format that holds it."""
        write_design(path, self.differentiator, vars(self))

    @classmethod
    def load(cls, path: PathLike) -> "Design":
        """Read a file that `save` wrote."""
        return read_design(path, Design)


def _from_fields(document: object) -> Design:
    """A pickled design. Pickles hold the name of this function, so it must stay."""
    return from_document(document, Design)


# What can be run on samples: a design, a bare differentiator, or a result that holds either.
DesignLike: TypeAlias = Design | DifferentiatorLike


def as_design(given: DesignLike, method: str | None = None, period: float | None = None) -> Design:
    """The design that ``given`` stands for, with another ``method`` or ``period`` if there is one.

    A bare differentiator gets a design with the plain step.
    """
    held = getattr(given, "design", given)
    if isinstance(held, Design):
        design = held
    else:
        design = Design(_checked_differentiator(getattr(held, "differentiator", held)))
    if method is not None and method != design.method:
        # These parts exist only for the implicit method.
        design = design.replace(method=method, tracking=None, moving_start=None, uneven=None)
    return design if period is None else design.replace(period=period)


def _checked_differentiator(value: object) -> Differentiator:
    expected = "a Design or a Differentiator"
    if isinstance(value, str | os.PathLike):
        expected += " (Design.load reads a file)"
    return instance(value, Differentiator, expected)


def input_limits(design: Design) -> dict[str, float]:
    """The "noise" and the "bound" for which a design's peak was last bounded, or it was made.

    A key is left out if the design's origin does not record it.
    """
    peak = design.origin.get("peak")
    record = peak if isinstance(peak, dict) else design.origin
    return {
        key: record[key] for key in ("noise", "bound") if isinstance(record.get(key), float | int)
    }


def rules_of(design: Design) -> Rules:
    """What the step needs of a design, but for its gains."""
    start = None
    if design.moving_start is not None:
        start = start_rule(design.moving_start, design.dt, design.peak_bound)
    uneven = None
    if design.uneven is not None:
        uneven = uneven_rule(design.uneven, design.dt, design.order, design.filter_order)
    return Rules(design.method, design.filter_order, design.period, design.tracking, start, uneven)
