"""Systems whose gain is known: a scalar one in closed form, and linear ones by python-control."""

import control

import hdiff_jax as hd
from hdiff_jax import signed_power

from .systems import random_linear


def decay(k, x, u):
    return -k["k"] * signed_power(x, k["a"]) + u


def state(k, x, u):
    return x


def scalar(a=0.5, k=2.0, dynamics=decay, output=state, **changes):
    options = {"state_weights": [1], "input_weights": [a], "output_weights": [1], "degree": a - 1}
    return hd.System(dynamics, output, {"a": a, "k": k}, **options | changes)


def with_norm(*shape):
    system = random_linear(*shape)
    plant = control.ss(*(system.params[name] for name in "ABCD"))
    return system, control.norm(plant, "inf", tol=1e-9, method="scipy")
