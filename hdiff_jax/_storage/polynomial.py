"""Even polynomials on the sphere, for any order."""

import dataclasses
import functools
import itertools
import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._differentiator import Differentiator, state_scales
from .._errors import InputError, whole
from .._homogeneous.sphere import polar
from .base import Storage


def polynomial(degree: int = 4) -> Storage:
    return _Polynomial(_value, {"coefficients": None, "scales": None, "degree": degree}, fit="convex", name="polynomial")


@functools.cache
def _monomials(order: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The exponents of the ``count`` monomials of one degree, and weights that balance them."""
    degree = next(m for m in itertools.count() if math.comb(m + order - 1, m) >= count)
    choices = itertools.combinations_with_replacement(range(order), degree)
    exponents = np.array([np.bincount(choice, minlength=order) for choice in choices])
    ways = [math.factorial(degree) / math.prod(map(math.factorial, row)) for row in exponents]
    return exponents, np.sqrt(ways)


def _value(params: dict[str, Any], diff: Differentiator, e: Array) -> Array:
    exponents, weights = _monomials(diff.order, len(params["coefficients"]))
    rho, u = polar(e / params["scales"], diff.weights[:-1])
    powers = jnp.stack([u**k for k in range(exponents.max() + 1)], axis=1)
    terms = math.prod(powers[i][exponents[:, i]] for i in range(diff.order))
    return rho ** (2 - diff.d) * (params["coefficients"] * weights * terms).sum()


class _Polynomial(Storage):
    pass
