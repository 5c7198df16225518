"""That the implicit step at order 3 cannot leave a set of convex slices.

``peak_step`` has the step, e ↦ A·e + p − g. The certificate has a set for each stage of it, and the
proof is four inclusions:

    A·invariant ⊂ coasted,    all p ⊂ lens,    coasted + lens ⊂ predicted,
    x − g ∈ invariant for all x in predicted and all corrections g with |w + g₁ − x₁| ≤ N.

All sets share the normals of their slices' sides, and their heights are piecewise linear in e₁. So
each inclusion is one linear inequality for each normal, on polygons that the knots of the target
cut up, and it is enough to check it at their corners. The corners are found in rational numbers,
and Arb compares the heights there. Nothing is subdivided: a box is one slab or one piece.

All sets and the step are odd, so only the images with e₁ ≥ 0 need checking.
"""

import functools
import itertools
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from flint import arb, arb_mat, fmpq

from hdiff_jax._proof.subdivision import HOLDS, STUCK, Box, Strip

from .certificate import Breach
from .sliced_certificate import SlicedCertificate, Table
from .step import Curve, Piece, Vector, exact, lens_generators

_ZERO, _ONE = fmpq(0), fmpq(1)

Finding = Breach | str
Edge = tuple[Vector, Vector]


class _Set:
    """A table and its mirror image, from the lowest e₁ to the highest."""

    def __init__(self, table: Table) -> None:
        half = len(table.heights[0]) // 2
        mirrored = [row[half:] + row[:half] for row in table.heights[:0:-1]]
        self.heights = [*mirrored, *table.heights]
        self.rows = [arb_mat([list(row)]) for row in self.heights]
        self.upper_knots = [exact(x) for x in table.knots]
        self.knots = [-x for x in self.upper_knots[:0:-1]] + self.upper_knots
        self.reach = self.knots[-1]

    def at(self, x: fmpq) -> arb_mat:
        """The heights of the slice at e₁ = x, as a row."""
        i = bisect_left(self.knots, x)
        if self.knots[i] == x:
            return self.rows[i]
        share = (x - self.knots[i - 1]) / (self.knots[i] - self.knots[i - 1])
        return _between(self.rows[i - 1], self.rows[i], share)

    def corners(self, edges: Iterable[Edge]) -> list[Vector]:
        """The ends of the edges and their crossings of knots, for a first entry e₁ ≥ 0."""
        points: list[Vector] = []
        for a, b in edges:
            low, high = sorted((a[0], b[0]))
            first, last = bisect_right(self.upper_knots, low), bisect_left(self.upper_knots, high)
            points += (a, b)
            for knot in self.upper_knots[first:last]:
                points.append(_along(a, b, (knot - a[0]) / (b[0] - a[0])))
        return [point for point, _ in itertools.groupby(sorted(points)) if point[0] >= 0]


class _Move(NamedTuple):
    """One end of a family of moves, along which all four entries vary linearly.

    A slice at ``low`` ≤ e₁ ≤ ``high`` moves by ``shift`` in e₁, and its heights by ``rise``.
    """

    low: fmpq
    high: fmpq
    shift: fmpq
    rise: arb_mat


