"""Even polynomials on the sphere: the family that reaches the true gain at any order.

Write e/scales as the dilation by ρ of a unit vector u. Then V = ρ^(p − d)·φ(u) is homogeneous for
any φ, and polynomials come as close as one likes to any smooth φ. They need no mesh of the sphere,
and V is linear in their coefficients, so a convex programme finds the best. ``monomials`` holds
their algebra.

A polynomial resolves all of the sphere alike, but the worst orbit may keep to a thin part of it,
such as a slow manifold. So whenever the degree grows, the scales are *stretched* to spread it out.

The params are ``coefficients``, (terms,), and ``scales``, (n,). A family that has grown also has
``stretch``, (n,): its scales over those of the system.
"""

import dataclasses
from typing import Self

import jax
import numpy as np
from jax import Array

from hdiff_jax._core.arguments import whole
from hdiff_jax._core.cache import cached_jit
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.homogeneous.sphere import polar
from hdiff_jax._core.tracing.staging import array_module, by_rows
from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.systems.kinds import AnySystem

from .base import Homogeneity, Storage, along_axes
from .monomials import degree_of, lift, pivoted, powers_of, term_count, terms_of

# The degrees through which a fit grows, by order. The dense programme costs the cube of the number
# of terms, and at orders 3 and 4 the last degree has about 500.
_DEGREES = {
    1: (2,),
    2: (2, 6, 12, 20, 30),
    3: (2, 6, 10, 14, 20, 26, 30),
    4: (2, 4, 6, 8, 10, 12),
}
_MAX_DEGREE = max(map(max, _DEGREES.values()))
# At order 4 the highest degree is so dear that a second compilation, at this degree, pays.
_CHEAP_DEGREE_AT_ORDER_4 = 8
# How far degree 10 typically stays above the true gain. That falls with the cube of the degree.
_ERROR_AT_TEN = 0.05

# A stretch aims at equal mean squares of the uᵢ on the worst orbit, and goes this share of the way.
_STRETCHING = 0.8
# This share of the equal mean square is added to each, so that one near 0 cannot run away.
_LEAST_SHARE = 0.02
# Scales whose logarithms would all change by less than this are good enough, and stay.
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
    # The number of terms depends on the system's order, so `complete` makes the true params.
    if degree is None:
        return _GrowingPolynomial(_value, {"degree": 2}, fit="convex", name="polynomial")
    if whole("degree", degree, 2, _MAX_DEGREE) % 2:
        raise InputError(f"the degree must be even, got {degree}")
    return Polynomial(_value, {"degree": degree}, fit="convex", name="polynomial")


def polynomial_with(coefficients: np.ndarray, scales: np.ndarray) -> "Polynomial":
    """The member with these coefficients, (terms,), and scales, (n,)."""
    return Polynomial(_value, {"coefficients": coefficients, "scales": scales}, name="polynomial")


def _value(params: dict[str, Array], system: Homogeneity, e: Array) -> Array:
    """V at one state e, shaped (n,)."""
    coefficients = params["coefficients"]
    rho, u = polar(e / params["scales"], system.state_weights)
    if system.order == 1:
        return rho ** (system.p - system.degree) * coefficients[0]
    degree = degree_of(system.order, len(coefficients))
    phi = pivoted(coefficients, u, rho)
    size = rho ** (system.p - system.degree)
    return size * phi.pivot**degree * (phi.values * phi.is_pivot).sum()


