"""What is found out about a user's system by evaluating it: its faults, and its scales."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.homogeneous.algebra import abs_power
from hdiff_jax._core.precision import as_arrays
from hdiff_jax._core.tracing.traces import first_line
from hdiff_jax._core.tracing.user_code import program_digest, tolerance

_SAMPLES = 64
# A degree rᵢ + d this close to 0 is 0: it is the rounding in a sum such as 0.3 − 0.1·3.
_ROUNDING = 1e-13


def call(system: Any, name: str, x: Array, u: Array) -> Array:
    """The user's function ``name`` at one point, as a vector."""
    return jnp.atleast_1d(jnp.asarray(getattr(system, name)(system.params, x, u), float))


def dynamics_and_output(system: Any, x: Array, u: Array) -> tuple[Array, Array]:
    """ẋ and y at one point."""
    return call(system, "dynamics", x, u), call(system, "output", x, u)


@jax.jit
def responses(system: Any, x: Array, u: Array) -> tuple[Array, Array, Array]:
    """ẋ, y and the cost Σ|yᵢ|^(p/rᵢ), for rows of states and inputs."""

    def at(x: Array, u: Array) -> tuple[Array, Array, Array]:
        y, velocity = call(system, "output", x, u), call(system, "dynamics", x, u)
        return velocity, y, abs_power(y, system.p / system.output_weights).sum()

    return jax.vmap(at)(x, u)


def samples(system: Any) -> tuple[Any, Any]:
    """Scattered states and inputs, of the system's scales."""
    random = np.random.default_rng(0)
    scales = system.scales, system.input_scales
    x, u = (random.uniform(-1, 1, (_SAMPLES, len(s))) * s[None] for s in scales)
    return x, u


def check_form(system: Any) -> None:
    """Raise unless the functions can be traced and fit the weights, and the rates are bounded."""
    point = np.ones(system.order), np.ones(len(system.input_weights))
    for name, weights in ("dynamics", "state"), ("output", "output"), ("cusps", None):
        if name == "cusps" and system.cusps is None:
            continue
        try:
            shape = jax.eval_shape(functools.partial(call, system, name), *point).shape
        except Exception as error:
            raise InputError(
                f"{name} must be a JAX function (params, x, u) of vectors, but tracing it failed: "
                f"{first_line(error)}"
            ) from error
        try:
            getattr(system, name)(system.params, *point)
        except Exception as error:
            # JAX would take the last entry for one past the end. Other errors are NumPy's own.
            if isinstance(error, IndexError):
                raise InputError(
                    f"{name} reads past the end of a vector ({error}): x has {len(point[0])} "
                    f"entries and u has {len(point[1])}, one for each weight, counted from 0"
                ) from None
        count = len(getattr(system, f"{weights}_weights")) if weights else shape[0]
        if shape != (count,):
            raise InputError(
                f"{name} returns the shape {shape}, but there are {count} {weights}_weights"
            )
    degrees = system.state_weights + system.degree
    if degrees.min() < -_ROUNDING:
        raise InputError(
            "no state's weight plus the degree may be negative, or that state's rate is unbounded "
            f"near the origin; they are {degrees.tolist()}. Check the weights and the degree"
        )


def why_no_gain(system: Any) -> str | None:
    """The reason why a system with these weights and this degree has no gain, if there is one."""
    degrees = system.state_weights + system.degree
    settle = "For the time that it takes to settle, use `hdiff settle` or settling_time"
    if system.input_weights.min() == 0:
        return (
            "the system has no gain, since an input of weight 0 has no homogeneous norm. "
            f"{settle}; for a gain, move the degree a little, so that every weight is positive"
        )
    if degrees.min() <= _ROUNDING:
        return (
            "the system has no gain, since its dynamics are not continuous: a state's weight plus "
            f"the degree is 0. {settle}; for a gain, move the degree a little"
        )
    if degrees.max() >= system.p:
        return (
            f"a state's weight plus the degree is {degrees.max():g}, which is not below p = "
            f"{system.p:g}: short pulses could then move that state at no cost. Raise p, or divide "
            "all weights and the degree by one number"
        )
    return None


def digest(system: Any) -> str:
    """What the functions compute now. It changes with a global or an enclosed variable."""
    functions = [f for f in (system.dynamics, system.output, system.cusps) if f is not None]
    point = np.ones(system.order), np.ones(len(system.input_weights))
    return program_digest(lambda *at: [f(*at) for f in functions], system.params, *point)


