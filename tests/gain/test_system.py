"""Any homogeneous system: closed forms, python-control, and the built-in differentiator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import hdiff_jax as hd
from hdiff_jax import Status, signed_power
from tests.support.solved_systems import scalar, with_norm
from tests.support.systems import by_hand, controller, integral_controller, random_linear


@pytest.mark.parametrize(("a", "k"), [(0.3, 2.0), (0.7, 0.05), (1.0, 3.0), (1.7, 40.0)])
def test_the_scalar_system_has_its_closed_form(a, k):
    found = hd.bracket(scalar(a, k), rtol=1e-3)
    assert found.converged and found.lower <= k ** (-1 / a) <= found.upper


@pytest.mark.parametrize(
    "functions", [{"dynamics": lambda k, x, u: u[1] - x}, {"output": lambda k, x, u: x[1]}]
)
def test_an_index_past_the_end_is_refused(functions):
    with pytest.raises(hd.InputError, match="past the end"):
        scalar(1.0, **functions)


def test_the_value_function_of_one_state_touches_zero():
    found = hd.search_gain(scalar(), hd.estimate_gain(scalar()).storage)
    j = hd.plot_value_function(found, Figure().subplots()).lines[0].get_ydata()
    assert -1e-6 < j.max() <= 0 and j.min() < -0.1


def test_another_p():
    """The worst input is constant, so every Lp gain is the same."""
    assert 0.25 <= hd.estimate_gain(scalar(p=3), rtol=1e-3).gamma_hat <= 0.25 * 1.002


@pytest.mark.parametrize(("seed", "direct"), [(0, 0.0), (1, 0.0), (2, 0.5), (3, 0.5)])
def test_linear_systems_give_the_h_infinity_norm(seed, direct):
    system, norm = with_norm(2, 2, seed, direct)
    found = hd.bracket(system, hd.polynomial(2))
    assert found.converged and found.lower <= norm <= found.upper


@pytest.mark.slow
def test_a_linear_system_of_three_states():
    system, norm = with_norm(3, 1, 0)
    assert norm <= hd.estimate_gain(system, hd.polynomial(2), rtol=1e-3).gamma_hat <= norm * 1.002


@pytest.mark.slow
def test_random_controllers_are_bracketed():
    random, system = np.random.default_rng(0), controller()
    for k1, k2 in 2 ** random.uniform(-1, 1.5, (3, 2)):
        found = hd.bracket(system.replace(k1=k1, k2=k2))
        # A constant force is held by an equal effort, at the position (u/k₁)³.
        assert np.hypot(1, k1**-2) * 0.99 <= found.lower <= found.upper <= 1.01 * found.lower


@pytest.mark.slow
def test_the_search_finds_the_ridge_beside_a_cusp_that_it_was_not_told_of():
    def papers(params, system, x):
        e = x[::-1] / system.params["units"]
        return hd.lyapunov(1, 16.72)(hd.Differentiator(system.degree, L=params), e)

    for d, L, expected in [
        (-0.75, 0.8569134, 4.0814420),
        (-0.5, 0.3, 30.0174661),
        (-0.9, 2, 9.5147845),
    ]:
        found = hd.estimate_gain(by_hand(d, L), hd.Storage(papers, L))
        assert found.gamma_hat == pytest.approx(expected, rel=1e-6)


def test_the_witness_replays_in_an_independent_integrator(tmp_path):
    system = random_linear(2, 2, 0)
    witness, m = hd.bracket(system, hd.polynomial(2)).witness, system.params
    witness.save(tmp_path / "w.csv")
    assert (tmp_path / "w.csv").read_text().startswith("t,u1,u2,x1,x2\n")
    table = np.loadtxt(tmp_path / "w.csv", delimiter=",", skiprows=1)

    def field(t, z, u):
        return [*(m["A"] @ z[:2] + m["B"] @ u), np.sum((m["C"] @ z[:2]) ** 2), u @ u]

    z = np.append(table[0, 3:], [0, 0])
    for cell in np.split(table, np.flatnonzero(np.diff(table[:, 0]) == 0) + 1):
        z = solve_ivp(field, cell[[0, -1], 0], z, args=(cell[0, 1:3],), rtol=1e-10, atol=1e-12).y[
            :, -1
        ]
    np.testing.assert_allclose(z[:2], table[0, 3:], atol=1e-7)
    assert witness.lower <= np.sqrt(z[2] / z[3]) <= witness.lower * (1 + 1e-4)


@pytest.mark.slow
def test_cusps_are_found_wherever_they_are_written():
    def nested(k, x, u):
        helper = jax.checkpoint(jax.jit(lambda w: jnp.sign(w) * jnp.sqrt(jnp.abs(w))))
        return -helper(x + signed_power(u, 2.0)) - signed_power(x, 0.5)

    assert [len(cusps) for cusps in by_hand(-0.5, 1).found_cusps] == [1, 0]
    assert scalar().found_cusps == ((),)
    found, named = (
        scalar(dynamics=nested),
        scalar(dynamics=nested, cusps=lambda k, x, u: x + u * abs(u)),
    )
    assert [cusp.affine for cusp in found.found_cusps[0] + named.found_cusps[0]] == [False] * 2
    # At rest x = −u²/2. The gain of one state is that of its rest point.
    assert 0.5 <= hd.estimate_gain(found, rtol=1e-3).gamma_hat <= 0.5 * 1.002


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"degree": -0.4}, r"not homogeneous.*dynamics\[0\]"),
        ({"output_weights": [2]}, r"not homogeneous.*output\[0\]"),
        ({"input_weights": [-1]}, "not be negative"),
        ({"output_weights": [0]}, "only an input may have weight 0"),
        ({"output_weights": None}, "needs output_weights"),
        ({"state_weights": [1, 1, 1, 1]}, "1 to 3"),
        ({"state_weights": [1, 1]}, "tracing it failed|returns the shape"),
        ({"dynamics": lambda k, x, u: -(abs(x) ** 0.5) + u}, "not odd"),
        ({"dynamics": lambda k, x, u: -(x**0.5) + u}, "NaN"),
        ({"dynamics": lambda k, x, u: np.sin(x)}, "tracing it failed"),
        ({"dynamics": None}, "tracing it failed"),
        ({"degree": -1.5}, "unbounded"),
        ({"a": 2.5}, "Raise p"),
        ({"k": "two"}, "tracing it failed"),
        ({"k": 2j}, "real numbers"),
        ({"k": -1.0}, "unstable.*grows"),
        ({"k": 0.0}, "unstable.*does not decay"),
    ],
)
def test_a_faulty_system_is_refused(changes, cause):
    with pytest.raises(hd.InputError, match=cause):
        hd.estimate_gain(scalar(**changes))


def test_a_sliding_mode_system_is_made_and_every_gain_refuses_it():
    def super_twisting(k, x, u):
        return [x[1] - k["k1"] * signed_power(x[0], 0.5), u[0] - 1.1 * jnp.sign(x[0])]

    weights = {"state_weights": [2, 1], "input_weights": [0], "degree": -1}
    system = hd.System(super_twisting, params={"k1": 1.5}, **weights).replace(k1=2.0)
    assert system.output_weights.tolist() == [2, 1] and np.isfinite(system.scales).all()
    jump = scalar(1.0, dynamics=lambda k, x, u: -jnp.sign(x + u), degree=-1)
    gains = hd.estimate_gain, hd.search_gain, hd.true_gain, hd.smoothed_gain, hd.bracket, hd.tune
    traced, swept = jax.jit(hd.search_gain), lambda system: hd.sweep(system, over={"k1": [1]})
    for gain in (*gains, hd.certify, traced, swept):
        for refused in system, jump:
            with pytest.raises(hd.InputError, match=r"hdiff settle.*settling_time"):
                gain(refused)


def test_a_growing_oscillation_is_unstable():
    system = random_linear(2, 2, 0).replace(A=np.array([[0.01, 1], [-1, 0]]))
    with pytest.raises(hd.InputError, match="unstable"):
        hd.bracket(system)


def test_tuning_stays_within_its_bounds_and_keeps_homogeneity():
    tuned = hd.tune(scalar(), free="k", bounds={"k": (1, 5)})
    assert tuned.system.params["k"] == pytest.approx(5) and tuned.at_bound == ("k",)
    assert 5**-2 <= tuned.gamma_hat <= 1.01 * 5**-2
    with pytest.raises(hd.InputError, match="when a moves"):
        hd.tune(scalar())


def test_search_gain_and_sweeps_take_a_system():
    """V = c·|x|^2.5/2.5 gives γ² = max (c·u − 2c + 1)/u⁴ at k = 2, which has a closed form."""
    system, family = (
        scalar(),
        hd.Storage(lambda c, _, x: c["c"] * abs(x[0]) ** 2.5 / 2.5, {"c": 1.0}),
    )

    def exact(k):
        return (27 / 256 / (k - 1) ** 3) ** 0.5

    def gamma(k):
        return hd.search_gain(system.replace(k=k), family).gamma_hat

    np.testing.assert_allclose(
        jax.value_and_grad(gamma)(3.0), (exact(3), jax.grad(exact)(3.0)), 1e-5
    )
    swept = hd.sweep(system, family, over={"k": [0.5, 2, 3], "a": [0.5, 0.6]})
    np.testing.assert_allclose(swept.gamma_hat[1:, 0], exact(np.array([2, 3])), rtol=1e-7)
    assert swept.status[0, 0] == Status.STORAGE_TOO_SMALL.name.lower()
    assert (swept.status[:, 1] == "invalid_parameters").all()


def test_the_commands_take_a_system(hdiff, hdiff_json, tmp_path):
    file = tmp_path / "mine.py"
    file.write_text("from tests.support.solved_systems import scalar\n")
    system, picture = ("--system", f"{file}:scalar"), tmp_path / "p.png"
    found = hdiff_json("bracket", *system, "--param", "k=4", "--plot", picture)
    assert found["lower"] <= 1 / 16 <= found["upper"] and found["system"] == {"a": 0.5, "k": 4}
    status, out, _ = hdiff("tune", *system, "--free", "k", "--bounds", "1,3", "--plot", picture)
    assert status == 0 and "k = 3" in out
    table = ("--param", "k=1,2", "--workers", 1, "--out", tmp_path / "s.csv")
    assert hdiff_json("sweep", *system, *table)["best"]["k"] == 2
    assert hdiff_json("sweep", *system, *table)["resumed"] == 2
    for wrong in (["--L", 2], ["--output", 0], ["--param", "q=1"], ["--storage", "lyapunov"]):
        assert hdiff("gain", *system, *wrong)[0] == 2


@pytest.mark.slow
def test_a_slow_manifold_of_three_states_is_bracketed():
    found = hd.bracket(integral_controller(), rtol=0.05)
    # The constant input 1/2 holds the position at 1, which attains 4.
    assert found.converged and found.lower > 4
