"""The prover of a peak at order 3: that the implicit step cannot leave a set of convex slices.

``sliced_step`` has the step, e ↦ A·e + p − g, and its innovation w. The certificate has a set for
each stage of it, and the proof is four inclusions:

    coasting:     A·invariant ⊂ coasted,
    lens:         all p ⊂ lens,
    sum:          coasted + lens ⊂ predicted,
    correction:   x − g ∈ invariant, for all x in predicted and all g with |w + g₁ − x₁| ≤ N.

``sliced_geometry`` decides each at the corners of polygons, so nothing is subdivided. A box is one
normal, one *slab* between two knots of a set, or one piece of the curve of corrections.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

from flint import arb, arb_mat, fmpq

from hdiff_jax._proof.conversions import exact
from hdiff_jax._proof.subdivision import HOLDS, Box, Failure, Judge, Part, Strip

from .certificate import Breach
from .sliced_certificate import SlicedCertificate
from .sliced_geometry import SliceMove, WholeSet, around, moved_outside, outside
from .sliced_step import Curve, CurvePoint, Vector, lens_generators

_ZERO = fmpq(0)


class SlicedInvariance:
    """The inequalities of a `SlicedCertificate`. Each ``_check_…`` yields the failures of a box."""

    def __init__(self, claim: SlicedCertificate) -> None:
        self._claim = claim
        self._h = exact(claim.dt)
        self._noise = exact(claim.noise)
        self._curve = Curve(claim.d, claim.gains, claim.dt)

        self._normals = [(exact(a), exact(b)) for a, b in claim.normals]
        # (2, normals): the normals as columns, and the sizes of their entries.
        self._directions = arb_mat([list(normal) for normal in claim.normals]).transpose()
        self._spreads = arb_mat([[abs(a), abs(b)] for a, b in claim.normals]).transpose()

        self._invariant = WholeSet(claim.invariant)
        self._coasted = WholeSet(claim.coasted)
        self._lens = WholeSet(claim.lens)
        self._predicted = WholeSet(claim.predicted)
        # A slab has two slices, and shares each with a neighbour.
        self._vertices = functools.lru_cache(2)(self._find_vertices)

    def domain(self) -> list[Strip]:
        counts = {
            "shape": 1,
            "lens": len(self._normals),
            "correction": len(self._claim.innovations) - 1,
            "sum": len(self._lens.knots) - 1,
            "coasting": len(self._invariant.knots) - 1,
        }
        return [Strip(Part(name, i)) for name, count in counts.items() for i in range(count)]

    def judge_of(self, part: Part, region: Box) -> Judge:
        checks: dict[str, Callable[[int], Iterator[Failure]]] = {
            "shape": lambda _: self._check_shape(),
            "lens": self._check_lens,
            "correction": self._check_correction,
            "sum": self._check_sum,
            "coasting": self._check_coasting,
        }
        check = checks[part.condition]
        return lambda _: next(check(part.number), HOLDS)

    def _check_shape(self) -> Iterator[Failure]:
        """That the set holds every start at rest and lies within the peak."""
        claim, invariant = self._claim, self._invariant
        if invariant.reach < self._noise:
            yield Breach("the start at rest")
            return
        starts = ((_ZERO,), (self._noise,))  # the edge from e₁ = 0 to N, with e₂ = e₃ = 0
        at_rest = self._heights_of(_ZERO, _ZERO)
        yield from outside(invariant, [starts], lambda _: at_rest, "the start at rest")

        peak = exact(claim.peak)
        for i in range(len(invariant.knots)):
            if any(vertex[claim.output] > peak for vertex in self._vertices(i)):
                yield Breach("set <= peak")

        # The miss w + g₁ grows along the curve, so no later innovation is within the noise's reach.
        if not self._curve.miss(claim.innovations[-1]) > self._predicted.reach + self._noise:
            yield Breach("that the innovations cover every miss")

    def _check_lens(self, k: int) -> Iterator[Failure]:
        """In the plane of e₁ and the height along normal k, the zonotope is a polygon."""
        a, b = self._normals[k]
        generators = lens_generators(self._h, exact(self._claim.jerk))
        top = _top_of_zonotope([(e1, a * e2 + b * e3) for e1, e2, e3 in generators])
        for e1, height in self._lens.corners(itertools.pairwise(top)):
            if e1 > self._lens.reach or not self._lens.at(e1)[0, k] >= height:
                yield Breach("the enclosure of the lens")

    def _check_coasting(self, i: int) -> Iterator[Failure]:
        """The slab of the invariant set between knots i and i + 1.

        A line in a slice along which (A·e)₁ is constant meets the closed path through the slice's
        vertices on both sides of any point of the slice, since that path winds round the point.
        So it is enough to check the faces that the path sweeps. They are flat, and their edges are
        the two paths at the knots, and the rungs between them.
        """
        left = [self._coast(vertex) for vertex in self._vertices(i)]
        right = [self._coast(vertex) for vertex in self._vertices(i + 1)]
        rungs = list(zip(left, right, strict=True))
        edges = rungs + around(left)
        is_last_slab = i + 2 == len(self._invariant.knots)
        if is_last_slab:  # Any other's right path is the left one of the next.
            edges += around(right)
        return outside(self._coasted, edges, lambda e: self._heights_of(*e[1:]), "coasting")

    def _coast(self, e: Vector) -> Vector:
        """A·e."""
        e1, e2, e3 = e
        h = self._h
        return e1 + h * e2 + h * h * e3 / 2, e2 + h * e3, e3

    def _check_sum(self, i: int) -> Iterator[Failure]:
        """The slab of the lens between knots i and i + 1. The heights of a sum add up."""
        reach = self._coasted.reach
        first, last = (
            SliceMove(-reach, reach, shift=self._lens.knots[j], rise=self._lens.rows[j])
            for j in (i, i + 1)
        )
        return moved_outside(self._coasted, first, last, self._predicted, "the sum with the lens")

    def _check_correction(self, i: int) -> Iterator[Failure]:
        """The piece of the curve between innovations i and i + 1, and its mirror image."""
        piece = self._curve.piece(*self._claim.innovations[i : i + 2])
        for sign in (1, -1):
            first = self._correction_move(piece.start, sign, piece.slack)
            last = self._correction_move(piece.end, sign, piece.slack)
            yield from moved_outside(
                self._predicted, first, last, self._invariant, "invariance of the set"
            )

    def _correction_move(self, end: CurvePoint, sign: int, slack: CurvePoint) -> SliceMove:
        """Take g off each slice within N of its miss, with room for the slack of the piece."""
        w, g1, g2, g3 = (sign * entry for entry in end)
        miss = w + g1
        window = self._noise + slack.w
        room = arb_mat([[arb(slack.g2), arb(slack.g3)]]) * self._spreads
        rise = room - self._heights_of(g2, g3)
        return SliceMove(miss - window, miss + window, shift=-g1, rise=rise)

    def _heights_of(self, e2: fmpq, e3: fmpq) -> arb_mat:
        """The height of a point along each normal, as a row."""
        return arb_mat([[arb(e2), arb(e3)]]) * self._directions

    def _find_vertices(self, i: int) -> list[Vector]:
        """Where each side of the invariant set's slice i meets the next. Their hull holds it."""
        e1 = self._invariant.knots[i]
        sides = [
            (*normal, exact(height))
            for normal, height in zip(self._normals, self._invariant.heights[i], strict=True)
        ]
        vertices: list[Vector] = []
        # Cramer's rule, for a·e₂ + b·e₃ = p and c·e₂ + d·e₃ = q.
        for (a, b, p), (c, d, q) in around(sides):
            determinant = a * d - b * c
            vertices.append((e1, (p * d - q * b) / determinant, (q * a - p * c) / determinant))
        return vertices


def _top_of_zonotope(generators: list[tuple[fmpq, fmpq]]) -> list[Vector]:
    """The upper edge of all sums of vectors (x, y) with x ≥ 0, times factors from −1 to 1.

    It begins with every slanted vector at −1, and each upright one pointing up. The slanted ones
    then turn to 1, the steepest first.
    """
    slanted = sorted(((x, y) for x, y in generators if x > 0), key=lambda v: -v[1] / v[0])
    upright = sum((abs(y) for x, y in generators if x == 0), _ZERO)
    x = -sum((run for run, _ in slanted), _ZERO)
    y = upright - sum((rise for _, rise in slanted), _ZERO)
    top: list[Vector] = [(x, y)]
    for run, rise in slanted:
        x += 2 * run
        y += 2 * rise
        top.append((x, y))
    return top
