"""The coordinates in which a settling time is computed.

The system has n states with the weights r, and a degree d < 0. To *dilate* a state by ρ is to
multiply each xᵢ by ρ^rᵢ. A dilated solution is again a solution, and takes ρ^(−d) times as long. So
it is enough to study one sphere of states:

- The *scaled state* is z = x/scales, where ``scales`` is a typical state.
- z is the dilation by some ρ of a Euclidean *unit vector*. Arrays of those are called ``units``.
- The *size* of x is ρ^(−d). Its settling time is its size times that of its unit vector.
"""

import dataclasses
from typing import ClassVar

import jax
import numpy as np

from hdiff_jax._core.homogeneous.sphere import polar


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dilation:
    """The weights r, shaped (n,), the degree d, and the scales, shaped (n,).

    It also takes the place of the system for a storage family, whose members have the degree p − d.
    With p = 0 that is the degree of a settling time.
    """

    state_weights: np.ndarray
    degree: float
    scales: np.ndarray

    p: ClassVar[float] = 0.0

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.state_weights)

    def dilated(self, x: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The states x, (rows, n), dilated so that their sizes grow by ``factors``, (rows,)."""
        return x * factors[:, None] ** (self.state_weights / -self.degree)

    def polar(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The size and the unit vector of one state x, shaped (n,)."""
        with np.errstate(divide="ignore"):
            log_z = np.log(np.abs(x)) - np.log(self.scales)
        # First dilate z until its largest entry is ±1. In logarithms, no state can overflow.
        log_rough_rho = (log_z / self.state_weights).max()
        moderate_z = np.sign(x) * np.exp(log_z - log_rough_rho * self.state_weights)
        remaining_rho, unit = polar(moderate_z, self.state_weights)
        log_rho = log_rough_rho + np.log(remaining_rho)
        return float(np.exp(-self.degree * log_rho)), np.asarray(unit)

    def norm_powers(self, units: np.ndarray) -> np.ndarray:
        """‖x‖^(−d) in the homogeneous norm, at x = units·scales. It takes (…, n) to (…).

        Users state the time from every start in this measure, which does not depend on the scales.
        """
        squares = np.abs(units * self.scales) ** (2 / self.state_weights)
        return np.asarray(squares.sum(axis=-1) ** (-self.degree / 2))

    def euler_vectors(self, units: np.ndarray) -> np.ndarray:
        """The vectors v with T = ∂T/∂z·v at ``units``, for every T of degree −d. Both are (…, n).

        This is Euler's theorem: Σ rᵢ·zᵢ·∂T/∂zᵢ = −d·T.
        """
        return units * self.state_weights / -self.degree
