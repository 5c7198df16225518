"""The linear programme for a Lyapunov function T that bounds the settling time.

    maximise λ − ε·mean(T)  subject to  ∇T·f(x, u) + λ ≤ 0  and  0 ≤ T ≤ cap(x),

at finitely many states on a sphere, and for each input that may be the worst. It is the gain's
programme with another supply. T/λ then falls at the rate 1, so the time from a state is at most
cap/λ. The cap is tight where the time is asked for, and elsewhere only keeps T bounded. The small ε
brings T close to the true time from every start, which is the least T that there is.

The result holds on those states only, and so is no bound. The checker makes it one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._cache import cached_jit
from .._storage.base import Storage
from .._upper.basis import Basis
from .._upper.interior import LEAST_VALUE, maximise
from .inclusion import Dilation

# The solver starts from duals of a fixed size, and stalls if the true ones are much larger.
_GOAL_SCALE = 0.02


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


class Slopes(NamedTuple):
    """The map from the coefficients to the slopes of T along the scaled axes, as in `Basis`."""

    weights: np.ndarray
    columns: np.ndarray | None


def slope_basis(family: Storage, dilation: Dilation, units: np.ndarray) -> Slopes:
    """The family's `Slopes` at unit vectors, (states, n)."""
    count, n = units.shape
    states = (units * dilation.scales).repeat(n, axis=0)
    matrix = family.basis(dilation, states, np.tile(np.diag(dilation.scales), (count, 1)))[1]
    if hasattr(matrix, "indptr"):
        return Slopes(matrix.data.reshape(count, n, -1), matrix.indices.reshape(count, n, -1)[:, 0])
    return Slopes(np.asarray(matrix).reshape(count, n, -1), None)


def slopes(storage: Storage, dilation: Dilation, units: np.ndarray) -> np.ndarray:
    """The slopes of T along the scaled axes at unit vectors. Both are shaped (states, n)."""
    weights, columns = slope_basis(storage, dilation, units)
    coefficients = storage.coefficients[None if columns is None else columns]
    return np.asarray((weights * coefficients[:, None]).sum(axis=2))


def scaled(storage: Storage, factor: float) -> Storage:
    """T times a number."""
    return storage.with_coefficients(storage.coefficients * factor)


def outward(dilation: Dilation, units: np.ndarray) -> np.ndarray:
    """The vectors whose products with the slopes are T, by Euler's theorem."""
    return units * dilation.state_weights / -dilation.degree


def solve(
    family: Storage,
    dilation: Dilation,
    rows: Rows,
    slopes: Slopes,
    gap: float,
    room: tuple[int, int] | None = None,
) -> Solution:
    """The best member, to a relative ``gap``, with the ``slopes`` of `slope_basis` at the states.

    ``room`` is a number of states and of coefficients to pad to, so that families of different
    sizes share one compilation.
    """
    count, size = len(rows.units), len(family.coefficients)
    most_states, most_size = room or (count, size)
    weights, index = slopes
    radial = outward(dilation, rows.units)

    # A state's numbers are its slopes and λ. Its rows are the rates, T ≥ 0 and T ≤ cap.
    velocities = rows.velocities.repeat(2 if rows.velocities.shape[1] == 1 else 1, axis=1)
    rates = np.pad(velocities, [(0, 0), (0, 0), (0, 1)], constant_values=1.0)
    value = np.pad(radial, [(0, 0), (0, 1)])[:, None]
    matrix = np.concatenate([rates, -value, value / rows.caps[:, None, None]], axis=1)
    limits = np.zeros(matrix.shape[:2])
    limits[:, -1] = 1.0
    prices = np.pad(radial * rows.prices[:, None], [(0, 0), (0, 1)])

    weights = np.pad(weights, [(0, 0), (0, 1), (0, 1)])
    weights[:, -1, -1] = 1.0
    if index is not None:
        index = np.pad(index, [(0, 0), (0, 1)], constant_values=most_size)

    def padded(array: np.ndarray, value: float = 0) -> Array:
        widths = [(0, most_states - count)] + [(0, 0)] * (array.ndim - 1)
        return jax.device_put(np.pad(array, widths, constant_values=value))

    basis = Basis(padded(weights), None if index is None else padded(index))
    found = _maximise(padded(matrix), padded(limits, 1), basis, padded(prices), gap, size=most_size)
    x, duals = map(np.asarray, found)
    mass = duals[:count, :-2].sum(axis=1)
    rate = float(x[-1]) if x[-1] > LEAST_VALUE else 0.0
    return Solution(family.with_coefficients(x[:size]), rate, mass / mass.sum())


def _maximised(
    matrix: Array, limits: Array, basis: Basis, prices: Array, gap: Array, *, size: int
) -> tuple[Array, Array]:
    """The coefficients followed by λ, and the duals."""
    goal = jnp.eye(1, size + 1, size)[0] - basis.transposed_times(prices, size + 1)
    found = maximise(_GOAL_SCALE * goal, matrix, limits, basis, gap)
    return jnp.asarray(found.x), jnp.asarray(found.duals)


_maximise = cached_jit(_maximised, static_argnames="size")
