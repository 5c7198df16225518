"""What a differentiator of order 2 takes off its error, for each innovation.

With the innovation w = e₁ + ν, where |ν| ≤ N, and with ⌈w⌋^p = sign(w)·|w|^p, let

    u = k₁⌈w⌋^p₁,   v = k₂⌈w⌋^p₂,   p₁ = 1/(1 − d),   p₂ = (1 + d)/(1 − d).

In continuous time the error has the velocity (e₂ − g₁, δ − g₂), with the correction g = (u, v).
An implicit step of length h takes g = (h·u + h²·v, h·v) off the predicted error (x, y). Then w is
the innovation after the step, and the prediction's *miss* x + ν is w + g₁.

The innovations are numbered by a parameter t, with w = N·⌈t⌋^(1/q) for the least exponent q among
1, p₁ and p₂. So w, u and v grow with t, and are convex for t ≥ 0 and concave for t ≤ 0. At d = −1,
t from −1 to 1 runs instead through the values that sign(0) may take, and w grows beyond that. They
are then convex or concave between the points −1, 0 and 1, which no cell has inside it.
"""

import functools
import math
from typing import NamedTuple

from flint import arb, fmpq

from hdiff_jax._proof.conversions import exact
from hdiff_jax._proof.subdivision import middle

from .certificate import PeakCertificate


class Correction(NamedTuple):
    """An innovation, its correction, and the miss that leads to it. All four grow with t."""

    w: arb
    g1: arb
    g2: arb
    miss: arb  # In continuous time it is w.


class StepErrors(NamedTuple):
    """Bounds on how a computed step differs from the exact one, in the signal's units."""

    noise: fmpq = fmpq(0)  # added to N
    share: fmpq = fmpq(0)  # of each correction, g₁ and g₂
    e1: fmpq = fmpq(0)  # of the position, on top of that
    e2: fmpq = fmpq(0)  # of the speed, likewise
    secant: fmpq = fmpq(0)  # of the speed at a moving start's reset
    output: fmpq = fmpq(0)  # of the estimate that is read off the state


EXACT = StepErrors()


class Corrections:
    """The curve of all corrections, for a step that may be off by ``errors``.

    Attributes:
        exact_noise, noise: N with the step's error added, as a fraction and as a ball.
        at: gives the `Correction` for a value of t.
        hull: gives two of them, between which all lie on an interval of t; see `_hull`.
    """

    def __init__(self, claim: PeakCertificate, errors: StepErrors) -> None:
        self._claim = claim
        self._errors = errors
        self.is_exact = errors is EXACT
        self.exact_noise = exact(claim.noise) + errors.noise
        self.noise = arb(self.exact_noise)
        # Every segment of the edge asks for the same intervals.
        self.at = functools.cache(self._at)
        self.hull = functools.cache(self._hull)

    def _at(self, t: float) -> Correction:
        claim = self._claim
        d = arb(claim.d)
        size = arb(abs(t))
        # For w, u and v: the exponent p, and the power |w/N|^p.
        exponents = [arb(1), 1 / (1 - d), (1 + d) / (1 - d)]
        if claim.d == -1:
            beyond = (size - 1).max(0)
            powers = [beyond * beyond, beyond, size.min(1)]
        else:
            least = exponents[-1] if claim.d < 0 else exponents[0]
            powers = [size ** (p / least) if t else size for p in exponents]
        w, u, v = (
            math.copysign(gain, t) * self.noise**p * power
            for gain, p, power in zip((1, *claim.gains), exponents, powers, strict=True)
        )
        h = claim.dt
        if h is None:
            return Correction(w, g1=u, g2=v, miss=w)
        g1 = h * (u + h * v)
        return Correction(w, g1, g2=h * v, miss=w + g1)

    def _hull(self, start: float, stop: float) -> list[Correction]:
        """Two boxes of balls whose convex hull holds the corrections from ``start`` to ``stop``.

        So a convex function of a correction is at most its larger value on these two. They are the
        ends of the chord, widened by the *sag*, which is how far the curve can be from the chord.
        A convex or concave function is nowhere further from it than twice as far as in the middle.
        """
        cut = middle(start, stop)
        share = (arb(cut) - start) / (arb(stop) - start)  # 1/2, but for the rounding of the cut
        factor = 1 / share.min(1 - share)
        low, high = self.at(start), self.at(stop)
        sags = [
            factor * (inner - a - share * (b - a))
            for a, inner, b in zip(low, self.at(cut), high, strict=True)
        ]
        return [
            Correction(*(x.union(x + sag) for x, sag in zip(end, sags, strict=True)))
            for end in (low, high)
        ]

    def sideways_error(self, g: Correction) -> arb:
        """How far the computed step can end from the exact one in e₁. It is convex in g."""
        return self._errors.share * abs(g.g1) + self._errors.e1

    def upward_error(self, g: Correction) -> arb:
        """The same in e₂."""
        return self._errors.share * abs(g.g2) + self._errors.e2

    def lowered(self, g: Correction, slope: arb) -> Correction:
        """g, with g₂ less all that the step's errors can add to slope·g₁ − g₂."""
        if self.is_exact:
            return g
        g2 = g.g2 - self.upward_error(g) - abs(slope) * self.sideways_error(g)
        return Correction(g.w, g.g1, g2, g.miss)
