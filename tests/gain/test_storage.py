"""The family interface, and the families other than the paper's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline

import hdiff_jax as hd
from hdiff_jax import Differentiator, Status, Storage


def papers(params, diff, e):
    d, z1, z2 = diff.d, e[0], e[1] / diff.gains[0]
    ends = (1 - d) * jnp.abs(z1) ** ((2 - d) / (1 - d)) + 2 * jnp.abs(z2) ** (2 - d)
    return params["a"] * diff.L * (ends / (2 - d) - params["cross"] * z1 * z2)


def member(a=16.72, cross=1.0, **options):
    return Storage(papers, {"a": a, "cross": cross}, **options)


@pytest.mark.parametrize("weights", [(1.0, 1.0), (1.9, 1.0), (0.01, 1.0), (2.2, 1.8, 1.4, 1.0)])
def test_polar_inverts_dilation(weights):
    random = np.random.default_rng(0)
    u = random.normal(size=(200, len(weights))) * 10 ** random.uniform(-3, 0, (200, len(weights)))
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    rho = 10 ** random.uniform(-3, 3, 200)
    found = jax.vmap(hd.polar, (0, None))(hd.dilate(u, rho, weights), np.array(weights))
    np.testing.assert_allclose(found[0], rho, rtol=1e-11)
    np.testing.assert_allclose(found[1], u, rtol=1e-11)


def test_the_spline_is_the_documented_interpolant():
    random, diff = np.random.default_rng(1), Differentiator(-0.6)
    knots = np.sort(np.append(0, random.uniform(size=19)))
    values, slopes = random.normal(size=(2, 20))
    params = {"knots": knots, "values": values, "slopes": slopes, "scale": 2.5}
    phi = CubicHermiteSpline(
        np.append(knots, 1), np.append(values, values[0]), np.append(slopes, slopes[0])
    )
    t, rho = np.append(random.uniform(0, 2, 100), [0, 0.5, 1]), random.uniform(0.1, 5, 103)
    e = np.column_stack([rho**1.6 * np.cos(np.pi * t), 2.5 * rho * np.sin(np.pi * t)])
    storage = hd.spline().with_params(params)
    for form in (storage, storage.padded()):
        ours = jax.jit(jax.vmap(form, (None, 0)))(diff, e)
        np.testing.assert_allclose(ours, rho**2.6 * phi(t % 1), rtol=1e-9)


def test_a_users_family_is_searched_and_tuned():
    assert hd.estimate_gain(Differentiator(L=0.975), member()).gamma_hat == pytest.approx(4.0480241)
    tuned = hd.tune(Differentiator(), member(), free=["L", "a"])
    assert tuned.gamma_hat < 2.82 and tuned.storage.params["cross"] == 1


def test_a_start_that_is_no_storage_function_is_repaired():
    result = hd.tune(Differentiator(), member(a=1.0), free=["L", "a"])
    assert result.gamma_hat < 2.83


@pytest.mark.parametrize(
    ("storage", "message"),
    [
        (Storage(lambda p, diff, e: e @ e), "not homogeneous of degree 2 - d = 2.5"),
        (Storage(lambda p, diff, e: hd.signed_power(e[1], 2.5)), "not even"),
        (Storage(lambda p, diff, e: e[1] ** 2.5), "NaN"),
        (Storage(lambda p, diff, e: e), "one number"),
        (Storage(lambda p, diff, e: np.sin(e[0])), "tracing it failed"),
        (member(fit="convex"), "linear in its params"),
        (member(cross=3.0), "not positive at e ="),
        (member(cross=0.0), "does not decrease"),
        (member(a=5.0), "scale it up"),
        ("quartic", "unknown storage family"),
    ],
)
def test_a_faulty_family_is_refused(storage, message):
    with pytest.raises(hd.InputError, match=message):
        hd.estimate_gain(Differentiator(), storage)


def test_tracing_reports_an_inhomogeneous_function():
    result = hd.search_gain(Differentiator(), Storage(lambda p, diff, e: e @ e))
    assert result.status == Status.NOT_HOMOGENEOUS and result.gamma_hat == np.inf
    with pytest.raises(hd.InputError, match="fitted first"):
        hd.search_gain(Differentiator(), "spline")


@pytest.mark.slow
def test_a_family_from_a_file(hdiff, hdiff_json, tmp_path):
    file = tmp_path / "mine.py"
    file.write_text(
        "import numpy as np, hdiff_jax as hd\n"
        "quadratic = hd.Storage(lambda P, diff, e: e @ P @ e, np.eye(2), fit='convex', name='$q')\n"
    )
    picture = tmp_path / "q.png"
    storage = f"{file}:quadratic"
    result = hdiff_json(
        "bracket", "--d", 0, "--storage", storage, "--rtol", 1e-3, "--plot", picture
    )
    assert 1.2071282 <= result["upper"] <= 1.2071282 * 1.001
    assert result["storage"] == "$q" and picture.stat().st_size > 10_000
    for wrong in (f"{file}:other", f"{tmp_path}/none.py:x", "no_such_module:x"):
        assert hdiff("gain", "--storage", wrong)[0] == 2


@pytest.mark.slow
def test_the_network_beats_the_papers_family():
    diff = Differentiator(L=0.975)
    result = hd.tune(diff, "network", free="storage", steps=400)
    # 2.8166 is the best that the paper's family reaches, at any L.
    assert 1.8542 < result.gamma_hat < 2.8166
