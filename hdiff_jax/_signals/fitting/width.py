"""How wide the smoothing spline should be: cross-validation, on thinned samples if need be.

Generalised cross-validation picks the width at which the spline best predicts a sample from the
others. That assumes independent noise. Noise that is filtered, quantised or held looks like signal
to its neighbours, and the spline then all but interpolates.

Samples further apart have more nearly independent noise. So they are thinned by a *stride* of 2,
4, … for as long as that widens the spline, and what the wider spline leaves out still behaves like
noise. Widths are in usual steps of the samples before thinning; see `spline`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from .spline import WIDEST, Piece, liveliest, longest, residual, smooth, spread

# Below this width the spline interpolates.
_NARROWEST = 0.1

# The score may have several minima, so the search begins with a scan of so many widths.
_SCANNED = 20

# It then finds the width to this share of itself. Near its least, the score is flat.
_TOLERANCE = 1e-2

# Noise that is still correlated beyond the last stride is taken for signal.
_STRIDES = (2, 4, 8, 16, 32, 64)

# Thinned samples are scored from up to so many first samples. More would only cost time.
_PHASES = 4

# A piece with fewer samples is too short to tell noise from signal.
FEWEST = 30

# Halving the samples widens the spline by 2^(1/9) for independent noise, and by about 2 otherwise.
# Thinning stops if the factor is below this.
_WIDENING = 1.35

# Halving raises the prediction error by up to √2 for correlated noise, as for a random walk. For a
# signal the factor is 2^1.5 where it has corners, and more where it is smooth. This lies between.
_SIGNAL_RISE = 1.8

# A spline that leaves this share of the samples' spread unexplained takes the signal for noise.
WHOLE_SIGNAL = 0.6

# So does one that leaves this share, if the residual repeats. Quantisation repeats, but is smaller.
_WAVE = 0.15

# A residual repeats if its autocorrelation is above this at any lag of two strides or more.
_REPEATING = 0.5


class _Validated(NamedTuple):
    width: float
    score: float  # the RMS error of predicting a sample from the others


def best_width(pieces: Sequence[Piece]) -> float:
    """The width for all the ``pieces``, whose usual step is 1."""
    best = _validated(pieces, stride=1)
    for stride in _STRIDES:
        if min(len(piece.t) for piece in pieces) < FEWEST * stride:
            break
        thinned = _validated(pieces, stride)
        was_independent = thinned.width < _WIDENING * best.width
        misses_signal = thinned.score >= _SIGNAL_RISE * best.score
        if was_independent or misses_signal or _leaves_signal(pieces, thinned.width, stride):
            break
        best = thinned
    return best.width


def _validated(pieces: Sequence[Piece], stride: int) -> _Validated:
    """The width that predicts every ``stride``-th sample best."""
    phases = range(0, stride, max(1, stride // _PHASES))
    # In these pieces the usual step is 1 again.
    thinned = [Piece(t[i::stride] / stride, x[i::stride]) for t, x in pieces for i in phases]
    widest = min(WIDEST / stride, longest(thinned) / 2)
    widths = np.geomspace(_NARROWEST, widest, _SCANNED)
    scores = np.array([_score(thinned, width) for width in widths])
    beside_best = np.abs(np.arange(len(widths)) - scores.argmin()) <= 1
    valley = widths[beside_best & np.isfinite(scores)]
    found = minimize_scalar(
        lambda log_width: _score(thinned, np.exp(log_width)),
        bounds=np.log(valley[[0, -1]]),
        options={"xatol": _TOLERANCE},
    )
    return _Validated(stride * float(np.exp(found.x)), float(found.fun))


def _score(pieces: Sequence[Piece], width: float) -> float:
    """The RMS prediction error by generalised cross-validation."""
    left = residual(pieces, width)
    return float(np.sqrt(left.squares * left.samples) / left.freedom)


def _leaves_signal(pieces: Sequence[Piece], width: float, stride: int) -> bool:
    """Whether the residual at this width is most of the signal, or the edges of a wave."""
    whole = spread(pieces)
    share = np.sqrt(residual(pieces, width).squares / whole) if whole else 0
    return share > WHOLE_SIGNAL or (share > _WAVE and _repeats(liveliest(pieces), width, stride))


def _repeats(piece: Piece, width: float, stride: int) -> bool:
    """Whether the residual is like itself again further on."""
    values, _ = smooth(piece.t, piece.x, width)
    count = len(values)
    # Padding to twice the length keeps the transform from wrapping around.
    power = np.abs(np.fft.rfft(piece.x - values, 2 * count)) ** 2
    autocorrelation = np.fft.irfft(power)
    return autocorrelation[2 * stride : count].max() > _REPEATING * autocorrelation[0]
