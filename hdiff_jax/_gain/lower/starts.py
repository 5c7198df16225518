"""The coarse orbits from which the search for a differentiator's worst one begins.

The gain has many local maxima, so the starts are of every kind that can be the worst: waves of
many frequencies, the worst sinusoid of the linear differentiator with the same gains, trains of
fast pulses of noise, and the rest point under a constant disturbance.

Each has an innovation w of about size 1. There the corrections kᵢ·⌈w⌋^(rᵢ₊₁/r₁) equal those of the
linear differentiator, so its poles set the time scales. `orbits` defines the fields.
"""

from typing import NamedTuple

import numpy as np

from hdiff_jax._gain.systems.differentiator_problem import DifferentiatorProblem
from hdiff_jax._gain.systems.linear import worst_sinusoid
from hdiff_jax._gain.systems.problem import power

from .motion import Motion
from .orbits import Orbits

# The last of every so many starts is not mirrored. Pulses and the rest point need such places.
_UNMIRRORED_EVERY = 4
# One of every so many starts is a train of pulses, and takes the first such place among them.
_PULSES_EVERY = 8
# The waves reach at least this factor to each side of the natural frequency, even if no pole does.
_LEAST_SPREAD = 3
# Every other wave gets a harmonic, with up to this amplitude. Above 1 it can be the larger part.
_LARGEST_HARMONIC = 1.5
# A wave that is not mirrored gets a constant, up to its own amplitude.
_LARGEST_CONSTANT = 1.0
# A worst sinusoid this many times slower than all waves is left to the rest point.
_NEARLY_CONSTANT = 10
# In a train, the first of every so many cells is a pulse.
_CELLS_A_PULSE = 4
# From the first train to the last, v is this many times larger in a pulse than between pulses.
_PULSE_HEIGHTS = (1.5, 5)
# A train lasts about this many of the shortest time constants, so the errors barely move in it.
_TRAIN_DURATION = 0.03


class _Band(NamedTuple):
    """The least and the greatest frequency of the waves."""

    low: float
    high: float


def starts(problem: DifferentiatorProblem, count: int, cells: int, seed: int) -> Orbits:
    """``count`` orbits of ``cells`` cells. The count is a multiple of `_PULSES_EVERY`."""
    band = _band(problem)
    orbits = _waves(problem, band, count, cells, np.random.default_rng(seed))
    _put_worst_sinusoid(problem, band, orbits)
    _put_pulses(problem, band, orbits)
    _put_rest_point(problem, orbits)
    # ν = w − e₁, so this constant in e₁ spares the noise its mean.
    return orbits._replace(offset=Motion(problem, orbits).noise.mean(axis=(1, 2)))


def _band(problem: DifferentiatorProblem) -> _Band:
    poles = np.abs(np.roots(np.append(1.0, problem.system.gains)))
    low = min(poles.min(), problem.frequency / _LEAST_SPREAD)
    high = max(poles.max(), problem.frequency * _LEAST_SPREAD)
    return _Band(low, high)


def _progress(cells: int) -> np.ndarray:
    """The share of the orbit that has passed at both ends of equal cells, shaped (cells, 2)."""
    return (np.arange(cells)[:, None] + [0, 1]) / cells


def _waves(
    problem: DifferentiatorProblem, band: _Band, count: int, cells: int, random: np.random.Generator
) -> Orbits:
    """Sines in w and δ at random phases. The first is mirrored, and its w is a pure sine."""

    def uniform(high: float) -> np.ndarray:
        return random.uniform(0, high, (count, 1, 1))

    index = np.arange(count)
    mirrored = index % _UNMIRRORED_EVERY != _UNMIRRORED_EVERY - 1
    frequency = random.permutation(np.geomspace(band.low, band.high, count))
    span = np.where(mirrored, np.pi, 2 * np.pi)
    phase = span[:, None, None] * _progress(cells)[None]

    # Only an odd harmonic keeps a wave mirrored.
    multiple = np.where(mirrored, 3, 2)[:, None, None]
    harmonic = np.sin(multiple * phase + uniform(2 * np.pi))
    has_harmonic = (index % 2)[:, None, None]
    w = np.sin(phase) + uniform(_LARGEST_HARMONIC) * has_harmonic * harmonic
    w += uniform(_LARGEST_CONSTANT) * ~mirrored[:, None, None]
    # Above 1, the disturbance's high power would swamp the noise's for d near −1.
    amplitude = min(1.0, problem.system.gains[-1]) / 2
    return Orbits(
        v=np.asarray(power(w, 1 / problem.powers[0])),
        delta=amplitude * np.sin(phase + uniform(2 * np.pi)),
        lengths=np.outer(span / frequency, np.full(cells, 1 / cells)),
        offset=np.zeros(count),
        mirrored=mirrored,
    )


def _put_worst_sinusoid(problem: DifferentiatorProblem, band: _Band, orbits: Orbits) -> None:
    """Give the first wave the frequency and the disturbance that are worst at d = 0."""
    k = problem.system.gains
    peak = worst_sinusoid(k, problem.output)
    if not peak.frequency > band.low / _NEARLY_CONSTANT:
        return
    s = 1j * peak.frequency
    noise, disturbance = peak.direction
    innovation = (s ** len(k) * noise + disturbance) / np.polyval(np.append(1.0, k), s)
    phase = np.pi * _progress(orbits.cells)
    orbits.delta[0] = (disturbance / innovation * np.exp(1j * phase)).imag
    orbits.lengths[0] = np.pi / peak.frequency * (1 / orbits.cells)


def _put_pulses(problem: DifferentiatorProblem, band: _Band, orbits: Orbits) -> None:
    """Replace some waves by fast pulses, which cancel in the last correction.

    So they need no disturbance, and yet they add up in the other corrections.
    """
    count = len(orbits.v)
    rows = range(_UNMIRRORED_EVERY - 1, count, _PULSES_EVERY)
    heights = np.geomspace(*_PULSE_HEIGHTS, count // _PULSES_EVERY)
    length = _TRAIN_DURATION / band.high / orbits.cells
    for row, height in zip(rows, heights, strict=True):
        orbits.delta[row] = 0
        orbits.v[row] = 1 / height
        orbits.lengths[row] = length
        # This length gives the last correction, a multiple of ⌈v⌋^powers[-1], the mean 0.
        pulse_length = length * (_CELLS_A_PULSE - 1) / height ** problem.powers[-1]
        orbits.v[row, ::_CELLS_A_PULSE] = -1
        orbits.lengths[row, ::_CELLS_A_PULSE] = pulse_length


def _put_rest_point(problem: DifferentiatorProblem, orbits: Orbits) -> None:
    """Make the last start constant. Closing the orbit supplies its disturbance."""
    orbits.v[-1] = 1
    orbits.delta[-1] = 0
    orbits.lengths[-1] = 1 / problem.frequency / orbits.cells
