"""Cuts: points (e, ν, δ) at which the dissipation inequality is imposed on a linear family."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._differentiator import Differentiator, state_scales
from ..._storage.base import Storage, in_chunks
from ..noise import noise_at
from ..search import LEVELS, Points
from ..value import System, worst_disturbance


class Cuts(NamedTuple):
    """Rows of states, innovations w = e₁ + ν, noises and disturbances."""

    e: np.ndarray
    w: np.ndarray
    nu: np.ndarray
    delta: np.ndarray

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(*(x[rows] for x in self))

    def plus(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(self, other, strict=True)))

    def pulls(self, diff: Differentiator) -> np.ndarray:
        """kᵢ⌈w⌋^(rᵢ₊₁/r₁)."""
        r, w = diff.weights, self.w[:, None]
        return diff.gains * np.sign(w) * np.abs(w) ** (r[1:] / r[0])

    def velocity(self, diff: Differentiator) -> np.ndarray:
        """ė."""
        return np.column_stack([self.e[:, 1:], self.delta]) - self.pulls(diff)

    def price(self, diff: Differentiator) -> np.ndarray:
        """The inputs' squared homogeneous norm."""
        r = diff.weights
        return np.abs(self.nu) ** (2 / r[0]) + np.abs(self.delta) ** (2 / r[-1])

    def cost(self, system: System) -> np.ndarray:
        """The output's squared homogeneous norm."""
        return np.abs(self.e[:, system.output]) ** (2 / system.diff.weights[system.output])

    def size(self, system: System) -> np.ndarray:
        """The scaled state's squared homogeneous norm, in the unit of the output's cost."""
        scales, powers = state_scales(system.diff), 2 / system.diff.weights[:-1]
        unit = scales[system.output] ** powers[system.output]
        return unit * (np.abs(self.e / scales) ** powers).sum(axis=1)

    def bulk(self, system: System, gamma: float) -> np.ndarray:
        """The size of the state and the inputs together, against which J is measured."""
        return self.size(system) + gamma**2 * self.price(system.diff)


def first_cuts(system: System, e: np.ndarray, gamma: float) -> Cuts:
    """Each state without input, and with each input, of either sign, that costs as much as it."""
    cuts = still = Cuts(e, e[:, 0], np.zeros(len(e)), np.zeros(len(e)))
    size, r = np.sqrt(still.size(system)) / gamma, system.diff.weights
    for sign in (-1, 1):
        if system.inputs != "disturbance":
            nu = sign * size ** r[0]
            cuts = cuts.plus(still._replace(w=still.w + nu, nu=nu))
        if system.inputs != "noise":
            cuts = cuts.plus(still._replace(delta=sign * size ** r[-1]))
    return cuts


@jax.jit
def _inputs(system: System, e1: Array, t: Array, slope: Array, level: Array) -> Array:
    noise = noise_at(system, e1, t)
    delta = worst_disturbance(system, slope, level)[..., None]
    return jnp.concatenate([noise.w, noise.nu, delta], axis=-1)


def cuts_at(system: System, storage: Storage, points: Points, chosen: np.ndarray) -> Cuts:
    """The worst inputs at the points whose (row, lane) is ``chosen``."""
    e, t, level, chosen = (x[chosen.any(axis=1)] for x in (*points, chosen))
    states, slope = e[chosen], np.zeros(chosen.shape)
    along_last = np.tile(np.eye(system.diff.order)[-1], (len(states), 1))
    slope[chosen] = storage._basis(system.diff, states, along_last)[1] @ storage._coefficients()
    inputs = in_chunks(functools.partial(_inputs, system), e[..., :1], t, slope, level)
    # The lanes past the levels hold conditions without input.
    inputs[:, LEVELS:, 2] = 0
    return Cuts(states, *inputs[chosen].T)
