"""Gains from a recording."""

import contextlib
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from hdiff_jax._core import defaults
from hdiff_jax._core.arguments import whole
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import ConvergenceError, InputError, warn
from hdiff_jax._core.precision import in_float64
from hdiff_jax._signals.design.design import MAX_ORDER, Design, in_physical_units
from hdiff_jax._signals.running.stream import Stream
from hdiff_jax._signals.samples import as_samples, as_steps, unit_of
from hdiff_jax._signals.step.step import checked_options
from hdiff_jax._signals.step.uneven import MAX_JITTER, Uneven, matched_rate

from .bandwidth import best_rate, error_of
from .calibration import calibrated
from .checks import check_reference, check_spread, check_stamps, period_of, report_faults
from .cleaning import cleaned, motion
from .descent import Shape, Windows, best_gains
from .excerpt import Excerpt, excerpt
from .timing import for_steps, is_ragged, is_uneven, usual_step

# order="auto" goes no higher: each state more costs seconds, and seldom gains anything.
_AUTO_ORDER, _AUTO_FILTER_ORDER = 4, 2

# One state more must lower the error by this factor.
_WORTHWHILE = 0.995


class _Candidate(NamedTuple):
    """Gains in the units of the excerpt, and their error."""

    gains: Differentiator
    uneven: Uneven | None  # None if the steps are even, and tell nothing of it
    rms: float


