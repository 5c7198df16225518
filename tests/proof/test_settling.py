"""Claims about a settling time, against closed forms and mpmath."""

import itertools
import json
import random
from dataclasses import replace

import mpmath as mp
import pytest

import hdiff_jax as hd
from hdiff_jax._proof.provers import inequalities_of
from hdiff_jax._proof.settling.certificate import SettlingCertificate
from hdiff_jax._proof.subdivision import Part
from tests.support.enclosures import (
    extended,
    holds,
    inside,
    jet_of,
    random_interval,
    random_storage,
    spow,
    unit_vector,
)
from tests.support.paths import FIXTURES
from tests.support.tiling import assert_tiles

pytestmark = pytest.mark.usefixtures("precision")

# Super-twisting with the gains (1.5, 1.1) and D = 1. From (0, 1) it takes 1/(k₂ − D) = 10.
SETTLING_FILE = FIXTURES / "certificate_settling_v3.json"


def super_twisting(**changes):
    return replace(hd.Certificate.load(SETTLING_FILE), **changes)


def by_hand(states, operations, dynamics, T, time=1e3, start=None, bound=1.0):
    """A system of the degree −1 with one input, whose states have the weight 1."""
    return SettlingCertificate(
        time=time,
        start=start,
        input_bound=bound,
        state_weights=("1",) * states,
        degree="-1",
        inputs=1,
        operations=operations,
        dynamics=dynamics,
        storage="program",
        params={"scales": [1] * states, "operations": T},
    )


def relay(slope, **options):
    """ẋ = −3·sign x + u with T = slope·|x|. The true time is |x|/(3 − D)."""
    operations = [["sign", 0], ["scale", 2, -3], ["add", 3, 1]]
    return by_hand(1, operations, [4], [["const", slope]], **options)


def failure(claim):
    return hd.verify(claim).counterexample.fails


def test_the_stored_certificate_is_proved(hdiff, hdiff_json):
    result = hdiff_json("verify", SETTLING_FILE)
    assert (result["kind"], result["stable"], result["start"]) == ("settling", True, [0, 1])
    assert 10 < result["time"] == result["claimed_time"] < 10.1
    out = hdiff("verify", SETTLING_FILE)[1]
    assert "u1 - 1.1*sign(x1)" in out and "|u1| <= 1.0" in out and "finite-time stable" in out
    assert hd.verify(SETTLING_FILE).gamma == float("inf")


@pytest.mark.parametrize("bound", [0.0, 1.0, 2.5])
def test_the_verdict_turns_at_the_time_of_a_relay(bound):
    slope = 1 / (3 - bound)
    assert hd.verify(relay(1.0001 * slope, bound=bound))
    assert failure(relay(0.9999 * slope, bound=bound)) == "dT/dt < -1"


@pytest.mark.parametrize(("start", "time"), [(None, 0.6), ((5.0,), 3), ((-5.0,), 3)])
def test_the_verdict_turns_where_the_claim_meets_the_function(start, time):
    assert hd.verify(relay(0.6, start=start, time=1.0001 * time))
    assert failure(relay(0.6, start=start, time=0.9999 * time)) == "T <= time"
    assert hd.verify(relay(0.6, start=start, time=time)).status == "undecided"


@pytest.mark.parametrize(
    ("start", "attained"),
    # With enough damping the time from (0, e₂) is |e₂|/(k₂ − D). The third is a dilation by 3.
    [((0, 1), 10), ((0, -0.01), 0.1), ((9, 0), 3 * 13.413), (None, 13.413)],
)
def test_no_time_below_an_attained_one_is_proved(start, attained):
    assert failure(super_twisting(start=start, time=attained)) == "T <= time"
    assert hd.verify(super_twisting(start=start, time=1.5 * attained))


