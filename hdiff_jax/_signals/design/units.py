"""The units of a design: gains for them, and whether they suit the samples that it is to run on."""

import math

import numpy as np

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import warn
from hdiff_jax._signals.samples import SECONDS

from .design import Design

# Two steps or scales that differ by this factor are taken to be in different units. Units of time
# differ by 60 or more, while one sensor's step or scale varies by far less.
_OTHER_UNIT = 20

# The longest step, as a share of the time scale T of a design from bounds. The sampling lag, dt·D/2
# at order 2, is then under a tenth of the RMS bound.
_FINE_STEP = 0.25

# A step within this share of the design's is the same one, as measured from the times of a log.
_MEASURED_STEP = 0.01


def in_physical_units(unit: Differentiator, signal: float, time: float) -> Differentiator:
    """``unit`` works in units of ``signal`` and ``time``; this is the same filter without them.

    Each correction kᵢ·|e|^(1 + i·d/r₁) must have the unit signal/timeⁱ, so L is multiplied by
    signal^(−d/r₁)/time.
    """
    # `Differentiator` refuses a gain that has left the range of a float.
    with np.errstate(over="ignore", under="ignore"):
        scaling = unit.L * np.float64(signal) ** (-unit.d / unit.weights[0]) / time
        return Differentiator(unit.d, unit.replace(L=scaling).gains)


def in_same_unit(value: float, expected: float) -> bool:
    """Whether ``value`` is too near the positive ``expected`` one to be in another unit."""
    return expected / _OTHER_UNIT < value < expected * _OTHER_UNIT


def time_factor(design: Design, unit: str | None) -> float:
    """How many of the design's units of time make one of the samples'; 1 if either is unknown."""
    if unit is None or design.time_unit is None or design.time_unit == unit:
        return 1.0
    warn(
        f"the design's unit of time is {design.time_unit}, but these times are in {unit}. They "
        f"are converted for it, and the derivatives are per {unit}"
    )
    return SECONDS[unit] / SECONDS[design.time_unit]


def check_step(design: Design, dt: float) -> None:
    """Warn if a design is to run at a step far from its own, or too long for its time scale."""
    if design.dt is not None and not in_same_unit(dt, design.dt):
        unit = f" {design.time_unit}" if design.time_unit else ""
        warn(
            f"the design is for a step of {design.dt:.4g}{unit}, but this one is {dt:.4g}. If the "
            "times are in another unit, convert them (--time-unit)"
        )
    time_scale = design.origin.get("time_scale")
    if isinstance(time_scale, float) and dt > _FINE_STEP * time_scale:
        _warn_of_coarse_step(design, dt, longest=_FINE_STEP * time_scale)


def _warn_of_coarse_step(design: Design, dt: float, longest: float) -> None:
    """Gains and an RMS bound are for continuous time. Only a peak bound allows for its step."""
    own_step = design.dt is not None and math.isclose(dt, design.dt, rel_tol=_MEASURED_STEP)
    if not (own_step and design.peak_bound):
        warn(
            f"dt = {dt:.4g} is too coarse for this design, whose gains are for short steps: the "
            f"error may be larger than it says. Sample at dt <= {longest:.4g}, or design for "
            "this dt"
        )
    elif design.rms_bound:
        warn(
            f"dt = {dt:.4g} is too coarse for this design's RMS bound, which is for short steps: "
            "the error may be larger than it says. Its peak bound holds"
        )
