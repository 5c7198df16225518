"""The moving start: its reset, when it claims the bound, and that every form of it agrees."""

import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hdiff_jax import Design, Differentiator, InputError, Stream, export_c, export_matlab, stepper
from hdiff_jax._signals.step.start import MovingStart
from tests.support.targets import STRICT, in_octave

# N = D = 1, so T = 1. The step is a power of two, and the reset comes at sample K.
DT, K = 0.125, 11
T = DT * np.arange(400)
NOISE = np.random.default_rng(0).uniform(-1, 1, len(T))
AT_REST = Design(Differentiator(-0.5, (2.445, 1.726)), dt=DT).with_tracking(
    1, limit=7, from_rest=True
)
# Any input found so far leaves an error below 2.41.
MOVING = AT_REST.replace(moving_start=MovingStart(K * DT, 1, 1, 4.5), peak_bound=2.45)
DESIGNS = {
    "tracking": MOVING,
    "plain, wrapped, known": MOVING.replace(
        tracking=None, period=1000, known_input=True, peak_bound=2.45
    ),
    "no step, no bound": MOVING.replace(dt=None),
}


def needs(tool):
    return pytest.mark.skipif(not shutil.which(tool), reason=f"needs {tool}")


def run(design, x, steps=DT, known=0.0):
    """A row for each sample: the position, the speed and whether it is bounded."""
    stream, rows = Stream(design), []
    for row in zip(*np.broadcast_arrays(x, steps, known), strict=True):
        rows.append([*stream.update(*row), stream.bounded])
    return np.array(rows)


def eventful(design):
    """Samples, steps and a known input, with jitter, glitches, a jump, a gap and a pause."""
    steps = np.full(len(T), DT)
    steps[60], steps[250] = 1.2 * DT, 9 * DT
    if design.known_input:  # The others earn the bound at their first reset.
        steps[3] = 0.9 * DT
    known = np.where(np.arange(len(T)) % 50 == 7, 0, 30 * np.cos(T)) * design.known_input
    speed = 70 + np.cumsum(known * steps)
    x = np.cumsum(speed * steps - known * steps**2 / 2) + NOISE
    x[[100, 105]] += 40
    x[150:] -= 300
    x[[0, 200, 201]] = np.nan
    return x % design.period if design.period else x, steps, np.where(known, known, np.nan)


@pytest.mark.parametrize("speed", [0, 3, -70, 1e6])
def test_the_reset_is_the_secant_and_the_bound_holds_from_it(speed):
    x = speed * T - np.cos(T) + NOISE
    found = run(MOVING, x)
    np.testing.assert_array_equal(found[:K, :2], run(AT_REST, x)[:K, :2])
    np.testing.assert_allclose(found[K, :2], [x[K], (x[K] - x[0]) / T[K]], rtol=1e-12)
    np.testing.assert_array_equal(found[:, 2], T[K] <= T)
    assert np.abs(found[K:, 1] - speed - np.sin(T[K:])).max() < MOVING.peak_bound


@pytest.mark.parametrize(
    ("event", "last_unbounded"),
    [
        ("jump", 100 + K),
        ("glitch", 101 + K),
        ("missing", 100 + K),
        ("pause", 99 + K),
        ("odd step", 99 + K),
        ("new speed", 99 + K),
    ],
)
def test_the_bound_is_lost_at_once_and_earned_back(event, last_unbounded):
    steps, speed, later = np.full(len(T), DT), np.full(len(T), 50.0), np.arange(len(T)) >= 100
    steps[100] *= {"pause": 40, "odd step": 1.01}.get(event, 1)
    speed[later] += 500 * (event == "new speed")
    x = np.cumsum(speed * steps) + NOISE + 30 * later * (event == "jump")
    x[100] += {"glitch": 30, "missing": np.nan}.get(event, 0)
    found = run(MOVING, x, steps)
    unbounded = np.flatnonzero(found[:, 2] == 0)
    np.testing.assert_array_equal(unbounded, np.r_[:K, 100 : last_unbounded + 1])
    assert np.abs(found[:, 1] - speed)[found[:, 2] == 1].max() < MOVING.peak_bound


@pytest.mark.parametrize("at", range(K + 1))
def test_a_glitch_in_the_start_up_stays_out_of_the_secant(at):
    found = run(MOVING, 50 * T[:60] + NOISE[:60] + 30 * (np.arange(60) == at))
    assert found[-1, 2] and np.abs(found[found[:, 2] == 1, 1] - 50).max() < MOVING.peak_bound


def test_with_jitter_it_resets_once_and_claims_nothing():
    steps = DT * (1 + 0.01 * np.roll(NOISE, 1))
    found = run(MOVING, x := 50 * np.cumsum(steps) + NOISE, steps)
    assert np.flatnonzero(found[:, 0] == x)[-1] == K and not found[:, 2].any()
    assert np.abs(found[K:, 1] - 50).max() < MOVING.peak_bound


def test_nothing_is_claimed_without_a_bound_a_start_or_the_designs_step():
    for design, dt in ((MOVING.replace(peak_bound=None), DT), (AT_REST, DT), (MOVING, DT / 2)):
        assert not run(design, NOISE[:60], dt)[:, 2].any()


