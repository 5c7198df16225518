"""The linear programme for a Lyapunov function T that bounds the settling time.

    maximise λ − ε·mean(T)  subject to  ∇T·f(x, u) + λ ≤ 0  and  0 ≤ T ≤ cap(x),

at finitely many states on a sphere, and for each input that may be the worst. T is a member of a
storage family that is linear in its coefficients, so the solver of the gain's programme serves.
T/λ then falls at the rate 1, and the time from a state is at most cap/λ. The cap is tight where the
time is asked for, and elsewhere only keeps T bounded. The small ε brings T close to the true time
from every start, which is the least T that there is.

The *slopes* of T are its derivatives in the scaled state z of ``dilation``. They give ∇T·f, and by
Euler's theorem T itself, so every row at a state is a combination of its n slopes and λ.

The result holds on those states only, and so is no bound. The checker makes it one.
"""

from typing import NamedTuple

import numpy as np

from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.storage.polynomial import Polynomial
from hdiff_jax._gain.storage.spline import Spline
from hdiff_jax._gain.upper.basis import Basis
from hdiff_jax._gain.upper.interior import LEAST_VALUE, maximise

from .dilation import Dilation

# A factor on the goal, and so on the duals. The solver starts from duals of a fixed size, and
# stalls if the true ones are much larger.
_GOAL_SCALE = 0.1


class Constraints(NamedTuple):
    """The states of a programme. Their unit of time should be near the answer, so that λ ≈ 1."""

    units: np.ndarray  # (states, n): unit vectors
    velocities: np.ndarray  # (states, choices, n): ż under each input
    caps: np.ndarray  # (states,): the limit of T
    prices: np.ndarray  # (states,): ε times the state's weight in the mean


class FastestFall(NamedTuple):
    """The solution of a programme."""

    T: Storage
    rate: float  # λ, or 0 if T does not fall
    mass: np.ndarray  # (states,): each state's share of the duals of ∇T·f + λ ≤ 0


class LyapunovFit(NamedTuple):
    """A function T that falls at the rate 1 or faster wherever it was looked at."""

    T: Storage
    time: float  # T at the start; without a start, the largest T/‖x‖^(−d)
    worst: np.ndarray  # (n,): a state x that has this time, up to a dilation


def slope_basis(family: Spline | Polynomial, dilation: Dilation, units: np.ndarray) -> Basis:
    """The map from a family's coefficients to the slopes at unit vectors, shaped (states, n)."""
    return Basis(*family.slopes(dilation, units * dilation.scales))


def scaled(T: Storage, factor: float) -> Storage:
    """T times a number."""
    return T.with_coefficients(T.coefficients * factor)


def fastest_fall(
    family: Storage, dilation: Dilation, constraints: Constraints, slopes: Basis, tolerance: float
) -> FastestFall:
    """Solve the programme to a relative ``tolerance``, with the ``slopes`` of `slope_basis`."""
    coefficients = len(family.coefficients)
    euler_vectors = dilation.euler_vectors(constraints.units)

    # Rows are shaped (states, rows, n + 1): the factors of the slopes, and then that of λ.
    fall_rows = np.pad(constraints.velocities, [(0, 0), (0, 0), (0, 1)], constant_values=1.0)
    value_row = np.pad(euler_vectors, [(0, 0), (0, 1)])[:, None]
    cap_row = value_row / constraints.caps[:, None, None]
    rows = np.concatenate([fall_rows, -value_row, cap_row], axis=1)
    limits = np.zeros(rows.shape[:2])
    limits[:, -1] = 1.0  # T/cap ≤ 1; every other row is ≤ 0

    # The unknowns are the coefficients, and then λ.
    priced_mean = slopes.transposed_times(euler_vectors * constraints.prices[:, None], coefficients)
    goal = _GOAL_SCALE * np.append(-priced_mean, 1.0)
    with np.errstate(all="ignore"):  # The solver keeps its last finite iterate.
        optimum = maximise(goal, rows, limits, slopes.with_scalar(coefficients), tolerance)

    unknowns = np.asarray(optimum.x)
    rate = float(unknowns[-1]) if unknowns[-1] > LEAST_VALUE else 0.0
    choices = fall_rows.shape[1]
    mass = np.asarray(optimum.duals)[:, :choices].sum(axis=1)
    return FastestFall(family.with_coefficients(unknowns[:-1]), rate, mass / mass.sum())
