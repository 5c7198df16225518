"""Enclosures of V and ∇V for each family of storage functions, on the ``charts`` of its surface.

But for Lyapunov's, a family gives a function φ on the unit sphere. With the weights r,

    V(e) = ρ^degree·φ(u),   where e/scales is the dilation by ρ of the unit vector u.

So V is homogeneous by its definition, whatever the parameters are. At ρ = 1 its gradient follows
from that of φ, continued off the sphere in any way, and from Euler's identity
Σ rᵢ·eᵢ·∂ᵢV = degree·V:

    scales·∇V = ∇φ + u·(degree·φ − Σ rᵢuᵢ·∂ᵢφ)/Q,   Q = Σ rᵢuᵢ².                              (1)

All families but a program are also even and continuously differentiable. Their charts cover one of
each two opposite states, and those of a program cover the whole sphere.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from flint import arb

from hdiff_jax._proof.affine import Affine, dot
from hdiff_jax._proof.evaluation import Evaluator
from hdiff_jax._proof.program import Operation, Program
from hdiff_jax._proof.subdivision import Box

from .charts import Chart, Jet, opposite, unit_vector
from .params import degree_of
from .polynomial import Exponents, OnSphere, Polynomial, exponents
from .storage_claim import StorageClaim

# The parameter along a side of a square, or from one knot of a spline to the next.
_ARC = ((-1.0, 1.0),)
# The angles of `unit_vector`, in half turns, by the number of states.
_HALF_SPHERE: dict[int, Box] = {2: ((0.0, 1.0),), 3: ((0.0, 0.5), (0.0, 2.0))}
_WHOLE_SPHERE: dict[int, Box] = {2: ((0.0, 2.0),), 3: ((0.0, 1.0), (0.0, 2.0))}


def charts_up_to_sign(claim: StorageClaim, r: Sequence[arb], degree: arb) -> list[Chart]:
    """Charts that stand for e or −e, for each state. They do for an inequality that is even."""
    return _FAMILIES[claim.storage](r, degree, **claim.params)


def all_charts(claim: StorageClaim, r: Sequence[arb], degree: arb) -> list[Chart]:
    """Charts that stand for every state."""
    charts = charts_up_to_sign(claim, r, degree)
    if claim.storage == "program":
        return charts
    return charts + [opposite(chart) for chart in charts]


def lyapunov_charts(d: arb, k1: arb, L: arb, *, beta: float, a_tilde: float) -> list[Chart]:
    """The sides z₁ = 1 and z₂ = 1 of the square max(|z₁|, |z₂|) = 1, where z = (e₁, e₂/k₁) and

    V = ã·L·[(1 − d)/(2 − d)·|z₁|^((2 − d)/(1 − d)) − z₁z₂ + (1 + β)/(2 − d)·|z₂|^(2 − d)].
    """
    factor = arb(a_tilde) * L
    one_plus_beta = arb(beta) + 1
    one = Affine(arb(1))

    def jet(z1: Affine, z2: Affine) -> Jet:
        # The derivatives of the first and of the last term in the bracket.
        slope1 = z1.power(1 / (1 - d))
        slope2 = z2.power(1 - d) * one_plus_beta
        bracket = (z1 * slope1 * (1 - d) + z2 * slope2) * (1 / (2 - d)) - z1 * z2
        gradient = (slope1 - z2) * factor, (slope2 - z1) * (factor / k1)
        return Jet((z1, z2 * k1), bracket * factor, gradient)

    return [
        Chart(_ARC, lambda arc: jet(one, Affine.between(*arc[0]))),
        Chart(_ARC, lambda arc: jet(Affine.between(*arc[0]), one)),
    ]


class _Knot(NamedTuple):
    """A value of t, with φ and dφ/dt there."""

    t: arb
    value: arb
    slope: arb


def _spline(
    r: Sequence[arb],
    degree: arb,
    *,
    scale: float,
    knots: Sequence[float],
    values: Sequence[float],
    slopes: Sequence[float],
) -> list[Chart]:
    """φ is the cubic Hermite interpolant of period 1 in t, where u = (cos πt, sin πt).

    The scales are (1, ``scale``), and each arc from one knot to the next is a chart.
    """
    scale2 = arb(scale)
    points = [_Knot(*map(arb, knot)) for knot in zip(knots, values, slopes, strict=True)]
    points.append(points[0]._replace(t=arb(1)))

    def jet(left: _Knot, right: _Knot, arc: Box) -> Jet:
        x = Affine.between(*arc[0])
        middle = (right.t + left.t) / 2
        half = (right.t - left.t) / 2  # t = middle + half·x
        c0, c1, c2, c3 = _hermite(left, right, half)
        V = ((x * c3 + c2) * x + c1) * x + c0
        sin, cos = ((x * half + middle) * arb.pi()).sin_cos()
        # (1), with ∇φ along the circle: the derivative by the angle πt, times (−sin, cos).
        radial = V * degree
        angular = ((x * (3 * c3) + 2 * c2) * x + c1) * (1 / (half * arb.pi()))
        inverse_Q = (cos * cos * (r[0] - r[1]) + r[1]).reciprocal()
        g1 = (radial * cos - angular * sin * r[1]) * inverse_Q
        g2 = (radial * sin + angular * cos * r[0]) * inverse_Q
        return Jet((cos, sin * scale2), V, (g1, g2 * (1 / scale2)))

    return [Chart(_ARC, partial(jet, left, right)) for left, right in itertools.pairwise(points)]


def _hermite(left: _Knot, right: _Knot, half: arb) -> tuple[arb, arb, arb, arb]:
    """The cubic c₀ + c₁x + c₂x² + c₃x³ that meets two knots at x = ±1, where dt/dx = ``half``."""
    rise = (right.value - left.value) / 2
    c2 = (right.slope - left.slope) * half / 4
    c3 = ((right.slope + left.slope) * half / 2 - rise) / 2
    c0 = (right.value + left.value) / 2 - c2
    c1 = rise - c3
    return c0, c1, c2, c3


def _polynomial(
    r: Sequence[arb], degree: arb, *, scales: Sequence[float], coefficients: Sequence[float]
) -> list[Chart]:
    """φ = Σ cₖ·√(m!/∏kᵢ!)·∏uᵢ^kᵢ is a homogeneous polynomial of an even degree m.

    By (1), each entry of Q·∇V is then one of degree m + 1. Those are enclosed, and V follows.
    """
    n = len(r)
    m = degree_of(coefficients, n)
    s = [arb(scale) for scale in scales]
    phi = {}
    for k, coefficient in zip(exponents(m, n), coefficients, strict=True):
        multinomial = math.factorial(m) // math.prod(map(math.factorial, k))
        phi[k] = arb(multinomial).sqrt() * coefficient
    numerators = OnSphere([_numerator(phi, i, r, degree, s[i]) for i in range(n)], m + 1, n)
    # Euler's identity: V = Σ ∂ᵢV·uᵢ·euler[i].
    euler = [scale * weight / degree for scale, weight in zip(s, r, strict=True)]

    def jet(region: Box) -> Jet:
        u = unit_vector(region)
        inverse_Q = dot([x * x for x in u], r).reciprocal()
        gradient = [numerator * inverse_Q for numerator in numerators(region)]
        return Jet(_scaled(u, s), dot(gradient, _scaled(u, euler)), gradient)

    return [Chart(_HALF_SPHERE[n], jet)]


def _numerator(phi: Polynomial, i: int, r: Sequence[arb], degree: arb, scale: arb) -> Polynomial:
    """Q·∂ᵢV, which by (1) is [uᵢ·(degree·φ − Σ rⱼuⱼ·∂ⱼφ) + Σ rⱼuⱼ²·∂ᵢφ]/scaleᵢ."""
    numerator: defaultdict[Exponents, arb] = defaultdict(arb)
    for k, c in phi.items():
        # With two states, the third exponent is 0 and has no weight.
        radial = degree - sum(weight * power for weight, power in zip(r, k, strict=False))
        numerator[_raised(k, i, by=1)] += c * radial / scale
        if k[i] > 0:
            derivative = _raised(k, i, by=-1)
            for j in range(len(r)):
                numerator[_raised(derivative, j, by=2)] += c * k[i] * r[j] / scale
    return numerator


def _program(
    r: Sequence[arb], degree: arb, *, scales: Sequence[float], operations: Sequence[Operation]
) -> list[Chart]:
    """φ(u) is the program's last value at e = scales·u. It need not be even."""
    s = [arb(scale) for scale in scales]
    evaluator = Evaluator(Program(operations, len(r)))

    def jet(u: Sequence[Affine]) -> Jet:
        e = _scaled(u, s)
        V, slopes = evaluator.with_gradient(e)
        # (1), divided by the scales. The program's slopes are by e, and so are ∇φ/scales.
        weighted = _scaled(u, r)
        inverse_Q = dot(weighted, u).reciprocal()
        radial = (V * degree - dot(slopes, _scaled(weighted, s))) * inverse_Q
        gradient = [slopes[i] + u[i] * (1 / s[i]) * radial for i in range(len(u))]
        return Jet(e, V, gradient)

    if len(r) == 1:  # The sphere is two points.
        one = Affine(arb(1))
        return [Chart((), lambda _: jet([one])), Chart((), lambda _: jet([-one]))]
    return [Chart(_WHOLE_SPHERE[len(r)], lambda region: jet(unit_vector(region)))]


_FAMILIES: dict[str, Callable[..., list[Chart]]] = {
    "spline": _spline,
    "polynomial": _polynomial,
    "program": _program,
}


def _scaled(xs: Sequence[Affine], factors: Sequence[arb]) -> list[Affine]:
    return [x * factor for x, factor in zip(xs, factors, strict=True)]


def _raised(k: Exponents, i: int, by: int) -> Exponents:
    """The exponents of a monomial times uᵢ^by."""
    return (*k[:i], k[i] + by, *k[i + 1 :])
