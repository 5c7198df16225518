"""An invariant set at order 2 as a guide to the searches: where its top is, and its gauge.

The set is hardly larger than the errors that can be reached. So the worst run ends near the set's
top, and on its way there it keeps near the set's edge. The *gauge* of an error says how near: it is
the dilation of the set whose edge passes through that error, so 0 at rest and 1 on the edge.

With (x, y) = (⌈e₁/width⌋^(1/r₁), e₂/height), a dilation is a plain scaling. The gauge is then the
length of (x, y) over the set's radius in that direction, which is kept in a table.
"""

from types import ModuleType
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._signals.peak.limits_and_units import PeakProblem
from hdiff_jax._signals.peak.unit_dynamics import UnitDynamics

# The directions of the table. Half a turn is enough, since the set is its own mirror image.
_ANGLES = np.linspace(0, np.pi, 2**14 + 1)
# The edge is sampled at so many points for each of them, so that its straight pieces can bend.
_POINTS_PER_ANGLE = 4
# So many directions make a cell, and so there are 512. The beam search keeps one error in each.
_ANGLES_PER_CELL = 32

Errors = TypeVar("Errors", np.ndarray, Array)


class Gauge(NamedTuple):
    """The gauge of a set, for errors in NumPy or in JAX.

    Attributes:
        radii: the set's radius at each of `_ANGLES`.
        size: (2,), its width and its height.
        power: 1/r₁.
    """

    radii: np.ndarray
    size: np.ndarray
    power: float

    def __call__(self, e: Errors) -> Errors:
        """(…): the gauge of the errors (…, 2)."""
        gauge, _ = self.with_cells(e)
        return gauge

    def with_cells(self, e: Errors) -> tuple[Errors, Errors]:
        """The gauge (…) of the errors (…, 2), and the cell (…) that holds the direction of each."""
        xp: ModuleType = jnp if isinstance(e, Array) else np
        x = e[..., 0] / self.size[0]
        x = xp.sign(x) * abs(x) ** self.power
        y = e[..., 1] / self.size[1]
        position = xp.arctan2(y, x) % np.pi / _ANGLES[1]
        i = xp.minimum(position.astype(int), len(self.radii) - 2)
        radius = self.radii[i] + (position - i) * (self.radii[i + 1] - self.radii[i])
        return xp.sqrt(x * x + y * y) / radius, i // _ANGLES_PER_CELL


class Target(NamedTuple):
    """What a search at order 2 aims for, with N = D = 1.

    Attributes:
        output: the index of the error that is to be large.
        top: (2,), the point of the set at which that error is largest.
        motion_time: the set's width over its height.
    """

    dynamics: UnitDynamics
    output: int
    gauge: Gauge
    top: np.ndarray
    motion_time: float

    @property
    def peak(self) -> float:
        """The set's largest error."""
        return abs(self.top[self.output])

    def below_top(self, gap: float) -> np.ndarray:
        """(2,): the top, dilated so that its error is the peak over 1 + ``gap``."""
        return self.top / self.dynamics.dilation(1 + gap, self.output)


def target_in(problem: PeakProblem, edge: np.ndarray) -> Target:
    """The target in the invariant set with this upper ``edge`` (m, 2), from left to right."""
    dynamics = problem.dynamics
    size = abs(edge).max(axis=0)
    width, height = size
    top = edge[abs(edge[:, problem.output]).argmax()]
    power = 1 / (1 - dynamics.d)
    gauge = Gauge(_radii(edge @ [1, 1j], width, height, power), size, power)
    return Target(dynamics, problem.output, gauge, top, width / height)


def _radii(chain: np.ndarray, width: float, height: float, power: float) -> np.ndarray:
    """The radius at each of `_ANGLES`, for the upper edge ``chain`` (m,) as e₁ + i·e₂."""
    loop = np.r_[chain, -chain, chain[0]]
    scaled = loop.real / width + 1j * loop.imag / height
    length = np.cumsum(abs(np.diff(scaled, prepend=0)))
    evenly = np.linspace(0, length[-1], _POINTS_PER_ANGLE * len(_ANGLES))
    dense = np.interp(np.union1d(length, evenly), length, loop)

    x = dense.real / width
    points = np.sign(x) * abs(x) ** power + 1j * dense.imag / height
    # The loop runs clockwise. Where it turns back on itself, the angle waits for it.
    angles = np.maximum.accumulate(np.unwrap(np.angle(points))[::-1])
    return np.interp(_ANGLES, angles, abs(points)[::-1], period=2 * np.pi)
