"""Every enclosure contains the values that mpmath computes from the definitions."""

import bisect
import math
import random

import mpmath as mp
import pytest
from flint import arb

from hdiff_jax._proof.affine import Affine, signed_power
from hdiff_jax._proof.checker import verify
from hdiff_jax._proof.gain.certificate import Certificate
from hdiff_jax._proof.gain.inequality import DifferentiatorInequality
from tests.support.enclosures import ends, exact, holds, random_interval, spow

pytestmark = pytest.mark.usefixtures("precision")

DEGREES = [-0.97, -0.75, -0.5, -0.1, 0.0, 0.25, 0.5, 0.8]


class Oracle:
    """V as the manual defines it, its gradient by differences, and J."""

    def __init__(self, claim):
        self.claim, self.d = claim, mp.mpf(claim.d)
        self.k1, self.k2 = (a * mp.mpf(claim.L) ** i for i, a in enumerate(claim.alpha, start=1))

    def V(self, e1, e2):
        d, params = self.d, self.claim.params
        if self.claim.storage == "lyapunov":
            z2 = e2 / self.k1
            inner = (1 - d) / (2 - d) * abs(e1) ** ((2 - d) / (1 - d)) - e1 * z2
            inner += (1 + mp.mpf(params["beta"])) / (2 - d) * abs(z2) ** (2 - d)
            return inner * params["a_tilde"] * self.claim.L
        z2 = e2 / params["scale"]
        rho = mp.findroot(lambda r: (e1 / r ** (1 - d)) ** 2 + (z2 / r) ** 2 - 1, (1, 1 + 1e-9))
        t = mp.atan2(z2 / rho, e1 / rho ** (1 - d)) / mp.pi % 1
        knots, y, dy = (*params["knots"], 1), params["values"] * 2, params["slopes"] * 2
        j = bisect.bisect_right(params["knots"], t) - 1
        h = mp.mpf(knots[j + 1]) - knots[j]
        x = (t - knots[j]) / h
        left = (1 + 2 * x) * y[j] + x * h * dy[j]
        right = (3 - 2 * x) * y[j + 1] + (x - 1) * h * dy[j + 1]
        return rho ** (2 - d) * ((1 - x) ** 2 * left + x**2 * right)

    def jet(self, e1, e2):
        h = mp.mpf("1e-60")
        V1 = (self.V(e1 + h, e2) - self.V(e1 - h, e2)) / (2 * h)
        V2 = (self.V(e1, e2 + h) - self.V(e1, e2 - h)) / (2 * h)
        return e1, e2, self.V(e1, e2), V1, V2

    def on_arc(self, j, u):
        if self.claim.storage == "lyapunov":
            z1, z2 = (mp.mpf(1), u) if j == 0 else (u, mp.mpf(1))
            return self.jet(z1, z2 * self.k1)
        knots = (*self.claim.params["knots"], 1)
        t = (knots[j] * (1 - u) + knots[j + 1] * (1 + u)) / 2
        return self.jet(mp.cospi(t), mp.sinpi(t) * self.claim.params["scale"])

    def J(self, jet, w, delta=None):
        """J at the innovation w, and at the stationary δ unless one is given."""
        e1, e2, _, V1, V2 = jet
        d, gamma2, inputs = self.d, mp.mpf(self.claim.gamma) ** 2, self.claim.inputs
        w = e1 if inputs == "disturbance" else w
        if delta is None:
            delta = 0 if inputs == "noise" else spow(V2 * (1 + d) / 2 / gamma2, (1 + d) / (1 - d))
        return (
            V1 * (e2 - self.k1 * spow(w, 1 / (1 - d)))
            + V2 * (delta - self.k2 * spow(w, (1 + d) / (1 - d)))
            + (e2**2 if self.claim.output == 1 else abs(e1) ** (2 / (1 - d)))
            - gamma2 * (abs(w - e1) ** (2 / (1 - d)) + abs(delta) ** (2 / (1 + d)))
        )

    def innovation(self, s):
        return spow(s, max(1, (1 - self.d) / (1 + self.d)))


def random_claim(rng, d, storage):
    if storage == "lyapunov":
        params = {"beta": rng.uniform(0.1, 3), "a_tilde": rng.uniform(1, 30)}
    else:
        # The cusp e1 = 0 is at t = 1/2: on a knot, or in the middle of an arc.
        middle = rng.choice([[0.5, 0.5 + 1e-7], [0.375, 0.625]])
        knots = [0, rng.uniform(0.01, 0.3), *middle, rng.uniform(0.7, 0.99)]
        values = [rng.uniform(1, 3) for _ in knots]
        values[3] = values[2] + rng.uniform(-1, 1) * (knots[3] - knots[2])
        slopes = [rng.uniform(-9, 9) for _ in knots]
        params = {"scale": rng.uniform(0.3, 4), "knots": knots, "values": values, "slopes": slopes}
    return Certificate(
        gamma=10 ** rng.uniform(-0.5, 1.5),
        d=d,
        alpha=(rng.uniform(1, 4), rng.uniform(1, 4)),
        L=rng.uniform(0.3, 2),
        storage=storage,
        params=params,
        output=rng.choice([0, 1]),
        inputs=rng.choice(["both", "both", "noise", "disturbance"]),
    )


def points(rng, low, high, *cusps):
    """Pairs (τ, x): both ends, a random point, and the cusps that lie inside."""
    low, high = mp.mpf(low), mp.mpf(high)
    inside = [low, high, low + rng.random() * (high - low), *(c for c in cusps if low < c < high)]
    return [(arb(str((2 * x - low - high) / (high - low))), mp.mpf(x)) for x in inside]


