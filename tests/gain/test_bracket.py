"""The true gain from both sides, at orders 2 to 4."""

import control
import numpy as np
import pytest

import hdiff_jax as hd
from hdiff_jax import Differentiator
from tests.support.challenge import challenge, claim_of


def withstands_another_search(estimate):
    return not challenge(claim_of(estimate), simulate=False).beaten


def hinf(diff, output):
    n = diff.order
    a = np.eye(n, k=1) - np.outer(diff.gains, np.eye(n)[0])
    b = np.column_stack([-diff.gains, np.eye(n)[-1]])
    # python-control's own method wants as many outputs as inputs.
    plant = control.ss(a, b, [np.eye(n)[output], np.zeros(n)], 0)
    return control.norm(plant, "inf", tol=1e-10, method="scipy")


@pytest.mark.parametrize(
    ("d", "L", "lower", "upper"),
    [(-0.9, 1, 3.768, 3.798), (-0.75, 1, 2.764, 2.771), (0.25, 1, 1.4369, 1.4372)],
)
def test_published_ranges(d, L, lower, upper):
    found = hd.bracket(Differentiator(d, L=L))
    assert found.converged and found.lower <= upper and lower <= found.upper


@pytest.mark.slow
def test_random_differentiators_are_bracketed():
    random = np.random.default_rng(3)
    for output in (1, 1, 1, 1, 0):
        alpha = 10 ** random.uniform(-0.2, 0.8, 2)
        diff = Differentiator(random.uniform(-0.75, 0.5), alpha, 2 ** random.uniform(-1, 1))
        found = hd.bracket(diff, output=output)
        assert found.lower <= found.upper <= 1.01 * found.lower, diff
        assert withstands_another_search(found.estimate), diff


def test_a_tenth_of_a_percent(hdiff_json, tmp_path):
    witness, picture = tmp_path / "w.csv", tmp_path / "b.png"
    flags = ["--L", 0.975, "--rtol", 1e-3, "--witness", witness, "--plot", picture]
    found = hdiff_json("bracket", *flags)
    assert found["converged"] and found["upper"] / found["lower"] <= 1.001
    assert found["lower"] <= 1.8546 and found["upper"] >= 1.8542
    assert found["evidence"] == {"lower": "attained", "upper": "searched"}
    assert witness.read_text().startswith("t,noise,disturbance,e1,e2\n")
    assert picture.stat().st_size > 10_000


@pytest.mark.slow
def test_a_missed_tolerance_is_said(hdiff):
    status, out, err = hdiff("bracket", "--storage", "lyapunov")
    assert status == 0 and "NOT within" in out and "tolerance was not met" in err


@pytest.mark.parametrize(("alpha", "most"), [((1, 5), 7), ((0.2, 10), 57)])
def test_assumption_1_is_not_needed(alpha, most):
    found = hd.bracket(Differentiator(alpha=alpha))
    assert found.converged and found.upper < most


@pytest.mark.parametrize(
    ("order", "output", "rtol"), [(2, 1, 1e-4), pytest.param(4, 1, 1e-3, marks=pytest.mark.slow)]
)
def test_linear_case_holds_the_hinf_norm(order, output, rtol):
    diff = Differentiator(0, order=order)
    found, norm = hd.bracket(diff, output=output, rtol=rtol), hinf(diff, output)
    assert found.lower <= norm * (1 + 1e-9) and norm <= found.upper <= found.lower * (1 + rtol)


@pytest.mark.slow
def test_third_order():
    found = hd.bracket(Differentiator(-0.25, order=3), rtol=0.03)
    assert found.lower >= 2.314 and found.gap <= 0.03
    assert found.witness.errors.shape[1] == 3
    assert withstands_another_search(found.estimate)


@pytest.mark.slow
def test_third_order_with_weak_gains():
    """The worst orbit pins little of V here, so the passes tend to oscillate."""
    found = hd.bracket(Differentiator(-0.25, (2, 1.5, 1.1), 0.4), rtol=0.05)
    assert found.converged and withstands_another_search(found.estimate)
    assert found.upper > 17.47  # an input attains this; rtol does not ask for one so good


@pytest.mark.slow
def test_weak_damping_is_bracketed_by_a_resonant_disturbance():
    found = hd.bracket(Differentiator(-0.5, (0.03, 3)), rtol=0.02)
    assert found.converged and not found.witness.noise.any()


def test_a_fit_does_not_stop_at_a_size_that_is_too_small_for_weak_damping():
    found = hd.estimate_gain(Differentiator(-0.5, (0.03, 3)), "spline", rtol=0.02)
    attained = 595.58  # by a resonant disturbance
    assert found.converged and attained < found.gamma_hat < 1.025 * attained


def test_the_independent_check_can_fail():
    estimate = hd.estimate_gain(Differentiator(), "spline")
    too_low = claim_of(estimate)._replace(gamma=0.98 * estimate.gamma_hat)
    assert challenge(too_low, simulate=False).beaten


def test_a_fitted_storage_function_is_reusable():
    diff = Differentiator(L=0.975)
    fitted = hd.estimate_gain(diff, "spline")
    assert fitted.converged and 1.8542 < fitted.gamma_hat < 1.8546 * 1.01
    assert hd.estimate_gain(diff, fitted.storage).gamma_hat == fitted.gamma_hat


@pytest.mark.slow
def test_unstable_and_unfound_are_told_apart(hdiff):
    status, out, err = hdiff("bracket", "--d", 0, "--alpha", "1,1,5")
    assert (status, out) == (2, "") and "is unstable" in err

    def separable(c, diff, e):
        """Without a cross term, V̇ = 0 at e₁ = 0."""
        return c @ abs(e) ** ((2 - diff.d) / diff.weights[:2])

    with pytest.raises(hd.ConvergenceError, match="no storage function was found"):
        hd.estimate_gain(Differentiator(), hd.Storage(separable, np.ones(2), fit="convex"))


@pytest.mark.parametrize(
    "alpha", [(100, 0.01), (0.01, 100), (1e3, 1e-3), (1e-3, 1), (200, 3, 0.01)]
)
def test_the_linear_case_never_fails(alpha):
    differentiator = Differentiator(0, alpha)
    found, norm = hd.bracket(differentiator), hinf(differentiator, len(alpha) - 1)
    assert found.lower <= norm <= found.upper < 1.001 * found.lower
    witness = found.witness
    supplied, delivered = (
        np.trapezoid(np.square(x).sum(axis=1), witness.t)
        for x in (witness.inputs, witness.errors[:, -1:])
    )
    assert np.sqrt(delivered / supplied) == pytest.approx(found.lower, rel=2e-6)
    assert np.linalg.eigvalsh(found.estimate.storage.params).min() > 0
