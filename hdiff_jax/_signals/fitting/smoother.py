"""The offline smoothing spline, whose slope also stands in for the true derivative in a fit.

It is the cubic spline g that minimises Σ(xₖ − g(tₖ))² + λ∫g″², in Reinsch's banded form.
SciPy's `make_smoothing_spline` gives the same curve, but loops over the samples in Python and
looks for λ only below the number of samples, which is too little for an oversampled signal.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import CubicHermiteSpline
from scipy.linalg import solveh_banded
from scipy.optimize import minimize_scalar

from .timing import is_uneven, stamped_on_arrival, without_pauses

# The spline averages over about λ^(1/4) steps. Below this width it interpolates.
_NARROWEST = 0.1

# The banded system has a condition number of about 16·width⁴, which must stay below 1/eps.
_WIDEST = 1000.0

# Samples far closer together than usual add no information and would spoil that condition number.
_CLOSEST = 0.05

# Thinning stops at a stride of 64, and before a piece is too short to tell noise from signal.
_STRIDES = (2, 4, 8, 16, 32, 64)
_FEWEST = 30

# Halving the samples widens the spline by 2^(1/9) for independent noise, and by about 2 otherwise.
_WIDENING = 1.35

# It raises the prediction error by up to √2 for correlated noise, as for a random walk. For a
# signal the factor is 2^1.5 where it has corners, and more where it is smooth.
_JUMP = 1.8

# A spline that leaves this share of the samples' spread unexplained takes the signal for noise.
WHOLE_SIGNAL = 0.6

# So does one that leaves this share, if the residual repeats. Quantisation repeats, but is smaller.
_WAVE = 0.15

# Hum is an oscillation under this share of the samples' spread, this many times faster than the
# rest, and with half of its power in so many spectral lines.
_HUM_SHARE, _HUM_SPEED, _HUM_LINES = 0.3, 10, 8

# A residual that grows more slowly than this power of the width is level.
_LEVEL = 0.5

# A simulator's steps vary by more than this factor, and no one width suits its corners. If its
# samples are rough by less than this share of the residual, the spline interpolates them.
_ADAPTIVE, _NOISELESS = 4.0, 0.05

# Bunched samples are pooled within this share of the gaps between them. If the spline then leaves
# more than this multiple of their noise, the pools are made finer by a factor, a few times.
_POOL, _HIDDEN, _FINER, _POOL_TRIALS = 0.45, 1.5, 4.0, 4

# Pooling is not worth it for a smaller share of the samples.
_BUNCHED = 0.05

Piece = tuple[np.ndarray, np.ndarray]  # times and samples
Pieces = list[Piece]


class Smoothed(NamedTuple):
    """What the spline finds, in the units that it was given."""

    slopes: np.ndarray  # NaN at a sample that was left out
    width: float
    noise: float  # RMS
    hum: float | None  # the period of an oscillation that was taken for noise
    reach: float = 0.0  # samples within this time of each other were pooled


def smooth(t: np.ndarray, x: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The spline's values and slopes at the times ``t``, for λ = width⁴."""
    h, penalty = np.diff(t), width**4
    left, right = 1 / h[:-1], 1 / h[1:]
    middle = -left - right
    bands = np.zeros((3, len(t) - 2))
    bands[0] = (h[:-1] + h[1:]) / 3 + penalty * (left**2 + middle**2 + right**2)
    bands[1, :-1] = h[1:-1] / 6 + penalty * right[:-1] * (middle[:-1] + middle[1:])
    bands[2, :-2] = penalty * right[:-2] * left[2:]
    bend = np.pad(solveh_banded(bands, np.diff(np.diff(x) / h), lower=True), 1)
    values = x - penalty * np.diff(np.pad(np.diff(bend) / h, 1))
    chord = np.diff(values) / h
    slopes = chord - h * (2 * bend[:-1] + bend[1:]) / 6
    return values, np.append(slopes, chord[-1] + h[-1] * bend[-2] / 6)


@functools.lru_cache(maxsize=8)
def _frequencies(count: int) -> np.ndarray:
    """2 − 2·cos of each frequency; the straight line, which is not penalised, is left out."""
    return 4 * np.sin(np.pi / 2 * (np.arange(2, count) - 0.5) / (count - 0.5)) ** 2


def _residual(pieces: Pieces, width: float) -> tuple[float, float, float]:
    """The sum of squared residuals, its degrees of freedom as on an even grid, and its count."""
    squares = freedom = count = 0.0
    for t, x in pieces:
        try:
            squares += np.sum((x - smooth(t, x, width)[0]) ** 2)
        except np.linalg.LinAlgError:
            return np.inf, 1.0, 1.0
        s = _frequencies(len(t))
        # A pause in the recording is no part of the usual step.
        steps, rank = np.diff(t), int(0.95 * (len(t) - 2))
        step = np.minimum(steps, 10 * np.partition(steps, rank)[rank]).mean()
        damping = width**4 * s**2 / (1 - s / 6) / step**3
        freedom += np.sum(damping / (1 + damping))
        count += len(t)
    return squares, freedom, count


