"""Inclusions between sets of convex slices, decided at finitely many corners.

A slice is a polygon in (e₂, e₃), given by its *heights* along normals that all sets share. The
heights of a set are piecewise linear in e₁. Suppose that points, too, have an e₁ and heights that
are linear on some polygon of parameters. The target's knots cut that polygon into pieces, on each
of which the room between the two heights is linear. So it is enough to check their corners.

The corners are found in rational numbers, and Arb compares the heights there. Heights are rows of
one entry for each normal. All sets and the step are odd, so only points with e₁ ≥ 0 are checked.
"""

import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from flint import arb, arb_mat, fmpq

from hdiff_jax._proof.affine import ZERO
from hdiff_jax._proof.conversions import exact
from hdiff_jax._proof.subdivision import STUCK, Failure

from .certificate import Breach
from .sliced_certificate import SlicedSet
from .sliced_step import Vector

Edge: TypeAlias = tuple[Vector, Vector]


class WholeSet:
    """A `SlicedSet` with its mirror image, from the lowest e₁ to the highest.

    Attributes:
        knots: the e₁ of each slice, from −``reach`` to ``reach``.
        heights, rows: those of each slice, as floats and as a matrix of one row.
    """

    def __init__(self, upper_half: SlicedSet) -> None:
        self._upper_knots = [exact(x) for x in upper_half.knots]
        self.knots = [-x for x in reversed(self._upper_knots[1:])] + self._upper_knots
        self.reach = self.knots[-1]
        # The second half of the normals is minus the first, so a mirror image swaps the halves.
        half = len(upper_half.heights[0]) // 2
        mirrored = [row[half:] + row[:half] for row in reversed(upper_half.heights[1:])]
        self.heights = [*mirrored, *upper_half.heights]
        self.rows = [arb_mat([list(row)]) for row in self.heights]

    def at(self, x: fmpq) -> arb_mat:
        """The heights of the slice at e₁ = x, for |x| ≤ ``reach``."""
        i = bisect_left(self.knots, x)
        if self.knots[i] == x:
            return self.rows[i]
        share = (x - self.knots[i - 1]) / (self.knots[i] - self.knots[i - 1])
        return _between(self.rows[i - 1], self.rows[i], share)

    def corners(self, edges: Iterable[Edge]) -> list[Vector]:
        """The ends of some edges and their crossings of knots, each once, where e₁ ≥ 0.

        A point is e₁, followed by any other entries that are linear along an edge.
        """
        knots = self._upper_knots
        points: list[Vector] = []
        for a, b in edges:
            low, high = sorted((a[0], b[0]))
            crossed = knots[bisect_right(knots, low) : bisect_left(knots, high)]
            points += (a, b)
            points += (_along(a, b, (knot - a[0]) / (b[0] - a[0])) for knot in crossed)
        return [point for point, _ in itertools.groupby(sorted(points)) if point[0] >= 0]


class SliceMove(NamedTuple):
    """Each slice at ``low`` ≤ e₁ ≤ ``high`` moves by ``shift`` in e₁, its heights by ``rise``."""

    low: fmpq
    high: fmpq
    shift: fmpq
    rise: arb_mat


def moved_outside(
    source: WholeSet, first: SliceMove, last: SliceMove, target: WholeSet, name: str
) -> Iterator[Failure]:
    """Failures of the moves from ``first`` to ``last`` to take the source into the target.

    All four entries of a move vary linearly from the one to the other. A point here is (e₁ after
    the move, e₁ before it, the share of the way from ``first`` to ``last``). Each slab of the
    source is a rectangle of such points, of which the moves' limits on e₁ leave a polygon.
    """

    def above_low(point: Vector) -> fmpq:
        _, before, share = point
        return before - first.low - share * (last.low - first.low)

    def below_high(point: Vector) -> fmpq:
        _, before, share = point
        return first.high + share * (last.high - first.high) - before

    def heights(point: Vector) -> arb_mat:
        _, before, share = point
        return source.at(before) + _between(first.rise, last.rise, share)

    edges: list[Edge] = []
    for left, right in itertools.pairwise(source.knots):
        if right < min(first.low, last.low) or left > max(first.high, last.high):
            continue
        rectangle: list[Vector] = [(x + first.shift, x, fmpq(0)) for x in (left, right)]
        rectangle += [(x + last.shift, x, fmpq(1)) for x in (right, left)]
        polygon = _clipped(_clipped(rectangle, above_low), below_high)
        edges += around(polygon)
    return outside(target, edges, heights, name)


def outside(
    target: WholeSet, edges: Iterable[Edge], heights: Callable[[Vector], arb_mat], name: str
) -> Iterator[Failure]:
    """Failures of the polygons with these edges to lie in the target, under the given ``name``.

    A point begins with its e₁, and ``heights`` is linear on each polygon.
    """
    for point in target.corners(edges):
        e1 = point[0]
        if e1 > target.reach:
            yield Breach(f"{name}, beyond the last knot,")
            continue
        room = (target.at(e1) - heights(point)).entries()
        if all(map(ZERO.__le__, room)):  # This is the innermost loop of the proof.
            continue
        is_outside = any(x < 0 for x in room)
        yield Breach(f"{name}, at e1 = {float(e1):.6g},") if is_outside else STUCK


def around(points: Sequence[Vector]) -> list[Edge]:
    """The edges of a closed path."""
    return list(zip(points, [*points[1:], *points[:1]], strict=True))


def _clipped(polygon: Sequence[Vector], side: Callable[[Vector], fmpq]) -> list[Vector]:
    """The part of a convex polygon on which the linear function ``side`` is not negative."""
    kept = []
    for a, b in around(polygon):
        here, there = side(a), side(b)
        if here >= 0:
            kept.append(a)
        if here * there < 0:
            kept.append(_along(a, b, here / (here - there)))
    return kept


def _along(a: Vector, b: Vector, share: fmpq) -> Vector:
    """The point at this share of the way from a to b."""
    return tuple(p + share * (q - p) for p, q in zip(a, b, strict=True))


def _between(a: arb_mat, b: arb_mat, share: fmpq) -> arb_mat:
    """The same for heights. At the ends it is exact, so that a set can touch its target."""
    if share == 0:
        return a
    if share == 1:
        return b
    return a + (b - a) * arb(share)
