"""An orbit on cells as rows of (t, ν, δ, e₁ … eₙ), between which its signals are linear.

A chord misses a curve by its *sag*, which falls with the square of the chord's length. So the sag
is measured once on a coarse cut of each cell, and that tells how many rows the cell needs.
"""

import numpy as np

from hdiff_jax._gain.systems.differentiator_problem import DifferentiatorProblem

from .attained import whole_period
from .motion import NODES, Motion
from .orbits import Orbits, subdivided

# The sag that is aimed at, as a share of each signal's largest size.
_SAG = 1e-6
# That aim gives way where a period would need more rows than this.
_MOST_ROWS = 20_000
# Enough rows in every cell for the trapezoid rule to give the energies too.
_LEAST_PIECES = 8
# The pieces of each cell on which the sag is measured.
_PROBES = 4
_MIDDLE_NODE = len(NODES) // 2


def rows_of(problem: DifferentiatorProblem, orbit: Orbits) -> np.ndarray:
    """A whole period of one orbit, shaped (rows, 3 + n)."""
    pieces = _pieces(problem, orbit)
    fine = subdivided(orbit, pieces)
    signals = _signals(problem, fine)
    edges = np.append(0.0, fine.lengths.cumsum())
    starts = np.column_stack([edges[:-1], signals[:, 0]])
    ends = np.column_stack([edges[1:], signals[:, -1]])
    # The inputs may jump where a cell of the orbit ends, so its last piece gives its end as well.
    after_cells = pieces.cumsum()
    rows = np.insert(starts, after_cells, ends[after_cells - 1], axis=0)
    return whole_period(rows) if orbit.mirrored[0] else rows


def _pieces(problem: DifferentiatorProblem, orbit: Orbits) -> np.ndarray:
    """The number of chords (cells,) for each cell."""
    signals = _signals(problem, subdivided(orbit, _PROBES))
    sags = np.abs(signals[:, _MIDDLE_NODE] - (signals[:, 0] + signals[:, -1]) / 2)
    sizes = np.abs(signals).max(axis=(0, 1))
    of_probes = np.nan_to_num(sags / sizes[None]).max(axis=1)
    of_cells = of_probes.reshape(-1, _PROBES).max(axis=1)
    wanted = _PROBES * np.sqrt(of_cells / _SAG)
    # The cells may be only half of the period.
    wanted *= min(1, _MOST_ROWS / 2 / wanted.sum())
    return np.ceil(np.maximum(wanted, _LEAST_PIECES)).astype(int)


def _signals(problem: DifferentiatorProblem, orbit: Orbits) -> np.ndarray:
    """(ν, δ, e₁ … eₙ) of one orbit, shaped (cells, nodes, 2 + n)."""
    motion = Motion(problem, orbit)
    return np.stack([motion.noise, motion.disturbance, *motion.errors], axis=-1)[0]
