"""The smoothing spline: the cubic spline g that minimises Σ(xₖ − g(tₖ))² + λ∫g″².

Time is in usual steps. The spline then averages over about λ^(1/4) samples, which is its *width*.

It is computed in Reinsch's banded form. SciPy's `make_smoothing_spline` gives the same curve, but
loops over the samples in Python and looks for λ only below the number of samples, which is too
little for an oversampled signal.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

# The banded system has a condition number of about 16·width⁴, which must stay below 1/eps.
WIDEST = 1000.0

# A pause in the recording is no part of its mean step. For that mean, the steps are cut to so many
# times this quantile of them.
_PAUSE_FACTOR = 10
_PAUSE_QUANTILE = 0.95


class Piece(NamedTuple):
    """A stretch of samples that has a spline of its own. Both arrays have the shape (time,)."""

    t: np.ndarray
    x: np.ndarray


class Residual(NamedTuple):
    """What splines leave of their samples."""

    squares: float  # the sum of the squared distances
    freedom: float  # its degrees of freedom: squares/freedom estimates the variance of the noise
    samples: float  # their number


def smooth(t: np.ndarray, x: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The spline's values and slopes at the times ``t``. All arrays have the shape (time,).

    Let Qᵀx be the changes of slope from chord to chord, and R the tridiagonal matrix for which a
    natural spline has Qᵀg = R·g″ at its inner knots. Then (R + λQᵀQ)·g″ = Qᵀx, and g = x − λQ·g″.
    """
    h = np.diff(t)
    penalty = width**4
    # The three entries in each column of Q.
    left = 1 / h[:-1]
    right = 1 / h[1:]
    middle = -left - right
    # The diagonal of R + λQᵀQ, and the two below it.
    bands = np.zeros((3, len(t) - 2))
    bands[0] = (h[:-1] + h[1:]) / 3 + penalty * (left**2 + middle**2 + right**2)
    bands[1, :-1] = h[1:-1] / 6 + penalty * right[:-1] * (middle[:-1] + middle[1:])
    bands[2, :-2] = penalty * right[:-2] * left[2:]

    # g″, which is 0 at both ends.
    bend = np.pad(solveh_banded(bands, np.diff(np.diff(x) / h), lower=True), 1)
    values = x - penalty * np.diff(np.pad(np.diff(bend) / h, 1))
    chord = np.diff(values) / h
    slopes = chord - h * (2 * bend[:-1] + bend[1:]) / 6
    last_slope = chord[-1] + h[-1] * bend[-2] / 6
    return values, np.append(slopes, last_slope)


def residual(pieces: Sequence[Piece], width: float) -> Residual:
    """What splines of this width leave of all the ``pieces``; infinite if one cannot be solved."""
    squares = 0.0
    freedom = 0.0
    count = 0.0
    for t, x in pieces:
        try:
            values, _ = smooth(t, x, width)
        except np.linalg.LinAlgError:
            return Residual(np.inf, 1.0, 1.0)
        squares += np.sum((x - values) ** 2)
        freedom += _freedom(t, width)
        count += len(t)
    return Residual(squares, freedom, count)


def spread(pieces: Sequence[Piece]) -> float:
    """The sum of the squared distances of the samples from the mean of their piece."""
    return sum(len(piece.x) * np.var(piece.x) for piece in pieces)


def liveliest(pieces: Sequence[Piece]) -> Piece:
    """The piece whose samples vary most."""
    return max(pieces, key=lambda piece: np.var(piece.x))


def longest(pieces: Sequence[Piece]) -> int:
    """The most samples in one piece."""
    return max(len(piece.t) for piece in pieces)


def _freedom(t: np.ndarray, width: float) -> float:
    """The trace of the map from the samples to their residuals, as if the times were even.

    On a grid of step h, a wave of frequency ω has s = 2 − 2·cos ω for the eigenvalue of minus the
    second difference. Of that wave the residual holds p/(1 + p), with p = λs²/((1 − s/6)·h³).
    """
    steps = np.diff(t)
    rank = int(_PAUSE_QUANTILE * (len(steps) - 1))
    step = np.minimum(steps, _PAUSE_FACTOR * np.partition(steps, rank)[rank]).mean()
    s = _eigenvalues(len(t))
    p = width**4 * s**2 / (1 - s / 6) / step**3
    return np.sum(p / (1 + p))


@functools.lru_cache(maxsize=8)
def _eigenvalues(count: int) -> np.ndarray:
    """s for each wave on ``count`` samples. A straight line is not penalised: two are left out."""
    return 4 * np.sin(np.pi / 2 * (np.arange(2, count) - 0.5) / (count - 0.5)) ** 2
