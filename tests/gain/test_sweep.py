"""Sweeps in one process: values, statuses, families, tuning, flags and pictures."""

import io
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray
from matplotlib.figure import Figure

import hdiff_jax as hd
from hdiff_jax._gain.sweep import searches
from tests.support import reference

PAPER = hd.Differentiator(), hd.lyapunov(a_tilde=16.72)

OWN_FAMILY = """
import numpy as np
from scipy.linalg import solve_continuous_lyapunov
import hdiff_jax as hd

A = np.eye(3, k=1) - np.outer(hd.Differentiator(order=3).gains, [1, 0, 0])
P = solve_continuous_lyapunov(A.T, -np.eye(3))

def value(p, diff, e):
    return p["=c"] * p["more"]["L"] * e @ p["P"] @ e

V = hd.Storage(value, {"=c": 1, "P": P, "more": {"L": 2.0}})
FITTED = hd.Storage(lambda p, diff, e: e @ p @ e, P, fit="convex")
"""


@pytest.fixture
def source(tmp_path):
    (tmp_path / "own.py").write_text(OWN_FAMILY)
    return tmp_path / "own.py"


def table(text):
    return pd.read_csv(io.StringIO(text))


def test_values_equal_single_evaluations_and_the_independent_search():
    over = {"L": [2, 0.3, 1], "d": [-0.9, -0.5, 0.25], "alpha1": [3, 2.9], "beta": [1.1, 1]}
    result = hd.sweep(*PAPER, over=over)
    assert result.gamma_hat.dims == tuple(over)
    assert (result.status == "ok").all()
    assert (result.a_tilde, result.attrs["evidence"]) == (16.72, "searched")
    for row in result.to_dataframe().reset_index().itertuples():
        diff = hd.Differentiator(row.d, (row.alpha1, row.alpha2), row.L)
        single = hd.estimate_gain(diff, hd.lyapunov(row.beta, 16.72))
        assert row.gamma_hat == pytest.approx(single.gamma_hat, rel=1e-6)
    expected = reference.gamma_hat(row.d, row.L, (row.alpha1, row.alpha2), row.beta)
    assert row.gamma_hat == pytest.approx(expected, rel=1e-6)


def test_a_broken_assumption_gets_a_status_and_spoils_no_neighbour():
    over = {"d": [-2, -1, -0.5, 1], "L": [-1, 0, 2], "alpha1": [1, 3], "a_tilde": [5, 16.72]}
    result = hd.sweep(*PAPER, over=over)
    valid = result.sel(d=-0.5, L=2)
    assert valid.status.values.tolist() == [["not_decreasing"] * 2, ["storage_too_small", "ok"]]
    assert (result.status == "invalid_parameters").sum() == result.status.size - 4
    assert (np.isposinf(result.gamma_hat) == (result.status != "ok")).all()
    assert result.gamma_hat.min().item() == pytest.approx(8.2659136, rel=1e-6)


def test_grids_of_any_shape_share_one_compilation_even_with_float64_off():
    hd.sweep(*PAPER, over={})
    before = searches.search_chunk._cache_size()
    with jax.enable_x64(False):
        long = hd.sweep(*PAPER, over={"L": np.linspace(0.3, 2, 403)})
        single = hd.sweep(PAPER[0], hd.lyapunov(1, 20), over={"L": 2, "a_tilde": 16.72})
    assert searches.search_chunk._cache_size() == before
    assert single.gamma_hat.shape == ()
    assert single.gamma_hat.item() == pytest.approx(long.gamma_hat[-1].item(), rel=1e-12)


