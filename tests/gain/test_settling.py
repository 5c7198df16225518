"""The settling time, against closed forms and plain simulations."""

import functools
import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import hdiff_jax as hd

sp, sign = hd.signed_power, jnp.sign


def differentiator(d, *gains):
    return hd.Differentiator(d=d, alpha=gains)


def double_integrator(control, params=None):
    """ẍ = control + u, with the weights that papers give it."""
    return hd.System(
        lambda k, x, u: jnp.array([x[1], control(k, x) + u[0]]),
        params=params,
        state_weights=[2, 1],
        input_weights=[0],
        degree=-1,
    )


@functools.cache
def twisting():
    return double_integrator(lambda k, x: -k[0] * sign(x[0]) - k[1] * sign(x[1]), (3.0, 1.5))


def error_dynamics(d, gains):
    """ė for many errors at once, shaped (n, runs), written from the definition."""
    n = len(gains)
    exponents = (1 - (n - 2 - np.arange(n)) * d) / (1 - (n - 1) * d)

    def rates(e, u):
        powers = np.sign(e[0]) * np.abs(e[0]) ** exponents[:, None]
        return np.vstack([e[1:], u]) - np.array(gains)[:, None] * powers

    return rates


def replayed(rates, run, end, steps=4000):
    """Heun's method under the run's input, up to the time ``end``: the states, and the run's."""
    t = np.union1d(np.linspace(0, end, steps), run.t[run.t < end])
    inputs = run.u[np.searchsorted(run.t, t, "right") - 1].sum(axis=1)
    x = [run.x[:1].T]
    for h, u in zip(np.diff(t), inputs, strict=False):
        first = rates(x[-1], [u])
        x.append(x[-1] + h / 2 * (first + rates(x[-1] + h * first, [u])))
    return np.hstack(x).T[np.isin(t, run.t)], run.x[run.t <= end]


def assert_replays(rates, run, end):
    found, written = replayed(rates, run, end)
    assert (np.abs(found - written).max(axis=0) < 0.01 * np.abs(written).max(axis=0)).all()


def assert_falls(rates, settling, runs=32, steps=3000):
    """Under random switching, T falls at least as fast as the time passes."""
    rng, h = np.random.default_rng(0), 0.5 * settling.lower / steps
    e, u = np.tile(settling.start, (runs, 1)).T, settling.bound * rng.choice([-1, 1], runs)
    for _ in range(steps):
        u = np.where(rng.random(runs) < 5 / steps, -u, u)
        e = e + h * rates(e + h / 2 * rates(e, u), u)
    assert settling.time_from(e.T).max() < settling.upper - 0.99 * steps * h


def assert_brackets(settling, time, digits=1e-5):
    assert settling.lower == pytest.approx(time, rel=digits)
    assert settling.lower <= time * (1 + digits) and time <= settling.upper <= 1.01 * settling.lower
    assert settling.evidence == "proved" and settling.converged


@pytest.mark.parametrize(
    ("k1", "k2", "bound", "e2"), [(1.5, 1.1, 1, 1), (4, 1.5, 1, 1), (9, 4, 0, -30)]
)
def test_a_damped_super_twisting_takes_its_closed_form(k1, k2, bound, e2):
    settling = hd.settling_time(differentiator(-1, k1, k2), (0, e2), bound=bound)
    assert_brackets(settling, abs(e2) / (k2 - bound))
    assert settling.lower <= abs(e2) / (k2 - bound)


@pytest.mark.parametrize("bound", [0, 0.5, 1.2])
def test_twisting_takes_its_closed_form(bound):
    """It brakes at p = a + b − D. It returns at the least q, and after some share at the most.

    The half turn ends with the speed v, so the time is that of the first one over 1 − v.
    """
    p, least, most = 4.5 - bound, 1.5 - bound, 1.5 + bound
    share = np.linspace(0, 1, 10_001) ** 2
    at_switch = np.sqrt(least * share / p)
    v = np.sqrt(at_switch**2 + most * (1 - share) / p)
    times = (1 / p + at_switch / least + (v - at_switch) / most) / (1 - v)
    assert_brackets(hd.settling_time(twisting(), (0, 1), bound=bound), times.max())


def test_a_sliding_motion_takes_its_closed_form():
    """On x₂ = −β⌈x₁⌋^(1/2) the speed falls at the rate β²/2, whatever the disturbance is."""
    system = double_integrator(lambda _, x: -3 * sign(x[1] + 0.8 * sp(x[0], 0.5)))
    settling = hd.settling_time(system, (1, -0.8), bound=1)
    assert_brackets(settling, 0.8 / (0.8**2 / 2))


def test_the_time_optimal_control_takes_its_closed_form():
    """It runs along its switching curve without being pressed against it."""
    system = double_integrator(lambda _, x: -sign(x[0] + x[1] * abs(x[1]) / 2))
    assert_brackets(hd.settling_time(system, (1, 0)), 2)