@cached_jit
def _polar_rates(
    scales: Array, system: Homogeneity, e: Array, velocity: Array
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The size ρ^(p − d), (states,), and u, (states, n); and their rates along the velocities."""

    def size_and_unit(x: Array) -> tuple[Array, Array]:
        rho, u = polar(x / scales, system.state_weights)
        return rho ** (system.p - system.degree), u

    return jax.vmap(lambda x, v: jax.jvp(size_and_unit, (x,), (v,)))(e, velocity)


class Polynomial(Storage):
    """The polynomials of one degree."""

    @property
    def _order(self) -> int:
        return len(self.params["scales"])

    @property
    def _degree(self) -> int:
        return degree_of(self._order, len(self.coefficients))

    def complete(self, system: AnySystem) -> Self:
        if "coefficients" in self.params:
            return self
        degree = int(self.params["degree"])
        highest = _DEGREES[system.order][-1]
        if degree > highest:
            raise InputError(
                f"the highest degree at order {system.order} is {highest}, not {degree}"
            )
        zeros = np.zeros(term_count(system.order, degree))
        return dataclasses.replace(self, params={"coefficients": zeros, "scales": system.scales})

    def start(self, system: AnySystem, free: tuple[str, ...] = ()) -> Self:
        params = self.complete(system).params
        if self.fit:
            # The family may come from a fit for other gains. Its stretch still suits these.
            params = params | {"scales": system.scales * params.get("stretch", 1.0)}
        return dataclasses.replace(self, params=params)

    def check(self, system: AnySystem) -> dict[str, float]:
        return {"degree": self._degree, "terms": len(self.coefficients)}

    def mesh(self, system: AnySystem, fineness: int) -> tuple[Numbers, int]:
        states, ascents = super().mesh(system, fineness)
        stretch = self.params["scales"] / system.scales
        return states * stretch.reshape((1,) * system.order + (-1,)), ascents

    def padded(self) -> Self:
        if self._order == 4 and self._degree <= _CHEAP_DEGREE_AT_ORDER_4:
            shared_degree = _CHEAP_DEGREE_AT_ORDER_4
        else:
            shared_degree = max(self._degree, _DEGREES[self._order][-1])
        lifted = lift(self._order, self._degree, shared_degree) @ self.coefficients
        return self.with_coefficients(lifted)

    @property
    def coefficients(self) -> Numbers:
        return self.params["coefficients"]

    def with_coefficients(self, coefficients: Numbers) -> Self:
        return self.with_params({**self.params, "coefficients": coefficients})

    def basis(self, system: Homogeneity, e: Numbers, velocity: Numbers) -> tuple[Numbers, Numbers]:
        """Only ρ and u come from compiled code, so one compilation serves every degree."""
        shared = self.params["scales"], system
        (size, u), (size_rate, u_rate) = by_rows(_polar_rates, shared, e, velocity)
        terms = terms_of(self._order, self._degree)
        # Both are shaped (terms, states). Each uᵢ's powers are multiplied in by the product rule.
        values = size[None] * terms.weights[:, None]
        rates = size_rate[None] * terms.weights[:, None]
        for u_i, u_i_rate, exponents in zip(u.T, u_rate.T, terms.exponents.T, strict=True):
            powers = powers_of(u_i, exponents.max()).T.copy()
            # For an exponent of 0 the index −1 picks some power, and multiplies it by 0.
            from_u_i = values * (exponents[:, None] * u_i_rate[None]) * powers[exponents - 1]
            rates = rates * powers[exponents] + from_u_i
            values = values * powers[exponents]
        return values.T, rates.T

    def slopes(self, system: Homogeneity, e: Numbers) -> tuple[Numbers, None]:
        _, rates = self.basis(system, *along_axes(system, e))
        return rates.reshape(*e.shape, -1), None


class _GrowingPolynomial(Polynomial):
    """The polynomials whose degree a fit chooses."""

    def sized_for(self, system: AnySystem, rtol: float) -> Self:
        degrees = _DEGREES[system.order]
        enough = [degree for degree in degrees if _ERROR_AT_TEN * (10 / degree) ** 3 <= rtol]
        # The fit shows that a degree suffices by trying the next, so the last is no start.
        highest_start = max(degrees[:-1], default=degrees[0])
        degree = min([*enough, highest_start])
        return self.with_coefficients(np.zeros(term_count(system.order, degree)))

    def grow(self, system: AnySystem, e: Numbers, weights: Numbers) -> Self | None:
        higher = [degree for degree in _DEGREES[self._order] if degree > self._degree]
        if not higher:
            return None
        stretch = self._stretch(system, e, weights)
        zeros = np.zeros(term_count(self._order, higher[0]))
        params = {"coefficients": zeros, "scales": system.scales * stretch, "stretch": stretch}
        return self.with_params(params)

    def _stretch(self, system: AnySystem, e: Numbers, weights: Numbers) -> Numbers:
        """Factors, (n,), on the system's scales that spread the weighted states over the sphere."""
        xp = array_module((self, e))
        scales = self.params["scales"]
        (_, u), _ = by_rows(_polar_rates, (scales, system), e, e)  # any velocity will do
        mean_squares = weights @ u**2 / weights.sum()  # they add up to 1
        # A coordinate that is too small gets a smaller scale. If a solve has left no duals, the
        # mean squares are NaN, and the scales stay.
        log_excess = xp.nan_to_num(xp.log(system.order * mean_squares + _LEAST_SHARE))
        log_change = log_excess * _STRETCHING / 2
        is_worthwhile = abs(log_change).max() > _LEAST_CHANGE
        log_stretch = xp.log(scales / system.scales) + log_change * is_worthwhile
        # Take out the part that is a dilation. It would only change the size of the mesh.
        r = system.state_weights
        log_stretch = log_stretch - r * (log_stretch / r).mean()
        return xp.clip(xp.exp(log_stretch), 1 / _MOST_STRETCH, _MOST_STRETCH)
