"""That a fixed-step header keeps its error inside the set of its claim.

Three things are shown, and the claim follows by induction over the steps:

1. For every miss up to the claim's, the tables' corrections are near the exact ones.
2. No step that is off by that much, and by the rounding of ``peak_rounding``, leaves the set.
3. From inside the set no miss is larger than the claim's, so the logic for faults does not act.

For the first, a box is an interval of innovations. Each exact gain is monotone in the miss, since
it is a ratio of sums of powers of |w|^κ that grows with that number. So it lies between its values
at the ends. The tables have one value for each place, and all places in the box are looked at.
"""

import functools
import math
from typing import Any

from flint import arb

from hdiff_jax._proof.subdivision import HOLDS, Box, Strip

from .certificate import Breach
from .header_certificate import TINY, HeaderCertificate, rough_log
from .invariance import Invariance, exact
from .rounding import broken_assumption, step_errors

# The chart of the tables. Those of `Invariance` are numbers, and None.
_TABLES = "tables"

# Over more rough logarithms than this, a 32nd of an octave, a gain is taken for any from 0 to 1.
_WIDEST = 2048


class Compiled:
    """The problem for a header's claim: that of its set, and one more chart for its tables."""

    def __init__(self, claim: HeaderCertificate) -> None:
        self.claim, self.set = claim, Invariance(claim, step_errors(claim))
        self.gain = functools.cache(claim.tables.gain)

    def domain(self) -> list[Strip]:
        shape, *edge = self.set.domain()
        return [shape, Strip(_TABLES, (), [((0.0, 1.0),), ((1.0, math.inf),)]), *edge]

    def enclose(self, chart: Any, region: Box) -> Any:
        return chart if chart == _TABLES else self.set.enclose(chart, region)

    def judge(self, enclosure: Any, cell: Box) -> Any:
        if enclosure == _TABLES:
            return self._judge_tables(*cell[0])
        if enclosure is None and (fails := broken_assumption(self.claim) or self._larger_miss()):
            return Breach(fails)
        return self.set.judge(enclosure, cell)

    def _larger_miss(self) -> str | None:
        """The claim's miss bounds z₀, which is e₁ + ν, and the miss of the next prediction."""
        assert self.claim.dt is not None
        h = exact(self.claim.dt)
        width = max(max(abs(x), abs(x + h * y)) for x, y in self.set.vertices)
        largest = width + exact(self.claim.acceleration) * h * h / 2 + self.set.exact_noise
        return None if largest <= exact(self.claim.miss) else "every miss within the claim's"

    def _judge_tables(self, start: float, stop: float) -> Any:
        """For the innovations that `Invariance` numbers from ``start`` to ``stop``."""
        if self.set.at(start).miss > self.claim.miss:
            return HOLDS
        if math.isinf(stop):
            return 0
        low, high = self.set.at(start).miss, self.set.at(stop).miss
        looked_up = self._table_gains(low, high)
        rows = zip(looked_up, self._gains(start), self._gains(stop), strict=True)
        for (table, one, other), floor in zip(rows, self.claim.gain_floors, strict=True):
            if not self._is_near(table, one.union(other), high, floor):
                return self._breach(stop) or 0
        return HOLDS

    def _is_near(self, table: tuple[float, float], gain: arb, miss: arb, floor: float) -> bool:
        """Whether |table − gain|·m ≤ share·gain·m + floor, for every m from 0 to ``miss``."""
        share = arb(self.claim.gain_error)
        above = table[1] - (1 + share) * gain.lower()
        below = (1 - share) * gain.upper() - table[0]
        return above * miss <= floor and below * miss <= floor

    def _breach(self, t: float) -> Breach | None:
        """A failure, if the tables are certainly too far off at this innovation."""
        miss = self.set.at(t).miss
        if not miss <= self.claim.miss:
            return None
        rows = self._table_gains(miss, miss), self._gains(t), self.claim.gain_floors
        for (least, most), gain, floor in zip(*rows, strict=True):
            distance = (least - gain).max(gain - most)
            if (distance - self.claim.gain_error * gain) * miss > floor:
                return Breach(f"the tables' error at a miss of {float(miss):.6g}")
        return None

    def _gains(self, t: float) -> tuple[arb, arb]:
        """The exact G₁ and G₂. At a miss of 0 it is enough that they lie between 0 and 1."""
        if t == 0:
            return (arb(0).union(1),) * 2
        g = self.set.at(t)
        return g.g1 / g.miss, arb(self.claim.dt or 0) * g.g2 / g.miss

    def _table_gains(self, low: arb, high: arb) -> list[tuple[float, float]]:
        """The least and the largest of each gain, over the misses from ``low`` to ``high``."""
        anything, tables = [(0.0, 1.0)] * 2, self.claim.tables
        if not (low > 2 * TINY and high < 1 / TINY):
            return anything
        # One more on each side covers the rounding here, and that of a wider type to float.
        first, last = rough_log(float(low.lower())) - 1, rough_log(float(high.upper())) + 1
        if last - first > _WIDEST:
            return anything
        # The logarithm grows with the rough one, but for a jump at each multiple of 256.
        jumps = range(first + 256 - first % 256, last + 1, 256)
        sizes = [tables.log(rough) for rough in (first, last, *jumps, *(j - 1 for j in jumps))]
        places = range(tables.place(min(sizes)), tables.place(max(sizes)) + 1)
        columns = ([self.gain(place, column) for place in places] for column in (0, 1))
        return [(min(gains), max(gains)) for gains in columns]
