"""From the search to a proof, in Python and on the command line."""

import dataclasses
import importlib
import json

import pytest

from hdiff_jax import (
    Bracket,
    Certificate,
    ConvergenceError,
    Differentiator,
    InputError,
    Storage,
    certify,
    estimate_gain,
    lyapunov,
    spline,
    verify,
)
from tests.support.certificates import SPLINE_FILE
from tests.support.reference import REFERENCE

module = importlib.import_module("hdiff_jax._gain.certify.certify")

PAPER = Differentiator(d=-0.5, L=0.975)
PRINTED = ("--L", 0.975, "--a-tilde", 16.72)


@pytest.mark.parametrize(("d", "L", "beta", "a_tilde", "reference"), REFERENCE)
def test_the_proved_bound_is_within_a_thousandth(d, L, beta, a_tilde, reference):
    verdict = certify(Differentiator(d, L=L), lyapunov(beta, a_tilde))
    assert verdict.evidence == "proved" and reference < verdict.gamma < reference * 1.001


@pytest.mark.parametrize(("output", "inputs"), [(0, "noise"), (1, "disturbance")])
def test_the_search_and_the_checker_agree_on_other_channels(output, inputs):
    verdict = certify(PAPER, lyapunov(1, 40), output=output, inputs=inputs, rtol=1e-4)
    claim, searched = verdict.certificate, verdict.estimate.gamma_hat
    assert (claim.output, claim.inputs) == (output, inputs)
    assert searched < verdict.gamma <= searched * (1 + 5e-6)
    assert verify(dataclasses.replace(claim, gamma=searched * (1 - 1e-6))).status == "refuted"


# The lower bounds are attained by periodic inputs.
@pytest.mark.parametrize(("d", "lower"), [(-0.75, 2.764), (0.5, 2.271)])
def test_a_spline_proves_the_true_gain_to_two_percent(d, lower):
    verdict = certify(Differentiator(d), "spline")
    assert lower < verdict.gamma < 1.02 * lower and verdict.boxes < 50_000


def test_the_command_writes_a_file_that_verifies(hdiff_json, tmp_path):
    path = tmp_path / "bound.json"
    made = hdiff_json("certify", "--L", 0.975, "--storage", "spline", "--out", path)
    assert 1.8542 < made["gamma"] <= 1.875 and made["evidence"] == "proved"
    assert json.loads(path.read_text())["gamma"] == made["gamma"]
    checked = hdiff_json("verify", path)
    assert (checked["gamma"], checked["boxes"]) == (made["gamma"], made["boxes"])


def test_a_claim_within_reach_gets_a_better_fit():
    coarse = certify(PAPER, "spline", rtol=0.1).estimate.gamma_hat
    between = (coarse + 1.8546) / 2  # The true gain is below 1.8546.
    assert certify(PAPER, "spline", rtol=0.1, gamma=between).gamma == between
    assert certify(PAPER, "spline", rtol=0.1, gamma=1.5).status == "refuted"


def test_a_given_spline_is_checked_as_it_is():
    claim = Certificate.load(SPLINE_FILE)
    verdict = certify(PAPER, spline().with_params(dict(claim.params)), gamma=claim.gamma)
    assert verdict and verdict.certificate == claim and verdict.estimate is None


def test_the_command_judges_a_claim_and_keeps_the_old_file(hdiff, tmp_path):
    path = tmp_path / "bound.json"
    assert hdiff("certify", *PRINTED, "--gamma", 4.05, "--out", path)[0] == 0
    status, out, err = hdiff("certify", *PRINTED, "--gamma", 3.99, "--out", path)
    assert status == 1 and "refuted" in out and "not written" in err
    assert hdiff("certify", *PRINTED, "--gamma", 4.06, "--max-boxes", 9, "--out", path)[0] == 3
    assert Certificate.load(path).gamma == 4.05


def test_the_command_draws_the_value_function(hdiff, tmp_path):
    assert hdiff("certify", *PRINTED, "--gamma", 4.05, "--plot", tmp_path / "J.png")[0] == 0
    assert (tmp_path / "J.png").read_bytes().startswith(b"\x89PNG")


def pretend_the_search_finds(monkeypatch, **wrong):
    found = dataclasses.replace(module.estimate_gain(PAPER, lyapunov(1, 16.72)), **wrong)
    monkeypatch.setattr(module, "estimate_gain", lambda *_, **__: found)


def test_a_missed_peak_is_made_good(monkeypatch):
    pretend_the_search_finds(monkeypatch, gamma_hat=3.5)
    assert 4.0480241 < certify(PAPER).gamma < 4.0480241 * 1.0005


@pytest.mark.parametrize("params", [{"beta": 1, "a_tilde": 5}, {"beta": 1, "a_tilde": -5}])
def test_a_useless_storage_function_gives_no_bound(params, monkeypatch):
    pretend_the_search_finds(monkeypatch, storage=lyapunov().with_params(params))
    with pytest.raises(ConvergenceError, match="proves no bound"):
        certify(PAPER)


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (["--order", 4], 2, "orders 2 and 3"),
        (["--order", 5], 2, "orders 2 and 3"),
        (["--workers", 0], 2, "workers"),
        (["--d", -1], 2, "undefined at d = -1"),
        (["--a-tilde", 5], 2, "must exceed M"),
        (["--gamma", 0], 2, "gamma must be positive"),
        (["--gamma", "nan"], 2, "gamma must be finite"),
        (["--rtol", 0], 2, "rtol"),
        (["--output", 2], 2, "output"),
        (["--max-boxes", 0], 2, "max_boxes"),
        (["--out", "absent/bound.json"], 2, "does not exist"),
        (["--max-boxes", 9], 3, "undecided"),
    ],
)
def test_what_cannot_be_certified_gets_a_message(flags, status, message, hdiff):
    result = hdiff("certify", *flags)
    assert result[:2] == (status, "") and message in result[2]


def test_a_function_of_ones_own_cannot_borrow_a_name():
    own = Storage(lambda params, diff, e: e @ e, {"beta": 1, "a_tilde": 16.72}, name="lyapunov")
    verdict = certify(Differentiator(d=0), own, gamma=5)
    assert (verdict.status, verdict.certificate.storage) == ("refuted", "program")


def test_a_result_is_proved_as_it_is():
    estimate = estimate_gain(PAPER, lyapunov(1, 40), output=0, inputs="noise")
    verdict = certify(estimate)
    assert verdict.estimate is estimate and 1 < verdict.gamma / estimate.gamma_hat < 1.0006
    assert (verdict.certificate.output, verdict.certificate.inputs) == (0, "noise")
    assert certify(Bracket(None, estimate, 0.01)) == verdict == verify(verdict)
    assert certify(estimate, gamma=estimate.gamma_hat * 0.999).status == "refuted"
    with pytest.raises(InputError, match="leave them out"):
        certify(estimate, "spline")


def test_a_verdict_is_not_taken_on_trust():
    false = certify(PAPER, lyapunov(1, 16.72), gamma=3.99)
    assert verify(dataclasses.replace(false, status="proved")).status == "refuted"


def test_a_refutation_with_nothing_to_draw_is_still_a_refutation(hdiff, tmp_path):
    status, out, err = hdiff("certify", "--gamma", 4, "--a-tilde", 5, "--plot", tmp_path / "j.png")
    assert status == 1 and "refuted" in out and "was not written" in err
