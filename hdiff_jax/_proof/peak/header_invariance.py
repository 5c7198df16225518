"""The prover of a header's claim: that its computed step keeps the error inside the set.

The *miss* is how far the predicted position is from the sample. A step takes G₁·miss off the
position and G₂·miss off the motion per step, with gains G that depend on the miss. The header has
them from ``header_tables``. Three things are shown, and the claim follows by induction:

1. For every miss up to the claim's, the tables' corrections are near the exact ones.
2. No step that is off by that much, and by the errors of ``rounding``, leaves the set.
3. From inside the set no miss is larger than the claim's, so the logic for faults does not act.

The second is the proof of ``invariance``. For the first, a box is an interval of the parameter t of
``corrections``. Each exact gain is monotone in the miss: it is a ratio of sums of powers of one
power of the innovation, and grows with that. So it lies between its values at the ends. The tables
have one value for each place, and all places in the box are looked at.
"""

import functools
import math
from typing import NamedTuple

from flint import arb

from hdiff_jax._proof.conversions import exact
from hdiff_jax._proof.subdivision import HOLDS, Box, Finding, Judge, Part, Strip

from .certificate import Breach
from .header_certificate import HeaderCertificate
from .header_tables import FRACTIONS_PER_REST, TINY, rough_log
from .invariance import SHAPE, Invariance
from .rounding import broken_assumption, step_errors

_TABLES = Part("the tables' error")
# The gains depend on the size of the miss alone, so t ≥ 0 is enough.
_HALF_LINE: list[Box] = [((0.0, 1.0),), ((1.0, math.inf),)]
# A box of the tables has no region, so its one side has this axis.
_CUT_CELL = 0
# Over more rough logarithms than this, a 32nd of an octave, a gain is taken for any from 0 to 1.
# That bounds the work for one box.
_WIDEST = 2048


class _GainRange(NamedTuple):
    """The extremes of one of the tables' gains over some misses."""

    least: float
    most: float


class HeaderInvariance:
    """The inequalities of a `HeaderCertificate`: those of its set, and those of its tables."""

    def __init__(self, claim: HeaderCertificate) -> None:
        assert claim.dt is not None
        self._claim = claim
        self._dt = claim.dt
        self._set = Invariance(claim, step_errors(claim))
        self._correction = self._set.corrections.at
        self._table_gain = functools.cache(claim.tables.gain)

    def domain(self) -> list[Strip]:
        shape, *edge = self._set.domain()
        return [shape, Strip(_TABLES, cells=_HALF_LINE), *edge]

    def judge_of(self, part: Part, region: Box) -> Judge:
        if part == _TABLES:
            return self._judge_tables
        if part == SHAPE:
            fails = broken_assumption(self._claim) or self._larger_miss()
            if fails:
                return lambda _: Breach(fails)
        return self._set.judge_of(part, region)

    def _larger_miss(self) -> str | None:
        """The third condition, if it fails.

        The claim's miss must bound the header's state e₁ + ν, and the miss of the next prediction,
        which is at most |e₁ + h·e₂| + D·h²/2 + N. Both are largest at a vertex of the set.
        """
        h = exact(self._dt)
        width = max(max(abs(x), abs(x + h * y)) for x, y in self._set.polygon.vertices)
        drift = exact(self._claim.acceleration) * h * h / 2
        largest = width + drift + self._set.corrections.exact_noise
        return None if largest <= exact(self._claim.miss) else "every miss within the claim's"

    def _judge_tables(self, cell: Box) -> Finding:
        """The first condition, on an interval of t."""
        ((start, stop),) = cell
        low = self._correction(start).miss
        if low > self._claim.miss:
            return HOLDS
        if math.isinf(stop):
            return _CUT_CELL
        high = self._correction(stop).miss
        for table, at_start, at_stop, floor in zip(
            self._table_gains(low, high),
            self._exact_gains(start),
            self._exact_gains(stop),
            self._claim.gain_floors,
            strict=True,
        ):
            if not self._is_near(table, at_start.union(at_stop), high, floor):
                return self._breach(stop) or _CUT_CELL
        return HOLDS

    def _is_near(self, table: _GainRange, gain: arb, miss: arb, floor: float) -> bool:
        """Whether |table − gain|·m ≤ share·gain·m + floor, for every m from 0 to ``miss``."""
        share = arb(self._claim.gain_error)
        above = table.most - (1 + share) * gain.lower()
        below = (1 - share) * gain.upper() - table.least
        return above * miss <= floor and below * miss <= floor

    def _breach(self, t: float) -> Breach | None:
        """A failure, if the tables are certainly too far off at this t."""
        miss = self._correction(t).miss
        if not miss <= self._claim.miss:
            return None
        for table, gain, floor in zip(
            self._table_gains(miss, miss),
            self._exact_gains(t),
            self._claim.gain_floors,
            strict=True,
        ):
            distance = (table.least - gain).max(gain - table.most)
            if (distance - self._claim.gain_error * gain) * miss > floor:
                return Breach(f"the tables' error at a miss of {float(miss):.6g}")
        return None

    def _exact_gains(self, t: float) -> tuple[arb, arb]:
        """G₁ and G₂. At a miss of 0 it is enough that they lie between 0 and 1."""
        if t == 0:
            anything = arb(0).union(1)
            return anything, anything
        g = self._correction(t)
        return g.g1 / g.miss, arb(self._dt) * g.g2 / g.miss

    def _table_gains(self, low: arb, high: arb) -> list[_GainRange]:
        """The range of each of the two gains, over the misses from ``low`` to ``high``."""
        anything = [_GainRange(0.0, 1.0)] * 2
        if not (low > 2 * TINY and high < 1 / TINY):  # The logarithm may be wrong out there.
            return anything
        # One more on each side covers the rounding here, and that of a wider type to float.
        first = rough_log(float(low.lower())) - 1
        last = rough_log(float(high.upper())) + 1
        if last - first > _WIDEST:
            return anything
        # The logarithm grows with the rough one, but may jump where the next correction begins.
        # So its extremes are at the ends, or on either side of a jump.
        first_jump = (first // FRACTIONS_PER_REST + 1) * FRACTIONS_PER_REST
        jumps = range(first_jump, last + 1, FRACTIONS_PER_REST)
        tables = self._claim.tables
        sizes = [tables.log(rough) for rough in (first, last, *jumps, *(j - 1 for j in jumps))]
        places = range(tables.place(min(sizes)), tables.place(max(sizes)) + 1)
        columns = ([self._table_gain(place, column) for place in places] for column in (0, 1))
        return [_GainRange(min(gains), max(gains)) for gains in columns]
