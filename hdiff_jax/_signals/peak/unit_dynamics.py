"""The error over one step, at any order: e⁺ = A·e + (what δ adds) − G·(⌈w⌋^p₁ … ⌈w⌋^pₙ)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hdiff_jax._signals.step.step import State, estimates

MAX_STEPS = 2_000_000

# For errors (…, n) in NumPy or JAX: the dilation of a set that just reaches each, which is 0 at
# rest and 1 on the set's edge, and the number of the cell that holds its direction.
Gauge = Callable[[Any], tuple[Any, Any]]


class UnitDynamics(NamedTuple):
    """A differentiator and its step, in units in which N = D = 1. ``h`` is 0 without sampling."""

    d: float
    gains: np.ndarray
    h: float

    @property
    def weights(self) -> np.ndarray:
        """r₁ … rₙ₊₁."""
        return 1 - np.arange(len(self.gains) - 1.0, -2, -1) * self.d

    def correction(self, h: float) -> np.ndarray:
        """G: of the implicit step, or in continuous time for an innovation that is held for h."""
        n = len(self.gains)
        if not self.h:
            return np.triu(coasting(n + 1, h)[:-1, 1:]) * self.gains
        states = np.triu(h ** (1.0 + np.arange(n) - np.arange(n)[:, None])) * self.gains
        return np.array(estimates(State(tuple(states), 0.0, 0.0, h), "implicit"))

    def held_correction(self, h: float) -> np.ndarray:
        """G for an innovation that is held for h. With sampling, h is whole steps."""
        if not self.h:
            return self.correction(h)
        later = [coasting(len(self.gains), i * self.h) for i in range(round(h / self.h))]
        return np.sum(later, axis=0) @ self.correction(self.h)

    def terms(self, w: np.ndarray) -> np.ndarray:
        """(…, n): ⌈w⌋^p₁ … ⌈w⌋^pₙ."""
        return np.sign(w)[..., None] * abs(w)[..., None] ** (self.weights[1:] / self.weights[0])

    def corrections(self, w: np.ndarray, h: float) -> np.ndarray:
        """What a step subtracts for the innovations w."""
        return self.terms(w) @ self.correction(h).T

    def table(self, points: int) -> tuple[np.ndarray, np.ndarray]:
        """Misses e₁ + ν of the prediction, and their corrections, at so many of each sign."""
        w = np.geomspace(1e-14, 1e12, points)
        w = np.r_[-w[::-1], w]
        return w + (corrections := self.corrections(w, self.h))[:, 0], corrections


def coasting(order: int, h: float) -> np.ndarray:
    """A: a chain of integrators left to itself for h."""
    return sum((np.eye(order, k=i) * h**i / math.factorial(i) for i in range(order)), np.zeros(1))


def pushed(order: int, time: Any) -> list[Any]:
    """What δ = 1 adds to each error if it acts for the last ``time`` of a step."""
    return [time ** (order - i) / math.factorial(order - i) for i in range(order)]


class Inputs(NamedTuple):
    """Inputs from rest, one row for each step of length h, and the errors after each."""

    h: float
    pushes: np.ndarray  # what δ adds
    noise: np.ndarray
    errors: np.ndarray
