import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

from hdiff_jax import InputError, dilate, homogeneous_norm, signed_power
from hdiff_jax._core.homogeneous.algebra import abs_power
from hdiff_jax._core.homogeneous.ascent import _best_local_maxima
from hdiff_jax._core.homogeneous.signal_norms import homogeneous_lp_norm, lp_norm

WEIGHTS = np.array([1.5, 1.0, 0.5])


@pytest.mark.parametrize(("x", "p"), [(-2.0, 0.3), (0.7, 1.0), (-0.1, 2.5)])
def test_signed_power_and_its_derivatives(x, p):
    value = math.copysign(abs(x) ** p, x)
    assert signed_power(x, p) == pytest.approx(value)
    slopes = jax.grad(signed_power, (0, 1))(x, p)
    assert slopes == pytest.approx((p * abs(x) ** (p - 1), value * math.log(abs(x))))
    assert jax.grad(jax.grad(signed_power))(x, p) == pytest.approx(p * (p - 1) * value / x**2)


@pytest.mark.parametrize(("p", "slope"), [(0.0, 0), (0.5, 0), (1.0, 1), (2.0, 0)])
def test_powers_at_zero(p, slope):
    assert signed_power(0.0, p) == 0
    assert jax.grad(signed_power, (0, 1))(0.0, p) == (slope, 0)
    assert jax.grad(abs_power)(0.0, p) == 0


def test_dilations_form_a_group():
    rng = np.random.default_rng(0)
    x, (a, b) = rng.normal(size=(5, 3)), rng.uniform(0.1, 9, (2, 5))
    np.testing.assert_allclose(dilate(dilate(x, a, WEIGHTS), b, WEIGHTS), dilate(x, a * b, WEIGHTS))


@pytest.mark.parametrize("q", [1, 2, 3.5, math.inf])
def test_homogeneous_norm_has_degree_one(q):
    x = np.random.default_rng(1).normal(size=(5, 3))
    expected = np.linalg.norm(np.abs(x) ** (1 / WEIGHTS), q, axis=1)
    np.testing.assert_allclose(homogeneous_norm(x, WEIGHTS, q), expected)
    np.testing.assert_allclose(homogeneous_norm(dilate(x, 7, WEIGHTS), WEIGHTS, q), 7 * expected)


def test_norms_survive_zero_and_large_exponents():
    assert homogeneous_norm([1e3, 1.0], [1, 1], 500) == pytest.approx(1e3)
    assert lp_norm([1e3, 1e3], 1.0, p=500) == pytest.approx(1e3)
    value, slope = jax.value_and_grad(lp_norm)(jnp.zeros((3, 2)), 1.0)
    assert value == 0 and not slope.any()


@pytest.mark.parametrize(("p", "q"), [(1, 2), (2, 2), (3.5, 1), (2, math.inf)])
def test_signal_norms_agree_with_quadrature_on_uneven_times(p, q):
    def signal(t):
        return np.stack([np.sin(t), t - 1, np.exp(-t)], axis=-1)

    def expected(r):
        area = quad(lambda t: np.linalg.norm(np.abs(signal(t)) ** (1 / r), q) ** p, 0, 2, limit=200)
        return pytest.approx(area[0] ** (1 / p), rel=1e-5)

    t = 2 * np.linspace(0, 1, 4001) ** 2
    assert lp_norm(signal(t), t, p=p, q=q) == expected(1)
    assert homogeneous_lp_norm(signal(t), t, WEIGHTS, p=p, q=q) == expected(WEIGHTS)


def test_the_supremum_and_a_jump():
    assert lp_norm([[3, -4], [1, 1]], 0.1, p=math.inf, q=1) == 7
    assert lp_norm([1, 1, -3, -3], [0, 2, 2, 3], p=1) == pytest.approx(5)


def test_signal_norms_are_traceable():
    signals, t = jnp.arange(6.0).reshape(2, 3), jnp.array([0.0, 2.0, 4.0])
    squares = jax.jit(jax.vmap(jax.grad(lambda f, t: lp_norm(f, t) ** 2), (0, None)))(signals, t)
    np.testing.assert_allclose(squares, 2 * np.asarray(signals) * [1, 2, 1])


def test_large_timestamps_keep_their_steps_in_float32():
    with jax.enable_x64(False):
        assert float(lp_norm([1, 1, 1], 1.7e9 + np.array([0, 0.5, 1]))) == pytest.approx(1)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"p": 0.5}, "p must"),
        ({"q": math.nan}, "q must"),
        ({"signal": [1.0]}, "two samples"),
        ({"signal": [1, math.nan, 2]}, "finite"),
        ({"signal": [1j, 1, 2]}, "real"),
        ({"signal": ["a", "b"]}, "real"),
        ({"dt_or_t": 0}, "positive"),
        ({"dt_or_t": [0, 1]}, "3 times"),
        ({"dt_or_t": [0, 2, 1]}, "index 2"),
        ({"weights": 0}, "positive"),
        ({"weights": [1, 2]}, "weights"),
    ],
)
def test_bad_input_names_its_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        homogeneous_lp_norm(**{"signal": [1, 2, 3], "dt_or_t": 1, "weights": 1} | changes)


def test_an_infinite_value_on_the_mesh_ranks_by_its_sign():
    values = jnp.array([[[0.0, -np.inf, 1.0, 0.5, np.inf, 0.2]]])
    assert _best_local_maxima(values, 3).tolist() == [[4, 2, 0]]
