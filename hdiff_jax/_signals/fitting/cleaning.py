"""A recording as the fit needs it: in one piece, without wraps, glitches or jumps."""

import math
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.exceptions import InputError

from .timing import CLOCK_JITTER, usual_step

# With fewer, noise and signal cannot be told apart.
MIN_SAMPLES = 10

# A glitch jumps, and jumps back, by this many times the usual move: no noise has such tails.
_GLITCH = 30

# A move that leaves both of its neighbours by this many times what is usual is no noise either.
# For Gaussian noise that is about 14 standard deviations.
_SUDDEN = 5

# A jump is this many times the difference of the moves on its two sides; a fast transient is not.
_ABRUPT = 4

# A sudden move that is no leap must also be this many times any other, but for a few: so many, or
# this share of all. Otherwise it is one edge of a wave, or in the tail of a noise.
_RARE, _FEW, _FEW_SHARE = 3, 5, 0.01

# A dropout lasts at most so many samples, unless they are all the same.
_DROPOUT = 20

# If dropouts took more than this share of the samples, they are the pulses of a wave.
_LOST_SHARE = 0.1

# Over more than so many usual steps, what a move may be grows with the square of its time.
_PAUSE = 5

# The slope across a jump is that of so many moves on each side.
_AROUND = 8

# With so many moves that are not zero, a signal that mostly stands still is held, not at rest.
_HELD = 10


class Cleaned(NamedTuple):
    """The samples that can be trusted, with their rows and the steps between them."""

    rows: np.ndarray
    x: np.ndarray  # with the jumps taken out
    steps: np.ndarray
    glitches: np.ndarray  # their rows, and those of dropouts
    jumps: np.ndarray  # the first row at each new level


def cleaned(x: np.ndarray, steps: np.ndarray, period: float | None) -> Cleaned:
    """``x`` in one piece. Missing samples, glitches and dropouts only lengthen the next step."""
    present = np.flatnonzero(~np.isnan(x))
    if len(present) < MIN_SAMPLES:
        raise InputError(
            f"too few samples to fit: {len(present)}, and at least {MIN_SAMPLES} are needed. "
            "Record more, or give a design"
        )
    values = x[present] if period is None else np.unwrap(x[present], period=period)
    between = _steps_between(steps, present)
    sudden = _sudden_moves(values, between)
    # The samples within a dropout may look like glitches to each other, so dropouts go first.
    wrong = _dropouts(values, sudden)
    wrong[~wrong] = glitches(values[~wrong])
    rows, values = present[~wrong], values[~wrong]
    if wrong.any():
        between = _steps_between(steps, rows)
        sudden = _sudden_moves(values, between)
    jumps = _jumps(values, sudden)
    return Cleaned(rows, _joined(values, between, jumps), between, present[wrong], rows[jumps + 1])


