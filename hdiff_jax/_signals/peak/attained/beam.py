"""Inputs for a large error at order 2, by a beam search forwards in time.

The *beam* is a few hundred errors, each the end of a real run. A step tries many inputs on each of
them, and of all that are reached keeps the furthest in each cell of directions. Furthest means the
largest gauge (see `target`), which does not favour one side of a cell as a norm would. At the end,
the run to the largest error is traced back through the records.

The work grows with the number of steps, so this suits long ones; `backwards` is for short ones.
An input is a push (see `unit_dynamics`) with an aim for the innovation (see `corrector`).
"""

from typing import NamedTuple

import numpy as np

from hdiff_jax._signals.peak.unit_dynamics import Inputs, Tick, coasting, pushed

from .corrector import FIXED_AIMS, Corrected, corrector
from .target import Gauge, Target

# In continuous time a step holds the innovation for this share of the motion time.
_HOLD = 0.02

# Longer steps are fewer, and need more choices. A step as long as the motion time draws so many
# times at which δ switches, and a shorter one fewer in proportion.
_MOST_SWITCHES = 40
# Each step draws so many aims for the innovation, so many more for each motion time that it lasts,
# and so many at most. More choices lose less at each step, and cost time.
_FEWEST_AIMS = 2
_AIMS_PER_MOTION_TIME = 30
_MOST_AIMS = 12

# The search ends when its best error has not grown by _GAIN in one step, for so many steps and so
# many motion times.
_GAIN = 1e-4
_IDLE_STEPS = 40
_PATIENCE = 10
# It also ends when it has recorded so many errors, of about 50 bytes each.
_MAX_RECORDED = 5_000_000


class _Record(NamedTuple):
    """One step of the search, which kept b errors.

    Attributes:
        pushes: (p, n), the pushes that were tried.
        parent: (b,), for each error, the index of the one in the last record that it came from.
        push: (b,), the index of its push.
        noise: (b,), its noise.
        errors: (b, n).
    """

    pushes: np.ndarray
    parent: np.ndarray
    push: np.ndarray
    noise: np.ndarray
    errors: np.ndarray


def beam_search(
    target: Target,
    enough: float,
    tick: Tick,
    start: np.ndarray | None = None,
    patience: float = _PATIENCE,
) -> Inputs:
    """The inputs for the largest error that is found; the search ends at one that is ``enough``.

    It begins at rest, or at the error ``start`` (n,). ``patience`` is in motion times.
    """
    dynamics = target.dynamics
    time = target.motion_time
    n = dynamics.order
    h = dynamics.h or _HOLD * time
    coast = coasting(n, h)
    correct = corrector(dynamics, h)
    switches = int(min(_MOST_SWITCHES * dynamics.h / time, _MOST_SWITCHES))
    drawn_aims = int(min(_FEWEST_AIMS + _AIMS_PER_MOTION_TIME * h / time, _MOST_AIMS))
    most_idle = _IDLE_STEPS + patience * time / h
    rng = np.random.default_rng(0)

    beam = np.zeros((1, n)) if start is None else start[None]
    records: list[_Record] = []
    recorded = 0
    peak = 0.0
    steps_to_peak = 0
    idle = 0
    while peak < enough and idle < most_idle and recorded < _MAX_RECORDED:
        pushes = _drawn_pushes(n, h, switches, rng)
        aims = _drawn_aims(drawn_aims, rng)
        # The axes are the beam's errors, the pushes and the aims.
        predicted = ((beam @ coast.T)[:, None] + pushes)[:, :, None]
        record = _furthest(target.gauge, correct(beam[:, None, None], predicted, aims), pushes)
        beam = record.errors
        if not len(beam):
            break
        records.append(record)
        recorded += len(beam)

        largest = abs(beam[:, target.output]).max()
        idle = 0 if largest > (1 + _GAIN) * peak else idle + 1
        if largest > peak:
            peak = largest
            steps_to_peak = len(records)
        tick()
    return _traced_back(records[:steps_to_peak], target.output, h)


def _drawn_pushes(n: int, h: float, switches: int, rng: np.random.Generator) -> np.ndarray:
    """(switches + 2, n): points on the edge of the lens, for δ = ±1 and for random switches."""
    # δ ends with the sign of a share, and has it for that share of the step.
    shares = np.r_[1, -1, rng.uniform(-1, 1, switches)]
    after_switch = pushed(n, h * abs(shares)).T
    return np.sign(shares)[:, None] * (2 * after_switch - pushed(n, h))


def _drawn_aims(count: int, rng: np.random.Generator) -> np.ndarray:
    """Innovations of both signs to aim for. The cube puts most of them near the cusp at w = 0."""
    aims = np.r_[FIXED_AIMS, rng.random(count) ** 3]
    return np.r_[aims, -aims]


def _furthest(gauge: Gauge, reached: Corrected, pushes: np.ndarray) -> _Record:
    """Of the admissible errors (beam, pushes, aims, n), the one furthest out in each cell."""
    errors = reached.errors.reshape(-1, reached.errors.shape[-1])
    noise = reached.noise.ravel()
    distance, cell = gauge.with_cells(errors)
    distance[abs(noise) > 1] = -1  # under every gauge, so that it wins no cell
    furthest = np.zeros(cell.max() + 1)
    np.maximum.at(furthest, cell, distance)
    winners = np.flatnonzero(distance == furthest[cell])
    _, first_of_cell = np.unique(cell[winners], return_index=True)
    kept = winners[first_of_cell]
    parent, push, _ = np.unravel_index(kept, reached.noise.shape)
    return _Record(pushes, parent, push, noise[kept], errors[kept])


def _traced_back(records: list[_Record], output: int, h: float) -> Inputs:
    """The inputs that lead to the largest error of the last record."""
    i = abs(records[-1].errors[:, output]).argmax()
    pushes, noise, errors = [], [], []
    for record in reversed(records):
        pushes.append(record.pushes[record.push[i]])
        noise.append(record.noise[i])
        errors.append(record.errors[i])
        i = record.parent[i]
    return Inputs(h, np.array(pushes[::-1]), np.array(noise[::-1]), np.array(errors[::-1]))