def test_a_tilde_is_m_plus_one_at_each_point(hdiff):
    status, out, _ = hdiff("sweep", "--d=-0.5,-0.25", "--alpha", "1:3:2,2.5")
    rows = table(out)
    assert status == 0
    assert out.startswith("d,L,alpha1,alpha2,beta,a_tilde,gamma_hat,status,evidence\n")
    assert rows.status.tolist() == ["not_decreasing", "ok"] * 2
    assert rows[::2][["a_tilde", "evidence"]].isna().all(axis=None)
    for row in rows[1::2].itertuples():
        a_tilde = reference.thresholds(row.d, (3, 2.5))[1] + 1
        assert row.a_tilde == pytest.approx(a_tilde, rel=1e-9)
    expected = reference.gamma_hat(row.d, 1, (3, 2.5), 1, a_tilde)
    assert row.gamma_hat == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_users_family_at_order_three_matches_the_bounded_real_lemma(hdiff, source):
    status, out, err = hdiff(
        *("sweep", "--order", 3, "--storage", f"{source}:V", "--d=0,-0.1"),
        *("--param", "=c=0.25,1.5", "--output", 1, "--inputs", "noise"),
    )
    assert status == 0, err
    assert out.startswith("d,L,alpha1,alpha2,alpha3,'=c,more.L,gamma_hat,")
    rows = table(out)
    assert rows.status.tolist() == ["storage_too_small", "ok"] + ["not_homogeneous"] * 2
    # V = 3·eᵀPe gives V̇ + y² = −3e₁² − 2e₂² − 3e₃² − 6·eᵀPk·ν; complete the squares.
    coupling = 3 * runpy.run_path(source)["P"] @ hd.Differentiator(order=3).gains
    assert rows.gamma_hat[1] == pytest.approx(np.sum(coupling**2 / [3, 2, 3]) ** 0.5, rel=1e-6)


def test_a_users_function_reaches_the_worker_processes(hdiff, source):
    family = "--order", 3, "--storage", f"{source}:FITTED"
    status, out, err = hdiff("sweep", *family, "--d=-1,-0.1", "--workers", 2)
    assert (status, table(out).status.tolist()) == (0, ["invalid_parameters", "not_homogeneous"])
    assert "not homogeneous of degree 2 - d = 2.1" in table(out).reason[1]
    assert "no point has a bound" in err


def test_tuning_and_fitting_give_a_status_and_a_reason_for_each_point():
    over = {"alpha1": [1, 3], "beta": [-1, 1]}
    tuned = hd.sweep(*PAPER, over=over, tune="L", bounds=(1, 2), method="bisection", workers=1)
    assert tuned.status[:, 0].values.tolist() == ["invalid_parameters"] * 2
    assert "Assumption 1" in tuned.reason[0, 1].item()
    assert tuned.status[0, 1] == "not_decreasing"
    best = tuned.sel(alpha1=3, beta=1)
    assert (best.status, best.at_bound, best.L.item()) == ("ok", "L", pytest.approx(1, abs=1e-3))
    unstable = hd.sweep(hd.Differentiator(0, (1, 1, 5)), over={})
    assert unstable.status == "unstable"
    assert "poles" in unstable.reason.item()


@pytest.mark.slow
def test_worker_processes_tune_from_each_start(hdiff):
    grid = "--L", "0.5,1", "--a-tilde", 16.72
    status, out, err = hdiff("sweep", *grid, "--tune", "--method", "bisection", "--workers", 2)
    assert status == 0, err
    rows = table(out)
    assert rows.L_start.tolist() == [0.5, 1]
    assert rows.L.tolist() == pytest.approx([0.659643] * 2, abs=1e-3)
    assert rows.gamma_hat.tolist() == pytest.approx([2.844721] * 2, rel=1e-3)


