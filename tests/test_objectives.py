"""The objectives for a user's own loop: their values, and their gradients against differences."""

import jax
import numpy as np
import pytest
from test_system import scalar

import hdiff_jax as hd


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
    with pytest.raises(hd.InputError, match="neither jit nor"):
        jax.jit(gain)(x)
