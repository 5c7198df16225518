"""The Lyapunov function for three states: a polynomial on the sphere, of a rising degree.

The rate at which the best T falls is 1 along narrow valleys, and hundreds in between. No even mesh
resolves those. So each pass solves the programme, searches for the states at which T falls too
slowly, and adds them to the mesh.

How well a polynomial does depends greatly on the scales of the states, which decide what lies close
together on the sphere. They are searched first, at a low degree. Scales that hide a part of the
sphere from the mesh look best of all, so only a T that falls everywhere counts.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from hdiff_jax._core.cache import cached_jit
from hdiff_jax._core.precision import in_chunks
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.storage.polynomial import polynomial

from . import programme, sphere
from .inclusion import Dilation, Inclusion
from .programme import Fit

# The first degree is also the one at which the scales are searched.
_DEGREES = (12, 20, 26, 30)
# For each coefficient: the even states, the most that may join them, and the valleys of a pass.
_EVEN_STATES, _PLACES, _VALLEYS = 8, 10, 3
# The even states from which the search for valleys starts.
_FINE_STATES = 20_000
# Valleys lie this far apart, over the degree: an eighth of the polynomial's shortest wavelength.
_SPACING = 0.8
_MAX_PASSES = 16
# A programme that is solved more finely leaves less room in the valleys, and needs more passes.
_LEAST_GAP = 0.02
# The scales are tried on a grid of these powers of the first factor, and then moved by each factor.
_SCALE_POWERS, _SCALE_FACTORS = (0, 1, -1, 2, -2, 3), (2.0, 1.4)
_MOVES = ((1, 1), (1, 0), (0, 1), (-1, -1), (-1, 0), (0, -1))
_MAX_SCALE_MOVES = 6
# Where the time is not asked for, T may be this many times the time that is.
_LOOSE_CAP = 100.0
# The mean of T has a price, so that T stays tame where it is free. This share of the bound is spent
# on a mean like that of the pass before. The first pass takes that to be so many times the bound.
_MEAN_SHARE, _FIRST_MEAN = 0.1, 10.0

_NO_STATES = np.empty((0, 3))


@cached_jit
def gradients(storage: Storage, dilation: Dilation, z: Array) -> Array:
    """The slopes of T along the scaled axes, at values of x/scales. Both are shaped (states, n)."""
    slopes = jax.grad(lambda z: storage.function(storage.params, dilation, z * dilation.scales))
    return jax.vmap(slopes)(z)


@functools.cache
def _fine_mesh() -> np.ndarray:
    return sphere.mesh(_FINE_STATES)


class _Pass(NamedTuple):
    """A function that falls at the rate 1 on a mesh, and at ``least_fall`` anywhere.

    ``optimum`` is its bound if the two are the same. ``added`` holds the states that have joined
    the mesh, the newest first.
    """

    storage: Storage
    optimum: float
    least_fall: float
    added: np.ndarray


@dataclasses.dataclass(frozen=True)
class _Task:
    """A system, and the state ``start`` whose time is asked for; None asks for the constant.

    ``guess`` is the size of the answer, and ``gap`` the share of it that a programme may waste.
    """

    inclusion: Inclusion
    start: np.ndarray | None
    guess: float
    gap: float

    def rescaled(self, factors: np.ndarray) -> "_Task":
        """With the second and third scale multiplied by these."""
        scales = self.inclusion.scales * np.append(1.0, factors)
        inclusion = dataclasses.replace(self.inclusion, scales=scales)
        return dataclasses.replace(self, inclusion=inclusion)

    def solve(
        self, degree: int, units: np.ndarray, before: Storage | None
    ) -> tuple[Storage, float] | None:
        """The best T on these states, and its bound; None if none falls."""
        dilation = self.inclusion.dilation
        if self.start is None:
            times = self.guess * dilation.norm_sizes(units * dilation.scales)
            time_unit = max(times.min(), times.max() / _LOOSE_CAP)
            caps = times / time_unit
        else:
            size, unit = dilation.polar(self.start)
            time_unit = self.guess / size
            units = np.vstack([np.where(unit == 0, sphere.OFF_PLANE, unit), units])
            caps = np.append(1.0, np.full(len(units) - 1, _LOOSE_CAP))
        velocities = self.inclusion.velocities(units) * time_unit
        mean = _FIRST_MEAN if before is None else self.times(before, units).mean() / time_unit
        prices = np.full(len(units), _MEAN_SHARE / mean / len(units))
        rows = programme.Rows(units, velocities, caps, prices)
        family = polynomial(degree).complete(dilation)
        basis = programme.slope_basis(family, dilation, units)
        storage, rate, _ = programme.solve(family, dilation, rows, basis, self.gap)
        if rate == 0:
            return None
        return programme.scaled(storage, time_unit / rate), self.guess / rate

    def slopes(self, storage: Storage, units: np.ndarray) -> np.ndarray:
        at = functools.partial(gradients, storage, self.inclusion.dilation)
        return np.asarray(in_chunks(at, units))

    def times(self, storage: Storage, units: np.ndarray) -> np.ndarray:
        """T at each state."""
        outward = programme.outward(self.inclusion.dilation, units)
        return np.asarray((self.slopes(storage, units) * outward).sum(axis=1))

    def falls(self, storage: Storage, units: np.ndarray) -> np.ndarray:
        """The least −∇T·f at each state."""
        rates = self.inclusion.velocities(units) * self.slopes(storage, units)[:, None]
        return np.asarray(-rates.sum(axis=2).max(axis=1))

    def passes(self, degree: int, added: np.ndarray) -> Iterator[_Pass]:
        """Ever better meshes, starting with the states ``added``, until T falls as it should."""
        terms, spacing, fine = math.comb(degree + 2, 2), _SPACING / degree, _fine_mesh()
        even, places = sphere.mesh(_EVEN_STATES * terms), _PLACES * terms
        storage = None
        for _ in range(_MAX_PASSES):
            solved = self.solve(degree, np.vstack([even, added[:places]]), storage)
            if solved is None:
                return
            storage, optimum = solved
            falls = functools.partial(self.falls, storage)
            found, values = sphere.valleys(
                falls, np.vstack([fine, added]), spacing, _VALLEYS * terms
            )
            distinct = sphere.least_apart(found, values, spacing / 2)
            added = np.vstack([found[distinct[values[distinct] < 1 - self.gap / 2]], added])
            yield _Pass(storage, optimum, float(values.min()), added)
            if values.min() > 1 - self.gap:
                return

    def fit(self, storage: Storage) -> Fit:
        """T with its bound."""
        dilation = self.inclusion.dilation

        times = functools.partial(self.times, storage)
        if self.start is not None:
            size, unit = dilation.polar(self.start)
            return Fit(storage, size * float(times(unit[None])[0]), self.start)

        def negated_ratios(units: np.ndarray) -> np.ndarray:
            return np.asarray(-times(units) / dilation.norm_sizes(units * dilation.scales))

        spacing = _SPACING / _DEGREES[-1]
        units, values = sphere.valleys(negated_ratios, _fine_mesh(), spacing, _FINE_STATES // 100)
        return Fit(storage, -float(values.min()), units[values.argmin()] * dilation.scales)


def fits(inclusion: Inclusion, start: np.ndarray | None, guess: float, gap: float) -> Iterator[Fit]:
    """A polynomial of each degree that falls, for the time from ``start`` or from everywhere.

    ``guess`` is the size of the answer, and ``gap`` the share of it that one fit may waste.
    """
    task, added = _with_best_scales(_Task(inclusion, start, guess, max(gap, _LEAST_GAP)))
    for degree in _DEGREES:
        passes = list(task.passes(degree, added))
        if not passes:
            continue
        added = passes[-1].added
        best = max(passes, key=lambda done: done.least_fall / done.optimum)
        if best.least_fall > 0:
            yield task.fit(programme.scaled(best.storage, 1 / best.least_fall))


def _with_best_scales(task: _Task) -> tuple[_Task, np.ndarray]:
    """A compass search of the second and third scale, from the first point of a grid that works.

    Returns the states that were added to the mesh, too.
    """
    best: _Pass | None = None
    centre, tried = np.zeros(2), set()

    def improves(logs: np.ndarray) -> bool:
        nonlocal best, centre
        if (key := tuple(logs.round(6))) in tried:
            return False
        tried.add(key)
        for done in task.rescaled(np.exp(logs)).passes(_DEGREES[0], _NO_STATES):
            # Further passes only raise the optimum.
            if best is not None and done.optimum * (1 + task.gap) > best.optimum:
                break
            if done.least_fall > 0:
                best, centre = done, logs
                return True
        return False

    grid = sorted(itertools.product(_SCALE_POWERS, repeat=2), key=lambda x: math.hypot(*x))
    if any(improves(np.array(powers) * np.log(_SCALE_FACTORS[0])) for powers in grid):
        for factor in _SCALE_FACTORS:
            steps = np.array(_MOVES) * np.log(factor)
            for _ in range(_MAX_SCALE_MOVES):
                if not any(improves(centre + step) for step in steps):
                    break
    return task.rescaled(np.exp(centre)), _NO_STATES if best is None else best.added
