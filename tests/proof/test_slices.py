"""The checker of the peak at order 3, against points that are sampled without it.

Each inclusion is tried on rough random sets. Its target is moved until one sampled point is just
outside, which the checker must notice, and then well clear of all, which it must accept.
"""

import dataclasses
import itertools
import json

import jax
import numpy as np
import pytest
from flint import ctx

import hdiff_jax as hd
from hdiff_jax._proof.claim import Claim
from hdiff_jax._proof.peak.sliced_certificate import SlicedCertificate, SlicedSet
from hdiff_jax._proof.peak.sliced_step import Curve
from hdiff_jax._proof.provers import inequalities_of
from hdiff_jax._proof.subdivision import PRECISION, subdivide
from tests.support.paths import FIXTURES

FILE = FIXTURES / "certificate_sliced_v3.json"
NORMALS = np.array([[1, 0.2], [0.3, 1], [-0.8, 0.7], [-1, -0.2], [-0.3, -1], [0.8, -0.7]])
GAINS, DT, NOISE, JERK = (1.2, 0.9, 0.7), 0.8, 0.6, 5.0


def corrections(d, misses):
    """(m, 3): what the real step subtracts from a prediction that misses by so much."""
    with jax.enable_x64(True):
        init, step = hd.stepper(hd.Differentiator(float(d), GAINS), DT)
        return np.asarray(step(init(np.zeros_like(misses)), misses)[1])


def random_set(rng, reach):
    """Each slice is a hexagon round a circle, so that every side touches it."""
    knots = np.r_[0, np.sort(rng.uniform(0, reach, 2)), reach]
    centres = np.r_[[[0, 0]], rng.normal(size=(3, 2))]
    heights = centres @ NORMALS.T + rng.uniform(0.2, 2, (4, 1)) * np.hypot(*NORMALS.T)
    return SlicedSet(knots.tolist(), heights.tolist())


def heights_at(table, e1):
    """(m, 6)."""
    heights = np.array(
        [np.interp(abs(e1), table.knots, side) for side in np.array(table.heights).T]
    )
    return np.where(e1 < 0, np.roll(heights, 3, axis=0), heights).T


def spread(table, count):
    """Values of e₁ all through a set, with its knots."""
    return np.r_[np.linspace(-1, 1, count) * table.knots[-1], table.knots, -np.array(table.knots)]


def coasted_points(claim):
    e1 = spread(claim.invariant, 150)
    heights, points = heights_at(claim.invariant, e1), []
    pairs = [[k, (k + 1) % 6] for k in range(6)]
    vertices = [np.linalg.solve(NORMALS[pair], heights[:, pair].T) for pair in pairs]
    for (k, j), share in itertools.product(pairs, np.linspace(0, 1, 30)):
        e2, e3 = (1 - share) * vertices[k] + share * vertices[j]
        points.append(np.c_[e1 + DT * e2 + DT**2 * e3 / 2, e2 + DT * e3, e3])
    points = np.vstack(points)
    return points[:, 0], points[:, 1:] @ NORMALS.T


def lens_points(claim):
    early, late = (DT / 80 * index for index in np.triu_indices(81))
    e = np.array([(DT**i - 2 * (late**i - early**i)) / n for i, n in ((3, 6), (2, 2), (1, 1))])
    e = JERK * np.c_[e, -e]
    return e[0], e[1:].T @ NORMALS.T


def summed_points(claim):
    a, b = (x.ravel() for x in np.meshgrid(spread(claim.coasted, 200), spread(claim.lens, 40)))
    return a + b, heights_at(claim.coasted, a) + heights_at(claim.lens, b)


def corrected_points(claim):
    # Each value of the miss, with values of e₁ from which the noise can make it.
    misses = np.linspace(-1, 1, 401) * (claim.predicted.knots[-1] + NOISE)
    g = np.repeat(corrections(claim.d, misses), 41, axis=0)
    e1 = np.add.outer(misses, np.linspace(-NOISE, NOISE, 41)).ravel()
    inside = abs(e1) <= claim.predicted.knots[-1]
    return (e1 - g[:, 0])[inside], (heights_at(claim.predicted, e1) - g[:, 1:] @ NORMALS.T)[inside]


# For each check: its target, and the values of e₁ and heights of points that this must hold.
STAGES = {
    "coasting": ("coasted", coasted_points),
    "lens": ("lens", lens_points),
    "sum": ("predicted", summed_points),
    "correction": ("invariant", corrected_points),
}


def random_claim(rng, pieces):
    reaches = {"invariant": 2, "coasted": 2, "lens": 1, "predicted": 3}
    return SlicedCertificate(
        **{key: random_set(rng, reach) for key, reach in reaches.items()},
        **{"peak": 1, "gains": GAINS, "noise": NOISE, "jerk": JERK, "dt": DT, "output": 2},
        d=rng.choice([-1, -0.6, 0.3]),
        normals=NORMALS.tolist(),
        innovations=(0, *np.geomspace(1e-6 if pieces > 4 else 0.05, 4, pieces)),
    )


def passes(claim, check):
    with ctx.workprec(PRECISION):
        prover = inequalities_of(claim)
        strips = [strip for strip in prover.domain() if strip.part.condition == check]
    return subdivide(prover, strips, 10**6, 60).failure is None


def fitted(target, e1, heights, room):
    """The target with all heights moved alike, until the points have that much room."""
    shift = (heights - heights_at(target, e1)).max() + room
    return SlicedSet(target.knots, (np.array(target.heights) + shift).tolist())


