"""The two storage functions and their gradients, on a curve that stands for every state.

Each state e ≠ 0 is ± a dilation of a point of the curve. The curve comes in arcs, and each arc is
a function of a parameter u from −1 to 1. Both families are even, homogeneous of degree 2 − d and
continuously differentiable, whatever their parameters are.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from flint import arb

from .affine import Affine


class Jet(NamedTuple):
    """A state, and V, ∂V/∂e₁ and ∂V/∂e₂ there."""

    e1: Affine
    e2: Affine
    V: Affine
    V1: Affine
    V2: Affine


Arc = Callable[[Affine], Jet]


def lyapunov_arcs(params: Mapping[str, Any], d: arb, k1: arb, L: arb) -> list[Arc]:
    """Two sides of the square max(|z₁|, |z₂|) = 1, where z = (e₁, e₂/k₁) and

    V = ã·L·[(1 − d)/(2 − d)·|z₁|^((2 − d)/(1 − d)) − z₁z₂ + (1 + β)/(2 − d)·|z₂|^(2 − d)].
    """
    a, b, one = arb(params["a_tilde"]) * L, arb(params["beta"]) + 1, Affine(arb(1))

    def jet(z1: Affine, z2: Affine) -> Jet:
        power1, power2 = z1.power(1 / (1 - d)), z2.power(1 - d) * b
        V = (z1 * power1 * (1 - d) + z2 * power2) * (1 / (2 - d)) - z1 * z2
        return Jet(z1, z2 * k1, V * a, (power1 - z2) * a, (power2 - z1) * (a / k1))

    return [lambda u: jet(one, u), lambda u: jet(u, one)]


def spline_arcs(params: Mapping[str, Any], d: arb) -> list[Arc]:
    """Half of the circle z = (cos πt, sin πt), one arc for each cubic, where z = (e₁, e₂/scale),

    V = ρ^(2 − d)·φ(t)  at  z = (ρ^(1 − d)·cos πt, ρ·sin πt),

    and φ is the cubic Hermite interpolant of period 1.
    """
    scale = arb(params["scale"])
    knots = [*map(arb, params["knots"]), arb(1)]
    values = [*map(arb, params["values"]), arb(params["values"][0])]
    slopes = [*map(arb, params["slopes"]), arb(params["slopes"][0])]

    def jet(j: int, u: Affine) -> Jet:
        middle, half = (knots[j + 1] + knots[j]) / 2, (knots[j + 1] - knots[j]) / 2
        # φ = c0 + c1·u + c2·u² + c3·u³ has the given values and slopes at u = ±1.
        rise = (values[j + 1] - values[j]) / 2
        c2 = (slopes[j + 1] - slopes[j]) * half / 4
        c3 = ((slopes[j + 1] + slopes[j]) * half / 2 - rise) / 2
        c0, c1 = (values[j + 1] + values[j]) / 2 - c2, rise - c3
        V = ((u * c3 + c2) * u + c1) * u + c0
        sin, cos = ((u * half + middle) * arb.pi()).sin_cos()
        # Solve for the gradient (g₁, g₂) in z. Along the dilation, (1 − d)·cos·g₁ + sin·g₂ is
        # `radial`; along the circle, −sin·g₁ + cos·g₂ is `angular`.
        radial = V * (2 - d)
        angular = ((u * (3 * c3) + 2 * c2) * u + c1) * (1 / (half * arb.pi()))
        inverse = (cos * cos * -d + 1).reciprocal()
        g1 = (radial * cos - angular * sin) * inverse
        g2 = (radial * sin + angular * cos * (1 - d)) * inverse
        return Jet(cos, sin * scale, V, g1, g2 * (1 / scale))

    return [partial(jet, j) for j in range(len(knots) - 1)]
