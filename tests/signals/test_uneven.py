"""Uneven steps: the gains against a plain Kalman filter, stability, every form, and fits."""

import math
import re
import shutil

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import hdiff_jax as hd
from hdiff_jax._signals.step.start import MovingStart
from hdiff_jax._signals.step.tracking import STATUSES, Tracking
from hdiff_jax._signals.step.uneven import Uneven, kalman_shape, matched_rate
from tests.support import logs
from tests.support.kalman import kalman, rms
from tests.support.targets import in_octave, on_host

SHAPES = [(n, m) for n in range(2, 9) for m in range(9 - n)]


def designed(order, m=0, d=0.0, rate=0.2, jitter=2.5, tracking=True, **more):
    """For a step of 1 and noise of 1, with the gains for uneven steps that a fit would add."""
    gains = hd.Differentiator(d, np.poly(-np.ones(order + m))[1:], rate)
    logic = Tracking.suited(gains, 1, limit=15) if tracking else None
    uneven = Uneven(matched_rate(gains, 1, 1), jitter)
    return hd.Design(gains, dt=1, filter_order=m, tracking=logic, uneven=uneven, **more)


def looped(design, x, steps, known=0.0):
    stream, rows = hd.Stream(design), []
    for row in zip(*np.broadcast_arrays(x, steps, known), strict=True):
        rows.append([*stream.update(*row), STATUSES.index(stream.status)])
    return np.array(rows)


def hard_steps(rng, count):
    """Several kinds of step sequence, with ratios up to 1e9."""
    return [
        10 ** rng.uniform(-6, 3, count),
        np.resize(10 ** rng.uniform(-3, 1.5, rng.integers(2, 7)), count),
        np.resize(np.append(5, np.full(rng.integers(1, 12), 1e-3)), count),
        np.resize(rng.uniform(1.1, 2) ** np.arange(-15, 5), count)[:: rng.choice([-1, 1])],
        np.repeat(10 ** rng.uniform(-1, 2, count), rng.integers(5, 60))[:count],
        # These two stay just inside what counts as even, after the start-up and during it.
        np.append([1, 1], np.resize([0.41, 2.49, 2.49][: rng.integers(2, 4)], count - 2)),
        np.append([1, 1], np.resize(rng.permutation([0.84, 1.19] * 3)[:5], count - 2)),
    ]


@pytest.mark.parametrize("order", [2, 3, 5])
def test_on_uneven_steps_it_is_the_textbook_kalman_filter(order):
    rng, rate = np.random.default_rng(order), 0.3
    steps, x = np.append([1, 0.01], rng.exponential(1, 80)), rng.normal(size=82)
    design = designed(order, tracking=False).replace(uneven=Uneven(rate, 1.01))
    a, first, last = np.eye(order, k=1), np.eye(order)[0], np.eye(order)[-1]
    noise = rate ** (2 * order) / rate * np.outer(last, last)
    state, covariance, wanted = x[0] * first, np.diag([1] + [100.0] * (order - 1)), []
    for h, sample in zip(steps[1:], x[1:], strict=True):
        blocks = expm(h * np.block([[-a, noise], [0 * a, a.T]]))  # Van Loan's method
        move = blocks[order:, order:].T
        state, covariance = move @ state, move @ (covariance @ move.T + blocks[:order, order:])
        gain = covariance[0] / (covariance[0, 0] + 1)
        state, keep = state + gain * (sample - state[0]), np.eye(order) - np.outer(gain, first)
        covariance = keep @ covariance @ keep.T + np.outer(gain, gain)
        wanted.append(state)
    np.testing.assert_allclose(looped(design, x, steps)[1:, :-1], wanted, rtol=1e-6, atol=1e-7)


def test_the_matched_rate_of_the_kalman_gains_is_their_own():
    np.testing.assert_allclose(kalman_shape(3), [2, 2, 1])
    assert matched_rate(hd.Differentiator(0, kalman_shape(4), 7), 3, 0.1) == pytest.approx(7)


