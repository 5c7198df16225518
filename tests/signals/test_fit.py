"""What a fit takes for noise, what it keeps, what it reports, and its options."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import make_smoothing_spline

import hdiff_jax as hd
from hdiff_jax._signals.fitting.known_input import motion

T = 0.01 * np.arange(600)
WHITE = np.random.default_rng(0).normal(size=600)
NOISY, SLOPE = np.sin(2 * T) + 0.01 * WHITE, 2 * np.cos(2 * T)


def rms(slope, truth):
    return np.sqrt(np.mean((slope - truth)[len(truth) // 10 :] ** 2))


def error(x, t, truth, **options):
    return rms(hd.differentiate(x, t, hd.fit(x, t, **options))[1], truth)


def wave(kind, p):
    if kind == "rectified":
        return np.sin(np.pi * p), np.pi * np.cos(np.pi * p)
    if kind == "square":
        y = np.tanh(8 * np.sin(2 * np.pi * p))
        return y, (1 - y**2) * 16 * np.pi * np.cos(2 * np.pi * p)
    rise = {"triangle": 0.5, "sawtooth": 0.85}[kind]
    return np.minimum(p / rise, (1 - p) / (1 - rise)), np.where(p < rise, 1 / rise, 1 / (rise - 1))


@pytest.fixture
def table(tmp_path):
    def write(**columns):
        pd.DataFrame(columns).to_csv(tmp_path / "log.csv", index=False)
        return tmp_path / "log.csv"

    return write


@pytest.mark.parametrize("kind", ["triangle", "rectified", "sawtooth", "square"])
@pytest.mark.parametrize(("period", "noise"), [(15, 0), (23.7, 0.003), (41.3, 0), (127, 0)])
def test_a_wave_is_not_taken_for_noise(kind, period, noise):
    t = np.arange(600) / period
    x, truth = wave(kind, (t + 0.13) % 1)
    x = x + noise * WHITE
    assert error(x, t, truth) < 1.2 * error(x, t, truth, reference=truth)


def test_a_ripple_on_a_ramp_is_not_taken_for_noise():
    x, truth = wave("rectified", 2.4 * T % 1)
    x, truth = x + 5 * T, 2.4 * truth + 5
    assert error(x, T, truth) < 1.2 * error(x, T, truth, reference=truth)


def test_the_short_steps_of_a_simulator_are_followed():
    since = np.append(np.geomspace(1e-4, 0.05, 10), np.arange(0.1, 1.01, 0.05))
    t = np.concatenate([k + since for k in range(12)])
    sign, decay = np.repeat([1, -1] * 6, len(since)), np.tile(np.exp(-since / 0.05), 12)
    x, truth = sign * (1 - 2 * decay), sign * 40 * decay
    assert error(x, t, truth) < 1.2 * error(x, t, truth, reference=truth)


@pytest.mark.parametrize("offline", [False, True])
def test_a_result_that_is_far_from_the_samples_says_so(offline):
    with pytest.warns(UserWarning, match="takes most of the signal for noise"):
        hd.differentiate(WHITE, T, offline=offline)


def test_the_noise_and_the_lag_are_reported():
    design = hd.fit(NOISY, T, d=0)
    assert design.origin["noise_rms"] == pytest.approx(0.01, rel=0.05)
    slope = hd.differentiate(NOISY, T, design)[1]
    cos, sin = np.linalg.lstsq(np.c_[np.cos(2 * T), np.sin(2 * T)][50:], slope[50:])[0]
    assert design.origin["lag"] == pytest.approx(np.arctan2(sin, cos) / 2, rel=0.1)
    assert hd.fit(T + 0.01 * WHITE, T).origin["lag"] is None


def test_a_fitted_design_finds_a_signal_that_moves_or_starts_wrong():
    design = hd.fit(NOISY, T)
    usual = rms(hd.differentiate(NOISY, T, design)[1], SLOPE)
    assert rms(hd.differentiate(NOISY + 300 * T, T, design)[1], SLOPE + 300) < 1.05 * usual
    with pytest.warns(UserWarning, match="had left the samples: 1"):
        slope = hd.differentiate(np.append(0, 1000 + NOISY[1:]), T, design)[1]
    assert rms(slope, SLOPE) < 1.05 * usual
    with pytest.warns(UserWarning, match="first at index 0"):
        gains = hd.fit(np.append(0, 1000 + NOISY[1:]), T).gains
    np.testing.assert_allclose(gains, design.gains, rtol=0.1)


@pytest.mark.parametrize("x", [100 * NOISY, NOISY + 300 * T])
def test_a_design_without_tracking_tells_when_it_is_lost(x):
    design = hd.fit(NOISY, T).replace(tracking=None)
    hd.differentiate(NOISY, T, design)
    with pytest.warns(UserWarning, match="the estimate has left the samples"):
        hd.differentiate(x, T, design)


def test_a_saved_design_keeps_its_period_and_method(hdiff, table, tmp_path):
    path = table(t=T, count=(40_000 * T + 300 * NOISY) % 65536)
    saved, first, again = (tmp_path / name for name in ("d.json", "a.csv", "b.csv"))
    flags = "--period", 65536, "--method", "explicit", "--save-design", saved
    assert hdiff("diff", path, *flags, "--out", first)[::2] == (0, "")
    assert hdiff("diff", path, "--design", saved, "--out", again)[::2] == (0, "")
    assert first.read_bytes() == again.read_bytes()
    assert rms(pd.read_csv(again)["count_d1"].to_numpy(), 40_000 + 300 * SLOPE) < 300


@pytest.mark.parametrize(("period", "speed"), [(65536, 4e4), (360, -900), (1000, 700)])
def test_a_wrapped_signal_draws_one_hint_and_keeps_its_speed(period, speed, hdiff, table, tmp_path):
    path = table(t=T, x=(speed * T + 100) % period)
    status, _, err = hdiff("diff", path, "--out", tmp_path / "out.csv")
    assert status == 0 and err.count(f"(--period {period})") == 1
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["x_d1"][1:], speed, rtol=1e-6)


@pytest.mark.parametrize(
    "x", [np.sign(np.sin(9 * T + 1)), np.exp(-5 * (T % 1)), np.where(T[500] == T, 0, T), WHITE]
)
def test_other_jumps_draw_no_hint(x):
    hd.differentiate(x, T, hd.Differentiator(0, L=300))


def test_another_unit_of_time_is_noticed(hdiff, table, tmp_path):
    hd.fit(NOISY, T).save(saved := tmp_path / "d.json")
    path = table(t=1000 * T, x=NOISY, v=SLOPE)
    for flags, cause in [
        (["--design", saved], "the design is for a step of 0.01"),
        (["--reference", "v"], "the reference is on another scale"),
        (["--reference", "v", "--offline"], "the reference is on another scale"),
    ]:
        err = hdiff("diff", path, "--column", "x", *flags)[2]
        assert cause in err and "--time-unit" in err
        assert hdiff("diff", path, "--column", "x", *flags, "--time-unit", "ms")[::2] == (0, "")


def test_a_design_records_its_unit_of_time_and_is_converted_for_another(hdiff, table, tmp_path):
    saved, first, second = (tmp_path / name for name in ("d.json", "a.csv", "b.csv"))
    flags = "--column", "x", "--known", "u"
    in_ms = table(time_ms=1000 * T, x=NOISY, u=1e-6 * np.cos(T))
    assert hdiff("diff", in_ms, *flags, "--save-design", saved, "--out", first)[::2] == (0, "")
    assert hd.Design.load(saved).time_unit == "ms"
    in_s = table(time_s=T, x=NOISY, u=np.cos(T))
    status, _, err = hdiff("diff", in_s, *flags, "--design", saved, "--out", second)
    assert status == 0 and "unit of time is ms, but these times are in s" in err
    slopes = [pd.read_csv(path)["x_d1"] for path in (first, second)]
    np.testing.assert_allclose(1000 * slopes[0], slopes[1], atol=1e-6)


def test_timestamps_are_known_to_be_in_seconds():
    stamps = pd.date_range("2024-01-01", periods=600, freq="10ms", tz="UTC")
    assert hd.fit(NOISY, stamps).time_unit == "s" and hd.fit(NOISY, T).time_unit is None
    with pytest.warns(UserWarning, match="unit of time is min"):
        hd.differentiate(NOISY, stamps, hd.fit(NOISY, T / 60, time_unit="min"))
    for times, unit, cause in [(stamps, "ms", "count in seconds"), (T, "day", "time_unit must")]:
        with pytest.raises(hd.InputError, match=cause):
            hd.fit(NOISY, times, time_unit=unit)


@pytest.mark.slow
def test_scalar_loops_stay_on_the_first_cpu_whatever_the_default_device(as_user):
    program = """