@pytest.mark.parametrize("p", [0.005, 0.3, 1.0, 1.5, 2.0, 3.0, 40.0])
def test_operations_enclose_their_values(p):
    rng = random.Random(p)
    for _ in range(60):
        low, high = random_interval(rng, [0, 0, 1e-9, rng.uniform(-2, 2)])
        x = Affine.between(low, high)
        f = x * x * arb(0.25) - x  # Its enclosure is thick, and it has the cusp at 0 too.
        forms = [x.power(arb(p)), abs(f).power(arb(p)), f.power(arb(p)) * x, *f.sin_cos()]
        forms += (f + 2).reciprocal(), (x + 4).reciprocal()
        for tau, at in points(rng, low, high, 0):
            y = at**2 / 4 - at
            values = [spow(at, p), abs(y) ** p, spow(y, p) * at, mp.sin(y), mp.cos(y)]
            values += 1 / (y + 2), 1 / (at + 4)
            assert all(holds(a.at(tau), b) for a, b in zip(forms, values, strict=True))


@pytest.mark.parametrize("bad", ["nan", "0 +/- inf"])
def test_what_is_not_finite_stays_so(bad):
    x = Affine(arb(bad))
    forms = [x.power(arb(0.5)), abs(x), x * x, x.reciprocal(), Affine.between(-1, 1).reciprocal()]
    assert not any(form.range().is_finite() for form in forms)
    assert not signed_power(arb(bad), arb(0.5)).is_finite()


@pytest.mark.parametrize("storage", ["lyapunov", "spline"])
@pytest.mark.parametrize("d", DEGREES)
def test_bounds_hold_on_boxes_at_and_across_the_cusps(d, storage):
    rng = random.Random(f"{d} {storage}")
    finite = 0
    for _ in range(25):
        claim = random_claim(rng, d, storage)
        prover, oracle = DifferentiatorInequality(claim), Oracle(claim)
        function = prover.value_function
        j = rng.choice([2, 2, 0, 1, 3, 4]) % len(prover.charts)
        low, high = random_interval(rng, [0, rng.choice([-1, 1]), rng.uniform(-1, 1)])
        low, high = max(-1, min(low, 1 - 1e-7)), min(1, max(high, -1 + 1e-7))
        jet = prover.charts[j].jet([(low, high)])
        strip = function.terms(jet)
        for tau, u in points(rng, low, high, 0):
            true = oracle.on_arc(j, u)
            assert all(
                holds(a.at(tau), b)
                for a, b in zip((*jet.e, jet.V, *jet.gradient), true, strict=True)
            )
            no_noise = spow(true[0], min(1, (1 + oracle.d) / (1 - oracle.d)))
            for anchor in (0, float(no_noise), rng.uniform(-2, 2)):
                cell = random_interval(rng, [anchor])
                ball = function.bound(strip, cell).ball
                finite += ball.is_finite()
                for _, s in points(rng, *cell, 0, no_noise):
                    assert oracle.J(true, oracle.innovation(s)) <= ends(ball)[1]

            start, sign = 2.0 ** rng.randrange(4), rng.choice([-1, 1])
            top = ends(function.bound(strip, sorted((sign * start, sign * math.inf))).ball)[1]
            for factor in (1, 1.1, 3, 1e6):
                J = oracle.J(true, sign * factor * oracle.innovation(start))
                growth = factor ** (2 / (1 - oracle.d)) if function.has_noise else 1
                assert J / growth <= top

            w = rng.choice([0, rng.uniform(-2, 2)])
            state = prover.charts[j].jet([(str(u), str(u))])
            J, _, delta, _ = function.at(state, arb(w), arb(str(w - true[0])))
            assert holds(J, oracle.J(true, mp.mpf(w), exact(delta)))
    assert finite > 150


@pytest.mark.parametrize("storage", ["lyapunov", "spline"])
@pytest.mark.parametrize("d", [-0.75, 0.0, 0.5])
def test_bounds_converge_to_second_order(d, storage):
    claim = random_claim(random.Random(4), d, storage)
    prover, oracle = DifferentiatorInequality(claim), Oracle(claim)
    function = prover.value_function
    assert claim.inputs == "both"

    def excess(h):
        strip = function.terms(prover.charts[0].jet([(0.3 - h, 0.3 + h)]))
        jets = [oracle.on_arc(0, mp.mpf(u)) for u in (0.3 - h, 0.3 + h)]
        cell = (0.7 - h, 0.7 + h)
        corners = [oracle.J(jet, oracle.innovation(s)) for jet in jets for s in cell]
        return ends(function.bound(strip, cell).ball)[1] - max(corners)

    assert 0 < excess(1e-4) < excess(1e-3) / 80


@pytest.mark.parametrize("storage", ["lyapunov", "spline"])
@pytest.mark.parametrize("d", DEGREES)
def test_a_counterexample_is_one(d, storage):
    rng = random.Random(f"{storage} {d}")
    claims = [random_claim(rng, d, storage) for _ in range(12)]
    refuted = [verdict for verdict in map(verify, claims) if verdict.status == "refuted"]
    assert len(refuted) >= 4
    for verdict in refuted:
        point, oracle = verdict.counterexample, Oracle(verdict.certificate)
        jet = oracle.jet(mp.mpf(point.e1), mp.mpf(point.e2))
        if point.fails == "V > 0":
            assert jet[2] <= 0
        else:
            J = oracle.J(jet, mp.mpf(point.innovation), mp.mpf(point.disturbance))
            assert 0 <= point.value <= J * (1 + 1e-6)  # The point has been rounded.
            assert point.e1 + point.noise == pytest.approx(point.innovation)