def _score(pieces: Pieces, width: float) -> float:
    """The RMS prediction error by generalised cross-validation."""
    squares, freedom, count = _residual(pieces, width)
    return float(np.sqrt(squares * count) / freedom)


def _best_width(pieces: Pieces, stride: int) -> tuple[float, float]:
    """The width, in original steps, that predicts every ``stride``-th sample best; its score."""
    offsets = range(0, stride, max(1, stride // 4))
    pieces = [(t[i::stride] / stride, x[i::stride]) for t, x in pieces for i in offsets]
    widest = min(_WIDEST / stride, max(len(t) for t, _ in pieces) / 2)
    widths = np.geomspace(_NARROWEST, widest, 20)
    scores = np.array([_score(pieces, width) for width in widths])
    near = widths[(np.abs(np.arange(len(widths)) - scores.argmin()) <= 1) & np.isfinite(scores)]
    found = minimize_scalar(
        lambda log_width: _score(pieces, np.exp(log_width)),
        bounds=np.log(near[[0, -1]]),
        options={"xatol": 1e-2},
    )
    return stride * float(np.exp(found.x)), float(found.fun)


def _repeats(pieces: Pieces, width: float, stride: int) -> bool:
    """Whether the residual is like itself again further on, as the edges of a wave are."""
    t, x = max(pieces, key=lambda piece: np.var(piece[1]))
    likeness = np.fft.irfft(np.abs(np.fft.rfft(x - smooth(t, x, width)[0], 2 * len(x))) ** 2)
    return likeness[2 * stride : len(x)].max() > likeness[0] / 2


def _width(pieces: Pieces) -> float:
    """The width by cross-validation on samples far enough apart that their noise is independent.

    Noise that is filtered, quantised or held looks like signal to its neighbours, and the spline
    then all but interpolates. So the samples are thinned by 2, 4, … while that widens the spline,
    and what the spline leaves of all the samples still behaves like noise.
    """
    width, score = _best_width(pieces, 1)
    spread = sum(len(x) * np.var(x) for _, x in pieces)
    for stride in _STRIDES:
        if min(len(t) for t, _ in pieces) < _FEWEST * stride:
            break
        wider, higher = _best_width(pieces, stride)
        if wider < _WIDENING * width or higher >= _JUMP * score:
            break
        share = np.sqrt(_residual(pieces, wider)[0] / spread) if spread else 0
        if share > WHOLE_SIGNAL or (share > _WAVE and _repeats(pieces, wider, stride)):
            break
        width, score = wider, higher
    return width


def _past_hum(pieces: Pieces, width: float) -> tuple[float, float | None]:
    """The width that leaves out the fastest oscillation, and its period, if there is such hum.

    Cross-validation keeps whatever is predictable. As the spline widens from there, the residual
    rises by the hum, stays level, and rises again when the spline begins to miss the signal.
    """
    widths = np.geomspace(width, min(_WIDEST, max(len(t) for t, _ in pieces) / 2), 25)
    squares = np.array([_residual(pieces, wider)[0] for wider in widths])
    spread = sum(len(x) * np.var(x) for _, x in pieces)
    with np.errstate(all="ignore"):
        powers = np.diff(np.log(squares)) / np.diff(np.log(widths)) / 2
    small, risen = squares[1:] < _HUM_SHARE**2 * spread, squares[:-1] > 2 * squares[0]
    level = np.flatnonzero(small & risen & (powers < _LEVEL))
    if not len(level):
        return width, None
    level = level[level - np.arange(len(level)) == level[0]]
    wider = widths[level[powers[level] < max(powers[level].min(), 0) + 0.05][-1]]
    t, x = max(pieces, key=lambda piece: np.var(piece[1]))
    rest, slopes = smooth(t, x, wider)
    power = np.abs(np.fft.rfft(smooth(t, x, width)[0] - rest)) ** 2
    cycles, peak = int(power.argmax()), np.sort(power)[-_HUM_LINES:].sum() / power.sum()
    own_cycles = np.sqrt(np.mean(slopes**2) / np.var(rest)) * np.ptp(t) / (2 * np.pi)
    if peak < 0.5 or cycles < _HUM_SPEED * max(own_cycles, 2):
        return width, None
    return float(wider), float(np.ptp(t) / cycles)


def _roughness(t: np.ndarray, x: np.ndarray) -> float:
    """The noise by fourth divided differences where x moves. Their median ignores corners."""
    t, x = (sliding_window_view(column, 5) for column in (t, x))
    weights = 1 / np.prod(t[:, :, None] - t[:, None] + np.eye(5), axis=2)
    sizes = np.abs(np.sum(weights * x, axis=1)) / np.linalg.norm(weights, axis=1)
    moves = np.ptp(x, axis=1) > 0
    return float(np.median(sizes[moves]) / 0.6745) if moves.any() else np.inf


def apart(t: np.ndarray, width: float = 1.0) -> np.ndarray:
    """Which of the samples at the times ``t`` the spline uses: all, if it interpolates."""
    return np.diff(t, prepend=-np.inf) > _CLOSEST * np.median(np.diff(t)) * (width > 0)


def pooled(t: np.ndarray, x: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean times and values of runs of samples, each of which spans less than ``reach``."""
    if reach == 0:
        return t, x
    after_gap = np.diff(t, prepend=-np.inf) >= reach
    since_gap = t - np.maximum.accumulate(np.where(after_gap, t, -np.inf))
    opens = after_gap | (np.diff(since_gap // reach, prepend=0) != 0)
    pool = np.cumsum(opens) - 1
    counts = np.bincount(pool)
    return np.bincount(pool, t) / counts, np.bincount(pool, x) / counts


def curve(t: np.ndarray, x: np.ndarray, width: float, reach: float) -> CubicHermiteSpline:
    """The spline of this width through the samples, pooled within ``reach``."""
    t, x = _knots(t, x, reach, width)
    return CubicHermiteSpline(t, *smooth(t, x, width))


def _knots(t: np.ndarray, x: np.ndarray, reach: float, width: float = 1.0) -> Piece:
    t, x = pooled(t, x, reach)
    used = apart(t, width)
    return t[used], x[used]


def _reaches(steps: np.ndarray) -> list[float]:
    """The spans of pools to try, from half of the gaps that fill most of the time downward."""
    if not is_uneven(steps):
        return []
    ordered = np.sort(without_pauses(steps))
    gap = ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]
    reaches = _POOL * gap / _FINER ** np.arange(_POOL_TRIALS)
    return [float(reach) for reach in reaches if np.mean(steps < reach) > _BUNCHED]


def _fitted(pieces: Pieces, filtering: bool) -> tuple[float, float | None]:
    """The width, and the period of any hum that it leaves out."""
    width = _width(pieces)
    return _past_hum(pieces, width) if filtering else (width, None)


def _of_pools(times: np.ndarray, samples: np.ndarray, filtering: bool) -> Smoothed | None:
    """The spline through the means of bunched samples, unless those hide some of the signal.

    Within a bunch, errors are seldom independent: its samples have waited for the same packet, or
    flicker about one threshold. Cross-validation would take that pattern for signal.
    """
    windows = list(zip(times, samples, strict=True))
    for reach in _reaches(np.diff(times).ravel()):
        pieces = [_knots(t, x, reach) for t, x in windows]
        if min(len(t) for t, _ in pieces) < _FEWEST:
            continue
        width, hum = _fitted(pieces, filtering)
        splines = [curve(t, x, width, reach) for t, x in windows]
        left = [x - spline(t) for spline, (t, x) in zip(splines, windows, strict=True)]
        noise = float(np.sqrt(np.mean(np.square(left))))
        late = any(stamped_on_arrival(x, np.diff(t, prepend=t[0] - 1)) for t, x in windows)
        if late or hum or noise <= _HIDDEN * max(map(_roughness, times, samples)):
            slopes = [spline(t, 1) for spline, t in zip(splines, times, strict=True)]
            return Smoothed(np.array(slopes), width, noise, hum, reach)
    return None


def smoothed_slopes(times: np.ndarray, samples: np.ndarray, filtering: bool) -> Smoothed:
    """Smooth the signals (window, time), with steps near 1. With ``filtering``, hum is noise."""
    if found := _of_pools(times, samples, filtering):
        return found
    used = np.array([apart(t) for t in times])
    pieces = [(t[keep], x[keep]) for t, x, keep in zip(times, samples, used, strict=True)]
    width, hum = _fitted(pieces, filtering)
    squares, freedom, _ = _residual(pieces, width)
    noise = float(np.sqrt(squares / freedom))
    shortest, longest = np.quantile(np.diff(times), [0.05, 0.95])
    if longest > _ADAPTIVE * shortest and not hum:
        roughness = max(map(_roughness, times, samples))
        if roughness < _NOISELESS * noise:
            width, noise, used[:] = 0.0, roughness, True
            pieces = list(zip(times, samples, strict=True))
    slopes = np.full(samples.shape, np.nan)
    slopes[used] = np.concatenate([smooth(t, x, width)[1] for t, x in pieces])
    return Smoothed(slopes, width, noise, hum)
