"""A claim is proved only if the accepted boxes tile its whole domain, each point once."""

import itertools
import math
import os
from dataclasses import replace
from fractions import Fraction

import loky
import pytest
from flint import arb, ctx, fmpq

from hdiff_jax import Certificate, ConvergenceError, verify
from hdiff_jax._proof import subdivision, workers
from hdiff_jax._proof.gain.value_function import ValueFunction
from hdiff_jax._proof.provers import inequalities_of
from hdiff_jax._proof.subdivision import HOLDS, PRECISION, STUCK, Part, Strip, subdivide
from tests.support.certificates import LYAPUNOV_FILE, SPLINE_FILE, lag_claim, paper, two_input_claim
from tests.support.paths import FIXTURES
from tests.support.tiling import InThisProcess, assert_tiles, corners

LINE = (-math.inf, math.inf)
POSITIVE, ALL_NOISE, NO_NOISE = (), (LINE,), ((0, 0),)


@pytest.fixture
def in_small_tasks(monkeypatch):
    monkeypatch.setattr(workers, "_SECONDS_ALONE", 0)
    monkeypatch.setattr(workers, "_SECONDS_PER_TASK", 0.001)


def domain(charts, region, cells):
    parts = [Part("V > 0 and J < 0", j) for j in range(charts)]
    return [(part, (*region, *cell)) for part in parts for cell in (POSITIVE, *cells)]


def test_the_corners_tell_a_tiling_from_a_gap_and_an_overlap():
    square, left = (0, ((0, 2), (0, 2))), (0, ((0, 1), (0, 2)))
    lower, upper = (0, ((1, 2), (0, 1))), (0, ((1, 2), (1, 2)))
    assert corners([left, lower, upper]) == corners([square])
    assert corners([left, lower]) != corners([square]) != corners([left, lower, lower])


def loaded(name, **changes):
    return replace(Certificate.load(FIXTURES / f"certificate_{name}.json"), **changes)


ARC, U = [(-1, 1)], (-1, 1)
ONE_INPUT = [((1, 1), U), ((0, 1), (1, 1)), ((0, 1), (-1, -1))]
TWO_INPUTS = [(*face, U) for face in ONE_INPUT] + [((0, 1), U, (end, end)) for end in U]
KNOTS = len(Certificate.load(SPLINE_FILE).params["knots"])
CLAIMS = {
    "lyapunov": (lambda: loaded("lyapunov_v1"), domain(2, ARC, [ALL_NOISE])),
    "no noise": (lambda: loaded("lyapunov_v1", inputs="disturbance"), domain(2, ARC, [NO_NOISE])),
    "spline": (lambda: loaded("spline_v1"), domain(KNOTS, ARC, [ALL_NOISE])),
    "program": (lambda: loaded("program_v2"), domain(1, [(0, 2)], [ALL_NOISE])),
    "polynomial, order 2": (
        lambda: replace(
            paper(0, 1, 1, 1, 4.4),
            storage="polynomial",
            params={"scales": [1, 3], "coefficients": [8.36, -11.823, 16.72]},
        ),
        domain(1, [(0, 1)], [ALL_NOISE]),
    ),
    "polynomial, order 3": (
        lambda: loaded("polynomial_v2"),
        domain(1, [(0, 0.5), (0, 2)], [ALL_NOISE]),
    ),
    "program, order 3": (
        lambda: loaded("program3_v2"),
        domain(1, [(0, 1), (0, 2)], [NO_NOISE]),
    ),
    "one state": (lambda: lag_claim(0.5, 1.01), domain(2, [], ONE_INPUT)),
    "controller": (
        lambda: loaded("system_v2"),
        domain(2 * len(loaded("system_v2").params["knots"]), ARC, ONE_INPUT),
    ),
    "two inputs": (lambda: two_input_claim(1.1), domain(1, [(0, 2)], TWO_INPUTS)),
}


@pytest.mark.parametrize("name", CLAIMS)
def test_the_accepted_boxes_tile_the_domain(name):
    claim, whole = CLAIMS[name]
    assert_tiles(claim(), whole)


