"""Storage functions and their gradients, on a surface that stands for every state.

Each state but 0 is a dilation of a point of the surface, which comes in charts. Every family is
homogeneous by its definition, whatever its parameters are. All but a program are also even and
continuously differentiable, and their charts cover one of each two opposite states.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from flint import arb

from hdiff_jax._proof.affine import Affine, dot, variables
from hdiff_jax._proof.program import Program
from hdiff_jax._proof.subdivision import Box

from .polynomial import OnSphere, degree_of, exponents


class Jet(NamedTuple):
    """A state, and V and ∇V there."""

    e: Sequence[Affine]
    V: Affine
    gradient: Sequence[Affine]


class Chart(NamedTuple):
    """A box of parameters, and the function that encloses the jet on any part of it."""

    region: Box
    jet: Callable[[Box], Jet]


_ARC = ((-1.0, 1.0),)


def lyapunov_charts(params: Mapping[str, Any], d: arb, k1: arb, L: arb) -> list[Chart]:
    """Two sides of the square max(|z₁|, |z₂|) = 1, where z = (e₁, e₂/k₁) and

    V = ã·L·[(1 − d)/(2 − d)·|z₁|^((2 − d)/(1 − d)) − z₁z₂ + (1 + β)/(2 − d)·|z₂|^(2 − d)].
    """
    a, b, one = arb(params["a_tilde"]) * L, arb(params["beta"]) + 1, Affine(arb(1))

    def jet(z1: Affine, z2: Affine) -> Jet:
        power1, power2 = z1.power(1 / (1 - d)), z2.power(1 - d) * b
        V = (z1 * power1 * (1 - d) + z2 * power2) * (1 / (2 - d)) - z1 * z2
        return Jet((z1, z2 * k1), V * a, ((power1 - z2) * a, (power2 - z1) * (a / k1)))

    return [
        Chart(_ARC, lambda arc: jet(one, Affine.between(*arc[0]))),
        Chart(_ARC, lambda arc: jet(Affine.between(*arc[0]), one)),
    ]


def charts(storage: str, params: Mapping[str, Any], r: Sequence[arb], degree: arb) -> list[Chart]:
    """V = ρ^degree·φ(u), where e/scales is the dilation by ρ of the unit vector u, with weights r.

    The gradient follows from that of φ, continued off the sphere in any way, as

        scales·∇V = ∇φ + u·(degree·φ − Σ rᵢuᵢ·∂ᵢφ)/Q,   Q = Σ rᵢuᵢ².
    """
    family = {"spline": _spline, "polynomial": _polynomial, "program": _program}[storage]
    return family(params, r, degree)


def opposite(chart: Chart) -> Chart:
    """The other half of an even storage function."""

    def jet(region: Box) -> Jet:
        e, V, gradient = chart.jet(region)
        return Jet([-x for x in e], V, [-slope for slope in gradient])

    return Chart(chart.region, jet)


def _spline(params: Mapping[str, Any], r: Sequence[arb], degree: arb) -> list[Chart]:
    """φ is the cubic Hermite interpolant of period 1 in t, where u = (cos πt, sin πt)."""
    scale = arb(params["scale"])
    knots = [*map(arb, params["knots"]), arb(1)]
    values = [*map(arb, params["values"]), arb(params["values"][0])]
    slopes = [*map(arb, params["slopes"]), arb(params["slopes"][0])]

    def jet(j: int, arc: Box) -> Jet:
        x = Affine.between(*arc[0])
        middle, half = (knots[j + 1] + knots[j]) / 2, (knots[j + 1] - knots[j]) / 2
        # φ = c0 + c1·x + c2·x² + c3·x³ has the given values and slopes at x = ±1.
        rise = (values[j + 1] - values[j]) / 2
        c2 = (slopes[j + 1] - slopes[j]) * half / 4
        c3 = ((slopes[j + 1] + slopes[j]) * half / 2 - rise) / 2
        c0, c1 = (values[j + 1] + values[j]) / 2 - c2, rise - c3
        V = ((x * c3 + c2) * x + c1) * x + c0
        sin, cos = ((x * half + middle) * arb.pi()).sin_cos()
        radial = V * degree
        angular = ((x * (3 * c3) + 2 * c2) * x + c1) * (1 / (half * arb.pi()))
        inverse = (cos * cos * (r[0] - r[1]) + r[1]).reciprocal()
        g1 = (radial * cos - angular * sin * r[1]) * inverse
        g2 = (radial * sin + angular * cos * r[0]) * inverse
        return Jet((cos, sin * scale), V, (g1, g2 * (1 / scale)))

    return [Chart(_ARC, partial(jet, j)) for j in range(len(knots) - 1)]


def _polynomial(params: Mapping[str, Any], r: Sequence[arb], degree: arb) -> list[Chart]:
    """φ is a homogeneous polynomial of an even degree m. Then Q·∇V is one of degree m + 1."""
    scales, m = [*map(arb, params["scales"])], degree_of(params["coefficients"], len(r))
    numerators: list[defaultdict[tuple[int, ...], arb]] = [defaultdict(arb) for _ in r]
    for k, coefficient in zip(exponents(m, len(r)), params["coefficients"], strict=True):
        ways = math.factorial(m) // math.prod(map(math.factorial, k))
        c = arb(ways).sqrt() * coefficient
        radial = degree - sum(weight * power for weight, power in zip(r, k, strict=False))
        for i, numerator in enumerate(numerators):
            numerator[_raised(k, i, 1)] += c * radial / scales[i]
            for j in range(len(r) if k[i] else 0):
                numerator[_raised(_raised(k, i, -1), j, 2)] += c * k[i] * r[j] / scales[i]
    enclose = OnSphere(numerators, m + 1, len(r))
    stretched = [scale * weight / degree for scale, weight in zip(scales, r, strict=True)]

    def jet(region: Box) -> Jet:
        u = _unit_vector(region)
        inverse = dot([x * x for x in u], r).reciprocal()
        gradient = [numerator * inverse for numerator in enclose(region)]
        V = dot(gradient, _scaled(u, stretched))  # Euler's identity
        return Jet(_scaled(u, scales), V, gradient)

    return [Chart(((0.0, 1.0),) if len(r) == 2 else ((0.0, 0.5), (0.0, 2.0)), jet)]


def _program(params: Mapping[str, Any], r: Sequence[arb], degree: arb) -> list[Chart]:
    """φ(u) is the program's last value at e = scales·u. It need not be even."""
    scales, program = [*map(arb, params["scales"])], Program(params["operations"], len(r))

    def jet(u: Sequence[Affine]) -> Jet:
        e, weighted = _scaled(u, scales), _scaled(u, r)
        V, slopes = program.with_gradient(e)
        inverse = dot(weighted, u).reciprocal()
        radial = (V * degree - dot(slopes, _scaled(weighted, scales))) * inverse
        gradient = [g + x * (1 / s) * radial for g, x, s in zip(slopes, u, scales, strict=True)]
        return Jet(e, V, gradient)

    if len(r) == 1:
        one = Affine(arb(1))
        return [Chart((), lambda _: jet([one])), Chart((), lambda _: jet([-one]))]
    sphere = ((0.0, 2.0),) if len(r) == 2 else ((0.0, 1.0), (0.0, 2.0))
    return [Chart(sphere, lambda region: jet(_unit_vector(region)))]


def _unit_vector(region: Box) -> list[Affine]:
    """(cos πt, sin πt) on an arc, or (cos πs, sin πs·cos πt, sin πs·sin πt) on a patch."""
    angles = [variables([side], first)[0] for first, side in enumerate(region)]
    sin, cos = (angles[0] * arb.pi()).sin_cos()
    if len(region) == 1:
        return [cos, sin]
    sin_t, cos_t = (angles[1] * arb.pi()).sin_cos()
    return [cos, sin * cos_t, sin * sin_t]


def widest(region: Box) -> int:
    """The axis along which a region is longest on the sphere. It only steers the subdivision."""
    if len(region) < 2:
        return 0
    (s0, s1), (t0, t1) = region
    return int((t1 - t0) * math.sin(math.pi * (s0 + s1) / 2) > s1 - s0)


def _scaled(xs: Sequence[Affine], factors: Sequence[arb]) -> list[Affine]:
    return [x * factor for x, factor in zip(xs, factors, strict=True)]


def _raised(k: tuple[int, ...], i: int, by: int) -> tuple[int, ...]:
    return (*k[:i], k[i] + by, *k[i + 1 :])
