"""Periodic orbits of the error dynamics, and their gain, without solving an equation.

The errors obey ėᵢ = eᵢ₊₁ − kᵢ·⌈w⌋^(rᵢ₊₁/r₁), with the innovation w = e₁ + ν and eₙ₊₁ = δ. So choose
w and the disturbance δ over time. The errors then follow by integrating n times, the constants of
integration close the orbit, and the noise is ν = w − e₁. With y the error that is the output,

    gain² = delivered/supplied,   delivered = ∫|y|^(2/r_y),   supplied = ∫|ν|^(2/r₁) + |δ|^(2/rₙ₊₁).

Time is cut into cells of free length. On each, δ and v = ⌈w⌋^(q/r₁) are linear, where q is the
least weight. Every correction is then a power of at least 1 of v, so nothing has a cusp.

A signal is held at five nodes of each cell, shaped (orbits, cells, 5). The gradient is written out
by hand, so all of this is NumPy and needs no compilation.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from hdiff_jax._gain.systems.differentiator_problem import DifferentiatorProblem

from .orbits import Orbits

# Lobatto's five-point rule on [0, 1]. It includes the ends, so no spike can hide there.
NODES = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
# Each column holds the coefficients of the polynomial that is 1 at one node and 0 at the others.
_LAGRANGE = np.linalg.inv(np.vander(NODES, increasing=True))
# Values at the nodes, times this, give the integrals from 0 to each node.
_INTEGRATE = polynomial.polyval(NODES, polynomial.polyint(_LAGRANGE))
# The last node is 1, so these are the weights of the rule.
_WEIGHTS = _INTEGRATE[:, -1]
# Values at the two ends, times this, give the straight line at the nodes.
_INTERPOLATE = np.array([1 - NODES, NODES])
# Keeps logarithms and quotients finite where a signal is 0.
_TINY = 1e-300


class _Integration(NamedTuple):
    """What the gradient needs from the integration of one error."""

    rate: np.ndarray  # ėᵢ
    areas: np.ndarray  # its integrals from the start of each cell, as if that had length 1


class Sensitivity(NamedTuple):
    """The derivatives of one number for each orbit.

    Attributes:
        gradient: in the fields of the orbits.
        costates: in ė₁ … ėₙ at each node. They are Pontryagin's, times the node's ``measure``.
    """

    gradient: Orbits
    costates: list[np.ndarray]


class Motion:
    """The signals of a batch of orbits at the nodes of their cells, and their energies.

    ``smoothing`` rounds each |x|^p into (x² + smoothing²)^(p/2), for the optimiser's sake.

    Attributes:
        v, noise, disturbance: signals.
        errors: the signals e₁ … eₙ.
        measure: the time that each node stands for; a signal times this sums to its integral.
        duration, supplied, delivered, gain: one number for each orbit.
    """

    def __init__(
        self, problem: DifferentiatorProblem, orbits: Orbits, smoothing: float = 0.0
    ) -> None:
        self.problem = problem
        self.orbits = orbits
        self.duration = orbits.lengths.sum(axis=1)
        self.measure = orbits.lengths[..., None] * _WEIGHTS
        # For the mean over a whole period. On a mirrored orbit every such mean is 0.
        self._mean_weights = self.measure * _per_orbit(~orbits.mirrored / self.duration)
        self._floor = smoothing**2 + _TINY

        self.v = _times(orbits.v, _INTERPOLATE)
        log_v = np.log(np.maximum(np.abs(self.v), _TINY))
        # |v|^(p − 1) for each p = rᵢ/q. Times v it is ⌈v⌋^p, and times p it is the slope of that.
        self._chords = [np.exp((p - 1) * log_v) for p in problem.powers]
        self._integrations: list[_Integration] = []
        *self.errors, self.disturbance = self._chain()
        self.noise = self._chords[0] * self.v - self.errors[0]

        r = problem.system.weights
        self._noise_price = self.density(self.noise, r[0])
        self._disturbance_price = self.density(self.disturbance, r[-1])
        self._price = self._noise_price + self._disturbance_price
        self._cost = self.density(self.errors[problem.output], r[problem.output])
        self.supplied = _dot(self.measure, self._price)
        self.delivered = _dot(self.measure, self._cost)
        self.gain = np.sqrt(self.delivered / self.supplied)

    def density(self, x: np.ndarray, weight: float) -> np.ndarray:
        """|x|^(2/weight), smoothed."""
        return np.exp(np.log(x * x + self._floor) / weight)

    def _chain(self) -> list[np.ndarray]:
        """e₁ … eₙ and δ, each from the one after it. This also fills ``_integrations``."""
        orbits, k = self.orbits, self.problem.system.gains
        signals: list[np.ndarray] = []
        signal = _times(orbits.delta, _INTERPOLATE)
        for i in reversed(range(len(k))):
            rate = signal - k[i] * self._chords[i + 1] * self.v
            # The next error is periodic only if its rate has mean 0. That fixes this constant.
            drift = _per_orbit(_dot(self._mean_weights, rate))
            signals.insert(0, signal - drift)
            rate = rate - drift
            areas = _times(rate, _INTEGRATE)
            self._integrations.insert(0, _Integration(rate, areas))
            signal = _joined(orbits.lengths[..., None] * areas)
        return [signal + _per_orbit(orbits.offset * ~orbits.mirrored), *signals]

    def adjoint(self, input_factor: np.ndarray, output_factor: np.ndarray) -> Sensitivity:
        """The derivatives of input_factor·supplied − output_factor·delivered, by reverse mode.

        The factors are shaped (orbits,). A name d_x stands for the derivative in x, and the loop
        undoes the steps of `_chain`, last first.
        """
        problem, orbits = self.problem, self.orbits
        k, r, powers = problem.system.gains, problem.system.weights, problem.powers
        of_price = _per_orbit(input_factor)
        of_cost = -_per_orbit(output_factor)
        d_lengths = (of_price * self._price + of_cost * self._cost) @ _WEIGHTS
        d_noise = self._energy_slope(of_price, self.noise, r[0], self._noise_price)
        # The part that reaches each of e₁ … eₙ and δ from its own energy, not through the chain.
        direct: list[np.ndarray | float] = [0.0] * len(r)
        y = problem.output
        direct[y] = self._energy_slope(of_cost, self.errors[y], r[y], self._cost)
        direct[-1] = self._energy_slope(of_price, self.disturbance, r[-1], self._disturbance_price)

        d_v = d_noise * powers[0] * self._chords[0]
        d_signal = direct[0] - d_noise
        d_offset = d_signal.sum(axis=(1, 2)) * ~orbits.mirrored
        costates = []
        for i, (rate, areas) in enumerate(self._integrations):
            d_pieces = _joined_adjoint(d_signal)
            d_lengths += np.einsum("bcq,bcq->bc", d_pieces, areas)
            d_rate = orbits.lengths[..., None] * _times(d_pieces, _INTEGRATE.T)
            d_drift = -(d_rate + direct[i + 1]).sum(axis=(1, 2))
            d_rate += _per_orbit(d_drift) * self._mean_weights
            d_integral = d_drift * ~orbits.mirrored / self.duration
            d_lengths += d_integral[:, None] * (rate @ _WEIGHTS)
            d_v -= (k[i] * powers[i + 1]) * d_rate * self._chords[i + 1]
            d_signal = d_rate + direct[i + 1]
            costates.append(d_rate)
        d_v = _times(d_v, _INTERPOLATE.T)
        d_delta = _times(d_signal, _INTERPOLATE.T)
        return Sensitivity(Orbits(d_v, d_delta, d_lengths, d_offset, orbits.mirrored), costates)

    def _energy_slope(
        self, factor: np.ndarray, x: np.ndarray, weight: float, density: np.ndarray
    ) -> np.ndarray:
        """The derivative of factor·∫density in the signal x, whose `density` that is."""
        return (factor * 2 / weight) * self.measure * density * x / (x * x + self._floor)


def normalised(problem: DifferentiatorProblem, orbits: Orbits) -> Orbits:
    """The same orbits, dilated so that supplied/duration is 1. The gain stays as it is."""
    motion = Motion(problem, orbits)
    r = problem.system.weights
    time_weight = r[0] - r[1]
    kappa = np.sqrt(motion.duration / motion.supplied)
    return Orbits(
        v=orbits.v * _per_orbit(kappa ** r.min()),
        delta=motion.disturbance[..., [0, -1]] * _per_orbit(kappa ** r[-1]),
        lengths=orbits.lengths * kappa[:, None] ** time_weight,
        offset=orbits.offset * kappa ** r[0],
        mirrored=orbits.mirrored,
    )


def _joined(pieces: np.ndarray) -> np.ndarray:
    """One continuous signal from ``pieces`` that each start at 0. They are overwritten.

    It starts at minus half of its total rise. So it ends at the negative of its start, as a
    mirrored orbit must. On any other orbit the total rise is 0.
    """
    reached = pieces[..., -1].cumsum(axis=1)
    pieces += (reached - pieces[..., -1] - reached[:, -1:] / 2)[..., None]
    return pieces


def _joined_adjoint(d_signal: np.ndarray) -> np.ndarray:
    """The derivative in the pieces of `_joined`. ``d_signal`` is overwritten."""
    reached = d_signal.sum(axis=2).cumsum(axis=1)
    d_signal[..., -1] += reached[:, -1:] / 2 - reached
    return d_signal


def _times(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """values @ matrix. One large product is several times faster than a stack of small ones."""
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:2], -1)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The sum of a·b over the cells and nodes of each orbit."""
    return np.einsum("bcq,bcq->b", a, b)


def _per_orbit(values: np.ndarray) -> np.ndarray:
    """One number for each orbit, shaped to broadcast with a signal."""
    return values[:, None, None]
