"""Periodic orbits of the error dynamics, and their gain, without solving an equation.

Choose the innovation w = e₁ + ν and the disturbance δ over time. The errors then follow by
integrating n times, the constants of integration close the orbit, and ν = w − e₁.

Time is cut into cells of free length. On each, δ and v = ⌈w⌋^(q/r₁) are linear, where q is the
least weight. Every correction is then a power of at least 1 of v, so nothing has a cusp.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from hdiff_jax._gain.systems.differentiator_problem import DifferentiatorProblem

# Lobatto's five-point rule on [0, 1]. It includes the ends, so no spike can hide there.
NODES = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
# Values at the nodes, times this, give the integrals from 0 to each node.
_INTEGRATE = polynomial.polyval(
    NODES, polynomial.polyint(np.linalg.inv(np.vander(NODES, increasing=True)))
)
_WEIGHTS = _INTEGRATE[:, -1]
_ENDS = np.array([1 - NODES, NODES])
# The gain is the same on every dilation of an orbit; this weak pull picks the one of unit power.
_SCALE_PULL = 1e-2
# An optimiser would grow a cell over a kink of |ν| to profit from the quadrature error, about
# 0.3·share² of the loss. So the square of any share beyond three times the mean costs more.
_LONGEST, _LENGTH_CHARGE = 3.0, 2.0


class Orbits(NamedTuple):
    """A batch of orbits; the first axis of every field counts them.

    Attributes:
        v: its values at both ends of each cell.
        push: the same for δ, up to the constant that closes the orbit.
        lengths: the cells' durations.
        offset: a constant added to e₁, which is free unless the orbit is mirrored.
        mirrored: whether the cells are half of the period, and the other half is their negative.
    """

    v: np.ndarray
    push: np.ndarray
    lengths: np.ndarray
    offset: np.ndarray
    mirrored: np.ndarray

    def take(self, rows: np.ndarray | list[int]) -> "Orbits":
        """Some of the orbits."""
        return Orbits(*(field[rows] for field in self))

    def pack(self) -> np.ndarray:
        """One vector for each orbit. Lengths enter as square roots, so that a cell can vanish."""
        return _flatten(self.v, self.push, np.sqrt(self.lengths), self.offset)

    @classmethod
    def unpack(cls, x: np.ndarray, mirrored: np.ndarray) -> "Orbits":
        """The inverse of `pack`."""
        cells = x.shape[1] // 5
        v, push = (x[:, i * cells : (i + 2) * cells].reshape(-1, cells, 2) for i in (0, 2))
        return cls(v, push, x[:, 4 * cells : -1] ** 2, x[:, -1], mirrored)


class Motion:
    """The signals of a batch of orbits at the nodes of their cells, and their energies.

    ``smoothing`` rounds each |x|^p into (x² + smoothing²)^(p/2), for the optimiser's sake.
    """

    def __init__(
        self, problem: DifferentiatorProblem, orbits: Orbits, smoothing: float = 0.0
    ) -> None:
        self.problem, self.orbits = problem, orbits
        self.v = _times(orbits.v, _ENDS)
        self.duration = orbits.lengths.sum(axis=1)
        self.measure = orbits.lengths[..., None] * _WEIGHTS
        self._share = self.measure * _column(~orbits.mirrored / self.duration)
        # The floor keeps the logarithm and the quotient by v finite at v = 0.
        size = np.maximum(np.abs(self.v), 1e-300)
        logarithm = np.log(size)
        self._chords = [np.exp((p - 1) * logarithm) for p in problem.powers]

        signals, self._rates, self._areas = [], [], []
        signal = _times(orbits.push, _ENDS)
        for gain, chord in zip(problem.system.gains[::-1], self._chords[:0:-1], strict=True):
            rate = signal - gain * chord * self.v
            drift = _column(_dot(self._share, rate))
            signals.append(signal - drift)
            self._rates.append(rate - drift)
            self._areas.append(_times(self._rates[-1], _INTEGRATE))
            signal = orbits.lengths[..., None] * self._areas[-1]
            reached = signal[..., -1].cumsum(axis=1)
            signal += (reached - signal[..., -1] - reached[:, -1:] / 2)[..., None]
        signals.append(signal + _column(orbits.offset * ~orbits.mirrored))
        *self.errors, self.disturbance = signals[::-1]
        self.noise = self._chords[0] * self.v - self.errors[0]

        r, self._floor = problem.system.weights, smoothing**2 + 1e-300
        self._costed = self.noise, self.disturbance, self.errors[problem.output]
        self._cost_weights = r[0], r[-1], r[problem.output]
        self.costs = [
            self.cost(x, weight) for x, weight in zip(self._costed, self._cost_weights, strict=True)
        ]
        self.supplied = _dot(self.measure, self.costs[0] + self.costs[1])
        self.delivered = _dot(self.measure, self.costs[2])
        self.gain = np.sqrt(self.delivered / self.supplied)

    def cost(self, x: np.ndarray, weight: float) -> np.ndarray:
        """|x|^(2/weight), smoothed."""
        return np.exp(np.log(x * x + self._floor) / weight)

    def adjoint(
        self, input_price: np.ndarray, output_price: np.ndarray
    ) -> tuple[Orbits, list[np.ndarray]]:
        """The gradient of input_price·supplied − output_price·delivered.

        Also returned is its gradient in ė₁ … ėₙ at each node: the costates, times the measure.
        """
        problem, orbits = self.problem, self.orbits
        prices = _column(input_price), _column(input_price), -_column(output_price)
        d_noise, d_disturbance, d_output = (
            (price * 2 / weight) * self.measure * cost * x / (x * x + self._floor)
            for price, weight, cost, x in zip(
                prices, self._cost_weights, self.costs, self._costed, strict=True
            )
        )
        d_lengths = (
            prices[0] * (self.costs[0] + self.costs[1]) + prices[2] * self.costs[2]
        ) @ _WEIGHTS
        direct = {problem.output: d_output, len(problem.system.gains): d_disturbance}
        d_v = d_noise * problem.powers[0] * self._chords[0]
        d_signal = direct.get(0, 0.0) - d_noise
        d_offset = d_signal.sum(axis=(1, 2)) * ~orbits.mirrored
        d_rates = []
        for i, (gain, power) in enumerate(
            zip(problem.system.gains, problem.powers[1:], strict=True), 1
        ):
            reached = d_signal.sum(axis=2).cumsum(axis=1)
            d_signal[..., -1] += reached[:, -1:] / 2 - reached
            d_lengths += np.einsum("bcq,bcq->bc", d_signal, self._areas[-i])
            d_rate = orbits.lengths[..., None] * _times(d_signal, _INTEGRATE.T)
            own = direct.get(i, 0.0)
            d_drift = -(d_rate + own).sum(axis=(1, 2))
            d_rate += _column(d_drift) * self._share
            d_lengths += (d_drift * ~orbits.mirrored / self.duration)[:, None] * (
                self._rates[-i] @ _WEIGHTS
            )
            d_v -= (gain * power) * d_rate * self._chords[i]
            d_signal = d_rate + own
            d_rates.append(d_rate)
        d_v, d_push = _times(d_v, _ENDS.T), _times(d_signal, _ENDS.T)
        return Orbits(d_v, d_push, d_lengths, d_offset, orbits.mirrored), d_rates


def loss(
    problem: DifferentiatorProblem, x: np.ndarray, mirrored: np.ndarray, smoothing: float
) -> tuple[np.ndarray, np.ndarray]:
    """−log gain² of packed orbits, with the two small penalties above, and its gradient."""
    motion = Motion(problem, Orbits.unpack(x, mirrored), smoothing)
    scale = np.log(motion.supplied / motion.duration)
    pull = 2 * _SCALE_PULL * scale
    shares = motion.orbits.lengths / motion.duration[:, None]
    excess = np.maximum(shares - _LONGEST / shares.shape[1], 0)
    value = _SCALE_PULL * scale**2 + _LENGTH_CHARGE * (excess**2).sum(axis=1)
    value -= 2 * np.log(motion.gain)
    slope, _ = motion.adjoint((1 + pull) / motion.supplied, 1 / motion.delivered)
    d_shares = 2 * _LENGTH_CHARGE * excess
    d_shares -= (pull + (d_shares * shares).sum(axis=1))[:, None]
    roots = x[:, -1 - shares.shape[1] : -1]
    d_roots = 2 * roots * (slope.lengths + d_shares / motion.duration[:, None])
    return value, _flatten(slope.v, slope.push, d_roots, slope.offset)


def normalised(problem: DifferentiatorProblem, orbits: Orbits) -> Orbits:
    """The same orbits, dilated to unit input power."""
    motion, r = Motion(problem, orbits), problem.system.weights
    kappa = np.sqrt(motion.duration / motion.supplied)
    return Orbits(
        orbits.v * _column(kappa ** r.min()),
        motion.disturbance[..., [0, -1]] * _column(kappa ** r[-1]),
        orbits.lengths * kappa[:, None] ** (r[0] - r[1]),
        orbits.offset * kappa ** r[0],
        orbits.mirrored,
    )


def subdivided(orbits: Orbits, pieces: np.ndarray | int) -> Orbits:
    """The same orbits, with each cell cut into its number of equal ``pieces``."""
    counts = np.broadcast_to(pieces, orbits.lengths.shape[1:])
    cell = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(len(cell)) - (counts.cumsum() - counts)[cell]
    ends = (np.column_stack([place, place + 1]) / counts[cell, None])[None]
    v, push = (x[:, cell, :1] * (1 - ends) + x[:, cell, 1:] * ends for x in orbits[:2])
    return orbits._replace(v=v, push=push, lengths=orbits.lengths[:, cell] / counts[cell])


def _flatten(*fields: np.ndarray) -> np.ndarray:
    return np.concatenate([field.reshape(len(field), -1) for field in fields], axis=1)


def _times(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    # One large product is several times faster than a stack of small ones.
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:2], -1)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("bcq,bcq->b", a, b)


def _column(values: np.ndarray) -> np.ndarray:
    return values[:, None, None]
