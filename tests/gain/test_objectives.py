"""The objectives for a user's own loop: their values, and their gradients against differences."""

import jax
import numpy as np
import optax
import pytest

import hdiff_jax as hd
from tests.support.solved_systems import scalar, with_norm
from tests.support.systems import damped, random_linear


@jax.jit
@jax.value_and_grad
def smoothed(x):
    differentiator = hd.Differentiator(x[0], L=x[1])
    return hd.smoothed_gain(differentiator, hd.lyapunov(x[2], x[3]), temperature=x[4])


def test_the_smoothed_gain_falls_to_the_bound_and_is_infinite_without_one():
    values = [smoothed(np.array([-0.5, 0.975, 1, 16.72, t]))[0] for t in (0.1, 0.01, 1e-6)]
    assert values[0] > values[1] > values[2] >= 4.048024
    assert values[2] == pytest.approx(4.0480241, rel=1e-5)
    assert smoothed(np.array([-0.5, 0.975, 1, 5, 0.01]))[0] == np.inf


@pytest.mark.parametrize("L", [0.659643, 1.2])
def test_its_gradient_agrees_with_differences_even_where_two_peaks_tie(L):
    x = np.array([-0.5, L, 1, 16.72, 0.02])
    slopes = [(smoothed(x + h)[0] - smoothed(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(smoothed(x)[1], slopes, rtol=1e-3, atol=1e-4)


def test_the_true_gain_has_the_gradient_of_the_closed_form():
    system = scalar()
    found = jax.value_and_grad(lambda k: hd.true_gain(system.replace(k=k), rtol=1e-5))(2.0)
    np.testing.assert_allclose(found, (0.25, -0.25), rtol=3e-3)


def test_the_true_gains_gradient_in_d_and_l_agrees_with_differences():
    def gain(x):
        return hd.true_gain(hd.Differentiator(x[0], L=x[1]), rtol=2e-4)

    x = np.array([-0.4, 1.2])
    slopes = [(gain(x + h) - gain(x - h)) / 0.04 for h in 0.02 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(gain)(x), slopes, rtol=0.01)


@pytest.mark.parametrize("k1", [3.0, 8.0])
@pytest.mark.slow
def test_its_gradient_is_right_when_the_worst_input_is_constant(k1):
    found = jax.value_and_grad(lambda k1: hd.true_gain(damped(1.0).replace(k1=k1)))(k1)
    gain = np.hypot(1, k1)
    assert gain <= found[0] <= gain * (1 + 2e-4)
    assert found[1] == pytest.approx(k1 / gain, rel=1e-3)


@pytest.mark.slow
def test_tuning_leaves_a_heavily_damped_start():
    tuned = hd.tune(damped(6.0), free=["k1"], bounds=(0.5, 10))
    assert tuned.gamma_hat < 1.7 and tuned.converged


def test_tuning_never_ends_above_its_start():
    start = hd.Differentiator(-0.5, L=0.815)
    uphill = optax.scale(1.0)
    tuned = hd.tune(start, "spline", optimizer=uphill, steps=3)
    assert tuned.gamma_hat <= hd.estimate_gain(start, "spline").gamma_hat * (1 + 1e-12)


@pytest.mark.slow
def test_the_true_gain_is_one_program_and_a_failure_in_it_is_infinite():
    def gain(d, L):
        return hd.true_gain(hd.Differentiator(d, L=L), rtol=0.002)

    def exact(L):
        return hd.hinf_norm(hd.Differentiator(0.0, L=L))

    batched = jax.jit(jax.vmap(jax.value_and_grad(gain, 1)))
    d, L = np.array([[0.0, 2.0], [-0.5, 0.975], [-0.5, -1.0], [1.5, 1.0]]).T
    values, slopes = batched(d, L)
    for value, known in zip(values, (exact(2.0), 1.8542), strict=False):
        assert known <= value <= known * 1.002
    assert slopes[0] == pytest.approx((exact(2.001) - exact(1.999)) / 0.002, rel=0.03)
    assert np.all(values[2:] == np.inf) and not np.isfinite(slopes[2:]).any()


@pytest.mark.slow
def test_a_users_family_and_system_can_be_traced():
    def value(params, system, x):
        return x @ params @ x

    system = random_linear(2, 1, 0)
    family = hd.Storage(value, np.eye(2), fit="convex")

    def gain(factor):
        return hd.true_gain(system.replace(B=factor * system.params["B"]), family, rtol=1e-3)

    norm = with_norm(2, 1, 0)[1]
    value, slope = jax.jit(jax.value_and_grad(gain))(2.0)
    assert 2 * norm <= value <= 2 * norm * 1.001
    assert slope == pytest.approx(norm, rel=0.01)


def test_a_family_that_needs_numpy_takes_grad_but_says_so_under_jit():
    class Plain(hd.Storage):
        def basis(self, system, e, velocity):
            e, velocity = np.asarray(e), np.asarray(velocity)
            return np.abs(e) ** 2.5, 2.5 * np.sign(e) * np.abs(e) ** 1.5 * velocity

    family = Plain(lambda c, system, e: c[0] * abs(e[0]) ** 2.5, np.ones(1), fit="convex")

    def gain(k):
        return hd.true_gain(scalar().replace(k=k), family)

    assert jax.grad(gain)(2.0) == pytest.approx(-0.25, rel=3e-3)
    with pytest.raises(hd.InputError, match="needs plain numbers"):
        jax.jit(gain)(2.0)


@pytest.mark.parametrize("objective", [hd.true_gain, hd.smoothed_gain, hd.storage_loss])
def test_a_second_derivative_is_refused(objective):
    with pytest.raises(hd.InputError, match="first derivatives only"):
        jax.eval_shape(jax.grad(jax.grad(lambda L: objective(hd.Differentiator(L=L)))), 1.0)


@pytest.mark.slow
def test_the_storage_loss_leads_back_from_a_storage_function_that_is_too_small():
    @jax.jit
    @jax.value_and_grad
    def loss(a_tilde):
        storage = hd.lyapunov(1.0, a_tilde)
        return hd.storage_loss(hd.Differentiator(L=0.975), storage, temperature=1e-6)

    outside, slope = loss(5.0)
    difference = float(loss(5.01)[0] - loss(4.99)[0]) / 0.02
    assert outside > 0 and slope == pytest.approx(difference, rel=1e-2)
    assert slope < 0 and loss(16.72)[0] == pytest.approx(-1 / 4.0480241, rel=1e-5)
    assert loss(-1.0)[0] == np.inf
