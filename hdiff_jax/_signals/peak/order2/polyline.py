"""Plane geometry on polylines, whose points are complex numbers e₁ + i·e₂.

The error dynamics are odd, so each set is its own mirror image: −U(−e₁) ≤ e₂ ≤ U(e₁). It is stored
as a *chain* (m,), the vertices of its upper edge U from left to right. Its *size* is a complex
number too: the largest |e₁|, plus i times the largest |e₂|.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from hdiff_jax._signals.peak.ragged import ragged_indices
from hdiff_jax._signals.peak.unit_dynamics import TINY

# For three arrays (k,) of indices i, a and b: how far each point i is from the chord between the
# points a and b, on a scale on which 1 is the most that is allowed.
ChordError = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def size_of(chain: np.ndarray) -> complex:
    """The largest |e₁| and |e₂| of a set."""
    return complex(abs(chain.real).max(), abs(chain.imag).max())


def as_points(chain: np.ndarray) -> np.ndarray:
    """(m, 2): the vertices as rows (e₁, e₂)."""
    return np.c_[chain.real, chain.imag]


def height_at(chain: np.ndarray, e1: np.ndarray) -> np.ndarray:
    """U at each e₁ (k,). Beyond the chain's ends it keeps their heights."""
    return np.interp(e1, chain.real, chain.imag)


def crossings(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The fractional indices at which the values (m,) pass the sorted levels (k,)."""
    levels_below = np.searchsorted(levels, values)
    i, nth = ragged_indices(abs(np.diff(levels_below)))
    level = levels[np.minimum(levels_below[i], levels_below[i + 1]) + nth]
    return i + (level - values[i]) / (values[i + 1] - values[i])


def envelope(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The chain on top of the segments from ``starts`` to ``ends``, (k,) each.

    Its vertices lie only at the e₁ of the segments' end points. Where two segments cross between
    those, the chain cuts across the notch, and so errs upwards.
    """
    points = np.concatenate([starts, ends])
    e1, column = np.unique(points.real, return_inverse=True)
    start_column, end_column = column.reshape(2, -1)
    highest_point = np.full(len(e1), -np.inf)
    np.maximum.at(highest_point, column, points.imag)

    # Each segment raises the columns that lie strictly between its two ends.
    segment, nth = ragged_indices(np.maximum(abs(end_column - start_column) - 1, 0))
    passed = np.minimum(start_column, end_column)[segment] + 1 + nth
    run = np.where(start_column == end_column, 1, ends.real - starts.real)
    slope = (ends.imag - starts.imag) / run
    heights = starts.imag[segment] + slope[segment] * (e1[passed] - starts.real[segment])
    e2 = highest_point.copy()
    np.maximum.at(e2, passed, heights)

    # Keep the end points that are on top, and their neighbours, where a jump to them begins.
    needed = e2 == highest_point
    needed[1:-1] |= needed[2:] | needed[:-2]
    return e1[needed] + 1j * e2[needed]


def union(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The chain on top of two chains."""
    return envelope(np.r_[one[:-1], other[:-1]], np.r_[one[1:], other[1:]])


def thinned(count: int, error: ChordError, seeds: ArrayLike = 0) -> np.ndarray:
    """The indices that Douglas and Peucker's method keeps of ``count`` points.

    It begins with both ends and the indices ``seeds``. Each pass adds the worst point of every
    chord, until no point has an error above 1.
    """
    kept = np.zeros(count, bool)
    kept[np.asarray(seeds)] = True
    kept[[0, -1]] = True
    undecided = np.flatnonzero(~kept)
    while len(undecided):
        ends = np.flatnonzero(kept)
        chord = np.searchsorted(ends, undecided)
        errors = error(undecided, ends[chord - 1], ends[chord])
        worst_of_chord = np.zeros(len(ends))
        np.maximum.at(worst_of_chord, chord, errors)
        worst = worst_of_chord[chord]
        kept[undecided[(errors == worst) & (worst > 1)]] = True
        undecided = undecided[(errors < worst) & (worst > 1)]
    return np.flatnonzero(kept)


def simplified(chain: np.ndarray, tolerance: complex, seeds: np.ndarray) -> np.ndarray:
    """Fewer vertices, within a tolerance in e₁ and one in e₂, and concave right of the top.

    For d near −1 the sampled set has ever finer teeth there. Each tip is mapped to the next one,
    so filling the notches between them leaves the peak as it is. The indices ``seeds`` (k,) stay.
    """
    x = chain.real / tolerance.real
    y = chain.imag / tolerance.imag
    top = chain.imag.argmax()

    def squared_distance(i: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        chord_x, chord_y = x[b] - x[a], y[b] - y[a]
        point_x, point_y = x[i] - x[a], y[i] - y[a]
        squared_length = chord_x * chord_x + chord_y * chord_y + TINY
        nearest = np.clip((point_x * chord_x + point_y * chord_y) / squared_length, 0, 1)
        squared = (point_x - nearest * chord_x) ** 2 + (point_y - nearest * chord_y) ** 2
        above_chord = point_y * chord_x >= point_x * chord_y
        return squared * ((a < top) | above_chord)

    return chain[thinned(len(chain), squared_distance, np.append(seeds, top))]
