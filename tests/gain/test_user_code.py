"""What a user's function may do: read globals, hold a model or float32 constants, but not jump."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hdiff_jax as hd
from hdiff_jax import Status, signed_power
from hdiff_jax._gain.storage.continuity import find_jump

LINEAR = {"state_weights": [1], "input_weights": [1], "degree": 0}


def lag_gain(rate, c):
    """For ẋ = u − rate·x and V = c·x², J is a quadratic form that is singular at this γ."""
    return c / np.sqrt(2 * c * rate - 1)


def test_the_search_follows_a_changed_variable():
    rate, c = 2.0, 1.0

    def dynamics(k, x, u):
        return u - k["k"] * rate * x

    def made():
        return hd.System(dynamics, params={"k": 1.0}, **LINEAR)

    first, square = made(), hd.Storage(lambda _, system, x: c * x[0] ** 2)
    assert hd.search_gain(first, square).gamma_hat == pytest.approx(lag_gain(2, 1))
    rate = 0.75
    assert hd.search_gain(first, square).gamma_hat == pytest.approx(lag_gain(0.75, 1))
    with pytest.raises(hd.InputError, match=r"have changed.*system\.replace"):
        jax.jit(hd.search_gain)(first, square)
    rate = 2.0
    assert hd.search_gain(made(), square).gamma_hat == pytest.approx(lag_gain(2, 1))
    c = 3.0
    assert hd.search_gain(first, square).gamma_hat == pytest.approx(lag_gain(2, 3))


@pytest.mark.slow
def test_sweeps_fits_and_gradients_follow_a_changed_variable():
    constants = np.array([2.0, 1.0])
    system = hd.System(lambda k, x, u: u - k["k"] * constants[0] * x, params={"k": 1.0}, **LINEAR)
    square = hd.Storage(lambda _, system, x: constants[1] * x[0] ** 2)

    def gamma(k):
        return hd.search_gain(system.replace(k=k), square).gamma_hat

    for rate, c in (2.0, 1.0), (0.75, 3.0):
        constants = np.array([rate, c])
        swept = hd.sweep(system, square, over={"k": [1, 2]}).gamma_hat
        np.testing.assert_allclose(swept, lag_gain(rate * np.array([1, 2]), c), 1e-7)
        assert 1 / rate <= hd.estimate_gain(system).gamma_hat <= 1.02 / rate
        slope = jax.jit(jax.grad(gamma))(1.0)
        assert slope == pytest.approx(-rate * lag_gain(rate, c) ** 3 / c, rel=1e-4)


def test_a_changed_system_is_checked_and_read_again():
    power, shift = 1.0, 0.0
    system = hd.System(lambda k, x, u: u - signed_power(x + shift * u, power), **LINEAR)
    assert system.replace()._digest == system._digest
    shift = 0.5
    assert len(system.replace().found_cusps[0]) == len(system.found_cusps[0]) + 1
    power = 0.5
    with pytest.raises(hd.InputError, match="not homogeneous"):
        hd.search_gain(system, hd.polynomial(2))


@pytest.mark.slow
def test_a_storage_function_may_enclose_a_traced_variable():
    system = hd.System(lambda k, x, u: u - 2 * x, **LINEAR)

    def gamma(c):
        return hd.search_gain(system, hd.Storage(lambda _, system, x: c * x[0] ** 2)).gamma_hat

    assert jax.jit(gamma)(3.0) == pytest.approx(lag_gain(2, 3))


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Model:
    """Like an Equinox module, it has leaves that are not numbers."""

    weight: float
    activation: object = jnp.abs
    kind: str = "plain"
    inference: bool = True

    def __call__(self, x):
        assert self.inference is True and self.kind == "plain"
        return self.activation(self.weight) * x


def modelled():
    system = hd.System(lambda model, x, u: u - model(x), params=Model(2.0), **LINEAR)
    return system, hd.Storage(lambda model, _, x: model(x[0] ** 2), Model(3.0))


def test_static_leaves_stay_out_of_every_transformation():
    system, storage = modelled()
    assert jax.tree.leaves(storage) == [3.0]
    for tree in system, storage:
        for placeholder in None, object(), 0:
            mapped = jax.tree.map(lambda _, x=placeholder: x, tree)
            assert mapped.params.activation is jnp.abs and mapped.params.weight is placeholder
        assert jax.tree.structure(jax.tree.map(lambda _: object(), tree)) == jax.tree.structure(
            tree
        )
    slopes = jax.grad(lambda *given: hd.search_gain(*given).gamma_hat, (0, 1))(system, storage)
    weights = [slope.params.weight for slope in slopes]
    np.testing.assert_allclose(weights, [-9 / 11**1.5, 5 / 11**1.5], 1e-4)


@pytest.mark.slow
def test_models_are_tuned_swept_and_reported(hdiff_json, tmp_path):
    system, storage = modelled()
    tuned = hd.tune(system, storage, free=["weight", "storage"], bounds=(1, 4))
    assert tuned.gamma_hat == pytest.approx(0.25, rel=0.01)
    assert tuned.storage.params(1.0) == pytest.approx(0.25, rel=0.1)
    swept = hd.sweep(system, storage, over={"weight": [1, 2]}, out=tmp_path / "table.csv")
    np.testing.assert_allclose(swept.gamma_hat, lag_gain(np.array([1, 2]), 3), 1e-7)
    assert hd.certify(system, storage)
    (tmp_path / "mine.py").write_text(f"from {__name__} import modelled\ns, v = modelled()\n")
    found = hdiff_json(
        "gain", "--system", tmp_path / "mine.py:s", "--storage", tmp_path / "mine.py:v"
    )
    assert (found["system"], found["params"]) == ({"weight": 2}, {"weight": 3})


@pytest.mark.slow
def test_an_equinox_network_is_trained():
    eqx = pytest.importorskip("equinox")

    def value(net, system, e):
        rho, u = hd.polar(e / system.scales, system.state_weights)
        return rho ** (2 - system.degree) * jnp.exp(net(jnp.outer(u, u).ravel()))

    net = eqx.nn.MLP(4, "scalar", 8, 1, jnp.tanh, key=jax.random.key(0), dtype=np.float32)
    family = hd.Storage(value, net, fit="descent")
    tuned = hd.tune(hd.Differentiator(L=0.975), family, free="storage", steps=100)
    assert 1.8542 < tuned.gamma_hat < 4 and tuned.storage.params.activation is jnp.tanh


@pytest.mark.parametrize("place", ["constant", "scalar", "params", "weights"])
def test_a_float32_exponent_is_homogeneous_enough(place):
    single = np.float32(0.3)
    array = jnp.array([single])
    dynamics = {
        "constant": lambda k, x, u: u - signed_power(x, array),
        "scalar": lambda k, x, u: u - signed_power(x, float(single)),
        "params": lambda k, x, u: u - signed_power(x, k),
        "weights": lambda k, x, u: u - signed_power(x, 0.3),
    }[place]
    given = {"state_weights": [1], "input_weights": array if place == "weights" else [0.3]}
    system = hd.System(dynamics, params=single if place == "params" else 1.0, **given, degree=-0.7)
    assert system.why_no_gain is None
    with pytest.raises(hd.InputError, match="not homogeneous"):
        hd.System(dynamics, params=system.params, **given, degree=-0.7001)


def test_without_float32_the_check_stays_strict():
    with pytest.raises(hd.InputError, match=r"not homogeneous.*in full"):
        hd.System(lambda k, x, u: u - signed_power(x, 1.0000001), **LINEAR)


@pytest.mark.slow
def test_a_float32_exponent_in_a_storage_function():
    built_in, power = hd.lyapunov(1, 16.72), jnp.array(1 / 3, np.float32)

    def value(_, system, e):
        return signed_power(built_in(system, e) ** 3, power)

    found = hd.estimate_gain(hd.Differentiator(L=0.975), hd.Storage(value))
    assert found.gamma_hat == pytest.approx(4.0480241, rel=1e-5)


def slope_of(e):
    return e[1] / e[0]


BROKEN = {
    "arctan": lambda e: 3.2 + 2 * jnp.arctan(slope_of(e)),
    "tiny": lambda e: 2 + jnp.sin(3 * jnp.arctan2(e[1], e[0])) ** 2 + 1e-5 * (slope_of(e) > 0.3),
    "diagonal": lambda e: 2.0 + (abs(slope_of(e)) > 1),
    "stairs": lambda e: 2 + jnp.round(1e13 * e[0] ** 2 / (e @ e)) / 1e13,
    "stopped": lambda e: 2 + 0.01 * jax.lax.stop_gradient(e[0] ** 2 / (e @ e)),
}
CONTINUOUS = {
    "kinks": lambda e: jnp.abs(e).max() ** 2 / (e @ e),
    "cusp": lambda e: 1 + (abs(e[0] - 0.3 * e[1]) / jnp.linalg.norm(e)) ** 1.01,
    "steep": lambda e: 2 + jnp.tanh(1e5 * (e[0] ** 2 / (e @ e) - 0.4)),
    "wiggly": lambda e: 2 + jnp.cos(400 * jnp.arctan2(e[1], e[0])),
}


@pytest.mark.parametrize("order", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (3, 4))])
def test_jumps_and_false_slopes_are_told_from_kinks_and_steep_rises(order):
    shapes = BROKEN | CONTINUOUS

    def value(index, system, e):
        return e @ e * jax.lax.switch(index.astype(int), list(shapes.values()), e)

    system = hd.Differentiator(0.0, order=order)
    for index, name in enumerate(shapes):
        jump = find_jump(hd.Storage(value, np.float64(index)), system)
        assert bool(jump.found) == (name in BROKEN), name


JUMPING = hd.Storage(lambda c, _, e: c * (e @ e) * BROKEN["arctan"](e), 1.0)


@pytest.mark.parametrize("fit", [None, "convex", "descent"])
def test_a_jump_is_refused_with_its_place(fit):
    with pytest.raises(hd.InputError, match=r"jumps at e = \[-?0\.0, "):
        hd.estimate_gain(hd.Differentiator(0, (0.1, 1)), dataclasses.replace(JUMPING, fit=fit))


@pytest.mark.slow
def test_a_jump_that_comes_later_gives_no_bound():
    light = hd.Differentiator(0, (0.1, 1))
    found = hd.search_gain(light, JUMPING)
    assert (found.status, found.gamma_hat) == (Status.NOT_CONTINUOUS, np.inf)

    def value(c, _, e):
        turn = jnp.arctan(slope_of(e))
        terms = [e[0] ** 2, e[0] * e[1], e[1] ** 2, e @ e * turn]
        return c @ jnp.array(terms[: len(c)])

    class Growing(hd.Storage):
        def grow(self, system, e, weights):
            return self.with_params(np.zeros(4)) if len(self.params) == 3 else None

    with pytest.raises((hd.InputError, hd.ConvergenceError), match=r"jumps|no storage function"):
        hd.estimate_gain(light, Growing(value, np.zeros(3), fit="convex"))
