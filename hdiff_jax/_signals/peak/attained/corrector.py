"""The correction of one step forwards, with the noise that comes nearest to a chosen innovation.

The searches choose an innovation to *aim* for, and not a noise. The correction is a function of the
innovation, whose cusp at w = 0 no sample of the noise would hit. An aim that is out of reach gives
the nearer end of the noise's range. `unit_dynamics` has the words and the formula.
"""

from typing import NamedTuple, Protocol

import numpy as np

from hdiff_jax._signals.peak.unit_dynamics import LARGEST_INNOVATION, LEAST_INNOVATION, UnitDynamics

# These two aims and their negatives give both ends of the noise's range, and both sides of w = 0.
FIXED_AIMS = (LARGEST_INNOVATION, 1e-9)

# Between so many innovations of each sign, the implicit step's correction is linear to about 1e-7.
_TABLE_POINTS = 40_000

# A held innovation takes at most this noise at the two ends of a step, since e₁ bulges in between.
_HELD_NOISE = 0.995


class Corrected(NamedTuple):
    """The ``errors`` (…, n) after a step, and the ``noise`` (…) that it takes."""

    errors: np.ndarray
    noise: np.ndarray


class Corrector(Protocol):
    def __call__(self, e: np.ndarray, predicted: np.ndarray, aims: np.ndarray) -> Corrected:
        """Correct the errors that are ``predicted`` (…, n) from e (…, n), for the ``aims`` (…).

        The leading axes are broadcast.
        """


def corrector(dynamics: UnitDynamics, h: float, table_points: int = _TABLE_POINTS) -> Corrector:
    """For the implicit step if h is its length, and otherwise for innovations held for h."""
    if h == dynamics.h:
        return SampledCorrector(dynamics, table_points)
    return HeldCorrector(dynamics, h)


class SampledCorrector:
    """The implicit step. A table of the correction against the miss spares solving for w."""

    def __init__(self, dynamics: UnitDynamics, table_points: int) -> None:
        self._dynamics = dynamics
        positive = np.geomspace(LEAST_INNOVATION, LARGEST_INNOVATION, table_points)
        w = np.r_[-positive[::-1], positive]
        corrections = dynamics.corrections(w)
        self._misses = w + corrections[:, 0]
        self._columns = np.ascontiguousarray(corrections.T)

    def __call__(self, e: np.ndarray, predicted: np.ndarray, aims: np.ndarray) -> Corrected:
        aimed_misses = aims + self._dynamics.corrections(aims)[:, 0]
        noise = np.clip(aimed_misses - predicted[..., 0], -1, 1)
        misses = predicted[..., 0] + noise
        corrections = [np.interp(misses, self._misses, column) for column in self._columns]
        return Corrected(predicted - np.stack(corrections, axis=-1), noise)


class HeldCorrector:
    """An innovation that is held for h. The noise that it reports is the largest in that time."""

    def __init__(self, dynamics: UnitDynamics, h: float) -> None:
        self._dynamics = dynamics
        self._h = h
        self._matrix = dynamics.held_correction_matrix(h)

    def innovation(self, e: np.ndarray, predicted: np.ndarray, aims: np.ndarray) -> np.ndarray:
        """(…): the aims, clipped to the noise's reach at the start, and then at the end."""
        start = e[..., 0]
        w = np.clip(aims, start - _HELD_NOISE, start + _HELD_NOISE)
        end = predicted[..., 0] - self._corrections(w)[..., 0]
        return np.clip(w, end - _HELD_NOISE, end + _HELD_NOISE)

    def __call__(self, e: np.ndarray, predicted: np.ndarray, aims: np.ndarray) -> Corrected:
        w = self.innovation(e, predicted, aims)
        reached = predicted - self._corrections(w)
        first_noise = w - e[..., 0]
        last_noise = w - reached[..., 0]
        # A parabola leaves its chord by h·|Δe₂|/8. This allows twice that, for each later error.
        bulge = self._h * abs(reached - e)[..., 1:].sum(axis=-1) / 4
        largest = np.maximum(abs(first_noise), abs(last_noise)) + bulge
        return Corrected(reached, np.copysign(largest, last_noise))

    def _corrections(self, w: np.ndarray) -> np.ndarray:
        return self._dynamics.terms(w) @ self._matrix.T
