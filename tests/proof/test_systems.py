"""Proofs for a user's system, against closed forms, matrix inequalities and mpmath."""

import functools
import json
import math
import random
from dataclasses import replace
from types import SimpleNamespace

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import hdiff_jax as hd
from hdiff_jax._gain.certify.user_functions import recorded_system
from hdiff_jax._proof.gain.system_certificate import SystemCertificate
from hdiff_jax._proof.provers import inequalities_of
from tests.support.certificates import SYSTEM_FILE, lag_claim, two_input_claim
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

pytestmark = pytest.mark.usefixtures("precision")


@functools.cache
def controller(a):
    """Bhat and Bernstein's, for the double integrator."""

    def effort(k, x):
        return -k[0] * hd.signed_power(x[0], a / (2 - a)) - k[1] * jnp.sign(x[1]) * abs(x[1]) ** a

    return hd.System(
        dynamics=lambda k, x, u: jnp.array([x[1], effort(k, x) + u[0]]),
        output=lambda k, x, u: jnp.array([x[0], effort(k, x)]),
        params=np.array([1.0, 2.0]),
        state_weights=[2 - a, 1],
        input_weights=[a],
        output_weights=[2 - a, a],
        degree=a - 1,
        p=2,
    )


def unchecked(system, dynamics):
    """With other dynamics, which the system's own checks on samples have not seen."""
    return SimpleNamespace(**{**vars(system), "dynamics": dynamics})


@pytest.mark.parametrize(("a", "p"), [(0.3, 2), (1, 2), (1.7, 2), (math.pi / 4, 2), (0.5, 3.5)])
def test_the_verdict_turns_at_the_gain_of_a_lag(a, p):
    assert hd.verify(lag_claim(a, 1 + 1e-6, p))
    assert hd.verify(lag_claim(a, 1 - 1e-6, p)).status == "refuted"


def test_the_verdict_turns_where_the_matrix_inequality_does():
    assert hd.verify(two_input_claim(1.001))
    assert hd.verify(two_input_claim(0.999)).status == "refuted"


def test_the_command_proves_a_system_from_a_file(hdiff, hdiff_json, tmp_path):
    (tmp_path / "lag.py").write_text(
        "import hdiff_jax as hd\n"
        "lag = hd.System(lambda p, x, u: -p['k'] * hd.signed_power(x, 0.5) + u, lambda p, x, u: x,"
        " {'k': 1.0}, state_weights=[1], input_weights=[0.5], output_weights=[1], degree=-0.5)"
    )
    flags = ("--system", f"{tmp_path}/lag.py:lag", "--param", "k=2", "--out", tmp_path / "c.json")
    assert 0.25 < hdiff_json("certify", *flags)["gamma"] < 0.2525
    (tmp_path / "lag.py").unlink()
    status, out, _ = hdiff("verify", tmp_path / "c.json")
    assert status == 0 and "-2.0*signed_power(x1, 1/2) + u1" in out


def test_three_states_are_refused_before_any_search():
    weights = {"state_weights": [1, 1, 1], "input_weights": [1], "output_weights": [1]}
    system = hd.System(lambda _, x, u: u - x, lambda _, x, u: x[:1], degree=0, **weights)
    with pytest.raises(hd.InputError, match="one or two states"):
        hd.certify(system)


def test_a_system_that_is_worse_on_one_side_is_judged_there():
    for side in (1, -1):  # The gain is 1 on that side, and 1/3 on the other.
        operations = [
            ["scale", 0, -2],
            ["abs", 0],
            ["scale", 3, side],
            ["add", 2, 4],
            ["add", 5, 1],
        ]
        V = {"scales": [1], "operations": [["const", 1]]}
        claim = replace(lag_claim(1, 1), operations=operations, dynamics=[6], params=V)
        assert hd.verify(replace(claim, gamma=1.01))
        assert hd.verify(replace(claim, gamma=0.99)).counterexample.x[0] * side > 0


@pytest.mark.parametrize("storage", ["polynomial", "program"])
def test_the_value_function_is_enclosed_on_every_face_and_chart(storage):
    rng, r, finite = random.Random(storage), [mp.mpf(1.5), mp.mpf(1)], 0
    described = {**recorded_system(controller(0.5))._asdict(), "p": "3"}
    for _ in range(40):
        params, phi = random_storage(rng, 2, storage)
        claim = SystemCertificate(gamma=1.5, storage=storage, params=params, **described)
        inequality, region = inequalities_of(claim), (random_interval(rng, [0, 0.5, rng.random()]),)
        side = random_interval(rng, [0, rng.random()])
        end = rng.choice([-1.0, 1.0])
        cell = rng.choice([((1.0, 1.0), side), ((max(side[0], 0), side[1] + 1e-9), (end, end))])
        chart = rng.randrange(len(inequality.charts))
        J = inequality.value(inequality.charts[chart].jet(region), cell).J

        (t, rho, u), tau = inside(rng, region + cell)
        e = [x * s * (-1) ** chart for x, s in zip(unit_vector(t), params["scales"], strict=True)]
        gradient = jet_of(extended(phi, params["scales"], r, 3.5), e)[2]
        x1, x2, V1, V2 = e[0] * rho**1.5, e[1] * rho, gradient[0] * rho**2, gradient[1] * rho**2.5
        c = -spow(x1, mp.mpf(1) / 3) - 2 * spow(x2, 0.5)
        true = V1 * x2 + V2 * (c + u) + x1**2 + c**6 - 1.5**3 * u**6
        assert holds(J.at(tau[0], tau[2] if rho == 1 else tau[1]), true)
        finite += J.range().is_finite()
    assert finite > 30


