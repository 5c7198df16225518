"""Plane geometry on polylines. Points are complex numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np


def spread(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, j) with j < counts[i]."""
    i = np.repeat(np.arange(len(counts)), counts)
    return i, np.arange(len(i)) - (np.cumsum(counts) - counts)[i]


def crossings(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The fractional indices at which the values pass the sorted levels."""
    rank = np.searchsorted(levels, values)
    i, j = spread(abs(np.diff(rank)))
    level = levels[np.minimum(rank[i], rank[i + 1]) + j]
    return i + (level - values[i]) / (values[i + 1] - values[i])


def envelope(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The upper envelope of the segments from a to b, cutting across where two of them meet."""
    points = np.concatenate([a, b])
    x, index = np.unique(points.real, return_inverse=True)
    first, last = index.reshape(2, -1)
    ends = np.full(len(x), -np.inf)
    np.maximum.at(ends, index, points.imag)
    i, j = spread(np.maximum(abs(last - first) - 1, 0))
    j += np.minimum(first, last)[i] + 1
    slope = (b.imag - a.imag) / np.where(first == last, 1, b.real - a.real)
    y = ends.copy()
    np.maximum.at(y, j, a.imag[i] + slope[i] * (x[j] - a.real[i]))
    needed = y == ends
    needed[1:-1] |= needed[2:] | needed[:-2]
    return x[needed] + 1j * y[needed]


def thinned(count: int, error: Callable[..., np.ndarray], seeds: Any) -> np.ndarray:
    """Douglas and Peucker's choice of points: each i has ``error(i, a, b)`` ≤ 1 from its chord."""
    kept = np.zeros(count, bool)
    kept[seeds] = kept[[0, -1]] = True
    left = np.flatnonzero(~kept)
    while len(left):
        ends = np.flatnonzero(kept)
        chord = np.searchsorted(ends, left)
        errors, worst = error(left, ends[chord - 1], ends[chord]), np.zeros(len(ends))
        np.maximum.at(worst, chord, errors)
        worst = worst[chord]
        kept[left[(errors == worst) & (worst > 1)]] = True
        left = left[(errors < worst) & (worst > 1)]
    return np.flatnonzero(kept)


def simplified(chain: np.ndarray, tolerance: complex, seeds: Any) -> np.ndarray:
    """Fewer points, within a tolerance in each direction, and concave to the right of the top.

    For d near −1 the sampled set has ever finer teeth there. Each tip is mapped to the next one,
    so filling the notches between them leaves the peak as it is.
    """
    u, v, top = chain.real / tolerance.real, chain.imag / tolerance.imag, chain.imag.argmax()

    def error(i: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        du, dv, pu, pv = u[b] - u[a], v[b] - v[a], u[i] - u[a], v[i] - v[a]
        along = np.clip((pu * du + pv * dv) / (du * du + dv * dv + 1e-300), 0, 1)
        square = (pu - along * du) ** 2 + (pv - along * dv) ** 2
        return square * ((a < top) | (pv * du >= pu * dv))

    return chain[thinned(len(chain), error, np.append(seeds, top))]


def extent(chain: np.ndarray) -> complex:
    """The largest |e₁| and |e₂| of a set."""
    return complex(abs(chain.real).max(), abs(chain.imag).max())
