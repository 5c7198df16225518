"""The part of a recording that a fit looks at, in units of its noise and step."""

import warnings

import numpy as np

from .._errors import InputError
from .descent import Problem
from .smoother import smoothed_slopes

# A long recording is fitted on this many windows of this length, so the time is bounded. The
# second plan is for signals so oversampled that the first's windows see too little of them.
_PLANS = ((8, 2**12), (2, 2**16))

# A window should span this many widths of the smoother.
_WIDTHS_IN_WINDOW = 100

# A glitch jumps, and jumps back, by this many times the usual move: no noise has such tails.
_GLITCH = 30

# For d < 0 the error is rough in the gains, and a change in the last digit of the data can end the
# descent elsewhere in its flat valley. So the fit sees samples and steps rounded to these shares
# of the noise and of the usual step, which makes them the same numbers in any unit.
_SAMPLE_GRID = 2.0**-8
_FINE_GRID = 2.0**-14


def glitches(x: np.ndarray) -> np.ndarray:
    """Lone samples far from both neighbours. One would outweigh all the rest in a squared error."""
    rows = np.flatnonzero(~np.isnan(x))
    moves = np.diff(x[rows])
    sizes = np.abs(moves)
    # A quantised signal at rest moves seldom; its quantum is then the usual move.
    usual = max(np.quantile(sizes, 0.9, method="lower"), sizes.min(initial=np.inf, where=sizes > 0))
    far = sizes > _GLITCH * usual
    lone = far[:-1] & far[1:] & (np.sign(moves[:-1]) != np.sign(moves[1:]))
    found = np.zeros(len(x), bool)
    found[rows[1:-1][lone]] = True
    if found.any():
        warnings.warn(
            f"{found.sum()} samples lie far from both neighbours, the first at index "
            f"{found.argmax()}. The fit leaves them out; if they are faults, mark them as missing",
            stacklevel=4,
        )
    return found


def excerpt(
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
