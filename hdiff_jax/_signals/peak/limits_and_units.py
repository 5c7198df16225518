"""A design with the limits of its inputs, and the units in which both limits are 1.

With |noise| ≤ N and |n-th derivative| ≤ D, take N as the unit of the signal and T = (N/D)^(1/n) as
the unit of time. The differentiator keeps its form and gets other gains, so every search can work
with N = D = 1. `PeakProblem` converts between the two, and refuses what has no known peak.
"""

import dataclasses
import math

import numpy as np

from hdiff_jax._core.arguments import positive
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._signals.design.design import Design

from .unit_dynamics import UnitDynamics

# Each gain kᵢ stands for a rate, its i-th root. A rate that is so many times above or below 1/T,
# or a step of so many T, is taken for a mistake in the units.
_MOST_MISMATCH = 1e4


def noise_bound(noise: object, quantum: object) -> float:
    """N: the noise, and half a quantum for rounding to the nearest. Either may be None."""
    if noise is None and quantum is None:
        raise InputError("give the noise, which is the largest measurement error, or a quantum")
    rounding = 0.0 if quantum is None else positive("quantum", quantum) / 2
    return rounding + (0.0 if noise is None else positive("noise", noise))


def time_scale(noise: float, bound: float, order: int) -> float:
    """T = (N/D)^(1/n). The roots are taken first, since N/D could overflow."""
    return noise ** (1 / order) / bound ** (1 / order)


def secant_edge(span: float) -> np.ndarray:
    """(2,): the upper corners, as e₁ + i·e₂, of the errors that a secant over ``span`` leaves.

    `moving_start` describes that parallelogram. The span and the errors are for N = D = 1.
    """
    return np.array([complex(-1, span / 2), complex(1, 2 / span + span / 2)])


@dataclasses.dataclass(frozen=True)
class PeakProblem:
    """The error of derivative ``output``, for N = ``noise`` and D = ``bound``."""

    design: Design
    noise: float
    bound: float
    output: int

    def __post_init__(self) -> None:
        self._check_design()
        self._check_units()

    @property
    def time_scale(self) -> float:
        """T."""
        return time_scale(self.noise, self.bound, self.design.order)

    @property
    def units(self) -> np.ndarray:
        """(n,): N/Tⁱ, the unit of the signal and of each derivative."""
        return self.noise / self.time_scale ** np.arange(self.design.order)

    @property
    def output_unit(self) -> float:
        """The unit of the error that is bounded."""
        return self.units[self.output]

    @property
    def dynamics(self) -> UnitDynamics:
        """The design in the units N and T, where kᵢ is (T·N^(d/r₁))ⁱ times as large."""
        differentiator = self.design.differentiator
        # A gain that overflows here is refused by `_check_units`.
        with np.errstate(all="ignore"):
            power = differentiator.d / differentiator.weights[0]
            rate = self.time_scale * np.float64(self.noise) ** power
            gains = differentiator.gains * rate ** np.arange(1, self.design.order + 1)
        h = (self.design.dt or 0) / self.time_scale
        return UnitDynamics(differentiator.d, gains, h)

    @property
    def span(self) -> float | None:
        """When a moving start resets the estimates, in the design's unit; None from rest."""
        start = self.design.moving_start
        if start is None:
            return None
        dt = self.design.dt
        if dt is None:
            return start.span
        nearest_sample = math.ceil(start.span / dt - 0.5)
        return dt * max(nearest_sample, 1)

    @property
    def reset_edge(self) -> np.ndarray | None:
        """The `secant_edge` of a moving start; None from rest."""
        return None if self.span is None else secant_edge(self.span / self.time_scale)

    def _check_design(self) -> None:
        design = self.design
        d = design.differentiator.d
        if design.method != "implicit" or design.filter_order:
            raise InputError("the peak is known only for the implicit step without filtering")
        if d != 0 and design.order > 3:
            raise InputError(f"at order {design.order} the peak is known only for d = 0")
        last_gain = design.gains[-1]
        if d == -1 and last_gain <= self.bound:
            raise InputError(
                f"these gains have no finite peak: at d = -1 the last gain, {last_gain:g}, must "
                f"exceed the bound {self.bound:g}, or the signal can outrun the estimate"
            )

    def _check_units(self) -> None:
        dynamics = self.dynamics
        rates = dynamics.gains ** (1 / np.arange(1, dynamics.order + 1))
        # Written so that NaN fails.
        if not (rates.min() > 1 / _MOST_MISMATCH and max(*rates, dynamics.h) < _MOST_MISMATCH):
            raise InputError(
                f"the gains or dt are over {_MOST_MISMATCH:g} times too fast or slow for this "
                f"noise and bound, whose time scale is {self.time_scale:.3g}; check the units"
            )
