"""Polynomials and programs at orders 2 and 3, against mpmath on the definitions in the manual."""

import math
import random
from dataclasses import replace

import mpmath as mp
import numpy as np
import pytest
from flint import arb, arb_poly
from scipy.linalg import eigvalsh, solve_continuous_lyapunov

from hdiff_jax import Certificate, Differentiator, polynomial, verify
from hdiff_jax._proof.affine import Affine, variables
from hdiff_jax._proof.gain.noise_price import line_above
from hdiff_jax._proof.provers import inequalities_of
from hdiff_jax._proof.storage.polynomial import _expansions
from hdiff_jax._proof.subdivision import centre
from tests.support.certificates import LYAPUNOV_FILE, POLYNOMIAL_FILE
from tests.support.enclosures import (
    ends,
    exact,
    extended,
    holds,
    inside,
    jet_of,
    random_interval,
    random_storage,
    spow,
    unit_vector,
)

pytestmark = pytest.mark.usefixtures("precision")


def value_function(claim, jet, w, delta=None):
    (e, _, gradient), n, d = jet, len(claim.alpha), mp.mpf(claim.d)
    r, gamma2 = [1 - (n - i) * d for i in range(1, n + 2)], mp.mpf(claim.gamma) ** 2
    w = e[0] if claim.inputs == "disturbance" else w
    if delta is None:
        delta = spow(gradient[-1] * r[n] / 2 / gamma2, r[n] / (2 - r[n])) * (
            claim.inputs != "noise"
        )
    J = abs(e[claim.output]) ** (2 / r[claim.output])
    for i, drift in enumerate([*e[1:], delta]):
        gain = claim.alpha[i] * mp.mpf(claim.L) ** (i + 1)
        J += gradient[i] * (drift - gain * spow(w, r[i + 1] / r[0]))
    return J - gamma2 * (abs(w - e[0]) ** (2 / r[0]) + abs(delta) ** (2 / r[n]))


# At order 3 the noise's price is concave on each side for d < -0.5, and has a kink at d = -0.5.
@pytest.mark.parametrize("d", [-0.8, -0.5, -0.25, 0.0, 0.3])
@pytest.mark.parametrize("storage", ["polynomial", "program"])
@pytest.mark.parametrize("order", [2, 3])
def test_bounds_hold_on_boxes_at_and_across_the_cusps(order, storage, d):
    rng, finite = random.Random(f"{order} {storage} {d}"), 0
    r = [1 - (order - i) * mp.mpf(d) for i in range(1, order + 2)]
    stretch = max(1, r[0] / r[-1])
    for _ in range(8):
        params, phi = random_storage(rng, order, storage)
        claim = Certificate(
            gamma=10 ** rng.uniform(-0.5, 1),
            d=d,
            alpha=[rng.uniform(1, 4) for _ in range(order)],
            L=rng.uniform(0.3, 2),
            storage=storage,
            params=params,
            output=rng.randrange(order),
            inputs=rng.choice(["both", "both", "both", "noise", "disturbance"]),
        )
        prover = inequalities_of(claim)
        function = prover.value_function
        region = tuple(random_interval(rng, [0, 0.5, rng.random()]) for _ in range(order - 1))
        jet = prover.charts[0].jet(region)
        terms, V = function.terms(jet), extended(phi, params["scales"], r[:-1], 2 - mp.mpf(d))
        for _ in range(2):
            point, tau = inside(rng, region)
            e = [x * scale for x, scale in zip(unit_vector(*point), params["scales"], strict=True)]
            true = jet_of(V, e)
            pairs = zip((*jet.e, jet.V, *jet.gradient), (*e, true[1], *true[2]), strict=True)
            assert all(holds(form.at(*tau), value) for form, value in pairs)

            no_noise = spow(e[0], 1 / stretch)
            for anchor in (0, float(no_noise), float(no_noise), rng.uniform(-2, 2)):
                cell = random_interval(rng, [anchor])
                ball = function.bound(terms, cell).ball
                finite += ball.is_finite()
                for s in (*cell, rng.uniform(*cell), 0, no_noise):
                    if cell[0] <= s <= cell[1]:
                        J = value_function(claim, true, spow(mp.mpf(s), stretch))
                        assert ends(ball)[1] >= J
            top = ends(function.bound(terms, (2.0, math.inf)).ball)[1]
            for factor in (1, -1, 3, -1e6):
                growth = abs(factor) ** (2 / r[0]) if function.has_noise else 1
                assert value_function(claim, true, factor * 2**stretch) / growth <= top

        w = rng.uniform(-2, 2)
        state = prover.charts[0].jet(centre(region))
        true = jet_of(V, [exact(x.centre.mid()) for x in state.e])
        J, _, delta, _ = function.at(state, arb(w), w - state.e[0].range())
        assert holds(J, value_function(claim, true, mp.mpf(w), exact(delta)))
    assert finite >= 32  # of 64; on a wide box an enclosure may say nothing