@jax.jit
def symmetry_faults(system: Any) -> tuple[Array, Array]:
    """For each entry of (ẋ, y): whether it is not homogeneous, and whether it is not odd."""
    x, u = samples(system)
    log_kappa = np.linspace(-4, 4, len(x))[:, None]
    weights = system.state_weights, system.input_weights
    points = (
        jnp.concatenate([a, a * jnp.exp(log_kappa * r[None]), -a])
        for a, r in zip((x, u), weights, strict=True)
    )
    here, there, opposite = jnp.hstack(responses(system, *points)[:2]).reshape(3, len(x), -1)
    degrees = jnp.concatenate([system.state_weights + system.degree, system.output_weights])
    share = tolerance(dynamics_and_output, system, x[0], u[0])
    limit = share * jnp.abs(here).max(axis=0)
    # The sign of an output does not matter.
    is_rate = np.arange(len(degrees))[None] < system.order
    mirrored = jnp.where(is_rate, -opposite, jnp.copysign(opposite, here))
    inhomogeneous, uneven = (
        ~(jnp.abs(here - other).max(axis=0) <= limit)
        for other in (there * jnp.exp(-log_kappa * degrees[None]), mirrored)
    )
    return inhomogeneous, uneven


def check_symmetries(system: Any) -> None:
    """Raise unless the system is homogeneous and odd at scattered points."""
    system = as_arrays(system)
    inhomogeneous, uneven = map(np.asarray, symmetry_faults(system))
    if not (inhomogeneous | uneven).any():
        return
    if not all(np.isfinite(a).all() for a in responses(system, *samples(system))):
        raise InputError(
            "the system returns NaN or infinity; for powers of negative numbers use signed_power"
        )
    i, n = int((inhomogeneous if inhomogeneous.any() else uneven).argmax()), system.order
    entry = f"dynamics[{i}]" if i < n else f"output[{i - n}]"
    if inhomogeneous.any():
        degree = np.append(system.state_weights + system.degree, system.output_weights)[i]
        raise InputError(
            f"the system is not homogeneous: when x and u are dilated by k with the weights "
            f"{system.state_weights.tolist()} and {system.input_weights.tolist()}, {entry} must "
            f"grow by k**{degree:g}. Check its exponents, the weights and the degree; "
            "write them in full (1/3, not 0.333), and cast nothing to float32"
        )
    raise InputError(
        f"the system is not odd: {entry} must only change its sign when x and u both do. The "
        "search relies on that symmetry; use signed_power for powers"
    )


def balance(system: Any) -> dict[str, Any]:
    """Scales at which the states move about equally fast, and the inputs matter as much.

    They make the rates, the inputs' effect and the cost small together, as the balancing of a
    matrix does. So they follow any rescaling of the user's coordinates.
    """
    from scipy.optimize import minimize

    system = as_arrays(system)
    z, v = samples(system)

    def sizes(scales: np.ndarray, inputs: np.ndarray) -> tuple[float, float, float]:
        """The mean squares of the scaled rates and of the inputs' effect, and the mean cost."""
        free, _, cost = responses(system, z * scales, 0 * v)
        forced = responses(system, z * scales, v * inputs)[0]
        free, forced = np.asarray(free) / scales, np.asarray(forced) / scales
        return np.mean(free**2), np.mean((forced - free) ** 2), float(np.mean(np.asarray(cost)))

    def imbalance(logs: np.ndarray) -> float:
        # The last term settles states that the inputs do not reach, or the outputs do not see.
        return np.log(sum(sizes(np.exp(logs), system.input_scales))) + 1e-4 * logs @ logs

    logs = minimize(imbalance, np.zeros(system.order), method="Powell", tol=1e-3).x
    r = system.state_weights

    def unevenness(change: np.ndarray) -> float:
        # The rates alone, at the same size, so that the units of u and y do not count.
        moved = np.exp(logs + change - r * np.mean(change / r))
        return np.log(sizes(moved, system.input_scales)[0] + 1e-300) + 0.02 * change @ change

    logs = logs + minimize(unevenness, 0 * logs, method="Powell", tol=1e-3).x
    scales = np.exp(logs - logs[0] * r / r[0])
    rate, _, unit = sizes(scales, system.input_scales)
    trials, input_scales = np.geomspace(1e-12, 1e12, 97), []
    for axis in np.eye(len(system.input_weights)):
        enough = [sizes(scales, size * axis)[1] > rate for size in trials]
        input_scales.append(trials[np.argmax(enough)] if any(enough) else 1.0)
    if not unit > 0:
        raise InputError("the output is zero without input; let it depend on the state")
    return {"scales": scales, "input_scales": np.array(input_scales), "unit": unit}
