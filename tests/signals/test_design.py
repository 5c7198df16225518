"""Designs from a noise level: units, the RMS bound and the peak bound."""

import numpy as np
import pytest

import hdiff_jax as hd
from hdiff_jax._signals import from_bounds
from tests.support.runs import random_inputs, relative_error, worst_inputs


def linear_gain(gains, noise, bound):
    """The H∞ norm from the inputs, as shares of their limits, to the last error."""
    unit = np.eye(len(gains))
    a = np.eye(len(gains), k=1) - np.outer(gains, unit[0])
    s = 1j * np.geomspace(1e-3, 1e4, 20_000)[:, None, None]
    response = np.linalg.inv(s * unit - a)[:, -1] @ np.c_[-noise * gains, bound * unit[-1]]
    return np.linalg.norm(response, axis=1).max()


def test_the_linear_bound_is_the_h_infinity_norm_in_physical_units():
    design = hd.design(0.003, 7, d=0)
    exact = np.sqrt(2) * linear_gain(design.gains, 0.003, 7)
    assert exact * (1 - 1e-6) <= design.rms_bound <= 1.02 * exact


def test_the_units_of_a_higher_order_with_the_exact_norm_in_place_of_the_tuner(monkeypatch):
    diff = hd.Differentiator(0, L=0.9, order=3)
    tuned = from_bounds.TunedScaling(diff, linear_gain(diff.gains, 1, 1))
    monkeypatch.setattr(from_bounds, "tuned_scaling", lambda *_: tuned)
    design = hd.design(0.003, 7, d=0, order=3)
    exact = np.sqrt(2) * linear_gain(design.gains, 0.003, 7)
    assert design.rms_bound == pytest.approx(exact, rel=1e-5)


def test_gains_follow_the_units():
    metres, microns = hd.design(0.003, 7), hd.design(0.003 * 1e6, 7 * 1e6 / 1e3**2)
    x = np.random.default_rng(0).normal(0, 0.003, 100)
    expected = hd.differentiate(x, 1e-3, metres)[1] * 1e3
    np.testing.assert_allclose(hd.differentiate(1e6 * x, 1, microns)[1], expected, atol=1e-8)
    assert microns.rms_bound == pytest.approx(1e3 * metres.rms_bound)


@pytest.mark.parametrize("share", [0.01, 0.25])
@pytest.mark.parametrize(("d", "reached"), [(-0.5, 0.45), (0, 0.8)])
def test_bounded_inputs_stay_under_the_bound_and_the_worst_comes_near(share, d, reached):
    # For d < 0 the gain's worst input has peaks, which the limits cut off.
    design = hd.design(0.003, 7, d=d)
    worst = max(relative_error(design, *pair, share) for pair in worst_inputs(design, share))
    assert reached < worst < 1
    assert all(relative_error(design, *pair, share) < 1 for pair in random_inputs(share))


def test_the_command_gives_gains_a_bound_and_a_file(hdiff, hdiff_json, tmp_path):
    result = hdiff_json("design", "--noise", 1, "--bound", 1, "--out", tmp_path / "design.json")
    # A periodic input attains 1.778 near the best L, and the true optimum is 1.785 at most.
    assert 1.77 < result["rms_bound"] / np.sqrt(2) < 1.81
    assert result["gains"][0] == pytest.approx(3 * 0.815, rel=0.03)
    assert result["evidence"] == "searched"
    assert hd.Design.load(tmp_path / "design.json").gains.tolist() == result["gains"]
    for dt, coarse in ((0.05, False), (0.5, True)):
        status, out, err = hdiff("design", "--noise", 1, "--bound", 1, "--dt", dt)
        assert status == 0 and "continuous time" in out and ("too coarse" in err) == coarse
        assert float(out.split("RMS error bound")[1].split()[0]) >= result["rms_bound"]


def test_levants_gains_need_only_the_bound():
    with pytest.warns(UserWarning, match="no RMS bound.*d = -1"):
        design = hd.design(0.02, 8, d=-1, order=3)
    np.testing.assert_allclose(design.gains, [2 * 2, 2.12 * 4, 1.1 * 8])
    assert design.rms_bound is None and design.evidence is None


@pytest.mark.parametrize("options", [{"order": 5}, {"order": 4, "d": -0.5}])
def test_designs_without_a_gain_say_so_and_track(options):
    with pytest.warns(UserWarning, match="no RMS bound"):
        design = hd.design(1e-6, 1, **options)
    t = 1e-3 * np.arange(20_000)
    assert design.rms_bound is None
    with pytest.warns(UserWarning, match="restarts"):  # The signal does not start at rest.
        slope = hd.differentiate(np.sin(t), t, design)[1]
    np.testing.assert_allclose(slope[-5000:], np.cos(t[-5000:]), atol=1e-3)


@pytest.mark.parametrize(
    "flags", [["--noise", 0], ["--bound", "inf"], ["--dt", -1], ["--order", 6], ["--d", 1]]
)
def test_bad_requests_name_the_flag(hdiff, flags):
    status, _, err = hdiff("design", "--noise", 1, "--bound", 1, *flags)
    assert status == 2 and f"error: {flags[0][2:]} " in err


def test_tuning_on_the_peak_keeps_a_margin_above_the_bound():
    design = hd.design(bound=7, quantum=0.006, d=-1, objective="peak")
    # 2.970 is attained with the best gains that keep the margin.
    assert 2.97 <= design.peak_bound / np.sqrt(0.003 * 7) <= 3.02
    assert design.gains[1] >= 1.1 * 7 * (1 - 1e-12) and design.peak_evidence == "proved"


def test_a_range_of_noise_chooses_the_degree(hdiff_json):
    found = hdiff_json("design", "--noise", "0.01:1", "--bound", 1)
    chosen = hd.Differentiator(found["d"], found["gains"])
    assert -0.9 <= found["d"] < -0.5 and found["peak_bound"] <= 1.4 * 2
    assert hd.peak_error(chosen, 0.01, 1).upper <= 1.4 * 0.2


@pytest.mark.parametrize(
    "options",
    [{"noise": (2, 1)}, {"noise": (1, 2), "objective": "rms"}, {"objective": "peak", "order": 3}],
)
def test_impossible_objectives_are_refused(options):
    with pytest.raises(hd.InputError):
        hd.design(**{"noise": 1, "bound": 1} | options)
