"""How the error moves over one step, at any order, in units in which N = D = 1.

This module defines the words of the whole package. The error e = (e₁ … eₙ) is the estimates less
the signal and its derivatives. Two inputs drive it, each between −1 and 1: the noise ν, which is
the signal less its sample, and δ, which is minus the signal's n-th derivative. A step of length h
takes e to

    A·e + push − correction,        correction = G·(⌈w⌋^p₁ … ⌈w⌋^pₙ),

where ⌈w⌋^p = sign(w)·|w|^p. The first term is the error *coasting*, the *push* is what δ adds, and
their sum is the *predicted* error. All pushes of a step fill a convex set, the *lens*.

The *innovation* w is e₁ + ν after the step, and the *miss* is the predicted e₁ + ν: how far the
sample is from its prediction. So miss = w + correction₁, which grows with w. Taking w as the
unknown makes the implicit step explicit.

The formula is exact in continuous time too, if the noise *holds* the innovation at one value for
the time h. Only G differs.

A *dilation* by λ multiplies each eᵢ by λ^rᵢ, with the weights rᵢ. In continuous time it takes runs
to runs, if ν is multiplied by λ^r₁, δ by λ^rₙ₊₁ and time by λ^(−d).

The *motion time* of a set of errors is its largest eₙ₋₁ over its largest eₙ. It tells how long the
error takes to cross the set, and searches measure their steps and their patience in it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdiff_jax._signals.step.state import State, estimates

# Added to what may be zero before a division or a logarithm. It changes no number of usual size.
TINY = 1e-300

# Tables of the correction span these innovations, in units of N. The first is as good as zero, and
# a set that is wider than the second is taken to be unbounded.
LEAST_INNOVATION = 1e-14
LARGEST_INNOVATION = 1e12

# A long search calls this after each piece of work, to move a progress bar.
Tick = Callable[[], object]


class UnitDynamics(NamedTuple):
    """A differentiator and its step, in units in which N = D = 1.

    Attributes:
        d: the degree.
        gains: (n,), k₁ … kₙ.
        h: the time between two samples, or 0 in continuous time.
    """

    d: float
    gains: np.ndarray
    h: float

    @property
    def order(self) -> int:
        """n."""
        return len(self.gains)

    @property
    def weights(self) -> np.ndarray:
        """(n + 1,): rᵢ = 1 − (n − i)·d, for each error and then for δ."""
        return 1 - np.arange(self.order - 1.0, -2, -1) * self.d

    @property
    def powers(self) -> np.ndarray:
        """(n,): pᵢ = rᵢ₊₁/r₁."""
        weights = self.weights
        return weights[1:] / weights[0]

    def dilation(self, factor: float, output: int) -> np.ndarray:
        """(n,): by how much each error grows in the dilation that multiplies e[output] so."""
        return factor ** (self.weights[:-1] / self.weights[output])

    def correction_matrix(self, h: float) -> np.ndarray:
        """(n, n): G of an implicit step of length h, or in continuous time of a hold for h."""
        n = self.order
        if not self.h:
            # Row i integrates the term of each row j ≥ i, once more than they are apart.
            return np.triu(coasting(n + 1, h)[:-1, 1:]) * self.gains
        # Backward Euler moves state i by h^(1 + j − i)·kⱼ times term j. The estimates are linear
        # in the states, so the step's own function converts all columns at once.
        rows = np.arange(n)[:, None]
        states = np.triu(h ** (1.0 + np.arange(n) - rows)) * self.gains
        return np.array(estimates(State(tuple(states), 0.0, 0.0, h), "implicit"))

    def held_correction_matrix(self, duration: float) -> np.ndarray:
        """(n, n): G of a hold for this ``duration``, which with sampling is whole steps."""
        if not self.h:
            return self.correction_matrix(duration)
        # The correction of each step coasts through the steps that follow it.
        steps = round(duration / self.h)
        coasts = [coasting(self.order, later * self.h) for later in range(steps)]
        return np.sum(coasts, axis=0) @ self.correction_matrix(self.h)

    def terms(self, w: np.ndarray) -> np.ndarray:
        """(…, n): ⌈w⌋^p₁ … ⌈w⌋^pₙ, for the innovations (…)."""
        return np.sign(w)[..., None] * abs(w)[..., None] ** self.powers

    def corrections(self, w: np.ndarray) -> np.ndarray:
        """(…, n): what the implicit step subtracts, for the innovations (…)."""
        return self.terms(w) @ self.correction_matrix(self.h).T


class Inputs(NamedTuple):
    """The inputs of m steps in a row, and the errors that they cause.

    Attributes:
        h: the length of a step.
        pushes: (m, n), what δ adds in each step.
        noise: (m,), ν at the end of each step. For a held innovation it is the largest ν during
            the step, and may be a little beyond ±1.
        errors: (m, n), after each step.
    """

    h: float
    pushes: np.ndarray
    noise: np.ndarray
    errors: np.ndarray

    def take(self, steps: slice) -> "Inputs":
        """Some of the steps."""
        return Inputs(self.h, self.pushes[steps], self.noise[steps], self.errors[steps])


def joined(parts: list[Inputs]) -> Inputs:
    """The steps of all parts, one part after another."""
    return Inputs(
        h=parts[0].h,
        pushes=np.concatenate([part.pushes for part in parts]),
        noise=np.concatenate([part.noise for part in parts]),
        errors=np.concatenate([part.errors for part in parts]),
    )


def coasting(order: int, h: float) -> np.ndarray:
    """(n, n): A, a chain of integrators that is left to itself for the time h."""
    matrix = np.zeros((order, order))
    for i in range(order):
        matrix += np.eye(order, k=i) * h**i / math.factorial(i)
    return matrix


def pushed(order: int, time: float | np.ndarray) -> np.ndarray:
    """(n, …): the push of δ = 1, if it acts for the last ``time`` (…) of a step."""
    return np.array([time**power / math.factorial(power) for power in range(order, 0, -1)])


def largest_miss(edge: np.ndarray, h: float) -> float:
    """The largest miss, a step h after a set with these points (m, n) on its edge."""
    n = edge.shape[1]
    coasted = abs(edge @ coasting(n, h)[0]).max()
    largest_noise = 1
    return float(coasted + pushed(n, h)[0] + largest_noise)