def test_nor_by_a_smaller_function_or_for_a_larger_disturbance():
    params = super_twisting().params
    smaller = {key: [0.99 * x for x in params[key]] for key in ("values", "slopes")}
    assert failure(super_twisting(params={**params, **smaller}, time=9.99)) == "dT/dt < -1"
    point = hd.verify(super_twisting(input_bound=1.001)).counterexample
    assert point.fails == "dT/dt < -1" and abs(point.u[0]) == 1.001


def test_a_function_that_falls_below_zero_proves_nothing():
    growing = by_hand(1, [["sign", 0]], [2], [["const", -2]])
    assert failure(growing) == "T > 0"


@pytest.mark.parametrize("side", [1, -1])
def test_a_system_that_is_slower_on_one_side_is_judged_there(side):
    """ẋᵢ = (−2 + side·x₁/|x|)·xᵢ/|x| has the speed 1 at (side, 0), and T is even."""
    length = [["mul", 0, 0], ["mul", 1, 1], ["add", 3, 4], ["power", 5, "1/2"], ["inv", 6]]
    unit = [["mul", 0, 7], ["mul", 1, 7]]
    speed = [["scale", 8, side], ["const", -2], ["add", 10, 11], ["mul", 12, 8], ["mul", 12, 9]]
    claim = by_hand(2, length + unit + speed, [13, 14], [["const", 1]])

    def with_slope(slope):
        flat = {"scale": 1, "knots": [0], "values": [slope], "slopes": [0]}
        return replace(claim, storage="spline", params=flat)

    assert hd.verify(with_slope(1.01))
    assert hd.verify(with_slope(0.99)).counterexample.x[0] * side > 0.9


@pytest.mark.parametrize("side", [1, -1])
def test_both_sides_of_a_jump_are_judged(side):
    """ẋ = −3·sign x + side has the speed 2 on that side, and 4 on the other."""
    operations = [["sign", 0], ["scale", 2, -3], ["const", side], ["add", 3, 4]]
    assert hd.verify(by_hand(1, operations, [5], [["const", 0.51]]))
    assert hd.verify(by_hand(1, operations, [5], [["const", 0.49]])).counterexample.x == (side,)


def test_the_worst_input_may_lie_between_the_ends():
    """ẋ = −(1/2 + u²)·sign x is slowest at u = 0."""
    speed = [["mul", 1, 1], ["const", 0.5], ["add", 2, 3]]
    operations = [*speed, ["sign", 0], ["mul", 4, 5], ["scale", 6, -1]]
    assert hd.verify(by_hand(1, operations, [7], [["const", 2.01]]))
    point = hd.verify(by_hand(1, operations, [7], [["const", 1.99]])).counterexample
    assert abs(point.u[0]) < 0.1


def test_a_sliding_motion_that_grows_is_not_overlooked():
    """Off the axes |x₁| + |x₂| falls at the rate 2. Sliding on x₁ = 0, it grows."""
    T = [["abs", 0], ["abs", 1], ["add", 2, 3]]

    operations = [["sign", 0], ["scale", 3, -3], ["sign", 1]]
    assert not hd.verify(by_hand(2, operations, [4, 5], T), max_boxes=2000)


@pytest.mark.parametrize(("push", "is_stable"), [(0.5, True), (5, False)])
def test_a_sign_takes_every_value_at_its_jump(push, is_stable):
    """ẋ₂ holds push·(1 − s²)·sign x₂, with s = sign x₁. It acts on the axis x₁ = 0 alone."""
    signs = [["sign", 0], ["sign", 1], ["mul", 3, 3], ["scale", 5, -push], ["const", push - 2]]
    rates = [["add", 6, 7], ["mul", 8, 4], ["scale", 3, -2]]
    claim = by_hand(2, signs + rates, [10, 9], [["const", 1]])
    assert bool(hd.verify(claim, max_boxes=2000)) == is_stable