class Inclusions:
    """The problem for a `SlicedCertificate`. A chart is the name of a check, and an index."""

    def __init__(self, claim: SlicedCertificate) -> None:
        self.claim, self.h, self.noise = claim, exact(claim.dt), exact(claim.noise)
        self.normals = [(exact(a), exact(b)) for a, b in claim.normals]
        self.directions = arb_mat([list(normal) for normal in claim.normals]).transpose()
        self.spreads = arb_mat([[abs(a), abs(b)] for a, b in claim.normals]).transpose()
        self.invariant, self.coasted = _Set(claim.invariant), _Set(claim.coasted)
        self.lens, self.predicted = _Set(claim.lens), _Set(claim.predicted)
        self.curve = Curve(claim.d, claim.gains, claim.dt)
        self.vertices = functools.lru_cache(2)(self._vertices)

    def domain(self) -> list[Strip]:
        counts = {
            "shape": 1,
            "lens": len(self.normals),
            "correction": len(self.claim.innovations) - 1,
            "sum": len(self.lens.knots) - 1,
            "coasting": len(self.invariant.knots) - 1,
        }
        return [Strip((name, i), (), [()]) for name, count in counts.items() for i in range(count)]

    def enclose(self, chart: tuple[str, int], region: Box) -> Iterator[Finding]:
        name, index = chart
        check: Callable[[int], Iterator[Finding]] = getattr(self, f"_check_{name}")
        return check(index)

    def judge(self, failures: Iterator[Finding], cell: Box) -> Finding:
        return next(failures, HOLDS)

    def _check_shape(self, _: int) -> Iterator[Finding]:
        """That the set holds every start at rest and lies within the peak."""
        claim, invariant = self.claim, self.invariant
        if invariant.reach < self.noise:
            yield Breach("the start at rest")
            return
        at_rest = invariant.corners([((_ZERO,), (self.noise,))])
        yield from _inside(
            invariant, at_rest, lambda _: self._heights_of(0, 0), "the start at rest"
        )
        peak = exact(claim.peak)
        for i in range(len(invariant.knots)):
            if any(vertex[claim.output] > peak for vertex in self.vertices(i)):
                yield Breach("set <= peak")
        # The miss w + g₁ grows along the curve, so no later innovation is within the noise's reach.
        if not self.curve.miss(claim.innovations[-1]) > self.predicted.reach + self.noise:
            yield Breach("that the innovations cover every miss")

    def _check_lens(self, k: int) -> Iterator[Finding]:
        """The zonotope, seen along side k, is a polygon. Its top takes the steepest rise first."""
        a, b = self.normals[k]
        generators = lens_generators(self.h, exact(self.claim.jerk))
        steps = [(x, a * y + b * z) for x, y, z in generators]
        slanted = sorted((step for step in steps if step[0] > 0), key=lambda s: -s[1] / s[0])
        upright = sum((abs(y) for x, y in steps if x == 0), _ZERO)
        run, rise = (sum((step[i] for step in slanted), _ZERO) for i in (0, 1))
        top: list[Vector] = [(-run, upright - rise)]
        for x, y in slanted:
            top.append((top[-1][0] + 2 * x, top[-1][1] + 2 * y))
        for x, y in self.lens.corners(itertools.pairwise(top)):
            if x > self.lens.reach or not self.lens.at(x)[0, k] >= y:
                yield Breach("the enclosure of the lens")

    def _check_coasting(self, i: int) -> Iterator[Finding]:
        """The slab between knots i and i + 1.

        A line in a slice along which (A·e)₁ is constant meets the closed path through the slice's
        vertices on both sides of any point of the slice, since that path winds round the point.
        So it is enough to check the faces that the path sweeps. They are flat, and their edges are
        the two paths at the knots, and the rungs between them.
        """
        h = self.h
        left, right = (
            [(x + h * y + h * h * z / 2, y + h * z, z) for x, y, z in self.vertices(j)]
            for j in (i, i + 1)
        )
        edges = [*zip(left, right, strict=True), *_around(left)]
        if i + 2 == len(self.invariant.knots):  # The other paths are the next slab's.
            edges += _around(right)
        corners = self.coasted.corners(edges)
        yield from _inside(self.coasted, corners, lambda e: self._heights_of(*e[1:]), "coasting")

    def _check_sum(self, i: int) -> Iterator[Finding]:
        """The slab of the lens between knots i and i + 1. The heights of a sum add up."""
        reach = self.coasted.reach
        first, last = (
            _Move(-reach, reach, self.lens.knots[j], self.lens.rows[j]) for j in (i, i + 1)
        )
        yield from _moved(self.coasted, first, last, self.predicted, "the sum with the lens")

    def _check_correction(self, i: int) -> Iterator[Finding]:
        """The piece of the curve between innovations i and i + 1, and its mirror image."""
        piece = self.curve.piece(*self.claim.innovations[i : i + 2])
        for sign in (1, -1):
            first, last = (self._move(piece, sign, end) for end in (piece.start, piece.end))
            yield from _moved(self.predicted, first, last, self.invariant, "invariance of the set")

    def _move(self, piece: Piece, sign: int, end: Vector) -> _Move:
        w, g1, g2, g3 = (sign * entry for entry in end)
        window = self.noise + piece.slack[0]
        slack = arb_mat([[arb(piece.slack[2]), arb(piece.slack[3])]]) * self.spreads
        return _Move(w + g1 - window, w + g1 + window, -g1, slack - self._heights_of(g2, g3))

    def _heights_of(self, e2: fmpq | int, e3: fmpq | int) -> arb_mat:
        """The height of a point along each normal, as a row."""
        return arb_mat([[arb(e2), arb(e3)]]) * self.directions

    def _vertices(self, i: int) -> list[Vector]:
        """Where each side of the invariant set's slice i meets the next. Their hull holds it."""
        x = self.invariant.knots[i]
        sides = [
            (*normal, exact(height))
            for normal, height in zip(self.normals, self.invariant.heights[i], strict=True)
        ]
        vertices: list[Vector] = []
        for (a, b, p), (c, d, q) in _around(sides):
            determinant = a * d - b * c
            vertices.append((x, (p * d - q * b) / determinant, (q * a - p * c) / determinant))
        return vertices


