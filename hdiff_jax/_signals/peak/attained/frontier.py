"""Inputs for a large error at order 3, by following the frontier of what is reached from rest.

The reachable set is far from convex, but its slices at each e₁ nearly are, so their extreme points
carry all that matters. The *frontier* is a set of errors, each the end of a real run. All of them
make every one of some random moves. The errors that are reached are sorted into cells of e₁, and in
each cell the one that is furthest along each normal is kept. The *guide*, a sliced estimate of the
set (see `order3.slices`), supplies the cells and the normals, and the slope of each side along e₁,
without which one end of a cell would always win.

A *move* keeps δ and the innovation that the noise aims for, over one long step or several short
ones. In continuous time and for the shortest samples, a step of the search holds the innovation
itself for a while, which is again exact. Moves that were found with a step of another length would
drift when they are played. `unit_dynamics` and `corrector` define the words for a step.
"""

import math
from typing import NamedTuple

import numpy as np

from hdiff_jax._signals.peak.order3.slices import Slices
from hdiff_jax._signals.peak.unit_dynamics import (
    Inputs,
    Tick,
    UnitDynamics,
    coasting,
    joined,
    pushed,
)

from .corrector import FIXED_AIMS, Corrector, HeldCorrector, corrector

# As shares of the motion time: a move, and the time for which an innovation is held. Each costs
# under a percent of the peak.
_MOVE = 1 / 25
_HOLD = 1 / 125

# A search ends when its best error has not grown by _GAIN in one move, for so many moves and so
# many motion times.
_GAIN = 5e-4
_IDLE_MOVES = 50
_PATIENCE = 10
# It also ends after so many moves, whose records take under 100 kB each.
_MAX_MOVES = 3000

# Each cell of the guide is cut into so many.
_CUTS = 2
# The guide's slopes are disturbed by this share of their mean. Otherwise the same runs lose at
# every move where the guide is a little off.
_JITTER = 0.3

# A step as long as the motion time tries so many pulses of δ, and a shorter one fewer.
_PULSES = 10
# The ends of a pulse are drawn from this range of shares of the step, and are clipped to the step.
# So many pulses reach one of its ends, and are a single switch.
_PULSE_RANGE = (-0.3, 1.1)
# Besides the fixed aims, a move draws so many, up to the width of the noise's range.
_DRAWN_AIMS = 2
_LARGEST_DRAWN_AIM = 2

# A search is made for each of these chances that an old error competes with the new ones. Old ones
# preserve lucky draws, but can bar the way to a larger orbit.
_SURVIVALS = (0.9, 0, 0.4)
# Held innovations make a search several times dearer, so they get only the first so many.
_HELD_SEARCHES = 2
# The move that is recorded for an old error.
_STAY = -1

# The search interpolates the step between so many points: to 1e-4, and three times as fast.
_TABLE_POINTS = 2000


class _Choices(NamedTuple):
    """The m·k moves that pair each of m courses of δ with each of k aims for the innovation.

    Attributes:
        signs: (m,), δ outside its pulse. During the pulse it has the other sign.
        pulses: (2, m), the shares of a step that are left when the pulse ends, and when it begins.
        aims: (k,).
    """

    signs: np.ndarray
    pulses: np.ndarray
    aims: np.ndarray

    def pushes(self, h: float) -> np.ndarray:
        """(m, 3): what δ adds in a step of length h."""
        from_end, from_start = (pushed(3, h * left).T for left in self.pulses)
        pulse = from_start - from_end
        return self.signs[:, None] * (pushed(3, h) - 2 * pulse)

    def one(self, move: int) -> "_Choices":
        """The move with this index alone."""
        course, aim = divmod(move, len(self.aims))
        return _Choices(self.signs[[course]], self.pulses[:, [course]], self.aims[[aim]])


class _Record(NamedTuple):
    """How each of the frontier's p errors came about: ``parent`` (p,) made ``move`` (p,)."""

    choices: _Choices
    parent: np.ndarray
    move: np.ndarray


class _Path(NamedTuple):
    """Single ``moves`` that lead from rest to the error ``peak``."""

    peak: float
    moves: list[_Choices]


class _Search(NamedTuple):
    """What all searches share. A move lasts for so many ``steps`` of length h."""

    dynamics: UnitDynamics
    h: float
    steps: int
    guide: Slices
    output: int
    enough: float
    tick: Tick


def frontier_search(
    dynamics: UnitDynamics, guide: Slices, output: int, enough: float, tick: Tick
) -> Inputs:
    """The inputs for the largest error that is found; the search ends at one that is ``enough``."""
    time = guide.motion_time()
    h = _HOLD * time
    if dynamics.h:
        samples = max(math.floor(h / dynamics.h), 1)
        h = samples * dynamics.h
    steps = max(round(_MOVE * time / h), 1)
    search = _Search(dynamics, h, steps, guide, output, enough, tick)

    rng = np.random.default_rng(0)
    best = _Path(0.0, [])
    survivals = _SURVIVALS if h == dynamics.h else _SURVIVALS[:_HELD_SEARCHES]
    for survival in survivals:
        path = _best_path(search, survival, rng)
        if path.peak > best.peak:
            best = path
        if best.peak >= enough:
            break
    return _played(best.moves, search)


