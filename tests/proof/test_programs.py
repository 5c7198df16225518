"""A user's function becomes a program that computes the same, or is refused by name."""

import json
import random
from dataclasses import replace

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from flint import arb, ctx

import hdiff_jax as hd
from hdiff_jax._gain.certify.claims import claim_of
from hdiff_jax._proof.affine import Affine, variables
from hdiff_jax._proof.evaluation import Evaluator
from hdiff_jax._proof.program import MAX_OPERATIONS, Program
from tests.support.enclosures import holds, inside, random_interval, spow
from tests.support.paths import FIXTURES

pytestmark = pytest.mark.usefixtures("precision")

PROGRAM_FILE = FIXTURES / "certificate_program_v2.json"

MEANING = {
    ("scale", 0.1): lambda x: x / 10,
    ("inv",): lambda x: 1 / x,
    ("abs",): abs,
    ("sign",): mp.sign,
    ("power", "1/3"): lambda x: spow(x, mp.mpf(1) / 3),
    ("power", "5/2"): lambda x: spow(x, 2.5),
    ("exp",): mp.exp,
    ("log",): mp.log,
    ("sin",): mp.sin,
    ("cos",): mp.cos,
}


@pytest.mark.parametrize("operation", MEANING, ids=str)
def test_an_operation_encloses_its_value_and_gradient(operation):
    name, *constant = operation
    steps = [["mul", 0, 1], ["add", 2, 0], [name, 3, *constant], ["const", 0.3], ["add", 4, 5]]
    program = Evaluator(Program([*steps, ["mul", 6, 1]], 2))
    rng, finite = random.Random(name), 0

    def f(x, y):
        return (MEANING[operation](x * y + x) + mp.mpf("0.3")) * y

    for _ in range(60):
        box = [random_interval(rng, [0, *(rng.uniform(-1, 2) for _ in "ab")]) for _ in "xy"]
        value, gradient = program.with_gradient(variables(box))
        point, tau = inside(rng, box)
        if all(slope.range().is_finite() for slope in gradient):
            finite += 1
            assert holds(value.at(*tau), f(*point))
            for slope, order in zip(gradient, [(1, 0), (0, 1)], strict=True):
                assert holds(slope.at(*tau), mp.diff(f, point, order))
    assert finite > 15


@pytest.mark.parametrize("singular", [("inv",), ("log",), ("sign",), ("power", "1/3")], ids=str)
@pytest.mark.parametrize("then", MEANING, ids=str)
def test_a_pole_or_a_jump_is_never_hidden(singular, then):
    steps = [[singular[0], 0, *singular[1:]], [then[0], 1, *then[1:]], ["scale", 2, 0]]
    for x in (Affine.between(-1, 2), Affine.between(0, 1), Affine(arb(0))):
        value, (slope,) = Evaluator(Program(steps, 1)).with_gradient([x])
        assert not slope.range().is_finite()
        assert singular[0] in ("sign", "power") or not value.range().is_finite()


def fourier(params, differentiator, e):
    rho, u = hd.polar(e / jnp.array([1.0, differentiator.gains[0]]), differentiator.weights[:2])
    angles = 2 * jnp.arctan2(u[1], u[0]) * jnp.arange(len(params["cos"]))
    phi = params["cos"] @ jnp.cos(angles) + params["sin"] @ jnp.sin(angles)
    return rho ** (2 - differentiator.d) * phi


def recorded(function):
    storage = hd.Storage(lambda params, differentiator, e: function(e))
    with ctx.workprec(53):
        return claim_of(hd.Differentiator(), storage, 1.0).params


