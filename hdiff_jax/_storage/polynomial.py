"""Even polynomials on the sphere, for any order."""

import dataclasses
import functools
import itertools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._cache import cached_jit
from .._errors import InputError, whole
from .._homogeneous.sphere import polar
from .._precision import in_chunks
from .base import Storage

# The degrees through which a fit grows, by order. The dense programme costs the cube of the
# number of terms, and the last degree has about 500.
_DEGREES = {1: (2,), 2: (2, 6, 12, 20, 30), 3: (2, 6, 10, 14, 18, 24, 30), 4: (2, 4, 6, 8, 10, 12)}


def polynomial(degree: int | None = None) -> Storage:
    """V = ρ^(2 − d)·φ(u), where e/scales is the dilation by ρ of the unit vector u.

    φ is a homogeneous polynomial of even ``degree``, which on the sphere holds every even
    polynomial up to that degree. `estimate_gain` finds its best ``coefficients`` by a convex
    programme. Without a ``degree`` it raises the degree until the tolerance is met. The highest
    is 30, and 12 at order 4.
    """
    if degree is not None and whole("degree", degree, 2, 30) % 2:
        raise InputError(f"the degree must be even, got {degree}")
    family = _Growing if degree is None else _Polynomial
    return family(_value, {"degree": degree or 2}, fit="convex", name="polynomial")


def _terms(order: int, degree: int) -> int:
    return math.comb(degree + order - 1, degree)


def _degree(order: int, terms: int) -> int:
    return next(m for m in itertools.count(2) if _terms(order, m) >= terms)


@functools.cache
def _layout(order: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The monomials' exponents, and weights that give them the same size on the sphere."""
    choices = itertools.combinations_with_replacement(range(order), degree)
    exponents = np.array([np.bincount(choice, minlength=order) for choice in choices])
    ways = [math.factorial(degree) / math.prod(map(math.factorial, row)) for row in exponents]
    return exponents, np.sqrt(ways)


@functools.cache
def _lift(order: int, degree: int, higher: int) -> np.ndarray:
    """The matrix that multiplies by a power of |u|² = 1, to reach a higher degree."""
    exponents, weights = _layout(order, degree)
    if degree == higher:
        return np.eye(len(weights))
    lifted, lifted_weights = _layout(order, degree + 2)
    row = {tuple(exponent): i for i, exponent in enumerate(lifted)}
    step = np.zeros((len(lifted), len(weights)))
    for square in 2 * np.eye(order, dtype=int):
        step[[row[tuple(x)] for x in exponents + square], np.arange(len(weights))] = weights
    return _lift(order, degree + 2, higher) @ (step / lifted_weights[:, None])


def _monomials(terms: int, scales: Array, system: Any, e: Array) -> Array:
    """ρ^(2 − d) times each weighted monomial."""
    exponents, weights = _layout(system.order, _degree(system.order, terms))
    rho, u = polar(e / scales, system.state_weights)
    powers, factor = jnp.ones((system.order, 1)), u[:, None]
    while powers.shape[1] <= exponents.max():
        powers, factor = jnp.concatenate([powers, powers * factor], axis=1), factor * factor
    # Products with 0-1 matrices pick the powers; indexing would have a far slower gradient.
    picks = exponents.T[:, None, :] == np.arange(powers.shape[1])[None, :, None]
    picked = (powers[i] @ pick.astype(float) for i, pick in enumerate(picks))
    return rho ** (system.p - system.degree) * weights * math.prod(picked)


def _value(params: dict[str, Any], system: Any, e: Array) -> Array:
    coefficients = params["coefficients"]
    return coefficients @ _monomials(len(coefficients), params["scales"], system, e)


@functools.partial(cached_jit, static_argnames="terms")
def _monomial_rates(scales: Array, system: Any, e: Array, rate: Array, *, terms: int) -> Any:
    at = functools.partial(_monomials, terms, scales, system)
    return jax.vmap(lambda x, v: jax.jvp(at, (x,), (v,)))(e, rate)


class _Polynomial(Storage):
    def complete(self, system: Any) -> Self:
        if "coefficients" in self.params:
            return self
        degree, highest = int(self.params["degree"]), _DEGREES[system.order][-1]
        if degree > highest:
            raise InputError(
                f"the highest degree at order {system.order} is {highest}, not {degree}"
            )
        zero = np.zeros(_terms(system.order, degree))
        return dataclasses.replace(self, params={"coefficients": zero, "scales": system.scales})

    def start(self, system: Any, free: tuple[str, ...] = ()) -> Self:
        params = self.complete(system).params | ({"scales": system.scales} if self.fit else {})
        return dataclasses.replace(self, params=params)

    def _shape(self) -> tuple[int, int]:
        order = len(self.params["scales"])
        return order, _degree(order, len(self.params["coefficients"]))

    def check(self, system: Any) -> dict[str, float]:
        return {"degree": self._shape()[1], "terms": len(self.params["coefficients"])}

    def _to_padded(self) -> np.ndarray:
        order, degree = self._shape()
        middle, highest = _DEGREES[order][len(_DEGREES[order]) // 2], _DEGREES[order][-1]
        return _lift(order, degree, middle if degree <= middle else highest)

    def padded(self) -> Self:
        return self.with_coefficients(self._to_padded() @ self.coefficients)

    def basis(self, system: Any, e: np.ndarray, velocity: np.ndarray) -> tuple[Any, Any]:
        lift = self._to_padded()
        at = functools.partial(_monomial_rates, self.params["scales"], system, terms=len(lift))
        values, rates = in_chunks(at, e, velocity)
        return values @ lift, rates @ lift

    @property
    def coefficients(self) -> np.ndarray:
        return self.params["coefficients"]

    def with_coefficients(self, coefficients: np.ndarray) -> Self:
        return self.with_params({**self.params, "coefficients": coefficients})


class _Growing(_Polynomial):
    def grow(self, system: Any, e: np.ndarray, weights: np.ndarray) -> Self | None:
        order, degree = self._shape()
        higher = [m for m in _DEGREES[order] if m > degree]
        return self.with_coefficients(np.zeros(_terms(order, higher[0]))) if higher else None
