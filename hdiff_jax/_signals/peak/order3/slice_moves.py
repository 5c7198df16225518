"""The image of a sliced set (see `slices`) whose slices are moved in many ways at once.

Adding the lens and subtracting the corrections are both of this kind. A *move* shifts a slice along
e₁ and adds to its heights, and applies to the slices in a *window* of e₁. The moves form a chain,
with linear interpolation between them, so a fractional *index* names each.

In the plane of (e₁ before the move, index), the moved heights and e₁ after the move are piecewise
linear. Their pieces, cut at the target's knots, are bounded by four kinds of lines: a knot before
the move, a knot after it, a whole index, and a border of the window. So only the points where two
such lines meet are needed. `_proof.peak.sliced_invariance` finds the same points exactly.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from hdiff_jax._signals.peak.ragged import ragged_indices

from .enclosure import Corners
from .slices import Slices


class SliceMoves(NamedTuple):
    """A chain of m moves.

    Attributes:
        low, high: (m,), the borders of each window. They increase along the chain, or are constant.
        shift: (m,), what is added to e₁. It is monotonic.
        rise: (m, K), what is added to the heights.
    """

    low: np.ndarray
    high: np.ndarray
    shift: np.ndarray
    rise: np.ndarray


class HeldLevels(NamedTuple):
    """Each time that an interval holds a level: its index, the share of its way, and the level."""

    interval: np.ndarray
    share: np.ndarray
    level: np.ndarray


class _Meetings(NamedTuple):
    """Points where two lines meet: e₁ before a move, the index of that move, and e₁ after it."""

    before: np.ndarray
    move: np.ndarray
    after: np.ndarray


class _Windows(NamedTuple):
    """The moves that apply to some slice of a set, and the part of their windows that does."""

    moves: np.ndarray
    low: np.ndarray
    high: np.ndarray


def reach_after(moves: SliceMoves, slices: Slices) -> float:
    """The largest e₁ after the moves."""
    return float(_on_outline(moves, slices.whole().knots).after.max())


def moved(moves: SliceMoves, slices: Slices, target_knots: np.ndarray) -> Corners:
    """The image of a set under all moves, for a target with these knots (n,)."""
    source = slices.whole()
    meetings = _joined(
        _on_outline(moves, source.knots),
        _whole_indices_at_knots(moves, source.knots, target_knots),
        _border_at_target_knots(moves.low, moves.shift, source.reach, target_knots),
        _border_at_target_knots(moves.high, moves.shift, source.reach, target_knots),
        _knots_at_target_knots(moves, source.knots, target_knots),
    )
    kept = np.flatnonzero(meetings.after >= 0)
    kept = kept[np.argsort(meetings.after[kept])]

    # Each corner is an interpolated slice plus an interpolated rise: four rows of the two tables.
    rows = np.interp(meetings.before[kept], source.knots, np.arange(len(source.knots)))
    of_slices = _interpolation_matrix(rows, len(source.knots))
    of_rises = _interpolation_matrix(meetings.move[kept], len(moves.rise))
    heights = scipy.sparse.hstack([of_slices, of_rises]) @ np.r_[source.heights, moves.rise]
    return Corners(meetings.after[kept], lambda chosen: heights[chosen])


def interval_crossings(starts: np.ndarray, ends: np.ndarray, levels: np.ndarray) -> HeldLevels:
    """Where the intervals from ``starts`` to ``ends``, (m,) each, hold the sorted levels (n,).

    The ends of an interval count, but an interval of no length holds nothing.
    """
    first = np.searchsorted(levels, np.minimum(starts, ends))
    beyond = np.searchsorted(levels, np.maximum(starts, ends), "right")
    i, nth = ragged_indices(np.where(starts == ends, 0, beyond - first))
    level = levels[first[i] + nth]
    return HeldLevels(i, (level - starts[i]) / (ends[i] - starts[i]), level)


def _windows(moves: SliceMoves, knots: np.ndarray) -> _Windows:
    low = np.maximum(moves.low, knots[0])
    high = np.minimum(moves.high, knots[-1])
    applying = np.flatnonzero(low <= high)
    return _Windows(applying, low[applying], high[applying])


def _on_outline(moves: SliceMoves, knots: np.ndarray) -> _Meetings:
    """The corners of the region in which moves apply: both ends of each window, and more.

    The others are where a border passes one of the source's ``knots``.
    """
    windows = _windows(moves, knots)
    befores = [windows.low, windows.high]
    indices = [windows.moves, windows.moves]
    for border in (moves.low, moves.high):
        found = interval_crossings(border[:-1], border[1:], knots)
        befores.append(found.level)
        indices.append(found.interval + found.share)
    before = np.concatenate(befores)
    index = np.concatenate(indices)
    return _Meetings(before, index, before + _interpolated(moves.shift, index))


def _whole_indices_at_knots(
    moves: SliceMoves, knots: np.ndarray, target_knots: np.ndarray
) -> _Meetings:
    """Each move of the chain, for the slices that are at a knot before it, or after it."""
    windows = _windows(moves, knots)
    shift = moves.shift[windows.moves]
    i, _, before = interval_crossings(windows.low, windows.high, knots)
    from_knots = _Meetings(before, windows.moves[i], before + shift[i])
    i, _, after = interval_crossings(windows.low + shift, windows.high + shift, target_knots)
    to_knots = _Meetings(after - shift[i], windows.moves[i], after)
    return _joined(from_knots, to_knots)


def _border_at_target_knots(
    border: np.ndarray, shift: np.ndarray, reach: float, target_knots: np.ndarray
) -> _Meetings:
    """Where a slice within the set's reach, on a ``border`` (m,) of the window, moves to a knot."""
    shifted = border + shift
    found = interval_crossings(shifted[:-1], shifted[1:], target_knots)
    index = found.interval + found.share
    before = _interpolated(border, index)
    inside = abs(before) <= reach
    return _Meetings(before[inside], index[inside], found.level[inside])


def _knots_at_target_knots(
    moves: SliceMoves, knots: np.ndarray, target_knots: np.ndarray
) -> _Meetings:
    """Where the slice at a knot is moved to a knot."""
    # The shifts of the first and the last move whose window holds each knot.
    if moves.high[0] < moves.high[-1]:
        first = np.interp(knots, moves.high, moves.shift)
        last = np.interp(knots, moves.low, moves.shift)
    else:
        first = moves.shift[0]
        last = moves.shift[-1]
    i, _, after = interval_crossings(knots + first, knots + last, target_knots)
    by_shift = np.argsort(moves.shift)
    index = np.interp(after - knots[i], moves.shift[by_shift], by_shift)
    return _Meetings(knots[i], index, after)


def _joined(*parts: _Meetings) -> _Meetings:
    return _Meetings(*map(np.concatenate, zip(*parts, strict=True)))


def _interpolated(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.interp(index, np.arange(len(values)), values)


def _interpolation_matrix(index: np.ndarray, rows: int) -> scipy.sparse.csr_array:
    """(m, rows): interpolates a table of so many rows at the fractional indices (m,)."""
    below = np.minimum(index.astype(int), rows - 2)
    share = index - below
    entries = np.c_[1 - share, share].ravel()
    columns = np.c_[below, below + 1].ravel()
    row_starts = 2 * np.arange(len(index) + 1)
    return scipy.sparse.csr_array((entries, columns, row_starts), shape=(len(index), rows))