def test_a_fitted_family_comes_close_to_the_exact_norm():
    result = hd.sweep(hd.Differentiator(0), "spline", over={"L": [1, 2]}, rtol=0.02, workers=1)
    exact = np.array([hd.hinf_norm(hd.Differentiator(0, L=L)) for L in (1, 2)])
    assert result.converged.all()
    assert (exact <= result.gamma_hat).all()
    assert (result.gamma_hat <= 1.03 * exact).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": [1, 2]}, "must map names"),
        ({"over": {"alpha3": [1]}}, "d, L, alpha1, alpha2, beta, a_tilde"),
        ({"over": {"L": []}}, "one or more"),
        ({"over": {"L": "1,2"}}, "real number"),
        ({"over": {"L": [1j]}}, "real number"),
        ({"over": {"L": [[1], [2, 3]]}}, "real number"),
        ({"over": {"L": [1, np.nan]}}, "finite"),
        ({"over": {"L": range(10**12)}}, "at most 10,000,000"),
        ({"over": {"L": range(10**6)}, "storage": "spline"}, "at most 100,000"),
        ({"storage": hd.Storage(lambda p, diff, e: e)}, "one number"),
        ({"storage": hd.Storage(lambda p, diff, e: np.sum(np.array(e)))}, "JAX function"),
        ({"storage": hd.Storage(lambda p, diff, e: jnp.sum(e), {"c": 1j})}, "real numbers"),
        ({"tune": "gamma"}, "free takes"),
        ({"tune": "L", "bounds": (2, 1)}, "lower bound exceeds"),
        ({"steps": 3}, "for tuning"),
        ({"workers": 0}, "workers"),
    ],
)
def test_what_is_wrong_at_every_point_is_refused(options, message, tmp_path):
    with pytest.raises(hd.InputError, match=message):
        hd.sweep(hd.Differentiator(), **{"over": {}, "out": tmp_path / "t.csv"} | options)
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        ("--L 1:2", "START:STOP:COUNT"),
        ("--L 1:2:0.1", "START:STOP:COUNT"),
        ("--L 1:2:3:lin", "START:STOP:COUNT"),
        ("--L 1,,2", "START:STOP:COUNT"),
        ("--L 1:2:1", "2 or more"),
        ("--L 0:2:5:log", "cannot reach 0"),
        ("--L 1:inf:3", "finite"),
        ("--L 1,0:2:3", "value 1 twice"),
        ("--L 1:2:99999999999999999999 --d 0:0.1:2", "too large"),
        ("--alpha 3,2 --alpha1 4", "given twice"),
        ("--alpha 1:2:3", "--alpha1"),
        ("--alpha 3,2 --order 3", "needs 3 values"),
        ("--order 5", "orders 2 to 4"),
        ("--order 3 --storage lyapunov", "order 2"),
        ("--storage spline --beta 1,2", "cannot be swept"),
        ("--param 3", "NAME=VALUES"),
        ("--plot x.png", "several values"),
        ("--L 1,2 --plot x.png --plot-kind map", "needs two"),
        ("--L 1,2 --plot x.png --out x.png", "would overwrite"),
        ("--out missing/x.csv", "does not exist"),
    ],
)
def test_bad_flags_name_their_cause(hdiff, argv, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, out, err = hdiff("sweep", *argv.split())
    assert (status, out) == (2, "")
    assert message in err
    assert not [*tmp_path.iterdir()]


def test_ranges_give_round_numbers_and_the_summary_names_the_best_row(hdiff_json, tmp_path):
    out, picture = tmp_path / "t.csv", tmp_path / "t.png"
    grid = "--d", "-0.3:0.3:7", "--L", "0.01:10:4:log,0.6", "--a-tilde", 16.72
    summary = hdiff_json("sweep", *grid, "--out", out, "--plot", picture)
    rows = table(out.read_text())
    assert rows.d.unique().tolist() == [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]
    assert rows.L.unique().tolist() == [0.01, 0.1, 1, 10, 0.6]
    assert (summary["points"], summary["statuses"]) == (35, {"ok": 35})
    assert summary["best"] == pytest.approx(
        rows.loc[rows.gamma_hat.idxmin(), :"gamma_hat"].to_dict()
    )
    assert picture.read_bytes().startswith(b"\x89PNG")


def bowl(**axes):
    """A result whose least value, 1, is where every parameter is 2."""
    grid = xarray.Dataset(coords=axes)
    gamma = 1 + sum((grid[name] - 2.0) ** 2 for name in axes)
    return xarray.Dataset({"gamma_hat": gamma.where(gamma < 90, np.inf)})


@pytest.mark.parametrize(
    ("axes", "options", "curves", "star"),
    [
        ({"L": [3, 1, 2]}, {}, 1, (2, 1)),
        ({"d": [1, 2, 50], "L": range(12)}, {}, 3, (2, 1)),
        ({"d": [1, 2, 50], "L": range(12)}, {"x": "d", "kind": "curves"}, 12, (2, 1)),
        ({"d": range(11), "L": 2.0 ** np.arange(-5, 7)}, {}, 0, (2, 2)),
        ({"d": range(3), "$c": range(4), "L": range(5)}, {"kind": "map"}, 0, (2, 2)),
    ],
)
def test_pictures_mark_the_optimum(axes, options, curves, star):
    figure = Figure()
    ax = hd.plot_sweep(bowl(**axes), figure.subplots(), **options)
    figure.savefig(io.BytesIO(), format="png")
    markers = [line.get_marker() for line in ax.lines]
    assert (markers.count("o"), len(ax.collections)) == (curves, curves == 0)
    assert tuple(ax.lines[markers.index("*")].get_xydata()[0]) == star


def test_a_picture_of_no_bounds_says_so():
    ax = hd.plot_sweep(bowl(L=[50, 60]), Figure().subplots())
    assert ax.texts[0].get_text() == "no point has a bound"
    with pytest.raises(hd.InputError, match="swept parameter"):
        hd.plot_sweep(bowl(L=[1, 2]), ax, x="d")
