"""The peak at order 3, against the exact linear one, the real step and an independent search."""

import dataclasses

import numpy as np
import pytest

import hdiff_jax as hd
from hdiff_jax._signals.peak.attained import frontier
from hdiff_jax._signals.peak.order3 import reachable, sliced_claims
from hdiff_jax._signals.peak.order3.slice_iteration import Resolution
from tests.support.peak_adversary import LEVANT, LOWER_TOLERANCE, largest_errors, random_gains


@pytest.fixture
def coarse(monkeypatch):
    """Half the resolution, for a tenth of the time."""
    monkeypatch.setattr(reachable, "_RESOLUTIONS", (Resolution(12, 16), Resolution(24, 32)))
    monkeypatch.setattr(frontier, "_CUTS", 1)
    monkeypatch.setattr(frontier, "_SURVIVALS", frontier._SURVIVALS[:1])


def assert_not_beaten(peak, rounds):
    found = largest_errors(peak.design.differentiator, peak.design.dt, rounds)[peak.output]
    assert 0.9 * peak.lower < found <= min(peak.upper, (1 + LOWER_TOLERANCE) * peak.lower)
    assert peak.upper <= 1.15 * peak.lower


@pytest.mark.parametrize(("d", "dt", "output"), [(-1, 2, 2), (-0.5, 0.5, 1)])
def test_random_gains_are_proved_and_not_beaten(coarse, d, dt, output):
    peak = hd.peak_error(random_gains(d, np.random.default_rng(output)), 1, 1, dt=dt, output=output)
    assert peak.evidence == "proved"
    assert_not_beaten(peak, rounds=40)
    assert abs(peak.outline[:, 1]).max() == pytest.approx(peak.upper) and len(peak.outline) < 500
    false = dataclasses.replace(peak.certificate, peak=peak.lower)
    assert hd.verify(false, workers=1).status == "refuted"


def test_a_searched_bound_is_not_beaten(coarse, monkeypatch):
    monkeypatch.setattr(frontier, "_PATIENCE", 2)
    peak = hd.peak_error(random_gains(-0.5, np.random.default_rng(3)), 1, 1, rtol=0.001)
    assert peak.evidence == "searched" and peak.certificate is None
    assert peak.upper >= 1.05 * peak.lower  # however small rtol is
    assert_not_beaten(peak, rounds=100)


@pytest.mark.slow
def test_the_command_proves_the_linear_peak_in_physical_units(coarse, hdiff_json, tmp_path):
    flags = "--d 0 --order 3 --L 20 --noise 0.001 --bound 8 --dt 0.04"
    exact = hdiff_json("peak", *flags.split())
    files = "--out", tmp_path / "c.json", "--save-design", tmp_path / "d.json"
    found = hdiff_json("peak", *flags.split(), *files, "--plot", tmp_path / "p.png")
    assert (exact["evidence"], found["evidence"]) == ("exact", "proved")
    assert 0.98 * exact["upper"] <= found["lower"] <= exact["upper"] <= found["upper"]
    assert found["upper"] <= 1.05 * exact["upper"]
    assert hdiff_json("verify", tmp_path / "c.json")["peak"] == found["upper"]
    assert hd.Design.load(tmp_path / "d.json").peak_evidence == "proved"


def test_a_proof_that_is_asked_for_and_not_found_is_an_error(coarse, monkeypatch):
    monkeypatch.setattr(sliced_claims, "_RESOLUTIONS", (Resolution(8, 8),))
    with pytest.raises(hd.ConvergenceError, match="no proof was found"):
        hd.peak_error(LEVANT, 1, 1, dt=2, prove=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("differentiator", "dt", "attained"),
    [(LEVANT, 1, 3.8849), (hd.Differentiator(-0.5, (3, 3, 1.5)), 0.5, 3.3771), (LEVANT, 0.1, 4.99)],
)
def test_errors_that_other_programs_attain_are_within_the_bounds(differentiator, dt, attained):
    peak = hd.peak_error(differentiator, 1, 1, dt=dt)
    assert peak.evidence == "proved" and peak.upper <= 1.15 * peak.lower
    assert attained <= min(peak.upper, (1 + LOWER_TOLERANCE) * peak.lower)


@pytest.mark.slow
def test_unstable_gains_are_refused(coarse):
    with pytest.raises(hd.InputError, match="no finite peak"):
        hd.peak_error(hd.Differentiator(-0.2, (1, 1, 9)), 1, 1, dt=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.002])
def test_the_search_brackets_the_exact_peak(coarse, dt):
    exact = hd.peak_error(hd.Differentiator(0, order=3), 1, 1, dt=dt).upper
    peak = hd.peak_error(hd.Differentiator(-1e-9, order=3), 1, 1, dt=dt)
    assert peak.evidence == "searched"
    assert 0.98 * exact <= peak.lower <= exact <= peak.upper / 1.05
    assert abs(peak.witness.measured - peak.witness.signal).max() <= 1 + 1e-7
