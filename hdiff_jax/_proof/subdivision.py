"""Branch and bound, for every kind of claim: cover its domain with boxes on which it holds.

The domain comes in *parts*. A *box* of a part is a *region* times a *cell*, each a product of
intervals: for a gain, a region of states times a cell of inputs. The boxes of a *strip* share their
region, so that what depends on the region alone is enclosed once.

Only this module makes boxes. It drops one when the prover finds that it `HOLDS`, and otherwise
keeps both of its halves. So the boxes that were dropped and those that wait always tile the domain,
and the claim is proved when none wait. A prover's choice of where to cut cannot make that wrong.
"""

import enum
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Final, Literal, NamedTuple, Protocol, TypeAlias

from flint import ctx

# Bits. The slope of a spline between knots 1e-16 apart keeps 20 digits. Too few bits could leave a
# claim undecided, but never decide it wrongly.
PRECISION = 128
# A strip with more cells waiting gives half as many up, so that other processes can take them.
_MAX_CELLS = 512

Interval: TypeAlias = tuple[float, float]
Box: TypeAlias = tuple[Interval, ...]

# The real line as cells. `middle` cuts a tail at twice its finite end, which therefore is not 0.
WHOLE_LINE: Sequence[Box] = [
    ((-math.inf, -1.0),),
    ((-1.0, 0.0),),
    ((0.0, 1.0),),
    ((1.0, math.inf),),
]


class _Answer(enum.Enum):
    HOLDS = "the inequality holds on the whole box"
    STUCK = "nothing can be told, and cutting does not help"


HOLDS: Final = _Answer.HOLDS
STUCK: Final = _Answer.STUCK


class Refutation(Protocol):
    """A dataclass that says where Arb shows a claim to fail."""

    @property
    def fails(self) -> str:
        """The condition that does not hold."""


Failure: TypeAlias = Refutation | Literal[_Answer.STUCK]
# What a prover says of a box. An integer is the axis of (*region, *cell) across which to cut it.
Finding: TypeAlias = Literal[_Answer.HOLDS] | int | Failure
# The finding for each cell of one strip.
Judge: TypeAlias = Callable[[Box], Finding]


class Part(NamedTuple):
    """A part of a domain: the condition that is claimed on it, and which of several it is."""

    condition: str
    number: int = 0


class Strip(NamedTuple):
    """The boxes ``region`` × cell of one part, for each of the ``cells``.

    A box without sides is one point, so ``Strip(part)`` is a single check.
    """

    part: Part
    region: Box = ()
    cells: Sequence[Box] = ((),)


class Inequalities(Protocol):
    """A prover: the inequalities of one claim. It is made and used at the `working_precision`."""

    def domain(self) -> Iterable[Strip]:
        """Strips that together hold every point at which an inequality is claimed."""

    def judge_of(self, part: Part, region: Box) -> Judge:
        """Enclose what depends on the region alone, and return the judge of its cells."""


class Outcome(NamedTuple):
    """The end of some work on strips.

    Attributes:
        boxes: the number of boxes that were examined.
        left: strips whose proof would complete that of the given ones.
        failure: what ended the work early. With one, ``left`` means nothing.
    """

    boxes: int
    left: list[Strip]
    failure: Failure | None = None


def working_precision() -> AbstractContextManager[object]:
    """A context in which Arb computes with `PRECISION` bits."""
    return ctx.workprec(PRECISION)


def subdivide(
    prover: Inequalities, strips: Iterable[Strip], budget: int, seconds: float
) -> Outcome:
    """Examine at most ``budget`` boxes, and begin no further strip after so many ``seconds``.

    Wide boxes go first, so that a false claim meets a counterexample before the border of the set
    on which it fails is resolved.
    """
    queue = deque(strips)
    deadline = time.monotonic() + seconds
    boxes = 0
    with working_precision():
        while queue and (boxes == 0 or time.monotonic() < deadline):
            for failure in _examine(prover, queue.popleft(), queue):
                if boxes == budget:
                    return Outcome(boxes, [], STUCK)
                boxes += 1
                if failure is not None:
                    return Outcome(boxes, [], failure)
    return Outcome(boxes, list(queue))


def _examine(prover: Inequalities, strip: Strip, queue: deque[Strip]) -> Iterator[Failure | None]:
    """A failure or None for each box. What remains to be proved of the strip joins the queue.

    A cell is cut at once, as its halves have the same judge. The cells that need a smaller region
    wait, and the region is then cut once for them all, across the axis that most of them asked for.
    """
    part, region = strip.part, strip.region
    judge = prover.judge_of(part, region)
    cells = deque(strip.cells)
    unproved: list[Box] = []
    votes: Counter[int] = Counter()
    while cells:
        if len(cells) > _MAX_CELLS:
            given_up = [cells.pop() for _ in range(_MAX_CELLS // 2)]
            queue.append(Strip(part, region, given_up))
        cell = cells.popleft()
        finding = judge(cell)
        if finding is HOLDS:
            yield None
        elif isinstance(finding, int):
            yield None
            cuts_cell = finding >= len(region)
            halves = _halves(cell, finding - len(region)) if cuts_cell else ()
            if halves:
                cells += halves
            else:
                unproved.append(cell)
                # For a cell that is too thin to cut, a smaller region may still help.
                votes[0 if cuts_cell else finding] += 1
        else:
            yield finding or STUCK  # A judge that gives no answer has proved nothing.
    if unproved:
        [(axis, _)] = votes.most_common(1)
        halves = _halves(region, axis)
        if not halves:
            yield STUCK
        queue += (Strip(part, half, unproved) for half in halves)


def _halves(box: Box, axis: int) -> tuple[Box, ...]:
    """Two boxes that make up this one, or none if it has no side or floats are too coarse."""
    if not box:
        return ()
    low, high = box[axis]
    cut = middle(low, high)
    if not low < cut < high:
        return ()
    return with_side(box, axis, (low, cut)), with_side(box, axis, (cut, high))


def with_side(box: Box, axis: int, side: Interval) -> Box:
    """The box with another interval along one axis."""
    return (*box[:axis], side, *box[axis + 1 :])


def middle(low: float, high: float) -> float:
    """Where an interval is cut. A tail is cut at twice its finite end."""
    if math.isinf(low) or math.isinf(high):
        return 2 * min(low, high, key=abs)
    return (low + high) / 2


def centre(box: Box) -> Box:
    """The point in the middle of a box, as a box."""
    middles = (middle(low, high) for low, high in box)
    return tuple((x, x) for x in middles)
