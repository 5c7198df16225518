"""Arrays and times as people hold them, and fitted gains."""

import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import make_smoothing_spline
from scipy.signal import lfilter

from hdiff_jax import Differentiator, InputError
from hdiff_jax._gain.systems.stability import instability
from hdiff_jax._signals.differentiate import differentiate
from hdiff_jax._signals.fitting.fit import fit
from hdiff_jax._signals.fitting.spline import smooth

DIFF = Differentiator(L=5)
RNG = np.random.default_rng(0)
T = 0.01 * np.arange(600)
WHITE = RNG.normal(size=600)
NOISY, SLOPE = np.sin(2 * T) + 0.02 * WHITE, 2 * np.cos(2 * T)
UNEVEN = np.cumsum(RNG.exponential(0.01, 600))


def error(design, x=NOISY, slope=SLOPE):
    return np.sqrt(np.mean((differentiate(x, 0.01, design)[1] - slope)[50:] ** 2))


@pytest.mark.parametrize("design", [DIFF, Differentiator(-1, L=3, order=3), None])
def test_a_ramp_on_uneven_times_has_slope_one(design):
    np.testing.assert_allclose(differentiate(UNEVEN, UNEVEN, design)[1][300:], 1, atol=1e-6)


NANOS = np.cumsum(RNG.integers(9_000_000, 11_000_000, 600))
STAMPS = np.datetime64("2023-11-14T22:13:20", "ns") + NANOS


@pytest.mark.parametrize(
    "t",
    [
        STAMPS,
        STAMPS - STAMPS[0],
        STAMPS.astype(str).tolist(),
        pd.DatetimeIndex(STAMPS, tz="Europe/Berlin"),
        pd.Series(pd.DatetimeIndex(STAMPS, tz="UTC")),
        list(pd.DatetimeIndex(STAMPS)),
        list(pd.to_timedelta(NANOS)),
        (NANOS / 1e9)[:, None],
    ],
)
def test_timestamps_keep_their_nanoseconds(t):
    expected = differentiate(NOISY, NANOS / 1e9, DIFF)
    np.testing.assert_allclose(differentiate(NOISY, t, DIFF), expected, atol=1e-11)


def test_large_times_lose_nothing():
    slow = Differentiator(L=5e-9)
    expected = differentiate(NOISY, NANOS, slow)
    for kind in (np.int64, np.uint64):
        np.testing.assert_array_equal(differentiate(NOISY, STAMPS.astype(kind), slow), expected)
    t = np.arange(600) / 128
    np.testing.assert_array_equal(*(differentiate(NOISY, t + t0, DIFF) for t0 in (0, 1.7e9)))


@pytest.mark.parametrize("dt", [datetime.timedelta(seconds=0.01), np.timedelta64(10, "ms")])
def test_a_duration_is_a_step_in_seconds(dt):
    np.testing.assert_array_equal(differentiate(NOISY, dt, DIFF), differentiate(NOISY, 0.01, DIFF))


def test_missing_samples_are_predicted_counted_and_otherwise_absent():
    gone = (np.arange(600) % 7 == 0) | ((T > 3) & (T < 3.5))
    x = np.where(gone, np.nan, NOISY)
    with pytest.warns(UserWarning, match=f"{gone.sum()} of 600 .* except 1 before") as caught:
        estimate, slope = differentiate(x, T, DIFF)
    assert caught[0].filename == __file__
    assert np.isfinite(estimate[1:]).all() and np.isfinite(slope).all()
    np.testing.assert_allclose(slope[~gone], differentiate(x[~gone], T[~gone], DIFF)[1], atol=1e-9)
    np.testing.assert_allclose(estimate[340], estimate[300] + 0.4 * slope[300])
    np.testing.assert_allclose(fit(x, T).gains, fit(x[~gone], T[~gone]).gains, rtol=1e-5)


@pytest.mark.parametrize(
    "x",
    [
        [3, None, 2, 1],
        pd.Series([3, pd.NA, 2, 1], dtype="Int64"),
        pd.Series([3, pd.NA, 2, 1], dtype=object),
        np.ma.masked_equal([3, 99, 2, 1], 99),
    ],
)
@pytest.mark.filterwarnings("ignore:1 of 4 samples")
def test_every_kind_of_missing_value(x):
    expected = differentiate([3, np.nan, 2, 1], 1, DIFF)
    np.testing.assert_array_equal(differentiate(x, 1, DIFF), expected)


