"""The linear programme for a Lyapunov function T that bounds the settling time.

    maximise λ − ε·mean(T)  subject to  ∇T·f(x, u) + λ ≤ 0  and  0 ≤ T ≤ cap(x),

at finitely many states on a sphere, and for each input that may be the worst. It is the gain's
programme with another supply. T/λ then falls at the rate 1, so the time from a state is at most
cap/λ. The cap is tight where the time is asked for, and elsewhere only keeps T bounded. The small ε
brings T close to the true time from every start, which is the least T that there is.

The result holds on those states only, and so is no bound. The checker makes it one.
"""

from typing import NamedTuple

import numpy as np

from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.upper.basis import Basis
from hdiff_jax._gain.upper.interior import LEAST_VALUE, maximise

from .inclusion import Dilation

# The solver starts from duals of a fixed size, and stalls if the true ones are much larger.
_GOAL_SCALE = 0.1


class Rows(NamedTuple):
    """The states of a programme, in the coordinates x/scales and a unit of time near the answer.

    Attributes:
        units: unit vectors, (states, n).
        velocities: at each of them, (states, choices, n).
        caps: the limit of T at each, (states,).
        prices: ε times each state's weight in the mean, (states,).
    """

    units: np.ndarray
    velocities: np.ndarray
    caps: np.ndarray
    prices: np.ndarray


class Solution(NamedTuple):
    """T, the rate λ at which it falls (0 if it does not), and each state's share of the duals."""

    storage: Storage
    rate: float
    mass: np.ndarray


class Fit(NamedTuple):
    """A function T that falls at the rate 1 or faster wherever it was looked at.

    ``bound`` is T at the start; without one, the largest T/‖x‖^(−d), at the state ``worst``.
    """

    storage: Storage
    bound: float
    worst: np.ndarray


def slope_basis(family: Storage, dilation: Dilation, units: np.ndarray) -> Basis:
    """The map from the coefficients to the slopes of T along the scaled axes, at unit vectors."""
    return Basis(*family.slopes(dilation, units * dilation.scales))


def slopes(storage: Storage, dilation: Dilation, units: np.ndarray) -> np.ndarray:
    """The slopes of T along the scaled axes at unit vectors. Both are shaped (states, n)."""
    return np.asarray(slope_basis(storage, dilation, units).times(storage.coefficients))


def scaled(storage: Storage, factor: float) -> Storage:
    """T times a number."""
    return storage.with_coefficients(storage.coefficients * factor)


def outward(dilation: Dilation, units: np.ndarray) -> np.ndarray:
    """The vectors whose products with the slopes are T, by Euler's theorem."""
    return units * dilation.state_weights / -dilation.degree


def solve(family: Storage, dilation: Dilation, rows: Rows, slopes: Basis, gap: float) -> Solution:
    """The best member, to a relative ``gap``, with the ``slopes`` of `slope_basis`."""
    size = len(family.coefficients)
    radial = outward(dilation, rows.units)

    # A state's numbers are its slopes and λ. Its rows are the rates, T ≥ 0 and T ≤ cap.
    rates = np.pad(rows.velocities, [(0, 0), (0, 0), (0, 1)], constant_values=1.0)
    value = np.pad(radial, [(0, 0), (0, 1)])[:, None]
    matrix = np.concatenate([rates, -value, value / rows.caps[:, None, None]], axis=1)
    limits = np.zeros(matrix.shape[:2])
    limits[:, -1] = 1.0

    mean = slopes.transposed_times(radial * rows.prices[:, None], size)
    goal = _GOAL_SCALE * np.append(-mean, 1.0)
    with np.errstate(all="ignore"):  # The solver keeps its last finite iterate.
        found = maximise(goal, matrix, limits, _with_rate(slopes, size), gap)
    x, mass = np.asarray(found.x), np.asarray(found.duals)[:, :-2].sum(axis=1)
    rate = float(x[-1]) if x[-1] > LEAST_VALUE else 0.0
    return Solution(family.with_coefficients(x[:-1]), rate, mass / mass.sum())


def _with_rate(slopes: Basis, size: int) -> Basis:
    """With λ as a last coefficient, after ``size`` others, and as each state's last number."""
    weights = np.pad(slopes.weights, [(0, 0), (0, 1), (0, 1)])
    weights[:, -1, -1] = 1.0
    if slopes.places is None:
        return Basis(weights)
    return Basis(weights, np.pad(slopes.places, [(0, 0), (0, 1)], constant_values=size))
