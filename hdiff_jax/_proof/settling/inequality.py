"""The prover of a settling time. For a homogeneous function T of degree −d > 0 it shows

    T > 0,    ∇T·f(x, u) < −1 for all |uᵢ| ≤ D,    and T ≤ the claimed time at the start.

Along a solution T then falls by more than 1 in a unit of time, and it is 0 only at the origin. So
the solution is there within the time T. A claim without a start has T ≤ c·‖x‖^(−d) at every state
as its third condition, with the homogeneous norm ‖x‖ = (Σ |xᵢ|^(2/rᵢ))^(1/2).

The rate ∇T·f has degree 0, and so has T/‖x‖^(−d). So the states of the charts are enough. T is the
V of their jets. ``rate`` judges the second condition.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import partial
from typing import NamedTuple

from flint import arb

from hdiff_jax._proof.affine import ZERO, Affine, as_floats
from hdiff_jax._proof.conversions import as_written, ball
from hdiff_jax._proof.storage.charts import Jet, States
from hdiff_jax._proof.storage.families import all_charts
from hdiff_jax._proof.subdivision import HOLDS, Box, Finding, Judge, Part, Strip

from .certificate import SettlingCertificate, SettlingCounterexample
from .rate import Rate

# A region whose sides are shorter than this is a point, to the digits that a counterexample prints.
_POINT = 1e-12


class _Polar(NamedTuple):
    """A state x, as its size ‖x‖^(−d) and the state of norm 1 of which it is a dilation."""

    size: Affine
    direction: list[Affine]


class SettlingInequality:
    """The inequalities of one `SettlingCertificate`."""

    def __init__(self, claim: SettlingCertificate) -> None:
        self._claim = claim
        self._weights = [ball(Fraction(weight)) for weight in claim.state_weights]
        self._degree = ball(-Fraction(claim.degree))
        self._time = as_written(claim.time)
        self.charts = all_charts(claim, self._weights, self._degree)
        self.rate = Rate(claim)
        self._start = None
        if claim.start is not None:
            self._start = self._polar([Affine(as_written(x)) for x in claim.start])

    def domain(self) -> Iterator[Strip]:
        for number, chart in enumerate(self.charts):
            yield Strip(Part("T > 0", number), chart.region)
            yield Strip(Part("T <= time", number), chart.region)
            yield Strip(Part("dT/dt < -1", number), chart.region, self.rate.cells)

    def judge_of(self, part: Part, region: Box) -> Judge:
        states = States(self.charts[part.number], region)
        if part.condition == "dT/dt < -1":
            return partial(self.rate.judge, states)
        # The other two conditions depend on the state alone.
        if part.condition == "T > 0":
            finding = self._judge_positive(states)
        elif self._start is None:
            finding = self._judge_constant(states)
        else:
            finding = self._judge_start(states, self._start)
        return lambda _: finding

    def _judge_positive(self, states: States) -> Finding:
        if states.jet.V.range() > 0:
            return HOLDS
        T = states.middle.V.range()
        if T <= 0:
            return SettlingCounterexample("T > 0", float(T), as_floats(states.middle.e))
        return states.axis

    def _judge_constant(self, states: States) -> Finding:
        """T ≤ c·‖x‖^(−d) at every state."""

        def excess(jet: Jet) -> arb:
            return (jet.V - self._polar(jet.e).size * self._time).range()

        if excess(states.jet) <= 0:
            return HOLDS
        if excess(states.middle) > 0:
            T = states.middle.V.range()
            return SettlingCounterexample("T <= time", float(T), as_floats(states.middle.e))
        return states.axis

    def _judge_start(self, states: States, start: _Polar) -> Finding:
        """T ≤ time at the start, if that is a dilation of a state of this region."""
        here = self._polar(states.jet.e)
        for entry, start_entry in zip(here.direction, start.direction, strict=True):
            if abs((entry - start_entry).range()) > 0:
                return HOLDS  # The start has another direction.
        T_at_start = (states.jet.V * here.size.reciprocal() * start.size).range()
        if T_at_start <= self._time:
            return HOLDS
        # The region may only lie close to the start. So refute once it is too small to differ.
        is_point = all(high - low < _POINT for low, high in states.region)
        if T_at_start > self._time and is_point:
            return SettlingCounterexample("T <= time", float(T_at_start), self._claim.start or ())
        return states.axis

    def _polar(self, x: Sequence[Affine]) -> _Polar:
        squares = [abs(xi).power(2 / r) for xi, r in zip(x, self._weights, strict=True)]
        squared_norm = sum(squares, Affine(ZERO))
        shrinks = [squared_norm.power(r / 2).reciprocal() for r in self._weights]
        direction = [xi * shrink for xi, shrink in zip(x, shrinks, strict=True)]
        return _Polar(squared_norm.power(self._degree / 2), direction)
