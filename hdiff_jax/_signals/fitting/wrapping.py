"""Whether a signal wraps, as an angle or a counter does, although the user gave no period for it.

A wrap is a move, from one sample to the next, across nearly the whole range of a signal whose other
moves are small. A square wave, a decaying pulse and a glitch have such moves too. So unless the
period is a full turn, three more tests must tell the signal from those.
"""

import math

import numpy as np

from hdiff_jax._core.exceptions import warn

from .cleaning import MIN_SAMPLES
from .moves import glitches

# A wrap jumps over this share of the signal's range, and other moves stay under the rest of it.
_WRAP = 0.75

# A full turn, in radians and in degrees.
_TURNS = (2 * math.pi, 360.0)

# The customary periods: those, one revolution, and the range of a counter of 8 to 32 bits.
_PERIODS = (*_TURNS, 1.0, *(2.0**bits for bits in range(8, 33)))

# A measured period within this share of a customary one is taken to be that.
_NEAR = 0.01

# Across a wrap, the slope changes by at most so many times its usual change from move to move.
_STEADY = 5

# On a clean ramp that usual change is 0, so this share of the range is allowed too.
_STEADY_SHARE = 1e-3


def period_of(x: np.ndarray, given: float | None) -> float | None:
    """The ``given`` period, or one at which ``x`` (time,) seems to wrap, with a hint to give it."""
    x = x[~np.isnan(x)]
    # A signal that spans less than half of the given period never wraps at it.
    if len(x) < MIN_SAMPLES or (given and 2 * np.ptp(x) >= given):
        return given
    period = _apparent_period(x)
    if period is None:
        return given
    warn(
        f"the signal looks wrapped: it jumps by about {period:.6g}, and the derivatives may be "
        f"wrong at each jump. If it is, give its period (--period {period:.10g})"
    )
    return period


def _apparent_period(x: np.ndarray) -> float | None:
    span = np.ptp(x)
    moves = np.diff(x)
    is_wrap = np.abs(moves) > _WRAP * span
    # The wraps that have a move on each side.
    wraps = 1 + np.flatnonzero(is_wrap[1:-1])
    calm = np.abs(moves[~is_wrap]).max(initial=0) < (1 - _WRAP) * span
    if not len(wraps) or not calm:
        return None

    # A wrap is the period, less the signal's own move. That is about the mean of those beside it.
    own_moves = np.where(is_wrap, 0, moves)
    before = own_moves[wraps - 1]
    after = own_moves[wraps + 1]
    period = _customary(float(np.median(np.abs(moves[wraps] - (before + after) / 2))))
    if period in _TURNS:
        # An angle may rest at the edge of its range, and then fails the tests below.
        return period

    # A square wave skips the middle half of its range. A counter need not cross that either, but
    # it runs on through each wrap: against the wrap's direction, and at about the same speed.
    crosses_middle = np.any(np.abs(x - x.min() - span / 2) < span / 4)
    runs_on = (before * moves[wraps] < 0) & (np.abs(after - before) < np.abs(before) / 2)
    no_square_wave = crosses_middle or (period in _PERIODS and runs_on.all())

    # The slope is the same on both sides of a wrap, but not of a pulse that decays.
    usual_bend = np.median(np.abs(np.diff(np.unwrap(x, period=period), 2)))
    no_pulses = np.median(np.abs(after - before)) <= _STEADY * usual_bend + _STEADY_SHARE * span

    is_glitch = glitches(x)
    not_only_glitches = not np.all(is_glitch[wraps] | is_glitch[wraps + 1])
    return period if no_square_wave and no_pulses and not_only_glitches else None


def _customary(period: float) -> float:
    """The customary period that is near the measured ``period``, or else that itself."""
    for customary in _PERIODS:
        if abs(period / customary - 1) < _NEAR:
            return customary
    return period
