"""That no admissible input leaves the set S: |e₁| ≤ X, −U(−e₁) ≤ e₂ ≤ U(e₁).

S and the dynamics are odd, so only U and X need checking. With the innovation w = e₁ + ν, let
u = k₁⌈w⌋^p₁ and v = k₂⌈w⌋^p₂.

In continuous time, every velocity (e₂ − u, δ − v) on the edge must point strictly inwards.

A step first predicts, which shears S and adds the lens of all ∫(h − s, 1)·δ ds. A predicted (x, y)
then moves to (x − g₁, y − g₂), where g = (h·u + h²·v, h·v) and |w + g₁ − x| ≤ N. That commutes with
vertical shifts, so it is enough to move the upper edge of the prediction, and find it below U.

A computed step may end a little off the exact one, by `StepErrors`. It then ends in a box around
the exact end, and the whole box must lie below U.

A moving start leaves |e₁| ≤ N and |e₂ − e₁/τ| ≤ N/τ + Dτ/2: the secant's slope is the mean speed,
which is within Dτ/2 of the last, plus the difference of two noises over τ. S must hold that too.

A box is a segment of the edge to be moved, times an interval of innovations.
"""

import functools
import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import Any, NamedTuple

from flint import arb, fmpq

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof.subdivision import HOLDS, STUCK, Box, Strip, middle

from .certificate import Breach, PeakCertificate

# The chords of the lens's upper edge, which lies at most D·h²/(4·128²) to their left.
_CHORDS = 128
_MAX_SEGMENTS = 200_000
# A box whose image is under more edges is cut first, so that the work for one box is bounded.
_MAX_EDGES = 12
_LINE: list[Box] = [((-math.inf, -1.0),), ((-1.0, 0.0),), ((0.0, 1.0),), ((1.0, math.inf),)]

Point = tuple[fmpq, fmpq]


class _Segment(NamedTuple):
    """y = height + slope·x from x = left to right."""

    left: arb
    right: arb
    slope: arb
    height: arb


class _Correction(NamedTuple):
    w: arb
    g1: arb  # u in continuous time
    g2: arb  # v
    miss: arb  # x + ν


class StepErrors(NamedTuple):
    """Bounds on how a computed step differs from the exact one, in the signal's units."""

    noise: fmpq = fmpq(0)  # added to N
    share: fmpq = fmpq(0)  # of each correction, g₁ and g₂
    e1: fmpq = fmpq(0)  # on top of that
    e2: fmpq = fmpq(0)
    secant: fmpq = fmpq(0)  # of the speed at a moving start's reset
    output: fmpq = fmpq(0)  # of the estimate that is read off the state


EXACT = StepErrors()


