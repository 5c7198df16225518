"""Sweeps of the true gain as one program, the points that it leaves open, and other platforms."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hdiff_jax as hd
from hdiff_jax._core.cache import programs
from hdiff_jax._gain.sweep import fits, searches, traced_fits
from hdiff_jax._gain.sweep.planning import TuningRequest, make_plan

LINEAR = hd.Differentiator(0)


def quadratic(P, system, e):
    return e @ P @ e


class InNumPy(hd.Storage):
    def mesh(self, system, fineness):
        states, starts = super().mesh(system, fineness)
        return np.asarray(states), starts


class Checked(hd.Storage):
    def check(self, system):
        return {"trace": float(np.trace(self.params))}


def plan_of(system, storage, tuning=None):
    return make_plan(system, storage, {"L": [1, 2]}, None, "both", 0.01, tuning)


@pytest.fixture
def plainly_fitted(monkeypatch):
    """Trace sweeps of any size, and list the points that still go to the plain fit."""
    points, fit_point = [], fits.fit_point

    def spy(plan, number):
        points.append(number)
        return fit_point(plan, number)

    monkeypatch.setattr(traced_fits, "_POINTS_A_CORE", 1)
    monkeypatch.setattr(fits, "fit_point", spy)
    return points


def test_only_many_convex_fits_of_low_order_are_traced():
    pays, spline = traced_fits.tracing_pays, plan_of(LINEAR, "spline")
    assert pays(spline, 1000, 2)
    assert not pays(spline, 50, 2)
    assert not pays(spline, 1000, 64)
    assert pays(plan_of(LINEAR, hd.Storage(quadratic, np.eye(2), fit="convex")), 1000, 2)
    tuning = TuningRequest(free="L")
    for plan in (
        plan_of(LINEAR, "spline", tuning),
        plan_of(LINEAR, "network"),
        plan_of(hd.Differentiator(order=3), "polynomial"),
        plan_of(LINEAR, Checked(quadratic, np.eye(2), fit="convex")),
    ):
        assert not pays(plan, 100_000, 1)


def test_refused_points_keep_their_reasons_and_compile_nothing(plainly_fitted, monkeypatch):
    over = {"d": [-1, -3], "L": [-1, 1]}
    before = searches.search_chunk._cache_size()
    traced = hd.sweep(LINEAR, "spline", over=over, workers=1)
    assert searches.search_chunk._cache_size() == before
    monkeypatch.setattr(traced_fits, "_POINTS_A_CORE", 100)
    assert traced.identical(hd.sweep(LINEAR, "spline", over=over, workers=1))
    assert "undefined at d = -1" in traced.reason.sel(d=-1, L=1).item()


@pytest.mark.slow
def test_traced_points_are_bounds_within_rtol_and_resume(plainly_fitted, tmp_path):
    over, out = {"d": [-1, -0.5, 0], "L": [0.5, 0.975, 2]}, tmp_path / "t.csv"
    result = hd.sweep(LINEAR, "spline", over=over, workers=1, out=out)
    assert sorted(plainly_fitted) == [0, 1, 2]
    assert result.status[:, 0].values.tolist() == ["invalid_parameters", "ok", "ok"]
    assert result.converged[1:].all() and (result.reason[1:] == "").all()
    exact = np.array([hd.hinf_norm(LINEAR.replace(L=L)) for L in over["L"]])
    assert (exact <= result.gamma_hat[2]).all() and (result.gamma_hat[2] <= 1.01 * exact).all()
    plain = hd.estimate_gain(hd.Differentiator(-0.5, L=0.975), "spline").gamma_hat
    assert result.gamma_hat[1, 1] == pytest.approx(plain, rel=0.01)
    again = hd.sweep(LINEAR, "spline", over=over, workers=1, out=out)
    assert again.attrs["resumed"] == 9 and again.equals(result)


@pytest.mark.slow
def test_a_point_that_does_not_close_gets_the_row_of_the_plain_fit(plainly_fitted, monkeypatch):
    # The second is too lightly damped for any spline.
    over = {"alpha1": [3, 1e-9]}
    traced = hd.sweep(hd.Differentiator(), "spline", over=over, workers=1)
    assert plainly_fitted == [1]
    monkeypatch.setattr(traced_fits, "_POINTS_A_CORE", 100)
    plain = hd.sweep(hd.Differentiator(), "spline", over=over, workers=1)
    assert traced.isel(alpha1=1).identical(plain.isel(alpha1=1))


@pytest.mark.slow
def test_a_family_that_needs_numpy_is_fitted_plainly(plainly_fitted):
    family = InNumPy(quadratic, np.eye(2), fit="convex")
    result = hd.sweep(LINEAR, family, over={"L": [1, 2]}, workers=1)
    assert sorted(plainly_fitted) == [0, 1]
    exact = [hd.hinf_norm(LINEAR.replace(L=L)) for L in (1, 2)]
    assert result.gamma_hat.values.tolist() == pytest.approx(exact, rel=0.01)


def host_calls(platform, function, *arguments):
    """The routines of the host that a program calls when it is lowered for this platform."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    return re.findall(r"custom_call @(\w*(?:callback|lapack|cpu)\w*)", text)


def test_calls_to_the_host_are_seen():
    assert host_calls("cpu", functools.partial(jax.pure_callback, np.sin, jnp.ones(())), 1.0)
    assert host_calls("cpu", jnp.linalg.cholesky, np.eye(2))
    assert not host_calls("cuda", jnp.linalg.cholesky, np.eye(2))


@pytest.mark.slow
def test_the_true_gain_and_its_gradient_lower_for_cuda():
    def gain(L):
        return hd.true_gain(hd.Differentiator(L=L), rtol=0.01)

    assert not host_calls("cuda", jax.value_and_grad(gain), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("storage", "engine"),
    [("lyapunov", searches.SearchEngine), ("spline", traced_fits.TracedFitEngine)],
)
def test_a_batch_of_a_sweep_lowers_for_cuda(storage, engine):
    plan = plan_of(LINEAR, storage)
    points = plan.points(np.zeros((2, 64), int))
    assert not host_calls("cuda", engine(plan, 1, 1).search, points, np.int64(2))


@pytest.mark.slow
def test_plain_fits_run_on_the_cpu_of_a_gpu_machine(monkeypatch, tmp_path):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax.export, "default_export_platform", lambda: "cuda")
    # As in the command, which keeps its programs.
    monkeypatch.setattr(programs, "folder", tmp_path)
    result = hd.sweep(LINEAR, "spline", over={"L": [1]}, workers=1)
    assert result.gamma_hat.item() == pytest.approx(hd.hinf_norm(LINEAR), rel=0.01)
    assert list(tmp_path.iterdir())