@pytest.mark.parametrize("check", STAGES)
def test_an_inclusion_fails_if_one_point_is_outside(check):
    rng, (key, sample) = np.random.default_rng(0), STAGES[check]
    for _ in range(12):
        claim = random_claim(rng, pieces=rng.choice([2, 4, 12]))
        e1, heights = sample(claim)
        # Long pieces reach much further than the corrections do.
        vast = SlicedSet((0, 999), [[999] * 6] * 2)
        assert passes(dataclasses.replace(claim, **{key: vast}), check)
        for _ in range(10):
            knots, rows = random_set(rng, abs(e1).max())
            target = SlicedSet([*knots, 999], [*rows, [999] * 6])
            tight = fitted(target, e1, heights, -1e-9)
            assert not passes(dataclasses.replace(claim, **{key: tight}), check)


@pytest.mark.parametrize("check", STAGES)
def test_an_inclusion_holds_with_some_room_unless_the_target_is_short(check):
    rng, (key, sample) = np.random.default_rng(1), STAGES[check]
    claim = random_claim(rng, pieces=60)
    e1, heights = sample(claim)
    target = fitted(random_set(rng, 1.05 * abs(e1).max()), e1, heights, 0.15)
    assert passes(dataclasses.replace(claim, **{key: target}), check)
    short = SlicedSet((0, 0.999 * abs(e1).max()), [[99] * 6] * 2)
    assert not passes(dataclasses.replace(claim, **{key: short}), check)


@pytest.mark.parametrize("d", [-1, -0.9, -0.4, 0, 0.3])
@pytest.mark.parametrize(("low", "high"), [(0, 0.3), (1e-4, 0.5), (0.5, 0.6), (1, 30)])
def test_a_piece_holds_the_corrections_of_the_real_step(d, low, high):
    with ctx.workprec(PRECISION):
        start, end, slack = np.array(Curve(d, GAINS, DT).piece(low, high), dtype=float)
    misses = np.linspace(start[:2].sum(), end[:2].sum(), 401)
    g = corrections(d, misses)
    chord = start + np.outer((g[:, 0] - start[1]) / (end[1] - start[1]), end - start)
    assert (abs(np.c_[misses - g[:, 0], g] - chord) <= slack + 1e-9).all()


def test_the_stored_certificate_is_proved_and_saved_unchanged(hdiff_json, tmp_path):
    found = hdiff_json("verify", FILE)
    assert (found["status"], found["kind"], found["order"]) == ("proved", "sliced_peak", 3)
    Claim.load(FILE).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(FILE.read_text())


def test_each_false_part_of_a_claim_is_refuted():
    claim = Claim.load(FILE)
    knots, heights = map(np.array, claim.invariant)
    moved = heights + np.outer(knots > 0, 9 * np.array(claim.normals)[:, 0])
    lowered = SlicedSet(claim.coasted.knots, (np.array(claim.coasted.heights) - 1e-5).tolist())
    for change, fails in (
        ({"peak": 0.999999 * claim.peak}, "set <= peak"),
        ({"output": 1}, "set <= peak"),
        ({"invariant": SlicedSet(knots, moved.tolist())}, "at rest"),
        ({"noise": 1.01 * knots[-1]}, "at rest"),
        ({"innovations": claim.innovations[:3]}, "cover every miss"),
        ({"jerk": 1.01}, "enclosure of the lens"),
        ({"noise": 1.1}, "invariance"),
        ({"predicted": claim.coasted}, "sum with the lens"),
        ({"coasted": lowered}, "coasting"),
    ):
        verdict = hd.verify(dataclasses.replace(claim, **change), workers=1)
        assert verdict.status == "refuted" and fails in verdict.counterexample.fails


def test_the_innovations_must_cover_the_noise_too():
    claim = Claim.load(FILE)
    with ctx.workprec(PRECISION):
        miss = float(Curve(claim.d, claim.gains, claim.dt).miss(claim.innovations[-1]))
    for spare, verdict in ((1.01, True), (0.99, False)):
        predicted = SlicedSet((0, miss - spare * claim.noise), claim.predicted.heights[:2])
        assert passes(dataclasses.replace(claim, predicted=predicted), "shape") == verdict


TWICE_ROUND = [[1, 0], [-1, 1], [0, -1], [-1, 0], [1, -1], [0, 1]]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"d": 0.5}, "three gains"),
        ({"output": 3}, "output must be"),
        ({"dt": None}, "dt must be a number"),
        ({"normals": NORMALS[::-1].tolist()}, "anticlockwise"),
        ({"normals": TWICE_ROUND}, "anticlockwise"),
        ({"normals": (NORMALS + 0.01).tolist()}, "opposites"),
        ({"innovations": (0.1, 9)}, "from 0"),
        ({"innovations": (0, 9, 1)}, "increase"),
        ({"lens": SlicedSet((0, 1), [[1] * 6])}, "for each knot"),
        ({"lens": SlicedSet((0, 1), [[1] * 6, [1] * 5])}, "6 numbers"),
        ({"lens": SlicedSet((0, 1), [[1, 1, 1, 1, 1, 2]] * 2)}, "mirror image"),
    ],
)
def test_malformed_claims_are_refused(change, cause):
    with pytest.raises(hd.InputError, match=cause):
        dataclasses.replace(random_claim(np.random.default_rng(0), 2), **change)