def _steps_between(steps: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The steps of these rows alone."""
    if len(rows) == len(steps):
        return steps
    sums = np.add.reduceat(steps[: rows[-1] + 1], rows[:-1] + 1)
    return np.concatenate([sums[:1], sums])


def _sudden_moves(x: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """For each move, by how much it leaves both of its neighbours; 0 if noise can explain that."""
    moves, h = np.diff(x), steps[1:]
    before, after = _neighbours(moves)
    low, high, longer = np.minimum(before, after), np.maximum(before, after), 1.0
    if h.max() > CLOCK_JITTER * h.min():
        # A move may also be like those over the same time on each side of it.
        t = np.cumsum(steps)
        before, after = x[:-1] - np.interp(t[:-1] - h, t, x), np.interp(t[1:] + h, t, x) - x[1:]
        low = np.minimum(low, np.minimum(before, after))
        high = np.maximum(high, np.maximum(before, after))
        longer = np.maximum(h / usual_step(h) / _PAUSE, 1) ** 2
    excess = moves - np.clip(moves, low, high)
    sizes = np.abs(excess) / longer
    usual_move = _usual(np.abs(moves))
    leaping = sizes > _GLITCH * usual_move
    # Rounding errors of a clean ramp are no measure of what is usual.
    sudden = sizes > _SUDDEN * max(_usual(sizes), 1e-3 * usual_move)
    # The fastest move of a smooth edge leaves its neighbours too, but by less than their size.
    # So may the first and the last, which have only one.
    sudden &= np.abs(excess) > np.minimum(np.abs(before), np.abs(after))
    sudden[[0, -1]] = False
    if sudden.any():
        sudden &= sizes > _RARE * _all_but_few(np.where(leaping, 0, sizes))
        # A bump or a vibration makes all the moves rough for a while.
        sudden[sudden] = sizes[sudden] > _SUDDEN * _bends_around(moves, np.flatnonzero(sudden))
    return np.where(sudden | leaping, excess, 0)


def _all_but_few(sizes: np.ndarray) -> float:
    """The largest size, once the few largest are set aside."""
    rank = len(sizes) - 1 - max(_FEW, int(_FEW_SHARE * len(sizes)))
    return float(np.partition(sizes, rank)[rank])


def _bends_around(moves: np.ndarray, places: np.ndarray) -> np.ndarray:
    """For each place, the upper quartile of the changes from move to move around it."""
    around = np.clip(places[:, None] + np.arange(-_DROPOUT, _DROPOUT)[None], 0, len(moves) - 2)
    return np.quantile(np.abs(moves[around + 1] - moves[around]), 0.75, axis=1)


def _neighbours(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value before and the value after each. The first and the last have their one twice."""
    padded = np.pad(values, 1, "reflect")
    return padded[:-2], padded[2:]


def _dropouts(x: np.ndarray, sudden: np.ndarray) -> np.ndarray:
    """The samples between a sudden move and one that soon takes it back."""
    lost = np.zeros(len(x), bool)
    if not sudden.any():
        return lost
    edges = (sudden != 0) | leaps(x)
    # The first sample after which the signal is calm again, for each run of such moves.
    ends = 1 + np.flatnonzero(edges & ~np.append(edges[1:], False))
    for start in 1 + np.flatnonzero(sudden[1:]):
        if lost[start]:
            continue
        for end in ends[np.searchsorted(ends, start + 2) :]:
            if end - start > _DROPOUT + 1 and not _stuck(x, int(start), int(end)):
                break
            if abs(x[end] - x[start]) < abs(sudden[start]) / 2:
                lost[start + 1 : end] = True
                break
    return lost if lost.mean() <= _LOST_SHARE else np.zeros(len(x), bool)


def _stuck(x: np.ndarray, start: int, end: int) -> bool:
    """Whether the samples between these two are all the same, unlike those before."""
    return np.ptp(x[start + 1 : end]) == 0 < np.ptp(x[max(start - _DROPOUT, 0) : start + 1])


def _jumps(x: np.ndarray, sudden: np.ndarray) -> np.ndarray:
    """The sudden moves across which the signal goes on as before."""
    before, after = _neighbours(np.diff(x))
    return np.flatnonzero(np.abs(sudden) > _ABRUPT * np.abs(after - before))


def _joined(x: np.ndarray, steps: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """``x`` with each of these moves replaced by one at the slope around it."""
    if not len(jumps):
        return x
    moves, times = np.diff(x), steps[1:].copy()
    moves[jumps] = times[jumps] = 0
    around = np.clip(jumps[:, None] + np.arange(-_AROUND, _AROUND + 1)[None], 0, len(moves) - 1)
    slopes = moves[around].sum(axis=1) / times[around].sum(axis=1)
    offsets = np.zeros(len(x))
    offsets[jumps + 1] = x[jumps + 1] - x[jumps] - slopes * steps[jumps + 1]
    return x - np.cumsum(offsets)


def glitches(x: np.ndarray) -> np.ndarray:
    """Samples, alone or in pairs, far from their neighbours. They would outweigh all the rest."""
    far, moves = leaps(x), np.diff(x)
    back = far[:-1] & far[1:] & (np.sign(moves[:-1]) != np.sign(moves[1:]))
    found = np.concatenate([[far[0] & ~far[1]], back, [far[-1] & ~far[-2]]])
    returned = np.abs(x[3:] - x[:-3]) < np.abs(moves[:-2]) / 2
    pairs = np.flatnonzero(far[:-2] & far[2:] & returned & ~found[:-3] & ~found[3:])
    found[pairs + 1] = found[pairs + 2] = True
    return found


def leaps(x: np.ndarray) -> np.ndarray:
    """Which moves from one sample to the next are far larger than the usual one."""
    sizes = np.abs(np.diff(x))
    return sizes > _GLITCH * _usual(sizes)


def _usual(sizes: np.ndarray) -> float:
    """A size that few exceed. Zeros do not count where they are nearly all."""
    # Thinning bounds the cost of the quantile; an odd stride meets every phase of most patterns.
    thinned = sizes[:: 1 + 2 * (len(sizes) // 2**18)]
    if usual := np.quantile(thinned, 0.9, method="lower"):
        return float(usual)
    moving = sizes[sizes > 0]
    # A quantised signal at rest moves seldom, and then by its quantum.
    return float(np.median(moving) if len(moving) >= _HELD else moving.min(initial=np.inf))


def motion(known: np.ndarray, steps: np.ndarray, order: int) -> list[np.ndarray]:
    """The signal and its derivatives, from rest, when derivative ``order`` is ``known``.

    As in the step, each value has acted since the sample before, and NaN counts as 0. The errors
    of a differentiator that is told ``known`` are those of one that runs on the rest of the signal.
    """
    held, parts = np.nan_to_num(known[1:]), list[np.ndarray]()
    for _ in range(order):
        rates = enumerate([*(part[:-1] for part in parts), held], start=1)
        moves = sum(rate * steps[1:] ** i / math.factorial(i) for i, rate in rates)
        parts.insert(0, np.append(0, np.cumsum(moves)))
    return parts