def _moved(source: _Set, first: _Move, last: _Move, target: _Set, name: str) -> Iterator[Finding]:
    """Failures of the moves from ``first`` to ``last`` to take the source into the target.

    A point is (e₁ after the move, e₁ before it, the share of the way from ``first`` to ``last``).
    """

    def above_low(point: Vector) -> fmpq:
        return point[1] - first.low - point[2] * (last.low - first.low)

    def below_high(point: Vector) -> fmpq:
        return first.high + point[2] * (last.high - first.high) - point[1]

    def heights(point: Vector) -> arb_mat:
        return source.at(point[1]) + _between(first.rise, last.rise, point[2])

    edges: list[Edge] = []
    for left, right in itertools.pairwise(source.knots):
        if right < min(first.low, last.low) or left > max(first.high, last.high):
            continue
        rectangle: list[Vector] = [(x + first.shift, x, _ZERO) for x in (left, right)]
        rectangle += [(x + last.shift, x, _ONE) for x in (right, left)]
        edges += _around(_clipped(_clipped(rectangle, above_low), below_high))
    return _inside(target, target.corners(edges), heights, name)


def _inside(
    target: _Set, points: Iterable[Vector], heights: Callable[[Vector], arb_mat], name: str
) -> Iterator[Finding]:
    """Failures of points, which begin with e₁ and have these heights, to lie in the target."""
    for point in points:
        if point[0] > target.reach:
            yield Breach(f"{name}, beyond the last knot,")
            continue
        room = (target.at(point[0]) - heights(point)).entries()
        zero = arb(0)
        if not all(map(zero.__le__, room)):
            outside = any(map(zero.__gt__, room))
            yield Breach(f"{name}, at e1 = {float(point[0]):.6g},") if outside else STUCK


def _clipped(polygon: Sequence[Vector], side: Callable[[Vector], fmpq]) -> list[Vector]:
    """The part of a convex polygon on which the linear function ``side`` is not negative."""
    kept = []
    for a, b in _around(polygon):
        here, there = side(a), side(b)
        if here >= 0:
            kept.append(a)
        if here * there < 0:
            kept.append(_along(a, b, here / (here - there)))
    return kept


def _around(points: Sequence[Vector]) -> list[Edge]:
    """The edges of a closed path."""
    return list(zip(points, [*points[1:], *points[:1]], strict=True))


def _along(a: Vector, b: Vector, share: fmpq) -> Vector:
    return tuple(p + share * (q - p) for p, q in zip(a, b, strict=True))


def _between(a: arb_mat, b: arb_mat, share: fmpq) -> arb_mat:
    if share == 0 or share == 1:
        return b if share == 1 else a
    return a + (b - a) * arb(share)
