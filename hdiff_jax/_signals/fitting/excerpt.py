"""The part of a recording that a fit looks at, in units of its noise and step, with its target.

A fit runs over its samples some hundred times. To bound that time, a long recording is represented
by a few windows, which range from its liveliest part to its quiet ones. The *target* is the slope
that the differentiator should give: a reference if there is one, and else that of the `smoother`.
"""

from typing import NamedTuple

import numpy as np

from hdiff_jax._core.exceptions import InputError

from .smoother import Smoothed, smoothed_slopes


class _Plan(NamedTuple):
    windows: int  # their number
    length: int  # of each, in samples


# The second plan is for signals so oversampled that the first's windows see too little of them.
_PLANS = (_Plan(windows=8, length=2**12), _Plan(windows=2, length=2**16))

# A window should span this many widths of the smoother.
_WIDTHS_IN_WINDOW = 100

# A clean signal has no noise to be its unit. The unit is at least its mean move over this.
_MOST_UNITS_IN_A_MOVE = 1e3

# For d < 0 the error is rough in the gains, and a change in the last digit of the data can end the
# descent elsewhere in its flat valley. So the fit sees the data rounded to these grids, which makes
# them the same numbers in any unit. They are shares of the noise and of the usual step.
_SAMPLE_GRID = 2.0**-8
_STEP_GRID = 2.0**-14
_TARGET_GRID = _SAMPLE_GRID * _STEP_GRID

# For the same reason, windows are ranked by so many decimals of their share of the widest range.
_RANGE_DECIMALS = 6

# The start-up does not count. It is taken to last for one in so many samples of a window.
_START_UP_ONE_IN = 20

# In a short window it lasts for so many samples, but for no more than one in so many.
_START_UP_SAMPLES = 50
_SHORT_START_UP_ONE_IN = 8

# A spline's slope is poor within so many widths of its end, and does not count there either.
_END_WIDTHS = 2


class Windows(NamedTuple):
    """Stretches of a recording. Each array has the shape (window, time)."""

    samples: np.ndarray  # from 0 at the start of each window
    steps: np.ndarray
    target: np.ndarray  # NaN where it does not count


class Excerpt(NamedTuple):
    """What a fit minimises, and what the smoother found on the way."""

    windows: Windows
    rows: np.ndarray  # (window, time), the indices in the recording
    unit: float  # of the signal; the unit of time is the usual step
    spline: Smoothed


def excerpt(
    x: np.ndarray, steps: np.ndarray, reference: np.ndarray | None = None, filtering: bool = False
) -> Excerpt:
    """Windows of a recording whose usual step is 1. All three arrays have the shape (time,).

    With ``filtering``, the smoother takes hum for noise.
    """
    for plan in _PLANS:
        rows = _window_rows(x, reference, plan)
        samples = x[rows] - x[rows[:, :1]]
        unit = _noise_unit(samples) or np.ptp(x) or 1.0
        samples = _rounded(samples / unit, _SAMPLE_GRID)
        spacing = np.maximum(_rounded(steps[rows], _STEP_GRID), _STEP_GRID)
        spline = smoothed_slopes(np.cumsum(spacing, axis=1), samples, filtering)
        if len(rows) == 1 or spline.width * _WIDTHS_IN_WINDOW < plan.length:
            break

    slopes = spline.slopes if reference is None else reference[rows] / unit
    target = _rounded(slopes, _TARGET_GRID)
    length = rows.shape[1]
    target[:, : _start_up(length)] = np.nan
    if reference is None:
        poor_end = min(int(_END_WIDTHS * spline.width), length // _START_UP_ONE_IN)
        target[:, length - poor_end :] = np.nan
    if np.isnan(target).all():
        raise InputError("the reference has no values beside samples after the start-up")
    return Excerpt(Windows(samples, spacing, target), rows, float(unit), spline)


def _window_rows(x: np.ndarray, reference: np.ndarray | None, plan: _Plan) -> np.ndarray:
    """Indices (window, time): all of a short recording, or windows from lively to quiet."""
    count, length = plan
    if len(x) <= count * length:
        return np.arange(len(x))[None]
    # The recording is tiled with windows, of which the last overlaps the one before.
    starts = np.minimum(np.arange(0, len(x), length), len(x) - length)
    if reference is not None:
        has_target = [not np.isnan(reference[start : start + length]).all() for start in starts]
        if any(has_target):
            starts = starts[has_target]
    ranges = np.array([np.ptp(x[start : start + length]) for start in starts])
    liveliness = np.round(ranges / (ranges.max() or 1), _RANGE_DECIMALS)
    ranked = starts[np.argsort(-liveliness, kind="stable")]
    even_ranks = np.arange(count) * len(ranked) // count
    return np.unique(ranked[even_ranks])[:, None] + np.arange(length)[None]


def _noise_unit(samples: np.ndarray) -> float:
    """About the noise in ``samples`` (window, time), from their second differences.

    At a miss of 1 the gains do not depend on d, so in this unit d and the rate can be fitted apart.
    """
    noise = np.abs(np.diff(samples, 2)).mean() / 2
    return max(noise, np.abs(np.diff(samples)).mean() / _MOST_UNITS_IN_A_MOVE)


def _start_up(length: int) -> int:
    """How many samples at the start of a window of this ``length`` do not count."""
    in_short_window = min(_START_UP_SAMPLES, length // _SHORT_START_UP_ONE_IN)
    return max(length // _START_UP_ONE_IN, in_short_window)


def _rounded(values: np.ndarray, grid: float) -> np.ndarray:
    return np.round(values / grid) * grid
