"""The bound of a fixed-step header: its proof, and the compiled code against it."""

import ctypes
import dataclasses
import functools
import json
import shutil
import subprocess
import tempfile
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from hdiff_jax import Design, Differentiator, InputError, Stream, export_c, peak_error, verify
from hdiff_jax._proof.claim import Claim
from hdiff_jax._proof.peak.header_certificate import HeaderCertificate
from hdiff_jax._proof.peak.header_tables import rough_log
from hdiff_jax._proof.peak.rounding import step_errors
from hdiff_jax._signals.step.law import PYTHON, correction, plain_law
from tests.support.motions import (
    BUILDS,
    COUNT,
    GAINS,
    Motion,
    accelerated,
    at_speed,
    bang_bang,
    defined,
    largest_share,
    past,
)
from tests.support.paths import FIXTURES
from tests.support.targets import ALPHA_BETA, CORTEX, STRICT, on_arm, on_avr, on_host

FIXTURE = FIXTURES / "certificate_header_v3.json"
# N = D = 1. The reset comes at sample K.
D, H, K = -0.5, 0.25, 5

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs cc")


def needs(*tools):
    return pytest.mark.skipif(not all(map(shutil.which, tools)), reason=f"needs {tools}")


@functools.cache
def peak(d=D, h=H, start="moving"):
    design = Design(Differentiator(d, GAINS[d]), dt=h).with_tracking(1, limit=1)
    return peak_error(design, 1, 1, rtol=0.02, start=start, widen=True)


class Exported(NamedTuple):
    header: str
    claim: HeaderCertificate


@functools.cache
def exported(d=D, h=H, known=False, **options):
    with tempfile.TemporaryDirectory() as folder:
        design, path = peak(d, h).design.replace(known_input=known), Path(folder, "claim.json")
        header = export_c(design, fixed_step=True, certificate=path, **options)
        return Exported(header, Claim.load(path))


def run(header, folder, x, **options):
    """A row for each sample: the speed, and whether it is bounded."""
    return on_host(header, folder, x, bounded=True, **options)[:, 1:]


@pytest.mark.parametrize(
    ("d", "h", "counts"),
    [
        (D, H, None),
        (D, H, COUNT),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in ((0, 2.0, None), (-1, 2.0, COUNT), (-1, 0.02, None), (-1, 0.002, COUNT))
        ),
    ],
)
def test_the_compiled_header_keeps_its_bound(tmp_path, d, h, counts):
    header, rng = exported(d, h, counts=counts).header, np.random.default_rng(0)
    most, bound = defined(header, "MAX_SPEED"), defined(header, "PEAK_BOUND")
    assert most > 120 and (h < 0.02 or bound < 1.05 * peak(d, h, "rest").upper)
    witnesses = [at_speed(peak(d, h), speed) for speed in (0, -100)]
    for i, motion in enumerate([*witnesses, *(bang_bang(rng, h) for _ in range(4))]):
        found = run(header, tmp_path, motion.samples(counts), flags=BUILDS[i % 2])
        on = found[:, 1].argmax()
        assert found[on:, 1].all() and on * h <= 1.5 + h
        assert (0.9 if i < len(witnesses) else 0) < largest_share(header, motion, found) <= 1

    motion = past(rng, h, most)
    found = run(header, tmp_path, motion.samples(counts))
    assert 0 < largest_share(header, motion, found) <= 1
    assert not found[motion.speed > most + bound, 1].any()
    assert found[(motion.speed > most - 10) & (motion.speed < most), 1].any()
    if counts:  # It is lost only near the largest speed, and comes back.
        assert found[on:, 1][motion.speed[on:] < most - bound - 1.5 - h].all()


