"""The set S of a claim at order 2, and the upper edge of its prediction, in exact fractions.

S is |e₁| ≤ X, −U(−e₁) ≤ e₂ ≤ U(e₁), for a polyline U. A step of length h first predicts: it shears
S by (e₁, e₂) ↦ (e₁ + h·e₂, e₂), and adds the *lens* of all ∫(h − s, 1)·δ ds with |δ| ≤ D, which is
what the signal's acceleration can do between two samples.
"""

import itertools
from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from flint import arb, fmpq

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof.conversions import exact

from .certificate import PeakCertificate

# The chords that stand for the upper edge of the lens. With more, `lens_sag` is smaller, and the
# prediction has more segments to check.
_CHORDS = 128
# Five for each vertex that a file may hold. A jagged edge could add all the chords at every vertex.
_MAX_SEGMENTS = 200_000

Point: TypeAlias = tuple[fmpq, fmpq]


class Segment(NamedTuple):
    """y = height + slope·x, from x = left to right."""

    left: arb
    right: arb
    slope: arb
    height: arb

    def part(self, start: float, stop: float) -> "Segment":
        """The piece between two shares of the way from left to right."""
        width = self.right - self.left
        return Segment(self.left + width * start, self.left + width * stop, self.slope, self.height)

    def lowest(self) -> arb:
        """The least y."""
        return self.height + (self.slope * self.left).min(self.slope * self.right)

    def highest(self) -> arb:
        """The largest y."""
        return self.height + (self.slope * self.left).max(self.slope * self.right)


class Polygon:
    """The set S, by the polyline U.

    Attributes:
        vertices: those of U, from left to right.
        exact_knots, knots: their e₁, from −X to X, as fractions and as balls.
        edges: edge i runs from knot i to knot i + 1.
    """

    def __init__(self, claim: PeakCertificate) -> None:
        self.vertices = [(exact(x), exact(y)) for x, y in zip(claim.e1, claim.e2, strict=True)]
        self.exact_knots = [x for x, _ in self.vertices]
        self.knots = [arb(x) for x in claim.e1]
        self.edges = [_segment(a, b) for a, b in itertools.pairwise(self.vertices)]

    def top(self, x: fmpq) -> fmpq:
        """U(x), for |x| ≤ X."""
        i = max(bisect_left(self.exact_knots, x), 1)
        (x0, y0), (x1, y1) = self.vertices[i - 1 : i + 1]
        return y0 + (y1 - y0) * (x - x0) / (x1 - x0)

    def predicted(self, h: fmpq, acceleration: fmpq) -> list[Segment]:
        """Segments whose upper envelope lies on or above the prediction of S.

        Each of their points is a true prediction, once it is moved right by up to `lens_sag`.
        """
        upper = [(x + h * y, y) for x, y in self.vertices]
        clockwise = upper + [(-x, -y) for x, y in upper]
        found = _top_of_sum(clockwise, _lens_top(h, acceleration))
        segments = [_segment(a, b) for a, b in itertools.islice(found, _MAX_SEGMENTS + 1)]
        if len(segments) > _MAX_SEGMENTS:
            raise InputError("the edge of this certificate's set is too jagged to check")
        return segments


def lens_sag(h: fmpq, acceleration: fmpq) -> fmpq:
    """How far the upper edge of the lens, a parabola, lies to the left of its chords at most."""
    return acceleration * h * h / (4 * _CHORDS**2)


def _lens_top(h: fmpq, acceleration: fmpq) -> list[Point]:
    """A concave polyline on or above the lens, from left to right.

    The upper edge of the lens has δ = −D at first, and δ = D for the last share s of the step. Its
    chords are moved left by the sag, and a level segment leads back to its highest point.
    """
    D = acceleration
    sag = lens_sag(h, D)
    shares = (fmpq(i, _CHORDS) for i in range(_CHORDS + 1))
    edge = [(D * h * h * (2 * s * s - 1) / 2, D * h * (2 * s - 1)) for s in shares]
    return [(x - sag, y) for x, y in edge] + [edge[-1]]


def _top_of_sum(clockwise: list[Point], lens: list[Point]) -> Iterator[tuple[Point, Point]]:
    """Segments whose upper envelope is that of a polygon plus a concave polyline.

    A highest point of a sum is a sum of two points with a common tangent. So it lies on an edge of
    the polygon plus the lens's corner for that edge's slope, or on a corner of the polygon plus a
    chord of the lens whose slope lies between those of the corner's two edges.
    """
    falls = [_fall(a, b) for a, b in itertools.pairwise(lens)]  # They increase.
    corners = [a for a, b in zip(clockwise, _turned(clockwise, 1), strict=True) if a != b]

    def plus(a: Point, i: int) -> Point:
        return a[0] + lens[i][0], a[1] + lens[i][1]

    for before, a, after in zip(_turned(corners, -1), corners, _turned(corners, 1), strict=True):
        if before[0] > a[0] > after[0]:  # Both edges run leftwards, so this is an underside.
            continue
        # The corners of the lens that touch the two edges. Where an edge does not run rightwards,
        # the tangent turns on to the vertical, and so to that end of the lens.
        first = bisect_left(falls, _fall(before, a)) if before[0] < a[0] else 0
        last = bisect_left(falls, _fall(a, after)) if a[0] < after[0] else len(falls)
        for i in range(first, last):
            yield plus(a, i), plus(a, i + 1)
        if a[0] < after[0]:
            yield plus(a, last), plus(after, last)


def _turned(loop: list[Point], by: int) -> list[Point]:
    """For each point of a closed path, the one so many places on."""
    return loop[by:] + loop[:by]


def _fall(a: Point, b: Point) -> fmpq:
    """Minus the slope from a to b."""
    return (a[1] - b[1]) / (b[0] - a[0])


def _segment(a: Point, b: Point) -> Segment:
    slope = -_fall(a, b)
    return Segment(arb(a[0]), arb(b[0]), arb(slope), height=arb(a[1] - slope * a[0]))
