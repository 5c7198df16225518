import dataclasses
import math

import jax
import numpy as np
import pytest

from hdiff_jax import Differentiator, InputError, dilate


def test_the_default_is_the_papers_example():
    diff = Differentiator(L=2)
    assert diff.weights.tolist() == [1.5, 1, 0.5]
    assert diff.gains == pytest.approx([6, 6 * math.sqrt(3)])


def test_order_two_is_the_papers_scaled_system():
    d, z, noise, disturbance = -0.4, np.array([0.3, -1.2]), -0.8, 0.6
    diff = Differentiator(d, (3, 2), 1.5)
    k1, k2 = diff.gains
    w = abs(z[0] + noise)
    expected = [
        -k1 * (-(w ** (1 / (1 - d))) - z[1]),
        k2 / k1 * w ** ((1 + d) / (1 - d)) + disturbance / k1,
    ]
    scales = diff.scales
    rates = diff.error_dynamics(z * scales, noise, disturbance) / scales
    np.testing.assert_allclose(rates, expected)


@pytest.mark.parametrize(("order", "d"), [(2, 0.6), (3, -0.5), (4, 0.2), (5, -0.9)])
def test_the_dynamics_are_homogeneous_of_degree_d(order, d):
    diff, kappa = Differentiator(d, order=order), 3.7
    r, (*e, noise, disturbance) = diff.weights, np.random.default_rng(order).normal(size=order + 2)
    dilated = diff.error_dynamics(
        dilate(e, kappa, r[:-1]), kappa ** r[0] * noise, kappa ** r[-1] * disturbance
    )
    expected = kappa ** (d + r[:-1]) * diff.error_dynamics(e, noise, disturbance)
    np.testing.assert_allclose(dilated, expected)


def test_the_linear_case_has_the_gains_as_its_characteristic_polynomial():
    diff = Differentiator(0, order=4, L=1.3)
    jacobian = jax.jacobian(diff.error_dynamics)(np.zeros(4))
    np.testing.assert_allclose(np.poly(jacobian), [1, *diff.gains])


def test_new_values_cause_no_retracing_and_gradients_reach_them():
    traces = []

    @jax.jit
    def last_rate(diff):
        traces.append(diff)
        return diff.error_dynamics(np.array([1.0, 0.0]))[-1]

    assert last_rate(Differentiator(-0.5, (3, 2), 2)) == -8
    assert last_rate(Differentiator(0.2, (1, 5), 1)) == -5
    assert len(traces) == 1
    slope = jax.grad(last_rate)(Differentiator(-0.5, (3, 2), 2))
    assert (slope.L, slope.alpha.tolist()) == (-8, [0, -4])


def test_it_is_immutable():
    diff = Differentiator()
    assert (diff.replace(L=2).L, diff.replace(d=0).d, diff.L) == (2, 0, 1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        diff.L = 2
    with pytest.raises(ValueError, match="read-only"):
        diff.alpha[0] = 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"d": -1.1}, "below -1"),
        ({"d": 0.5, "order": 3}, r"1/\(n - 1\)"),
        ({"d": math.nan}, "finite"),
        ({"L": 0}, "L must be positive"),
        ({"L": 1e200}, "k2"),
        ({"alpha": (3, -1)}, "alpha2"),
        ({"alpha": (3,)}, "at least two"),
        ({"alpha": "32"}, "at least two"),
        ({"alpha": (3, 2), "order": 3}, "3 values"),
        ({"order": 9}, "order"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        Differentiator(**options)
