"""What all proofs of a gain share: V > 0 and J < 0, on strips of states times cells of inputs."""

import abc
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

from hdiff_jax._proof.storage.families import Chart, Jet, widest
from hdiff_jax._proof.subdivision import HOLDS, Box, Strip, centre

# The cell that stands for V > 0, which depends on no input.
POSITIVE: Box = ()


class States:
    """A region of states, with the jet on all of it and, if that is asked for, at its centre."""

    def __init__(self, chart: Chart, region: Box) -> None:
        self.chart, self.region, self.jet = chart, region, chart.jet(region)
        self.axis = widest(region)
        self.terms: Any = None  # what J needs of the jet

    @cached_property
    def middle(self) -> Jet:
        """The jet at one state."""
        return self.chart.jet(centre(self.region))


class Dissipation(abc.ABC):
    """`Inequalities` whose ``charts`` stand for all states, and whose ``cells`` for all inputs."""

    charts: Sequence[Chart]
    cells: Sequence[Box]

    def domain(self) -> Iterator[Strip]:
        for index, chart in enumerate(self.charts):
            yield Strip(index, chart.region, [POSITIVE, *self.cells])

    def enclose(self, chart: int, region: Box) -> States:
        return States(self.charts[chart], region)

    def judge(self, states: States, cell: Box) -> Any:
        if cell != POSITIVE:
            return self._judge_value(states, cell)
        if states.jet.V.range() > 0:
            return HOLDS
        if (V := states.middle.V.range()) <= 0:
            return self._not_positive(float(V), [float(x.range()) for x in states.middle.e])
        return states.axis

    @abc.abstractmethod
    def _judge_value(self, states: States, cell: Box) -> Any:
        """`judge` for J < 0."""

    @abc.abstractmethod
    def _not_positive(self, V: float, state: list[float]) -> Any:
        """The counterexample for a state with V ≤ 0."""