@pytest.mark.slow
def test_twisting_may_be_written_with_a_comparison():
    system = double_integrator(lambda _, x: -jnp.where(x[0] * x[1] > 0, 4.5, 1.5) * sign(x[0]))
    assert_brackets(hd.settling_time(system, (0, 1)), hd.settling_time(twisting(), (0, 1)).lower)


@pytest.mark.slow
def test_heavy_damping_is_bracketed_next_to_its_slow_ray():
    assert hd.settling_time(differentiator(-0.3, 100, 1), (1, 0)).gap <= 0.01


def test_a_thin_layer_next_to_a_cusp_is_seen_by_the_fit():
    assert hd.settling_time(differentiator(-0.6143, 0.4204, 0.01972), (0.02267, -63.6)).gap <= 0.01


@pytest.mark.parametrize("start", [None, [-8.0]])
def test_one_state_takes_its_closed_form(start):
    """ẋ = (u² − 3)·⌈x⌋^(1/3) takes (3/2)·|x|^(2/3)/(3 − D²)."""
    weights = {"state_weights": [3], "input_weights": [0], "degree": -2}
    system = hd.System(lambda _, x, u: (u**2 - 3) * sp(x, 1 / 3), **weights)
    assert_brackets(hd.settling_time(system, start, bound=1), 0.75 * (4 if start else 1))


@pytest.mark.parametrize(
    "seed", [0, 1, 2, 3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 16))]
)
def test_random_gains_are_bracketed_to_one_percent(seed):
    rng = np.random.default_rng(seed)
    d = -1 if seed % 2 else rng.uniform(-1, -0.1)
    k2 = 10 ** rng.uniform(-1, 1)
    gains = (math.sqrt(k2) * rng.uniform(1, 4), k2)
    bound, start = k2 * rng.uniform(0, 0.6) * (d == -1), rng.normal(size=2)
    settling = hd.settling_time(differentiator(d, *gains), start, bound=bound)
    assert settling.gap <= 0.01 and hd.verify(settling)

    # The witness is a solution from the start, under an admissible input.
    rates, run = error_dynamics(d, gains), settling.witness
    np.testing.assert_allclose(run.x[0], start)
    assert (np.abs(run.u) <= bound).all() and run.t[-1] >= settling.lower
    assert_replays(rates, run, 0.9 * settling.lower)

    assert_falls(rates, settling)


@pytest.mark.slow
def test_levants_gains_are_proved_stable_at_order_three():
    """Under δ = 1, e₃ falls no faster than 0.1 while e₁ > 0, as it is from this start."""
    gains = (2, 2.12, 1.1)
    settling = hd.settling_time(differentiator(-1, *gains), (0, 0, 1), bound=1, rtol=1, workers=1)
    assert settling.lower == pytest.approx(10, rel=1e-3) and settling.lower < 10
    assert settling.evidence == "proved" and 10 < settling.upper < 20
    assert_replays(error_dynamics(-1, gains), settling.witness, 9)
    assert_falls(error_dynamics(-1, gains), settling)
    assert len(hd.plot_settling(settling, Figure().subplots(3))[1].lines) == 4


@pytest.mark.slow
def test_the_constant_is_the_time_from_the_worst_start_of_norm_one():
    system = differentiator(-0.5, 2.45, 1.74)
    constant, weights = hd.settling_time(system), system.weights[:2]
    worst = constant.witness.x[0]
    assert hd.homogeneous_norm(worst, weights) == pytest.approx(1)
    assert_brackets(hd.settling_time(system, hd.dilate(worst, 9.0, weights)), 3 * constant.lower)
    states = np.random.default_rng(0).normal(size=(500, 2))
    limits = constant.upper * np.sqrt(hd.homogeneous_norm(states, weights))
    assert (constant.time_from(states) <= limits).all() and constant.gap <= 0.01


def test_the_units_do_not_matter():
    """In millimetres and milliseconds, the gains (1.5, 1.1) take 10,000 from the speed 1."""
    system = differentiator(-1, 1.5 * 1e-3**0.5, 1.1e-3)
    assert_brackets(hd.settling_time(system, (0, 1), bound=1e-3), 1e4)
    assert_brackets(hd.settling_time(system, (0, 1e-60), bound=1e-3), 1e-56)