def _best_path(search: _Search, survival: float, rng: np.random.Generator) -> _Path:
    """One search, in which an old error stays in the running with the chance ``survival``."""
    time = search.guide.motion_time()
    correct = corrector(search.dynamics, search.h, _TABLE_POINTS)
    pulses = int(_PULSES * min(search.dynamics.h / time, 1))
    most_idle = _IDLE_MOVES + _PATIENCE * time / (search.steps * search.h)

    frontier = np.zeros((1, 3))
    records: list[_Record] = []
    peak = 0.0
    moves_to_peak = 0
    idle = 0
    while peak < search.enough and idle < most_idle and len(records) < _MAX_MOVES:
        choices = _drawn(pulses, rng)
        new = _after(frontier, choices, search, correct)
        parent, move = np.divmod(np.arange(len(new)), len(new) // len(frontier))
        old = np.flatnonzero(rng.random(len(frontier)) < survival)
        candidates = np.r_[new, frontier[old]]
        parent = np.r_[parent, old]
        move = np.r_[move, np.full(len(old), _STAY)]

        # The largest error comes first, where `_traced_back` looks for it.
        sizes = abs(candidates[:, search.output])
        kept = np.r_[sizes.argmax(), _extreme(candidates, search.guide, rng)]
        frontier = candidates[kept]
        records.append(_Record(choices, parent[kept], move[kept]))

        largest = sizes.max()
        idle = 0 if largest > (1 + _GAIN) * peak else idle + 1
        if largest > peak:
            peak = largest
            moves_to_peak = len(records)
        search.tick()
    return _Path(peak, _traced_back(records[:moves_to_peak]))


def _drawn(pulses: int, rng: np.random.Generator) -> _Choices:
    """δ of either sign, without a pulse and with so many random ones; and aims of either sign."""
    ends = np.sort(np.clip(rng.uniform(*_PULSE_RANGE, (2, pulses)), 0, 1), axis=0)
    no_pulse = np.zeros(2)
    ends = np.c_[no_pulse, ends]
    signs = np.repeat([1.0, -1.0], pulses + 1)
    # One aim from each of equal parts of a range, whose cube resolves the cusp at w = 0.
    shares = (np.arange(_DRAWN_AIMS) + rng.random(_DRAWN_AIMS)) / _DRAWN_AIMS
    aims = np.r_[FIXED_AIMS, _LARGEST_DRAWN_AIM * shares**3]
    return _Choices(signs, np.c_[ends, ends], np.r_[aims, -aims])


def _after(e: np.ndarray, choices: _Choices, search: _Search, correct: Corrector) -> np.ndarray:
    """(p·m·k, 3): each of the errors (p, 3) after each move."""
    coast = coasting(3, search.h)
    # The axes are the errors, the courses of δ and the aims.
    pushes = choices.pushes(search.h)[:, None]
    e = e[:, None, None]
    for _ in range(search.steps):
        e = correct(e, e @ coast.T + pushes, choices.aims).errors
    return e.reshape(-1, 3)


def _extreme(e: np.ndarray, guide: Slices, rng: np.random.Generator) -> np.ndarray:
    """The indices of those errors (p, 3) that are furthest along some normal in their cell."""
    # An error is as good as its mirror image, so all are compared in the half e₁ ≥ 0.
    e = np.where(e[:, :1] < 0, -e, e)
    # Positions along e₁, and slopes, are measured in the guide's cells.
    slopes = np.diff(guide.heights, axis=0)
    position = np.interp(e[:, 0], guide.knots, np.arange(len(guide.knots)))
    cells = np.minimum(_CUTS * position, _CUTS * len(slopes) - 1).astype(int)
    points = np.c_[e[:, 1:], position]

    by_cell = np.argsort(cells, kind="stable")
    borders = np.flatnonzero(np.diff(cells[by_cell])) + 1
    kept = []
    for members in np.split(by_cell, borders):
        slope = slopes[cells[members[0]] // _CUTS]
        slope = slope + _JITTER * abs(slope).mean() * rng.standard_normal(len(slope))
        # (normals, members): the height of each along each normal, less the guide's rise.
        heights = np.c_[guide.normals, -slope] @ points[members].T
        kept.append(members[heights.argmax(axis=1)])
    return np.unique(np.concatenate(kept))


def _traced_back(records: list[_Record]) -> list[_Choices]:
    """The single moves that lead to the first error of the last record."""
    moves = []
    i = 0
    for record in reversed(records):
        if record.move[i] != _STAY:
            moves.append(record.choices.one(record.move[i]))
        i = record.parent[i]
    return moves[::-1]


def _played(moves: list[_Choices], search: _Search) -> Inputs:
    """The inputs of single moves from rest, with a row for every sample."""
    dynamics = search.dynamics
    h = dynamics.h or search.h
    samples_per_step = round(search.h / h)
    coast = coasting(3, h)
    correct = corrector(dynamics, h)
    held = HeldCorrector(dynamics, search.h)

    e = np.zeros((1, 3))
    rows = []
    for move in moves:
        push = move.pushes(h)
        aims = move.aims
        for _ in range(search.steps):
            if samples_per_step > 1:  # Each sample aims for the innovation that the search held.
                predicted = e @ coasting(3, search.h).T + move.pushes(search.h)
                aims = held.innovation(e, predicted, move.aims)
            for _ in range(samples_per_step):
                e, noise = correct(e, e @ coast.T + push, aims)
                rows.append(Inputs(h, push, noise, e))
        search.tick()
    return joined(rows)
