"""The peak error, against closed forms, values from other programs, the C code and plain runs."""

import dataclasses
import shutil

import control
import numpy as np
import pytest

import hdiff_jax as hd
from tests.support.runs import bang_bang, random_gains, through_c

LEVANT = hd.Differentiator(-1, (1.5, 1.1))


@pytest.mark.parametrize(
    ("d", "gains", "dt", "attained"),
    [
        (-0.5, (2.445, 1.726), None, 2.398),
        (-1, (4.1, 1.1), None, 4.1 * 2.1 / (2**0.5 * 1.1)),
        (-0.5, (2.445, 1.726), 2, 2.371),
        (-1, (1.5, 1.1), 0.2, 3.343),
        # Overdamped: the worst orbit creeps along a corner of the set.
        pytest.param(-1, (8, 1.1), None, 8 * 2.1 / (2**0.5 * 1.1), marks=pytest.mark.slow),
    ],
)
def test_brackets_hold_the_values_of_other_programs(d, gains, dt, attained):
    peak = hd.peak_error(hd.Differentiator(d, gains), 1, 1, dt=dt)
    assert peak.lower <= 1.002 * attained and attained <= peak.upper <= 1.01 * peak.lower
    assert peak.evidence == "proved" and peak.floor == 2
    assert (peak.exact_floor is not None) == (d == -1)


def test_gains_with_less_to_spare_than_the_tolerance_have_a_peak():
    peak = hd.peak_error(hd.Differentiator(-1, (3, 1.001)), 1, 1, dt=0.5)
    assert peak.evidence == "proved" and peak.gap <= 0.01 and bang_bang(peak) <= 1


@pytest.mark.parametrize("gains", [(2, 1), (1, 2), (5, 1)])
@pytest.mark.parametrize("output", [0, 1])
def test_the_linear_peak_is_the_l1_norms_and_is_proved_no_lower(gains, output):
    (k1, k2), t = gains, np.linspace(0, 90, 30_000)
    numerators = ([k1, k2], [1]) if output == 0 else ([k2, 0], [1, k1])
    responses = (control.step_response(control.tf(n, [1, k1, k2]), t).outputs for n in numerators)
    exact = np.dot([0.3, 2], [abs(np.diff(response)).sum() for response in responses])
    peak = hd.peak_error(hd.Differentiator(0, gains), 0.3, 2, output=output)
    assert (peak.lower, peak.upper) == pytest.approx((exact, exact), rel=1e-4)
    assert peak.evidence == "proved"
    assert hd.verify(dataclasses.replace(peak.certificate, peak=0.9999 * exact)).status == "refuted"


def test_the_sampled_linear_peak():
    peak = hd.peak_error(hd.Differentiator(0, (2, 1)), 1, 1, dt=0.2)
    assert (peak.lower, peak.upper) == pytest.approx((2.76979, 2.76979), rel=1e-5)
    assert hd.verify(dataclasses.replace(peak.certificate, peak=2.7697)).status == "refuted"


@pytest.mark.parametrize(("order", "output"), [(3, 1), (4, 3), (5, 0)])
def test_higher_orders_are_exact_at_degree_zero(order, output):
    linear = hd.Differentiator(0, order=order)
    unit = np.eye(order)
    field = np.eye(order, k=1) - np.outer(linear.gains, unit[0])
    system = control.ss(field, np.c_[linear.gains, unit[-1]], unit[output], 0)
    steps = control.step_response(system, np.linspace(0, 150, 20_000)).outputs
    peak = hd.peak_error(linear, 1, 1, output=output)
    assert peak.upper == pytest.approx(abs(np.diff(steps)).sum(), rel=1e-4)
    # A witness is run through the real step, which shares nothing with the impulse responses.
    sampled = hd.peak_error(linear, 1, 1, output=output, dt=0.5)
    assert peak.evidence == "exact" and 0 <= peak.gap < 1e-4 and 0 <= sampled.gap < 1e-4


def assert_admissible(peak):
    """Some acceleration within the bound joins each two samples of the witness."""
    run, dt, slack = peak.witness, peak.design.dt, 1 + 1e-7
    assert run.signal[0] == run.derivative[0] == 0
    assert abs(run.measured - run.signal).max() <= slack * peak.noise
    change = np.diff(run.derivative) / (peak.bound * dt)
    bulge = np.diff(run.signal) - dt * (run.derivative[1:] + run.derivative[:-1]) / 2
    assert (change**2 + 4 * abs(bulge) / (peak.bound * dt**2) <= slack).all()


@pytest.mark.parametrize(("d", "dt"), [(-1, 0.05), (-0.75, 4), (0, 0.3), (0.5, 1)])
def test_random_gains_have_a_witness_and_no_run_passes_the_bound(d, dt, tmp_path):
    peak = hd.peak_error(random_gains(d, np.random.default_rng(int(20 * dt))), 1, 1, dt=dt)
    assert peak.gap <= 0.01 and 0.5 < bang_bang(peak) <= 1
    assert_admissible(peak)
    if shutil.which("cc"):
        assert through_c(peak, tmp_path) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(("d", "gains", "dt"), [(-1, (1.5, 1.1), 0.2), (0.25, (2, 1), None)])
