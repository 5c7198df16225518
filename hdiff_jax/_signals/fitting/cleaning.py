"""A recording as the fit needs it: in one piece, without wraps, glitches, dropouts or jumps.

A fit minimises a sum of squares, in which one fault can outweigh all the rest: the gains would rise
to follow it, and pass much noise. In use, the tracking logic deals with faults, so the gains should
be for the signal between them. `moves` defines moves, leaps, glitches and sudden moves. Besides:

- A *dropout* is the samples between a sudden move and one that soon takes it back. They are left
  out, as glitches and missing samples are.
- A *jump* is a sudden move with about the same slope on both sides, as at the reset of a meter. The
  samples after it are shifted, so that the signal goes on at that slope.

Every ``x`` and ``steps`` has the shape (time,).
"""

from typing import NamedTuple

import numpy as np

from hdiff_jax._core.exceptions import InputError

from .moves import glitches, leaps, neighbours, sudden_moves

# With fewer, noise and signal cannot be told apart.
MIN_SAMPLES = 10

# A dropout lasts at most so many samples, unless they are all the same.
_DROPOUT = 20

# If dropouts took more than this share of the samples, they are the pulses of a wave.
_LOST_SHARE = 0.1

# A jump is this many times the difference of the moves on its two sides; a fast transient is not.
_ABRUPT = 4

# The slope across a jump is that of so many moves on each side. More would average more noise, but
# follow a changing slope less well.
_AROUND = 8


class Cleaned(NamedTuple):
    """The samples that can be trusted, and where the others were."""

    rows: np.ndarray  # (kept,), their indices in the recording
    x: np.ndarray  # (kept,), unwrapped, and with the jumps taken out
    steps: np.ndarray  # (kept,), the time since the kept sample before
    glitches: np.ndarray  # the indices of glitches and of dropouts
    jumps: np.ndarray  # the first index at each new level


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
    sudden = sudden_moves(values, between)

    # The samples within a dropout may look like glitches to each other, so dropouts go first.
    wrong = _dropouts(values, sudden)
    wrong[~wrong] = glitches(values[~wrong])
    rows = present[~wrong]
    values = values[~wrong]
    if wrong.any():
        between = _steps_between(steps, rows)
        sudden = sudden_moves(values, between)

    jumps = _jumps(values, sudden)
    joined = _joined(values, between, jumps)
    return Cleaned(rows, joined, between, glitches=present[wrong], jumps=rows[jumps + 1])


def _steps_between(steps: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The steps of these rows alone. As ever, the first gets the step of the second."""
    if len(rows) == len(steps):
        return steps
    sums = np.add.reduceat(steps[: rows[-1] + 1], rows[:-1] + 1)
    return np.concatenate([sums[:1], sums])


def _dropouts(x: np.ndarray, sudden: np.ndarray) -> np.ndarray:
    """Which samples (time,) lie in a dropout. ``sudden`` is from `sudden_moves`."""
    lost = np.zeros(len(x), bool)
    if not sudden.any():
        return lost
    # A dropout can end at the sample that closes a run of wild moves.
    wild = (sudden != 0) | leaps(x)
    ends = 1 + np.flatnonzero(wild & ~np.append(wild[1:], False))

    # ``start`` is the last good sample, and ``end`` the next. The very first is not known to be.
    for start in 1 + np.flatnonzero(sudden[1:]):
        if lost[start]:
            continue
        for end in ends[np.searchsorted(ends, start + 2) :]:
            if end - start - 1 > _DROPOUT and not _is_stuck(x, int(start), int(end)):
                break
            taken_back = abs(x[end] - x[start]) < abs(sudden[start]) / 2
            if taken_back:
                lost[start + 1 : end] = True
                break
    return lost if lost.mean() <= _LOST_SHARE else np.zeros(len(x), bool)


def _is_stuck(x: np.ndarray, start: int, end: int) -> bool:
    """Whether the samples between these two are all the same, unlike those before."""
    between = x[start + 1 : end]
    before = x[max(start - _DROPOUT, 0) : start + 1]
    return np.ptp(between) == 0 and np.ptp(before) > 0


def _jumps(x: np.ndarray, sudden: np.ndarray) -> np.ndarray:
    """The indices of the sudden moves across which the signal goes on as before."""
    before, after = neighbours(np.diff(x))
    return np.flatnonzero(np.abs(sudden) > _ABRUPT * np.abs(after - before))


def _joined(x: np.ndarray, steps: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """``x`` with the move at each of the indices ``jumps`` replaced by one at the slope there."""
    if not len(jumps):
        return x
    # No jump counts towards the slope, neither its own nor one nearby.
    moves = np.diff(x)
    durations = steps[1:].copy()
    moves[jumps] = 0
    durations[jumps] = 0
    around = np.clip(jumps[:, None] + np.arange(-_AROUND, _AROUND + 1)[None], 0, len(moves) - 1)
    slopes = moves[around].sum(axis=1) / durations[around].sum(axis=1)

    offsets = np.zeros(len(x))
    offsets[jumps + 1] = x[jumps + 1] - x[jumps] - slopes * steps[jumps + 1]
    return x - np.cumsum(offsets)