@pytest.mark.parametrize(("order", "m", "d"), [(2, 0, -0.5), (3, 1, -0.2), (5, 0, 0.1)])
@pytest.mark.parametrize("step", [0.3, 1, 4])
def test_even_samples_give_the_values_of_the_plain_step_to_the_last_bit(order, m, d, step):
    design, x = designed(order, m, d), np.random.default_rng(0).normal(size=60)
    x[30] += 99
    wanted = looped(design.replace(uneven=None), x, step, np.roll(x, 9) / 99)
    np.testing.assert_array_equal(looped(design, x, step, np.roll(x, 9) / 99), wanted)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_a_polynomial_stays_exact_through_a_burst_a_gap_and_the_return_to_even_steps(order):
    steps = np.concatenate([np.ones(20), np.full(5, 1e-4), [17], np.full(150, 2.0)])
    t, polynomial = np.cumsum(steps), np.polynomial.Polynomial([3, 1, -0.02, 1e-3][:order])
    stream = hd.Stream(designed(order, d=-0.2))
    found = [stream.update(x, h) for x, h in zip(polynomial(t), steps, strict=True)]
    wanted = np.transpose([polynomial.deriv(i)(t) for i in range(order)])
    np.testing.assert_allclose(found[order:], wanted[order:], rtol=1e-7, atol=1e-7)
    assert stream._state.spacing.wait == 0


@pytest.mark.parametrize(
    "kinds", [slice(2, 6, 3), pytest.param(slice(None), marks=pytest.mark.slow)], ids=["two", "all"]
)
@pytest.mark.parametrize(("order", "m"), SHAPES)
def test_an_error_dies_away_whatever_the_steps(order, m, kinds, seed=0):
    rng = np.random.default_rng([order, m, seed])
    for steps in hard_steps(rng, 400)[kinds]:
        # The run must last many of the filter's time constants.
        rate = max(10 ** rng.uniform(-1, 0.3), 0.3 / steps[100:].mean())
        design = designed(order, m, rng.choice([-0.05, 0]), rate, tracking=rng.random() < 0.8)
        x = np.append(rng.uniform(-1, 1, 100), np.zeros(300))
        x[rng.integers(100, size=3)] = 1e3
        estimates = np.abs(looped(design, x, steps)[:, :-1]) / rate ** np.arange(order)
        assert estimates[-20:].max() < 1e-2 * estimates[:120].max()


@pytest.mark.parametrize(
    "name",
    [pytest.param(k, marks=[pytest.mark.slow] * (i > 0)) for i, k in enumerate(logs.UNEVEN)],
)
def test_a_fit_is_near_the_kalman_filter_tuned_on_the_truth(name, recwarn):
    log = logs.UNEVEN[name](np.random.default_rng(5))
    design = hd.fit(log.x, log.t, order="auto")
    assert rms(hd.differentiate(log.x, log.t, design)[1], log.truth) < 1.3 * kalman(*log)
    assert design.dt == pytest.approx(np.diff(log.t).mean(), rel=0.3)
    assert len(recwarn) == ("arrival" in name)


@pytest.mark.parametrize("kind", logs.UNEVEN.values())
def test_only_stamps_of_arrival_draw_the_hint_of_an_even_clock(kind, recwarn):
    log = kind(np.random.default_rng(6))
    slope = hd.differentiate(log.x, log.t, offline=True)[1]
    assert rms(slope, log.truth) < 0.06 * np.std(log.truth)
    hints = {logs.bursts: ["(--dt 0.005)"], logs.ragged_bursts: ["(--dt 0.004)"]}.get(kind, [])
    assert len(recwarn) == len(hints)
    assert all(hint in str(told.message) for hint, told in zip(hints, recwarn, strict=True))


@pytest.mark.parametrize("kind", [logs.bursts, logs.true_bursts, logs.random_times, logs.lost_rows])
@pytest.mark.parametrize("fault", logs.FAULTS.values())
def test_a_fault_among_uneven_rows_is_found(kind, fault):
    log = kind(np.random.default_rng(9))
    faulty, away = fault(log)
    with pytest.warns(UserWarning) as told:
        slopes = [hd.differentiate(one.x, log.t, offline=True)[1] for one in (faulty, log)]
    assert any(re.search("index (350, 700|500)", str(one.message)) for one in told)
    assert rms(slopes[0][away], log.truth[away]) < 1.3 * rms(slopes[1][away], log.truth[away])


def test_a_design_for_even_steps_warns_of_others_and_can_be_given_gains_for_them():
    log, gains = logs.bursts(np.random.default_rng(0)), hd.Differentiator(0, (2, 1), 12)
    even = hd.Design(gains, dt=0.005).with_tracking(0.02, limit=0.3)
    with pytest.warns(UserWarning) as told:
        before = rms(hd.differentiate(log.x, log.t, even)[1], log.truth)
    assert "steps are very uneven" in str(told[0].message)
    assert rms(hd.differentiate(log.x, log.t, even.with_uneven_steps())[1], log.truth) < before / 2
    with pytest.raises(hd.InputError, match="first give the design a dt"):
        even.replace(dt=None).with_uneven_steps()