@pytest.mark.parametrize("counts", [None, COUNT])
@pytest.mark.parametrize("known", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_it_starts_and_restarts_as_stream_does(tmp_path, counts, known):
    rng, options = np.random.default_rng(1), {"period": 1000.0} if known else {}
    pushes = 20 * np.cos(np.arange(300)) * known
    motion = accelerated(H, 70, pushes + rng.uniform(-1, 1, 300), rng.uniform(-1, 1, 300))
    x = motion.position + motion.noise
    x[[2, 100, 103]] += 40
    x[150:] -= 300
    if counts is None:
        x[[200, 201]] = np.nan
    x = np.round(x / COUNT) * COUNT % 1000 if known else np.round(x / COUNT) * COUNT
    header = exported(known=known, counts=counts, **options).header
    found = run(header, tmp_path, x / (counts or 1), known=pushes)
    stream = Stream(peak().design, **options)
    rows = zip(x, pushes, strict=True)
    wanted = np.array([(stream.update(f, known=u)[1], stream.bounded) for f, u in rows])
    np.testing.assert_array_equal(found[:, 1], wanted[:, 1])
    assert np.count_nonzero(np.diff(found[:, 1]) > 0) == (3 if counts else 4)
    np.testing.assert_allclose(*(rows[found[:, 1] == 1, 0] for rows in (found, wanted)), atol=0.02)


def test_a_sample_out_of_range_ends_the_bound_and_does_no_harm(tmp_path):
    header, t = exported(counts=None).header, H * np.arange(400)
    x = defined(header, "MAX_SAMPLE") + 100 - (t - 50) ** 2 / 4
    found = run(header, tmp_path, x)
    outside = np.flatnonzero(x > defined(header, "MAX_SAMPLE"))
    unbounded = np.r_[:K, outside[0] : outside[-1] + 1 + K]
    np.testing.assert_array_equal(np.flatnonzero(found[:, 1] == 0), unbounded)
    assert np.abs(found[K:, 0] + (t[K:] - 50) / 2).max() < 1


@pytest.mark.slow
def test_float_samples_that_wrap_keep_a_wider_bound(tmp_path):
    # Rounding at the wrap moves the error across many edges of the set at once.
    header, motion = exported(h=0.02, period=6000.0).header, at_speed(peak(h=0.02), 0)
    found = run(header, tmp_path, motion.samples(False) % 6000)
    assert found[-1, 1] and 0.85 < largest_share(header, motion, found) <= 1


def test_fast_math_gets_no_bound(tmp_path):
    header = exported(counts=None).header
    assert not run(header, tmp_path, np.zeros(20), flags="-ffast-math")[:, 1].any()
    for flags, defines in (("-O2", True), ("-ffast-math", False)):
        macros = subprocess.check_output(["cc", flags, "-dM", "-E", "hdiff.h"], cwd=tmp_path)
        assert (b"HDIFF_PEAK_BOUND" in macros) == defines


def test_a_header_from_rest_has_a_bound_and_one_for_another_step_has_none(tmp_path):
    rest = peak(start="rest")
    header, motion = export_c(rest, fixed_step=True), at_speed(rest, 0)
    found = on_host(header, tmp_path, motion.samples(False))
    assert not found[:, 2].any() and "state.bounded" not in header
    assert 0.9 < np.abs(found[:, 1] - motion.speed).max() / defined(header, "PEAK_BOUND") <= 1
    with pytest.warns(UserWarning, match="does not hold with this step"):
        header = export_c(peak(), fixed_step=True, dt=H / 2)
    found = run(header, tmp_path, 50 * H / 2 * np.arange(30))
    assert "PEAK_BOUND" not in header and not found[:, 1].any()
    np.testing.assert_allclose(found[2 * K :, 0], 50, rtol=1e-5)


ONE_STEP = """
#include "hdiff.h"
void run(int n, const float *z, const int32_t *x, float *out);
void run(int n, const float *z, const int32_t *x, float *out) {
    for (int k = 0; k < n; k++) {
        hdiff_state s;
        hdiff_init(&s);
        hdiff_step(&s, 0);
        s.z[0] = z[2 * k], s.z[1] = z[2 * k + 1];
        hdiff_step(&s, x[k]);
        *out++ = s.z[0], *out++ = s.z[1], *out++ = s.miss;
    }
}
"""


def one_step(header, folder, z, counts, flags):
    """The two states and the miss, after a step from each row of ``z`` and the count 0."""
    (folder / "hdiff.h").write_text(header)
    (folder / "step.c").write_text(ONE_STEP)
    subprocess.run(
        f"cc -O1 {flags} -shared -fPIC step.c -o step.so".split(), cwd=folder, check=True
    )
    out, counts = np.empty((len(z), 3), np.float32), counts.astype(np.int32)
    ctypes.CDLL(str(folder / "step.so")).run(len(z), z.ctypes, counts.ctypes, out.ctypes)
    return out


def test_the_proof_reads_the_tables_as_the_compiled_code_does(tmp_path):
    header, claim = exported(counts=COUNT)
    misses = np.geomspace(1e-9, claim.miss, 3000, dtype=np.float32)
    found = one_step(header, tmp_path, np.c_[misses, 0 * misses], 0 * misses, BUILDS[0])
    places = [claim.tables.place(claim.tables.log(rough_log(miss))) for miss in misses]
    first, second = np.float32([[claim.tables.gain(p, i) for p in places] for i in (0, 1)])
    np.testing.assert_array_equal(found.T, [misses - first * misses, -second * misses, misses])
    assert all(f"{entry}, " in header.replace(",\n", ", ") for entry in claim.tables.gains[:-1])


@pytest.mark.parametrize("flags", BUILDS)
def test_a_compiled_step_is_within_the_errors_that_the_proof_allows(tmp_path, flags):
    (header, claim), rng = exported(counts=COUNT), np.random.default_rng(2)
    errors = step_errors(claim)
    law = plain_law(peak().design.differentiator, np.finfo(float))
    z = np.float32(rng.uniform(-1, 1, (2000, 2)) * [1, claim.max_speed * H])
    counts = np.round((z.sum(axis=1) - rng.uniform(-1, 1, len(z)) ** 5 * 2) / COUNT)
    found = one_step(header, tmp_path, z, counts, flags).tolist()
    for (z0, z1), count, (new0, new1, miss) in zip(z.tolist(), counts, found, strict=True):
        exact_miss = float(Fraction(z0) + Fraction(z1) - Fraction(count * COUNT))
        total, share = correction(PYTHON, law, miss, H)
        g1, g2 = miss - miss / total, share * miss / H
        assert abs(miss - exact_miss) <= float(errors.noise)
        assert abs(exact_miss - g1 - new0) <= float(errors.share) * abs(g1) + float(errors.e1)
        assert abs((z1 - new1) / H - g2) <= float(errors.share) * abs(g2) + float(errors.e2)


def overshoot(claim):
    """How far above its set a step can end, on a grid of inputs and with the worst gains."""
    (k1, k2), d, h, e1, e2 = claim.gains, claim.d, claim.dt, *np.array([claim.e1, claim.e2])
    w = np.sinh(np.linspace(-20, 20, 20001)) / 1e8
    g2 = h * k2 * np.sign(w) * np.abs(w) ** ((1 + d) / (1 - d))
    g1 = h * (k1 * np.sign(w) * np.abs(w) ** (1 / (1 - d)) + g2)
    # The acceleration switches from -1 to 1 with a share of the step left.
    i, left, noise, off = np.ix_(
        range(len(e1)), np.linspace(0, 1, 21), np.linspace(-1, 1, 41), [-1, 1]
    )
    x, y = e1[i] + h * e2[i] + h * h * (left**2 - 0.5), e2[i] + h * (2 * left - 1)
    g1, g2 = (np.interp(x + noise, w + g1, g) for g in (g1, g2))
    x, y = x - g1 * (1 + off * claim.gain_error), y - g2 + claim.gain_error * np.abs(g2)
    return (y - np.interp(x, e1, e2)).max()


def test_the_proof_fails_once_a_step_with_wrong_gains_leaves_the_set():
    claim = Claim.load(FIXTURE)
    assert overshoot(claim) < 0
    while overshoot(claim) <= 0:
        claim = dataclasses.replace(claim, gain_error=1.05 * claim.gain_error)
    assert verify(claim, workers=1).counterexample.fails == "invariance of the set"


def _with_gains(claim, change):
    gains = tuple(max(entry + change, 0) for entry in claim.tables.gains)
    return {"tables": claim.tables._replace(gains=gains)}


@pytest.mark.parametrize(
    ("change", "fails"),
    [
        (lambda c: {"peak": max(c.e2)}, "set <= peak"),
        (lambda c: {"max_speed": 30 * c.max_speed, "miss": 1.1 * c.miss}, "set"),
        (lambda c: {"max_sample": 10 * c.max_sample}, "miss"),
        (lambda c: {"max_sample": 3 * c.max_sample, "miss": 1.1 * c.miss}, "set"),
        (lambda c: {"max_known": 1e5, "miss": 1.1 * c.miss}, "set"),
        (lambda c: {"gain_error": c.gain_error / 5}, "tables"),
        (lambda c: _with_gains(c, 8), "tables"),
        (lambda c: _with_gains(c, -8), "tables"),
        (lambda c: {"miss": 0.99 * c.miss}, "miss"),
        (lambda c: {"period": c.max_speed * c.dt}, "half a period"),
        (lambda c: {"counts": 1e-7, "max_sample": None}, "2^31 counts"),
        (lambda c: {"max_speed": 1e40}, "range of a float"),
    ],
)
def test_a_claim_of_too_much_is_refuted(change, fails):
    claim = Claim.load(FIXTURE)
    verdict = verify(dataclasses.replace(claim, **change(claim)), workers=1)
    assert verdict.status == "refuted" and fails in verdict.counterexample.fails


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 2}, "needs format_version 3"),
        ({"counts": 1}, "exactly one"),
        ({"precision": "half"}, "precision"),
        ({"gain_floors": [1]}, "two positive"),
        ({"dt": None}, "needs a dt"),
        ({"tables": {}}, "tables must have"),
        ({"shift": 0.5}, "whole numbers"),
        ({"gains": [1, 2, 3]}, "rows of two"),
        ({"log_rest": [0]}, "256 entries"),
        ({"exp_rest": [65536] * 256}, "whole numbers"),
    ],
)
def test_a_damaged_certificate_is_refused(tmp_path, change, cause):
    document = json.loads(FIXTURE.read_text())
    in_tables = change.keys() <= document["tables"].keys()
    (document["tables"] if in_tables else document).update(change)
    (tmp_path / "claim.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=cause):
        verify(tmp_path / "claim.json")


def test_the_command_writes_a_certificate_that_verify_proves(hdiff, hdiff_json, tmp_path):
    design, header, claim = (tmp_path / name for name in ("design.json", "a.h", "claim.json"))
    peak().design.save(design)
    flags = ["--fixed-step", "--max-speed", 500, "--max-sample", 4096, "--certificate", claim]
    status, out, err = hdiff("export", design, *flags, "--out", header)
    assert status == 0 and "|speed| <= 500 and |sample| <= 4096" in out, err
    verdict = hdiff_json("verify", claim)
    assert (verdict["status"], verdict["kind"], verdict["max_speed"]) == ("proved", "header", 500)
    assert np.float32(verdict["peak"]) == defined(header.read_text(), "PEAK_BOUND")
    assert verify(FIXTURE, workers=1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (
            {"max_speed": 1e7},
            r"cannot hold this design: its rounding would add .* --precision double",
        ),
        ({"max_sample": 1e8}, r"to the noise.* --counts"),
        ({"period": 400, "max_speed": 1000}, "half a period"),
        ({"max_speed": -1}, "max_speed must be positive"),
        ({"max_sample": 5, "counts": 1}, "for float samples"),
        ({"fixed_step": False, "certificate": "a.json"}, "are for a fixed step"),
        ({"path": "a.h", "certificate": "a.h"}, "would overwrite"),
    ],
)
def test_what_cannot_be_proved_is_refused_with_the_remedy(options, cause):
    with pytest.raises(InputError, match=cause):
        export_c(peak(), **{"fixed_step": True} | options)


