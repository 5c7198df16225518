"""γ̂ with the paper's storage function, against reference values and an independent search."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import hdiff_jax as hd
from hdiff_jax import Differentiator, Status
from tests.support import reference
from tests.support.challenge import challenge, claim_of
from tests.support.searched_bounds import random_cases


def traced(d, alpha, L, beta, a_tilde):
    return hd.search_gain(Differentiator(d, alpha, L), hd.lyapunov(beta, a_tilde))


@pytest.mark.parametrize(
    ("d", "L", "beta", "a_tilde", "expected"),
    [*reference.REFERENCE, (-0.5, 1.05, 1, None, 3.9898481)],
)
def test_reference_values(d, L, beta, a_tilde, expected):
    result = hd.estimate_gain(Differentiator(d, L=L), hd.lyapunov(beta, a_tilde))
    assert result.gamma_hat == pytest.approx(expected, rel=5e-8)
    assert (result.status, result.evidence) == (Status.OK, "searched")


def test_thresholds():
    details = hd.estimate_gain(Differentiator()).details
    assert details["g_max"] == pytest.approx(1.3868612, rel=5e-8)
    assert details["M"] == pytest.approx(11.6987937, rel=5e-8)
    assert details["a_tilde"] == details["M"] + 1
    assert hd.estimate_gain(Differentiator(-0.9)).details["M"] == pytest.approx(15.7166, abs=5e-5)


@pytest.mark.parametrize("beta", [0.4, 1.0, 3.0])
def test_linear_threshold_has_a_closed_form(beta):
    details = hd.estimate_gain(Differentiator(0), hd.lyapunov(beta)).details
    assert details["g_max"] == pytest.approx((1 + beta) ** 2 / (4 * beta), rel=1e-12)


# Each of these has a narrow peak, where V barely dissipates, that no mesh point sees.
NARROW = [
    (-0.79886442, (7.8720026266, 17.205769251), 14.3544859, 5.1343793718, 58.1981515),
    (0.34266957, (2.6978073117, 4.2419751985), 0.00496825, 0.1501530327, 48.0882182),
    (0.47324133, (0.4376956981, 0.1396537569), 0.00310905, 0.0948642498, 13.6241410),
]


def test_random_and_narrow_cases_match_an_independent_search():
    for case in [*random_cases(8, seed=1), *NARROW]:
        d, alpha, L, beta, a_tilde = case
        expected = reference.gamma_hat(d, L, alpha, beta, a_tilde, angles=400, offsets=50)
        assert float(traced(*case).gamma_hat) == pytest.approx(expected, rel=1e-6), case
        details = hd.estimate_gain(Differentiator(d, alpha, L), hd.lyapunov(beta, a_tilde)).details
        expected = reference.thresholds(d, alpha, beta)
        assert (details["g_max"], details["M"]) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_no_peak_is_missed_among_the_ripples_of_a_tight_fit():
    """This V has many peaks of nearly one height, so rough values on the mesh cannot rank them."""
    result = hd.estimate_gain(Differentiator(L=0.975), "spline", rtol=1e-4)
    assert result.converged
    assert not challenge(claim_of(result), simulate=False).beaten


def test_a_fit_has_the_same_digits_with_any_number_of_threads():
    def fitted(threads):
        with threadpool_limits(threads, "blas"):
            return hd.estimate_gain(Differentiator(L=0.975), "spline", rtol=3e-4).gamma_hat

    assert fitted(1) == fitted(2)


@pytest.mark.parametrize(("inputs", "power"), [("noise", 1), ("disturbance", -3)])
def test_one_input_alone_scales_as_in_theorem_2(inputs, power):
    one, two = (
        hd.estimate_gain(Differentiator(L=L), hd.lyapunov(1, 16.72), inputs=inputs).gamma_hat
        for L in (1, 2)
    )
    assert one == pytest.approx(reference.gamma_hat(-0.5, inputs=inputs), rel=1e-6)
    assert two / one == pytest.approx(2.0**power, rel=1e-8)


def test_the_noise_alone_overflows_at_no_state_of_the_mesh():
    """Some states here need no γ at any noise of the grid, but do need one between its points."""
    found = hd.estimate_gain(Differentiator(d=0.5), hd.lyapunov(1, 12.2628), inputs="noise")
    expected = reference.gamma_hat(0.5, a_tilde=12.2628, inputs="noise")
    assert found.gamma_hat == pytest.approx(expected, rel=1e-6)


def test_value_function_is_the_papers():
    random = np.random.default_rng(0)
    z1, z2, nu = random.normal(size=(3, 50))
    for d in (-0.8, 0.0, 0.4):
        diff, storage = Differentiator(d, L=1.3), hd.lyapunov(0.7, 20)
        e = np.column_stack([z1, z2 * diff.gains[0]])
        ours = jax.vmap(hd.value_function, (None, None, None, 0, 0))(diff, storage, 3.0, e, nu)
        theirs = reference.value(z1, z2, nu, z1 + nu, 3.0, d, 1.3, diff.alpha, 0.7, 20)
        np.testing.assert_allclose(ours / 1.3**2, theirs, rtol=1e-10)


def test_the_worst_point_is_tight_from_the_safe_side():
    result = hd.estimate_gain(Differentiator(L=0.975), hd.lyapunov(1, 16.72))

    def j(gamma):
        return hd.value_function(result.differentiator, result.storage, gamma, *result.worst_point)

    assert j(result.gamma_hat) < 0 < j(result.gamma_hat * (1 - 1e-7))


@pytest.mark.slow
def test_gradients_match_finite_differences():
    @jax.jit
    def gamma(x, y):
        # The second term differentiates through ã = M + 1.
        return traced(x[0], x[1:3], x[3], x[4], x[5] if y is None else None).gamma_hat

    for L, follow_m in [(0.975, None), (0.4, None), (1.4, 0.0)]:
        x = np.array([-0.45, 3.0, 2.6, L, 1.1, 16.72])
        slopes = [
            (gamma(x + h, follow_m) - gamma(x - h, follow_m)) / 2e-5 for h in 1e-5 * np.eye(6)
        ]
        np.testing.assert_allclose(jax.grad(gamma)(x, follow_m), slopes, rtol=1e-5, atol=1e-7)


def test_a_batch_reports_bad_points_and_goes_on():
    rows = [
        (-0.5, 2.598076211, 0.975, 16.72, Status.OK),
        (-1.0, 2.6, 1.0, 16.72, Status.INVALID_PARAMETERS),
        (1.5, 2.6, 1.0, 16.72, Status.INVALID_PARAMETERS),
        (-0.5, 2.6, -1.0, 16.72, Status.INVALID_PARAMETERS),
        (-0.5, 2.6, np.nan, 16.72, Status.INVALID_PARAMETERS),
        (-0.5, 7.0, 1.0, 16.72, Status.NOT_DECREASING),
        (-0.5, 2.598076211, 1.0, 11.69879, Status.STORAGE_TOO_SMALL),
        (-0.99, 2.6, 0.01, 30.0, Status.NOT_CONVERGED),
    ]
    *columns, statuses = map(np.array, zip(*rows, strict=True))
    batch = jax.vmap(lambda d, a2, L, a: traced(d, jnp.array([3.0, a2]), L, 1.0, a))(*columns)
    assert batch.status.tolist() == statuses.tolist()
    np.testing.assert_allclose(batch.gamma_hat, [4.0480241] + [np.inf] * 7, rtol=1e-7)


def test_new_values_are_not_compiled_again():
    events = []

    def listen(event, *_, **__):
        events.append(event)

    hd.estimate_gain(Differentiator())
    traced(-0.5, (3, 2), 1, 1, 20)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        hd.estimate_gain(Differentiator(0, [4, 1], np.float32(2)), hd.lyapunov(2, 90))
        traced(0.3, np.array([4.0, 1.0]), 0.5, 1.5, 99.0)
        assert not events
        jax.jit(lambda x: x + 1)(1.0)
        assert events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_float32_is_refused_or_overcome():
    code = """if True:
        import jax, hdiff_jax as hd
        print(hd.estimate_gain(hd.Differentiator(L=1.05)).gamma_hat, jax.config.jax_enable_x64)
        try:
            hd.search_gain(hd.Differentiator())
        except hd.InputError as error:
            print(error)
    """
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert float(out.split()[0]) == pytest.approx(3.9898481, rel=5e-8)
    assert out.split()[1] == "False" and "needs float64" in out


def test_the_eager_form_refuses_tracers():
    with pytest.raises(hd.InputError, match="search_gain"):
        jax.grad(lambda L: hd.estimate_gain(Differentiator(L=L)).gamma_hat)(1.0)