def test_a_diverged_estimate_is_status_3_and_is_not_written(hdiff, tmp_path):
    log = logs.even(np.random.default_rng(0))
    pd.DataFrame({"t": log.t, "x": log.x}).to_csv(tmp_path / "log.csv", index=False)
    hd.Design(hd.Differentiator(0, (2, 1), 210), method="explicit").save(tmp_path / "d.json")
    flags = "--design", tmp_path / "d.json", "--out", tmp_path / "out.csv"
    status, _, err = hdiff("diff", tmp_path / "log.csv", *flags)
    assert status == 3 and "diverged at index" in err and not (tmp_path / "out.csv").exists()


DESIGNS = {
    "tracking": designed(2, d=-0.5),
    "all": designed(3, 1, -0.2, known_input=True, period=4000),
    "plain": designed(4, tracking=False, jitter=1.01),
    "moving": designed(2, rate=1, moving_start=MovingStart(5, 3, 1, 14)),
}


def eventful(design):
    """Even stretches, bursts and a pause, with glitches, a jump, a new speed and a gap."""
    rng, steps = np.random.default_rng(1), np.ones(500)
    steps[40:100], steps[350] = np.resize([5, 1e-3, 1e-3, 0.3], 60), 60
    t = np.cumsum(steps)
    x = 50 * np.sin(t / 50) + rng.normal(size=500) + 900 * np.maximum(t - t[400], 0)
    x[[20, 56]] += 300
    x[80:] += 500
    x[[0, 60, 61, 300]] = np.nan
    known = 0.01 * rng.normal(size=500) * design.known_input
    return x % design.period if design.period else x, steps, known


def assert_close(found, wanted, tolerance):
    np.testing.assert_array_equal(found[:, -1], wanted[:, -1])
    errors = np.abs(found - wanted)[1:, :-1].max(axis=0) / np.abs(wanted[1:, :-1]).max(axis=0)
    assert errors.max() < tolerance


@pytest.mark.parametrize("name", ["tracking", pytest.param("all", marks=pytest.mark.slow)])
def test_loop_chunks_and_scan_in_float32_agree(name):
    design = DESIGNS[name]
    x, steps, known = eventful(design)
    wanted, stream = looped(design, x, steps, known), hd.Stream(design)
    assert set(wanted[:, -1]) >= {0, 2, 3}
    parts = [stream.process(x[k], steps[k], known[k]) for k in (slice(70), slice(70, None))]
    assert_close(np.c_[np.vstack(parts), wanted[:, -1]], wanted, 1e-9)
    init, step = hd.stepper(design)
    columns = [column.astype(np.float32) for column in (x, steps, known)]
    found = jax.lax.scan(lambda s, row: step(s, *row), init(np.float32(math.nan)), columns)[1]
    assert found.dtype == np.float32
    assert_close(np.c_[found, wanted[:, -1]], wanted, 1e-3)


@pytest.mark.slow
def test_gradients_pass_through_uneven_steps():
    x, steps, _ = (column[:120] for column in eventful(DESIGNS["tracking"]))
    init, step = hd.stepper(DESIGNS["tracking"])

    @jax.jit
    @jax.value_and_grad
    def loss(p):
        rows = x + p[0] * np.cos(np.arange(120)), p[1] * steps
        return (jax.lax.scan(lambda s, row: step(s, *row), init(), rows)[1][:, 1] ** 2).sum()

    p = np.array([0.1, 1.0])
    slopes = [(loss(p + e)[0] - loss(p - e)[0]) / 2e-6 for e in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(loss(p)[1], slopes, rtol=1e-4)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs cc")
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("float", 1e-3)])
@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_c_agrees(tmp_path, design, precision, tolerance):
    found = on_host(hd.export_c(design, precision=precision), tmp_path, *eventful(design))
    assert_close(found, looped(design, *eventful(design)), tolerance)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("octave"), reason="needs octave")
@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_matlab_agrees_in_octave(tmp_path, design):
    hd.export_matlab(design, tmp_path / "f.m")
    np.savetxt(tmp_path / "in.txt", np.transpose(eventful(design)))
    known = ", c(:, 3)" * design.known_input
    script = f"c = load('in.txt'); [x, s] = f(c(:, 1), c(:, 2){known});"
    in_octave(tmp_path, script + "dlmwrite('out.txt', [x, s], 'precision', 17);")
    found = np.loadtxt(tmp_path / "out.txt", delimiter=",")
    assert_close(found, looped(design, *eventful(design)), 1e-9)
