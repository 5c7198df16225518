"""Homogeneous systems that are not the built-in differentiator.

The command takes them too: ``hdiff bracket --system tests/support/systems.py:controller``.
"""

import jax
import jax.numpy as jnp
import numpy as np

import hdiff_jax as hd
from hdiff_jax import signed_power


def feedback(k: dict, position: jax.Array, speed: jax.Array) -> jax.Array:
    """Bhat and Bernstein's finite-time law for the double integrator, with the exponent 1/2."""
    return -k["k1"] * signed_power(position, 1 / 3) - k["k2"] * signed_power(speed, 1 / 2)


def controller(k1: float = 1.0, k2: float = 1.0) -> hd.System:
    """From a disturbing force to the position and the control effort."""
    return hd.System(
        lambda k, x, u: [x[1], feedback(k, *x) + u[0]],
        lambda k, x, u: [x[0], feedback(k, *x)],
        {"k1": k1, "k2": k2},
        state_weights=[1.5, 1],
        input_weights=[0.5],
        output_weights=[1.5, 0.5],
        degree=-0.5,
    )


def damped(k1: float) -> hd.System:
    """From a disturbance to both errors. From k₁ = 3 up, a constant one is the worst."""

    def dynamics(k: dict, x: jax.Array, u: jax.Array) -> list:
        return [x[1] - k["k1"] * signed_power(x[0], 2 / 3), u[0] - signed_power(x[0], 1 / 3)]

    weights = {"state_weights": [1.5, 1], "input_weights": [0.5]}
    return hd.System(dynamics, params={"k1": k1}, **weights, degree=-0.5)


def integral_controller() -> hd.System:
    """From a drifting force to the position. The heavy damping leaves a slow manifold."""

    def dynamics(_: None, x: jax.Array, u: jax.Array) -> list:
        position, speed, integral = x
        force = integral - 2 * signed_power(position, 1 / 2) - 5 * signed_power(speed, 2 / 3)
        return [speed, force, u[0] - signed_power(position, 1 / 4) / 2]

    weights = {"state_weights": [2, 1.5, 1], "input_weights": [0.5], "output_weights": [2]}
    return hd.System(dynamics, lambda _, x, u: x[0], **weights, degree=-0.5)


def extended_observer() -> hd.System:
    """From the noise and the drift of a disturbance to the error of its estimate."""

    def dynamics(_: None, x: jax.Array, u: jax.Array) -> jax.Array:
        corrections = np.array([3, 3, 1]) * signed_power(x[0] + u[0], np.array([0.8, 0.6, 0.4]))
        return jnp.array([x[1], x[2], u[1]]) - corrections

    weights = {"state_weights": [1, 0.8, 0.6], "input_weights": [1, 0.4], "output_weights": [0.6]}
    return hd.System(dynamics, lambda _, x, u: x[2], **weights, degree=-0.2)


def filtered_differentiator(k1: float = 2.45, k2: float = 1.73, a: float = 3.0) -> hd.System:
    """The errors at d = −1/2, when the second correction sees the innovation through a filter."""

    def dynamics(k: dict, x: jax.Array, u: jax.Array) -> list:
        (e1, e2, filtered), (noise, disturbance) = x, u
        return [
            e2 - k["k1"] * signed_power(e1 + noise, 2 / 3),
            disturbance - k["k2"] * signed_power(filtered, 1 / 3),
            k["a"] * signed_power(e1 + noise - filtered, 2 / 3),
        ]

    return hd.System(
        dynamics,
        lambda k, x, u: x[1],
        {"k1": k1, "k2": k2, "a": a},
        state_weights=[1.5, 1, 1.5],
        input_weights=[1.5, 0.5],
        output_weights=[1],
        degree=-0.5,
    )


def by_hand(d: float, L: float, units: tuple = (30.0, 0.02)) -> hd.System:
    """The usual differentiator's errors, in reverse order and in other units."""
    k1, k2 = hd.Differentiator(d, L=L).gains
    params = {"d": d, "k1": k1, "k2": k2, "units": np.array(units)}
    weights = {"state_weights": [1, 1 - d], "input_weights": [1 - d, 1 + d], "output_weights": [1]}
    return hd.System(_errors, _speed_error, params, **weights, degree=d)


def _errors(k: dict, x: jax.Array, u: jax.Array) -> jax.Array:
    (e1, e2), d = x[::-1] / k["units"], k["d"]
    first = e2 - k["k1"] * signed_power(e1 + u[0], 1 / (1 - d))
    second = u[1] - k["k2"] * signed_power(e1 + u[0], (1 + d) / (1 - d))
    return jnp.array([second, first]) * k["units"][::-1]


def _speed_error(k: dict, x: jax.Array, u: jax.Array) -> jax.Array:
    return x[0] / k["units"][1]


def random_linear(states: int, inputs: int, seed: int, direct: float = 0.0) -> hd.System:
    """A stable linear system with as many outputs as inputs; ``direct`` scales its feedthrough."""
    random = np.random.default_rng(seed)
    a = random.normal(size=(states, states))
    a -= (np.linalg.eigvals(a).real.max() + random.uniform(0.1, 1)) * np.eye(states)
    b, c, d = (
        random.normal(size=x) for x in [(states, inputs), (inputs, states), (inputs, inputs)]
    )
    weights = {
        f"{k}_weights": [1] * (states if k == "state" else inputs)
        for k in ("state", "input", "output")
    }
    return hd.System(
        _linear, _linear_output, {"A": a, "B": b, "C": c, "D": direct * d}, **weights, degree=0
    )


def _linear(m: dict, x: jax.Array, u: jax.Array) -> jax.Array:
    return m["A"] @ x + m["B"] @ u


def _linear_output(m: dict, x: jax.Array, u: jax.Array) -> jax.Array:
    return m["C"] @ x + m["D"] @ u
