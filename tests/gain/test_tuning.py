import control
import numpy as np
import optax
import pytest
from scipy.optimize import minimize, minimize_scalar

import hdiff_jax as hd
from hdiff_jax import Differentiator
from hdiff_jax._gain.storage import lyapunov as lyapunov_module
from hdiff_jax._gain.tuning import smoothed
from hdiff_jax._gain.upper import blocks
from tests.support import reference


@pytest.mark.parametrize("method", ["optax", "bisection"])
@pytest.mark.parametrize(
    ("a_tilde", "L", "gamma"), [(16.72, 0.659643, 2.844721), (None, 1.054776, 3.969696)]
)
def test_optimal_scaling(method, a_tilde, L, gamma):
    result = hd.tune(Differentiator(), hd.lyapunov(1, a_tilde), free="L", method=method)
    assert pytest.approx(L, abs=3e-4) == result.system.L
    assert result.gamma_hat == pytest.approx(gamma, rel=2e-4)
    assert result.converged and result.at_bound == ()


@pytest.mark.parametrize("d", [-0.9, -0.5, 0.5])
def test_all_three_free(d):
    result = hd.tune(Differentiator(d))
    history, params = result.history, result.storage.params
    expected = reference.gamma_hat(d, result.system.L, **params)
    assert result.gamma_hat == pytest.approx(expected, rel=1e-6)

    def gamma(x):
        L, beta, a_tilde = np.exp(x)
        return float(hd.search_gain(Differentiator(d, L=L), hd.lyapunov(beta, a_tilde)).gamma_hat)

    start = np.log([result.system.L, params["beta"], params["a_tilde"]])
    polished = minimize(gamma, start, method="Nelder-Mead", options={"maxfev": 150})
    assert result.converged and result.gamma_hat < 1.001 * polished.fun
    assert d != -0.5 or result.gamma_hat <= 2.82
    assert history["temperature"][-1] < history["temperature"][0] / 100
    for beta, a_tilde in zip(history["beta"][:40], history["a_tilde"][:40], strict=True):
        g_max, m_max = reference.thresholds(d, beta=beta)
        assert g_max < 9 / reference.ALPHA[1] and m_max < a_tilde


def test_fixed_parameters_stay():
    result = hd.tune(Differentiator(L=0.8), hd.lyapunov(beta=1.2), free=["a_tilde"])
    assert (result.system.L, result.storage.params["beta"]) == (0.8, 1.2)
    best = minimize_scalar(
        lambda a: hd.estimate_gain(Differentiator(L=0.8), hd.lyapunov(1.2, a)).gamma_hat,
        bounds=(result.details["M"] + 0.01, 40),
    )
    assert result.gamma_hat == pytest.approx(best.fun, rel=2e-4)


def test_a_free_beta_finds_its_way_inside_assumption_1():
    diff = Differentiator(alpha=(3, 6.6))
    with pytest.raises(hd.InputError, match="Assumption 1"):
        hd.tune(diff, free="L,a_tilde")
    assert hd.tune(diff).details["g_max"] < 9 / 6.6


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.1, b1=0.5)])
def test_a_users_optimizer(optimizer):
    result = hd.tune(Differentiator(), optimizer=optimizer, steps=30)
    assert result.gamma_hat < 3.1 and len(result.history["L"]) <= 31


def test_a_short_run_says_that_it_is_unfinished():
    result = hd.tune(Differentiator(L=5), hd.lyapunov(1, 16.72), free="L", steps=2)
    assert not result.converged and result.gamma_hat > 10


@pytest.mark.slow
def test_a_missed_peak_is_fed_back(monkeypatch):
    """Confine the usual search to a short arc, so that tuning exploits what it cannot see."""
    mesh = lyapunov_module._Lyapunov.mesh

    def blinkered(self, diff, fineness):
        found = mesh(self, diff, fineness)
        if fineness > 1:
            return found
        z2 = np.linspace(0.70, 0.76, 96) * diff.gains[0]
        return np.stack([np.ones(96), z2], axis=-1).reshape(2, 48, 2), found[1]

    def without_ascent(system, storage, **options):
        with monkeypatch.context() as patch:
            if not options:
                patch.setattr(blocks, "FULL_STEPS", 1)
            found = blocks.search_blocks(system, storage, **options)
        for block in found:
            block.ascents.converged[:] = True
        return found

    monkeypatch.setattr(lyapunov_module._Lyapunov, "mesh", blinkered)
    monkeypatch.setattr(smoothed, "search_blocks", without_ascent)
    result = hd.tune(Differentiator(-0.9), hd.lyapunov(1, 16.72), free="L")
    truth = reference.gamma_hat(-0.9, result.system.L)
    assert result.history["gamma_hat"].min() < 0.99 * truth
    assert result.gamma_hat == pytest.approx(truth, rel=1e-6)
    monkeypatch.undo()
    best = hd.tune(Differentiator(-0.9), hd.lyapunov(1, 16.72), free="L", method="bisection")
    assert result.gamma_hat == pytest.approx(best.gamma_hat, rel=2e-3)


def test_the_true_gain_is_tuned(hdiff_json):
    result = hdiff_json("tune", "--storage", "spline", "--free", "L")
    assert result["L"] == pytest.approx(0.815, abs=0.02)
    assert 1.78 < result["gamma_hat"] <= 1.795


def test_free_gains_end_on_their_bound(hdiff_json):
    result = hdiff_json("tune", "--d", 0, "--storage", "spline", "--free", "gains")
    k1, k2 = result["gains"]
    plant = control.ss([[-k1, 1], [-k2, 0]], [[-k1, 0], [-k2, 1]], [[0, 1], [0, 0]], 0)
    assert control.norm(plant, "inf", method="scipy") <= result["gamma_hat"] < 1.054 * 1.01
    assert "k1" in result["at_bound"] and max(k1, k2) <= 10 + 1e-9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": "gamma"}, "free takes"),
        ({"free": []}, "free takes"),
        ({"free": "L,gains"}, "redundant"),
        ({"storage": "spline", "free": "beta"}, "spline family"),
        ({"free": "beta", "bounds": (1, 2)}, "none is free"),
        ({"bounds": (2, 1)}, "exceeds"),
        ({"bounds": (0, 1)}, "positive"),
        ({"free": "gains", "bounds": ([1, 2, 3], 9)}, "one for each gain"),
        ({"method": "bisection"}, "L alone"),
        ({"steps": 0}, "steps"),
        ({"optimizer": "adam"}, "optax"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(hd.InputError, match=message):
        hd.tune(Differentiator(), **options)
