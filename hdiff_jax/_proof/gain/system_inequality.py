"""Bounds on the value function of a user's system ẋ = f(x, u), y = h(x, u):

    J = ∇V·f + Σ|yᵢ|^(p/rᵢ) − γ^p·Σ|uᵢ|^(p/rᵢ).

J is homogeneous of degree p. So it is enough that x be the dilation by ρ of a state of the charts,
with (ρ, u) on the faces max(ρ, |u₁|, |u₂|) = 1, which are the cells. No symmetry is assumed.
"""

import dataclasses
import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Literal

from flint import arb

from hdiff_jax._proof.affine import ZERO, Affine, as_written, dot, variables
from hdiff_jax._proof.program import Program, ball
from hdiff_jax._proof.storage.families import Jet, charts, opposite
from hdiff_jax._proof.subdivision import HOLDS, STUCK, Box, centre

from .dissipation import Dissipation, States

if TYPE_CHECKING:
    from .system_certificate import SystemCertificate


@dataclasses.dataclass(frozen=True)
class SystemCounterexample:
    """A point, rounded to floats, at which Arb shows the ``value`` V ≤ 0 or J ≥ 0."""

    fails: Literal["V > 0", "J < 0"]
    value: float
    x: tuple[float, ...]
    u: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.fails[0]} = {self.value:.6g} at x = {self.x}, u = {self.u}"


class SystemInequality(Dissipation):
    """The value function of one certificate."""

    def __init__(self, claim: "SystemCertificate") -> None:
        p, r = Fraction(claim.p), [*map(Fraction, claim.state_weights)]
        degree = p - Fraction(claim.degree)
        self._claim, self._gain = claim, as_written(claim.gamma) ** ball(p)
        self._growth = [ball(power) for power in (*r, *(degree - weight for weight in r))]
        self._input_powers = [ball(p / Fraction(weight)) for weight in claim.input_weights]
        self._output_powers = [ball(p / Fraction(weight)) for weight in claim.output_weights]
        self._program = Program(claim.operations, len(r) + len(claim.input_weights))
        self._inputs = lru_cache(2**14)(self._enclose_cell)

        self.charts = charts(claim.storage, claim.params, [*map(ball, r)], ball(degree))
        if claim.storage != "program":
            self.charts += [opposite(chart) for chart in self.charts]
        cube = ((0.0, 1.0), *[(-1.0, 1.0)] * len(claim.input_weights))
        self.cells = [
            (*cube[:axis], (end, end), *cube[axis + 1 :])
            for axis, side in enumerate(cube)
            for end in side
            if end != 0
        ]

    def _enclose_cell(self, cell: Box) -> tuple[list[Affine], list[Affine], Affine]:
        """The factors by which x and then ∇V grow with ρ; the inputs; and their term in J."""
        rho, *u = variables(cell, first=1)
        price = _total(u, self._input_powers) * -self._gain
        return [rho.power(power) for power in self._growth], u, price

    def value(self, jet: Jet, cell: Box) -> tuple[Affine, list[Affine], list[Affine]]:
        """J, x and u on a box."""
        growth, u, price = self._inputs(cell)
        grown = [a * b for a, b in zip((*jet.e, *jet.gradient), growth, strict=True)]
        x, gradient = grown[: len(jet.e)], grown[len(jet.e) :]
        values = self._program.values(x + u)
        cost = _total([values[i] for i in self._claim.outputs], self._output_powers)
        return dot(gradient, [values[i] for i in self._claim.dynamics]) + cost + price, x, u

    def _judge_value(self, states: States, cell: Box) -> Any:
        J = self.value(states.jet, cell)[0]
        if J.range() < 0:
            return HOLDS
        point = centre(cell)
        if not J.centre.mid() < 0:
            at, x, u = self.value(states.middle, point)
            if at.range() >= 0:
                return SystemCounterexample(
                    "J < 0", float(at.range().lower()), *map(_floats, (x, u))
                )
        # Cut the side without whose width the bound would be least; failing that, the longest.
        trials = [(states.middle, cell, axis, side) for axis, side in enumerate(states.region)]
        for j, side in enumerate(cell):
            if side[0] < side[1]:
                thin = (*cell[:j], point[j], *cell[j + 1 :])
                trials.append((states.jet, thin, len(states.region) + j, side))
        if not trials:
            return STUCK
        return min(
            (_top(self.value(jet, box)[0]), a - b, axis) for jet, box, axis, (a, b) in trials
        )[2]

    def _not_positive(self, V: float, state: list[float]) -> SystemCounterexample:
        return SystemCounterexample("V > 0", V, tuple(state), (0.0,) * len(self._input_powers))


def _total(signals: Sequence[Affine], powers: Sequence[arb]) -> Affine:
    """Σ|xᵢ|^powerᵢ."""
    terms = (x * x if q == 2 else abs(x).power(q) for x, q in zip(signals, powers, strict=True))
    return sum(terms, Affine(ZERO))


def _top(J: Affine) -> float:
    return float(J.range().upper()) if J.range().is_finite() else math.inf


def _floats(xs: Sequence[Affine]) -> tuple[float, ...]:
    return tuple(float(x.range()) for x in xs)
