"""Searched bounds against an independent search: a small, seeded part of `check_bounds`."""

import numpy as np
import pytest

import hdiff_jax as hd
from tests.support.adversary import attained_gain, error_model
from tests.support.challenge import Claim, challenge, claim_of
from tests.support.searched_bounds import CONE_STORAGE, KINDS, TENT_ON_A_CONE, outcomes


@pytest.mark.parametrize(
    "kind",
    [
        "search_gain",
        "smooth_notch",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("spline", "steady_cone", "cone_3")),
    ],
)
def test_no_bound_is_beaten(kind):
    found = list(outcomes(kind, 3, simulate=False))
    assert found and not any(outcome.beaten for outcome in found)
    # An adversary that stays far below the bounds would show nothing.
    assert min(outcome.needed for outcome in found) > 0.999


@pytest.mark.slow
def test_the_tips_of_narrow_cones_are_reached_to_rounding():
    """The worst state is on the axis, where J is quadratic in u and so gives γ in closed form."""
    random = np.random.default_rng(0)
    for _ in range(20):
        axis, height = np.append(1, random.uniform(-1, 1, 2)), random.uniform(1, 2)
        params = {"axis": axis, "rates": np.ones(3), "height": height, "width": 1e-5}
        weights = {"state_weights": [1, 1, 1], "input_weights": [1], "output_weights": [1]}
        system = hd.System(*TENT_ON_A_CONE, params, **weights, degree=0)
        # There J = slope·(u − 1) + cost − γ²u². V is 0.6·cost + ½(x₂² + x₃²), and so quadratic:
        # its slope along the axis is 2V.
        cost = (1 + height) ** 2
        slope = 1.2 * cost + axis[1:] @ axis[1:]
        exact = slope / (2 * np.sqrt(slope - cost))
        assert exact <= hd.estimate_gain(system, CONE_STORAGE).gamma_hat < exact * (1 + 1e-8)


def test_a_bound_that_is_a_millionth_too_low_is_beaten():
    claim = claim_of(hd.estimate_gain(hd.Differentiator(-0.75, L=0.8569134), hd.lyapunov(1, 16.72)))
    assert challenge(claim._replace(gamma=claim.gamma * (1 - 1e-6)), simulate=False).beaten


def test_a_simulation_comes_close_to_the_h_infinity_norm():
    diff = hd.Differentiator(0.0, (1.5, 2.0))
    assert 0.95 < attained_gain(error_model(diff)) / hd.hinf_norm(diff) < 1


def test_a_false_bound_is_reported(monkeypatch, capsys):
    model = error_model(hd.Differentiator(0.0))
    # V = |e|² does not fall everywhere, so it shows no γ at all.
    false = Claim(100.0, model, lambda e: (np.sum(e**2, axis=0), 2 * e))
    monkeypatch.setitem(KINDS, "false", lambda random: false)
    (outcome,) = outcomes("false", 1, simulate=False)
    assert outcome.beaten
    assert "BEATEN" in capsys.readouterr().err
