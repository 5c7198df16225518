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

from hdiff_jax._core.arguments import whole
from hdiff_jax._core.cache import cached_jit
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.homogeneous.sphere import polar
from hdiff_jax._core.tracing.staging import array_module, by_rows
from hdiff_jax._core.types import Numbers

from .base import Storage

# The degrees through which a fit grows, by order. The dense programme costs the cube of the
# number of terms, and the last degree has about 500.
_DEGREES = {1: (2,), 2: (2, 6, 12, 20, 30), 3: (2, 6, 10, 14, 20, 26, 30), 4: (2, 4, 6, 8, 10, 12)}
# How far degree 10 typically stays above the true gain. That falls with the cube of the degree.
_ERROR_AT_TEN = 0.05
# At each growth, the scales go this share of the way to even mean squares of the coordinates on the
# worst orbit. A coordinate's mean square counts as at least the second share of the even one.
_STRETCHING, _LEAST_SHARE = 0.8, 0.02
# Scales whose logarithms would change by less than this are good enough.
_LEAST_CHANGE = 0.3
# An orbit that lingers at one state asks for ever more, but V must fit the rest of the sphere too.
_MOST_STRETCH = 5.0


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


@functools.cache
def _places(order: int, degree: int) -> np.ndarray:
    """For each coordinate, the term that has given powers of the others; −1 where there is none."""
    exponents = _layout(order, degree)[0]
    places = np.full((order,) + (degree + 1,) * (order - 1), -1)
    for i in range(order):
        places[(i, *np.delete(exponents, i, axis=1).T)] = np.arange(len(exponents))
    return places


def _powers(x: Numbers, degree: int) -> Numbers:
    """The powers 0 to ``degree`` of each entry, by repeated squaring; shaped (entries, powers)."""
    xp = array_module(x)
    powers, factor = xp.ones((len(x), 1)), x[:, None]
    while powers.shape[1] <= degree:
        powers, factor = xp.concatenate([powers, powers * factor], axis=1), factor * factor
    return powers[:, : degree + 1]


def _value(params: dict[str, Any], system: Any, e: Array) -> Array:
    """With its largest coordinate taken out, φ is a dense array times powers of the others."""
    n = system.order
    degree = _degree(n, len(params["coefficients"]))
    rho, u = polar(e / params["scales"], system.state_weights)
    if n == 1:
        return rho ** (system.p - system.degree) * params["coefficients"][0]
    largest = jnp.abs(u).argmax()
    is_largest = np.arange(n) == largest
    pivot = (u * is_largest).sum() + (rho == 0)
    ratios = jnp.where(np.arange(n - 1) < largest, u[:-1], u[1:]) / pivot
    phi = jnp.append(params["coefficients"] * _layout(n, degree)[1], 0.0)[_places(n, degree)]
    for row in _powers(ratios, degree)[::-1]:
        phi = phi @ row
    return rho ** (system.p - system.degree) * pivot**degree * (phi * is_largest).sum()


@cached_jit
def _polar_rates(scales: Array, system: Any, e: Array, velocity: Array) -> Any:
    def place(x: Array) -> tuple[Array, Array]:
        rho, u = polar(x / scales, system.state_weights)
        return rho ** (system.p - system.degree), u

    return jax.vmap(lambda x, v: jax.jvp(place, (x,), (v,)))(e, velocity)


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
        params = self.complete(system).params
        if self.fit:
            params = params | {"scales": system.scales * params.get("stretch", 1.0)}
        return dataclasses.replace(self, params=params)

    def mesh(self, system: Any, fineness: int) -> tuple[Any, int]:
        mesh, starts = super().mesh(system, fineness)
        stretch = self.params["scales"] / system.scales
        return mesh * stretch.reshape((1,) * system.order + (-1,)), starts

    def _shape(self) -> tuple[int, int]:
        order = len(self.params["scales"])
        return order, _degree(order, len(self.params["coefficients"]))

    def check(self, system: Any) -> dict[str, float]:
        return {"degree": self._shape()[1], "terms": len(self.params["coefficients"])}

    def padded(self) -> Self:
        order, degree = self._shape()
        # At order 4 the highest degree is so dear that a second compilation pays.
        highest = 8 if order == 4 and degree <= 8 else max(degree, _DEGREES[order][-1])
        lift = _lift(order, degree, highest)
        return self.with_coefficients(lift @ self.coefficients)

    def basis(self, system: Any, e: Numbers, velocity: Numbers) -> tuple[Any, Any]:
        shared = self.params["scales"], system
        (size, u), (size_rate, u_rate) = by_rows(_polar_rates, shared, e, velocity)
        exponents, weights = _layout(*self._shape())
        values, rates = size[None] * weights[:, None], size_rate[None] * weights[:, None]
        for x, rate, exponent in zip(u.T, u_rate.T, exponents.T, strict=True):
            powers = _powers(x, exponent.max()).T.copy()
            moved = values * (exponent[:, None] * rate[None]) * powers[exponent - 1]
            rates = rates * powers[exponent] + moved
            values = values * powers[exponent]
        return values.T, rates.T

    @property
    def coefficients(self) -> Numbers:
        return self.params["coefficients"]

    def with_coefficients(self, coefficients: Numbers) -> Self:
        return self.with_params({**self.params, "coefficients": coefficients})


class _Growing(_Polynomial):
    def sized_for(self, system: Any, rtol: float) -> Self:
        order = system.order
        degrees = _DEGREES[order]
        enough = [m for m in degrees if _ERROR_AT_TEN * (10 / m) ** 3 <= rtol]
        # The fit shows that a degree suffices by trying the next, so the last is no start.
        degree = min([*enough, max(degrees[:-1], default=2)])
        return self.with_coefficients(np.zeros(_terms(order, degree)))

    def grow(self, system: Any, e: Numbers, weights: Numbers) -> Self | None:
        order, degree = self._shape()
        higher = [m for m in _DEGREES[order] if m > degree]
        if not higher:
            return None
        stretch = self._stretch(system, e, weights)
        zero = np.zeros(_terms(order, higher[0]))
        params = {"coefficients": zero, "scales": system.scales * stretch, "stretch": stretch}
        return self.with_params(params)

    def _stretch(self, system: Any, e: Numbers, weights: Numbers) -> Numbers:
        """Factors on the system's scales that spread the weighted states over the sphere.

        A polynomial resolves all of the sphere alike, and the worst orbit may keep to a thin part
        of it, such as a slow manifold.
        """
        xp, scales, r = array_module((self, e)), self.params["scales"], system.state_weights
        u = by_rows(_polar_rates, (scales, system), e, e)[0][1]
        shares = weights @ u**2 / weights.sum()
        # If a solve has left no duals, the scales stay.
        change = xp.nan_to_num(xp.log(system.order * shares + _LEAST_SHARE)) * _STRETCHING / 2
        logs = xp.log(scales / system.scales) + change * (abs(change).max() > _LEAST_CHANGE)
        # A dilation changes nothing but the size of the mesh, which should stay.
        return xp.clip(xp.exp(logs - r * (logs / r).mean()), 1 / _MOST_STRETCH, _MOST_STRETCH)
