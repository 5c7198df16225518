"""Nested loops of uneven length, as arrays."""

import numpy as np


def ragged_indices(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, j) with j < counts[i], in order, as two arrays.

    >>> ragged_indices(np.array([2, 0, 1]))
    (array([0, 0, 2]), array([0, 1, 0]))
    """
    i = np.repeat(np.arange(len(counts)), counts)
    firsts = np.cumsum(counts) - counts
    return i, np.arange(len(i)) - firsts[i]
