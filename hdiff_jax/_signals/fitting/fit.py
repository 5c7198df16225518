"""Gains from a recording: those whose first derivative comes closest to a target.

A user seldom knows bounds on the noise and on the motion, but has a recording, which shows both.
The true derivative is seldom known either. A smoothing spline sees the future too, and is a few
times more accurate than any causal estimate, so its slope stands in for the truth.

The search runs on an `Excerpt`, in whose units the usual step is 1 and the noise about 1. Its
gains are then put into the units of the recording, so those units do not affect the result.
"""

from typing import Literal, NamedTuple

import numpy as np

from hdiff_jax._core import defaults
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError, warn
from hdiff_jax._core.files import Json
from hdiff_jax._core.precision import in_float64
from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.design.units import in_physical_units
from hdiff_jax._signals.samples import Samples, Times, as_samples, as_steps, unit_of
from hdiff_jax._signals.step.options import checked_options
from hdiff_jax._signals.step.uneven import MAX_JITTER, Uneven, matched_rate

from .calibration import calibrated
from .checks import check_reference, check_spread, check_stamps, report_faults
from .choice import Choice, Contender, chosen_gains, order_range
from .cleaning import cleaned
from .descent import Orders
from .excerpt import Excerpt, excerpt
from .known_input import motion
from .lag import Performance, performance
from .timing import usual_step
from .wrapping import period_of


class _Prepared(NamedTuple):
    """A recording without its faults, and without the motion that a known input causes."""

    x: np.ndarray  # (time,)
    steps: np.ndarray  # (time,), longer where samples were left out
    step: float  # the usual one of them
    reference: np.ndarray | None  # (time,), the slope per usual step
    with_known_motion: np.ndarray  # (time,), ``x`` before that motion was taken out


@in_float64
def fit(
    x: Samples,
    dt_or_t: Times,
    *,
    reference: Samples | None = None,
    d: float | None = None,
    fit_d: bool = False,
    order: int | Literal["auto"] = 2,
    filter_order: int | None = None,
    known: Samples | None = None,
    method: str = "implicit",
    period: float | None = None,
    time_unit: str | None = None,
    progress: bool = False,
) -> Design:
    """The gains with the least RMS error of the first derivative on one recording.

    Without a ``reference``, the target is the slope of a smoothing spline that sees the whole
    recording. The design's ``origin`` gives the noise found and the lag. A fit carries no error
    bound. Rescaling the signal or its time rescales the gains and changes nothing else.

    Args:
        x: the samples of one signal, NaN where missing.
        dt_or_t: the time between samples, or the time of each.
        reference: the true first derivative at each sample, NaN where unknown.
        d: the degree. The default is −0.5, unless it is fitted.
        fit_d: whether to fit the degree too.
        order: the number of estimates: the signal and order − 1 derivatives. "auto" chooses it,
            and with it ``d`` and ``filter_order`` unless they are given.
        filter_order: how many more states filter the samples, against hum and vibration.
        known: for each sample, the known part of derivative ``order`` since the sample before,
            such as a commanded acceleration. With "auto" the order is then 2.
        method: the step that will run, "implicit" or "explicit".
        period: for a wrapped signal, such as an angle, its period.
        time_unit: the unit of numeric times, for the design to record: "ns", "us", "ms", "s",
            "min" or "h". Timestamps are in seconds.
        progress: whether to show progress on stderr.

    >>> t = np.arange(400) * 0.01
    >>> noisy = np.sin(t) + 0.01 * np.random.default_rng(0).normal(size=400)
    >>> round(fit(noisy, t).origin["noise_rms"], 2)
    0.01
    """
    period = checked_options(method, period)
    first, last = order_range(order, filter_order, known is not None)
    auto = order == "auto"
    # Making a differentiator checks that the degree suits the order.
    fixed_d = Differentiator(defaults.DEGREE if d is None else d, np.ones(first.states)).d
    d_is_free = fit_d or (auto and d is None)

    x = as_samples(x)
    if x.size != len(x):
        raise InputError(f"fit takes one signal, got the shape {x.shape}; fit each by itself")
    x = x.ravel()
    steps = as_steps(dt_or_t, len(x))
    reference = _column(reference, "reference", len(x))
    known = _column(known, "known input", len(x))
    signal = _prepared(x, dt_or_t, steps, reference, known, first.order, period)
    dt = usual_step(steps)
    time_unit = unit_of(dt_or_t, time_unit)

    origin: dict[str, Json] = {"made_by": "fit", "method": method}
    if np.ptp(signal.x) == 0:
        warn("the signal is constant: any gains give a derivative of 0, so these are arbitrary")
        design = _arbitrary_design(fixed_d, first, method, signal.step)
    else:
        part = _excerpt_of(signal, filtering=last.filter_order > 0)
        degree = None if d_is_free else fixed_d
        choice = chosen_gains(part.windows, first, last, degree, method, progress)
        design = _design_of(choice, part.unit, signal, method, dt)
        measured = performance(design, part, signal.x, signal.steps, signal.step)
        origin |= _record(choice, part, signal, measured, auto)
        check_spread(measured.rms_from_samples, signal.with_known_motion)
    return design.replace(
        dt=dt, time_unit=time_unit, period=period, known_input=known is not None, origin=origin
    )


