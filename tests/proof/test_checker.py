"""The checker proves true claims, refutes false ones, and refuses bad files."""

import copy
import json
import math
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from flint import arb
from scipy.linalg import eigvalsh

from hdiff_jax import InputError
from hdiff_jax._proof import subdivision
from hdiff_jax._proof.certificate_file import MAX_BYTES
from hdiff_jax._proof.checker import verify
from hdiff_jax._proof.gain.certificate import Certificate
from hdiff_jax._proof.gain.value_function import BoxBound, ValueFunction
from hdiff_jax._proof.storage.params import MAX_KNOTS
from tests.support.certificates import LYAPUNOV_FILE, SPLINE_FILE, paper
from tests.support.paths import FIXTURES
from tests.support.reference import REFERENCE


def with_params(claim, **params):
    return replace(claim, params={**claim.params, **params})


@pytest.mark.parametrize("row", REFERENCE)
def test_the_verdict_turns_at_the_reference_value(row):
    *parameters, gamma = row
    above, below = (verify(paper(*parameters, gamma * (1 + step))) for step in (1e-7, -1e-7))
    assert above and (above.status, above.evidence) == ("proved", "proved")
    assert above.gamma == gamma * (1 + 1e-7) and above.boxes < 5000
    assert not below and (below.status, below.evidence, below.gamma) == ("refuted", None, math.inf)


@pytest.mark.parametrize(
    "claim",
    [
        (-0.5, 0.975, 1, 16.72, 3.990),  # as printed in the paper
        (-0.5, 0.64556, 0.90323, 18.8949, 2.835),  # from a coarse search
        (-0.75, 0.8569134, 1, 16.72, 4.056),  # likewise
        (-0.5, 1, 1, 11.69, 1e9),  # ã < M: no γ will do
        (-0.4, 1, 1, 8, 1e200),  # likewise, and it fails only for |ν| < 1e-200
    ],
)
def test_false_claims_are_refuted(claim):
    assert verify(paper(*claim), max_boxes=5000).counterexample.fails == "J < 0"


def test_a_huge_gain_is_told_as_sharply_as_a_small_one():
    claim = replace(paper(-0.88, 0.4, 1.4, 68.2, 1), alpha=(5.14, 1.5))
    low, high = 1.0, 1e100
    for _ in range(30):
        verdict = verify(replace(claim, gamma=math.sqrt(low * high)), max_boxes=5000)
        assert verdict.status != "undecided"
        low, high = (low, verdict.gamma) if verdict else (verdict.certificate.gamma, high)
    assert 1e15 < low < high < 1e99


@pytest.mark.parametrize("output", [0, 1])
@pytest.mark.parametrize("inputs", ["both", "noise", "disturbance"])
def test_the_linear_case_turns_where_its_matrix_inequality_does(output, inputs):
    k1, k2 = 3, 1.5 * math.sqrt(3)
    P = 16.72 / 2 * np.array([[1, -1 / k1], [-1 / k1, 2 / k1**2]])
    A, B = np.array([[-k1, 1], [-k2, 0]]), np.array([[-k1, 0], [-k2, 1]])
    PB = P @ B[:, {"both": [0, 1], "noise": [0], "disturbance": [1]}[inputs]]
    decay = -(A.T @ P + P @ A + np.diag(np.eye(2)[output]))
    gamma = math.sqrt(eigvalsh(PB @ PB.T, decay).max())
    for step, status in [(1e-9, "proved"), (-1e-9, "refuted")]:
        claim = paper(0, 1, 1, 16.72, gamma * (1 + step), output=output, inputs=inputs)
        assert verify(claim).status == status


@pytest.mark.parametrize("path", [LYAPUNOV_FILE, SPLINE_FILE])
def test_a_changed_certificate_is_refuted(path):
    claim = Certificate.load(path)
    assert verify(claim)
    changed = [replace(claim, gamma=claim.gamma * 0.99), replace(claim, L=claim.L * 1.05)]
    changed += [replace(claim, alpha=(3.2, claim.alpha[1])), replace(claim, alpha=(3, 2.9))]
    changed += [replace(claim, d=-0.6)]
    if claim.storage == "lyapunov":
        changed += [with_params(claim, a_tilde=17.0), with_params(claim, beta=1.1)]
    else:
        changed += [with_params(claim, scale=claim.params["scale"] * 1.1)]
        for key, j in [("values", 0), ("values", -1), ("values", 11), ("slopes", 5)]:
            numbers = list(claim.params[key])
            numbers[j] += 0.1 * max(map(abs, numbers))
            changed += [with_params(claim, **{key: numbers})]
    assert [verify(other).status for other in changed] == ["refuted"] * len(changed)


