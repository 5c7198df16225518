"""A small neural network on the sphere: a family that is not linear in its parameters."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._core.arguments import whole
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.homogeneous.sphere import polar

from .base import Storage


def network(width: int = 16, seed: int = 0) -> Storage:
    """V = c·ρ^(2 − d)·exp(net(u)), where the scaled state is the dilation by ρ of a unit vector u.

    The network has one hidden layer of ``width`` tanh units and a linear bypass. It reads the
    products uᵢuⱼ, so V is even, and V is positive whatever the weights. `estimate_gain` trains
    them with optax, from a random start given by ``seed``.
    """
    params = {"width": whole("width", width, 1, 256), "seed": whole("seed", seed, 0, 2**32 - 1)}
    return _Network(_value, params, fit="descent", name="network")


def _value(params: dict[str, Any], system: Any, e: Array) -> Array:
    rho, u = polar(e / system.scales, system.state_weights)
    products = jnp.outer(u, u)[np.triu_indices(system.order)]
    hidden = jnp.tanh((params["inner"] * products[None]).sum(axis=1) + params["bias"])
    exponent = (params["outer"] * hidden).sum() + (params["bypass"] * products).sum()
    # c is the last error's cost times a time constant, so that V needs no rescaling as L changes.
    unit = system.scales[-1] ** 2 / system.L if isinstance(system, Differentiator) else 1.0
    return unit * rho ** (system.p - system.degree) * jnp.exp(exponent)


class _Network(Storage):
    def complete(self, system: Any) -> Self:
        if "inner" in self.params:
            return self
        width, inputs = int(self.params["width"]), system.order * (system.order + 1) // 2
        random = np.random.default_rng(int(self.params["seed"]))
        params = {
            "inner": 2 * random.normal(size=(width, inputs)),
            "bias": random.normal(size=width),
            "outer": np.zeros(width),
            "bypass": np.zeros(inputs),
        }
        return dataclasses.replace(self, params=params)
