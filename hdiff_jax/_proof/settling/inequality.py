"""The three inequalities that bound a settling time, for a function T of degree −d > 0:

    T > 0,    ∇T·f(x, u) < −1 for all |uᵢ| ≤ D,    and T ≤ the claimed time at the start.

Along a solution T then falls by more than 1 in a unit of time, and it is 0 only at the origin.
The rate ∇T·f has degree 0, so the states of the charts are enough.

A sign in f is a variable s of its own: 1 where its argument is positive, −1 where that is negative,
and anything between where it is 0. All else in f is continuous. So these velocities hold every
limit of f at a state, and the rate, which is linear in the velocity, stays below −1 on their convex
hull. That is Filippov's set, with its sliding motions.

A cell is a box of the variables (u/D, s). Where f is affine in a variable, its ends are enough.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Literal, NamedTuple

from flint import arb

from hdiff_jax._proof.affine import ZERO, Affine, as_written, dot, variables
from hdiff_jax._proof.gain.dissipation import States
from hdiff_jax._proof.program import Program, ball
from hdiff_jax._proof.storage.families import Jet, charts, opposite
from hdiff_jax._proof.subdivision import HOLDS, Box, Strip, centre

if TYPE_CHECKING:
    from .certificate import SettlingCertificate

Condition = Literal["T > 0", "T <= time", "dT/dt < -1"]

_ENDS, _BETWEEN = [(-1.0, -1.0), (1.0, 1.0)], [(-1.0, 1.0)]
# An enclosure is linear in so many variables. Further ones are enclosed by their ranges.
_LINEAR_VARIABLES = 3
# A region whose sides are shorter than this is a point, to the digits that a counterexample prints.
_POINT = 1e-12


@dataclasses.dataclass(frozen=True)
class SettlingCounterexample:
    """A point, rounded to floats, at which Arb shows that the ``value`` of T or dT/dt fails."""

    fails: Condition
    value: float
    x: tuple[float, ...]
    u: tuple[float, ...] = ()

    def __str__(self) -> str:
        inputs = f", u = {self.u}" if self.u else ""
        return f"{self.fails.split()[0]} = {self.value:.6g} at x = {self.x}{inputs}"


class _Motion(NamedTuple):
    """Enclosures on a box: of the inputs, of every value of the program, and of ∇T·f."""

    u: list[Affine]
    values: list[Affine]
    rate: Affine


Finding = str | int | SettlingCounterexample


class SettlingInequality:
    """The inequalities of one certificate."""

    def __init__(self, claim: "SettlingCertificate") -> None:
        weights = [*map(Fraction, claim.state_weights)]
        self._claim = claim
        self._weights = [*map(ball, weights)]
        self._degree = ball(-Fraction(claim.degree))
        self._time = as_written(claim.time)
        self._input_bound = as_written(claim.input_bound)
        self._program = Program(claim.operations, len(weights) + claim.inputs)

        self.charts = charts(claim.storage, claim.params, self._weights, self._degree)
        if claim.storage != "program":
            self.charts += [opposite(chart) for chart in self.charts]
        inputs = range(len(weights), len(weights) + claim.inputs)
        curved = self._program.not_affine_in(inputs)
        sides = [_BETWEEN if i in curved else _ENDS for i in inputs]
        sides += [_ENDS + _BETWEEN if i in curved else _ENDS for i in self._program.signs]
        self.cells: list[Box] = list(itertools.product(*sides))

        if claim.start is not None:
            start = [Affine(as_written(x)) for x in claim.start]
            self._start_size, self._start_direction = self._polar(start)

    def domain(self) -> Iterator[Strip]:
        for index, chart in enumerate(self.charts):
            yield Strip((index, "T > 0"), chart.region, [()])
            yield Strip((index, "T <= time"), chart.region, [()])
            yield Strip((index, "dT/dt < -1"), chart.region, self.cells)

    def enclose(self, chart: tuple[int, Condition], region: Box) -> tuple[States, Condition]:
        index, condition = chart
        return States(self.charts[index], region), condition

    def judge(self, enclosure: tuple[States, Condition], cell: Box) -> Finding:
        states, condition = enclosure
        if condition == "T > 0":
            return self._judge_positive(states)
        if condition == "dT/dt < -1":
            return self._judge_rate(states, cell)
        if self._claim.start is None:
            return self._judge_constant(states)
        return self._judge_start(states)

    def _judge_positive(self, states: States) -> Finding:
        if states.jet.V.range() > 0:
            return HOLDS
        if (T := states.middle.V.range()) <= 0:
            return SettlingCounterexample("T > 0", float(T), _floats(states.middle.e))
        return states.axis

    def _polar(self, x: Sequence[Affine]) -> tuple[Affine, list[Affine]]:
        """‖x‖^(−d), and the state of norm 1 of which x is a dilation."""
        squares = [abs(xi).power(2 / r) for xi, r in zip(x, self._weights, strict=True)]
        squared_norm = sum(squares, Affine(ZERO))
        shrinks = [squared_norm.power(r / 2).reciprocal() for r in self._weights]
        direction = [xi * shrink for xi, shrink in zip(x, shrinks, strict=True)]
        return squared_norm.power(self._degree / 2), direction

    def _judge_constant(self, states: States) -> Finding:
        """T ≤ c·‖x‖^(−d) at every state."""

        def excess(jet: Jet) -> arb:
            return (jet.V - self._polar(jet.e)[0] * self._time).range()

        if excess(states.jet) <= 0:
            return HOLDS
        if excess(states.middle) > 0:
            T = float(states.middle.V.range())
            return SettlingCounterexample("T <= time", T, _floats(states.middle.e))
        return states.axis

    def _judge_start(self, states: States) -> Finding:
        """T ≤ time at the start, if that is a dilation of a state of this region."""
        size, direction = self._polar(states.jet.e)
        for mine, theirs in zip(direction, self._start_direction, strict=True):
            if abs((mine - theirs).range()) > 0:
                return HOLDS
        time = (states.jet.V * size.reciprocal() * self._start_size).range()
        if time <= self._time:
            return HOLDS
        # The region may only lie close to the start. So refute once it is too small to differ.
        is_point = all(high - low < _POINT for low, high in states.region)
        if time > self._time and is_point:
            return SettlingCounterexample("T <= time", float(time), self._claim.start or ())
        return states.axis

    def motion(self, jet: Jet, cell: Box, first: int) -> _Motion:
        """The motion on a box whose region takes the variables before ``first``."""
        choices = _choices(cell, first)
        u = [share * self._input_bound for share in choices[: self._claim.inputs]]
        signs = dict(zip(self._program.signs, choices[self._claim.inputs :], strict=True))
        values = self._program.values([*jet.e, *u], signs)
        return _Motion(u, values, dot(jet.gradient, [values[i] for i in self._claim.dynamics]))

    def _sign_arguments(self, motion: _Motion, cell: Box) -> Iterator[tuple[arb, float, float]]:
        """For each sign: the range of its argument, and the ends of the cell's side for it."""
        sides = cell[self._claim.inputs :]
        for argument, (low, high) in zip(self._program.signs.values(), sides, strict=True):
            yield motion.values[argument].range(), low, high

    def _judge_rate(self, states: States, cell: Box) -> Finding:
        motion = self.motion(states.jet, cell, len(states.region))
        if motion.rate.range() < -1:
            return HOLDS
        # No state of the region has these signs. Another cell holds the ones that it has.
        for argument, low, high in self._sign_arguments(motion, cell):
            if (argument > 0 and low < 1) or (argument < 0 and high > -1):
                return HOLDS
        if not motion.rate.centre.mid() < -1 and (point := self._breach(states, centre(cell))):
            return point
        return self._axis(states, cell, motion)

    def _breach(self, states: States, point: Box) -> SettlingCounterexample | None:
        """The middle of the region, if the point's signs are right there and the rate fails."""
        motion = self.motion(states.middle, point, 0)
        for argument, sign, _ in self._sign_arguments(motion, point):
            if not (abs(sign) == 1 and argument * sign > 0):
                return None
        if not motion.rate.range() >= -1:
            return None
        rate = float(motion.rate.range().lower())
        return SettlingCounterexample(
            "dT/dt < -1", rate, _floats(states.middle.e), _floats(motion.u)
        )

    def _axis(self, states: States, cell: Box, motion: _Motion) -> int:
        """The side to cut. Any answer is sound, and a good one saves boxes."""
        first = len(states.region)
        widths = [high - low for low, high in cell]
        if any(widths):
            # Cut the cell if it is the cause of most of the enclosure's width.
            at_point = self.motion(states.jet, centre(cell), first).rate.range()
            if first == 0 or 2 * at_point.rad() < motion.rate.range().rad():
                return first + widths.index(max(widths))
        if first < 2 or not motion.rate.range().is_finite():
            return states.axis
        blame = [self._width_along(axis, states, centre(cell), motion) for axis in (0, 1)]
        return int(blame[1] > blame[0])

    def _width_along(self, axis: int, states: States, point: Box, motion: _Motion) -> arb:
        """About how much of the rate's enclosure is due to one side of a patch.

        A power is steep next to its cusp, where only a cut along the cusp helps. So the velocity
        is enclosed anew, with the other side shrunk to a point.
        """

        def slope(x: Affine) -> arb:
            return x.slope2 if axis else x.slope

        on_line = [Affine(x.centre.mid(), slope(x).mid()) for x in states.jet.e]
        values = self.motion(states.jet._replace(e=on_line), point, 1).values
        width = abs(slope(motion.rate))
        for gradient, i in zip(states.jet.gradient, self._claim.dynamics, strict=True):
            width += values[i].centre.rad() * gradient.range().abs_upper()
            if axis == states.axis:
                width += gradient.centre.rad() * motion.values[i].range().abs_upper()
        return width.mid()


def _choices(cell: Box, first: int) -> list[Affine]:
    """The coordinates of a cell, in the variables from ``first`` on while there are any."""
    coordinates = []
    for low, high in cell:
        if first < _LINEAR_VARIABLES:
            coordinates += variables([(low, high)], first)
        else:
            coordinates.append(Affine(Affine.between(low, high).range()))
        first += low < high
    return coordinates


def _floats(xs: Sequence[Affine]) -> tuple[float, ...]:
    return tuple(float(x.range()) for x in xs)