def test_a_short_period_limits_the_speed_and_a_very_short_one_has_no_proof():
    assert 10 < defined(export_c(peak(), fixed_step=True, period=128), "MAX_SPEED") < 64 / H
    with pytest.warns(UserWarning, match="period is too short"):
        assert "PEAK_BOUND" not in export_c(peak(), fixed_step=True, period=12)


def test_a_range_that_costs_much_draws_a_warning():
    with pytest.warns(UserWarning, match=r"bound 1\.\d+ times its design's.* --max-speed"):
        export_c(peak(), fixed_step=True, max_speed=1e6)


def test_a_step_too_short_for_a_float_is_refused():
    design = peak().design.replace(dt=2e-5, peak_bound=2.45)
    with pytest.raises(InputError, match=r"up to a speed of .* design for another dt"):
        export_c(design, fixed_step=True)


@needs("c++")
def test_headers_are_iso_cpp_and_two_of_one_name_do_not_compile(tmp_path):
    for name, counts in (("a", None), ("b", COUNT)):
        (tmp_path / f"{name}.h").write_text(header := exported(counts=counts).header)
        assert "union" not in header

    def errors(*names):
        (tmp_path / "main.cpp").write_text("".join(f'#include "{name}.h"\n' for name in names))
        command = f"c++ {STRICT.replace('c99', 'c++11')} -fsyntax-only main.cpp".split()
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr

    assert errors("a", "a") == errors("b") == ""
    assert "its own --name" in errors("a", "b")