def _column(values: Samples | None, name: str, count: int) -> np.ndarray | None:
    """An optional argument with one value for each of ``count`` samples."""
    if values is None:
        return None
    column = as_samples(values, name)
    if column.size != count:
        raise InputError(f"there are {count} samples, but {column.size} in the {name}")
    if np.isnan(column).all():
        raise InputError(f"the {name} has no values")
    return column.ravel()


def _prepared(
    x: np.ndarray,
    dt_or_t: Times,
    steps: np.ndarray,
    reference: np.ndarray | None,
    known: np.ndarray | None,
    order: int,
    period: float | None,
) -> _Prepared:
    """The recording as the fit needs it, with warnings of what is odd. All arrays are (time,)."""
    period = period_of(x, period)
    # Tracking carries the derivatives across a jump, so the gains are for what lies between.
    signal = cleaned(x, steps, period)
    report_faults(signal)
    check_stamps(signal)
    step = usual_step(signal.steps)
    if reference is not None:
        check_reference(x, dt_or_t, reference, period)
        reference = reference[signal.rows] * step
    rest = signal.x
    if known is not None:
        distance, speed, *_ = motion(known, steps, order)
        rest = rest - distance[signal.rows]
        if reference is not None:
            reference = reference - speed[signal.rows] * step
    return _Prepared(rest, signal.steps, step, reference, with_known_motion=signal.x)


def _arbitrary_design(d: float, orders: Orders, method: str, step: float) -> Design:
    """Gains that at d = 0 put every pole at −1/step."""
    gains = Differentiator(d, np.poly(-np.ones(orders.states))[1:], 1 / step)
    uneven = Uneven(1 / step, MAX_JITTER) if method == "implicit" else None
    return Design(gains, method=method, filter_order=orders.filter_order, uneven=uneven)


def _excerpt_of(signal: _Prepared, filtering: bool) -> Excerpt:
    """The excerpt, with a warning if its target leaves out an oscillation."""
    part = excerpt(signal.x, signal.steps / signal.step, signal.reference, filtering)
    if part.spline.hum and signal.reference is None:
        warn(
            f"an oscillation with a period of about {part.spline.hum * signal.step:.2g} is taken "
            "for hum. If it is part of the signal, fit without filtering (--filter-order 0)"
        )
    return part


def _design_of(choice: Choice, unit: float, signal: _Prepared, method: str, dt: float) -> Design:
    """The chosen gains in the units of the recording. The excerpt's signal is in ``unit``."""
    m = choice.orders.filter_order
    # The first state is the signal integrated once for each filtering order.
    gains = in_physical_units(choice.best.gains, unit * signal.step**m, signal.step)
    design = Design(gains, dt=dt, method=method, filter_order=m)
    return design if method == "explicit" else _completed(design, choice.best, signal)


def _completed(design: Design, best: Contender, signal: _Prepared) -> Design:
    """``design`` with its tracking thresholds and its gains for uneven steps."""
    # If those gains were not fitted, they follow from the usual miss, which is measured by running
    # the design. The excerpt's unit is about the noise, and will do for that run.
    uneven = best.uneven or Uneven(matched_rate(best.gains, miss=1.0, dt=1.0), MAX_JITTER)
    design = design.replace(uneven=uneven._replace(rate=uneven.rate / signal.step))
    design = calibrated(design, signal.x, signal.steps)
    return design if best.uneven else design.with_uneven_steps()


def _record(
    choice: Choice, part: Excerpt, signal: _Prepared, measured: Performance, auto: bool
) -> dict[str, Json]:
    """What `Design.origin` says of a fit, in the units of the recording."""
    errors = {orders: one.rms * part.unit / signal.step for orders, one in choice.tried.items()}
    record: dict[str, Json] = {
        "target": "smoothing spline" if signal.reference is None else "reference",
        "samples": part.rows.size,
        "rms_from_target": errors[choice.orders],
        "noise_rms": part.spline.noise * part.unit,
        "rms_from_samples": measured.rms_from_samples,
        "lag": measured.lag,
    }
    if choice.best.uneven is not None:
        record["uneven_steps"] = True
    if auto:
        record["tried"] = [
            {"order": orders.order, "filter_order": orders.filter_order, "rms_from_target": rms}
            for orders, rms in errors.items()
        ]
    return record