def test_nothing_below_an_attained_value_is_proved(d, gains, dt):
    peak = hd.peak_error(hd.Differentiator(d, gains), 1, 1, dt=dt)
    claim, share = peak.certificate, 0.9999 * peak.lower / peak.upper
    e1, e2, low = np.array(claim.e1), np.array(claim.e2), share * claim.peak
    for false in (
        {"peak": low},
        {"peak": low, "e2": np.minimum(e2, low)},
        {"peak": low, "e2": share * e2},
        {"peak": low, "e1": share ** (1 - d) * e1, "e2": share * e2},
        {"noise": 1.03},
        {"acceleration": 1.05},
        {"e1": 0.01 * e1, "e2": 0.01 * e2},
    ):
        assert hd.verify(dataclasses.replace(claim, **false), workers=1).status == "refuted"


def test_the_command_in_physical_units_with_all_its_files(hdiff, hdiff_json, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = "--out c.json --witness w.csv --plot p.png --save-design d.json"
    flags = f"--d -1 --alpha 1.5,1.1 --L 2 --quantum 0.02 --bound 4 --dt 0.01 {files}"
    found = hdiff_json("peak", *flags.split())
    assert found["lower"] <= 0.2 * 3.35 and 0.2 * 3.343 <= found["upper"] <= 1.01 * found["lower"]
    assert (found["floor"], found["exact_floor"]) == pytest.approx((0.4, 2 * 0.08**0.5))
    assert hdiff_json("verify", "c.json")["peak"] == found["upper"]
    assert hd.Design.load("d.json").peak_bound == found["upper"]
    run = "diff w.csv --design d.json --time t --column measured --out e.csv"
    assert hdiff(*run.split())[0] == 0
    truth, estimates = (np.loadtxt(name, delimiter=",", skiprows=1) for name in ("w.csv", "e.csv"))
    assert abs(estimates[:, -1] - truth[:, 2]).max() == pytest.approx(found["lower"], rel=1e-4)
    assert (tmp_path / "p.png").stat().st_size > 10_000


def test_tracking_logic_is_covered_or_refused():
    plain = hd.design(1, 1, dt=0.2)
    eager = plain.replace(tracking=plain.tracking._replace(limit=2.0, from_rest=False))
    with pytest.raises(hd.InputError, match=r"as a fault.*--save-design"):
        hd.peak_error(eager)
    widened = hd.peak_error(eager, widen=True)
    with pytest.warns(UserWarning, match="least squares"):
        late = hd.peak_error(plain.replace(tracking=plain.tracking._replace(from_rest=False)))
    for peak in (widened, late, hd.peak_error(plain)):
        error = hd.Stream(peak.design).process(peak.witness.measured)[:, 1]
        assert abs(error - peak.witness.derivative).max() == pytest.approx(peak.lower, rel=1e-9)
        assert peak.lower <= plain.peak_bound <= 1.01 * peak.lower


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--d -1 --alpha 1.5,0.9", "must exceed the bound"),
        ("--d -1 --alpha 0.5,1.1", "grow without end"),
        ("--d 0 --alpha 1,1,9", "unstable"),
        ("--order 4", "only for d = 0"),
        ("--order 3 --out c.json", "give a dt"),
        ("--d 0 --order 4 --dt 1 --out c.json", "orders 2 and 3"),
        ("--witness w.csv", "needs --dt"),
        ("--dt 1e-9", "leave out dt"),
        ("--L 1e9", "check the units"),
        ("--noise 0", "noise must be positive"),
        ("--output 2", "output must be"),
        ("--design d.json --d 0", "leave out --d"),
    ],
)
def test_refusals_name_the_cause(hdiff, flags, cause):
    status, out, err = hdiff("peak", "--noise", 1, "--bound", 1, *flags.split())
    assert (status, out) == (2, "") and cause in err


def test_other_steps_and_wrong_types_are_refused():
    third = hd.Differentiator(order=3)
    for design in (
        hd.Design(LEVANT, method="explicit"),
        hd.Design(third, filter_order=1),
        "d.json",
    ):
        with pytest.raises(hd.InputError):
            hd.peak_error(design, 1, 1)


@pytest.mark.parametrize(
    "change",
    [{"e1": (-2, 1), "e2": (1, 1)}, {"e1": (2, -2), "e2": (1, 1)}, {"d": -0.5}, {"dt": True}],
)
def test_malformed_certificates_are_refused(change):
    claim = {"peak": 3, "d": 0, "gains": (2, 1), "noise": 1, "acceleration": 1}
    with pytest.raises(hd.InputError):
        hd.PeakCertificate(**claim | change)
