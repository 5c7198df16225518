"""Hum: a small, fast and steady oscillation, which a fit that may filter takes for noise.

Cross-validation keeps whatever is predictable, and so the spline follows hum. As the spline widens
from there, its residual rises by the hum, stays level, and rises again when the spline begins to
miss the signal. The end of that plateau is the width that leaves out the hum alone. A spectrum then
confirms that what it leaves out is one oscillation, and much faster than the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .spline import WIDEST, Piece, liveliest, longest, residual, smooth, spread

# The plateau is looked for at so many widths, in equal ratios.
_SCANNED = 25

# Hum is smaller than this share of the samples' spread, in RMS.
_SHARE = 0.3

# It has at least as much power as the noise: it raises the squared residual by this factor.
_RISE = 2

# A residual whose RMS grows more slowly than this power of the width is level.
_LEVEL = 0.5

# The plateau ends where that power is so much above its least.
_STILL_LEVEL = 0.05

# Hum has this share of its power in so many spectral lines, which allows for leakage.
_LINE_SHARE = 0.5
_LINES = 8

# It is this many times faster than the rest of the signal.
_SPEED = 10

# The rest counts as at least so many cycles, since a drift has hardly any.
_FEWEST_CYCLES = 2


class Hum(NamedTuple):
    """In usual steps."""

    width: float  # of the spline that leaves it out
    period: float


def find_hum(pieces: Sequence[Piece], width: float) -> Hum | None:
    """The hum that the spline of this cross-validated ``width`` follows, if there is any."""
    wider = _end_of_plateau(pieces, width)
    if wider is None:
        return None
    t, x = liveliest(pieces)
    rest, slopes = smooth(t, x, wider)
    with_hum, _ = smooth(t, x, width)
    power = np.abs(np.fft.rfft(with_hum - rest)) ** 2
    line_share = np.sort(power)[-_LINES:].sum() / power.sum()
    cycles = int(power.argmax())
    # A sine's RMS slope over its RMS value is its angular frequency.
    cycles_of_rest = np.sqrt(np.mean(slopes**2) / np.var(rest)) * np.ptp(t) / (2 * np.pi)
    if line_share < _LINE_SHARE or cycles < _SPEED * max(cycles_of_rest, _FEWEST_CYCLES):
        return None
    return Hum(float(wider), float(np.ptp(t) / cycles))


def _end_of_plateau(pieces: Sequence[Piece], width: float) -> float | None:
    """The last width of the first plateau above ``width`` whose residual could be hum."""
    widths = np.geomspace(width, min(WIDEST, longest(pieces) / 2), _SCANNED)
    squares = np.array([residual(pieces, wider).squares for wider in widths])
    # From each width to the next, the RMS residual grows like this power of the width.
    with np.errstate(all="ignore"):
        growth = np.diff(np.log(squares)) / np.diff(np.log(widths)) / 2
    small = squares[1:] < _SHARE**2 * spread(pieces)
    risen = squares[:-1] > _RISE * squares[0]
    level = np.flatnonzero(small & risen & (growth < _LEVEL))
    if not len(level):
        return None
    # The indices that follow the first without a gap.
    plateau = level[level - np.arange(len(level)) == level[0]]
    least = max(growth[plateau].min(), 0)
    flattest = plateau[growth[plateau] < least + _STILL_LEVEL]
    return widths[flattest[-1]]
