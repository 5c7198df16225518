"""Start-up, glitches and large errors; filtering; the known input; and the design file."""

import json
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

from hdiff_jax import Design, Differentiator, InputError, Stream, stepper
from hdiff_jax._signals.fitting.calibration import calibrated
from hdiff_jax._signals.step.tracking import STATUSES, Tracking
from tests.support.paths import FIXTURES

DT = 0.002
T = DT * np.arange(1500)
NOISE = 0.002 * np.random.default_rng(0).normal(size=len(T))
WAVE, SLOPE = np.sin(3 * T), 3 * np.cos(3 * T)
# About what `fit` finds for this wave.
PLAIN = Design(Differentiator(-0.5, (5.1, 104)), dt=DT)
LINEAR = Design(Differentiator(0, (33, 4400)), dt=DT)


@pytest.fixture(scope="module")
def design():
    return calibrated(PLAIN, WAVE + NOISE, DT)


def looped(design, x, known=None, dt=None):
    stream, known = Stream(design, dt), np.zeros(len(x)) if known is None else known
    return np.array([stream.update(x, None, u) for x, u in zip(x, known, strict=True)])


def error(design, x, slope):
    return np.sqrt(np.mean((Stream(design).process(x)[:, 1] - slope)[T > 0.3] ** 2))


@pytest.mark.parametrize("order", [2, 3, 5])
def test_the_start_is_least_squares_on_the_samples_so_far(order):
    slow = Differentiator(0, np.poly(-np.ones(order))[1:], L=1e-9)
    x = 5 + 100 * NOISE[:40] + np.arange(40)
    found = looped(Design(slow, tracking=Tracking(1e3, 1, 1e3)), x, dt=0.5)
    for k, row in enumerate(found[1:], start=1):
        fitted = np.polynomial.Polynomial.fit(0.5 * np.arange(k + 1), x[: k + 1], min(k, order - 1))
        np.testing.assert_allclose(row, [fitted.deriv(i)(0.5 * k) for i in range(order)], atol=1e-6)


@pytest.mark.parametrize("d", [-1, -0.5, 0, 0.3])
def test_within_the_limit_a_start_from_rest_is_the_plain_step_to_the_last_bit(d):
    plain = Design(Differentiator(d, (1.5, 1.1), L=30), dt=DT)
    x = 1 - np.cos(T[:500]) + 0.01 * np.sign(NOISE[:500])
    wanted = looped(plain, x)
    largest = np.abs(wanted[:-1] @ [1, DT] - x[1:]).max()
    for share, same in ((1 + 1e-9, True), (0.5, False)):
        tracking = Tracking.suited(
            plain.differentiator, 0.01, limit=share * largest, from_rest=True
        )
        assert np.array_equal(looped(plain.replace(tracking=tracking), x), wanted) == same


def glitches(length):
    return 50.0 * (np.arange(len(T)) % 200 >= 200 - length)


@pytest.mark.parametrize(
    ("added", "speed", "skipped", "restarted"),
    [
        (0, 0, 0, 0),
        (300 * T, 300, 0, 0),
        (1000.0 * (T > 0), 0, 0, 1),
        (1000.0 * (T == DT), 0, 0, 1),
        (glitches(1), 0, 7, 0),
        (glitches(2), 0, 14, 0),
        (5.0 * (T > 1), 0, 2, 1),
    ],
    ids=["fitted", "moving", "first", "second", "glitches", "pairs", "jump"],
)
def test_it_finds_the_signal_and_keeps_it(design, added, speed, skipped, restarted):
    x = WAVE + NOISE + added
    assert error(design, x, SLOPE + speed) < 1.1 * error(PLAIN, WAVE + NOISE, SLOPE)
    stream = Stream(design)
    stream.process(x)
    assert stream.counts == {"lagging": 0, "skipped": skipped, "restarted": restarted}


@pytest.mark.parametrize("share", [1 / 2, 1 / 3, 0.1])
def test_a_wrong_first_angle_does_not_lock_on_an_alias(design, share):
    x = (WAVE + NOISE + 16 * share * (T > 0)) % 16
    assert np.abs(looped(design.replace(period=16), x[:100])[:, 1] - SLOPE[:100])[10:].max() < 0.4


@pytest.mark.parametrize(
    "first", [[1e-8], [1e-8] * 60, DT * 2.0 ** np.arange(-17, 0), DT * 1.1 ** np.arange(-120, 0)]
)
def test_samples_close_together_do_not_spoil_the_start_or_the_limit(design, first):
    steps = np.concatenate([[DT], first, np.full(400, DT)])
    t = np.cumsum(steps)
    x = np.sin(3 * t) + NOISE[: len(t)]
    made = calibrated(PLAIN, x, steps)
    assert made.tracking.limit < 2 * design.tracking.limit
    third = Design(Differentiator(0, (62, 2400, 58000)))
    assert calibrated(third, x, steps).tracking.limit < 3 * design.tracking.limit
    assert np.abs(Stream(made).process(x, steps)[:, 1] - 3 * np.cos(3 * t))[t > 0.05].max() < 0.3


