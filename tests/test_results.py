"""Results stand for what they hold, show their main figures, and go to paths with a tilde."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import hdiff_jax as hd

LINEAR = hd.Differentiator(0, (2, 1))
T = 0.01 * np.arange(300)


@pytest.fixture(scope="module")
def found():
    return hd.bracket(hd.Differentiator(-0.5, L=0.975))


@pytest.fixture(scope="module")
def peak():
    return hd.peak_error(hd.Design(LINEAR).with_tracking(1, limit=50, from_rest=True), 1, 1, dt=0.1)


def axes():
    return Figure().subplots()


def test_a_result_stands_for_its_differentiator(peak):
    for holder in peak, peak.design, hd.estimate_gain(LINEAR):
        assert hd.hinf_norm(holder) == hd.hinf_norm(LINEAR)
        assert hd.estimate_gain(holder).gamma_hat == hd.estimate_gain(LINEAR).gamma_hat
        assert (
            hd.simulate(holder, duration=1).rms_error == hd.simulate(LINEAR, duration=1).rms_error
        )
        assert hd.peak_error(holder, 1, 1, dt=0.1).upper == peak.upper
        np.testing.assert_allclose(
            hd.differentiate(T, 0.1, holder), hd.differentiate(T, 0.1, LINEAR)
        )
    assert hd.export_c(peak) == hd.export_c(peak.design)
    with pytest.raises(hd.InputError, match="filtering"):
        hd.hinf_norm(hd.Design(hd.Differentiator(0, order=3), filter_order=1))


def test_pictures_take_a_bracket(found, peak):
    orbit = hd.plot_level_sets(found.estimate, axes(), witness=found).lines[-1]
    np.testing.assert_array_equal(orbit.get_xydata(), found.witness.errors)
    for wrong in (lambda: hd.plot_witness(peak), lambda: hd.plot_level_sets(found, "a.png")):
        with pytest.raises(hd.InputError, match="expected"):
            wrong()


def test_the_true_gain_is_drawn_below_the_papers_estimate(found):
    estimate, true, _ = hd.plot_scaling(found, axes()).lines
    assert found.lower <= np.interp(0.975, *true.get_data()) <= 1.01 * found.upper
    assert (true.get_ydata() < np.interp(true.get_xdata(), *estimate.get_data())).all()


def test_a_traced_result_chains_if_it_is_one_bound():
    def search(a_tilde):
        return hd.search_gain(hd.Differentiator(L=0.975), hd.lyapunov(1, a_tilde))

    batch = jax.vmap(search)(jnp.array([16.72, 1.0]))
    good, failed = (jax.tree.map(lambda x, i=i: x[i], batch) for i in (0, 1))
    assert hd.certify(good).gamma == 4.05 and "STORAGE_TOO_SMALL" in repr(failed)
    for result, cause in (batch, "a batch"), (failed, "STORAGE_TOO_SMALL"):
        for function in hd.certify, hd.plot_value_function:
            with pytest.raises(hd.InputError, match=cause):
                function(result)


def test_reprs_are_short_and_hold_bounds(found, peak):
    verdict = hd.verify(peak)
    assert repr(hd.verify(dataclasses.replace(peak.certificate, peak=5.86))).count("5.86 ") == 1
    results = [found, found.witness, found.estimate, found.estimate.storage, verdict]
    results += [peak, peak.witness, peak.design, peak.certificate, hd.Stream(peak)]
    for text in map(repr, results):
        assert len(text) < 220 and "0x" not in text, text
    for result in found, peak:
        shown = dict(part.split("=") for part in repr(result).split("(")[1].split(", ")[:3])
        assert float(shown["lower"]) <= result.lower <= result.upper <= float(shown["upper"])
        assert float(shown["gap"]) == pytest.approx(result.gap, rel=0.01)


def test_every_path_may_start_with_a_tilde(found, peak, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    found.witness.save("~/input.csv")
    peak.witness.save("~/worst.csv")
    peak.design.save("~/design.json")
    peak.certificate.save("~/peak.json")
    assert hd.verify("~/peak.json")
    hd.export_c(hd.Design.load("~/design.json"), "~/step.h")
    hd.export_matlab(peak, "~/wheel.m")
    recording = hd.read_recording("~/worst.csv", time="t", column="measured")
    recording.save("~/out.csv", [recording.values])
    hd.sweep(LINEAR, over={"L": [1, 2]}, out="~/sweep.csv", workers=1)
    assert len(list(tmp_path.iterdir())) == 9


def test_a_design_remembers_what_its_peak_bound_is_for(peak):
    quiet = hd.peak_error(peak.design, 0.25).design
    again = hd.peak_error(quiet)
    assert (again.noise, again.bound, again.upper) == (0.25, 1, quiet.peak_bound)
    assert hd.peak_error(quiet, quantum=0.5).noise == 0.5
    assert quiet.replace(dt=0.1).peak_bound == quiet.peak_bound
    with pytest.raises(hd.InputError, match="no field 'gains'"):
        quiet.replace(gains=(1, 2))


@pytest.mark.parametrize("export", [hd.export_c, hd.export_matlab])
def test_exported_code_states_a_bound_only_where_it_holds(export, peak):
    stated = export(peak, dt=0.1).split("off by at most ")[1].split()[0]
    assert peak.upper <= float(stated) < 1.0001 * peak.upper
    for change in {"dt": 0.2}, {"method": "explicit"}:
        with pytest.warns(UserWarning) as told:
            assert "at most" not in export(peak, **change)
        assert "peak bound does not hold" in str(told[-1].message)
    with pytest.warns(UserWarning, match="another unit"):
        export(hd.Design(LINEAR, dt=2), dt=0.002)


def test_a_design_is_no_certificate(peak, tmp_path):
    peak.design.save(tmp_path / "design.json")
    with pytest.raises(hd.InputError, match="it is a design"):
        hd.verify(tmp_path / "design.json")
