"""Reading a user's program for its cusps, or refusing it, and searching next to them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import hdiff_jax as hd
from hdiff_jax import signed_power
from hdiff_jax._core.tracing.switches import Kind, switches
from hdiff_jax._core.tracing.traces import unknown_parameter
from hdiff_jax._gain.certify.trace import Recorder

LINEAR = {"state_weights": [1], "input_weights": [1], "degree": 0}


@jax.custom_vjp
def by_vjp(w):
    return jnp.abs(w)


by_vjp.defvjp(lambda w: (jnp.abs(w), w), lambda w, g: (g * jnp.sign(w),))

# Each has a cusp at w = 0.
SPELLINGS = {
    "signed_power": lambda w: signed_power(w, 0.5),
    "relu": jax.nn.relu,
    "custom_vjp": by_vjp,
    "checkpoint": jax.checkpoint(jax.jit(jnp.cbrt)),
    "copysign": lambda w: jnp.copysign(1.0, w),
    "clip": lambda w: jnp.clip(w, 0, 100),
    "clamp": lambda w: lax.clamp(-100.0, w, 0.0),
    "max": lambda w: jnp.array([w, -w]).max(),
    "argmax": lambda w: jnp.array([1.0, 2.0])[jnp.array([w, -w]).argmax()],
    "sort": lambda w: jnp.sort(jnp.array([w, 0.0]))[0],
    "cond": lambda w: lax.cond(w > 0, jnp.sin, jnp.cos, w),
    "in a branch": lambda w: lax.cond(w > 100, jnp.sin, jnp.abs, w),
    "heaviside": lambda w: jnp.heaviside(w, 0.5),
    "after a solve": lambda w: abs(jnp.linalg.solve(np.eye(2), jnp.array([w, 1.0]))[0]),
    "after an update": lambda w: abs(jnp.ones(2).at[0].add(w - 1)[0]),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_cusp_is_read_in_any_spelling(name):
    def read(x):
        found = switches(lambda c, x: SPELLINGS[name](x[0] - c * x[1]), 0.25, x)
        assert found.unknown == []
        return found.values[found.kinds == Kind.CUSP]

    on, off = np.abs(jax.jit(jax.vmap(read))(np.array([[1.0, 4.0], [1.0, 3.0]])))
    assert ((on == 0) & (off > 0)).any()


# Neither reader may pass over these. Each is the identity at most points.
OPAQUE = {
    "scatter": lambda x: x.at[0].apply(lambda w: jnp.minimum(w, 1e3)),
    "scatter-max": lambda x: x.at[0].max(-1e3),
    "gather": lambda x: x + 0 * x.at[np.array([7])].get(mode="fill", fill_value=1.0),
    "scan": lambda x: lax.fori_loop(0, 2, lambda _, x: -x, x),
    "while": lambda x: lax.while_loop(lambda x: x[0] > 1e3, lambda x: x / 2, x),
    "floor": lambda x: x + jnp.floor(x * x * 1e-9),
    "integer|int64": lambda x: x + (1e-9 * x).astype(int),
    "callback": lambda x: jax.pure_callback(np.copy, x, x, vmap_method="sequential"),
    "reduce_precision": lambda x: lax.reduce_precision(x, 11, 50),
    "cummax": lambda x: lax.cummax(x),
}


@pytest.mark.parametrize("name", OPAQUE)
def test_both_readers_refuse_what_they_do_not_know(name):
    with pytest.raises(hd.InputError, match=f"{name}"):
        trace = Recorder(1)
        trace.call("it", OPAQUE[name], trace.tape.arguments)
    (unknown, *_) = switches(lambda _, x: OPAQUE[name](x), None, jnp.ones(1)).unknown
    assert any(word in unknown for word in name.split("|"))


@pytest.mark.parametrize(
    "function",
    [lambda x: x.astype(np.float32).astype(float), lambda x: 1.0 * (x > 0) @ (1.0 * ~(x > 1))],
)
def test_a_proof_takes_no_other_arithmetic_than_that_of_real_numbers(function):
    trace = Recorder(2)
    with pytest.raises(hd.InputError, match="result of type"):
        trace.call("it", function, trace.tape.arguments)


def test_a_parameter_of_a_later_jax_is_not_understood():
    (equation,) = jax.make_jaxpr(lax.add)(1.0, 2.0).eqns
    assert unknown_parameter(equation.replace(params={"saturate": None})) is None
    assert unknown_parameter(equation.replace(params={"saturate": True})) == "saturate"


def test_an_unreadable_system_needs_its_cusps_named_and_gets_no_proof():
    def dynamics(k, x, u):
        return u - x.at[0].apply(lambda w: 2 * w)

    system = hd.System(dynamics, **LINEAR)
    with pytest.raises(hd.InputError, match=r"scatter with the parameter update_jaxpr.*cusps="):
        hd.estimate_gain(system)
    named = hd.System(dynamics, **LINEAR, cusps=lambda k, x, u: [])
    with pytest.raises(hd.InputError, match="scatter with the parameter update_jaxpr"):
        hd.certify(named, hd.Storage(lambda c, _, x: x[0] ** 2), gamma=1.05)


def test_what_is_done_to_parameters_alone_needs_no_reading():
    found = switches(lambda k, x: jnp.floor(jnp.abs(k)) * x, 2.5, jnp.ones(1))
    assert found.unknown == [] and found.values.size == 0


def test_our_smooth_functions_have_no_cusps_of_their_own():
    assert switches(lambda _, x: hd.polar(x, [1, 2]), None, jnp.ones(2)).unknown == []

    def dynamics(k, x, u):
        return -x + u * abs(x) / hd.homogeneous_norm(jnp.append(x, u), [1, 1])

    assert hd.System(dynamics, **LINEAR).found_cusps == ((),)


def test_a_cusp_that_is_idle_or_doubled_at_the_first_parameters_is_kept():
    def dynamics(k, x, u):
        return u - signed_power(x + k[0] * u, 1.0) - signed_power(x + k[1] * u, 1.0)

    for start in [0.0, 0.0], [1.0, 1.0]:
        assert len(hd.System(dynamics, params=np.array(start), **LINEAR).found_cusps[0]) == 2


def bumps(x, centre, width):
    """Shapes of degree 1 that are |x₁| at x = x₁·centre, and nearly 0 a few widths away from it."""
    off, size = (x[1:] - centre * x[0]) / width, abs(x[0])
    expanded = (x[1:] ** 2 - 2 * centre * x[0] * x[1:] + (centre * x[0]) ** 2).sum() / width**2
    return {
        "tent": lambda: jnp.maximum(size - jnp.abs(off).sum(), 0),
        "dome": lambda: jnp.maximum(size**2 - expanded, 0) / size,
        "pole": lambda: size**3 / (size**2 + expanded),
    }


def cone(shape, order):
    """A constant input ends at x = u·(1, centre), where y = 3u: so the gain is 3 or more."""
    return hd.System(
        lambda k, x, u: u * jnp.append(1, k["centre"]) - x,
        lambda k, x, u: abs(x[0]) + 2 * bumps(x, k["centre"], k["width"])[shape](),
        {"centre": np.full(order - 1, 0.37), "width": 1e-3},
        **LINEAR | {"state_weights": [1] * order, "output_weights": [1]},
    )


@pytest.mark.parametrize(
    ("shape", "order"),
    [
        ("tent", 2),
        pytest.param("dome", 2, marks=pytest.mark.slow),
        pytest.param("pole", 3, marks=pytest.mark.slow),
    ],
)
def test_a_narrow_cone_of_states_is_found(shape, order):
    """On the axis γ = V/√(2V − 9). Without the cone, the worst state would lie well off it."""
    storage = hd.Storage(lambda _, system, x: 5 * x[0] ** 2 + x[1:] @ x[1:] / 2)
    system, random = cone(shape, order), np.random.default_rng(0)
    for width in 1e-3, 1e-4, 1e-5:
        for centre in random.uniform(-2, 2, (4, order - 1)):
            found = hd.search_gain(system.replace(centre=centre, width=width), storage)
            value = 5 + centre @ centre / 2
            expected = value / (2 * value - 9) ** 0.5
            assert found.gamma_hat == pytest.approx(expected, rel=1e-4), (width, centre)


@pytest.mark.slow
def test_the_summary_of_a_users_function_names_the_proof(hdiff, tmp_path):
    (tmp_path / "mine.py").write_text(f"from {__name__} import cone\nsystem = cone('tent', 2)\n")
    status, out, _ = hdiff("gain", "--system", tmp_path / "mine.py:system", "--rtol", 0.05)
    assert status == 0 and "hdiff certify" in out
    assert 3 <= float(out.split("gamma_hat")[1].split()[0]) <= 3.2
    assert "certify" not in hdiff("gain")[1]