@pytest.mark.parametrize(
    ("gains", "reason"),
    [
        ((0.9, 1.1), "spirals outward"),
        ((1.5, 0.9), "grows without bound"),
        ((2, 2.12, 0.9), "constant disturbance"),
        ((1, 1, 2), "grows"),
        pytest.param((2, 1.3, 1.1), "disturbance that switches", marks=pytest.mark.slow),
    ],
)
def test_unstable_gains_come_with_a_disturbance_that_shows_it(gains, reason):
    with pytest.raises(hd.UnstableError, match=reason) as caught:
        hd.settling_time(differentiator(-1, *gains), bound=1)
    run = pickle.loads(pickle.dumps(caught.value)).witness
    sizes = hd.homogeneous_norm(run.x, np.arange(len(gains), 0.0, -1))
    assert np.abs(run.u).max() <= 1 and sizes[-1] > 1.5 * sizes[0]
    assert_replays(error_dynamics(-1, gains), run, run.t[len(run.t) // 3])


def test_twisting_that_sticks_is_unstable():
    """With b > a the state slides on x₂ = 0, where it is at rest."""
    with pytest.raises(hd.UnstableError, match="stays where it is"):
        hd.settling_time(twisting().replace((1.0, 2.0)))


def test_a_closed_orbit_is_neither():
    with pytest.raises(hd.ConvergenceError, match="closed orbit"):
        hd.settling_time(twisting(), bound=1.5 - 1e-12)


def test_the_command_writes_what_verify_proves(hdiff, hdiff_json, tmp_path):
    proof, run, plot = (tmp_path / name for name in ("proof.json", "run.csv", "run.png"))
    flags = ("--d", -1, "--alpha", "1.5,1.1", "--bound", 1, "--initial-error", "-1,0")
    result = hdiff_json("settle", *flags, "--out", proof, "--witness", run, "--plot", plot)
    assert result["lower"] == pytest.approx(13.414, abs=1e-3) and result["gap"] <= 0.01
    assert result["evidence"] == "proved" and plot.stat().st_size > 10_000
    assert hdiff_json("verify", proof)["time"] == result["upper"]
    table = np.genfromtxt(run, delimiter=",", names=True)
    assert table.dtype.names == ("t", "x1", "x2", "u1") and table[0]["x1"] == pytest.approx(-1)
    assert table[-1]["t"] == pytest.approx(result["lower"], rel=1e-5)
    assert "c in T <= c*(|x1|^(1) + |x2|^(2))^(1/2)" in hdiff("settle", *flags[:6])[1]


def test_the_command_takes_a_design_and_a_system(hdiff, hdiff_json, tmp_path):
    design = hd.Design(differentiator(-1, 40, 150), dt=0.01)
    design.save(tmp_path / "design.json")
    flags = ("--bound", 100, "--initial-error", "0,5")
    result = hdiff_json("settle", "--design", tmp_path / "design.json", *flags)
    assert result["lower"] <= 5 / (150 - 100) <= result["upper"]

    (tmp_path / "relay.py").write_text(
        "import jax.numpy as jnp, hdiff_jax as hd\n"
        "relay = hd.System(lambda p, x, u: u - p['k'] * jnp.sign(x), params={'k': 1.0},"
        " state_weights=[1], input_weights=[0], degree=-1)"
    )
    flags = ("--system", f"{tmp_path}/relay.py:relay", "--param", "k=3")
    result = hdiff_json("settle", *flags, "--bound", 1, "--plot", tmp_path / "relay.png")
    assert result["lower"] <= 0.5 <= result["upper"]
    status, _, err = hdiff("gain", *flags)
    assert status == 2 and "settle" in err


def test_the_command_writes_the_run_of_unstable_gains(hdiff, tmp_path):
    files = ("--witness", tmp_path / "run.csv", "--out", tmp_path / "proof.json")
    status, out, err = hdiff("settle", "--d", -1, "--alpha", "1.5,0.9", "--bound", 1, *files)
    assert (status, out) == (2, "") and "constant disturbance 1" in err
    assert [path.name for path in tmp_path.iterdir()] == ["run.csv"]


@pytest.mark.parametrize(
    ("line", "expected", "message"),
    [
        ("--d 0", 2, "no finite settling time"),
        ("--d 0.3", 2, "no finite settling time"),
        ("--d -1e-6", 2, "too close to 0"),
        ("--d -0.5 --bound 1", 2, "bound must be 0"),
        ("--d -1 --bound -1", 2, "must not be negative"),
        ("--d -1 --bound nan", 2, "must be finite"),
        ("--order 4 --d -0.2", 2, "orders up to 3"),
        ("--initial-error 0,0", 2, "is the origin"),
        ("--initial-error 1,2,3", 2, "needs 2 numbers"),
        ("--initial-error 1e300,0", 2, "change the units"),
        ("--rtol 0", 2, "rtol must lie"),
        ("--param k=1", 2, "no --system"),
        ("--design any.json --d -1", 2, "fixes the differentiator"),
        ("--max-boxes 10", 3, "undecided after 10 boxes"),
    ],
)
def test_what_has_no_answer(line, expected, message, hdiff):
    status, out, err = hdiff("settle", *line.split())
    assert (status, out) == (expected, "") and message in err


def test_the_picture_shows_the_run_and_both_bounds():
    settling = hd.settling_time(differentiator(-1, 4, 1.5), (0, 1), bound=1)
    plane, _, _ = hd.plot_settling(settling, Figure().subplots(3))
    np.testing.assert_array_equal(plane.lines[0].get_xydata(), settling.witness.x)
    assert plane.get_title().startswith("1.999 ≤ settling time ≤ 2.0")