@pytest.mark.parametrize(("kick", "status"), [(0, "proved"), (1e3, "refuted")])
def test_a_defect_narrower_than_any_grid_is_found(kick, status):
    # At d = 0 the paper's V is quadratic. Three of these knots lie within 2e-9 of each other.
    knots = sorted([*np.arange(32) / 32, 0.3, 0.3 + 1e-9, 0.3 + 2e-9])
    angle = 2 * np.pi * np.array(knots)
    values = 16.72 * (3 - np.cos(angle) - 2 * np.sin(angle)) / 4
    slopes = 16.72 * np.pi * (np.sin(angle) - 2 * np.cos(angle)) / 2
    slopes[knots.index(0.3 + 1e-9)] += kick
    params = {"scale": 3, "knots": knots, "values": values, "slopes": slopes}
    claim = replace(paper(0, 1, 1, 16.72, 4.34), storage="spline", params=params)
    assert verify(claim).status == status


@pytest.mark.parametrize(
    "claim",
    [
        paper(-0.5, 1, -0.5, 16.72, 5),
        paper(-0.5, 1, 1, -16.72, 5),
        paper(-0.5, 1, 1, 0, 5),
    ],
)
def test_a_function_that_is_not_positive_is_refuted(claim, monkeypatch):
    # With every bound on J taken for negative, only the test of V is left to object.
    monkeypatch.setattr(ValueFunction, "bound", lambda *_: BoxBound(arb(-1)))
    point = verify(claim).counterexample
    assert point.fails == "V > 0" and point.value <= 0


def test_the_budget_is_exact():
    needed = verify(LYAPUNOV_FILE).boxes
    assert verify(LYAPUNOV_FILE, max_boxes=needed)
    short = verify(LYAPUNOV_FILE, max_boxes=needed - 1)
    assert (short.status, short.boxes, short.gamma) == ("undecided", needed - 1, math.inf)


@pytest.mark.parametrize("bits", [2, 8, 16])
def test_too_little_precision_never_decides_wrongly(bits, monkeypatch):
    monkeypatch.setattr(subdivision, "PRECISION", bits)
    *parameters, gamma = REFERENCE[0]
    assert verify(paper(*parameters, gamma * (1 - 1e-6)), max_boxes=3000).status == "undecided"
    assert verify(paper(*parameters, gamma * (1 + 1e-6)), max_boxes=3000).status == "undecided"


@pytest.mark.parametrize(
    "change",
    [
        {"gamma": 5e-324},
        {"L": 1e308},
        {"L": 5e-324},
        {"alpha": (1e-300, 1e300)},
        {"d": math.nextafter(-1, 0)},
        {"d": math.nextafter(1, 0)},
    ],
)
@pytest.mark.parametrize("path", [LYAPUNOV_FILE, SPLINE_FILE])
def test_extreme_false_claims_end_without_a_proof(path, change):
    assert not verify(replace(Certificate.load(path), **change), max_boxes=3000)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("certificate_*.json")), ids=lambda x: x.stem)
def test_a_certificate_survives_saving_and_pickling(path, tmp_path):
    claim = Certificate.load(path)
    claim.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == path.read_text()
    assert pickle.loads(pickle.dumps(claim)) == copy.deepcopy(claim) == claim


def test_a_claim_of_a_kind_that_has_no_prover_never_passes():
    class Unlisted(Certificate):
        kind = "unlisted"

    class Mislabelled(Certificate):
        kind = "peak"

    true = vars(Certificate.load(LYAPUNOV_FILE))
    with pytest.raises(InputError, match="kind must be"):
        verify(Unlisted(**true))
    with pytest.raises(InputError, match="expected a PeakCertificate"):
        verify(Mislabelled(**true))


def test_a_certificate_cannot_be_changed():
    with pytest.raises(TypeError):
        Certificate.load(LYAPUNOV_FILE).params["beta"] = 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_by_another_tool_is_read(encoding, tmp_path):
    path = tmp_path / "copy.json"
    path.write_text(
        LYAPUNOV_FILE.read_text().replace(": 1,", ": 1.0,"), encoding=encoding, newline="\r\n"
    )
    assert Certificate.load(path) == Certificate.load(LYAPUNOV_FILE)


def test_the_command_has_three_outcomes(hdiff, tmp_path):
    status, out, _ = hdiff("verify", SPLINE_FILE)
    assert status == 0 and "proved" in out

    status, out, _ = hdiff("verify", SPLINE_FILE, "--max-boxes", 10)
    assert status == 3 and "undecided" in out and "--max-boxes" in out

    paper(-0.5, 0.975, 1, 16.72, 3.99).save(tmp_path / "printed.json")
    status, out, _ = hdiff("verify", tmp_path / "printed.json")
    assert status == 1 and "refuted" in out and "noise =" in out
    result = json.loads(hdiff("verify", tmp_path / "printed.json", "--json")[1])
    assert (result["gamma"], result["claimed_gamma"], result["evidence"]) == (None, 3.99, None)
    assert result["counterexample"]["value"] > 0


