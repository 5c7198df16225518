"""Which moves of a signal are faults of its sensor, and neither noise nor motion.

A *move* is the change from one sample to the next: move i goes from x[i] to x[i + 1]. Nothing is
known of the noise yet, so each test compares a move with the others of the same recording.

- A *leap* is a move far larger than the usual one.
- A *glitch* is a sample, or a pair, that the signal leaps to and back from.
- The *excess* of a move is how far it lies outside the range of its two neighbours. It is 0 where
  the slope changes steadily, however steep that is.
- A move is *sudden* if its excess is as large as a leap. With a smaller one it must also be rare,
  and stand out from the moves around it.

The thresholds trade faults that are missed against edges of a real signal that are taken for some.
Every ``x`` has the shape (time,), and no NaN.
"""

import functools

import numpy as np

from .timing import CLOCK_JITTER, usual_step

# The usual size is this quantile of all, which a few faults do not change.
_USUAL_QUANTILE = 0.9

# To bound its cost, it is taken from thinned sizes if there are more than so many.
_THINNED_ABOVE = 2**18

# With so many moves that are not zero, a signal that mostly stands still is held, not at rest.
_HELD = 10

# A leap is this many times the usual move: no noise has such tails.
_LEAP = 30

# An excess of this many times the usual one is no noise either. For Gaussian noise that is about
# 14 standard deviations.
_SUDDEN = 5

# The excesses of a clean ramp are rounding errors. The usual one is at least this share of a move.
_LEAST_EXCESS = 1e-3

# A rare excess is this many times any other, but for a few. Otherwise it is one edge of a wave, or
# in the tail of a noise.
_RARE = 3

# "A few" is so many, or this share of all if that is more.
_FEW = 5
_FEW_SHARE = 0.01

# The roughness around a move is this quantile of the changes between so many moves on each side.
_ROUGH_QUANTILE = 0.75
_AROUND = 20

# Over more than so many usual steps, what an excess may be grows with the square of its time.
_PAUSE = 5


def leaps(x: np.ndarray) -> np.ndarray:
    """Which moves (time − 1,) are far larger than the usual one."""
    sizes = np.abs(np.diff(x))
    return sizes > _LEAP * _usual(sizes)


def glitches(x: np.ndarray) -> np.ndarray:
    """Which samples (time,) are glitches. In a fit they would outweigh all the rest."""
    leap = leaps(x)
    moves = np.diff(x)
    there_and_back = leap[:-1] & leap[1:] & (np.sign(moves[:-1]) != np.sign(moves[1:]))
    # The first and the last sample have only one move to tell by.
    first = leap[0] & ~leap[1]
    last = leap[-1] & ~leap[-2]
    found = np.concatenate([[first], there_and_back, [last]])

    # A pair lies between two leaps that take the signal over half of the way back, from one good
    # sample to another.
    returned = np.abs(x[3:] - x[:-3]) < np.abs(moves[:-2]) / 2
    before_pair = np.flatnonzero(leap[:-2] & leap[2:] & returned & ~found[:-3] & ~found[3:])
    found[before_pair + 1] = True
    found[before_pair + 2] = True
    return found


def sudden_moves(x: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The excess (time − 1,) of each move that is sudden, and 0 for the others."""
    moves = np.diff(x)
    h = steps[1:]
    before, after = neighbours(moves)
    comparable = [before, after]
    allowance = 1.0
    if h.max() > CLOCK_JITTER * h.min():
        # On uneven steps, a move may also be like those over the same time on each side of it.
        t = np.cumsum(steps)
        before = x[:-1] - np.interp(t[:-1] - h, t, x)
        after = np.interp(t[1:] + h, t, x) - x[1:]
        comparable += [before, after]
        allowance = np.maximum(h / usual_step(h) / _PAUSE, 1) ** 2
    low = functools.reduce(np.minimum, comparable)
    high = functools.reduce(np.maximum, comparable)
    excess = moves - np.clip(moves, low, high)
    sizes = np.abs(excess) / allowance

    usual_move = _usual(np.abs(moves))
    huge = sizes > _LEAP * usual_move
    sudden = sizes > _SUDDEN * max(_usual(sizes), _LEAST_EXCESS * usual_move)
    # The fastest move of a smooth edge has an excess too, but one smaller than its neighbours.
    # So may the first and the last move, which have only one neighbour.
    sudden &= np.abs(excess) > np.minimum(np.abs(before), np.abs(after))
    sudden[[0, -1]] = False
    if sudden.any():
        sudden &= sizes > _RARE * _all_but_few(np.where(huge, 0, sizes))
        # A bump or a vibration makes all the moves rough for a while.
        places = np.flatnonzero(sudden)
        sudden[places] = sizes[places] > _SUDDEN * _roughness_around(moves, places)
    return np.where(sudden | huge, excess, 0)


def neighbours(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value before and the value after each. The first and the last have their one twice."""
    padded = np.pad(values, 1, "reflect")
    return padded[:-2], padded[2:]


def _usual(sizes: np.ndarray) -> float:
    """A size that few exceed. Zeros do not count where they are nearly all."""
    # An odd stride meets every phase of most patterns.
    stride = 1 + 2 * (len(sizes) // _THINNED_ABOVE)
    usual = np.quantile(sizes[::stride], _USUAL_QUANTILE, method="lower")
    if usual:
        return float(usual)
    moving = sizes[sizes > 0]
    if len(moving) >= _HELD:
        return float(np.median(moving))
    # A quantised signal at rest moves seldom, and then by its quantum.
    return float(moving.min(initial=np.inf))


def _all_but_few(sizes: np.ndarray) -> float:
    """The largest size, once the few largest are set aside."""
    few = max(_FEW, int(_FEW_SHARE * len(sizes)))
    rank = len(sizes) - 1 - few
    return float(np.partition(sizes, rank)[rank])


def _roughness_around(moves: np.ndarray, places: np.ndarray) -> np.ndarray:
    """For each of the ``places``, how much the ``moves`` around it differ from the next."""
    around = np.clip(places[:, None] + np.arange(-_AROUND, _AROUND)[None], 0, len(moves) - 2)
    return np.quantile(np.abs(moves[around + 1] - moves[around]), _ROUGH_QUANTILE, axis=1)