import jax, numpy as np, hdiff_jax as hd
from hdiff_jax._signals.fitting import loss
from hdiff_jax._signals.running import blocks, kernel
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_default_device", jax.devices()[1])
def watched(function):
    def run(*args):
        result = kernel.as_one_kernel(function)(*args)
        print(function.__name__, *(device.id for device in result[0].devices()))
        raise SystemExit
    return run
loss.as_one_kernel = blocks.as_one_kernel = watched
for call in (hd.Stream(hd.Differentiator()).process, hd.fit):
    try:
        call(np.arange(20.0) ** 2, 0.1)
    except SystemExit:
        pass
"""
    assert as_user("-c", program).split() == ["run", "0", "with_gradient", "0"]


def test_each_column_gets_its_own_fit(hdiff, hdiff_json, table, tmp_path):
    path = table(t=T, a=NOISY, b=np.where(T[9] == T, np.nan, 50 * T))
    flags = "--column", "a", "--column", "b", "--out", tmp_path / "out.csv"
    status, out, err = hdiff("diff", path, *flags, "--plot", tmp_path / "out.png")
    assert status == 0 and "'b': 1 of 600 samples are missing" in err and out.count("lag") == 2
    found = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(found["a_d1"], hd.differentiate(NOISY, T)[1], atol=1e-6)
    np.testing.assert_allclose(found["b_d1"][1:], 50)
    signals = hdiff_json("diff", path, *flags)["signals"]
    assert [(one["column"], one["missing"]) for one in signals] == [("a", 0), ("b", 1)]


@pytest.mark.slow
def test_auto_raises_the_order_only_where_that_pays(hdiff, table):
    x = np.sin(2 * T) + 1e-4 * WHITE
    assert rms(hd.differentiate(x, T, order="auto")[1], SLOPE) < 0.4 * error(x, T, SLOPE)
    status, out, _ = hdiff("diff", table(t=T, x=np.abs(T % 2 - 1) + 0.003 * WHITE), "--auto")
    assert status == 0 and "differentiator  order 2," in out and "order 3: " in out


def test_filtering_helps_against_vibration_without_a_reference():
    t = 0.001 * np.arange(6000)
    x, truth = np.sin(t) + 0.25 * np.sin(1200 * t), np.cos(t)
    with pytest.warns(UserWarning, match="period of about 0.0052 is taken for hum"):
        filtered = error(x, t, truth, filter_order=2)
    assert filtered < 0.8 * error(x, t, truth, reference=truth)


def test_a_known_acceleration_lowers_the_error(hdiff, table, tmp_path):
    command = np.repeat([20.0, -20.0, -20.0, 20.0] * 6, 25)
    speed = np.cumsum(command) * 0.01
    x = np.cumsum(speed - command * 0.005) * 0.01 + 0.1 * np.sin(2 * T) + 0.003 * WHITE
    truth = speed + 0.1 * SLOPE
    slope = hd.differentiate(x, T, known=command)[1]
    assert rms(slope, truth) < 0.2 * error(x, T, truth, reference=truth)
    flags = "diff", table(t=T, x=x, u=command), "--column", "x", "--out", tmp_path / "out.csv"
    assert hdiff(*flags, "--known", "u", "--save-design", tmp_path / "d.json")[0] == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["x_d1"], slope, atol=1e-6)
    status, _, err = hdiff(*flags, "--design", tmp_path / "d.json")
    assert status == 2 and "--known" in err


def test_the_motion_of_a_constant_jerk_on_uneven_steps():
    steps = np.random.default_rng(1).uniform(0.1, 2, 50)
    t = np.cumsum(steps) - steps[0]
    np.testing.assert_allclose(motion(np.full(50, 6.0), steps, 3), [t**3, 3 * t**2, 6 * t])


def test_offline_is_as_good_as_scipys_best_spline_and_is_marked(hdiff, hdiff_json, table):
    splines = [make_smoothing_spline(T, NOISY, lam=lam) for lam in np.geomspace(1e-4, 0.1, 7)]
    _, slope, bend = hd.differentiate(NOISY, T, offline=True, derivatives=2)
    assert rms(slope, SLOPE) < 1.1 * min(rms(spline(T, 1), SLOPE) for spline in splines)
    assert rms(bend, -4 * np.sin(2 * T)) < 0.6
    assert "NOT CAUSAL" in hdiff("diff", table(t=T, x=NOISY), "--offline")[1]
    assert hdiff_json("diff", table(t=T, x=NOISY), "--offline")["causal"] is False


def test_offline_bridges_gaps_and_stays_beside_wrapped_samples():
    x = np.where((T < 0.05) | ((T > 3) & (T < 3.1)), np.nan, (9 * T + NOISY) % 6)
    with pytest.warns(UserWarning, match="missing"):
        estimate, slope = hd.differentiate(x, T, offline=True, period=6)
    assert np.nanmax(np.abs(estimate - x)) < 0.05 and np.isfinite(estimate).all()
    assert np.abs(slope - 9 - SLOPE)[:-20].max() < 0.15


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"order": "best"}, '"auto"'),
        ({"order": "auto", "derivatives": 2}, "give the order"),
        ({"order": 2, "derivatives": 2}, "order must be"),
        ({"filter_order": 7}, "filter_order must be"),
        ({"known": T[1:]}, "shape of x"),
        ({"known": T * np.nan}, "no values"),
        ({"design": hd.Differentiator(), "order": 3}, "the design fixes"),
        ({"offline": True, "known": T}, "offline takes none"),
        ({"offline": True, "derivatives": 3}, "derivatives must be"),
    ],
)
def test_options_that_do_not_go_together(options, cause):
    with pytest.raises(hd.InputError, match=cause):
        hd.differentiate(NOISY, T, **options)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--offline --save-design d.json", "leave out --save-design"),
        ("--offline --order 4", "--order is 2 or 3"),
        ("--design d.json --auto --d 0", "leave out --d and --auto"),
        ("--column a --column b --save-design d.json", "give one --column"),
    ],
)
def test_flags_that_do_not_go_together(flags, cause, hdiff, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, _, err = hdiff("diff", table(t=T, a=T, b=T), *flags.split())
    assert status == 2 and cause in err


@pytest.mark.parametrize("stuck", [(9.0, 9.0), (-9.0, -9.0), (9.0, 5.0)])
def test_a_pair_of_glitches_is_left_out(stuck):
    x = NOISY.copy()
    x[[255, 256]] = stuck
    with pytest.warns(UserWarning, match="left out of the fit: 2, the first at index 255") as told:
        design = hd.fit(x, T)
    assert len(told) == 1
    assert rms(hd.differentiate(NOISY, T, design)[1], SLOPE) < 1.05 * error(NOISY, T, SLOPE)


def test_a_fast_transient_is_followed_with_a_warning():
    with pytest.warns(UserWarning, match="leaps, first at index 255") as told:
        hd.fit(NOISY + 9 * np.clip(np.arange(600) - 254, 0, 4), T)
    assert len(told) == 1


ROWS = np.arange(600)
FAULTS = {
    "a jump": (5.0 * (ROWS >= 300), "jumps, as at a reset, at index 300\\."),
    "a small jump": (0.3 * (ROWS >= 300), "at index 300\\."),
    "two resets": (-1e4 * (ROWS // 201), "at index 201, 402\\."),
    "a dropout": (np.where(abs(ROWS - 300) < 3, -100 - NOISY, 0), "all: 298 to 302"),
    "a stuck sensor": (np.where(abs(ROWS - 300) < 20, -100 - NOISY, 0), "all: 281 to 319"),
    "garbage": (np.where(abs(ROWS - 300) < 4, 50 + 9 * WHITE, 0), "all: 297 to 303"),
    "a dropout to a new level": (3.0 * (ROWS > 302) - 90 * (abs(ROWS - 300) < 3), "at index 303"),
}


@pytest.mark.parametrize("offline", [False, True])
@pytest.mark.parametrize(("added", "told"), FAULTS.values(), ids=FAULTS)
def test_a_fault_is_named_and_spoils_nothing_away_from_it(added, told, offline):
    # A causal estimate needs a second to forget a fault that it could not tell from motion.
    near = np.convolve(np.diff(added, prepend=0) != 0, np.ones(60 if offline else 130))
    away = near[30:630] == 0
    with pytest.warns(UserWarning) as caught:
        estimate, slope = hd.differentiate(NOISY + added, T, offline=offline)
    messages = " ".join(str(warning.message) for warning in caught)
    assert re.search(told, messages) and "leaps" not in messages
    clean = hd.differentiate(NOISY, T, offline=offline)[1]
    assert rms(slope[away], SLOPE[away]) < 1.1 * rms(clean[away], SLOPE[away])
    assert np.abs(estimate - NOISY - added)[away].max() < 0.05


def test_the_pulses_of_a_wave_are_no_dropouts():
    x = NOISY + 5.0 * (ROWS % 40 < 15)
    with pytest.warns(UserWarning, match="the level jumps") as told:
        estimate = hd.differentiate(x, T, offline=True)[0]
    assert len(told) == 1 and np.abs(estimate - x).max() < 0.05


def test_a_burst_of_vibration_or_a_heavy_tail_is_no_fault():
    t, rng = 0.01 * np.arange(4000), np.random.default_rng(0)
    for noise in (rng.standard_t(4, 4000), rng.normal(size=4000) * (1 + 14 * (abs(t - 20) < 0.2))):
        hd.differentiate(np.sin(t) + 0.01 * noise, t, offline=True)


@pytest.mark.parametrize("hold", [4, 12, 25, 50])
def test_held_samples_draw_no_warning(hold):
    hd.differentiate(NOISY[ROWS // hold * hold], T, offline=True)


@pytest.mark.parametrize(
    ("x", "given", "hint"),
    [
        (np.floor(60000 + 4000 * np.sin(2 * T) + 3000 * T) % 2**16, None, "--period 65536"),
        (5 * T % (2 * np.pi), 360, "--period 6.283"),
    ],
    ids=["a counter near its end", "radians given as degrees"],
)
def test_a_wrap_draws_its_period(x, given, hint):
    with pytest.warns(UserWarning) as told:
        hd.differentiate(x, T, hd.Differentiator(0, L=20), period=given)
    assert any(hint in str(one.message) for one in told)
