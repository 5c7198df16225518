"""The smoothing spline of a recording, whose slope stands in for the true derivative in a fit.

`spline` computes it, `width` chooses how smooth it is, and `hum` may widen it. This module decides
which samples it goes through, for times that are not even. Time is in usual steps.

- Bunched samples are *pooled*: the spline goes through the mean of each bunch. Errors within one
  are seldom independent, since its samples have waited for the same packet, or flicker about one
  threshold. Cross-validation would take that pattern for signal.
- A sample far closer to the last than usual is left out.
- Noiseless samples at very uneven steps, as a simulator writes them, are interpolated.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import CubicHermiteSpline

from .hum import find_hum
from .spline import Piece, residual, smooth
from .timing import is_uneven, stamped_on_arrival, without_pauses
from .width import FEWEST, best_width

# A sample within this share of the median step of the last adds no information, and would spoil the
# condition number of the spline's system.
_CLOSEST = 0.05

# A simulator's steps vary by more than this factor between these quantiles, and no one width suits
# its corners.
_ADAPTIVE = 4.0
_STEP_QUANTILES = (0.05, 0.95)

# Its samples count as noiseless if their roughness is below this share of the spline's residual.
_NOISELESS = 0.05

# A pool spans at most this share of the gaps between the bunches: just under half of one.
_POOL = 0.45

# If the spline then leaves more than this multiple of their roughness, the pools hide signal.
_HIDDEN = 1.5

# They are then made finer by this factor, up to so many trials in all.
_FINER = 4.0
_POOL_TRIALS = 4

# Pooling is not worth it if a smaller share of the steps lies within pools.
_BUNCHED = 0.05

# Roughness is taken from so many neighbouring samples, whose divided difference is 0 on any cubic.
_STENCIL = 5

# The median absolute value of Gaussian noise, over its standard deviation.
_MEDIAN_PER_DEVIATION = 0.6745


class Smoothed(NamedTuple):
    """What the spline finds, in the units that it was given."""

    slopes: np.ndarray  # (window, time); NaN at a sample that was left out
    width: float  # 0 if it interpolates
    noise: float  # RMS
    hum: float | None  # the period of an oscillation that was taken for noise
    reach: float = 0.0  # samples within this time of each other were pooled


def smoothed_slopes(times: np.ndarray, samples: np.ndarray, filtering: bool) -> Smoothed:
    """Smooth ``samples`` (window, time), with one width for all. With ``filtering``, hum is noise.

    ``times`` has the same shape, and its usual step is 1.
    """
    through_pools = _through_pools(times, samples, filtering)
    if through_pools is not None:
        return through_pools

    used = np.array([_apart(t) for t in times])
    pieces = [Piece(t[keep], x[keep]) for t, x, keep in zip(times, samples, used, strict=True)]
    width, hum = _width_and_hum(pieces, filtering)
    left = residual(pieces, width)
    noise = float(np.sqrt(left.squares / left.freedom))

    short_step, long_step = np.quantile(np.diff(times), _STEP_QUANTILES)
    if long_step > _ADAPTIVE * short_step and not hum:
        roughness = max(map(_roughness, times, samples))
        if roughness < _NOISELESS * noise:
            slopes = np.array([smooth(t, x, 0.0)[1] for t, x in zip(times, samples, strict=True)])
            return Smoothed(slopes, width=0.0, noise=roughness, hum=None)

    slopes = np.full(samples.shape, np.nan)
    slopes[used] = np.concatenate([smooth(t, x, width)[1] for t, x in pieces])
    return Smoothed(slopes, width, noise, hum)


def curve(t: np.ndarray, x: np.ndarray, width: float, reach: float) -> CubicHermiteSpline:
    """The spline of this width through the samples ``x`` (time,), pooled within ``reach``."""
    knots = _knots(t, x, reach, interpolating=width == 0)
    values, slopes = smooth(knots.t, knots.x, width)
    return CubicHermiteSpline(knots.t, values, slopes)


def _width_and_hum(pieces: Sequence[Piece], filtering: bool) -> tuple[float, float | None]:
    """The width, and the period of any hum that it leaves out."""
    width = best_width(pieces)
    hum = find_hum(pieces, width) if filtering else None
    return (width, None) if hum is None else (hum.width, hum.period)


def _through_pools(times: np.ndarray, samples: np.ndarray, filtering: bool) -> Smoothed | None:
    """The spline through the means of bunches; None without any, or if they hide some signal."""
    windows = [Piece(t, x) for t, x in zip(times, samples, strict=True)]
    for reach in _reaches(np.diff(times).ravel()):
        pieces = [_knots(t, x, reach) for t, x in windows]
        if min(len(piece.t) for piece in pieces) < FEWEST:
            continue
        width, hum = _width_and_hum(pieces, filtering)
        splines = [curve(t, x, width, reach) for t, x in windows]
        values = np.array([spline(t) for spline, t in zip(splines, times, strict=True)])
        noise = float(np.sqrt(np.mean(np.square(samples - values))))
        # Wrong times and hum both leave more than the roughness, with no signal hidden.
        wrong_times = any(stamped_on_arrival(x, np.diff(t, prepend=t[0] - 1)) for t, x in windows)
        if wrong_times or hum or noise <= _HIDDEN * max(map(_roughness, times, samples)):
            slopes = np.array([spline(t, 1) for spline, t in zip(splines, times, strict=True)])
            return Smoothed(slopes, width, noise, hum, reach)
    return None


def _reaches(steps: np.ndarray) -> list[float]:
    """The spans of the pools to try, from the widest down. Even steps have none."""
    if not is_uneven(steps):
        return []
    # The gap between bunches is the step such that longer ones fill half of the time.
    ordered = np.sort(without_pauses(steps))
    gap = ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]
    reaches = _POOL * gap / _FINER ** np.arange(_POOL_TRIALS)
    return [float(reach) for reach in reaches if np.mean(steps < reach) > _BUNCHED]


def _knots(t: np.ndarray, x: np.ndarray, reach: float, interpolating: bool = False) -> Piece:
    """The points that the spline goes through. To interpolate, they need only be distinct."""
    pools = _pooled(t, x, reach)
    used = _apart(pools.t, closest=0 if interpolating else _CLOSEST)
    return Piece(pools.t[used], pools.x[used])


def _apart(t: np.ndarray, closest: float = _CLOSEST) -> np.ndarray:
    """Which times come over this share of the median step after the one before."""
    return np.diff(t, prepend=-np.inf) > closest * np.median(np.diff(t))


def _pooled(t: np.ndarray, x: np.ndarray, reach: float) -> Piece:
    """The mean times and values of runs of samples, each of which spans less than ``reach``."""
    if reach == 0:
        return Piece(t, x)
    # A pool opens after each gap, and again whenever a time ``reach`` has passed since that gap.
    after_gap = np.diff(t, prepend=-np.inf) >= reach
    since_gap = t - np.maximum.accumulate(np.where(after_gap, t, -np.inf))
    opens = after_gap | (np.diff(since_gap // reach, prepend=0) != 0)
    pool = np.cumsum(opens) - 1
    counts = np.bincount(pool)
    return Piece(np.bincount(pool, t) / counts, np.bincount(pool, x) / counts)


def _roughness(t: np.ndarray, x: np.ndarray) -> float:
    """The RMS noise of ``x`` (time,) where it moves, from its fourth divided differences.

    This needs no spline, and the median of the differences ignores corners.
    """
    times = sliding_window_view(t, _STENCIL)
    values = sliding_window_view(x, _STENCIL)
    # Sample i has the weight 1/∏(tᵢ − tⱼ) over j ≠ i. The identity fills the place of j = i.
    weights = 1 / np.prod(times[:, :, None] - times[:, None] + np.eye(_STENCIL), axis=2)
    # With weights of norm 1, a difference of independent noise has the noise's own variance.
    sizes = np.abs(np.sum(weights * values, axis=1)) / np.linalg.norm(weights, axis=1)
    moving = np.ptp(values, axis=1) > 0
    if not moving.any():
        return np.inf
    return float(np.median(sizes[moving]) / _MEDIAN_PER_DEVIATION)
