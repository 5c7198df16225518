import dataclasses
import functools
import itertools
import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.optimize import approx_fprime

from hdiff_jax import ConvergenceError, Differentiator, InputError, bracket
from hdiff_jax._gain.lower.orbit_loss import loss
from hdiff_jax._gain.lower.witness import Witness, worst_case_input
from hdiff_jax._gain.systems.differentiator_problem import DifferentiatorProblem
from hdiff_jax._gain.systems.linear import hinf_norm
from hdiff_jax._plots.witness import plot_witness
from tests.support.paths import FIXTURES

FIXTURE = FIXTURES / "witness.csv"


def replay(diff, path, output):
    """(ratio, closing error) of a file, integrated from its first row from jump to jump."""
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    r, errors = diff.weights, table[:, 3:]

    def field(t, state, times, noises, disturbances):
        noise, disturbance = np.interp(t, times, noises), np.interp(t, times, disturbances)
        e, w = state[:-2], state[0] + noise
        rates = np.append(e[1:], disturbance) - diff.gains * np.sign(w) * abs(w) ** (r[1:] / r[0])
        supplied = abs(noise) ** (2 / r[0]) + abs(disturbance) ** (2 / r[-1])
        return [*rates, abs(e[output]) ** (2 / r[output]), supplied]

    state = np.append(errors[0], [0, 0])
    for part in np.split(table, np.flatnonzero(np.diff(table[:, 0]) == 0) + 1):
        run = solve_ivp(field, part[[0, -1], 0], state, args=part.T[:3], rtol=1e-7, atol=1e-9)
        state = run.y[:, -1]
    return math.sqrt(state[-2] / state[-1]), max(abs(state[:-2] - errors[0]) / abs(errors).max(0))


@functools.cache
def example():
    return worst_case_input(Differentiator(-0.5, L=0.975), rtol=1e-3)


def test_the_papers_example_lies_just_under_its_upper_bound():
    assert 1.8540 <= example().lower <= 1.8546


# The ranges of order 2 end at upper bounds from storage functions. At L = 0.7, with stiff gains
# and above order 2, they are reached only by noise that switches rapidly.
@pytest.mark.parametrize(
    ("diff", "output", "least", "most"),
    [
        (Differentiator(-0.9), 1, 3.785, 3.798),
        (Differentiator(-0.75), 1, 2.767, 2.771),
        (Differentiator(-0.5, L=0.7), 1, 1.855, 1.8605),
        (Differentiator(0.5), 1, 2.277, 2.2805),
        (Differentiator(-0.21, (10, 9.5), 1.94), 1, 2.79, 2.7955),
        (Differentiator(-0.25, order=3), 2, 2.33, 2.38),
        (Differentiator(-0.5, order=3), 2, 3.0, math.inf),
        (Differentiator(-0.5, order=3), 0, 1.55, math.inf),
        (Differentiator(-0.2, order=4), 1, 2.2, math.inf),
    ],
)
def test_the_file_replays_to_the_bound(diff, output, least, most, tmp_path):
    witness = worst_case_input(diff, output=output, target=least)
    assert least <= witness.lower <= most
    witness.save(tmp_path / "w.csv")
    ratio, gap = replay(diff, tmp_path / "w.csv", output)
    assert witness.lower * (1 - 5e-5) <= ratio <= witness.lower * (1 + 1e-3)
    assert gap < 1e-3


@pytest.mark.parametrize(
    ("diff", "output"),
    [
        *((Differentiator(0, order=n), i) for n in (2, 3, 4) for i in range(n)),
        (Differentiator(0, (0.05, 1)), 1),
        (Differentiator(0, (30, 1)), 0),
    ],
)
def test_the_linear_case_meets_the_hinf_norm_from_below(diff, output):
    exact = hinf_norm(diff, output=output)
    least = exact * (1 - 1e-5)
    assert least <= worst_case_input(diff, output=output, rtol=1e-4, target=least).lower <= exact


def test_small_gains_are_worst_under_a_constant_disturbance():
    diff = Differentiator(-0.75, L=0.5)
    k1, k2 = diff.gains
    assert worst_case_input(diff).lower == pytest.approx(k1 / k2**4, rel=1e-8)


