"""The search for the periodic orbit of largest gain: many coarse starts, few fine survivors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .cells import refined
from .descent import minimise
from .linear import linear_peak
from .orbit import Motion, Orbits, Plant, loss, normalised, subdivided


class Stage(NamedTuple):
    cells: int
    orbits: int
    smoothing: float
    steps: int
    tolerance: float


# The first four stages take about equal time, and the last is where a dense Hessian stops paying.
# Less smoothing than this leaves the optimiser stalled on the kink of |ν|, for a lower result.
STAGES = (
    Stage(8, 32, 3e-2, 240, 1e-3),
    Stage(16, 8, 2e-2, 320, 2e-4),
    Stage(32, 3, 1e-2, 400, 5e-5),
    Stage(64, 1, 4e-3, 600, 1e-5),
    Stage(128, 1, 2e-3, 1000, 3e-6),
    Stage(256, 1, 1e-3, 1600, 1e-6),
)


def search_orbits(plant: Plant, rtol: float) -> Iterator[Orbits]:
    """The best orbit of each stage in turn. It ends early if no orbit has a finite gain."""
    orbits = _starts(plant, STAGES[0].orbits, STAGES[0].cells)
    for previous, stage in zip(STAGES[:1] + STAGES, STAGES, strict=False):
        orbits = _distinct(plant, orbits, stage.orbits)
        if not len(orbits.v):
            return
        finer = refined(plant, normalised(plant, orbits), stage.cells, previous.smoothing)
        # Slow progress along a flat peak adds up to many windows' worth.
        tolerance = stage.tolerance * min(1.0, 100 * rtol)
        orbits = _optimised(plant, finer, stage._replace(tolerance=tolerance))
        yield orbits.take([int(np.argmax(_gains(plant, orbits)))])


def _optimised(plant: Plant, orbits: Orbits, stage: Stage) -> Orbits:
    def objective(x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return loss(plant, x, orbits.mirrored[rows], stage.smoothing)

    best = minimise(objective, orbits.pack(), stage.steps, stage.tolerance)
    return Orbits.unpack(best, orbits.mirrored)


def _gains(plant: Plant, orbits: Orbits) -> np.ndarray:
    """The gains on other nodes than the optimiser's; zero where they overflow."""
    return np.nan_to_num(Motion(plant, subdivided(orbits, 4)).gain, posinf=0.0)


def _distinct(plant: Plant, orbits: Orbits, count: int) -> Orbits:
    """The best orbits, where a likely copy of a better one comes after all that are not."""
    gains = _gains(plant, orbits)
    order = np.argsort(-gains)[: np.count_nonzero(gains)]
    gain, period = np.log(gains[order]), np.log(orbits.lengths.sum(axis=1)[order])
    gain_gap, period_gap = np.abs(gain[:, None] - gain), np.abs(period[:, None] - period)
    # Rest points have any period. Other copies agree in it, and in gain as far as cells allow.
    alike = (gain_gap < 1e-4) | ((gain_gap < 1e-2) & (period_gap < 0.1))
    copies = np.tril(alike, -1).sum(axis=1)
    # Each better copy counts as a loss of 2%, so that hopeless orbits do not displace copies.
    return orbits.take(order[np.argsort(0.02 * copies - gain)[:count]])


def _starts(plant: Plant, count: int, cells: int) -> Orbits:
    """Seeded waves over the plant's frequencies, its linear worst case, and the rest point."""
    rng, k = np.random.default_rng(0), plant.gains
    index = np.arange(count)
    mirrored = index % 4 != 3

    def uniform(high: float) -> np.ndarray:
        return rng.uniform(0, high, (count, 1, 1))

    # At |w| = 1 the corrections equal those of the linear plant, whose poles set the time scales.
    poles = np.abs(np.roots(np.append(1.0, k)))
    low, high = min(poles.min(), plant.frequency / 3), max(poles.max(), plant.frequency * 3)
    frequency = rng.permutation(np.geomspace(low, high, count))
    span = np.where(mirrored, np.pi, 2 * np.pi)
    phase = span[:, None, None] * ((np.arange(cells)[:, None] + [0, 1]) / cells)[None]
    harmonic = np.sin(np.where(mirrored, 3, 2)[:, None, None] * phase + uniform(2 * np.pi))
    w = np.sin(phase) + uniform(1.5) * (index % 2)[:, None, None] * harmonic
    w += uniform(1.0) * ~mirrored[:, None, None]
    # Above 1, the disturbance's high power would swamp the noise's for d near −1.
    push = min(1.0, k[-1]) / 2 * np.sin(phase + uniform(2 * np.pi))

    peak = linear_peak(k, plant.output)
    if peak.frequency > low / 10:
        s, (noise, disturbance) = 1j * peak.frequency, peak.direction
        innovation = (s ** len(k) * noise + disturbance) / np.polyval(np.append(1.0, k), s)
        frequency[0] = peak.frequency
        push[0] = (disturbance / innovation * np.exp(1j * phase[0])).imag

    # The last start is the rest point under a constant disturbance.
    w[-1], push[-1], mirrored[-1], frequency[-1] = 1, 0, False, plant.frequency

    v = np.sign(w) * np.abs(w) ** (1 / plant.powers[0])
    lengths = np.outer(span / frequency, np.full(cells, 1 / cells))
    waves = Orbits(v, push, lengths, np.zeros(count), mirrored)
    return waves._replace(offset=Motion(plant, waves).noise.mean(axis=(1, 2)))
