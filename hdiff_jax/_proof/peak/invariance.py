"""The prover of a peak at order 2: that no admissible input leaves the set S of ``polygon``.

S is |e₁| ≤ X, −U(−e₁) ≤ e₂ ≤ U(e₁). It and the dynamics are odd, so only U and X need checking.
With the corrections g of ``corrections``:

- In continuous time, every velocity (e₂ − g₁, δ − g₂) on the edge must point strictly inwards.
- A step first predicts, and then moves a predicted (x, y) to (x − g₁, y − g₂), for a g whose miss
  is within N of x. That commutes with vertical shifts, so it is enough to move the upper edge of
  the prediction, and find it below U and within |e₁| < X.
- A computed step may end a little off the exact one, by `StepErrors`. It then ends in a box around
  the exact end, and the whole box must lie there.

The segments that must stay below U are the *sources*: its own edges, or those of the prediction.
A box is a piece of a source, times an interval of the corrections' parameter t. ``below_edge``
compares it with one edge of U.

One more check, of the *shape*, shows that S holds every start and lies within the peak. A moving
start of the span τ leaves |e₁| ≤ N and |e₂ − e₁/τ| ≤ N/τ + Dτ/2: the secant's slope is the mean
speed, which is within Dτ/2 of the last, plus the difference of two noises over τ.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import partial

from flint import arb

from hdiff_jax._proof.conversions import exact
from hdiff_jax._proof.subdivision import (
    HOLDS,
    STUCK,
    WHOLE_LINE,
    Box,
    Finding,
    Interval,
    Judge,
    Part,
    Strip,
    middle,
)

from .below_edge import BelowEdge
from .certificate import Breach, PeakCertificate
from .corrections import EXACT, Corrections, StepErrors
from .polygon import Polygon, Segment

SHAPE = Part("shape")
# A region is an interval of the share of the way along a source.
_WHOLE_SOURCE: Box = ((0.0, 1.0),)
# The two axes of a box.
_CUT_SOURCE = 0
_CUT_INNOVATIONS = 1
# A box whose image is under more edges is cut first, so that the work for one box is bounded.
_MAX_EDGES = 12


class Invariance:
    """The inequalities of a `PeakCertificate` with a set. ``errors`` are for a sampled one."""

    def __init__(self, claim: PeakCertificate, errors: StepErrors = EXACT) -> None:
        self._claim = claim
        self._errors = errors
        self.polygon = Polygon(claim)
        self.corrections = Corrections(claim, errors)
        self._below_edge = BelowEdge(claim, self.corrections)
        if claim.dt is None:
            self.sources = self.polygon.edges
        else:
            self.sources = self.polygon.predicted(exact(claim.dt), exact(claim.acceleration))

    def domain(self) -> list[Strip]:
        edge = [Strip(Part("edge", i), _WHOLE_SOURCE, WHOLE_LINE) for i in range(len(self.sources))]
        return [Strip(SHAPE), *edge]

    def judge_of(self, part: Part, region: Box) -> Judge:
        if part == SHAPE:
            return lambda _: self._judge_shape()
        return partial(self._judge_source, self.sources[part.number].part(*region[0]))

    def _judge_source(self, source: Segment, cell: Box) -> Finding:
        ((start, stop),) = cell
        at, noise = self.corrections.at, self.corrections.noise
        # The miss grows with t. Where it is further than N from the source, t cannot occur.
        if start > -math.inf and at(start).miss - noise > source.right:
            return HOLDS
        if stop < math.inf and at(stop).miss + noise < source.left:
            return HOLDS
        if math.isinf(stop - start):
            return _CUT_INNOVATIONS
        if self._claim.dt is None:
            return self._judge_below(source, [source], (start, stop))
        return self._judge_step(source, (start, stop))

    def _judge_step(self, source: Segment, t: Interval) -> Finding:
        """Find the edges under which the image of a box lands, and compare it with each."""
        corrections, knots = self.corrections, self.polygon.knots
        low, high = map(corrections.at, t)
        # The exact step ends at e₁ = x − g₁, which is also w − ν.
        exact_left = (source.left - high.g1).max(low.w - corrections.noise).lower()
        exact_right = (source.right - low.g1).min(high.w + corrections.noise).upper()
        sideways = corrections.sideways_error(low).max(corrections.sideways_error(high))
        left = (exact_left - sideways).lower()
        right = (exact_right + sideways).upper()
        if not (knots[0] < left and right < knots[-1]):
            breach = self._below_edge.breach_sideways(source, knots[-1], middle(*t))
            return breach or _CUT_INNOVATIONS

        # Cutting a box narrows its exact image, but not what the step's errors add to that.
        spanned = bisect_right(knots, exact_right) - bisect_left(knots, exact_left)
        if spanned >= _MAX_EDGES:
            source_is_wider = source.right - source.left > high.g1 - low.g1
            return _CUT_SOURCE if source_is_wider else _CUT_INNOVATIONS
        targets = self.polygon.edges[bisect_left(knots, left) - 1 : bisect_right(knots, right)]
        return self._judge_below(source, targets, t)

    def _judge_below(self, source: Segment, targets: Sequence[Segment], t: Interval) -> Finding:
        hull = self.corrections.hull(*t)
        for target in targets:
            if not self._below_edge.holds(source, target, hull):
                breach = self._below_edge.breach_across(source, target, middle(*t))
                return breach or _CUT_INNOVATIONS
        return HOLDS

    def _judge_shape(self) -> Finding:
        """That S is in one piece, holds every start, lies within the peak, and has closed sides."""
        claim, polygon = self._claim, self.polygon
        if any(y + polygon.top(-x) < 0 for x, y in polygon.vertices):
            return Breach("U(e1) >= -U(-e1)")
        breach = self._start_outside()
        if breach is not None:
            return breach
        largest = max(claim.e2 if claim.output == 1 else claim.e1)
        if exact(largest) + self._errors.output > exact(claim.peak):
            return Breach("set <= peak")
        return self._judge_side() if claim.dt is None else HOLDS

    def _start_outside(self) -> Breach | None:
        """A start that S does not hold. U is a polyline, so its corners over |e₁| ≤ N decide."""
        claim, polygon = self._claim, self.polygon
        N = self.corrections.exact_noise
        corners = [N, -N, *(x for x in polygon.exact_knots if abs(x) <= N)]
        if polygon.exact_knots[-1] <= N or any(polygon.top(x) <= 0 for x in corners):
            return Breach("(e1, 0) in the set for |e1| <= noise")
        if claim.span is None:
            return None
        span = exact(claim.span)
        if claim.dt is not None:
            span = round(claim.span / claim.dt) * exact(claim.dt)
        height = N / span + exact(claim.acceleration) * span / 2 + self._errors.secant
        for x in corners:
            if polygon.top(x) < x / span + height:
                return Breach("the secant's errors in the set", float(x), float(polygon.top(x)))
        return None

    def _judge_side(self) -> Finding:
        """In continuous time, that e₂ − g₁ < 0 on the vertical edge at e₁ = X.

        It is largest at the top of that edge, and for ν = −N.
        """
        claim = self._claim
        innovation = self.polygon.knots[-1] - self.corrections.noise
        g1 = claim.gains[0] * innovation ** (1 / (1 - arb(claim.d)))
        top = claim.e2[-1]
        if g1 > top:
            return HOLDS
        return Breach("invariance of the set", claim.e1[-1], top) if g1 < top else STUCK