def test_the_expansions_of_monomials_hold_their_remainders():
    rng, powers = random.Random(0), [(0, 1), (3, 0), (2, 5)]
    for _ in range(40):
        side = random_interval(rng, [0, rng.random()])
        (t,), (tau,) = inside(rng, [side])
        for (j, k), row in zip(powers, _expansions(side, powers, 4).tolist(), strict=True):
            assert holds(arb_poly(row)(tau), mp.cospi(t) ** j * mp.sinpi(t) ** k)


@pytest.mark.parametrize("d", [-0.9, -0.5, -0.4])
def test_a_line_lies_above_the_price_of_the_noise_whatever_the_pull(d):
    rng, m = random.Random(d), 2 / (1 - 2 * arb(d))
    for _ in range(200):
        low, high = random_interval(rng, [0, rng.uniform(-1, 1)])
        height, tilt, _ = line_above(m, arb(low).union(high), arb(rng.uniform(-30, 30)))
        for nu in (low, high, rng.uniform(low, high), min(max(low, 0), high)):
            assert ends(height - tilt * nu)[1] >= -(abs(mp.mpf(nu)) ** (2 / (1 - 2 * mp.mpf(d))))


def test_arithmetic_in_three_variables_encloses_its_values():
    rng = random.Random(0)
    for _ in range(200):
        box = [random_interval(rng, [0, rng.uniform(-2, 2)]) for _ in range(3)]
        (x, y, z), ((a, b, c), tau) = variables(box), inside(rng, box)
        one = Affine(arb(1))
        cases = [
            (x + y, a + b),
            (x * z, a * c),
            (one - y * z, 1 - b * c),
            ((x - y + z) * (x + y * arb(2) - z), (a - b + c) * (a + 2 * b - c)),
            ((y - z) * (y - z), (b - c) ** 2),
            (z * z, c * c),
            (abs(x + y + z).power(arb(1.5)), abs(a + b + c) ** 1.5),
            ((x - z).exp(), mp.exp(a - c)),
            ((y + z + 7).log(), mp.log(b + c + 7)),
            ((y - z).sign(), mp.sign(b - c)),
        ]
        assert all(holds(f.at(*tau), value) and holds(f.range(), value) for f, value in cases)


@pytest.mark.parametrize("inputs", ["both", "disturbance"])
def test_the_linear_case_turns_where_its_matrix_inequality_does(inputs):
    k = np.array([3.0, 3, 1])
    A, B = np.column_stack([-k, np.eye(3)[:, :2]]), np.column_stack([-k, [0, 0, 1]])
    P = solve_continuous_lyapunov(A.T, -4 * np.eye(3))
    PB = P @ B[:, inputs != "both" :]
    gamma = math.sqrt(eigvalsh(PB @ PB.T, np.diag([4, 4, 3])).max())
    c = [P[i, j] * (1 if i == j else math.sqrt(2)) for i in range(3) for j in range(i, 3)]
    family = {"storage": "polynomial", "params": {"scales": [1, 1, 1], "coefficients": c}}
    for step, status in [(1e-4, "proved"), (-1e-4, "refuted")]:
        claim = Certificate(
            gamma=gamma * (1 + step), d=0, alpha=k, L=1, output=2, inputs=inputs, **family
        )
        assert verify(claim).status == status


def test_the_checker_and_the_search_agree_at_order_3():
    claim = Certificate.load(POLYNOMIAL_FILE)
    V = polynomial().with_params({key: np.array(x) for key, x in claim.params.items()})
    jet = inequalities_of(claim).charts[0].jet([(0.3, 0.3), (1.1, 1.1)])
    e = [float(x.range()) for x in jet.e]
    assert float(V(Differentiator(claim.d, claim.alpha), e)) == pytest.approx(float(jet.V.range()))
    searched = 2.4077879  # by estimate_gain, for this V
    assert verify(replace(claim, gamma=searched * 1.001))
    point = verify(replace(claim, gamma=searched * 0.999)).counterexample
    assert point.fails == "J < 0" and f"{point.e3})" in str(point)


def test_the_command_says_that_stability_is_proved_only_if_it_is(hdiff, hdiff_json):
    assert "globally asymptotically stable" in hdiff("verify", LYAPUNOV_FILE)[1]
    assert hdiff_json("verify", LYAPUNOV_FILE)["stable"] is True
    out = hdiff("verify", POLYNOMIAL_FILE, "--max-boxes", 9)[1]
    assert "order 3" in out and "to e3" in out and "stable" not in out
