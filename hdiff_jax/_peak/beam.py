"""Inputs for a large error of the implicit step, by a beam search from rest.

Of all the errors that one more step can reach, the furthest in each direction is kept. Furthest
means the largest gauge, which does not favour one side of a direction's cell as a norm would.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .model import Gauge, Inputs, Model, coasting, pushed

# The records of a search take 20 bytes for each cell and step.
_MAX_RECORDS = 10_000_000

# The search ends when it has gained nothing for this many times the time of the motion.
_PATIENCE = 10


def beam_search(
    model: Model, gauge: Gauge, output: int, enough: float, time: float, tick: Callable[[], Any]
) -> Inputs:
    """The inputs for the largest error that is found; the search ends at one that is ``enough``."""
    n, h, rng = len(model.gains), model.h, np.random.default_rng(0)
    coast, (misses, corrections) = coasting(n, h), model.table()
    # Longer steps are fewer, and need more choices: times for δ to switch, and innovations.
    switches, draws = int(min(40 * h / time, 40)), int(min(2 + 30 * h / time, 12))
    e, cells, records = np.zeros((1, n)), 0, []
    best, peak, idle = (0, 0), 0.0, 0
    while peak < enough and idle < 40 + _PATIENCE * time / h and cells < _MAX_RECORDS:
        shares = np.r_[1, -1, rng.uniform(-1, 1, switches)]
        pushes = np.sign(shares) * (2 * np.array(pushed(n, h * abs(shares))).T - pushed(n, h)).T
        predicted = ((e @ coast.T)[:, None] + pushes.T).reshape(-1, 1, n)
        # Both ends of the noise's range, both sides of the cusp at w = 0, and some near it.
        w = np.r_[1e-9, rng.random(draws) ** 3]
        aims = np.r_[np.inf, w + model.corrections(w)[:, 0]]
        noise = np.clip(np.r_[aims, -aims] - predicted[..., 0], -1, 1)
        miss = predicted[..., 0] + noise
        reached = predicted - np.stack([np.interp(miss, misses, g) for g in corrections.T], -1)
        depth, cell = gauge(reached.reshape(-1, n))
        furthest = np.zeros(cell.max() + 1)
        np.maximum.at(furthest, cell, depth)
        kept = np.flatnonzero(depth == furthest[cell])
        kept = kept[np.unique(cell[kept], return_index=True)[1]]
        parent, push, _ = np.unravel_index(kept, (len(e), len(shares), noise.shape[1]))
        e, cells = reached.reshape(-1, n)[kept], cells + len(kept)
        records.append((parent.astype(np.int32), push, noise.ravel()[kept], pushes))
        size = abs(e[:, output])
        idle = 0 if size.max() > (1 + 1e-4) * peak else idle + 1
        if size.max() > peak:
            best, peak = (len(records), int(size.argmax())), size.max()
        tick()
    rows, i = [], best[1]
    for parent, push, noise, pushes in reversed(records[: best[0]]):
        rows.append([*pushes[:, push[i]], noise[i]])
        i = parent[i]
    found = np.array(rows[::-1])
    return Inputs(h, found[:, :n], found[:, n], found[:, :0])