def test_after_a_pause_the_first_sample_is_believed(design):
    stream = Stream(design)
    stream.process(WAVE[:200] + NOISE[:200])
    assert stream.update(5.0, 100.0)[0] == 5.0 and stream.status == "restarted"


def test_frequent_jumps_are_all_survived_with_the_speed_kept(design):
    stream = Stream(design)
    found = stream.process(WAVE + NOISE + np.arange(len(T)) // 15)[:, 1]
    assert stream.counts == {"lagging": 0, "skipped": 198, "restarted": 99}
    assert np.abs(found - SLOPE)[T > 0.3].max() < 1


@pytest.mark.parametrize(("size", "noise"), [(100, 1), (100, 100), (1e5, 1), (1, 100)])
def test_far_beyond_its_size_it_is_as_good_as_the_linear_filter_and_says_so(design, size, noise):
    x = size * WAVE + noise * NOISE
    assert error(design, x, size * SLOPE) < 1.5 * error(LINEAR, x, size * SLOPE)
    stream = Stream(design)
    stream.process(x)
    assert stream.counts["lagging"] > len(T) / 2


def test_a_start_from_rest_catches_a_moving_signal(design):
    resting = design.replace(tracking=design.tracking._replace(from_rest=True))
    for speed in (3, 30, 300, 3e4):
        x = WAVE + NOISE + speed * T
        assert error(resting, x, SLOPE + speed) < 1.2 * error(design, x, SLOPE + speed)


def test_loop_chunks_and_scan_agree_on_everything():
    differentiator = Differentiator(-0.2, (4, 6, 4, 1), L=8)
    tracking = Tracking.suited(differentiator, 1e-5, limit=0.03)
    design = Design(differentiator, dt=DT, filter_order=1, period=200, tracking=tracking)
    x = WAVE + NOISE + glitches(1) + 3e3 * np.maximum(T - 2, 0) ** 4 + 50 * np.maximum(T - 1, 0)
    x = np.where(np.arange(len(T)) % 37 == 0, np.nan, x % 200)
    one, chunks = Stream(design), Stream(design)
    rows = [
        (*one.update(*row), STATUSES.index(one.status))
        for row in zip(x, T * 0 + DT, SLOPE, strict=True)
    ]
    wanted = np.array(rows)
    parts = [chunks.process(x[part], None, SLOPE[part]) for part in (slice(199), slice(199, None))]
    init, step = stepper(design)

    def body(state, row):
        state, estimates = step(state, row[0], known=row[1])
        return state, jnp.append(estimates, state.status)

    np.testing.assert_allclose(np.vstack(parts), wanted[:, :3], rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(jax.lax.scan(body, init(), (x, SLOPE))[1], wanted, 1e-6, 1e-6)
    assert one.counts == chunks.counts and all(one.counts.values())


def test_a_scan_in_float32_may_begin_with_the_sample_given_to_init(design):
    x = (WAVE + NOISE + 30 * T).astype(np.float32)[:200]
    init, step = stepper(design)
    found = jax.lax.scan(step, init(np.stack([x, -x])[:, 0]), np.stack([x, -x]).T)[1]
    assert found.dtype == np.float32
    np.testing.assert_allclose(found[:, 0], looped(design, x), atol=1e-3)


def test_gradients_pass_through_the_logic(design):
    x = (WAVE + NOISE + glitches(1))[:300]

    @jax.jit
    @jax.value_and_grad
    def loss(p):
        init, step = stepper(design.replace(differentiator=Differentiator(p[0], p[1:3])), p[3])
        return jnp.sum(jax.lax.scan(step, init(), x)[1][:, 1] ** 2)

    p = np.array([-0.5, 5.1, 104, DT])
    slopes = [(loss(p + e)[0] - loss(p - e)[0]) / (2 * e.sum()) for e in np.diag(1e-7 * p)]
    np.testing.assert_allclose(loss(p)[1], slopes, rtol=1e-3)


@pytest.mark.parametrize("method", ["implicit", "explicit"])
@pytest.mark.parametrize(("d", "m"), [(-1, 1), (-0.4, 2), (0, 1)])
def test_filtering_is_the_longer_differentiator_on_the_integral(method, d, m):
    differentiator, x = Differentiator(d, L=3, order=2 + m), (WAVE + NOISE - NOISE[0])[:60]
    integral = x
    for _ in range(m):
        integral = DT * (np.cumsum(integral) - integral * (method == "explicit"))
    wanted = looped(Design(differentiator, dt=DT, method=method), integral)
    found = looped(Design(differentiator, dt=DT, method=method, filter_order=m), x)
    np.testing.assert_allclose(found[:, -1], wanted[:, -1], atol=1e-8)


@pytest.mark.parametrize(("order", "m", "d"), [(2, 0, -0.5), (2, 1, -0.5), (3, 0, 0), (4, 1, -0.2)])
def test_a_known_input_leaves_the_errors_as_they_are_without_it(order, m, d):
    design = Design(Differentiator(d, L=5, order=order + m), dt=0.01, filter_order=m)
    held = 5000 * NOISE[300:400]
    chain = np.eye(order, k=1), np.eye(order)[:, -1:], np.eye(order), np.zeros((order, 1))
    motion = signal.lsim(chain, np.append(held[1:], 0), 0.01 * np.arange(100), interp=False)[1]
    x = (WAVE + NOISE)[:100]
    x[-5:] = np.nan
    found = looped(design, x + motion[:, 0], held)
    np.testing.assert_allclose(found - motion, looped(design, x), atol=1e-7)


def test_a_design_runs_with_its_period_and_method_unless_overridden():
    x = 40 * T[:100] % 1
    design = LINEAR.replace(period=1, method="explicit")
    found = Stream(design).process(x)
    np.testing.assert_allclose(
        found[:, 1], looped(LINEAR.replace(method="explicit"), 40 * T[:100])[:, 1], atol=1e-9
    )
    other = Stream(design, method="implicit", period=100)
    np.testing.assert_allclose([other.update(sample) for sample in x], looped(LINEAR, x))


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_version_is_read_written_and_pickled_unchanged(tmp_path, version):
    text = (FIXTURES / f"design_v{version}.json").read_text()
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        (tmp_path / "old.json").write_text(text, encoding)
        pickle.loads(pickle.dumps(Design.load(tmp_path / "old.json"))).save(tmp_path / "new.json")
        assert (tmp_path / "new.json").read_text() == text


def test_version_one_runs_as_it_was_released():
    design = Design.load(FIXTURES / "design_v1.json")
    assert design.gains.tolist() == [10.5, 150.25] and design.rms_bound == 0.5
    found = looped(design, [0, 1000, 1000.5, math.nan, 3])[-1]
    np.testing.assert_allclose(found, [2.1283909474280907, 3.2907166142651163], rtol=1e-13)


def test_version_two_holds_all_that_runs():
    design = Design.load(FIXTURES / "design_v2.json")
    assert (design.order, design.filter_order, design.period) == (2, 1, 360)
    assert design.tracking == Tracking(0.05, 2e-5, 0.25) and design.peak_bound == 0.75
    assert design.replace(dt=0.1).peak_bound is None and len(repr(design)) < 150
    with pytest.raises(InputError, match="give known"):
        Stream(design).update(1.0)


def test_version_three_adds_the_start_the_uneven_steps_and_the_unit():
    design = Design.load(FIXTURES / "design_v3.json")
    assert design.moving_start == (1.375, 1, 1, 4.5) and design.uneven == (1.25, 2.5)
    assert design.time_unit == "ms"
    assert design.replace(moving_start=None).peak_bound is None


TRACKING = {"limit": 1, "usual": 1, "memory": 1, "from_rest": False}
NEWEST = {"format_version": 3, "moving_start": None, "uneven": None, "time_unit": None}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 4}, "newer"),
        ({"format_version": 3}, "lacks moving_start, uneven, time_unit"),
        (NEWEST | {"time_unit": "fortnight"}, "time_unit must be"),
        (NEWEST | {"time_unit": []}, "time_unit must be"),
        (NEWEST | {"uneven": {"rate": 1}}, "must be null or hold rate, jitter"),
        (NEWEST | {"uneven": {"rate": -1, "jitter": 2}}, "uneven.rate must be positive"),
        (NEWEST | {"uneven": {"rate": 1, "jitter": 9}}, "at most 2.5"),
        ({"format": "other"}, "lacks"),
        ({"gains": [1, -1]}, "k2 must be positive"),
        ({"gains": [1, "2"]}, "list of numbers"),
        ({"gains": [1] * 99}, "order"),
        ({"gains": [1, 1, 9]}, "stable"),
        ({"d": 1}, "out of range"),
        ({"dt": float("nan")}, "dt must be finite"),
        ({"origin": []}, "origin"),
        ({"period": -1}, "period must be positive"),
        ({"method": "explicit"}, "tracking needs the implicit"),
        ({"method": None}, "method must be"),
        ({"filter_order": 2}, "filter_order"),
        ({"known_input": "no"}, "true or false"),
        ({"peak_evidence": "guessed"}, "peak_evidence"),
        ({"tracking": {"limit": 1}}, "must be null or hold"),
        ({"tracking": TRACKING | {"limit": 0}}, "tracking.limit must be positive"),
        ('{"format": "hdiff-design", "format_version": 2, "d": 0, "gains": [1, 1]}', "lacks peak"),
        ('{"format": ', "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_unusable_files_name_the_cause(hdiff, tmp_path, change, cause):
    path = tmp_path / "design.json"
    fields = json.loads((FIXTURES / "design_v2.json").read_text())
    path.write_text(change if isinstance(change, str) else json.dumps(fields | change))
    status, out, err = hdiff("export", path)
    assert (status, out) == (2, "") and cause in err


def test_export_prints_without_a_file_and_spares_the_design(hdiff):
    path = FIXTURES / "design_v1.json"
    assert "#define HDIFF_DT 0.001\n" in hdiff("export", path)[1]
    assert "would overwrite" in hdiff("export", path, "--out", path)[2]