# Weak damping is worst under a resonant disturbance. Heavy damping has many local optima.
@pytest.mark.parametrize(
    ("diff", "least"),
    [(Differentiator(-0.5, (1.3, 1), 0.5), 10.85), (Differentiator(0.5, (6, 2), 2), 4.2)],
)
@pytest.mark.slow
def test_the_bracket_goes_past_a_local_optimum(diff, least, tmp_path):
    found = bracket(diff)
    assert found.converged and found.lower > least
    found.witness.save(tmp_path / "w.csv")
    ratio, gap = replay(diff, tmp_path / "w.csv", 1)
    assert found.lower * (1 - 5e-5) <= ratio <= found.lower * (1 + 1e-3) and gap < 1e-3


@pytest.mark.parametrize(("mirrored", "output"), [*itertools.product((True, False), (0, 2))])
def test_the_gradient_agrees_with_differences(mirrored, output):
    diff, x = Differentiator(-0.3, order=3), np.random.default_rng(0).uniform(-1, 1, 21)

    def evaluate(x):
        return loss(DifferentiatorProblem(diff, output), x[None], np.array([mirrored]), 0.01)

    expected = approx_fprime(x, lambda x: evaluate(x)[0][0])
    np.testing.assert_allclose(evaluate(x)[1][0], expected, atol=1e-5)


def test_the_rows_are_one_immutable_period():
    witness = example()
    steps = np.diff(witness.t)
    assert (witness.t[0], witness.t[-1], witness.evidence) == (0, witness.period, "attained")
    assert steps.min() == 0 and not ((steps[1:] == 0) & (steps[:-1] == 0)).any()
    np.testing.assert_allclose(witness.errors[-1], witness.errors[0], atol=1e-12)
    supplied = np.trapezoid(abs(witness.noise) ** (4 / 3) + witness.disturbance**4, witness.t)
    delivered = np.trapezoid(witness.errors[:, 1] ** 2, witness.t)
    assert math.sqrt(delivered / supplied) == pytest.approx(witness.lower, rel=1e-4)
    with pytest.raises(ValueError, match="read-only"):
        witness.noise[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        witness.lower = 9


def test_the_file_format_is_unchanged(tmp_path):
    table = np.loadtxt(FIXTURE, delimiter=",", skiprows=1)
    Witness(0.1875, 1, *table.T[:3], table[:, 3:]).save(tmp_path / "w.csv")
    assert (tmp_path / "w.csv").read_text() == FIXTURE.read_text()
    assert replay(Differentiator(-0.5, (3, 4)), FIXTURE, 1) == pytest.approx((0.1875, 0), abs=1e-6)


def test_the_plot_shows_the_input_and_the_response():
    inputs, response = plot_witness(example(), Figure().subplots(2))
    np.testing.assert_array_equal(inputs.lines[0].get_ydata(), example().noise)
    np.testing.assert_array_equal(response.lines[1].get_ydata(), example().errors[:, 1])
    assert 0 <= example().lower - float(inputs.get_title().split()[-1]) < 1e-4
    with pytest.raises(InputError, match="pair"):
        plot_witness(example(), inputs)


@pytest.mark.parametrize(
    ("diff", "options", "cause"),
    [
        (Differentiator(-1), {}, "undefined"),
        (Differentiator(0, (1, 1, 5)), {}, "unstable"),
        (Differentiator(0, order=5), {}, "orders 2 to 4"),
        (Differentiator(), {"output": 2}, "output"),
        (Differentiator(), {"rtol": 0}, "rtol"),
        (Differentiator(), {"seed": -1}, "seed"),
        (Differentiator(), {"target": math.nan}, "target"),
    ],
)
def test_bad_input_names_its_cause(diff, options, cause):
    with pytest.raises(InputError, match=cause):
        worst_case_input(diff, **options)


@pytest.mark.parametrize("diff", [Differentiator(-0.9, L=1e-20), Differentiator(-0.5, (1e100, 1))])
def test_a_gain_beyond_floating_point_is_an_error(diff):
    with pytest.raises(ConvergenceError, match="overflow"):
        worst_case_input(diff)
