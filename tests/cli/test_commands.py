import json
import subprocess
import sys

import pytest
from matplotlib.figure import Figure

import hdiff_jax as hd
from hdiff_jax._core.bounds import rounded_down, rounded_up


def test_gain(hdiff, hdiff_json, tmp_path):
    flags = ["--d", -0.5, "--L", 0.975, "--beta", 1, "--a-tilde", 16.72]
    result = hdiff_json("gain", *flags)
    expected = {"gamma_hat": 4.0480241, "g_max": 1.3868612, "M": 11.6987937}
    assert {key: result[key] for key in expected} == pytest.approx(expected, rel=1e-7)
    assert result["params"] == {"beta": 1, "a_tilde": 16.72}
    assert set(result["worst_point"]) == {"errors", "noise", "disturbance"}
    status, out, _ = hdiff("gain", *flags, "--plot", tmp_path / "j.pdf")
    assert status == 0 and "4.0480241 (upper bound, searched)" in out
    assert [file.read_bytes()[:4] for file in tmp_path.iterdir()] == [b"%PDF"]


def test_tune_as_a_user_runs_it(tmp_path):
    command = [sys.executable, "-m", "hdiff_jax", "tune", "--json", "--plot", tmp_path / "t.png"]
    result = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert result["gamma_hat"] <= 2.82 and result["free"] == ["L", "beta", "a_tilde"]
    assert result["L"] == pytest.approx(0.62, abs=0.02) and result["a_tilde"] > result["M"]
    assert (tmp_path / "t.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("gain --d -1", "undefined at d = -1"),
        ("tune --d -1", "undefined at d = -1"),
        ("bracket --d -1", "undefined at d = -1"),
        ("gain --d -1.2", "out of range"),
        ("gain --d 1", "out of range"),
        ("gain --d nan", "must be finite"),
        ("gain --d 0.5 --order 3", "d < 1/(n - 1) = 0.5"),
        ("gain --d -0.5 --order 4", "Use d > -0.5"),
        ("gain --order 5", "orders 2 to 4"),
        ("gain --order 3 --alpha 1,2", "needs 3 values"),
        ("gain --order 3 --d 0 --storage spline", "for order 2"),
        ("gain --order 3 --d 0 --beta 2", "for order 2"),
        ("gain --L 0", "L must be positive"),
        ("gain --L 1e200", "must be finite"),
        ("gain --alpha 3,-1", "alpha2 must be positive"),
        ("gain --alpha -3,1", "alpha1 must be positive"),
        ("gain --alpha 3,inf", "alpha2 must be finite"),
        ("gain --alpha 3", "at least two"),
        ("gain --alpha 3;2", "separated by commas"),
        ("gain --alpha 1,1", "alpha1^2/alpha2 > 1.3868612"),
        ("gain --a-tilde 11", "M = 11.6987937"),
        ("tune --a-tilde 11 --free L", "M = 11.6987937"),
        ("gain --beta 0", "beta must be positive"),
        ("gain --output 2", "from 0 to 1"),
        ("gain --storage spline --beta 2", "belong to --storage lyapunov"),
        ("gain --plot picture.docx", "must end in"),
        ("gain --plot no/such/folder.png", "does not exist"),
        ("bracket --rtol 0", "rtol must lie"),
        ("bracket --witness same.png --plot same.png", "would overwrite"),
        ("tune --bounds 1,2,3", "LOW,HIGH"),
        ("", "give a command"),
    ],
)
def test_bad_input(hdiff, line, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, out, err = hdiff(*line.split())
    assert (status, out) == (2, "") and message in err
    assert not list(tmp_path.iterdir())


def test_overflow_is_no_result(hdiff):
    status, out, err = hdiff("gain", "--d", -0.99, "--L", 0.01)
    assert (status, out) == (3, "") and "float64" in err


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "hdiff_jax", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "argparse" in loaded and not loaded & {"jax", "numpy", "pandas", "matplotlib", "flint"}


def test_printed_bounds_are_bounds():
    assert (rounded_up(1.000000001), rounded_down(1.999999999)) == ("1.0000001", "1.9999999")


def test_bounds_in_pictures_are_bounds():
    """Rounding to nearest would show 4.048 for 4.04802."""
    estimate = hd.estimate_gain(hd.Differentiator(L=0.975), hd.lyapunov(1, 16.72))
    for plot in (hd.plot_level_sets, hd.plot_value_function):
        assert plot(estimate, Figure().subplots()).get_title().endswith(" 4.0481")
