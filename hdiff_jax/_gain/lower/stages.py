"""The search for the periodic orbit of largest gain: many coarse starts, few fine survivors.

The gain has many local maxima, and a fine orbit is dear to optimise. So the search runs in stages.
Each keeps fewer orbits, gives them twice the cells, and optimises them again.

Where the noise switches rapidly, each doubling of the cells gains about half as much as the one
before, so all later stages together gain about as much as the latest did. An orbit's *promise* is
therefore its gain plus its latest rise, and that picks the survivors.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdiff_jax._gain.systems.differentiator_problem import DifferentiatorProblem

from .bfgs import minimise
from .motion import Motion, normalised
from .orbit_loss import loss
from .orbits import Orbits, subdivided
from .pontryagin import refined
from .starts import starts


class Stage(NamedTuple):
    """The size of one stage, and the effort of its optimiser."""

    cells: int
    orbits: int
    smoothing: float  # of the kinks of |ν|, |δ| and |y|, for orbits of unit input power
    rounds: int  # of BFGS, at most
    tolerance: float  # an orbit is done when a round lowers its loss by less


# The first four stages take about equal time, and the last is where a dense Hessian stops paying.
# Less smoothing than this leaves the optimiser stalled on the kink of |ν|, for a lower result.
STAGES = (
    Stage(cells=8, orbits=32, smoothing=3e-2, rounds=4, tolerance=2e-3),
    Stage(cells=16, orbits=8, smoothing=2e-2, rounds=6, tolerance=5e-4),
    Stage(cells=32, orbits=3, smoothing=1e-2, rounds=6, tolerance=2e-4),
    Stage(cells=64, orbits=2, smoothing=4e-3, rounds=5, tolerance=1e-4),
    Stage(cells=128, orbits=1, smoothing=2e-3, rounds=3, tolerance=1e-4),
    Stage(cells=256, orbits=1, smoothing=1e-3, rounds=3, tolerance=1e-4),
)
# Those tolerances are multiplied by this times rtol, if that is below 1. They must lie well below
# rtol, as slow progress along a flat peak adds up to many rounds' worth.
_TOLERANCE_FACTOR = 100
# One stage can miss the next switch. So the rise before the latest counts too, divided by this.
_EARLIER_RISE_DIVISOR = 3
# Orbits are compared with each cell cut into this many, on nodes that the optimiser has not seen.
_PIECES = 4
# Two orbits are copies if the logarithms of their gains are this near; a rest point has any period.
_SAME_GAIN = 1e-4
# They are also copies if those are as near as coarse cells allow,
_SIMILAR_GAIN = 1e-2
# and the logarithms of their periods are this near.
_SIMILAR_PERIOD = 0.1
# Each better copy takes this off the logarithm of an orbit's promise. It is little, so that
# hopeless orbits do not displace copies.
_COPY_CHARGE = 0.02


class StageOutcome(NamedTuple):
    """The best orbit of a stage, and the gain that finer stages may yet reach."""

    orbit: Orbits
    promise: float


def search_orbits(problem: DifferentiatorProblem, rtol: float, seed: int) -> Iterator[StageOutcome]:
    """The outcome of each stage in turn. A stage runs only when its outcome is asked for."""
    first = STAGES[0]
    orbits = starts(problem, first.orbits, first.cells, seed)
    gains = promise = _gains(problem, orbits)
    rise = np.zeros_like(gains)
    smoothing = first.smoothing
    for stage in STAGES:
        rows = _survivors(orbits, gains, promise)[: stage.orbits]
        if not len(rows):
            return
        earlier_gains = gains[rows]
        earlier_rise = rise[rows]
        orbits = normalised(problem, orbits.take(rows))
        orbits = refined(problem, orbits, stage.cells, smoothing)
        orbits = _optimised(problem, orbits, stage, rtol)
        smoothing = stage.smoothing

        gains = _gains(problem, orbits)
        # The rise from a random start says nothing about finer cells.
        rise = np.zeros_like(gains) if stage is first else np.maximum(gains - earlier_gains, 0)
        expected_rise = np.maximum(rise, earlier_rise / _EARLIER_RISE_DIVISOR)
        promise = (gains + expected_rise) * (gains > 0)
        yield StageOutcome(orbits.take([int(gains.argmax())]), float(promise.max()))


def _optimised(problem: DifferentiatorProblem, orbits: Orbits, stage: Stage, rtol: float) -> Orbits:
    def objective(x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return loss(problem, x, orbits.mirrored[rows], stage.smoothing)

    tolerance = stage.tolerance * min(1.0, _TOLERANCE_FACTOR * rtol)
    best = minimise(objective, orbits.pack(), stage.rounds, tolerance)
    return Orbits.unpack(best, orbits.mirrored)


def _gains(problem: DifferentiatorProblem, orbits: Orbits) -> np.ndarray:
    """The gain of each orbit, without smoothing; zero where it overflows."""
    return np.nan_to_num(Motion(problem, subdivided(orbits, _PIECES)).gain, posinf=0.0)


def _survivors(orbits: Orbits, gains: np.ndarray, promise: np.ndarray) -> np.ndarray:
    """The rows of the orbits with a gain: most promising first, and likely copies later."""
    order = np.argsort(-promise)[: np.count_nonzero(gains)]
    gain_gaps = _log_gaps(gains[order])
    period_gaps = _log_gaps(orbits.lengths.sum(axis=1)[order])
    similar = (gain_gaps < _SIMILAR_GAIN) & (period_gaps < _SIMILAR_PERIOD)
    is_copy = (gain_gaps < _SAME_GAIN) | similar
    better_copies = np.tril(is_copy, -1).sum(axis=1)
    return order[np.argsort(_COPY_CHARGE * better_copies - np.log(promise[order]))]


def _log_gaps(values: np.ndarray) -> np.ndarray:
    """|log a − log b| for every pair of the values."""
    logarithms = np.log(values)
    return np.abs(logarithms[:, None] - logarithms)
