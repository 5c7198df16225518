"""Inputs for a large error at order 3, by following the frontier of what is reached from rest.

The slices of the reachable set are nearly convex, so their extreme points carry all that matters.
After each move, the errors are sorted into cells of e₁, and in each cell the one that is furthest
along each normal is kept. Every one is the end of a real run. A sliced estimate of the set supplies
the cells and the normals, and the slope of each side, without which one end of a cell would win.

A move holds δ and the innovation that the noise aims for, over one long step or several short ones.
In continuous time and for the shortest steps, the innovation itself is held for a while, which is
again an exact step. Moves that were found with another step would drift when they are played.
"""

import math
from typing import NamedTuple

import numpy as np

from hdiff_jax._signals.peak.order3.iteration import Tick, motion_time
from hdiff_jax._signals.peak.order3.slices import Slices
from hdiff_jax._signals.peak.unit_dynamics import Inputs, UnitDynamics, coasting, pushed

from .beam import Corrector, Held, corrector

# As shares of the time of the motion: a move, and the time for which an innovation is held. Each
# costs under a percent of the peak.
_MOVE, _HELD = 1 / 25, 1 / 125
# The search ends when so many moves, and so many times the time of the motion, gain under _GAIN.
_IDLE_MOVES, _PATIENCE, _GAIN = 50, 10, 5e-4
# Its records take under 100 kB a move.
_MAX_MOVES = 3000
# Each cell of the estimate is cut into so many, and its slopes are disturbed by this share of their
# mean. Otherwise the same runs lose at every move where the estimate is a little off.
_CUTS, _JITTER = 2, 0.3
# A step as long as the time of the motion tries so many pulses of δ, and a shorter one fewer.
_PULSES = 10
# Both ends of the noise's range, and both sides of the cusp at w = 0, are always aimed for.
_FIXED_AIMS, _DRAWN_AIMS = (1e12, 1e-9), 2
# A search is made for each of these chances that an old error competes with the new ones. Old ones
# preserve lucky draws, but can bar the way to a larger orbit. Their move is recorded as _STAY.
_SURVIVALS, _STAY = (0.9, 0, 0.4), -1
# The search interpolates the step between so many points: to 1e-4, and three times as fast.
_TABLE_POINTS = 2000


class _Moves(NamedTuple):
    """m choices for δ, each with every one of k aims for the innovation.

    δ is ``signs`` (m,), but has the other sign during a pulse. ``pulses`` (2, m) are the shares of
    the step that are left when it ends, and when it begins.
    """

    signs: np.ndarray
    pulses: np.ndarray
    aims: np.ndarray

    def pushes(self, h: float) -> np.ndarray:
        """(m, 3): what δ adds in a step of length h."""
        after, from_start = (np.array(pushed(3, h * shares)).T for shares in self.pulses)
        return self.signs[:, None] * (np.array(pushed(3, h)) - 2 * (from_start - after))

    def one(self, index: int) -> "_Moves":
        push, aim = divmod(index, len(self.aims))
        return _Moves(self.signs[[push]], self.pulses[:, [push]], self.aims[[aim]])


class _Search(NamedTuple):
    """What all searches share. A move lasts for so many ``steps`` of length h."""

    model: UnitDynamics
    h: float
    steps: int
    guide: Slices
    output: int
    enough: float
    tick: Tick


def frontier_search(
    model: UnitDynamics, guide: Slices, output: int, enough: float, tick: Tick
) -> Inputs:
    """The inputs for the largest error that is found; the search ends at one that is ``enough``."""
    time = motion_time(guide)
    h = model.h * max(math.floor(_HELD * time / model.h), 1) if model.h else _HELD * time
    search = _Search(model, h, max(round(_MOVE * time / h), 1), guide, output, enough, tick)
    rng, peak, path = np.random.default_rng(0), 0.0, []
    # Held innovations make a search several times dearer, so they go without the third.
    for survival in _SURVIVALS if h == model.h else _SURVIVALS[:2]:
        found, moves = _best_moves(search, survival, rng)
        if found > peak:
            peak, path = found, moves
        if peak >= enough:
            break
    return _played(path, search)