class Invariance:
    """The problem for a certificate that holds a set. ``errors`` are for a sampled one."""

    def __init__(self, claim: PeakCertificate, errors: StepErrors = EXACT) -> None:
        self.claim, self.errors = claim, errors
        self.exact_noise = exact(claim.noise) + errors.noise
        self.noise = arb(self.exact_noise)
        self.vertices = [(exact(x), exact(y)) for x, y in zip(claim.e1, claim.e2, strict=True)]
        self.knots = [arb(x) for x in claim.e1]
        self.edges = [_segment(*pair) for pair in itertools.pairwise(self.vertices)]
        self.sources, self.sag = self.edges, arb(0)
        if claim.dt is not None:
            h, most = exact(claim.dt), exact(claim.acceleration)
            sag = most * h * h / (4 * _CHORDS**2)
            found = itertools.islice(_predicted(self.vertices, h, most, sag), _MAX_SEGMENTS + 1)
            self.sources, self.sag = [_segment(*pair) for pair in found], arb(sag)
            if len(self.sources) > _MAX_SEGMENTS:
                raise InputError("the edge of this certificate's set is too jagged to check")
        self.at, self.ends = functools.cache(self._at), functools.cache(self._ends)

    def domain(self) -> list[Strip]:
        strips = [Strip(i, ((0.0, 1.0),), _LINE) for i in range(len(self.sources))]
        return [Strip(None, (), [()]), *strips]

    def enclose(self, chart: int | None, region: Box) -> _Segment | None:
        if chart is None:
            return None
        left, right, *line = self.sources[chart]
        low, high = (left + (right - left) * share for share in region[0])
        return _Segment(low, high, *line)

    def judge(self, source: _Segment | None, cell: Box) -> Any:
        if source is None:
            return self._judge_shape()
        ((start, stop),) = cell
        # The miss, w and g all grow with the parameter of the cell.
        if start > -math.inf and self.at(start).miss - self.noise > source.right:
            return HOLDS
        if stop < math.inf and self.at(stop).miss + self.noise < source.left:
            return HOLDS
        if math.isinf(stop - start):
            return 1
        targets, low, high = [source], self.at(start), self.at(stop)
        if self.claim.dt is not None:
            sideways = self._slack(low)[0].max(self._slack(high)[0])
            exact_left = (source.left - high.g1).max(low.w - self.noise).lower()
            exact_right = (source.right - low.g1).min(high.w + self.noise).upper()
            left, right = (exact_left - sideways).lower(), (exact_right + sideways).upper()
            if not self.knots[0] < left or not right < self.knots[-1]:
                return self._breach(source, None, middle(start, stop)) or 1
            # Cutting a box narrows its exact image, but not what the step's errors add to that.
            spanned = bisect_right(self.knots, exact_right) - bisect_left(self.knots, exact_left)
            if spanned >= _MAX_EDGES:
                return 0 if source.right - source.left > high.g1 - low.g1 else 1
            first, last = bisect_left(self.knots, left), bisect_right(self.knots, right)
            targets = self.edges[first - 1 : last]
        ends = self.ends(start, stop)
        for target in targets:
            if not self._is_below(source, target, ends):
                return self._breach(source, target, middle(start, stop)) or 1
        return HOLDS

    def _is_below(self, source: _Segment, target: _Segment, ends: list[_Correction]) -> bool:
        """Whether the excess, m·x + c + s·g₁ − g₂, is negative wherever x may be."""
        s, (m, c) = target.slope, self._excess(source, target)
        # m·x is largest where x meets a limit: of the segment, of the noise, or of the target.
        side, end = (1, source.right) if m > 0 else (-1, source.left)
        if not (m > 0 or m <= 0):
            side, end = 0, source.left.union(source.right)
        lowered = [self._lowered(g, s) for g in ends]
        rest = c + m * end
        if all(rest + s * g.g1 < g.g2 for g in lowered):
            return True
        rest = c + abs(m) * self.noise
        if self.claim.dt is None:
            return all(rest + m * g.w + s * g.g1 < g.g2 for g in ends)
        if all(rest + m * g.w + source.slope * g.g1 < g.g2 for g in lowered):
            return True
        # Here x is the target's end plus the computed g₁, so the source's slope weighs its error.
        lowered = [self._lowered(g, source.slope) for g in ends]
        rest = c + m * (target.right if side > 0 else target.left)
        if side != 0 and all(rest + source.slope * g.g1 < g.g2 for g in lowered):
            return True
        return self.errors is not EXACT and self._is_below_ends(source, target, ends)

    def _is_below_ends(self, source: _Segment, target: _Segment, ends: list[_Correction]) -> bool:
        """Whether the image is below the target's lower end, however far it is moved sideways.

        That is the worst case when x meets a limit, and an error of g₁ carries it to that end.
        """
        lowest = target.height + (target.slope * target.left).min(target.slope * target.right)
        lowered, slope = [self._lowered(g, arb(0)) for g in ends], source.slope
        highest = source.height + (slope * source.left).max(slope * source.right)
        if all(highest - g.g2 < lowest for g in lowered):
            return True
        rest = source.height + abs(slope) * self.noise
        return all(rest + slope * g.miss - g.g2 < lowest for g in lowered)

    def _slack(self, g: _Correction) -> tuple[arb, arb]:
        """How far the computed g₁ and g₂ can be from these. Both bounds are convex in g."""
        errors = self.errors
        return errors.share * abs(g.g1) + errors.e1, errors.share * abs(g.g2) + errors.e2

    def _lowered(self, g: _Correction, slope: arb) -> _Correction:
        """g, with g₂ less all that the step's errors can add to slope·g₁ − g₂."""
        if self.errors is EXACT:
            return g
        sideways, upwards = self._slack(g)
        return _Correction(g.w, g.g1, g.g2 - upwards - abs(slope) * sideways, g.miss)

    def _excess(self, source: _Segment, target: _Segment) -> tuple[arb, arb]:
        """m and c: for the height above the target's line, or for the velocity across it."""
        if self.claim.dt is None:
            return (
                -source.slope * source.slope,
                self.claim.acceleration - source.slope * source.height,
            )
        return source.slope - target.slope, source.height - target.height

    def _breach(self, source: _Segment, target: _Segment | None, t: float) -> Any:
        """A point that leaves S across ``target`` or sideways, if this innovation shows one."""
        g = self.at(t)
        if self.errors is EXACT:
            return self._breach_by(g, source, target)
        sideways, upwards = self._slack(g)
        left, right = (g._replace(g1=g.g1 + s, g2=g.g2 - upwards) for s in (sideways, -sideways))
        return self._breach_by(left, source, target) or self._breach_by(right, source, target)

    def _breach_by(self, g: _Correction, source: _Segment, target: _Segment | None) -> Any:
        sampled = self.claim.dt is not None
        # Moved right by up to the sag, a point of the source is a true prediction.
        low = source.left.max(g.miss - self.noise)
        high = source.right.min(g.miss + self.noise - self.sag)
        if target is not None and sampled:
            low, high = low.max(target.left + g.g1), high.min(target.right + g.g1 - self.sag)
        for x in (low, high) if low <= high else ():
            true = x.union(x + self.sag)
            if target is None:
                leaves = abs(true - g.g1) > self.knots[-1]
            else:
                m, c = self._excess(source, target)
                leaves = m * x + c + target.slope * (g.g1 - (true - x)) > g.g2
            if leaves:
                y = source.height + source.slope * x
                point = (x - g.g1, y - g.g2) if sampled else (x, y)
                return Breach("invariance of the set", *map(float, point))
        return None

    def _judge_shape(self) -> Any:
        """That S is in one piece, holds every start, and lies within the peak."""
        claim, noise, xs = self.claim, self.exact_noise, [x for x, _ in self.vertices]

        def top(x: fmpq) -> fmpq:
            i = max(bisect_left(xs, x), 1)
            (x0, y0), (x1, y1) = self.vertices[i - 1 : i + 1]
            return y0 + (y1 - y0) * (x - x0) / (x1 - x0)

        if any(y + top(-x) < 0 for x, y in self.vertices):
            return Breach("U(e1) >= -U(-e1)")
        if xs[-1] <= noise or any(top(x) <= 0 for x in (noise, -noise, *xs) if abs(x) <= noise):
            return Breach("(e1, 0) in the set for |e1| <= noise")
        if claim.span is not None:
            span = exact(claim.span)
            if claim.dt is not None:
                span = round(claim.span / claim.dt) * exact(claim.dt)
            height = noise / span + exact(claim.acceleration) * span / 2 + self.errors.secant
            for x in (noise, -noise, *xs):
                if abs(x) <= noise and top(x) < x / span + height:
                    return Breach("the secant's errors in the set", float(x), float(top(x)))
        if exact(max(claim.e2 if claim.output else claim.e1)) + self.errors.output > exact(
            claim.peak
        ):
            return Breach("set <= peak")
        if claim.dt is None:
            # On the vertical edge at X, the error moves right fastest at the top, for ν = -N.
            pull = claim.gains[0] * (self.knots[-1] - self.noise) ** (1 / (1 - arb(claim.d)))
            if not pull > claim.e2[-1]:
                breach = Breach("invariance of the set", claim.e1[-1], claim.e2[-1])
                return breach if pull < claim.e2[-1] else STUCK
        return HOLDS

    def _at(self, t: float) -> _Correction:
        """The innovations are numbered by t, so that w, u and v are convex on each side of 0.

        At d = −1, t from −1 to 1 runs through the values that sign(0) may take.
        """
        claim, d, size = self.claim, arb(self.claim.d), arb(abs(t))
        exponents = [arb(1), 1 / (1 - d), (1 + d) / (1 - d)]
        if claim.d == -1:
            beyond = (size - 1).max(0)
            powers = [beyond * beyond, beyond, size.min(1)]
        else:
            least = exponents[2 if claim.d < 0 else 0]
            powers = [size ** (p / least) if t else size for p in exponents]
        w, u, v = (
            math.copysign(gain, t) * self.noise**p * power
            for gain, p, power in zip((1, *claim.gains), exponents, powers, strict=True)
        )
        if claim.dt is None:
            return _Correction(w, u, v, w)
        g1 = claim.dt * (u + claim.dt * v)
        return _Correction(w, g1, claim.dt * v, w + g1)

    def _ends(self, start: float, stop: float) -> list[_Correction]:
        """Two balls for each quantity; a linear function of all is largest at one of the two.

        A convex function is nowhere further from its chord than twice as far as in the middle.
        """
        cut = middle(start, stop)
        share = (arb(cut) - start) / (arb(stop) - start)
        most = 1 / share.min(1 - share)
        low, mid, high = self.at(start), self.at(cut), self.at(stop)
        sags = [most * (m - a - share * (b - a)) for a, m, b in zip(low, mid, high, strict=True)]
        return [
            _Correction(*(x.union(x + sag) for x, sag in zip(end, sags, strict=True)))
            for end in (low, high)
        ]


