"""The prover of a differentiator's gain: V > 0, and J < 0 with the J of ``value_function``.

J is homogeneous of degree 2, so the states of the charts, each with all inputs, stand for all
e ≠ 0. Where V is even, so is J in (e, ν, δ), and one of each two opposite states is enough. At
e = 0 the gradient of V vanishes, and J is negative for every input but zero, because γ > 0.
"""

import dataclasses
from functools import partial
from typing import Literal

from hdiff_jax._proof.affine import as_floats
from hdiff_jax._proof.storage.charts import States
from hdiff_jax._proof.storage.families import charts_up_to_sign, lyapunov_charts
from hdiff_jax._proof.subdivision import HOLDS, WHOLE_LINE, Box, Finding, Judge

from .certificate import Certificate
from .dissipation import Dissipation
from .value_function import StateTerms, ValueFunction

# Without noise there is nothing to vary, and the one cell is a point.
_NO_NOISE: Box = ((0.0, 0.0),)


@dataclasses.dataclass(frozen=True)
class Counterexample:
    """A point at which Arb shows V ≤ 0 or J ≥ 0. Its numbers are then rounded to floats.

    Attributes:
        fails: the inequality that does not hold, ``"V > 0"`` or ``"J < 0"``.
        value: V there, or the lower end of the ball for J.
        e1, e2, e3, noise, disturbance: the state, ν and δ. At order 2, ``e3`` is None.
        innovation: e₁ + ν. Near the cusp at 0, the sum of the two rounded numbers is too coarse.
    """

    fails: Literal["V > 0", "J < 0"]
    value: float
    e1: float
    e2: float
    noise: float
    disturbance: float
    innovation: float
    e3: float | None = None

    def __str__(self) -> str:
        e = tuple(x for x in (self.e1, self.e2, self.e3) if x is not None)
        inputs = f"noise = {self.noise}, disturbance = {self.disturbance}"
        return f"{self.fails[0]} = {self.value:.6g} at e = {e}, {inputs}"


class DifferentiatorInequality(Dissipation):
    """The inequalities of one `Certificate`."""

    def __init__(self, claim: Certificate) -> None:
        J = ValueFunction(claim)
        self.value_function = J
        self.cells = WHOLE_LINE if J.has_noise else [_NO_NOISE]
        if claim.storage == "lyapunov":
            self.charts = lyapunov_charts(J.d, J.gains[0], J.L, **claim.params)
        else:
            self.charts = charts_up_to_sign(claim, r=J.r[:-1], degree=2 - J.d)

    def _value_judge(self, states: States) -> Judge:
        return partial(self._judge_value, states, self.value_function.terms(states.jet))

    def _judge_value(self, states: States, terms: StateTerms, cell: Box) -> Finding:
        bound = self.value_function.bound(terms, cell[0])
        if bound.ball < 0:
            return HOLDS
        if bound.suspect is not None:
            point = self.value_function.at(states.middle, bound.suspect.w, bound.suspect.nu)
            if point.J >= 0:
                return _counterexample(
                    "J < 0",
                    float(point.J.lower()),
                    as_floats(states.middle.e),
                    noise=float(point.nu),
                    disturbance=float(point.delta),
                    innovation=float(point.w),
                )
        cell_axis = len(states.region)
        return cell_axis if bound.cut_cell else states.axis

    def _not_positive(self, V: float, state: tuple[float, ...]) -> Counterexample:
        return _counterexample("V > 0", V, state, noise=0.0, disturbance=0.0, innovation=state[0])


def _counterexample(
    fails: Literal["V > 0", "J < 0"], value: float, e: tuple[float, ...], **inputs: float
) -> Counterexample:
    e3 = e[2] if len(e) == 3 else None
    return Counterexample(fails, value, e1=e[0], e2=e[1], e3=e3, **inputs)
