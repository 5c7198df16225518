"""Upper bounds of the value function J of a differentiator over boxes, and its value at points.

The error e has n entries, with the weights rᵢ = 1 − (n − i)·d. The inputs are the noise ν and the
disturbance δ. Write ⌈x⌋^p = sign(x)·|x|^p and Vᵢ = ∂V/∂eᵢ. With the innovation w = e₁ + ν, the
gains kᵢ, the exponents pᵢ = rᵢ₊₁/r₁, m = 2/r₁ and l = 2/rₙ₊₁, and the output's cost |eⱼ|^(2/rⱼ),

    J = Σ Vᵢ·(eᵢ₊₁ − kᵢ⌈w⌋^pᵢ) + cost − γ²·(|ν|^m + |δ|^l),   where eₙ₊₁ = δ.                 (1)

J is concave in δ, and Vₙ·δ − γ²|δ|^l is at most (l − 1)·γ²·|Vₙ/(lγ²)|^(l/(l − 1)). That leaves

    J ≤ rest + Σ aᵢ·⌈w⌋^pᵢ − γ²·|w − e₁|^m,   with aᵢ = −kᵢ·Vᵢ,                               (2)

where rest, a and e₁ depend on the state alone. So a box needs just one side for the inputs. Its
cell is an interval of s, where w = ⌈s⌋^stretch.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from flint import arb

from hdiff_jax._proof.affine import SYMMETRIC, ZERO, Affine, dot, signed_power
from hdiff_jax._proof.conversions import as_written
from hdiff_jax._proof.storage.charts import Jet
from hdiff_jax._proof.subdivision import Interval

from .certificate import Certificate
from .noise_price import line_above, nearest_point

# Neighbouring strips share their cells. The powers of so many take about 15 MB.
_CACHED_CELLS = 2**14

# These two only choose between cutting the cell and cutting the region. They are empirical, and
# other values change the number of boxes, but never make a bound wrong.
# A tail waits while the enclosure of its terms is so many times their size in mid-region.
_BLURRED = 4
# A finite cell is cut only if it causes at least one part in so many of the bound's excess over 0.
_FAIR_SHARE = 8


class StateTerms(NamedTuple):
    """The terms of (2) that depend on the state alone. There are n of ``a``."""

    rest: Affine
    a: Sequence[Affine]
    e1: Affine


class Suspect(NamedTuple):
    """An innovation and a noise at which J may be positive, in the middle of a region."""

    w: arb
    nu: arb


class BoxBound(NamedTuple):
    """What is known of J over a box.

    Attributes:
        ball: if it is negative, then so is J on the whole box, for every δ.
        cut_cell: a hint that the cell causes more of the error than the region does.
        suspect: a hint where to look for a counterexample.
    """

    ball: arb
    cut_cell: bool = False
    suspect: Suspect | None = None


class PointValue(NamedTuple):
    """J at one state, and the inputs for which it was taken."""

    J: arb
    nu: arb
    delta: arb
    w: arb


class ValueFunction:
    """J for the differentiator, the channels and the γ of a claim, and the jets of any V."""

    def __init__(self, claim: Certificate) -> None:
        n = len(claim.alpha)
        self.d = as_written(claim.d)
        self.L = as_written(claim.L)
        self.gains = [as_written(alpha) * self.L**i for i, alpha in enumerate(claim.alpha, 1)]
        gamma = as_written(claim.gamma)
        self.gamma2 = gamma * gamma

        self.r = [1 - (n - i) * self.d for i in range(1, n + 2)]
        self.p = [weight / self.r[0] for weight in self.r[1:]]
        self.m = 2 / self.r[0]
        self.l = 2 / self.r[-1]

        self.output = claim.output
        self.has_noise = claim.inputs != "disturbance"
        self.has_disturbance = claim.inputs != "noise"
        # Any positive stretch would do. With this one no power of s has an infinite slope.
        self._stretch = self.r[0] / self.r[-1] if claim.d < 0 else arb(1)
        self._powers = lru_cache(_CACHED_CELLS)(self._enclose_powers)

    def terms(self, jet: Jet) -> StateTerms:
        """The terms of (2) on the states of ``jet``. Without noise, ``rest`` is all of (2)."""
        rest = dot(jet.gradient[:-1], jet.e[1:]) + self._cost(jet)
        a = [slope * -gain for slope, gain in zip(jet.gradient, self.gains, strict=True)]
        if self.has_disturbance:
            scaled = abs(jet.gradient[-1]) * (1 / (self.l * self.gamma2))
            conjugate = 2 / (2 - self.r[-1])  # l/(l − 1)
            rest += scaled.power(conjugate) * ((self.l - 1) * self.gamma2)
        if not self.has_noise:
            rest += dot(a, [jet.e[0].power(p) for p in self.p])
        return StateTerms(rest, a, jet.e[0])

    def bound(self, terms: StateTerms, cell: Interval) -> BoxBound:
        """Bound (2) on the states of ``terms``, for s in the cell."""
        if not self.has_noise:
            suspect = Suspect(ZERO, ZERO) if terms.rest.centre.mid() >= 0 else None
            return BoxBound(terms.rest.range(), suspect=suspect)
        low, high = cell
        if math.isinf(low) or math.isinf(high):
            return self._bound_tail(terms, start=min(abs(low), abs(high)))
        return self._bound_finite(terms, cell)

    def _bound_tail(self, terms: StateTerms, start: float) -> BoxBound:
        """For all |s| ≥ ``start``, which is |w| = λ·W with λ ≥ 1.

        The terms of (2) but the last are at most λ^m·push, because every pᵢ < m. If W > |e₁|, the
        last is at most −λ^m·price, and otherwise the price is not positive.
        """
        W = arb(start) ** self._stretch
        parts = [terms.rest, *(a * W**p for a, p in zip(terms.a, self.p, strict=True))]
        push = sum(part.range().abs_upper() for part in parts)
        price = self.gamma2 * signed_power(W - terms.e1.range().abs_upper(), self.m)

        push_in_middle = sum(abs(part.centre.mid()) for part in parts)
        return BoxBound(push - price, cut_cell=push < _BLURRED * push_in_middle + self.gamma2)

    def _bound_finite(self, terms: StateTerms, cell: Interval) -> BoxBound:
        """Put a line, height − tilt·(w − e₁), in place of the last term of (2).

        Let τ run over the region and σ over the cell, from −1 to 1. The enclosures of w and of its
        powers are linear in σ, so with ``level`` and ``pull`` linear in τ,

            J ≤ level(τ) + height − tilt·w.centre + (pull(τ) − tilt·w.slope)·σ.

        That is at most its constant term plus the sizes of its terms in τ, in σ and in both.
        """
        rest, a, e1 = terms
        w, powers = self._powers(cell)
        pull = dot(a, [power.slope for power in powers])
        noises = w.centre - e1.centre + (w.reach() + e1.reach()) * SYMMETRIC
        line = line_above(self.m, noises, pull=(pull.centre / (w.slope * self.gamma2)).mid())
        height = line.height * self.gamma2
        tilt = line.tilt * self.gamma2

        level = rest + dot(a, [power.centre for power in powers]) + e1 * tilt
        constant = level.centre + height - tilt * w.centre
        in_tau = level.reach()
        in_sigma = abs(pull.centre - tilt * w.slope)
        in_both = pull.reach()
        ball = constant + in_tau + in_sigma + in_both
        if ball < 0:
            return BoxBound(ball)

        # The rest only gives hints. Of the constant's radius, ``blur`` is due to the cell.
        blur = sum((x.centre.mid() * y.centre).rad() for x, y in zip(a, powers, strict=True))
        blur += (tilt.mid() * w.centre).rad()
        line_gap = height - tilt * line.peak + self.gamma2 * signed_power(abs(line.peak), self.m)
        cell_error = (blur + in_both + line_gap).mid()
        region_error = constant.rad() - blur
        cut_cell = (
            cell_error > region_error and _FAIR_SHARE * (cell_error + in_sigma).mid() > ball.mid()
        )
        if (constant + in_sigma).mid() < 0:  # J seems negative in the middle of the region.
            return BoxBound(ball, cut_cell)
        suspect = Suspect(
            w=nearest_point(e1.centre + line.peak, w.range()),
            nu=nearest_point(line.peak, w.range() - e1.centre),
        )
        return BoxBound(ball, cut_cell, suspect)

    def at(self, jet: Jet, w: arb, nu: arb) -> PointValue:
        """J at one state and its worst δ, straight from (1).

        Of w and ν, the one nearer to its cusp at 0 is taken as given, and the other follows.
        """
        e = [x.range() for x in jet.e]
        gradient = [x.range() for x in jet.gradient]
        if not self.has_noise:
            w = e[0]
            nu = ZERO
        elif abs(w) < abs(nu):
            nu = w - e[0]
        else:
            w = e[0] + nu
        delta = ZERO
        if self.has_disturbance:
            delta = signed_power(gradient[-1] / (self.l * self.gamma2), 1 / (self.l - 1)).mid()

        rows = zip(gradient, [*e[1:], delta], self.gains, self.p, strict=True)
        rate = sum(slope * (drift - k * signed_power(w, p)) for slope, drift, k, p in rows)
        price = self.gamma2 * (signed_power(abs(nu), self.m) + signed_power(abs(delta), self.l))
        return PointValue(rate + self._cost(jet).range() - price, nu, delta, w)

    def _cost(self, jet: Jet) -> Affine:
        y = jet.e[self.output]
        power = 2 / self.r[self.output]
        return y * y if power == 2 else abs(y).power(power)

    def _enclose_powers(self, cell: Interval) -> tuple[Affine, list[Affine]]:
        """w and each ⌈w⌋^pᵢ over a finite cell."""
        s = Affine.between(*cell)
        return s.power(self._stretch), [s.power(self._stretch * p) for p in self.p]
