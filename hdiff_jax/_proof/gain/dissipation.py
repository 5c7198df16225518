"""What all proofs of a gain share: V > 0 and J < 0, on regions of states times cells of inputs.

The value function J is the rate of V, plus the output's *cost*, less the inputs' *price*, which is
γ^p times their size. If V > 0 and J < 0 but at the origin, then along a solution from rest the
integral of the cost stays below that of the price, and so the gain is at most γ.
"""

import abc
from collections.abc import Iterator, Sequence

from hdiff_jax._proof.affine import as_floats
from hdiff_jax._proof.storage.charts import Chart, States
from hdiff_jax._proof.subdivision import HOLDS, Box, Finding, Judge, Part, Refutation, Strip

# The cell that stands for V > 0, which depends on no input. It shares its strip, and so the
# enclosure of V, with the cells of J < 0.
_POSITIVE: Box = ()


class Dissipation(abc.ABC):
    """`Inequalities` whose ``charts`` stand for all states, and whose ``cells`` for all inputs."""

    charts: Sequence[Chart]
    cells: Sequence[Box]

    def domain(self) -> Iterator[Strip]:
        for number, chart in enumerate(self.charts):
            yield Strip(Part("V > 0 and J < 0", number), chart.region, [_POSITIVE, *self.cells])

    def judge_of(self, part: Part, region: Box) -> Judge:
        states = States(self.charts[part.number], region)
        judge_value = self._value_judge(states)

        def judge(cell: Box) -> Finding:
            return self._judge_positive(states) if cell == _POSITIVE else judge_value(cell)

        return judge

    def _judge_positive(self, states: States) -> Finding:
        if states.jet.V.range() > 0:
            return HOLDS
        V = states.middle.V.range()
        if V <= 0:
            return self._not_positive(float(V), as_floats(states.middle.e))
        return states.axis

    @abc.abstractmethod
    def _value_judge(self, states: States) -> Judge:
        """The judge of J < 0 on these states, for each cell of inputs."""

    @abc.abstractmethod
    def _not_positive(self, V: float, state: tuple[float, ...]) -> Refutation:
        """The counterexample for a state with V ≤ 0."""
