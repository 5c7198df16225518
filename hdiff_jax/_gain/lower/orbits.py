"""The unknowns that describe a periodic orbit of a differentiator's errors.

Time is cut into cells of free length. On each cell two signals are linear, and they may jump
between cells: the disturbance δ, and a signed power v of the innovation w = e₁ + ν. `motion` says
why, and finds the errors e and the noise ν from them.
"""

from typing import NamedTuple

import numpy as np

# In a packed orbit: two values of v, two of δ, and the length.
_NUMBERS_A_CELL = 5


class Orbits(NamedTuple):
    """A batch of orbits with equally many cells. One orbit is a batch of one.

    Attributes:
        v: its values at both ends of each cell, shaped (orbits, cells, 2).
        delta: the same for δ, up to the constant that closes the orbit.
        lengths: the cells' durations, shaped (orbits, cells).
        offset: a constant (orbits,) added to e₁. It has no effect on a mirrored orbit.
        mirrored: whether (orbits,) the cells are half of the period, and the other half is their
            negative. The dynamics are odd, so that is an orbit too, for half of the unknowns.
    """

    v: np.ndarray
    delta: np.ndarray
    lengths: np.ndarray
    offset: np.ndarray
    mirrored: np.ndarray

    @property
    def cells(self) -> int:
        """The number of cells in each orbit."""
        return self.lengths.shape[1]

    def take(self, rows: np.ndarray | list[int]) -> "Orbits":
        """Some of the orbits."""
        return Orbits(*(field[rows] for field in self))

    def pack(self) -> np.ndarray:
        """One vector for each orbit. Lengths enter as square roots, so that a cell can vanish."""
        return _side_by_side(self.v, self.delta, np.sqrt(self.lengths), self.offset)

    @classmethod
    def unpack(cls, x: np.ndarray, mirrored: np.ndarray) -> "Orbits":
        """The inverse of `pack`."""
        cells = x.shape[1] // _NUMBERS_A_CELL
        v = x[:, : 2 * cells].reshape(-1, cells, 2)
        delta = x[:, 2 * cells : 4 * cells].reshape(-1, cells, 2)
        roots = x[:, 4 * cells : -1]
        return cls(v, delta, roots**2, x[:, -1], mirrored)


def packed_gradient(gradient: Orbits, x: np.ndarray) -> np.ndarray:
    """A ``gradient`` in the fields of orbits, as one in their packed vectors ``x``."""
    roots = x[:, 4 * gradient.cells : -1]
    return _side_by_side(gradient.v, gradient.delta, 2 * roots * gradient.lengths, gradient.offset)


def subdivided(orbits: Orbits, pieces: np.ndarray | int) -> Orbits:
    """The same orbits, with each cell cut into its number (cells,) of equal ``pieces``."""
    counts = np.broadcast_to(pieces, (orbits.cells,))
    # For each new cell: the old one that it lies in, and the share of that at each of its ends.
    parent = np.repeat(np.arange(orbits.cells), counts)
    place = np.arange(len(parent)) - (counts.cumsum() - counts)[parent]
    ends = (np.column_stack([place, place + 1]) / counts[parent, None])[None]

    def interpolated(values: np.ndarray) -> np.ndarray:
        return values[:, parent, :1] * (1 - ends) + values[:, parent, 1:] * ends

    return orbits._replace(
        v=interpolated(orbits.v),
        delta=interpolated(orbits.delta),
        lengths=orbits.lengths[:, parent] / counts[parent],
    )


def without_short_cells(orbit: Orbits, share: float) -> Orbits:
    """One orbit without the cells that last less than this share of it."""
    keep = ~(orbit.lengths[0] < share * orbit.lengths.sum())
    return orbit._replace(
        v=orbit.v[:, keep], delta=orbit.delta[:, keep], lengths=orbit.lengths[:, keep]
    )


def _side_by_side(*fields: np.ndarray) -> np.ndarray:
    return np.concatenate([field.reshape(len(field), -1) for field in fields], axis=1)
