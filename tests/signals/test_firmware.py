"""Exported code against `Stream`: on this machine, on a simulated ATmega328P, and in Octave."""

import ctypes
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from hdiff_jax import Design, Differentiator, InputError, Stream, export_c
from hdiff_jax._signals.export.matlab import export_matlab
from hdiff_jax._signals.step.tracking import STATUSES, Tracking
from tests.support.paths import DOCS, FIXTURES
from tests.support.targets import ALPHA_BETA, STRICT, in_octave, on_avr, on_host

FIXTURE = FIXTURES / "design_v2.json"
DT = 0.01
RNG = np.random.default_rng(0)
STEPS = RNG.uniform(0.005, 0.015, 400)
STEPS[5:9] = 1e-4
STEPS[9], STEPS[130] = 0.08, 1.0
KNOWN = np.where(RNG.random(400) < 0.05, np.nan, RNG.normal(size=400))


def needs(*tools):
    return pytest.mark.skipif(not all(map(shutil.which, tools)), reason=f"needs {tools}")


def eventful(t):
    """A wrong first sample, a glitch, a jump, a fierce acceleration and a sudden speed."""
    x = np.sin(2 * t) + 0.002 * np.random.default_rng(1).normal(size=len(t))
    x[0], x[100] = -9, 7
    x[150:] += 3
    x[200:] += 30 * (1 - np.cos(2 * (t[200:] - t[200])))
    x[330:] += 400 * (t[330:] - t[330])
    return x


def designed(order=2, d=-0.5, filter_order=0, tracking=True, from_rest=False, **more):
    states = order + filter_order
    usual = 0.002 * DT**filter_order
    rate = 30 / usual ** (d / (1 - (states - 1) * d))
    differentiator = Differentiator(d, np.poly(-np.ones(states))[1:], rate)
    logic = Tracking.suited(differentiator, usual, limit=0.06, from_rest=from_rest)
    return Design(
        differentiator,
        dt=DT,
        filter_order=filter_order,
        tracking=logic if tracking else None,
        **more,
    )


DESIGNS = {
    "tracking": designed(),
    "from rest, wrapped": designed(from_rest=True, period=40),
    "all": designed(3, -0.2, 1, known_input=True, period=40),
    "filtering": designed(2, 0, 2),
    "positive": designed(2, 0.3),
    "plain": designed(2, -0.3, 1, tracking=False),
    "Levant": designed(4, -1, tracking=False),
    "explicit": designed(3, 0, 1, False, method="explicit", known_input=True, period=40),
}


def expected(design, x, steps, known=KNOWN):
    stream, rows = Stream(design), []
    for row in zip(x, np.broadcast_to(steps, len(x)), known * design.known_input, strict=False):
        rows.append([*stream.update(*row), STATUSES.index(stream.status)])
    return np.array(rows)


def rough_samples(design):
    x = eventful(np.cumsum(STEPS))
    x[[40, 41, 42, 260]] = np.nan
    x = np.append(np.nan, x[:-1])
    return x % design.period if design.period else x


def distance(found, wanted):
    """The largest relative RMS difference of a column."""
    return np.max(np.linalg.norm(found - wanted, axis=0) / np.linalg.norm(wanted, axis=0))


@needs("cc")
@pytest.mark.parametrize("precision", ["double", "float"])
@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_c_compiles_strictly_and_matches(tmp_path, design, precision):
    x = rough_samples(design)
    found = on_host(export_c(design, precision=precision), tmp_path, x, STEPS, KNOWN)
    wanted = expected(design, x, STEPS)
    np.testing.assert_array_equal(found[:, -1], wanted[:, -1])
    assert np.isnan(found[0, 0])
    assert distance(found[1:, :-1], wanted[1:, :-1]) < (1e-9 if precision == "double" else 1e-3)


def test_the_samples_reach_every_status():
    design = DESIGNS["tracking"]
    assert set(expected(design, rough_samples(design), STEPS)[:, -1]) == {0, 1, 2, 3}


@needs("octave")
def test_matlab_matches_in_octave_by_samples_and_by_vectors(tmp_path):
    script = "data = load('data.txt'); dt = data(:, 1); u = data(:, 2);"
    columns = [STEPS, KNOWN]
    for i, design in enumerate(DESIGNS.values()):
        export_matlab(design, tmp_path / f"f{i}.m")
        columns.append(rough_samples(design))
        for rows in ("1", "2", "3:400"):
            known = f", u({rows})" * design.known_input
            script += f"[x, s] = f{i}(data({rows}, {i + 3}), dt({rows}){known});"
            script += f"dlmwrite('out{i}.txt', [x, s], '-append', 'precision', 17);"
    np.savetxt(tmp_path / "data.txt", np.transpose(columns))
    printed = in_octave(tmp_path, script + "clear f0; printf('%g ', f0([1, 2]))")
    assert printed.split() == ["1", "2", "0", "100"]
    for i, design in enumerate(DESIGNS.values()):
        found = np.loadtxt(tmp_path / f"out{i}.txt", delimiter=",")
        wanted = expected(design, columns[i + 2], STEPS)
        np.testing.assert_array_equal(found[:, -1], wanted[:, -1])
        assert distance(found[1:, :-1], wanted[1:, :-1]) < 1e-9


