"""Inputs for a large error, by a beam search from rest.

Of all the errors that one more step can reach, the furthest in each direction is kept. Furthest
means the largest gauge, which does not favour one side of a direction's cell as a norm would.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hdiff_jax._signals.peak.unit_dynamics import Gauge, Inputs, UnitDynamics, coasting, pushed

# The records of a search take about 50 bytes for each cell and step.
_MAX_RECORDS = 5_000_000

# The search ends when it has gained nothing for this many times the time of the motion.
_PATIENCE = 10

# In continuous time the innovation is held for this share of that time. Its noise is aimed a
# little short of the limit, since e₁ bulges between the two ends of a step.
_HELD, _REACH = 0.02, 0.995

# Between so many points of each sign, the implicit step's correction is linear to about 1e-7.
_TABLE_POINTS = 40_000

# From the errors (…, n) before a step, those that are predicted, and innovations (…) to aim for:
# the errors after the step, and the noise, for innovations as near the aims as may be.
Corrector = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def beam_search(
    model: UnitDynamics,
    gauge: Gauge,
    output: int,
    enough: float,
    time: float,
    tick: Callable[[], Any],
    start: np.ndarray | None = None,
    patience: float = _PATIENCE,
) -> Inputs:
    """The inputs for the largest error that is found; the search ends at one that is ``enough``.

    It begins at rest, or at the error ``start`` (n,).
    """
    n, h, rng = len(model.gains), model.h or _HELD * time, np.random.default_rng(0)
    coast, corrected = coasting(n, h), corrector(model, h)
    # Longer steps are fewer, and need more choices: times for δ to switch, and innovations.
    switches, draws = int(min(40 * model.h / time, 40)), int(min(2 + 30 * h / time, 12))
    e, cells, records = np.zeros((1, n)) if start is None else start[None], 0, []
    best, peak, idle = (0, 0), 0.0, 0
    while peak < enough and idle < 40 + patience * time / h and cells < _MAX_RECORDS:
        shares = np.r_[1, -1, rng.uniform(-1, 1, switches)]
        last = np.array(pushed(n, h * abs(shares))).T
        pushes = np.sign(shares)[:, None] * (2 * last - pushed(n, h))
        predicted = ((e @ coast.T)[:, None] + pushes)[:, :, None]
        # Both ends of the noise's range, both sides of the cusp at w = 0, and some near it.
        aims = np.r_[1e12, 1e-9, rng.random(draws) ** 3]
        reached, noise = corrected(e[:, None, None], predicted, np.r_[aims, -aims])
        depth, cell = gauge(reached.reshape(-1, n))
        depth[abs(noise.ravel()) > 1] = -1
        furthest = np.zeros(cell.max() + 1)
        np.maximum.at(furthest, cell, depth)
        kept = np.flatnonzero(depth == furthest[cell])
        kept = kept[np.unique(cell[kept], return_index=True)[1]]
        if not len(kept):
            break
        parent, push, _ = np.unravel_index(kept, noise.shape)
        e, cells = reached.reshape(-1, n)[kept], cells + len(kept)
        records.append((parent, push, pushes, noise.ravel()[kept], e))
        size = abs(e[:, output])
        idle = 0 if size.max() > (1 + 1e-4) * peak else idle + 1
        if size.max() > peak:
            best, peak = (len(records), int(size.argmax())), size.max()
        tick()
    rows, i = [], best[1]
    for parent, push, pushes, noise, e in reversed(records[: best[0]]):
        rows.append((pushes[push[i]], noise[i], e[i]))
        i = parent[i]
    return Inputs(h, *map(np.array, zip(*reversed(rows), strict=True)))


def corrector(model: UnitDynamics, h: float, points: int = _TABLE_POINTS) -> Corrector:
    """For the implicit step, or for innovations that are held for another time h."""
    return _implicit(model, points) if h == model.h else Held(model, h)


def _implicit(model: UnitDynamics, points: int) -> Corrector:
    misses, corrections = model.table(points)
    columns = np.ascontiguousarray(corrections.T)

    def corrected(_: np.ndarray, predicted: np.ndarray, aims: np.ndarray) -> tuple[Any, Any]:
        noise = np.clip(aims + model.corrections(aims, model.h)[:, 0] - predicted[..., 0], -1, 1)
        miss = predicted[..., 0] + noise
        return predicted - np.stack([np.interp(miss, misses, g) for g in columns], -1), noise

    return corrected


class Held:
    """The `Corrector` for an innovation that is held for h. It gives the largest noise."""

    def __init__(self, model: UnitDynamics, h: float) -> None:
        self.model, self.h, self.correction = model, h, model.held_correction(h)

    def innovation(self, e: np.ndarray, predicted: np.ndarray, aims: np.ndarray) -> np.ndarray:
        """The nearest to the aims that the noise can hold from the start to the end."""
        w = np.clip(aims, e[..., 0] - _REACH, e[..., 0] + _REACH)
        end = predicted[..., 0] - (self.model.terms(w) @ self.correction.T)[..., 0]
        return np.clip(w, end - _REACH, end + _REACH)

    def __call__(
        self, e: np.ndarray, predicted: np.ndarray, aims: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        w = self.innovation(e, predicted, aims)
        reached = predicted - self.model.terms(w) @ self.correction.T
        bulge = self.h * abs(reached - e)[..., 1:].sum(axis=-1) / 4
        most = np.maximum(abs(w - e[..., 0]), abs(w - reached[..., 0])) + bulge
        return reached, np.copysign(most, w - reached[..., 0])