@pytest.mark.parametrize(
    "convert", [np.uint8, np.int16, np.uint64, np.float32, list, tuple, pd.Series]
)
def test_a_falling_signal_in_any_container(convert):
    x = np.arange(250, 0, -1)
    assert differentiate(convert(x), 1, DIFF)[1][-1] == pytest.approx(-1)


def test_axis_and_data_frames():
    x = np.random.default_rng(1).normal(size=(2, 50, 3))
    found = np.array(differentiate(x, T[:50], DIFF, axis=-2))
    np.testing.assert_array_equal(found[:, 1, :, 2], differentiate(x[1, :, 2], T[:50], DIFF))
    np.testing.assert_array_equal(differentiate(pd.DataFrame(x[0]), T[:50], DIFF), found[:, 0])


@pytest.mark.parametrize("design", [DIFF, None])
def test_wrapping_and_offsets_change_no_derivative(design):
    angle = 9 * T + NOISY
    expected = differentiate(angle, T, design)[1]
    wrapped = differentiate(angle % (2 * np.pi) - np.pi, T, design, period=2 * np.pi)
    np.testing.assert_allclose(wrapped[1], expected, atol=1e-5)
    np.testing.assert_allclose(differentiate(angle + 1e6, T, design)[1], expected, atol=1e-5)


def test_whole_turns_in_a_gap_are_counted():
    x = np.where((T > 3) & (T < 4.5), np.nan, 9 * T % 6)
    with pytest.warns(UserWarning, match="missing"):
        np.testing.assert_allclose(differentiate(x, T, DIFF, period=6)[1][250:], 9, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"fit_d": True}, {"order": 3}])
@pytest.mark.parametrize(("size", "time"), [(1e-9, 1e3), (-3e7, 1e-6)])
def test_fitted_gains_follow_the_units(options, size, time):
    expected = differentiate(NOISY, T, fit(NOISY, T, **options))[1]
    x, t = size * NOISY, time * T
    found = differentiate(x, t, fit(x, t, **options))[1]
    np.testing.assert_allclose(found * time / size, expected, atol=1e-9)


def test_a_constant_has_derivative_zero():
    with pytest.warns(UserWarning, match="constant"):
        estimate, slope = differentiate(np.full(50, 7.25), 0.1)
    assert (estimate == 7.25).all() and (slope == 0).all()


def test_estimates_use_no_later_sample():
    early = differentiate(NOISY[:100], 0.01, DIFF)
    np.testing.assert_array_equal(np.array(differentiate(NOISY, 0.01, DIFF))[:, :100], early)


@pytest.mark.parametrize(
    ("x", "t", "options", "cause"),
    [
        ([1, 2, 3], [0, 1, 1], {}, "index 2: the time is repeated"),
        ([1, 2, 3], np.uint8([0, 2, 1]), {}, "index 2: the time goes backward"),
        ([1, 2, 3], [0, np.nan, 1], {}, "index 1: the time is missing"),
        ([1, 2], np.array(["2024", "NaT"], "M8[s]"), {}, "index 1: the time is missing"),
        ([1, 2], ["noon", "night"], {}, "ISO 8601"),
        ([1, np.inf, 3], 1, {}, "infinite at index 1"),
        ([1, 2, 3], [0, 1], {}, "one time for each sample"),
        ([1, 2, 3], -1, {}, "dt must be positive"),
        ([1], 1, {}, "too few samples"),
        ([1, 2, 3], 1, {"design": None}, "too few samples to fit"),
        ([np.nan] * 3, 1, {}, "every sample"),
        ([1j, 2], 1, {}, "real numbers"),
        ([[1], [2, 3]], 1, {}, "real numbers"),
        ([1, 2], 1, {"axis": 1}, "axis"),
        ([1, 2], 1, {"derivatives": 2}, "derivatives"),
        (np.ones((20, 2000)), 1, {"design": None}, "too many to fit"),
    ],
)
def test_unusable_arrays_name_the_place_and_cause(x, t, options, cause):
    with pytest.raises(InputError, match=cause):
        differentiate(x, t, **{"design": DIFF} | options)


