"""Floors: peak errors that no causal differentiator can beat, whatever its method.

A signal that stays within ±N can be hidden by the noise, so that every sample is 0. Its derivatives
can still be as large as Landau's inequality on the half-line allows, with either sign. No estimate
can be nearer than that to both.
"""

import math

import numpy as np

from .limits_and_units import PeakProblem

# For each order, Landau's constants for the signal and each derivative, rounded down.
_LANDAU = {2: (1, 2), 3: (1, 3.1201, 2.8844), 4: (1, 4.288, 5.749, 3.707)}

# Floors are rounded to so many digits, so that 2√(0.01·4) is not printed as 0.399999.
_DIGITS = 12


def causal_floor(problem: PeakProblem) -> float | None:
    """The floor at any sampling rate, in the signal's units; None above order 4."""
    constants = _LANDAU.get(problem.design.order)
    if constants is None:
        return None
    return _rounded(constants[problem.output] * problem.output_unit)


def exact_floor(problem: PeakProblem) -> float | None:
    """2√(2ND) for the speed at order 2 and d = −1; otherwise None.

    It is the floor in continuous time of the differentiators that are exact without noise (Seeber
    and Haimovich, arXiv:2111.12638).
    """
    design = problem.design
    if design.order != 2 or problem.output != 1 or design.differentiator.d != -1:
        return None
    return _rounded(2 * math.sqrt(2) * problem.output_unit)


def sampled_floor(noise: float, h: float) -> float:
    """The floor for the speed at order 2 with D = 1, and the step h or 0 for continuous time.

    It is the peak 2N/τ + τ/2 of the backward difference over the best span τ. That is 2√N, or with
    sampling a whole number of steps next to it.
    """
    if h:
        fewer = np.floor(2 * math.sqrt(noise) / h)
        spans = h * np.maximum([fewer, fewer + 1], 1)
    else:
        spans = np.array([2 * noise**0.5])
    return float(np.min(2 * noise / spans + spans / 2))


def _rounded(floor: float) -> float:
    return float(f"{floor:.{_DIGITS}g}")