@needs("arm-none-eabi-gcc", "qemu-system-arm")
@pytest.mark.parametrize("counts", [None, COUNT])
@pytest.mark.parametrize("processor", CORTEX)
def test_on_a_cortex_m_the_witness_stays_within_the_bound(tmp_path, processor, counts):
    header, motion = exported(counts=counts).header, at_speed(peak(), 100)
    found = on_arm(header, tmp_path, motion.samples(counts), processor)
    np.testing.assert_array_equal(found[:, 1], np.arange(len(motion.speed)) >= K)
    assert 0.9 < largest_share(header, motion, found) <= 1
    listing = subprocess.check_output(["arm-none-eabi-objdump", "-d", "main.elf"], cwd=tmp_path)
    assert (b"vfm" in listing) == (processor == "M4F") and b"__aeabi_d" not in listing


@needs("arm-none-eabi-gcc")
@pytest.mark.parametrize("processor", CORTEX)
def test_the_general_step_compiles_strictly_for_a_cortex_m(tmp_path, processor):
    export_c(peak().design.replace(known_input=True), tmp_path / "a.h", precision="float", period=9)
    (tmp_path / "main.c").write_text('#include "a.h"\n')
    build = f"arm-none-eabi-gcc {STRICT} -mthumb {CORTEX[processor][0]} -fkeep-inline-functions -c"
    done = subprocess.run([*build.split(), "main.c"], cwd=tmp_path, capture_output=True, text=True)
    if "math.h: No such file" in done.stderr:
        pytest.skip("needs Debian's libnewlib-dev")
    assert (done.returncode, done.stderr) == (0, "")


@needs("avr-gcc", "simavr")
@pytest.mark.parametrize("counts", [None, COUNT])
def test_on_an_atmega_it_keeps_its_bound_in_few_cycles(tmp_path, counts):
    header, motion = exported(counts=counts).header, at_speed(peak(), 100)
    slopes = on_avr(header, tmp_path, motion.samples(counts))[1]
    assert 0.9 < np.abs(slopes - motion.speed)[K:].max() / defined(header, "PEAK_BOUND") <= 1
    # Glitches and new speeds keep the start-up and the growing memory busy at once.
    rng = np.random.default_rng(3)
    jolts = np.cumsum(np.cumsum(50 * rng.normal(size=400) * (rng.random(400) < 0.08)))
    rough = Motion(jolts, 0 * jolts, rng.uniform(-1, 1, 400) + 50 * (rng.random(400) < 0.05))
    baseline = on_avr(ALPHA_BETA, tmp_path, rough.samples(False))[0]
    assert on_avr(header, tmp_path, rough.samples(counts))[0].max() <= 2.3 * baseline.max()