@needs("cc")
@pytest.mark.parametrize("counts", [None, 1e-4])
@pytest.mark.parametrize("name", list(DESIGNS)[:-1])
def test_fixed_step_matches_even_with_fast_math(tmp_path, name, counts):
    design, known = DESIGNS[name], np.nan_to_num(KNOWN)
    x = np.round(eventful(DT * np.arange(400)) * 1e4)
    x = x % (design.period * 1e4) if design.period else x
    header = export_c(design, fixed_step=True, counts=counts)
    found = on_host(header, tmp_path, x if counts else x / 1e4, known=known, flags="-ffast-math")
    wanted = expected(design, x / 1e4, DT, known)
    assert np.mean(found[:, -1] != wanted[:, -1]) < 0.01
    assert distance(found[10:, 1:-1], wanted[10:, 1:-1]) < 0.005
    assert (
        np.median(np.abs(found - wanted)[:, 0])
        < 0.005 * np.median(np.abs(wanted[:, 0] - x / 1e4)) + 1e-5
    )


@needs("cc")
def test_fixed_step_predicts_missing_samples_across_a_wrap(tmp_path):
    x = 0.3 * np.arange(100) % 1
    x[:2] = x[50:70] = x[90] = np.nan
    x[80] = np.inf
    found = on_host(export_c(designed(period=1), fixed_step=True), tmp_path, x)
    np.testing.assert_allclose(found[3:, 1], 30, rtol=1e-4)
    assert not found[:, 2].any()


@needs("cc")
@pytest.mark.parametrize(("start", "period"), [(2**31 - 500, None), (2**30, 2**32), (65000, 65536)])
def test_counts_lose_nothing_far_from_zero_or_at_a_wrap(tmp_path, start, period):
    differentiator = Differentiator(-0.5, (10, 50))
    design = Design(differentiator, dt=DT, tracking=Tracking.suited(differentiator, 0.3, limit=3))
    counts = np.floor(3.37 * np.arange(400)).astype(np.int64)
    header = export_c(design, fixed_step=True, counts=1, period=period)
    near = on_host(header, tmp_path, counts)[:, 1]
    np.testing.assert_array_equal(
        on_host(header, tmp_path, (start + counts) % (period or 2**32))[:, 1], near
    )
    np.testing.assert_allclose(near[100:], 337, rtol=0.01)


FIRST_STEP = """
#include "hdiff.h"
void run(int n, const float *x, float *z);
void run(int n, const float *x, float *z) {
    for (int k = 0; k < n; k++) {
        hdiff_state s;
        hdiff_init(&s);
        hdiff_step(&s, 0);
        hdiff_step(&s, x[k]);
        z[k] = s.x[HDIFF_ORDER - 1];
    }
}
"""


@needs("cc")
@pytest.mark.parametrize(
    ("order", "d"), [(2, -1), (2, -0.5), (2, -0.02), (2, 0), (2, 0.5), (4, -0.9)]
)
def test_the_stated_error_of_the_tables_holds(tmp_path, order, d):
    design = designed(order, d, tracking=False)
    header = export_c(design, tmp_path / "hdiff.h", fixed_step=True)
    (tmp_path / "driver.c").write_text(FIRST_STEP)
    build = f"cc {STRICT} -O1 -shared -fPIC -nostdlib -Wl,-z,defs driver.c -o driver.so"
    subprocess.run(build.split(), cwd=tmp_path, check=True)
    stated = float(re.search(r"within (\S+)%", header)[1]) / 100
    low, high = map(float, re.search(r"prediction from (\S+) to (\S+)\. ", header).groups())
    x = np.geomspace(
        max(low / (1e3 if d < 0 else 1), 1e-25), min(high, 1e25), 3000, dtype=np.float32
    )
    found = np.empty_like(x)
    ctypes.CDLL(str(tmp_path / "driver.so")).run(len(x), x.ctypes, found.ctypes)
    stream, wanted = Stream(design), []
    for miss in x:
        stream.reset()
        stream.update(0)
        wanted.append(stream.update(miss)[-1])
    assert np.abs(found / wanted - 1).max() <= stated < (0.01 if order == 2 else 0.03)


@needs("avr-gcc", "simavr")
def test_on_an_atmega_the_fixed_step_is_quick_small_and_right(tmp_path):
    design, x = DESIGNS["tracking"], eventful(DT * np.arange(400)).astype(np.float32)
    baseline = on_avr(ALPHA_BETA, tmp_path, x)[0]
    header = export_c(design, fixed_step=True)
    cycles, slopes = on_avr(header, tmp_path, x)
    assert cycles.max() <= 3 * baseline.mean()
    assert distance(slopes[10:], expected(design, x, DT)[10:, 1]) < 0.005
    listing = subprocess.check_output(["avr-nm", "-S", tmp_path / "main.elf"], text=True)
    in_flash = re.findall(r"(\w+) t hdiff_(?:gains|fits|log_rest|exp_rest)$", listing, re.MULTILINE)
    size = sum(int(size, 16) for size in in_flash)
    assert f"from {size} bytes" in header and size < 4000
    assert not re.search(r" (exp|log|pow|__divsf3)$", listing, re.MULTILINE)


