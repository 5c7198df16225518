"""The search for the periodic orbit of largest gain: many coarse starts, few fine survivors.

An *orbit* is a periodic motion of a differentiator's errors, under a noise ν and a disturbance δ.
Its *gain* is the norm of the output error y over that of the inputs, and bounds the true gain from
below. Its period is cut into *cells* of free length, and its unknowns are a few numbers for each.
The cells of a *mirrored* orbit are half of its period, and the other half is their negative.

The gain has many local maxima, and a fine orbit is dear to optimise. So the search runs in stages.
Each keeps the most promising orbits, gives them twice the cells, and optimises them with BFGS.

Where the noise switches rapidly, each doubling of the cells gains about half as much as the one
before, so all later stages together gain about as much as the latest did. An orbit's *promise* is
therefore its gain plus an expected rise, which is usually its latest one. That picks the survivors.

The caller, `worst_orbit`, may stop after any stage. It does so at once if its bound has reached a
goal that it was given, and otherwise when `worth_going_on` finds the promise too small.

``rtol`` is the relative gap that the user accepts between the lower and the upper bound.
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
    smoothing: float  # the width to which the kinks of |ν|, |δ| and |y| are rounded, at unit power
    rounds: int  # of BFGS, at most; each starts from a fresh Hessian
    tolerance: float  # an orbit is done when a round lowers its loss, about −log gain², by less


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
# For rtol below 1/100, those tolerances shrink in proportion to it. They must lie well below rtol,
# as slow progress along a flat peak adds up to many rounds' worth.
_TOLERANCE_FACTOR = 100
# A stage may rise little only because its cells just fail to hold one more switch of the noise. So
# the expected rise is at least the one of the stage before, divided by this.
_EARLIER_RISE_DIVISOR = 3
# An optimiser profits from the errors of its own quadrature. So orbits are compared with each cell
# cut into this many, on nodes that it has not seen.
_PIECES = 4

# Many starts end on one orbit, and such *copies* should not take every place of the next stage. Two
# orbits count as copies in two cases. First, the logarithms of their gains are this near. Their
# periods are not compared then, as a constant motion has any period.
_SAME_GAIN = 1e-4
# Second, the logarithms of their gains are as near as coarse cells allow,
_SIMILAR_GAIN = 1e-2
# and those of their cells' total lengths are this near.
_SIMILAR_LENGTH = 0.1
# Each better copy takes this off the logarithm of an orbit's promise. It is little, so that
# hopeless orbits do not displace copies.
_COPY_CHARGE = 0.02

# Another stage is run if the promise exceeds the best bound by this share of rtol.
_WORTHWHILE_AT_ORDER_2 = 1 / 3
# Above order 2 less will do: a better input spares the upper bound a larger, dearer family.
_WORTHWHILE_ABOVE_ORDER_2 = 1 / 5
# The last stage takes longer than all others together, so it must promise this many times more.
_LAST_STAGE_FACTOR = 3


class StageOutcome(NamedTuple):
    """The best orbit of a stage, and the gain that finer stages may yet reach."""

    orbit: Orbits
    promise: float


def search_orbits(problem: DifferentiatorProblem, rtol: float, seed: int) -> Iterator[StageOutcome]:
    """The outcome of each stage in turn. A stage runs only when its outcome is asked for."""
    first = STAGES[0]
    orbits = starts(problem, first.orbits, first.cells, seed)
    # The gains, their latest rise and the promise are all shaped (orbits,).
    gains = promise = _gains(problem, orbits)
    rise = np.zeros_like(gains)
    smoothing = first.smoothing
    for stage in STAGES:
        rows = _survivors(orbits, gains, promise)[: stage.orbits]
        if not len(rows):
            return
        earlier_gains = gains[rows]
        earlier_rise = rise[rows]
        # Scaling the inputs to unit power changes no gain, and gives the smoothing its unit.
        orbits = normalised(problem, orbits.take(rows))
        # The new cells go where they should help most. That is judged with the smoothing under
        # which the orbits were optimised, which is the previous stage's.
        orbits = refined(problem, orbits, stage.cells, smoothing)
        orbits = _optimised(problem, orbits, stage, rtol)
        smoothing = stage.smoothing

        gains = _gains(problem, orbits)
        # The rise from a random start says nothing about finer cells.
        rise = np.zeros_like(gains) if stage is first else np.maximum(gains - earlier_gains, 0)
        expected_rise = np.maximum(rise, earlier_rise / _EARLIER_RISE_DIVISOR)
        promise = (gains + expected_rise) * (gains > 0)
        yield StageOutcome(orbits.take([int(gains.argmax())]), float(promise.max()))


def worth_going_on(order: int, stages_done: int, promise: float, lower: float, rtol: float) -> bool:
    """Whether to run another stage, where ``lower`` is the best bound that has been found."""
    # A low promise means little early on: switching may not have begun to pay, and it begins later
    # at higher orders.
    if stages_done <= order:
        return True
    share = _WORTHWHILE_AT_ORDER_2 if order == 2 else _WORTHWHILE_ABOVE_ORDER_2
    if stages_done == len(STAGES) - 1:
        share *= _LAST_STAGE_FACTOR
    return promise >= lower * (1 + rtol * share)


def _optimised(problem: DifferentiatorProblem, orbits: Orbits, stage: Stage, rtol: float) -> Orbits:
    """The orbits after this stage's rounds of BFGS."""

    # x (points, unknowns) holds packed orbits, and rows (points,) says which orbit each is.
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
    ranked = np.argsort(-promise)[: np.count_nonzero(gains)]
    gain_gaps = _log_gaps(gains[ranked])
    length_gaps = _log_gaps(orbits.lengths.sum(axis=1)[ranked])
    similar = (gain_gaps < _SIMILAR_GAIN) & (length_gaps < _SIMILAR_LENGTH)
    is_copy = (gain_gaps < _SAME_GAIN) | similar
    # The rows are in order of promise, so a row's better copies lie left of the diagonal.
    better_copies = np.tril(is_copy, -1).sum(axis=1)
    return ranked[np.argsort(_COPY_CHARGE * better_copies - np.log(promise[ranked]))]


def _log_gaps(values: np.ndarray) -> np.ndarray:
    """|log a − log b| for every pair of the values (count,), shaped (count, count)."""
    logarithms = np.log(values)
    return np.abs(logarithms[:, None] - logarithms)
