"""The prover of the gain of a user's system ẋ = f(x, u), y = h(x, u): V > 0, and

    J = ∇V·f + Σ|yᵢ|^(p/rᵢ) − γ^p·Σ|uᵢ|^(p/rᵢ) < 0,   where each signal has its own weight rᵢ.

J is homogeneous of degree p, so one point of each ray of dilations of (x, u) is enough. Let x be
the dilation by ρ ≥ 0 of a state of the charts. Then each ray meets the faces max(ρ, |u₁|, |u₂|) = 1
of a cube, and those are the cells. They hold x = 0 too, as ρ = 0. Nothing is known of the form of
f, so J is enclosed as it is written, and no symmetry is assumed.
"""

import dataclasses
import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache, partial
from typing import Literal, NamedTuple

from flint import arb

from hdiff_jax._proof.affine import ZERO, Affine, as_floats, dot, variables
from hdiff_jax._proof.conversions import as_written, ball
from hdiff_jax._proof.evaluation import Evaluator
from hdiff_jax._proof.storage.charts import Jet, States
from hdiff_jax._proof.storage.families import all_charts
from hdiff_jax._proof.subdivision import HOLDS, STUCK, Box, Finding, Judge, centre, with_side

from .dissipation import Dissipation
from .system_certificate import SystemCertificate

# Neighbouring strips share their cells. This bounds the memory that their enclosures take.
_CACHED_CELLS = 2**14


@dataclasses.dataclass(frozen=True)
class SystemCounterexample:
    """A point, rounded to floats, at which Arb shows the ``value`` V ≤ 0 or J ≥ 0."""

    fails: Literal["V > 0", "J < 0"]
    value: float
    x: tuple[float, ...]
    u: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.fails[0]} = {self.value:.6g} at x = {self.x}, u = {self.u}"


class _CellTerms(NamedTuple):
    """What depends on (ρ, u) alone."""

    state_growth: list[Affine]  # the factor by which the dilation multiplies each xᵢ
    gradient_growth: list[Affine]  # and each ∂V/∂xᵢ
    u: list[Affine]
    minus_price: Affine  # the last term of J


class BoxValue(NamedTuple):
    """Enclosures on a box."""

    J: Affine
    x: list[Affine]
    u: list[Affine]


class SystemInequality(Dissipation):
    """The inequalities of one `SystemCertificate`."""

    def __init__(self, claim: SystemCertificate) -> None:
        p = Fraction(claim.p)
        r = [Fraction(weight) for weight in claim.state_weights]
        degree_of_V = p - Fraction(claim.degree)
        self._claim = claim
        self._evaluator = Evaluator(claim._program())
        self._gamma_to_p = as_written(claim.gamma) ** ball(p)
        self._state_degrees = [ball(weight) for weight in r]
        self._gradient_degrees = [ball(degree_of_V - weight) for weight in r]
        self._input_powers = [ball(p / Fraction(weight)) for weight in claim.input_weights]
        self._output_powers = [ball(p / Fraction(weight)) for weight in claim.output_weights]
        self._cell_terms = lru_cache(_CACHED_CELLS)(self._enclose_cell)

        self.charts = all_charts(claim, self._state_degrees, ball(degree_of_V))
        self.cells = _faces(inputs=len(claim.input_weights))

    def value(self, jet: Jet, cell: Box) -> BoxValue:
        """J on the box of the states of ``jet`` and a cell of (ρ, u)."""
        terms = self._cell_terms(cell)
        x = _products(jet.e, terms.state_growth)
        gradient = _products(jet.gradient, terms.gradient_growth)
        values = self._evaluator.values(x + terms.u)
        rate = dot(gradient, [values[k] for k in self._claim.dynamics])
        cost = _size([values[k] for k in self._claim.outputs], self._output_powers)
        return BoxValue(rate + cost + terms.minus_price, x, terms.u)

    def _enclose_cell(self, cell: Box) -> _CellTerms:
        rho, *u = variables(cell, taken=1)  # The region has τ₁.
        return _CellTerms(
            state_growth=[rho.power(degree) for degree in self._state_degrees],
            gradient_growth=[rho.power(degree) for degree in self._gradient_degrees],
            u=u,
            minus_price=_size(u, self._input_powers) * -self._gamma_to_p,
        )

    def _value_judge(self, states: States) -> Judge:
        return partial(self._judge_value, states)

    def _judge_value(self, states: States, cell: Box) -> Finding:
        J = self.value(states.jet, cell).J
        if J.range() < 0:
            return HOLDS
        if not J.centre.mid() < 0:  # The middle of the box may be a counterexample.
            point = self.value(states.middle, centre(cell))
            if point.J.range() >= 0:
                least = float(point.J.range().lower())
                return SystemCounterexample("J < 0", least, as_floats(point.x), as_floats(point.u))
        return self._axis_to_cut(states, cell)

    def _axis_to_cut(self, states: States, cell: Box) -> Finding:
        """The side without whose width the bound would be least; among equals, the longest."""
        ranks = {}
        for axis, (low, high) in enumerate(states.region):  # It has one side at most.
            ranks[axis] = self._top(states.middle, cell), low - high
        point = centre(cell)
        for j, (low, high) in enumerate(cell):
            if low < high:
                thin_cell = with_side(cell, j, point[j])
                ranks[len(states.region) + j] = self._top(states.jet, thin_cell), low - high
        return min(ranks, key=ranks.__getitem__) if ranks else STUCK

    def _top(self, jet: Jet, cell: Box) -> float:
        """The upper end of the enclosure of J."""
        J = self.value(jet, cell).J.range()
        return float(J.upper()) if J.is_finite() else math.inf

    def _not_positive(self, V: float, state: tuple[float, ...]) -> SystemCounterexample:
        return SystemCounterexample("V > 0", V, x=state, u=(0.0,) * len(self._input_powers))


def _faces(inputs: int) -> list[Box]:
    """The faces ρ = 1 and uᵢ = ±1 of the box of all 0 ≤ ρ ≤ 1 and |uᵢ| ≤ 1."""
    cube = ((0.0, 1.0), *[(-1.0, 1.0)] * inputs)
    faces = [with_side(cube, 0, (1.0, 1.0))]
    for axis in range(1, inputs + 1):
        faces += [with_side(cube, axis, (end, end)) for end in (-1.0, 1.0)]
    return faces


def _products(xs: Sequence[Affine], ys: Sequence[Affine]) -> list[Affine]:
    return [x * y for x, y in zip(xs, ys, strict=True)]


def _size(signals: Sequence[Affine], powers: Sequence[arb]) -> Affine:
    """Σ|xᵢ|^powerᵢ."""
    terms = (x * x if q == 2 else abs(x).power(q) for x, q in zip(signals, powers, strict=True))
    return sum(terms, Affine(ZERO))
