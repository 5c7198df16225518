"""The part of a recording that a fit looks at, in units of its noise and step."""

from typing import NamedTuple

import numpy as np

from hdiff_jax._core.exceptions import InputError

from .descent import Windows
from .smoother import Smoothed, smoothed_slopes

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


class Excerpt(NamedTuple):
    """What a fit minimises, and what the smoother found on the way."""

    windows: Windows
    rows: np.ndarray  # of the recording, (window, time)
    unit: float  # of the signal; the unit of time is the usual step
    spline: Smoothed


def excerpt(
    x: np.ndarray, steps: np.ndarray, reference: np.ndarray | None = None, filtering: bool = False
) -> Excerpt:
    """Windows of a recording whose usual step is 1, with their target."""
    for count, length in _PLANS:
        rows = _windows(x, reference, count, length)
        samples = x[rows] - x[rows[:, :1]]
        # About the noise, so that d and the rate can be fitted apart. A clean signal has none.
        unit = max(np.abs(np.diff(samples, 2)).mean() / 2, np.abs(np.diff(samples)).mean() / 1e3)
        unit = unit or np.ptp(x) or 1.0
        samples = _rounded(samples / unit, _SAMPLE_GRID)
        spacing = np.maximum(_rounded(steps[rows], _FINE_GRID), _FINE_GRID)
        spline = smoothed_slopes(np.cumsum(spacing, axis=1), samples, filtering)
        if len(rows) == 1 or spline.width * _WIDTHS_IN_WINDOW < length:
            break
    target = spline.slopes if reference is None else reference[rows] / unit
    target = _rounded(target, _FINE_GRID * _SAMPLE_GRID)
    # The start-up is left out: 5% of a window, but 50 samples of a short one that has 400.
    length = rows.shape[1]
    target[:, : max(length // 20, min(50, length // 8))] = np.nan
    if reference is None:
        # A spline's slope is poor at its ends.
        target[:, length - min(int(2 * spline.width), length // 20) :] = np.nan
    if np.isnan(target).all():
        raise InputError("the reference has no values beside samples after the start-up")
    return Excerpt(Windows(samples, spacing, target), rows, float(unit), spline)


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