M = np.array([[1.0, 2], [-3, 0.5]])
FUNCTIONS = {
    "powers": lambda e: (
        -2 * jnp.sign(e[0]) * jnp.abs(-3 * e[0]) ** 1.5
        + hd.signed_power(-e[1], 0.5) * jnp.cbrt(e[0])
        + e[0] ** 3 / (2 + e[1] ** 2.0) ** 2
        + (-e[1]) ** -2 * jnp.sign(e[1])
        + 2 ** e[0] * jnp.sign(-e[1]) * e[1]
    ),
    "arrays": lambda e: (
        e @ M @ jnp.flip(e)
        + jnp.einsum("bi,bi->b", jnp.outer(e, M[0]), M * e[None])[1]
        + jnp.concatenate([e, e.at[0].set(4.0)])[np.array([2, 1])].prod()
        + jnp.linalg.norm(e)
    ),
    "pieces": lambda e: jnp.where(e[0] > e[1], e.max(), 2 * jnp.minimum(e[0], 0.1)),
    "smooth": lambda e: (
        jnp.tanh(e[0]) * jax.nn.sigmoid(e[1]) + jnp.log1p(e[0] ** 2) - jnp.cos(e[1])
    ),
    "angles": lambda e: jnp.sin(1 - 5 * np.pi * (jnp.arctan2(e[1], e[0]) / np.pi)),
    "norm": lambda e: hd.homogeneous_norm(e, [1.5, 1.0]) ** 2.5,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_program_has_the_value_and_gradient_of_its_function(name):
    program = Evaluator(Program(recorded(FUNCTIONS[name])["operations"], 2))
    points = np.random.default_rng(1).normal(size=(12, 2))
    truth = jax.jit(jax.vmap(jax.value_and_grad(FUNCTIONS[name])))(points)
    for point, value, gradient in zip(points, *map(np.asarray, truth), strict=True):
        V, slopes = program.with_gradient([Affine(arb(x)) for x in point])
        assert [float(x.range()) for x in (V, *slopes)] == pytest.approx([value, *gradient], 1e-10)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda e: jax.lax.erf(e[0]), "operation erf"),
        (lambda e: jnp.floor(e[0]), "operation floor"),
        (lambda e: jax.lax.fori_loop(0, 2, lambda _, x: x * x, e[0]), "operation scan"),
        (lambda e: jnp.arctan2(e[1], e[0]), "atan2"),
        (lambda e: jnp.arctan2(e[1], e[0]) * e[0], "atan2"),
        (lambda e: jnp.arctan2(e[1], e[0]) ** 2, "atan2"),
        (lambda e: jnp.cos(jnp.arctan2(e[1], e[0]) / 2), "atan2"),
        (lambda e: hd.polar(M @ e, [1.5, 1])[0], "polar"),
        (lambda e: hd.polar(e, [1.5, 1])[0] + hd.polar(2 * e, [1.5, 1])[0], "same constants"),
        (lambda e: e[0] ** 1.5, "signed_power"),
    ],
)
def test_what_cannot_be_recorded_is_refused_by_name(function, message):
    with pytest.raises(hd.InputError, match=message):
        recorded(function)


def test_a_family_of_ones_own_is_proved_just_above_its_searched_bound():
    params = {"cos": np.zeros(3), "sin": np.zeros(3)}
    verdict = hd.certify(
        hd.Differentiator(-0.25), hd.Storage(fourier, params, fit="convex"), rtol=0.1
    )
    searched = verdict.estimate.gamma_hat
    assert searched < verdict.gamma < searched * 1.0051
    assert hd.verify(replace(verdict.certificate, gamma=searched * 0.999)).status == "refuted"


def test_the_papers_function_as_a_program_turns_at_the_reference_value():
    built_in = hd.lyapunov(1, 16.72)
    own = hd.Storage(built_in.function, built_in.params, name="mine")
    for step, status in [(1e-6, "proved"), (-1e-6, "refuted")]:
        verdict = hd.certify(hd.Differentiator(L=0.975), own, gamma=4.0480241 * (1 + step))
        assert (verdict.status, verdict.certificate.storage) == (status, "program")


def test_a_function_that_fails_on_one_side_only_is_refuted():
    claim = hd.Certificate.load(PROGRAM_FILE)
    last = len(claim.params["operations"]) + 1
    for side in (1, -1):  # V is lowered where side·e₂ > 0, and is unchanged elsewhere.
        dent = [["scale", 1, side], ["abs", 1], ["add", last + 1, last + 2]]
        dent += [["power", last + 3, "3"], ["scale", last + 4, -0.05], ["add", last, last + 5]]
        params = {**claim.params, "operations": [*claim.params["operations"], *dent]}
        assert hd.verify(replace(claim, params=params)).counterexample.e2 * side > 0


def test_a_function_with_a_jump_is_not_proved():
    claim = hd.Certificate.load(PROGRAM_FILE)
    last = len(claim.params["operations"]) + 1
    jump = [["sign", 0], ["scale", last + 1, 1e-9], ["add", last, last + 2]]
    params = {**claim.params, "operations": [*claim.params["operations"], *jump]}
    assert hd.verify(replace(claim, params=params)).status == "undecided"


@pytest.mark.parametrize(
    ("operations", "message"),
    [
        ([["eval", "1 + 1"]], "'eval', '1 + 1']: the operation must be one of"),
        ([["add", 0, 2]], "from 0 to 1"),
        ([["add", 0, -1]], "from 0 to 1"),
        ([["add", 0, True]], "from 0 to 1"),
        ([["add", 0, ["add", 0, 1]]], "from 0 to 1"),
        ([["abs", 0, 1]], "takes 1 operands"),
        ([["const", "nan"]], "must be a number"),
        ([["power", 0, 0.5]], "must be a fraction"),
        ([["power", 0, "1e999999999"]], "must be a fraction"),
        ([["power", 0, "1/0"]], "must be a fraction"),
        ([["power", 0, "-2"]], "must be positive"),
        ([[]], "must be one of"),
        ([], "list of 1 to"),
        ([["abs", 0]] * (MAX_OPERATIONS + 1), str(MAX_OPERATIONS)),
    ],
    ids=lambda x: str(x)[:30],
)
def test_a_bad_program_gets_a_message(operations, message, hdiff, tmp_path):
    document = json.loads(PROGRAM_FILE.read_text())
    document["storage"]["params"]["operations"] = operations
    (tmp_path / "c.json").write_text(json.dumps(document))
    status, out, err = hdiff("verify", tmp_path / "c.json")
    assert (status, out) == (2, "") and message in err
