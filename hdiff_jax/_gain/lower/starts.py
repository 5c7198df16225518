"""The search for the periodic orbit of largest gain: many coarse starts, few fine survivors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdiff_jax._gain.systems.differentiator_problem import DifferentiatorProblem
from hdiff_jax._gain.systems.linear import worst_sinusoid
from hdiff_jax._gain.systems.problem import power

from .bfgs import minimise
from .cells import refined
from .motion import Motion, Orbits, loss, normalised, subdivided


class Stage(NamedTuple):
    cells: int
    orbits: int
    smoothing: float
    rounds: int
    tolerance: float


# The first four stages take about equal time, and the last is where a dense Hessian stops paying.
# Less smoothing than this leaves the optimiser stalled on the kink of |ν|, for a lower result.
STAGES = (
    Stage(8, 32, 3e-2, 4, 2e-3),
    Stage(16, 8, 2e-2, 6, 5e-4),
    Stage(32, 3, 1e-2, 6, 2e-4),
    Stage(64, 2, 4e-3, 5, 1e-4),
    Stage(128, 1, 2e-3, 3, 1e-4),
    Stage(256, 1, 1e-3, 3, 1e-4),
)


def search_orbits(
    problem: DifferentiatorProblem, rtol: float, seed: int
) -> Iterator[tuple[Orbits, float]]:
    """For each stage in turn: its best orbit, and the gain that finer stages may yet reach.

    Where the noise switches rapidly, each doubling of the cells gains about half as much as the
    one before. So an orbit's promise is its gain plus its latest rise, and that picks survivors.
    One stage can miss the next switch, so a third of the rise before counts too.
    """
    orbits = _starts(problem, STAGES[0].orbits, STAGES[0].cells, seed)
    gains = promise = _gains(problem, orbits)
    rise = np.zeros_like(gains)
    for previous, stage in zip(STAGES[:1] + STAGES, STAGES, strict=False):
        rows = _survivors(orbits, gains, promise)[: stage.orbits]
        if not len(rows):
            return
        orbits = normalised(problem, orbits.take(rows))
        orbits = refined(problem, orbits, stage.cells, previous.smoothing)
        # Slow progress along a flat peak adds up to many rounds' worth.
        tolerance = stage.tolerance * min(1.0, 100 * rtol)
        orbits = _optimised(problem, orbits, stage._replace(tolerance=tolerance))
        before, gains = gains[rows], _gains(problem, orbits)
        earlier, rise = rise[rows], np.maximum(gains - before, 0) * (stage is not previous)
        promise = (gains + np.maximum(rise, earlier / 3)) * (gains > 0)
        yield orbits.take([int(gains.argmax())]), float(promise.max())


def _optimised(problem: DifferentiatorProblem, orbits: Orbits, stage: Stage) -> Orbits:
    def objective(x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return loss(problem, x, orbits.mirrored[rows], stage.smoothing)

    best = minimise(objective, orbits.pack(), stage.rounds, stage.tolerance)
    return Orbits.unpack(best, orbits.mirrored)


def _gains(problem: DifferentiatorProblem, orbits: Orbits) -> np.ndarray:
    """The gains on other nodes than the optimiser's; zero where they overflow."""
    return np.nan_to_num(Motion(problem, subdivided(orbits, 4)).gain, posinf=0.0)


def _survivors(orbits: Orbits, gains: np.ndarray, promise: np.ndarray) -> np.ndarray:
    """The orbits with a gain, most promising first, and likely copies of a better one later."""
    order = np.argsort(-promise)[: np.count_nonzero(gains)]
    gain, period = np.log(gains[order]), np.log(orbits.lengths.sum(axis=1)[order])
    gain_gap, period_gap = np.abs(gain[:, None] - gain), np.abs(period[:, None] - period)
    # Rest points have any period. Other copies agree in it, and in gain as far as cells allow.
    alike = (gain_gap < 1e-4) | ((gain_gap < 1e-2) & (period_gap < 0.1))
    copies = np.tril(alike, -1).sum(axis=1)
    # Each better copy counts as a loss of 2%, so that hopeless orbits do not displace copies.
    return order[np.argsort(0.02 * copies - np.log(promise[order]))]


def _starts(problem: DifferentiatorProblem, count: int, cells: int, seed: int) -> Orbits:
    """Seeded waves, the linear system's worst case, trains of pulses, and the rest point."""
    rng, k = np.random.default_rng(seed), problem.system.gains
    index = np.arange(count)
    mirrored = index % 4 != 3

    def uniform(high: float) -> np.ndarray:
        return rng.uniform(0, high, (count, 1, 1))

    # At |w| = 1 the corrections equal those of the linear system, whose poles set the time scales.
    poles = np.abs(np.roots(np.append(1.0, k)))
    low, high = min(poles.min(), problem.frequency / 3), max(poles.max(), problem.frequency * 3)
    frequency = rng.permutation(np.geomspace(low, high, count))
    span = np.where(mirrored, np.pi, 2 * np.pi)
    phase = span[:, None, None] * ((np.arange(cells)[:, None] + [0, 1]) / cells)[None]
    harmonic = np.sin(np.where(mirrored, 3, 2)[:, None, None] * phase + uniform(2 * np.pi))
    w = np.sin(phase) + uniform(1.5) * (index % 2)[:, None, None] * harmonic
    w += uniform(1.0) * ~mirrored[:, None, None]
    # Above 1, the disturbance's high power would swamp the noise's for d near −1.
    push = min(1.0, k[-1]) / 2 * np.sin(phase + uniform(2 * np.pi))

    peak = worst_sinusoid(k, problem.output)
    if peak.frequency > low / 10:
        s, (noise, disturbance) = 1j * peak.frequency, peak.direction
        innovation = (s ** len(k) * noise + disturbance) / np.polyval(np.append(1.0, k), s)
        frequency[0] = peak.frequency
        push[0] = (disturbance / innovation * np.exp(1j * phase[0])).imag

    v = power(w, 1 / problem.powers[0])
    lengths = np.outer(span / frequency, np.full(cells, 1 / cells))

    # Fast pulses that cancel in the last correction need no disturbance, yet add up in the others.
    for row, height in zip(range(3, count, 8), np.geomspace(1.5, 5, count // 8), strict=True):
        v[row], push[row], lengths[row] = 1 / height, 0, 0.03 / high / cells
        v[row, ::4], lengths[row, ::4] = -1, lengths[row, ::4] * 3 / height ** problem.powers[-1]
    # The last start is the rest point under a constant disturbance.
    v[-1], push[-1], lengths[-1] = 1, 0, 1 / problem.frequency / cells
    waves = Orbits(np.asarray(v), push, lengths, np.zeros(count), mirrored)
    return waves._replace(offset=Motion(problem, waves).noise.mean(axis=(1, 2)))