def test_a_known_input_leaves_the_errors_as_they_are_without_it():
    known = 300 * np.roll(NOISE, 5) * (T > 0)
    speed = np.cumsum(known) * DT
    motion = np.c_[np.cumsum(speed - known * DT / 2) * DT, speed, 0 * T]
    plain, x = MOVING.replace(tracking=None, peak_bound=2.45), 50 * T + NOISE
    np.testing.assert_allclose(run(plain, x + motion[:, 0], DT, known) - motion, run(plain, x))


@pytest.mark.parametrize("name", list(DESIGNS)[:2])
def test_loop_chunks_and_scan_agree(name):
    design = DESIGNS[name]
    columns = eventful(design)
    wanted = run(design, *columns)
    assert np.count_nonzero(np.diff(wanted[:, 2]) > 0) == 6
    stream = Stream(design)
    for part in np.split(np.arange(len(T)), [5, 40, 103, 201]):
        found = stream.process(*(column[part] for column in columns))
        np.testing.assert_allclose(found, wanted[part, :2], rtol=1e-9)
        assert stream.bounded == wanted[part[-1], 2]
    init, step = stepper(design)

    def body(state, row):
        state, estimates = step(state, *row)
        return state, jnp.append(estimates, state.bounded)

    np.testing.assert_allclose(jax.lax.scan(body, init(), columns)[1], wanted, rtol=1e-9)
    single = [column.astype(np.float32) for column in columns]
    found = jax.lax.scan(body, init(np.float32("nan")), single)[1]
    np.testing.assert_allclose(found, wanted, atol=0.02)


def test_gradients_pass_through_the_reset():
    def speed(x):
        init, step = stepper(MOVING)
        return jax.lax.scan(step, init(), x)[1][-1, 1]

    wanted = np.r_[0, -1, np.zeros(K - 1), 1] / T[K]
    np.testing.assert_allclose(jax.grad(speed)(np.r_[np.nan, NOISE[: K + 1]]), wanted, atol=1e-12)


DRIVER = """
#include <stdio.h>
#include "hdiff.h"
int main(void) {
    hdiff_state s;
    double x, dt, known;
    hdiff_init(&s);
    while (scanf("%%lf %%lf %%lf", &x, &dt, &known) == 3) {
        hdiff_step(&s, (REAL)x, (REAL)dt%s);
        printf("%%.17g %%.17g %%d\\n", (double)s.x[0], (double)s.x[1], s.bounded);
    }
    return 0;
}
"""


@needs("cc")
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("float", 0.02)])
@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_c_agrees(tmp_path, design, precision, tolerance):
    export_c(design, tmp_path / "hdiff.h", precision=precision)
    (tmp_path / "main.c").write_text(DRIVER % (", (REAL)known" * design.known_input))
    subprocess.run(f"cc {STRICT} -DREAL={precision} main.c -lm".split(), cwd=tmp_path, check=True)
    rows = "\n".join(" ".join(map(str, row)) for row in zip(*eventful(design), strict=True))
    printed = subprocess.check_output(tmp_path / "a.out", input=rows, text=True)
    found = np.loadtxt(printed.splitlines())
    np.testing.assert_allclose(found, run(design, *eventful(design)), atol=tolerance)


@needs("octave")
def test_matlab_agrees_in_octave(tmp_path):
    script = ""
    for i, design in enumerate(DESIGNS.values()):
        export_matlab(design, tmp_path / f"f{i}.m")
        np.savetxt(tmp_path / f"in{i}.txt", np.transpose(eventful(design)))
        known = ", c(:, 3)" * design.known_input
        script += f"c = load('in{i}.txt'); [x, ~, b] = f{i}(c(:, 1), c(:, 2){known});"
        script += f"dlmwrite('out{i}.txt', [x, b], 'precision', 17);"
    in_octave(tmp_path, script)
    for i, design in enumerate(DESIGNS.values()):
        found = np.loadtxt(tmp_path / f"out{i}.txt", delimiter=",")
        np.testing.assert_allclose(found, run(design, *eventful(design)), atol=1e-9)


@needs("cc")
def test_two_headers_of_one_name_do_not_compile_but_one_twice_does(tmp_path):
    export_c(MOVING, tmp_path / "a.h")
    export_c(AT_REST, tmp_path / "b.h")
    export_c(AT_REST, tmp_path / "c.h", name="other")

    def errors(*names):
        (tmp_path / "main.c").write_text("".join(f'#include "{name}.h"\n' for name in names))
        command = f"cc {STRICT} -fsyntax-only main.c".split()
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr

    assert errors("a", "a", "c") == ""
    assert "its own --name" in errors("a", "b")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"differentiator": Differentiator(order=3)}, "needs order 2"),
        ({"method": "explicit", "tracking": None}, "implicit method"),
        ({"moving_start": True}, 'start="moving"'),
        ({"moving_start": MovingStart(0, 1, 1, 1)}, "moving_start.span must be positive"),
    ],
)
def test_a_start_that_cannot_run_is_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        MOVING.replace(**change)