def test_the_sign_of_something_undefined_proves_nothing():
    """The term 0·sign(log(−1)) is not a number."""
    undefined = [["const", -1], ["log", 5], ["sign", 6], ["scale", 7, 0], ["add", 4, 8]]
    claim = relay(1.0)
    claim = replace(claim, operations=[*claim.operations, *undefined], dynamics=[9])
    assert hd.verify(claim).status == "undecided"


@pytest.mark.parametrize("order", [2, 3])
def test_the_rate_is_enclosed(order):
    """For Levant's differentiator, with any polynomial as T, on boxes at and across the jump."""
    rng, gains, finite = random.Random(order), [2, 2.12, 1.1][-order:], 0
    r = [mp.mpf(order - i) for i in range(order)]
    operations, dynamics = [], []
    for i, gain in enumerate(gains, start=1):
        first = order + 1 + len(operations)
        power = ["power", 0, f"{order - i}/{order}"] if i < order else ["sign", 0]
        operations += [power, ["scale", first, -gain], ["add", i, first + 1]]
        dynamics.append(first + 2)
    system = {"operations": operations, "dynamics": dynamics, "input_bound": 0.7}
    system |= {"state_weights": [str(int(weight)) for weight in r], "start": None}
    for _ in range(30):
        params, phi = random_storage(rng, order, "polynomial")
        prover = inequalities_of(super_twisting(storage="polynomial", params=params, **system))
        region = tuple(random_interval(rng, [0.5, rng.random()]) for _ in range(order - 1))
        chart, cell = rng.randrange(2), rng.choice(prover.rate.cells)
        rate = prover.rate.motion(prover.charts[chart].jet(region), cell, len(region)).rate

        angles, tau = inside(rng, region)
        unit = unit_vector(*angles)
        x = [(-1) ** chart * s * v for s, v in zip(params["scales"], unit, strict=True)]
        gradient = jet_of(extended(phi, params["scales"], r, 1), x)[-1]
        (u, _), (sign, _) = cell
        powers = [*(spow(x[0], weight / order) for weight in r[1:]), sign]
        f = [y - k * z for y, k, z in zip([*x[1:], 0.7 * u], gains, powers, strict=True)]
        assert holds(rate.at(*tau), mp.fdot(gradient, f))
        finite += rate.range().is_finite()
    assert finite > 10


def test_the_accepted_boxes_tile_the_domain():
    claim, ends = super_twisting(), [(-1, -1), (1, 1)]
    cells = {"T > 0": [()], "T <= time": [()], "dT/dt < -1": [*itertools.product(ends, ends)]}
    parts = [
        Part(condition, j) for condition in cells for j in range(2 * len(claim.params["knots"]))
    ]
    whole = [(part, ((-1, 1), *cell)) for part in parts for cell in cells[part.condition]]
    assert_tiles(claim, whole)


@pytest.mark.parametrize(
    ("part", "key", "value", "message"),
    [
        (None, "format_version", 2, "needs format_version 3"),
        (None, "time", 0, "time must be positive"),
        (None, "start", [0, 0], "not all 0"),
        (None, "start", [1], "must hold 2 numbers"),
        (None, "input_bound", -1, "must not be negative"),
        (None, "gamma", 1, "'gamma' is unknown"),
        ("system", "degree", "0", "must be negative"),
        ("system", "degree", "-2", "must be negative"),
        ("system", "degree", "-1/2", "not homogeneous"),
        ("system", "state_weights", ["3", "1"], "not homogeneous"),
        ("system", "inputs", 3, "inputs must be 0 to 2"),
        ("system", "dynamics", [5], "a list of 2"),
    ],
)
def test_a_bad_file_is_refused(part, key, value, message, hdiff, tmp_path):
    document = json.loads(SETTLING_FILE.read_text(encoding="utf-8"))
    (document[part] if part else document)[key] = value
    (tmp_path / "bad.json").write_text(json.dumps(document), encoding="utf-8")
    status, out, err = hdiff("verify", tmp_path / "bad.json")
    assert (status, out) == (2, "") and message in err
