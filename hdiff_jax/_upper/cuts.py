"""Cuts: points (x, u) at which the dissipation inequality is imposed on a linear family."""

import functools
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from .._cache import cached_jit
from .._precision import in_chunks
from .._storage.base import Storage
from .._systems.problem import Problem
from .search import Points, storage_slopes


class Cuts(NamedTuple):
    """Rows of states and of inputs."""

    x: np.ndarray
    u: np.ndarray

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(*(a[rows] for a in self))

    def plus(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(self, other, strict=True)))


def first_cuts(problem: Problem, x: np.ndarray, gamma: float) -> Cuts:
    """Each state without input, and with each input, of either sign, that costs as much as it."""
    system, weights = problem.system, problem.system.input_weights
    sizes = (problem.size(x)[:, None] ** (1 / system.p) / gamma) ** weights
    axes = np.eye(len(weights))[problem.input_scales[: len(weights)] > 0]
    directions = np.vstack([0 * weights, -axes, axes])
    states = np.tile(x, (len(directions), 1))
    return Cuts(states, problem.given(states, np.vstack([sizes * one for one in directions])))


@cached_jit
def _inputs(problem: Problem, storage: Storage, x: Array, t: Array, log_gain: Array) -> Array:
    slope = storage_slopes(storage, problem.system, x)[1]
    return problem.inputs_at(x[:, None], slope[:, None], t, log_gain[:, None])


def cuts_at(problem: Problem, storage: Storage, points: Points, chosen: np.ndarray) -> Cuts:
    """The worst inputs at the points whose (row, column) is ``chosen``."""
    (rows, columns), count = np.nonzero(chosen), problem.branches
    x, inputs = points.x[chosen], functools.partial(_inputs, problem, storage.padded())
    u = in_chunks(inputs, x, points.t[rows, :count], points.value[chosen])
    # The columns past the branches hold conditions without input.
    nothing = problem.given(x, np.zeros((len(x), len(problem.system.input_weights))))
    u = np.concatenate([u, nothing[:, None]], axis=1)
    return Cuts(x, u[np.arange(len(x)), columns.clip(0, count)])