@pytest.mark.parametrize("changes", [{}, {"dt": None, "noise": 0.2, "acceleration": 0.2}])
def test_they_do_so_for_a_peak_error(changes):
    claim = loaded("polygon_v2", **changes)
    segments = inequalities_of(claim).sources
    edge = [(Part("edge", j), ((0, 1), LINE)) for j in range(len(segments))]
    assert_tiles(claim, [(Part("shape"), ()), *edge])
    # The segments leave no gap, from one side of the set or its prediction to the other.
    spans = sorted((float(segment.left), float(segment.right)) for segment in segments)
    reached = list(itertools.accumulate((right for _, right in spans), max))
    assert all(left <= end for (left, _), end in zip(spans[1:], reached, strict=False))
    assert spans[0][0] <= claim.e1[0] + (claim.dt or 0) * claim.e2[0]
    assert reached[-1] >= claim.e1[-1] + (claim.dt or 0) * claim.e2[-1]


def test_they_do_so_when_the_work_is_shared(in_small_tasks, monkeypatch):
    monkeypatch.setattr(subdivision, "_MAX_CELLS", 4)
    claim, whole = CLAIMS["spline"]
    assert_tiles(claim(), whole)


def test_shared_work_has_the_same_verdicts_and_budget(monkeypatch, request):
    alone = verify(LYAPUNOV_FILE)
    request.getfixturevalue("in_small_tasks")
    assert verify(LYAPUNOV_FILE, workers=2) == alone
    monkeypatch.setattr(loky, "ProcessPoolExecutor", InThisProcess)
    assert verify(LYAPUNOV_FILE, max_boxes=alone.boxes) == alone
    short = verify(LYAPUNOV_FILE, max_boxes=alone.boxes - 1)
    assert (short.status, short.boxes) == ("undecided", alone.boxes - 1)
    assert verify(loaded("lyapunov_v1", gamma=4.048)).status == "refuted"


def test_a_lost_worker_proves_nothing(in_small_tasks, monkeypatch):
    monkeypatch.setattr(workers, "_task", lambda *_: os._exit(1))
    with pytest.raises(ConvergenceError, match="was ended"):
        verify(LYAPUNOV_FILE, workers=1)


class AllButOnePoint:
    """It holds on every box that leaves out the point 1/3 of one axis, and cannot tell there."""

    def __init__(self, axis):
        self.axis = axis

    def judge_of(self, part, region):
        def judge(cell):
            low, high = (*region, *cell)[self.axis]
            return self.axis if low <= Fraction(1, 3) <= high else HOLDS

        return judge


@pytest.mark.parametrize(
    ("region", "cell"),
    [([(0.0, 1.0)], []), ([], [(0.0, 1.0)]), ([(1.0, 1.0)], [(0.0, 1.0)])],
)
def test_a_box_that_cannot_be_cut_is_not_dropped(region, cell):
    prover = AllButOnePoint(len(region + cell) - 1)
    strip = Strip(Part("all"), tuple(region), [tuple(cell)])
    outcome = subdivide(prover, [strip], 10**4, math.inf)
    assert outcome.failure == STUCK and outcome.boxes < 200


def test_the_proof_covers_both_the_decimals_and_the_floats():
    claim = replace(paper(-0.3, 0.975, 1, 16.72, 4.1), alpha=(2.9, 2.6))
    with ctx.workprec(PRECISION):
        function = ValueFunction(claim)
        system = inequalities_of(replace(lag_claim(0.5, 1), gamma=4.1))
    with ctx.workprec(400):
        for read in (arb, lambda x: arb(fmpq(*Fraction(repr(x)).as_integer_ratio()))):
            d, L, gamma, alpha1, alpha2 = map(read, (-0.3, 0.975, 4.1, 2.9, 2.6))
            assert function.gamma2.contains(gamma**2) and system._gamma_to_p.contains(gamma**2)
            assert function.r[0].contains(1 - d)
            assert all(map(arb.contains, function.gains, (alpha1 * L, alpha2 * L**2)))
    with ctx.workprec(PRECISION):  # L alone, where no other ball hides it
        gain = ValueFunction(replace(claim, alpha=(1, 1))).gains[0]
        assert gain.contains(arb(0.975)) and gain.overlaps(arb("0.975"))
        gain = ValueFunction(replace(claim, L=1)).gains[0]
        assert gain.contains(arb(2.9)) and gain.overlaps(arb("2.9"))
