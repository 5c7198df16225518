"""The peak bound from a moving start: in `design`, in `peak_error` and in a certificate."""

import dataclasses
import json

import numpy as np
import pytest

from hdiff_jax import Design, Differentiator, InputError, Stream, design, peak_error, verify

GAINS = Differentiator(-0.5, (2.445, 1.726))


@pytest.fixture(scope="module")
def moving():
    return peak_error(GAINS, 1, 1, dt=0.25, start="moving")


def test_a_witness_attains_the_bound_at_any_speed(moving):
    run = moving.witness
    assert moving.converged and moving.evidence == "proved"
    assert np.abs(run.measured - run.signal).max() <= 1 + 1e-9
    assert np.abs(np.diff(run.derivative)).max() <= 0.25 + 1e-9
    for speed in (0, 70, -1e4):
        stream = Stream(moving.design)
        found = stream.process(run.measured + speed * run.t)[-1, 1]
        assert stream.bounded
        assert abs(found - speed - run.derivative[-1]) == pytest.approx(moving.lower, rel=1e-6)


def test_a_set_must_hold_the_secants_errors(moving, tmp_path):
    moving.certificate.save(tmp_path / "claim.json")
    assert json.loads((tmp_path / "claim.json").read_text())["format_version"] == 3
    assert verify(tmp_path / "claim.json")
    # A secant over one step is off by up to 8, and one over 40 steps by 5.
    for span in (0.25, 10.0):
        verdict = verify(dataclasses.replace(moving.certificate, span=span))
        assert verdict.status == "refuted" and "secant" in verdict.counterexample.fails


def test_the_commands_take_the_start(hdiff_json, tmp_path):
    flags = ["--noise", 0.01, "--bound", 4, "--d", 0, "--dt", 0.025, "--objective", "peak"]
    rest = hdiff_json("design", *flags)
    made = hdiff_json("design", *flags, "--start", "moving", "--out", tmp_path / "a.json")
    assert rest["bounded_from"] is None and made["bounded_from"] <= 1.5 * 0.05 + 0.025
    assert rest["peak_bound"] <= made["peak_bound"] <= 1.03 * rest["peak_bound"]
    assert Design.load(tmp_path / "a.json").moving_start.span == made["bounded_from"]
    again = hdiff_json("peak", "--design", tmp_path / "a.json")
    assert again["bounded_from"] == made["bounded_from"] and again["lower"] <= made["peak_bound"]


@pytest.mark.parametrize(
    ("options", "cause"), [({"start": "fast"}, "'rest' or 'moving'"), ({"order": 3}, "order 2")]
)
def test_a_start_that_does_not_exist_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        design(1, 1, **{"start": "moving"} | options)