def exact(x: float) -> fmpq:
    """A float as the fraction that it is."""
    return fmpq(*x.as_integer_ratio())


def _segment(a: Point, b: Point) -> _Segment:
    slope = (b[1] - a[1]) / (b[0] - a[0])
    return _Segment(arb(a[0]), arb(b[0]), arb(slope), arb(a[1] - slope * a[0]))


def _predicted(upper: list[Point], h: fmpq, most: fmpq, sag: fmpq) -> Iterator[tuple[Point, Point]]:
    """Segments, in exact arithmetic, whose upper envelope is that of sheared S plus the lens.

    A highest point of a sum is a sum of two points with a common tangent: an edge of S plus the
    lens's corner for its slope, or a corner of S plus a chord with a slope between its edges'.
    """
    # The lens's upper edge has δ = -D at first, and D for the last share of the step.
    shares = (fmpq(i, _CHORDS) for i in range(_CHORDS + 1))
    lens = [(most * h * h * (2 * s * s - 1) / 2 - sag, most * h * (2 * s - 1)) for s in shares]
    lens.append((lens[-1][0] + sag, lens[-1][1]))
    falls = [(a[1] - b[1]) / (b[0] - a[0]) for a, b in itertools.pairwise(lens)]
    loop = [(x + h * y, y) for x, y in upper]
    loop += [(-x, -y) for x, y in loop]
    loop = [a for a, b in zip(loop, loop[1:] + loop[:1], strict=True) if a != b]

    def corner(a: Point, b: Point, otherwise: int) -> int:
        return bisect_left(falls, (a[1] - b[1]) / (b[0] - a[0])) if a[0] < b[0] else otherwise

    def plus(a: Point, i: int) -> Point:
        return a[0] + lens[i][0], a[1] + lens[i][1]

    for before, a, b in zip(loop[-1:] + loop[:-1], loop, loop[1:] + loop[:1], strict=True):
        if before[0] > a[0] > b[0]:  # Clockwise, this is an underside.
            continue
        last = corner(a, b, len(falls))
        yield from ((plus(a, i), plus(a, i + 1)) for i in range(corner(before, a, 0), last))
        if a[0] < b[0]:
            yield plus(a, last), plus(b, last)
