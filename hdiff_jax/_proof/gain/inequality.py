"""Bounds on the value function J of a differentiator, over boxes and at points.

With the innovation w = e₁ + ν, pᵢ = rᵢ₊₁/r₁, m = 2/r₁ and l = 2/rₙ₊₁,

    J = Σ Vᵢ·(eᵢ₊₁ − kᵢ⌈w⌋^pᵢ) + cost − γ²·(|ν|^m + |δ|^l),   where eₙ₊₁ = δ.

J is concave in δ, and Vₙ·δ − γ²|δ|^l is at most (l − 1)·γ²·|Vₙ/(lγ²)|^(l/(l − 1)). That leaves

    J ≤ rest + Σ aᵢ·⌈w⌋^pᵢ − γ²·|w − e₁|^m,

where rest, a and e₁ depend on the state alone. A cell is an interval of s, where w = ⌈s⌋^stretch.

J is homogeneous of degree 2, so the states of the charts stand for all e ≠ 0. At e = 0 the gradient
of V vanishes, and J is negative for every input but zero, because γ > 0.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from flint import arb

from hdiff_jax._proof.affine import SYMMETRIC, ZERO, Affine, as_written, dot, signed_power
from hdiff_jax._proof.storage.families import Jet, charts, lyapunov_charts
from hdiff_jax._proof.subdivision import HOLDS, Box, Interval

from .dissipation import Dissipation, States

if TYPE_CHECKING:
    from .certificate import Certificate

_WHOLE_LINE = [(-math.inf, -1.0), (-1.0, 0.0), (0.0, 1.0), (1.0, math.inf)]


@dataclasses.dataclass(frozen=True)
class Counterexample:
    """A point at which Arb shows V ≤ 0 or J ≥ 0. Its numbers are then rounded to floats.

    Attributes:
        fails: the inequality that does not hold, ``"V > 0"`` or ``"J < 0"``.
        value: V there, or the lower end of the ball for J.
        e1, e2, e3, noise, disturbance: the state, ν and δ. At order 2, ``e3`` is None.
        innovation: e₁ + ν. Near the cusp at 0, the sum of the two rounded numbers is too coarse.
    """

    fails: Literal["V > 0", "J < 0"]
    value: float
    e1: float
    e2: float
    noise: float
    disturbance: float
    innovation: float
    e3: float | None = None

    def __str__(self) -> str:
        e = tuple(x for x in (self.e1, self.e2, self.e3) if x is not None)
        inputs = f"noise = {self.noise}, disturbance = {self.disturbance}"
        return f"{self.fails[0]} = {self.value:.6g} at e = {e}, {inputs}"


class Terms(NamedTuple):
    """The terms of J that depend on the state alone."""

    rest: Affine
    a: Sequence[Affine]
    e1: Affine


class Enclosure(NamedTuple):
    """What is known of J over a box. The hints steer the subdivision, and decide nothing."""

    ball: arb  # J does not exceed the upper end of this ball.
    split_cell: bool = False  # Hint: the cell causes more of the error than the strip does.
    suspect: tuple[arb, arb] | None = None  # Hint: J may be positive at this (w, ν), mid-strip.


class Inequality(Dissipation):
    """The value function of one certificate."""

    def __init__(self, certificate: "Certificate") -> None:
        d, L, gamma = map(as_written, (certificate.d, certificate.L, certificate.gamma))
        self.gains = [as_written(alpha) * L**i for i, alpha in enumerate(certificate.alpha, 1)]
        self.r = r = [1 - i * d for i in range(len(self.gains) - 1, -2, -1)]
        self.p, self.m, self.l = [weight / r[0] for weight in r[1:]], 2 / r[0], 2 / r[-1]
        self.gamma2, self.output = gamma * gamma, certificate.output
        self.has_noise = certificate.inputs != "disturbance"
        self.has_disturbance = certificate.inputs != "noise"
        self.cells = [(cell,) for cell in (_WHOLE_LINE if self.has_noise else [(0.0, 0.0)])]
        if certificate.storage == "lyapunov":
            self.charts = lyapunov_charts(certificate.params, d, self.gains[0], L)
        else:
            self.charts = charts(certificate.storage, certificate.params, r[:-1], 2 - d)
        # Any positive stretch would do. With this one no power of s has an infinite slope.
        self._stretch = r[0] / r[-1] if certificate.d < 0 else arb(1)
        # Neighbouring strips share their cells. The cache holds about 15 MB when it is full.
        self.powers = lru_cache(2**14)(self._powers)

    def _judge_value(self, states: States, cell: Box) -> Any:
        states.terms = states.terms or self.terms(states.jet)
        ball, split_cell, suspect = self.bound(states.terms, cell[0])
        if ball < 0:
            return HOLDS
        if suspect is not None:
            J, *inputs = self.at(states.middle, *suspect)
            if J >= 0:
                e = [x.range() for x in states.middle.e]
                return Counterexample("J < 0", *map(float, (J.lower(), *e[:2], *inputs, *e[2:])))
        return len(states.region) if split_cell else states.axis

    def _not_positive(self, V: float, state: list[float]) -> Counterexample:
        return Counterexample("V > 0", V, state[0], state[1], 0.0, 0.0, state[0], *state[2:])

    def _cost(self, jet: Jet) -> Affine:
        y, power = jet.e[self.output], 2 / self.r[self.output]
        return y * y if power == 2 else abs(y).power(power)

    def _powers(self, cell: Interval) -> tuple[Affine, list[Affine]]:
        """w and each ⌈w⌋^pᵢ over a finite cell."""
        s, stretch = Affine.between(*cell), self._stretch
        return s.power(stretch), [s.power(stretch * p) for p in self.p]

    def terms(self, jet: Jet) -> Terms:
        """The terms of J on the states of ``jet``. Without noise, ``rest`` is all of J."""
        rest = dot(jet.gradient[:-1], jet.e[1:]) + self._cost(jet)
        a = [slope * -gain for slope, gain in zip(jet.gradient, self.gains, strict=True)]
        if self.has_disturbance:
            scaled = abs(jet.gradient[-1]) * (1 / (self.l * self.gamma2))
            rest += scaled.power(2 / (2 - self.r[-1])) * ((self.l - 1) * self.gamma2)
        if not self.has_noise:
            rest += dot(a, [jet.e[0].power(p) for p in self.p])
        return Terms(rest, a, jet.e[0])

    def bound(self, terms: Terms, cell: Interval) -> Enclosure:
        """A ball whose being negative proves J < 0 on the box, for every δ."""
        if not self.has_noise:
            suspect = (ZERO, ZERO) if terms.rest.centre.mid() >= 0 else None
            return Enclosure(terms.rest.range(), suspect=suspect)
        if math.isinf(cell[0]) or math.isinf(cell[1]):
            return self._tail(terms, min(map(abs, cell)))
        return self._box(terms, cell)

    def _tail(self, terms: Terms, start: float) -> Enclosure:
        """For |w| = λW with λ ≥ 1, J is at most λ^m times this ball, because every pᵢ < m."""
        W = arb(start) ** self._stretch
        parts = [terms.rest, *(a * W**p for a, p in zip(terms.a, self.p, strict=True))]
        push = sum(part.range().abs_upper() for part in parts)
        price = self.gamma2 * signed_power(W - terms.e1.range().abs_upper(), self.m)
        # While the strip is so wide that its error is most of the push, the tail can wait.
        return Enclosure(
            push - price, push < 4 * sum(abs(x.centre.mid()) for x in parts) + self.gamma2
        )

    def _box(self, terms: Terms, cell: Interval) -> Enclosure:
        """Replace −γ²|ν|^m by a line above it. What remains is bilinear in τ and σ.

        τ runs over the strip and σ over the cell, both from −1 to 1.
        """
        rest, a, e1 = terms
        w, powers = self.powers(cell)
        pull = dot(a, [power.slope for power in powers])
        nu = w.centre - e1.centre
        nus = nu + (w.reach() + e1.reach()) * SYMMETRIC
        line = self._tangent if self.m > 1 else self._chord
        height, tilt, nu0 = line(nus, (pull.centre / (w.slope * self.gamma2)).mid())
        height, tilt = height * self.gamma2, tilt * self.gamma2

        level = rest + dot(a, [power.centre for power in powers]) + e1 * tilt
        centre = level.centre + height - tilt * w.centre
        in_sigma, in_both = abs(pull.centre - tilt * w.slope), pull.reach()
        ball = centre + level.reach() + in_sigma + in_both
        if ball < 0:
            return Enclosure(ball)

        # Cut the cell if its error exceeds the strip's, and is a fair share of the excess over 0.
        blur = sum((x.centre.mid() * y.centre).rad() for x, y in zip(a, powers, strict=True))
        blur += (tilt.mid() * w.centre).rad()
        slack = height - tilt * nu0 + self.gamma2 * signed_power(abs(nu0), self.m)
        error = (blur + in_both + slack).mid()
        split_cell = error > centre.rad() - blur and 8 * (error + in_sigma).mid() > ball.mid()
        if (centre + in_sigma).mid() < 0:
            return Enclosure(ball, split_cell)
        suspect = _clip(e1.centre + nu0, w.range()), _clip(nu0, w.range() - e1.centre)
        return Enclosure(ball, split_cell, suspect)

    def _tangent(self, nus: arb, pull: arb) -> tuple[arb, arb, arb]:
        """A line height − tilt·ν above −|ν|^m on ``nus``, and a hint where pull·ν − |ν|^m peaks.

        For m > 1 the tangent at any ν₀ will do. The best one cancels the pull of the other terms.
        """
        nu0 = signed_power((pull / self.m).mid(), 1 / (self.m - 1))
        nu0 = _clip(nu0 if nu0.is_finite() else ZERO, nus)
        unit = signed_power(nu0, self.m - 1)
        return (self.m - 1) * unit * nu0, self.m * unit, nu0

    def _chord(self, nus: arb, pull: arb) -> tuple[arb, arb, arb]:
        """The same for m ≤ 1. With any tilt, tilt·ν − |ν|^m is then convex on each side of 0."""
        if not (self.m <= 1 and nus.is_finite()):
            return arb("nan"), ZERO, ZERO
        ends = [nus.lower(), *([] if nus > 0 or nus < 0 else [ZERO]), nus.upper()]
        prices = [abs(signed_power(nu, self.m)) for nu in ends]
        first, last = ((prices[i + 1] - prices[i]) / (ends[i + 1] - ends[i]) for i in (0, -2))
        tilt = pull.max(first).min(last).mid()
        tilt = tilt if tilt.is_finite() else ZERO
        heights = [tilt * nu - price for nu, price in zip(ends, prices, strict=True)]
        nu0 = max(zip(ends, prices, strict=True), key=lambda x: (pull * x[0] - x[1]).mid())[0]
        return heights[0].max(heights[1]).max(heights[-1]), tilt, nu0

    def at(self, jet: Jet, w: arb, nu: arb) -> tuple[arb, arb, arb, arb]:
        """J at one state, straight from its definition; and the ν, δ and w that were put in.

        Of w and ν, the one nearer to its cusp at 0 is taken as given, and the other follows.
        """
        e, gradient = [x.range() for x in jet.e], [x.range() for x in jet.gradient]
        if not self.has_noise:
            w, nu = e[0], ZERO
        elif abs(w) < abs(nu):
            nu = w - e[0]
        else:
            w = e[0] + nu
        worst = signed_power(gradient[-1] / (self.l * self.gamma2), 1 / (self.l - 1)).mid()
        delta = worst if self.has_disturbance else ZERO
        rows = zip(gradient, [*e[1:], delta], self.gains, self.p, strict=True)
        J = (
            sum(slope * (drift - k * signed_power(w, p)) for slope, drift, k, p in rows)
            + self._cost(jet).range()
            - self.gamma2 * (signed_power(abs(nu), self.m) + signed_power(abs(delta), self.l))
        )
        return J, nu, delta, w


def _clip(x: arb, ball: arb) -> arb:
    return x.max(ball.lower()).min(ball.upper()).mid()
