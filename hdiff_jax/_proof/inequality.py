"""Bounds on the value function J, over boxes and at points.

With the innovation w = e₁ + ν, p = 1/(1 − d), m = 2p, q = m − 1 and n = 2/(1 + d),

    J = V₁·(e₂ − k₁⌈w⌋^p) + V₂·(δ − k₂⌈w⌋^q) + cost − γ²·(|ν|^m + |δ|^n).

J is concave in δ, and V₂·δ − γ²|δ|^n is at most (n − 1)·γ²·|V₂/(nγ²)|^m. That leaves

    J ≤ rest + a·⌈w⌋^p + b·⌈w⌋^q − γ²·|w − e₁|^m,

where rest, a, b and e₁ depend on the state alone. A box is a strip of states times a cell of w.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from flint import arb

from .affine import SYMMETRIC, ZERO, Affine, signed_power
from .certificate import Certificate
from .families import Jet, lyapunov_arcs, spline_arcs

# An interval of s, where w = ⌈s⌋^stretch. A cell with an infinite end is a tail.
Cell = tuple[float, float]


class Strip(NamedTuple):
    """The terms of J that depend on the state alone, on a part of an arc."""

    rest: Affine
    a: Affine
    b: Affine
    e1: Affine


class Bound(NamedTuple):
    """What is known of J over a box. The hints steer the subdivision, and decide nothing."""

    ball: arb  # J does not exceed the upper end of this ball.
    split_cell: bool = False  # Hint: the cell causes more of the error than the strip does.
    suspect: tuple[arb, arb] | None = None  # Hint: J may be positive at this (w, ν), mid-strip.


class Inequality:
    """The value function of one certificate."""

    def __init__(self, certificate: Certificate) -> None:
        d, L, gamma = map(_as_written, (certificate.d, certificate.L, certificate.gamma))
        alpha1, alpha2 = map(_as_written, certificate.alpha)
        self.k1, self.k2, self.gamma2 = alpha1 * L, alpha2 * L * L, gamma * gamma
        self.p, self.q, self.m, self.n = 1 / (1 - d), (1 + d) / (1 - d), 2 / (1 - d), 2 / (1 + d)
        self.output = certificate.output
        self.has_noise = certificate.inputs != "disturbance"
        self.has_disturbance = certificate.inputs != "noise"
        if certificate.storage == "lyapunov":
            self.arcs = lyapunov_arcs(certificate.params, d, self.k1, L)
        else:
            self.arcs = spline_arcs(certificate.params, d)
        # Any positive stretch would do. With this one no power of s has an infinite slope.
        self._stretch = 1 / self.q if certificate.d < 0 else arb(1)
        # Neighbouring strips share their cells. The cache holds about 15 MB when it is full.
        self.powers = lru_cache(2**14)(self._powers)

    def _cost(self, jet: Jet) -> Affine:
        return jet.e2 * jet.e2 if self.output == 1 else abs(jet.e1).power(self.m)

    def _powers(self, cell: Cell) -> tuple[Affine, Affine, Affine]:
        """w, ⌈w⌋^p and ⌈w⌋^q over a finite cell."""
        s, stretch = Affine.between(*cell), self._stretch
        return s.power(stretch), s.power(stretch * self.p), s.power(stretch * self.q)

    def strip(self, jet: Jet) -> Strip:
        """The terms of J on the states of ``jet``. Without noise, ``rest`` is all of J."""
        rest, a, b = jet.V1 * jet.e2 + self._cost(jet), jet.V1 * -self.k1, jet.V2 * -self.k2
        if self.has_disturbance:
            scaled = abs(jet.V2) * (1 / (self.n * self.gamma2))
            rest += scaled.power(self.m) * ((self.n - 1) * self.gamma2)
        if not self.has_noise:
            rest += a * jet.e1.power(self.p) + b * jet.e1.power(self.q)
        return Strip(rest, a, b, jet.e1)

    def bound(self, strip: Strip, cell: Cell) -> Bound:
        """A ball whose being negative proves J < 0 on the box, for every δ."""
        if not self.has_noise:
            suspect = (ZERO, ZERO) if strip.rest.centre.mid() >= 0 else None
            return Bound(strip.rest.range(), suspect=suspect)
        if math.isinf(cell[0]) or math.isinf(cell[1]):
            return self._tail(strip, min(map(abs, cell)))
        return self._box(strip, cell)

    def _tail(self, strip: Strip, start: float) -> Bound:
        """For |w| = λW with λ ≥ 1, J is at most λ^m times this ball, because p, q < m."""
        W = arb(start) ** self._stretch
        rest, a, b, e1 = (term.range().abs_upper() for term in strip)
        push = rest + a * W**self.p + b * W**self.q
        return Bound(push - self.gamma2 * signed_power(W - e1, self.m), push.is_finite())

    def _box(self, strip: Strip, cell: Cell) -> Bound:
        """Replace the concave −γ²|ν|^m by a tangent. What remains is bilinear in τ and σ.

        τ runs over the strip and σ over the cell, both from −1 to 1.
        """
        rest, a, b, e1 = strip
        w, wp, wq = self.powers(cell)
        pull = a.centre * wp.slope + b.centre * wq.slope

        # The tangent at any ν₀ lies above. The best one cancels the slope of the other terms in w.
        nu = w.centre - e1.centre
        nus = nu + (abs(w.slope) + abs(e1.slope)) * SYMMETRIC
        nu0 = signed_power((pull / (w.slope * self.m * self.gamma2)).mid(), 1 / self.q)
        nu0 = _clip(nu0 if nu0.is_finite() else ZERO, nus)
        unit = self.gamma2 * signed_power(nu0, self.q)
        tilt = self.m * unit
        tangent = -unit * nu0 - tilt * (nu - nu0)

        centre = rest.centre + a.centre * wp.centre + b.centre * wq.centre + tangent
        in_tau = rest.slope + a.slope * wp.centre + b.slope * wq.centre + tilt * e1.slope
        in_sigma = abs(pull - tilt * w.slope)
        in_both = abs(a.slope * wp.slope + b.slope * wq.slope)
        ball = centre + abs(in_tau) + in_sigma + in_both
        if ball < 0:
            return Bound(ball)

        # Cut the cell if its error exceeds the strip's, and is a fair share of the excess over 0.
        blur = (a.centre.mid() * wp.centre + b.centre.mid() * wq.centre).rad()
        blur += (tilt.mid() * w.centre).rad()
        error = (blur + in_both).mid()
        split_cell = error > centre.rad() - blur and 8 * (error + in_sigma).mid() > ball.mid()
        if (centre + in_sigma).mid() < 0:
            return Bound(ball, split_cell)
        suspect = _clip(e1.centre + nu0, w.range()), _clip(nu0, w.range() - e1.centre)
        return Bound(ball, split_cell, suspect)

    def at(self, jet: Jet, w: arb, nu: arb) -> tuple[arb, arb, arb, arb]:
        """J at one state, straight from its definition; and the ν, δ and w that were put in.

        Of w and ν, the one nearer to its cusp at 0 is taken as given, and the other follows.
        """
        e1, e2, _, V1, V2 = (term.range() for term in jet)
        if not self.has_noise:
            w, nu = e1, ZERO
        elif abs(w) < abs(nu):
            nu = w - e1
        else:
            w = e1 + nu
        worst = signed_power(V2 / (self.n * self.gamma2), self.q).mid()
        delta = worst if self.has_disturbance else ZERO
        J = (
            V1 * (e2 - self.k1 * signed_power(w, self.p))
            + V2 * (delta - self.k2 * signed_power(w, self.q))
            + self._cost(jet).range()
            - self.gamma2 * (signed_power(abs(nu), self.m) + signed_power(abs(delta), self.n))
        )
        return J, nu, delta, w


def _as_written(x: float) -> arb:
    """A ball around both a binary64 number and the decimal that is printed for it."""
    return arb(x).union(arb(repr(x)))


def _clip(x: arb, ball: arb) -> arb:
    return x.max(ball.lower()).min(ball.upper()).mid()
