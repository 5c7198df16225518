"""The Lyapunov function for three states: a polynomial on the sphere, of a rising degree.

How well a polynomial does depends greatly on the scales of the states, which decide what lies close
together on the sphere. So they are searched first, at a low degree. Then, for each degree, the
programme is solved on a mesh, the rate is searched for its worst states, and those join the mesh.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from .._cache import cached_jit
from .._precision import in_chunks
from .._storage.base import Storage
from .._storage.polynomial import polynomial
from . import programme
from .inclusion import Dilation, Inclusion
from .programme import Fit

# The first degree is also the one at which the scales are searched.
_DEGREES = (10, 14, 20, 26, 30)
# The even states of a mesh: for the scales, for each coefficient, and for the search of the rate.
_COARSE_STATES, _STATES_PER_TERM, _FINE_STATES = 600, 5, 20_000
# Cusps and jumps mostly lie on the coordinate planes. A mesh has rings this far from each.
_RINGS = (1e-30, 1e-3)
# The places in the programme for the worst states, as a share of the even ones.
_SPARE_SHARE = 0.6
_MAX_PASSES = 6
# The search of the rate follows so many states, with so many trials each, in ever smaller discs.
_LEADERS, _TRIALS, _RADII = 256, 12, (0.02, 0.01, 0.004, 0.002, 5e-4, 1e-4)
# Leaders lie in different cubes of this side.
_LEADERS_APART = 0.06
# The scales are tried on a grid of these powers of the first factor, and then moved by the others.
_SCALE_POWERS, _SCALE_FACTORS = (0, 1, -1, 2, -2), (3.0, 1.7, 1.3)
_MAX_SCALE_MOVES = 4
# Where the time is not asked for, T may be this many times the time that is.
_LOOSE_CAP = 100.0
# The weight of the mean of T, which is to cost the bound next to nothing.
_MEAN_WEIGHT = 1e-4


@cached_jit
def gradients(storage: Storage, dilation: Dilation, z: Array) -> Array:
    """The slopes of T along the scaled axes, at values of x/scales. Both are shaped (states, n)."""
    slopes = jax.grad(lambda z: storage.function(storage.params, dilation, z * dilation.scales))
    return jax.vmap(slopes)(z)


def _normalised(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def _mesh(count: int) -> np.ndarray:
    """A Fibonacci lattice of ``count`` unit vectors on a half sphere, and the rings."""
    heights = (np.arange(count) + 0.5) / count
    angles = np.pi * (1 + np.sqrt(5)) * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    parts = [np.column_stack([heights, radii * np.cos(angles), radii * np.sin(angles)])]
    # T is even and f is odd, so one side of a plane stands for both.
    around = 2 * int(np.sqrt(count))
    for axis, distance in itertools.product(range(3), _RINGS):
        angles = 2 * np.pi * (np.arange(around) + 0.5) / around
        parts.append(np.insert([np.cos(angles), np.sin(angles)], axis, distance, axis=0).T)
    # Two planes meet on an axis, with four ways to lie next to it.
    for axis, signs in itertools.product(range(3), itertools.product((-1.0, 1.0), repeat=2)):
        parts.append(np.insert(np.array(signs) * _RINGS[0], axis, 1.0)[None])
    return _normalised(np.concatenate(parts))


@dataclasses.dataclass(frozen=True)
class _Task:
    """A system, and the state ``start`` whose time is asked for; None asks for the constant.

    ``guess`` is the size of the answer.
    """

    inclusion: Inclusion
    start: np.ndarray | None
    guess: float

    def rescaled(self, factors: np.ndarray) -> "_Task":
        scales = self.inclusion.scales * np.append(1.0, factors)
        return dataclasses.replace(
            self, inclusion=dataclasses.replace(self.inclusion, scales=scales)
        )

    def solve(self, degree: int, units: np.ndarray, gap: float) -> programme.Solution:
        """The programme on these states, with T in units of time; its rate is guess/bound."""
        dilation = self.inclusion.dilation
        if self.start is None:
            times = self.guess * dilation.norm_sizes(units * dilation.scales)
            time_unit = times.min()
            caps = np.minimum(times / time_unit, _LOOSE_CAP)
        else:
            size, unit = dilation.polar(self.start)
            time_unit = self.guess / size
            # The start takes the first state's place. It may lie on a jump, and is moved off it.
            units = np.vstack([np.where(unit == 0, _RINGS[0], unit), units[1:]])
            caps = np.append(1.0, np.full(len(units) - 1, _LOOSE_CAP))
        velocities = self.inclusion.velocities(units) * time_unit
        rows = programme.Rows(
            units, velocities, caps, np.full(len(units), _MEAN_WEIGHT / len(units))
        )
        family = polynomial(degree).complete(dilation)
        basis = programme.slope_basis(family, dilation, units)
        storage, rate, mass = programme.solve(family, dilation, rows, basis, gap)
        factor = time_unit / (rate or 1.0)
        return programme.Solution(
            storage.with_coefficients(storage.coefficients * factor), rate, mass
        )

    def slopes(self, storage: Storage, units: np.ndarray) -> np.ndarray:
        at = functools.partial(gradients, storage, self.inclusion.dilation)
        return np.asarray(in_chunks(at, units))

    def falls(self, storage: Storage, units: np.ndarray) -> np.ndarray:
        """The least −∇T·f at each state."""
        rates = self.inclusion.velocities(units) * self.slopes(storage, units)[:, None]
        return np.asarray(-rates.sum(axis=2).max(axis=1))

    def fit(self, storage: Storage, fine: np.ndarray) -> Fit:
        """T with its bound, which without a start is the largest on the states ``fine``."""
        dilation = self.inclusion.dilation
        if self.start is None:
            units, sizes = fine, 1 / dilation.norm_sizes(fine * dilation.scales)
        else:
            size, unit = dilation.polar(self.start)
            units, sizes = unit[None], np.array([size])
        times = sizes * (self.slopes(storage, units) * programme.outward(dilation, units)).sum(
            axis=1
        )
        worst = units[times.argmax()] * dilation.scales
        return Fit(storage, float(times.max()), worst)


def fits(inclusion: Inclusion, start: np.ndarray | None, guess: float, gap: float) -> Iterator[Fit]:
    """A polynomial of each degree that falls, for the time from ``start`` or from everywhere.

    ``guess`` is the size of the answer, and ``gap`` the share of it that one fit may waste.
    """
    task = _with_best_scales(_Task(inclusion, start, guess), gap)
    fine, worst = _mesh(_FINE_STATES), np.empty((0, 3))
    for degree in _DEGREES:
        count = max(_COARSE_STATES, _STATES_PER_TERM * (degree + 1) * (degree + 2) // 2)
        even, places = _mesh(count), int(_SPARE_SHARE * count)
        best = None
        for _ in range(_MAX_PASSES):
            # Places that are not yet needed hold states of the fine mesh.
            spare = np.vstack([worst, fine[:: len(fine) // places]])[:places]
            storage, rate, _ = task.solve(degree, np.vstack([even, spare]), gap)
            if rate == 0:
                break
            found, least = _worst_states(task, storage, fine)
            worst = np.vstack([found, worst])
            worst = worst[np.argsort(task.falls(storage, worst))[:places]]
            if least > 0:
                fit = task.fit(storage.with_coefficients(storage.coefficients / least), fine)
                best = min(best or fit, fit, key=lambda fit: fit.bound)
            if least > 1 - gap:
                break
        if best is not None:
            yield best


def _worst_states(task: _Task, storage: Storage, fine: np.ndarray) -> tuple[np.ndarray, float]:
    """States at which T falls most slowly for their neighbourhood, and the least fall of all."""
    falls = task.falls(storage, fine)
    order = np.argsort(falls)
    first_in_cube = np.unique(fine[order] // _LEADERS_APART, axis=0, return_index=True)[1]
    chosen = order[np.sort(first_in_cube)[:_LEADERS]]
    leaders, falls = fine[chosen], falls[chosen]
    random = np.random.default_rng(0)
    for radius in _RADII:
        # A coordinate moves by little more than its own size, so that a leader can follow a plane.
        reach = np.minimum(radius, 2 * np.abs(leaders))[:, None]
        trials = _normalised(
            leaders[:, None] + reach * random.normal(size=(len(leaders), _TRIALS, 3))
        )
        tried = task.falls(storage, trials.reshape(-1, 3)).reshape(-1, _TRIALS)
        is_worse = tried.min(axis=1) < falls
        leaders[is_worse] = trials[is_worse, tried.argmin(axis=1)[is_worse]]
        falls = np.minimum(falls, tried.min(axis=1))
    return leaders[falls < 1], float(falls.min())


def _with_best_scales(task: _Task, gap: float) -> _Task:
    """A compass search of the second and third scale, from the first point of a grid that works."""
    mesh = _mesh(_COARSE_STATES)

    @functools.cache
    def rate(*logs: float) -> float:
        return task.rescaled(np.exp(logs)).solve(_DEGREES[0], mesh, gap).rate

    grid = np.array(list(itertools.product(_SCALE_POWERS, repeat=2))) * np.log(_SCALE_FACTORS[0])
    nearest_first = grid[np.argsort(np.abs(grid).sum(axis=1), kind="stable")]
    best = next((logs for logs in nearest_first if rate(*logs) > 0), None)
    if best is None:
        return task
    compass = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)])
    for factor in _SCALE_FACTORS:
        for _ in range(_MAX_SCALE_MOVES):
            trials = (best + compass * np.log(factor)).round(9)
            index = int(np.argmax([rate(*logs) for logs in trials]))
            best = trials[index]
            if index == 0:
                break
    return task.rescaled(np.exp(best))
