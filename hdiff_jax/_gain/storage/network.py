"""A small neural network on the sphere: a family that is not linear in its parameters."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._core.arguments import whole
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.homogeneous.sphere import polar
from hdiff_jax._gain.systems.kinds import AnySystem

from .base import Storage

# Limits that catch a mistyped argument. The family is meant to be small.
_MAX_WIDTH = 256
_MAX_SEED = 2**32 - 1
# The spread of the first inner weights. The inputs are at most 1, so this reaches the bend of tanh.
_INNER_SPREAD = 2


def network(width: int = 16, seed: int = 0) -> Storage:
    """V = c·ρ^(2 − d)·exp(net(u)), where the scaled state is the dilation by ρ of a unit vector u.

    The network has one hidden layer of ``width`` tanh units and a linear bypass. It reads the
    products uᵢuⱼ, so V is even, and V is positive whatever the weights. `estimate_gain` trains
    them with optax, from a random start given by ``seed``.
    """
    # The weights depend on the system's order, so `complete` puts them in place of these.
    params = {
        "width": whole("width", width, 1, _MAX_WIDTH),
        "seed": whole("seed", seed, 0, _MAX_SEED),
    }
    return _Network(_value, params, fit="descent", name="network")


def _value(params: dict[str, Array], system: AnySystem, e: Array) -> Array:
    """V at one state e, shaped (n,). `_Network.complete` gives the shapes of the params."""
    rho, u = polar(e / system.scales, system.state_weights)
    products = jnp.outer(u, u)[np.triu_indices(system.order)]
    hidden = jnp.tanh((params["inner"] * products[None]).sum(axis=1) + params["bias"])
    exponent = (params["outer"] * hidden).sum() + (params["bypass"] * products).sum()
    # c is the last error's cost times a time constant, so that V needs no rescaling as L changes.
    c = system.scales[-1] ** 2 / system.L if isinstance(system, Differentiator) else 1.0
    return c * rho ** (system.p - system.degree) * jnp.exp(exponent)


class _Network(Storage):
    def complete(self, system: AnySystem) -> Self:
        if "inner" in self.params:
            return self
        width = int(self.params["width"])
        products = system.order * (system.order + 1) // 2
        random = np.random.default_rng(int(self.params["seed"]))
        # With the outer weights at 0, training starts from V = c·ρ^(2 − d).
        params = {
            "inner": _INNER_SPREAD * random.normal(size=(width, products)),
            "bias": random.normal(size=width),
            "outer": np.zeros(width),
            "bypass": np.zeros(products),
        }
        return dataclasses.replace(self, params=params)