def edited(*keys_and_value):
    *parents, key, value = keys_and_value
    entry = document = json.loads(SPLINE_FILE.read_text())
    for parent in parents:
        entry = entry[parent]
    if value is ...:
        del entry[key]
    else:
        entry[key] = value
    return json.dumps(document).encode()


TOO_MANY = dict.fromkeys(["knots", "values", "slopes"], (0,) * (MAX_KNOTS + 1))
BAD_FILES = {
    "empty": (lambda: b"", "not JSON"),
    "truncated": (lambda: SPLINE_FILE.read_bytes()[:-20], "cut short"),
    "binary": (lambda: b"\x89PNG\r\n\x1a\n\xff", "not JSON"),
    "nested": (lambda: b"[" * 200_000, "not JSON"),
    "oversized": (lambda: SPLINE_FILE.read_bytes() + b" " * MAX_BYTES, "limit of 4 MiB"),
    "a list": (lambda: b"[]", "format_version"),
    "repeated key": (lambda: b'{"gamma": 1,' + SPLINE_FILE.read_bytes()[1:], "appears twice"),
    "newer": (lambda: b'{"format_version": 4, "anything": 0}', "upgrade"),
    "version true": (lambda: edited("format_version", True), "format_version"),
    "no gamma": (lambda: edited("gamma", ...), "'gamma' is missing"),
    "a verdict": (lambda: edited("proved", True), "'proved' is unknown"),
    "gains": (lambda: edited("differentiator", "gains", [1, 1]), "'gains' is unknown"),
    "gamma negative": (lambda: edited("gamma", -2), "gamma must be positive"),
    "gamma zero": (lambda: edited("gamma", 0), "gamma must be positive"),
    "gamma NaN": (lambda: edited("gamma", math.nan), "gamma must be finite"),
    "gamma infinite": (lambda: edited("gamma", math.inf), "gamma must be finite"),
    "gamma huge": (lambda: edited("gamma", 10**400), "gamma must be"),
    "gamma text": (lambda: edited("gamma", "1 + 1"), "gamma must be a number"),
    "gamma true": (lambda: edited("gamma", True), "gamma must be a number"),
    "d": (lambda: edited("differentiator", "d", -1), "strictly between"),
    "order": (lambda: edited("differentiator", "alpha", [3, 2, 1, 1]), "orders 2 and 3"),
    "alpha": (lambda: edited("differentiator", "alpha", [3, 0]), "alpha must be positive"),
    "output": (lambda: edited("output", 2), "0 or 1"),
    "inputs": (lambda: edited("inputs", ["noise"]), "inputs must be"),
    "storage": (lambda: edited("storage", None), "storage must have"),
    "family": (lambda: edited("storage", "name", "network"), "one of lyapunov, spline"),
    "family list": (lambda: edited("storage", "name", []), "one of lyapunov, spline"),
    "scale": (lambda: edited("storage", "params", "scale", 0), "scale must be positive"),
    "first knot": (lambda: edited("storage", "params", "knots", 0, 1e-12), "start at 0"),
    "last knot": (lambda: edited("storage", "params", "knots", -1, 1), "below 1"),
    "knots repeat": (lambda: edited("storage", "params", "knots", 1, 0), "increase"),
    "lengths": (lambda: edited("storage", "params", "values", 1, ...), "one length"),
    "null": (lambda: edited("storage", "params", "slopes", 3, None), "slopes[3]"),
    "knots": (lambda: edited("storage", "params", {**TOO_MANY, "scale": 1}), str(MAX_KNOTS)),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_a_bad_file_gets_a_message(name, hdiff, tmp_path):
    content, message = BAD_FILES[name]
    (tmp_path / "c.json").write_bytes(content())
    status, out, err = hdiff("verify", tmp_path / "c.json")
    assert (status, out) == (2, "") and message in err and "c.json" in err


def test_bad_arguments_get_a_message(tmp_path):
    for bad, message in [
        (tmp_path / "absent.json", "absent"),
        (tmp_path, "cannot use"),
        (0, "int"),
    ]:
        with pytest.raises(InputError, match=message):
            verify(bad)
    with pytest.raises(InputError, match="max_boxes"):
        verify(LYAPUNOV_FILE, max_boxes=0)


@pytest.mark.parametrize("path", [SPLINE_FILE, FIXTURES / "certificate_system_v2.json"])
def test_the_checker_loads_no_other_numerical_code(path):
    program = (
        "import sys; from hdiff_jax._cli import main; "
        "assert main(['verify', sys.argv[1]]) == 0; print(*sys.modules)"
    )
    command = [sys.executable, "-c", program, path]
    loaded = subprocess.run(command, capture_output=True, check=True).stdout.split()
    assert b"flint" in loaded
    assert not {b"jax", b"numpy", b"scipy", b"hdiff_jax._gain", b"hdiff_jax._signals"} & {*loaded}