def _played(path: list[_Moves], search: _Search) -> Inputs:
    """The inputs of single moves from rest, with a row for every sample."""
    model, h = search.model, search.model.h or search.h
    corrected, coast, held = corrector(model, h), coasting(3, h), Held(model, search.h)
    e, rows = np.zeros((1, 3)), []
    for move in path:
        push, aims = move.pushes(h), move.aims
        for _ in range(search.steps):
            if search.h > h:
                predicted = e @ coasting(3, search.h).T + move.pushes(search.h)
                aims = held.innovation(e, predicted, move.aims)
            for _ in range(round(search.h / h)):
                e, noise = corrected(e, e @ coast.T + push, aims)
                rows.append((push, noise, e))
        search.tick()
    return Inputs(h, *map(np.concatenate, zip(*rows, strict=True)))


def _best_moves(
    search: _Search, survival: float, rng: np.random.Generator
) -> tuple[float, list[_Moves]]:
    """The largest error of one search, and the single moves that lead from rest to it."""
    model, h, steps, guide, output, enough, tick = search
    time, corrected = motion_time(guide), corrector(model, h, _TABLE_POINTS)
    pulses = int(_PULSES * min(model.h / time, 1))
    patience = _IDLE_MOVES + _PATIENCE * time / (steps * h)
    e = np.zeros((1, 3))
    records: list[tuple] = []  # of each move: what was drawn, and each state's parent and choice
    best, peak, idle = 0, 0.0, 0
    while peak < enough and idle < patience and len(records) < _MAX_MOVES:
        moves = _drawn(pulses, rng)
        reached = _after(e, moves, h, steps, corrected)
        parents, choices = np.divmod(np.arange(len(reached)), len(reached) // len(e))
        old = np.flatnonzero(rng.random(len(e)) < survival)
        parents, choices = np.r_[parents, old], np.r_[choices, np.full(len(old), _STAY)]
        reached = np.r_[reached, e[old]]
        sizes = abs(reached[:, output])
        kept = np.r_[sizes.argmax(), _extreme(reached, guide, rng)]
        e = reached[kept]
        records.append((moves, parents[kept], choices[kept]))
        idle = 0 if sizes.max() > (1 + _GAIN) * peak else idle + 1
        if sizes.max() > peak:
            best, peak = len(records), sizes.max()
        tick()
    path, i = [], 0  # The largest error of each record comes first.
    for moves, parents, choices in reversed(records[:best]):
        if choices[i] != _STAY:
            path.append(moves.one(choices[i]))
        i = parents[i]
    return peak, path[::-1]


def _drawn(pulses: int, rng: np.random.Generator) -> _Moves:
    """δ held, and with random pulses; a pulse that reaches an end of the step is one switch."""
    ends = np.sort(np.clip(rng.uniform(-0.3, 1.1, (2, pulses)), 0, 1), axis=0)
    ends = np.c_[np.zeros(2), ends]
    # One aim from each of equal parts of a range, whose cube resolves the cusp at w = 0.
    shares = (np.arange(_DRAWN_AIMS) + rng.random(_DRAWN_AIMS)) / _DRAWN_AIMS
    aims = np.r_[_FIXED_AIMS, 2 * shares**3]
    return _Moves(np.repeat([1.0, -1.0], pulses + 1), np.c_[ends, ends], np.r_[aims, -aims])


def _after(e: np.ndarray, moves: _Moves, h: float, steps: int, corrected: Corrector) -> np.ndarray:
    """(p·m·k, 3): each of the errors (p, 3) after each move."""
    coast, pushes, e = coasting(3, h), moves.pushes(h)[:, None], e[:, None, None]
    for _ in range(steps):
        e = corrected(e, e @ coast.T + pushes, moves.aims)[0]
    return e.reshape(-1, 3)


def _extreme(e: np.ndarray, guide: Slices, rng: np.random.Generator) -> np.ndarray:
    """The indices of those errors (p, 3) that are furthest along some normal in their cell."""
    e = np.where(e[:, :1] < 0, -e, e)
    slopes = np.diff(guide.heights, axis=0)
    position = np.interp(e[:, 0], guide.knots, np.linspace(0, len(slopes), len(guide.knots)))
    cells = np.minimum(_CUTS * position, _CUTS * len(slopes) - 1).astype(int)
    points, order = np.c_[e[:, 1:], position], np.argsort(cells, kind="stable")
    kept = []
    for members in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
        slope = slopes[cells[members[0]] // _CUTS]
        slope = slope + _JITTER * abs(slope).mean() * rng.standard_normal(len(slope))
        heights = np.c_[guide.normals, -slope] @ points[members].T
        kept.append(members[heights.argmax(axis=1)])
    return np.unique(np.concatenate(kept))