@in_float64
def fit(
    x: Any,
    dt_or_t: Any,
    *,
    reference: Any = None,
    d: float | None = None,
    fit_d: bool = False,
    order: int | Literal["auto"] = 2,
    filter_order: int | None = None,
    known: Any = None,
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
    first, last = _shapes(order, filter_order, known is not None)
    auto, fixed_d = order == "auto", defaults.DEGREE if d is None else d
    fixed_d = Differentiator(fixed_d, np.ones(sum(first))).d
    x = as_samples(x)
    if x.size != len(x):
        raise InputError(f"fit takes one signal, got the shape {x.shape}; fit each by itself")
    x, steps = x.ravel(), as_steps(dt_or_t, len(x))
    reference, known = _beside(x, reference, "reference"), _beside(x, known, "known input")

    # Tracking carries the derivatives across a jump, so the gains are for what lies between.
    wrap = period_of(x, period)
    signal = cleaned(x, steps, wrap)
    report_faults(signal)
    check_stamps(signal)
    rest, step = signal.x, usual_step(signal.steps)
    if reference is not None:
        check_reference(x, dt_or_t, reference, wrap)
        reference = reference[signal.rows] * step
    if known is not None:
        moved, speed = (part[signal.rows] for part in motion(known, steps, first[0])[:2])
        rest, reference = rest - moved, None if reference is None else reference - speed * step
    dt, time_unit = usual_step(steps), unit_of(dt_or_t, time_unit)
    origin: dict[str, Any] = {"made_by": "fit", "method": method}

    if np.ptp(rest) == 0:
        warn("the signal is constant: any gains give a derivative of 0, so these are arbitrary")
        gains = Differentiator(fixed_d, np.poly(-np.ones(sum(first)))[1:], 1 / step)
        uneven = Uneven(1 / step, MAX_JITTER) if method == "implicit" else None
        design = Design(gains, method=method, filter_order=first[1], uneven=uneven)
    else:
        part = excerpt(rest, signal.steps / step, reference, filtering=last[1] > 0)
        if part.spline.hum and reference is None:
            warn(
                f"an oscillation with a period of about {part.spline.hum * step:.2g} is taken "
                "for hum. If it is part of the signal, fit without filtering (--filter-order 0)"
            )
        degree = None if fit_d or (auto and d is None) else fixed_d
        tried, shape = _choose(
            lambda at: _best(part.windows, at, degree, method, at != first, progress),
            first,
            last,
        )
        best = tried[shape]
        # The first state is the signal integrated once for each filtering order.
        gains = in_physical_units(best.gains, part.unit * step ** shape[1], step)
        design = Design(gains, dt=dt, method=method, filter_order=shape[1])
        if method == "implicit":
            design = _completed(design, best, rest, signal.steps, step)
        errors = {key: one.rms * part.unit / step for key, one in tried.items()}
        origin |= {
            "target": "smoothing spline" if reference is None else "reference",
            "samples": part.rows.size,
            "rms_from_target": errors[shape],
            "noise_rms": part.spline.noise * part.unit,
            **_measured(design, part, rest, signal.steps, step),
        }
        if best.uneven is not None:
            origin["uneven_steps"] = True
        if auto:
            origin["tried"] = [
                {"order": n, "filter_order": m, "rms_from_target": rms}
                for (n, m), rms in errors.items()
            ]
        check_spread(origin["rms_from_samples"], signal.x)
    return design.replace(
        dt=dt, time_unit=time_unit, period=period, known_input=known is not None, origin=origin
    )


def _shapes(order: Any, filter_order: Any, known: bool) -> tuple[Shape, Shape]:
    """The first and the last shape that the fit may choose."""
    auto = isinstance(order, str)
    if auto and order != "auto":
        raise InputError(f'order must be a whole number or "auto", got {order!r}')
    n = 2 if auto else whole("order", order, 2, MAX_ORDER)
    m = 0 if filter_order is None else whole("filter_order", filter_order, 0, MAX_ORDER - n)
    highest = min(_AUTO_ORDER, MAX_ORDER - m) if auto and not known else n
    return (n, m), (highest, _AUTO_FILTER_ORDER if auto and filter_order is None else m)


def _beside(x: np.ndarray, column: Any, name: str) -> np.ndarray | None:
    if column is None:
        return None
    column = as_samples(column, name)
    if column.size != len(x):
        raise InputError(f"there are {len(x)} samples, but {column.size} in the {name}")
    if np.isnan(column).all():
        raise InputError(f"the {name} has no values")
    return column.ravel()


def _best(
    windows: Windows, shape: Shape, d: float | None, method: str, quick: bool, progress: bool
) -> _Candidate:
    """The best gains of one shape. On uneven steps, those made for such steps compete."""
    steps = windows.steps.ravel()
    if method == "explicit" or not is_uneven(steps):
        gains, rms = best_gains(windows, shape, d, method, quick, progress)
        return _Candidate(gains, None, rms)
    gains, strict, rms = best_rate(windows, shape, d or 0.0)
    weighed = _Candidate(gains, strict, rms)
    if is_ragged(steps):
        # The homogeneous step would hardly ever run.
        return weighed
    with contextlib.suppress(ConvergenceError):
        gains = best_gains(windows, shape, d, method, quick, progress)[0]
        lenient = Uneven(strict.rate, MAX_JITTER)
        if (rms := error_of(windows, gains, lenient, shape[1])) < weighed.rms:
            return _Candidate(gains, lenient, rms)
    return weighed


def _completed(
    design: Design, best: _Candidate, x: np.ndarray, steps: np.ndarray, step: float
) -> Design:
    """``design`` with its tracking thresholds and its gains for uneven steps."""
    # The excerpt's unit is about the noise, which will do until the usual miss is measured.
    uneven = best.uneven or Uneven(matched_rate(best.gains, 1.0, 1.0), MAX_JITTER)
    design = design.replace(uneven=uneven._replace(rate=uneven.rate / step))
    design = calibrated(design, x, steps)
    return design if best.uneven else design.with_uneven_steps()


def _choose(
    best: Callable[[Shape], _Candidate], shape: Shape, last: Shape
) -> tuple[dict[Shape, _Candidate], Shape]:
    """Raise the order while that pays, then the filtering order. Returns all fits, and the best."""
    tried = {shape: best(shape)}
    for dn, dm in ((1, 0), (0, 1)):
        while (more := (shape[0] + dn, shape[1] + dm))[0] <= last[0] and more[1] <= last[1]:
            # More states narrow the range of d, and may have no stable gains.
            with contextlib.suppress(ConvergenceError, InputError):
                tried[more] = best(more)
            if more not in tried or tried[more].rms > _WORTHWHILE * tried[shape].rms:
                break
            shape = more
    return tried, shape


def _measured(
    design: Design, part: Excerpt, x: np.ndarray, steps: np.ndarray, step: float
) -> dict[str, float | None]:
    """Run the design on the excerpt: its RMS distance from the samples, and its lag.

    The lag is the delay of the target that brings it closest to the estimated slope.
    """
    design = for_steps(design, x, steps)
    runs = np.array([Stream(design).process(x[rows], steps[rows]) for rows in part.rows])
    slopes, target = runs[..., 1] * step / part.unit, part.windows.target
    counts, times = ~np.isnan(target), np.cumsum(part.windows.steps, axis=1)
    rms = float(np.sqrt(np.mean((runs[..., 0] - x[part.rows])[counts] ** 2)))
    rows = zip(times, slopes, target, counts, strict=True)
    windows = [(t[k], y[k], goal[k]) for t, y, goal, k in rows if k.any()]

    def error(lag: float) -> float:
        return sum(np.sum((y - np.interp(t - lag, t, goal)) ** 2) for t, y, goal in windows)

    # A slope that varies less than the error shows no delay.
    if error(0) >= np.nansum((target - np.nanmean(target)) ** 2):
        return {"rms_from_samples": rms, "lag": None}
    reach = 1.0
    while reach < target.shape[1] and error(2 * reach) < error(reach / 2):
        reach *= 2
    lag = minimize_scalar(error, bounds=(0, 2 * reach), options={"xatol": 1e-3}).x
    return {"rms_from_samples": rms, "lag": round(float(lag), 2) * step}
