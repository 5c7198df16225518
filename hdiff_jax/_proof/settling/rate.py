"""That ∇T·f(x, u) < −1 along every Filippov solution of ẋ = f(x, u), with all |uᵢ| ≤ D.

A sign in f is a variable s of its own: 1 where its argument is positive, −1 where that is negative,
and anything between where it is 0. All else in f is continuous. So these velocities hold every
limit of f at a state, and the rate, which is linear in the velocity, stays below −1 on their convex
hull. That is Filippov's set, with its sliding motions.

A cell is a box of the variables (u/D, s), which run from −1 to 1. Where f is affine in a variable,
so is the rate, and its two ends are enough.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from flint import arb

from hdiff_jax._proof.affine import Affine, as_floats, dot, variables
from hdiff_jax._proof.conversions import as_written
from hdiff_jax._proof.evaluation import Evaluator
from hdiff_jax._proof.storage.charts import Jet, States
from hdiff_jax._proof.subdivision import HOLDS, Box, Finding, Interval, centre

from .certificate import SettlingCertificate, SettlingCounterexample

_ENDS = [(-1.0, -1.0), (1.0, 1.0)]
_BETWEEN = [(-1.0, 1.0)]


class BoxMotion(NamedTuple):
    """Enclosures on a box: of the inputs, of every value of the program, and of ∇T·f."""

    u: list[Affine]
    values: list[Affine]
    rate: Affine


class Rate:
    """The judge of the rate of T, and the ``cells`` that stand for all inputs and signs."""

    def __init__(self, claim: SettlingCertificate) -> None:
        program = claim._program()
        self._claim = claim
        self._signs = program.signs
        self._evaluator = Evaluator(program)
        self._input_bound = as_written(claim.input_bound)

        inputs = range(len(claim.state_weights), program.arguments)
        curved = program.not_affine_in(inputs)
        input_sides = [_BETWEEN if k in curved else _ENDS for k in inputs]
        # A sign always keeps its ends as cells of their own: off its jump, only they can occur.
        sign_sides = [_ENDS + _BETWEEN if k in curved else _ENDS for k in program.signs]
        self.cells: list[Box] = list(itertools.product(*input_sides, *sign_sides))

    def motion(self, jet: Jet, cell: Box, taken: int) -> BoxMotion:
        """The motion on a box whose region has ``taken`` so many variables of the enclosures."""
        choices = variables(cell, taken)
        inputs = self._claim.inputs
        u = [share * self._input_bound for share in choices[:inputs]]
        signs = dict(zip(self._signs, choices[inputs:], strict=True))
        values = self._evaluator.values([*jet.e, *u], signs)
        velocity = [values[k] for k in self._claim.dynamics]
        return BoxMotion(u, values, dot(jet.gradient, velocity))

    def judge(self, states: States, cell: Box) -> Finding:
        """The finding for one box."""
        motion = self.motion(states.jet, cell, taken=len(states.region))
        if motion.rate.range() < -1:
            return HOLDS
        # Where an argument cannot vanish, its sign is 1 or −1, and that end is a cell of its own.
        for argument, (low, high) in self._sign_arguments(motion, cell):
            if (argument > 0 and low < 1) or (argument < 0 and high > -1):
                return HOLDS
        if not motion.rate.centre.mid() < -1:  # The middle of the box may be a counterexample.
            counterexample = self._counterexample(states, centre(cell))
            if counterexample is not None:
                return counterexample
        return self._axis_to_cut(states, cell, motion)

    def _sign_arguments(self, motion: BoxMotion, cell: Box) -> Iterator[tuple[arb, Interval]]:
        """For each sign: the range of its argument, and the cell's side for it."""
        sides = cell[self._claim.inputs :]
        for argument, side in zip(self._signs.values(), sides, strict=True):
            yield motion.values[argument].range(), side

    def _counterexample(self, states: States, point: Box) -> SettlingCounterexample | None:
        """The middle of the region, if the point's signs are right there and the rate fails."""
        motion = self.motion(states.middle, point, taken=0)
        for argument, (sign, _) in self._sign_arguments(motion, point):
            if not (abs(sign) == 1 and argument * sign > 0):
                return None
        rate = motion.rate.range()
        if not rate >= -1:
            return None
        x = as_floats(states.middle.e)
        return SettlingCounterexample("dT/dt < -1", float(rate.lower()), x, as_floats(motion.u))

    def _axis_to_cut(self, states: States, cell: Box, motion: BoxMotion) -> int:
        """Any answer is sound, and a good one saves boxes."""
        region_sides = len(states.region)
        rate = motion.rate.range()
        widths = [high - low for low, high in cell]
        if any(widths):
            # Cut the cell if it is the cause of more than half of the enclosure's width.
            without_cell = self.motion(states.jet, centre(cell), region_sides).rate.range()
            if region_sides == 0 or 2 * without_cell.rad() < rate.rad():
                return region_sides + widths.index(max(widths))
        if region_sides < 2 or not rate.is_finite():
            return states.axis
        along_s = self._width_along(0, states, centre(cell), motion)
        along_t = self._width_along(1, states, centre(cell), motion)
        return 1 if along_t > along_s else 0

    def _width_along(self, axis: int, states: States, point: Box, motion: BoxMotion) -> arb:
        """About how much of the rate's enclosure is due to one side of a patch.

        A power is steep next to its cusp, where only a cut along the cusp helps. So the velocity
        is enclosed anew, with the other side shrunk to a point.
        """

        def slope(x: Affine) -> arb:
            return x.slope2 if axis else x.slope

        line = [Affine(x.centre.mid(), slope(x).mid()) for x in states.jet.e]
        on_line = self.motion(states.jet._replace(e=line), point, taken=1)
        width = abs(slope(motion.rate))
        for gradient, k in zip(states.jet.gradient, self._claim.dynamics, strict=True):
            width += on_line.values[k].centre.rad() * gradient.range().abs_upper()
            if axis == states.axis:  # The gradient's own error is put down to the longer side.
                width += gradient.centre.rad() * motion.values[k].range().abs_upper()
        return width.mid()
