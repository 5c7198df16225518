"""The Lyapunov function T for three states, as a polynomial of one degree on the sphere.

``lyapunov_programme`` gives the best T on a mesh of unit vectors. The *fall* of T at a state is the
least −∇T·f over the inputs, and must be at least 1 everywhere.

The fall of the best T is 1 along narrow valleys, and hundreds in between. No even mesh resolves
those. So each *pass* solves the programme, searches for the valleys in which T falls too slowly,
and adds them to the mesh.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array

from hdiff_jax._core.cache import cached_jit
from hdiff_jax._core.precision import in_chunks
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.storage.monomials import term_count
from hdiff_jax._gain.storage.polynomial import polynomial_with

from .dilation import Dilation
from .inclusion import Inclusion
from .lyapunov_programme import Constraints, LyapunovFit, fastest_fall, scaled, slope_basis
from .valleys import OFF_PLANE, half_sphere, least_apart, valleys

# The next three counts are for each coefficient of T. A solve costs in proportion to its states,
# and fewer states take more passes.
_EVEN_STATES = 8  # of the even mesh
_ADDED_STATES = 10  # the newest valleys, which join that mesh
_VALLEYS = 3  # that one pass follows down
# The even states from which the search for valleys starts. They lie closer than valleys do.
_FINE_STATES = 20_000
# Valleys lie this far apart, over the degree: an eighth of the polynomial's shortest wavelength.
_SPACING = 0.8
# The limit of the work at one degree. A T that still falls too slowly is scaled up instead.
_MAX_PASSES = 16
# The peaks of T/‖x‖^(−d) that are climbed. If the highest is missed, the proof finds it.
_PEAKS = 200

# Where the time is not asked for, T may be this many times the time that is: a cap with slack.
_LOOSE_CAP = 100.0
# The mean of T has a price, so that T stays tame where it is free. A mean like that of the pass
# before costs this share of the bound.
_MEAN_SHARE = 0.1
# The first pass has none before it, and expects a mean of so many times the bound.
_FIRST_MEAN = 10.0


@cached_jit
def slopes_at(T: Storage, dilation: Dilation, z: Array) -> Array:
    """∂T/∂z at the scaled states z = x/scales. Both are shaped (states, n)."""
    slopes = jax.grad(lambda z: T.function(T.params, dilation, z * dilation.scales))
    return jax.vmap(slopes)(z)


@functools.cache
def _fine_mesh() -> np.ndarray:
    return half_sphere(_FINE_STATES)


class MeshPass(NamedTuple):
    """The outcome of a pass: a T that falls at the rate 1 on the mesh."""

    T: Storage
    mesh_time: float  # the bound that T would give if it fell as fast everywhere
    least_fall: float  # in its deepest valley; the true bound is mesh_time/least_fall
    added: np.ndarray  # (states, 3): all valleys that have joined the mesh, the newest first


@dataclasses.dataclass(frozen=True)
class PolynomialTask:
    """What is asked of T. Each argument ``units`` of a method is shaped (states, 3).

    Attributes:
        inclusion: the system, in the scales that T is to have.
        start: the state whose time is asked for, shaped (3,). None asks for the constant.
        guess: a time near the answer.
        tolerance: the share of the answer to which a programme is solved.
    """

    inclusion: Inclusion
    start: np.ndarray | None
    guess: float
    tolerance: float

    def rescaled(self, factors: np.ndarray) -> Self:
        """With the second and third scale multiplied by ``factors``, shaped (2,)."""
        scales = self.inclusion.scales * np.append(1.0, factors)
        inclusion = dataclasses.replace(self.inclusion, scales=scales)
        return dataclasses.replace(self, inclusion=inclusion)

    def passes(self, degree: int, added: np.ndarray) -> Iterator[MeshPass]:
        """Passes until T falls as it should, from a mesh with the states ``added``, (states, 3)."""
        terms = term_count(3, degree)
        spacing = _SPACING / degree
        even_mesh = half_sphere(_EVEN_STATES * terms)
        T = None
        for _ in range(_MAX_PASSES):
            mesh = np.vstack([even_mesh, added[: _ADDED_STATES * terms]])
            solved = self._solve(degree, mesh, T)
            if solved is None:
                return
            T, mesh_time = solved

            starts = np.vstack([_fine_mesh(), added])
            falls_at = functools.partial(self._falls, T)
            found, falls = valleys(falls_at, starts, spacing, _VALLEYS * terms)
            # Several starts may have descended into one valley.
            distinct = least_apart(found, falls, spacing / 2)
            too_slow = distinct[falls[distinct] < 1 - self.tolerance / 2]
            added = np.vstack([found[too_slow], added])
            yield MeshPass(T, mesh_time, float(falls.min()), added)
            if falls.min() > 1 - self.tolerance:
                return

    def fit(self, T: Storage, degree: int) -> LyapunovFit:
        """T with the time that it bounds. Its peaks are resolved as those of this ``degree``."""
        dilation = self.inclusion.dilation
        if self.start is not None:
            size, unit = dilation.polar(self.start)
            return LyapunovFit(T, size * float(self._times(T, unit[None])[0]), self.start)

        def negated_ratios(units: np.ndarray) -> np.ndarray:
            return np.asarray(-self._times(T, units) / dilation.norm_powers(units))

        peaks, negated = valleys(negated_ratios, _fine_mesh(), _SPACING / degree, _PEAKS)
        return LyapunovFit(T, -float(negated.min()), peaks[negated.argmin()] * dilation.scales)

    def _solve(
        self, degree: int, units: np.ndarray, previous: Storage | None
    ) -> tuple[Storage, float] | None:
        """The best T that falls at the rate 1 on these states, and its time; None if none falls."""
        dilation = self.inclusion.dilation
        constraints, time_unit = self._constraints(units, previous)
        family = polynomial_with(np.zeros(term_count(3, degree)), dilation.scales)
        basis = slope_basis(family, dilation, constraints.units)
        solution = fastest_fall(family, dilation, constraints, basis, self.tolerance)
        if solution.rate == 0:
            return None
        return scaled(solution.T, time_unit / solution.rate), self.guess / solution.rate

    def _constraints(
        self, units: np.ndarray, previous: Storage | None
    ) -> tuple[Constraints, float]:
        """The programme's states, whose tight caps are the guess, and its unit of time."""
        dilation = self.inclusion.dilation
        if self.start is None:
            guessed_times = self.guess * dilation.norm_powers(units)
            time_unit = max(guessed_times.min(), guessed_times.max() / _LOOSE_CAP)
            caps = guessed_times / time_unit
        else:
            size, unit = dilation.polar(self.start)
            time_unit = self.guess / size
            caps = np.append(1.0, np.full(len(units), _LOOSE_CAP))
            units = np.vstack([np.where(unit == 0, OFF_PLANE, unit), units])
        velocities = self.inclusion.velocities(units) * time_unit
        mean = _FIRST_MEAN if previous is None else self._times(previous, units).mean() / time_unit
        prices = np.full(len(units), _MEAN_SHARE / mean / len(units))
        return Constraints(units, velocities, caps, prices), time_unit

    def _slopes(self, T: Storage, units: np.ndarray) -> np.ndarray:
        """∂T/∂z, shaped (states, 3)."""
        slopes = functools.partial(slopes_at, T, self.inclusion.dilation)
        return np.asarray(in_chunks(slopes, units))

    def _times(self, T: Storage, units: np.ndarray) -> np.ndarray:
        """T, shaped (states,)."""
        euler_vectors = self.inclusion.dilation.euler_vectors(units)
        return np.asarray((self._slopes(T, units) * euler_vectors).sum(axis=1))

    def _falls(self, T: Storage, units: np.ndarray) -> np.ndarray:
        """The fall of T, shaped (states,)."""
        rates = (self.inclusion.velocities(units) * self._slopes(T, units)[:, None]).sum(axis=2)
        return np.asarray(-rates.max(axis=1))
