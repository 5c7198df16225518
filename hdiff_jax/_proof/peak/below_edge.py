"""Whether the points of one segment, the *source*, stay below one edge of the set, the *target*.

Let (x, y) be a point of the source, s the target's slope, and g a correction (see ``corrections``).
In both kinds of time, the point stays below if its

    excess = m·x + c + s·g₁ − g₂

is negative:

- A step takes it to (x − g₁, y − g₂), and the excess is the height of that above the target's line.
  So m and c are the source's slope and height, less the target's.
- In continuous time the source is a piece of the target. The excess is the velocity across it at
  the worst δ, which is D − g₂ − s·(y − g₁). So m = −s² and c = D − s·height.

The x and the g of a box are not independent: x is within N of the miss, and the image must land
under this target, since other edges answer for the rest. Each of these limits bounds m·x, and turns
the excess into a function of g alone. It is enough that one of them is negative on the `hull`.
"""

from collections.abc import Sequence

from flint import arb

from hdiff_jax._proof.affine import ZERO
from hdiff_jax._proof.conversions import exact

from .certificate import Breach, PeakCertificate
from .corrections import Correction, Corrections
from .polygon import Segment, lens_sag


class BelowEdge:
    """The test of a source against a target, and the search for a point that fails it."""

    def __init__(self, claim: PeakCertificate, corrections: Corrections) -> None:
        self._claim = claim
        self._corrections = corrections
        self._is_sampled = claim.dt is not None
        self._sag = ZERO
        if claim.dt is not None:
            self._sag = arb(lens_sag(exact(claim.dt), exact(claim.acceleration)))

    def holds(self, source: Segment, target: Segment, hull: Sequence[Correction]) -> bool:
        """Whether the excess is negative for all corrections of a box, wherever x may be."""
        m, c = self._excess_terms(source, target)
        s = target.slope
        lowered = self._lowered(hull, s)

        # x lies on the source.
        rest = c + m * _worst_end(source, m)
        if all(rest + s * g.g1 < g.g2 for g in lowered):
            return True

        # x is within N of the miss. That is w in continuous time, and otherwise w + g₁, whose
        # m·g₁ turns s·g₁ into source.slope·g₁.
        rest = c + abs(m) * self._corrections.noise
        if not self._is_sampled:
            return all(rest + m * g.w + s * g.g1 < g.g2 for g in hull)
        if all(rest + m * g.w + source.slope * g.g1 < g.g2 for g in lowered):
            return True

        # x − g₁ lies under the target. That is the computed g₁, so source.slope weighs its error.
        if m > 0 or m <= 0:
            rest = c + m * _worst_end(target, m)
            if all(rest + source.slope * g.g1 < g.g2 for g in self._lowered(hull, source.slope)):
                return True
        return not self._corrections.is_exact and self._below_lower_end(source, target, hull)

    def _below_lower_end(
        self, source: Segment, target: Segment, hull: Sequence[Correction]
    ) -> bool:
        """Whether the image is below the target's lower end, however far it is moved sideways.

        That is the worst case when x meets a limit, and an error of g₁ carries it to that end.
        """
        lowest = target.lowest()
        highest = source.highest()
        lowered = self._lowered(hull, ZERO)
        if all(highest - g.g2 < lowest for g in lowered):
            return True
        # x is within N of the miss.
        rest = source.height + abs(source.slope) * self._corrections.noise
        return all(rest + source.slope * g.miss - g.g2 < lowest for g in lowered)

    def _excess_terms(self, source: Segment, target: Segment) -> tuple[arb, arb]:
        """m and c."""
        if self._is_sampled:
            return source.slope - target.slope, source.height - target.height
        s = source.slope
        return -s * s, self._claim.acceleration - s * source.height

    def _lowered(self, hull: Sequence[Correction], slope: arb) -> list[Correction]:
        return [self._corrections.lowered(g, slope) for g in hull]

    # The rest only looks for counterexamples. A proof does not depend on it.

    def breach_across(self, source: Segment, target: Segment, t: float) -> Breach | None:
        """A point that leaves the set across the target, if the correction at t shows one."""
        m, c = self._excess_terms(source, target)
        for g in self._worst_corrections(t):
            low, high = self._reached(source, g)
            if self._is_sampled:
                low = low.max(target.left + g.g1)
                high = high.min(target.right + g.g1 - self._sag)
            for x in _ends(low, high):
                shift = self._true_prediction(x) - x
                if m * x + c + target.slope * (g.g1 - shift) > g.g2:
                    return self._breach(source, x, g)
        return None

    def breach_sideways(self, source: Segment, X: arb, t: float) -> Breach | None:
        """A point that a step takes beyond |e₁| = X, if the correction at t shows one."""
        for g in self._worst_corrections(t):
            for x in _ends(*self._reached(source, g)):
                if abs(self._true_prediction(x) - g.g1) > X:
                    return self._breach(source, x, g)
        return None

    def _worst_corrections(self, t: float) -> list[Correction]:
        """The exact one; or the two computed ones that end highest, on the left and the right."""
        corrections = self._corrections
        g = corrections.at(t)
        if corrections.is_exact:
            return [g]
        sideways = corrections.sideways_error(g)
        g2 = g.g2 - corrections.upward_error(g)
        return [g._replace(g1=g.g1 + error, g2=g2) for error in (sideways, -sideways)]

    def _reached(self, source: Segment, g: Correction) -> tuple[arb, arb]:
        """The interval of x on the source from which the noise can surely make the miss of g."""
        noise = self._corrections.noise
        return source.left.max(g.miss - noise), source.right.min(g.miss + noise - self._sag)

    def _true_prediction(self, x: arb) -> arb:
        """Moved right by up to the sag, a point of the source is a true prediction."""
        return x.union(x + self._sag)

    def _breach(self, source: Segment, x: arb, g: Correction) -> Breach:
        y = source.height + source.slope * x
        e1, e2 = (x - g.g1, y - g.g2) if self._is_sampled else (x, y)
        return Breach("invariance of the set", float(e1), float(e2))


def _worst_end(segment: Segment, m: arb) -> arb:
    """The x of a segment at which m·x is largest; or all of them, if m has no certain sign."""
    if m > 0:
        return segment.right
    if m <= 0:
        return segment.left
    return segment.left.union(segment.right)


def _ends(low: arb, high: arb) -> tuple[arb, ...]:
    """The ends of an interval, or nothing if it may be empty."""
    return (low, high) if low <= high else ()