def test_the_smoother_is_scipys():
    t = np.cumsum(np.random.default_rng(3).uniform(0.5, 1.5, 80))
    spline = make_smoothing_spline(t, NOISY[:80], lam=3.0**4)
    np.testing.assert_allclose(smooth(t, NOISY[:80], 3.0), [spline(t), spline(t, 1)], atol=1e-10)


@pytest.mark.parametrize("d", [-0.5, 0])
@pytest.mark.filterwarnings("ignore:the estimate has left")
def test_a_fit_beats_a_grid_and_reports_its_error(d):
    design = fit(NOISY, 0.01, reference=SLOPE, d=d)
    grid = [Differentiator(d, (a, 1), L) for a in (1, 1.4, 2, 3) for L in np.geomspace(1, 60, 25)]
    assert error(design) <= min(map(error, grid))
    assert design.origin["rms_from_target"] == pytest.approx(
        error(design), rel=1e-3
    )  # rounded data
    assert design.differentiator.d == d and design.rms_bound is None
    assert error(fit(NOISY, 0.01, reference=SLOPE, fit_d=True)) < error(design)


@pytest.mark.parametrize(
    ("x", "slope"),
    [
        (NOISY, SLOPE),
        (np.sin(2 * T) + 0.02 * lfilter([1], [1, -0.7], WHITE), SLOPE),
        (np.round(np.sin(2 * T), 1), SLOPE),
        (np.repeat(NOISY[::4], 4), SLOPE),
        (np.sin(2 * T) + 0.1 * np.sin(60 * T) + 0.003 * WHITE, SLOPE + 6 * np.cos(60 * T)),
    ],
    ids=["white", "coloured", "quantised", "held", "fast tone"],
)
def test_a_fit_without_the_truth_is_nearly_as_good(x, slope):
    assert error(fit(x, T), x, slope) < 1.15 * error(fit(x, T, reference=slope), x, slope)


def test_a_glitch_or_a_pause_does_not_spoil_a_fit():
    clean = error(fit(NOISY, T))
    with pytest.warns(UserWarning, match="left out of the fit: 1, the first at index 300"):
        assert error(fit(np.where(T[300] == T, -9999, NOISY), T)) < 1.05 * clean
    assert error(fit(NOISY, T + 1e5 * (T > 3.9))) < 1.05 * clean


def test_a_fit_of_order_three_is_stable_and_gives_the_acceleration():
    design = fit(np.sin(2 * T) + 1e-4 * WHITE, T, order=3, d=-0.2)
    assert instability(design.differentiator) is None
    found = differentiate(np.sin(2 * T), T, design, derivatives=2)[2]
    np.testing.assert_allclose(found[100:], -4 * np.sin(2 * T[100:]), atol=0.5)


def test_a_long_recording_is_fitted_where_it_moves():
    x, slope = np.zeros((2, 300_000))
    x[200_000:200_600], slope[200_000:200_600] = 1 - np.cos(np.pi * T), np.pi * np.sin(np.pi * T)
    x += 1e-3 * np.random.default_rng(4).normal(size=x.size)
    design = fit(x, 0.01)
    assert design.origin["samples"] < x.size / 4
    moving = slice(199_900, 200_700)
    assert error(design, x[moving], slope[moving]) < 0.25


def test_pysindy_recovers_an_oscillator():
    pysindy = pytest.importorskip("pysindy")
    from sklearn.base import clone

    from hdiff_jax.pysindy import HomogeneousDifferentiation

    t = 0.005 * np.arange(2000)
    x = np.c_[np.cos(2 * t), -np.sin(2 * t)]
    method = clone(HomogeneousDifferentiation(fit(x[:, 0], t, order=3)))
    for chosen, times in ((method, t), (HomogeneousDifferentiation(), 0.005)):
        library = pysindy.PolynomialLibrary(1)
        model = pysindy.SINDy(differentiation_method=chosen, feature_library=library).fit(x, times)
        np.testing.assert_allclose(model.coefficients(), [[0, 0, 2], [0, -2, 0]], atol=0.02)
    np.testing.assert_allclose(method.smoothed_x_, x, atol=1e-3)


def test_results_are_float64_in_a_process_that_is_not():
    script = """
import jax, numpy as np
from hdiff_jax._signals.differentiate import differentiate
slope = differentiate(1e7 + np.arange(200) / 64, 1 / 64)[1]
assert abs(slope[-1] - 1) < 1e-9 and not jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)
