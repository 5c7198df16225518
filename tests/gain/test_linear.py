import math

import control
import numpy as np
import pytest

from hdiff_jax import ConvergenceError, Differentiator, InputError
from hdiff_jax._gain.systems.linear import hinf_norm, worst_sinusoid


def state_space(gains, output, columns=(0, 1)):
    n = len(gains)
    a = np.eye(n, k=1) - np.outer(gains, np.eye(n)[0])
    b = np.column_stack([-gains, np.eye(n)[-1]])[:, columns]
    return control.ss(a, b, np.eye(n)[[output]], 0)


def reference(gains, output, columns=(0, 1)):
    system = state_space(gains, output, columns)
    # Without Slycot, python-control takes square systems only; a row of zeros changes no norm.
    c = np.vstack([system.C, np.zeros((len(columns) - 1, len(gains)))])
    return control.norm(control.ss(system.A, system.B, c, 0), "inf", tol=1e-10, method="scipy")


@pytest.mark.parametrize("order", [2, 3, 4, 5])
@pytest.mark.parametrize(
    ("inputs", "columns"), [("both", (0, 1)), ("noise", (0,)), ("disturbance", (1,))]
)
def test_agrees_with_python_control(order, inputs, columns):
    rng = np.random.default_rng(order)
    for _ in range(4):
        pair = np.exp(rng.normal() + 1j * rng.uniform(1.6, 3.1))
        poles = [pair, pair.conjugate(), *-np.exp(rng.normal(size=order - 2))]
        diff = Differentiator(0, np.poly(poles).real[1:], rng.uniform(0.5, 2))
        for output in range(order):
            expected = reference(diff.gains, output, columns)
            assert hinf_norm(diff, output=output, inputs=inputs) == pytest.approx(expected, 1e-7)


def test_known_values():
    assert hinf_norm(Differentiator(0)) == pytest.approx(1.2071282, abs=1e-7)
    assert hinf_norm(Differentiator(0, L=1.07362)) == pytest.approx(1.194305, abs=1e-6)
    assert hinf_norm(Differentiator(0, order=3)) == pytest.approx(2.3810996, abs=1e-7)


@pytest.mark.parametrize("damping", [0.3, 1e-3, 1e-7])
@pytest.mark.parametrize("scaling", [1e-6, 1.0, 1e6])
def test_resonance_has_the_textbook_height(damping, scaling):
    diff = Differentiator(0, (2 * damping, 1), scaling)
    expected = 1 / (2 * damping * math.sqrt(1 - damping**2) * scaling**2)
    assert hinf_norm(diff, output=0, inputs="disturbance") == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize("scaling", [0.2, 1.0, 3.0])
def test_the_peak_direction_attains_the_norm(scaling):
    gains = Differentiator(0, L=scaling, order=3).gains
    peak = worst_sinusoid(gains, 1)
    response = state_space(gains, 1)(1j * peak.frequency) @ peak.direction
    assert np.linalg.norm(peak.direction) == pytest.approx(1)
    assert response.item() == pytest.approx(peak.gain)


@pytest.mark.parametrize("alpha", [(1, 1, 5), (1, 1, 1)])
def test_unstable_gains_have_no_finite_norm(alpha):
    assert hinf_norm(Differentiator(0, alpha)) == math.inf


@pytest.mark.parametrize("alpha", [(1e100, 1), (1e160, 1), (1e200, 1e-200)])
def test_an_overflow_is_reported_as_one(alpha):
    with pytest.raises(ConvergenceError, match="overflows"):
        hinf_norm(Differentiator(0, alpha))


@pytest.mark.parametrize(
    ("diff", "options", "cause"),
    [
        (Differentiator(-0.5), {}, "linear"),
        (Differentiator(0), {"output": 2}, "output"),
        (Differentiator(0), {"inputs": "all"}, "inputs"),
        ((3, 2), {}, "Differentiator"),
    ],
)
def test_bad_input_names_its_cause(diff, options, cause):
    with pytest.raises(InputError, match=cause):
        hinf_norm(diff, **options)