@needs("avr-gcc", "simavr")
def test_on_an_atmega_the_default_double_and_a_period_work(tmp_path):
    design = DESIGNS["from rest, wrapped"]
    x = eventful(DT * np.arange(400))[1:200] % 40
    x[:5] = x[0]
    assert distance(on_avr(export_c(design), tmp_path, x)[1], expected(design, x, DT)[:, 1]) < 1e-3


@pytest.mark.parametrize(
    ("compiler", "scaling", "cause"),
    [
        pytest.param("cc -ffast-math", 1, "fast math", marks=needs("cc")),
        pytest.param("cc -ffinite-math-only", 1, "fast math", marks=needs("cc")),
        pytest.param("avr-gcc -mmcu=atmega328p", 1e60, "double has 32", marks=needs("avr-gcc")),
    ],
)
def test_the_compiler_stops_with_the_reason(tmp_path, compiler, scaling, cause):
    export_c(Differentiator(L=scaling), tmp_path / "hdiff.h")
    command = f"{compiler} -E hdiff.h".split()
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode and cause in done.stderr


@needs("c++")
def test_several_headers_share_one_cpp_program(tmp_path):
    for i, design in enumerate(DESIGNS.values()):
        export_c(design, tmp_path / f"h{i}.h", name=f"h{i}", fixed_step=i in (0, 2, 5))
    includes = "".join(f'#include "h{i}.h"\n' for i in range(len(DESIGNS)))
    (tmp_path / "main.cpp").write_text(2 * includes)
    command = "c++ -std=c++11 -pedantic -Wall -Wextra -Werror -fsyntax-only main.cpp"
    subprocess.run(command.split(), cwd=tmp_path, check=True)


ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")


@needs("avr-g++")
@pytest.mark.skipif(not ARDUINO.exists(), reason="needs Debian's arduino-core-avr")
def test_the_tutorials_sketch_compiles(tmp_path):
    page = (DOCS / "firmware.md").read_text(encoding="utf-8")
    (tmp_path / "sketch.cpp").write_text(re.search(r"```cpp\n(.*?)```", page, re.DOTALL)[1])
    export_c(designed(), tmp_path / "cart.h", name="cart", fixed_step=True, counts=0.002)
    build = (
        f"avr-g++ -mmcu=atmega328p -DF_CPU=16000000L -std=gnu++11 -Os -Wall -Werror -c sketch.cpp "
        f"-I{ARDUINO}/cores/arduino -I{ARDUINO}/variants/standard -include Arduino.h"
    )
    subprocess.run(build.split(), cwd=tmp_path, check=True)


def test_the_command_uses_what_the_design_carries_unless_overridden(hdiff, tmp_path):
    out = hdiff("export", FIXTURE)[1]
    assert "HDIFF_PERIOD 360.0\n" in out and "double known)" in out and "HDIFF_LAGGING" in out
    out = hdiff("export", FIXTURE, "--period", 5, "--method", "explicit", "--dt", 0.5)[1]
    assert "HDIFF_PERIOD 5.0\n" in out and "explicit Euler" in out and "HDIFF_DT 0.5\n" in out
    out = hdiff("export", FIXTURE, "--fixed-step", "--counts", 0.01, "--out", tmp_path / "a.h")[1]
    assert "bytes of tables" in out and "int32_t sample" in (tmp_path / "a.h").read_text()
    assert (
        "call wheel(samples, dt, known)"
        in hdiff("export", FIXTURE, "--out", tmp_path / "wheel.m")[1]
    )
    status, _, err = hdiff("export", FIXTURE, "--language", "matlab", "--fixed-step")
    assert status == 2 and "are for C" in err


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: export_c(Differentiator(), fixed_step=True), "give dt"),
        (lambda: export_c(designed(), counts=1), "add fixed_step"),
        (lambda: export_c(designed(), fixed_step=True, counts=0), "counts must be positive"),
        (lambda: export_c(designed(period=2.5), fixed_step=True, counts=0.04), "whole number"),
        (lambda: export_c(Differentiator(), fixed_step=True, method="explicit", dt=1), "implicit"),
        (lambda: export_c(designed(), fixed_step=0.01), "the step is dt"),
        (lambda: export_c(designed(d=0).replace(dt=1e-9), fixed_step=True), "too slow"),
        (lambda: export_c(designed(), fixed_step=True, counts=1), "look like a glitch"),
        (lambda: export_matlab(designed(), name="exp"), "cannot take the name"),
        (lambda: export_matlab(designed(), name="while"), "cannot take the name"),
        (lambda: export_matlab(designed(), "my-filter.m"), "MATLAB name"),
        (lambda: export_matlab(designed(), "a.m", name="b"), "name the file b.m"),
    ],
)
def test_mistakes_name_their_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
