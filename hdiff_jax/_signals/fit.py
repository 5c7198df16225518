"""Gains from a recording."""

import warnings
from typing import Any

import numpy as np

from .. import _defaults
from .._differentiator import Differentiator
from .._errors import InputError, whole
from .._precision import in_float64
from .descent import Problem, best_gains
from .design_file import MAX_ORDER, Design, in_physical_units
from .samples import as_samples, as_steps
from .smoother import smoothed_slopes
from .step import checked_options

# With fewer, noise and signal cannot be told apart.
MIN_SAMPLES = 10

# A long recording is fitted on this many windows of this length, so the time is bounded. The
# second plan is for signals so oversampled that the first's windows see too little of them.
_PLANS = ((8, 2**12), (2, 2**16))

# A window should span this many widths of the smoother.
_WIDTHS_IN_WINDOW = 100

# For d < 0 the error is rough in the gains, and a change in the last digit of the data can end the
# descent elsewhere in its flat valley. So the fit sees samples and steps rounded to these shares
# of the noise and of the usual step, which makes them the same numbers in any unit.
_SAMPLE_GRID = 2.0**-8
_FINE_GRID = 2.0**-14


@in_float64
def fit(
    x: Any,
    dt_or_t: Any,
    *,
    reference: Any = None,
    d: float = _defaults.DEGREE,
    fit_d: bool = False,
    order: int = 2,
    method: str = "implicit",
    period: float | None = None,
    progress: bool = False,
) -> Design:
    """The gains with the least RMS error of the first derivative on one recording.

    Without a ``reference``, the target is the slope of a smoothing spline that sees the whole
    recording; that assumes noise which is independent from sample to sample. A fit carries no
    error bound. Rescaling the signal or its time rescales the gains and changes nothing else.

    Args:
        x: the samples of one signal, NaN where missing.
        dt_or_t: the time between samples, or the time of each.
        reference: the true first derivative at each sample, NaN where unknown.
        d: the degree, unless it is fitted.
        fit_d: whether to fit the degree too.
        order: the number of states: the signal and order − 1 derivatives.
        method: the step that will run, "implicit" or "explicit".
        period: for a wrapped signal, such as an angle, its period.
        progress: whether to show progress on stderr.

    >>> t = np.arange(400) * 0.01
    >>> noisy = np.sin(t) + 0.01 * np.random.default_rng(0).normal(size=400)
    >>> fit(noisy, t).origin["target"]
    'smoothing spline'
    """
    period = checked_options(method, period)
    d = Differentiator(d, np.ones(whole("order", order, 2, MAX_ORDER))).d
    x = as_samples(x)
    if x.size != len(x):
        raise InputError(f"fit takes one signal, got the shape {x.shape}; fit each by itself")
    present = ~np.isnan(x.ravel())
    if present.sum() < MIN_SAMPLES:
        raise InputError(
            f"too few samples to fit gains: {present.sum()}, and at least {MIN_SAMPLES} are "
            "needed. Record more, or give a design"
        )
    steps = as_steps(dt_or_t, len(x))
    dt = float(np.median(steps))
    if reference is not None:
        reference = as_samples(reference, "reference")
        if reference.size != len(x):
            raise InputError(f"there are {len(x)} samples, but {reference.size} in the reference")
        reference = reference.ravel()[present]

    # A missing sample changes nothing but the length of the next step.
    x = x.ravel()[present]
    if not present.all():
        steps = as_steps(np.cumsum(steps / dt)[present], len(x)) * dt
    x = x if period is None else np.unwrap(x, period=period)
    time_unit = float(np.median(steps))
    origin: dict[str, Any] = {"made_by": "fit", "method": method}
    if np.ptp(x) == 0:
        warnings.warn(
            "the signal is constant: any gains give a derivative of 0, so these are arbitrary",
            stacklevel=3,
        )
        shape = np.poly(-np.ones(order))[1:]
        return Design(Differentiator(d, shape, 1 / time_unit), dt=dt, origin=origin)

    problem, unit = _problem(
        x, steps / time_unit, None if reference is None else reference * time_unit
    )
    # Half of the admissible positive degrees: the weight r₁ vanishes at their end.
    degrees = (-1.0, 0.5 / (order - 1)) if fit_d else (d, d)
    diff, rms = best_gains(problem, order, degrees, method, progress)
    origin |= {
        "target": "smoothing spline" if reference is None else "reference",
        "samples": problem.samples.size,
        "rms_from_target": rms * unit / time_unit,
    }
    return Design(in_physical_units(diff, unit, time_unit), dt=dt, origin=origin)


def _problem(
    x: np.ndarray, steps: np.ndarray, reference: np.ndarray | None
) -> tuple[Problem, float]:
    """Windows of the recording with their target, and the unit of the signal in them."""
    for count, length in _PLANS:
        rows = _windows(x, reference, count, length)
        samples = x[rows] - x[rows[:, :1]]
        # About the noise, so that d and the rate can be fitted apart. A clean signal has none.
        unit = max(np.abs(np.diff(samples, 2)).mean() / 2, np.abs(np.diff(samples)).mean() / 1e3)
        unit = unit or np.ptp(x)
        samples = _rounded(samples / unit, _SAMPLE_GRID)
        spacing = np.maximum(_rounded(steps[rows], _FINE_GRID), _FINE_GRID)
        target, width = smoothed_slopes(np.cumsum(spacing, axis=1), samples)
        if len(rows) == 1 or width * _WIDTHS_IN_WINDOW < length:
            break
    if reference is not None:
        target = _rounded(reference[rows] / unit, _FINE_GRID * _SAMPLE_GRID)
    # The start from rest is left out: 5% of a window, but 50 samples of a short one that has 400.
    length = rows.shape[1]
    target[:, : max(length // 20, min(50, length // 8))] = np.nan
    if np.isnan(target).all():
        raise InputError("the reference has no values beside samples after the start-up")
    return Problem(samples, spacing, target), float(unit)


def _rounded(values: np.ndarray, grid: float) -> np.ndarray:
    return np.round(values / grid) * grid


def _windows(x: np.ndarray, reference: np.ndarray | None, count: int, length: int) -> np.ndarray:
    """Indices (window, time): all of a short recording, or windows from lively to quiet."""
    if len(x) <= count * length:
        return np.arange(len(x))[None]
    starts = np.minimum(np.arange(0, len(x), length), len(x) - length)
    if reference is not None:
        known = [not np.isnan(reference[start : start + length]).all() for start in starts]
        starts = starts[known] if any(known) else starts
    ranges = np.array([np.ptp(x[start : start + length]) for start in starts])
    # Rounding makes equal ranges tie in every unit of the signal.
    ranked = starts[np.argsort(-np.round(ranges / (ranges.max() or 1), 6), kind="stable")]
    chosen = np.unique(ranked[np.arange(count) * len(ranked) // count])
    return chosen[:, None] + np.arange(length)[None]
