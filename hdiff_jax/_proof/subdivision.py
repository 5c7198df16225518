"""Branch and bound, for every kind of claim: cover its domain with boxes on which it holds.

The domain comes in charts. A box is a region of a chart times a cell, and the boxes of a strip
share their region, so that what depends on the region alone is enclosed once. Only this module
makes boxes. It drops one when the problem accepts it, and otherwise keeps both of its halves.
"""

import math
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from flint import ctx

# Bits. The slope of a spline between knots 1e-16 apart keeps 20 digits. Too few bits could leave a
# claim undecided, but never decide it wrongly.
PRECISION = 128
# A strip with more cells waiting gives some up, so that other processes can take them.
_MAX_CELLS = 512

Interval = tuple[float, float]
Box = tuple[Interval, ...]

HOLDS, STUCK = "holds", "stuck"


class Strip(NamedTuple):
    """The boxes ``region`` × cell of one chart, for each of the ``cells``."""

    chart: Any
    region: Box
    cells: Sequence[Box]


class Inequalities(Protocol):
    """An inequality to be proved. It is made and used at the working precision."""

    def domain(self) -> Iterable[Strip]:
        """Strips that together hold every point at which the inequality is claimed."""

    def enclose(self, chart: Any, region: Box) -> Any:
        """Whatever `judge` needs to know of a region."""

    def judge(self, enclosure: Any, cell: Box) -> Any:
        """`HOLDS` on the whole box; or the axis of (*region, *cell) to cut; or a counterexample."""


class Outcome(NamedTuple):
    """The end of some work. The strips that it began with hold if those that are ``left`` do."""

    boxes: int
    left: list[Strip]
    failure: Any = None  # a counterexample, or `STUCK`; the rest then means nothing


def subdivide(
    problem: Inequalities, strips: Iterable[Strip], budget: int, seconds: float
) -> Outcome:
    """Examine at most ``budget`` boxes, and begin no further strip after so many ``seconds``.

    Wide boxes go first, so that a false claim meets a counterexample before the border of the set
    on which it fails is resolved.
    """
    queue, boxes, deadline = deque(strips), 0, time.monotonic() + seconds
    with ctx.workprec(PRECISION):
        while queue and (boxes == 0 or time.monotonic() < deadline):
            for finding in _examine(problem, queue.popleft(), queue):
                if boxes == budget:
                    return Outcome(boxes, [], STUCK)
                boxes += 1
                if finding is not None:
                    return Outcome(boxes, [], finding)
    return Outcome(boxes, list(queue))


def _examine(problem: Inequalities, strip: Strip, queue: deque[Strip]) -> Iterator[Any]:
    """A failure or None for each box. What remains to be proved of the strip joins the queue."""
    chart, region, cells = strip.chart, strip.region, deque(strip.cells)
    enclosure, unproved, axes = problem.enclose(chart, region), [], Counter[int]()
    while cells:
        if len(cells) > _MAX_CELLS:
            queue.append(Strip(chart, region, [cells.pop() for _ in range(_MAX_CELLS // 2)]))
        cell = cells.popleft()
        finding = problem.judge(enclosure, cell)
        if type(finding) is not int:
            yield None if finding is HOLDS else finding or STUCK
            continue
        yield None
        if finding >= len(region) and (parts := _halves(cell, finding - len(region))):
            cells += parts
        else:
            unproved.append(cell)
            axes[finding if finding < len(region) else 0] += 1
    if unproved:
        if not (parts := _halves(region, axes.most_common(1)[0][0])):
            yield STUCK
        queue += (Strip(chart, part, unproved) for part in parts)


def _halves(box: Box, axis: int) -> tuple[Box, ...]:
    """Two boxes that make up this one, or none if floats are too coarse to cut it."""
    if not box:
        return ()  # With one state, the sphere is two points.
    low, high = box[axis]
    if not low < (cut := middle(low, high)) < high:
        return ()
    return tuple((*box[:axis], half, *box[axis + 1 :]) for half in ((low, cut), (cut, high)))


def middle(low: float, high: float) -> float:
    """Where an interval is cut. A tail is cut at twice its finite end."""
    if math.isinf(low) or math.isinf(high):
        return 2 * min(low, high, key=abs)
    return (low + high) / 2


def centre(box: Box) -> Box:
    """The point in the middle of a box, as a box."""
    return tuple((middle(*side),) * 2 for side in box)