def test_rounded_exponents_become_fractions_that_fit_exactly():
    assert ("power", 0, "7/13") in recorded_system(controller(0.7)).operations
    for a in np.random.default_rng(0).uniform(0.2, 1.2, 3):
        V = {"storage": "polynomial", "params": {"scales": [1, 1], "coefficients": [1, 0, 1]}}
        claim = SystemCertificate(gamma=1, p="2", **V, **recorded_system(controller(a))._asdict())
        above, below = map(int, claim.input_weights[0].split("/"))
        assert above / below == pytest.approx(a, abs=1e-13)


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        (lambda k, x, u: jnp.array([x[1], u[0] - hd.signed_power(x[0], 0.333333333)]), "in full"),
        (lambda k, x, u: jnp.array([x[1], u[0] - 1e-30 * x[0]]), "term by term"),
        (lambda k, x, u: jnp.array([x[1], u[0] * (1 + 1e-30 * jnp.sin(x[0]))]), "term by term"),
        (lambda k, x, u: jnp.array([x[1], jnp.where(x[0] == 0, 0, u[0])]), "operation eq"),
        (lambda k, x, u: jnp.array([hd.polar(x, [1.5, 1])[0], u[0]]), "operation eq"),
    ],
)
def test_a_system_that_cannot_be_recorded_is_refused(dynamics, message):
    with pytest.raises(hd.InputError, match=message):
        recorded_system(unchecked(controller(0.5), dynamics))


def test_the_command_prints_the_equations(hdiff, hdiff_json):
    status, out, _ = hdiff("verify", SYSTEM_FILE, "--max-boxes", 1)
    effort = "-1.0*signed_power(x1, 1/3) - 2.0*signed_power(x2, 1/2)"
    assert status == 3 and f"= {effort} + u1" in out and "|y1|^(4/3) + |y2|^(4)" in out
    equations = json.loads(hdiff("verify", SYSTEM_FILE, "--max-boxes", 1, "--json")[1])["equations"]
    assert equations == {"dx1/dt": "x2", "dx2/dt": f"{effort} + u1", "y1": "x1", "y2": effort}


def test_the_printed_equations_mean_what_is_proved():
    def dynamics(_, x, u):
        mixed = (x[0] - 2 * (x[1] + u[0])) * (x[0] + x[1]) / jnp.sqrt(x @ x + u @ u)
        return jnp.array([-3 * (mixed + x[0]) - (x[1] - u[0]), mixed * -2])

    system = unchecked(controller(1), dynamics)
    V = {"storage": "polynomial", "params": {"scales": [1, 1], "coefficients": [1, 0, 1]}}
    names = {"x1": 0.3, "x2": -1.1, "u1": 0.7, "signed_power": spow, "inv": lambda x: 1 / x}
    equations = SystemCertificate(
        gamma=1, p="2", **V, **recorded_system(system)._asdict()
    ).equations()
    for name, formula in equations.items():
        names[name] = eval(formula, names)
    true = dynamics(None, np.array([0.3, -1.1]), np.array([0.7])).tolist()
    assert len(equations) > 4 and [names["dx1/dt"], names["dx2/dt"]] == pytest.approx(true)


def changed(**entries):
    document = json.loads(SYSTEM_FILE.read_text())
    for key, value in entries.items():
        (document if key in document else document["system"])[key] = value
    return document


def with_last(*operations):
    """More operations, of which the last is y₂. The first of them is value 9."""
    known = changed()["system"]["operations"]
    assert len(known) == 6
    return changed(operations=[*known, *operations], outputs=[0, 8 + len(operations)])


BAD_SYSTEMS = {
    "degree": (lambda: changed(degree="-1/3"), "not homogeneous"),
    "nearly": (
        lambda: changed(input_weights=["500000000000000001/" + "1".ljust(19, "0")]),
        "is add",
    ),
    "output weight": (lambda: changed(output_weights=["3/2", "1"]), "outputs have the degrees"),
    "constant": (lambda: with_last(["const", 1], ["add", 2, 9]), "add of degree 1/2 and 0"),
    "sine": (lambda: with_last(["sin", 0], ["mul", 2, 9]), "sin of degree 3/2"),
    "product": (lambda: with_last(["mul", 2, 2]), "degrees (3/2, 1)"),
    "reciprocal": (lambda: with_last(["inv", 2]), "degrees (3/2, -1/2)"),
    "sign": (lambda: with_last(["sign", 2]), "degrees (3/2, 0)"),
    "growth": (lambda: with_last(*[["mul", k, k] for k in range(8, 200)]), "40 digits"),
    "weight 0": (lambda: changed(input_weights=["0"]), "must be positive"),
    "three states": (lambda: changed(state_weights=["1"] * 3), "1 to 2 weights"),
    "one rate": (lambda: changed(dynamics=[1]), "list of 2"),
    "no such value": (lambda: changed(outputs=[0, 99]), "refer to a value"),
    "p": (lambda: changed(p="1"), "differentiable at 0"),
    "a name": (lambda: changed(name="trust me"), "'name' is unknown"),
    "kind": (lambda: changed(kind="os"), "kind must be"),
    "version": (lambda: changed(format_version=1), "keys"),
}


@pytest.mark.parametrize("name", BAD_SYSTEMS)
def test_a_bad_system_gets_a_message(name, hdiff, tmp_path):
    document, message = BAD_SYSTEMS[name]
    (tmp_path / "c.json").write_text(json.dumps(document()))
    status, out, err = hdiff("verify", tmp_path / "c.json")
    assert (status, out) == (2, "") and message in err
