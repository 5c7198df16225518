"""Whether a user's system is what the analysis assumes, found by evaluating it.

The searches cover only half of one sphere of states. That is right only if the system is
homogeneous and odd, so both are tested at scattered points. With the weights r and the degree d,
dilating x and u by κ must multiply ẋᵢ by κ^(rᵢ + d) and yᵢ by κ^rᵢ, and negating them must negate ẋ
and leave each |yᵢ|.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import as_arrays
from hdiff_jax._core.tracing.traces import first_line
from hdiff_jax._core.tracing.user_code import tolerance

from .system_data import FunctionName, SystemData, call, dynamics_and_output, responses, samples

# A degree rᵢ + d this close to 0 is 0: it is the rounding in a sum such as 0.3 − 0.1·3.
_ROUNDING = 1e-13
# The dilations reach this |log κ|: far enough to show a slightly wrong exponent, without overflow.
_LARGEST_LOG_DILATION = 4


class Faults(NamedTuple):
    """For each entry of (ẋ, y), whether it breaks a symmetry."""

    inhomogeneous: Array
    not_odd: Array


def check_form(system: SystemData) -> None:
    """Raise unless the functions can be traced and fit the weights, and the rates are bounded."""
    _check_length("dynamics", _shape(system, "dynamics"), "state", system.order)
    _check_length("output", _shape(system, "output"), "output", len(system.output_weights))
    if system.cusps is not None:
        shape = _shape(system, "cusps")
        if len(shape) != 1:
            raise InputError(f"cusps must return a vector, but it returns the shape {shape}")
    degrees = system.state_weights + system.degree
    if degrees.min() < -_ROUNDING:
        raise InputError(
            "no state's weight plus the degree may be negative, or that state's rate is unbounded "
            f"near the origin; they are {degrees.tolist()}. Check the weights and the degree"
        )


def _shape(system: SystemData, name: FunctionName) -> tuple[int, ...]:
    """The shape that a function returns. It must be traceable, and index within x and u."""
    x, u = np.ones(system.order), np.ones(len(system.input_weights))
    try:
        shape = jax.eval_shape(functools.partial(call, system, name), x, u).shape
    except Exception as error:
        raise InputError(
            f"{name} must be a JAX function (params, x, u) of vectors, but tracing it failed: "
            f"{first_line(error)}"
        ) from error
    # JAX takes the last entry for one past the end, so NumPy's arrays are tried as well.
    try:
        getattr(system, name)(system.params, x, u)
    except IndexError as error:
        raise InputError(
            f"{name} reads past the end of a vector ({error}): x has {len(x)} "
            f"entries and u has {len(u)}, one for each weight, counted from 0"
        ) from None
    except Exception:
        pass  # It needs JAX's own arrays, as for x.at[0], which is no fault.
    return shape


def _check_length(name: FunctionName, shape: tuple[int, ...], weights: str, count: int) -> None:
    if shape != (count,):
        raise InputError(
            f"{name} returns the shape {shape}, but there are {count} {weights}_weights"
        )


def why_no_gain(system: SystemData) -> str | None:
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


@jax.jit
def symmetry_faults(system: SystemData) -> Faults:
    """Compare (ẋ, y) at each of the `samples` with that at a dilation and at the negative of it."""
    x, u = samples(system)
    log_kappa = np.linspace(-_LARGEST_LOG_DILATION, _LARGEST_LOG_DILATION, len(x))[:, None]

    def with_images(points: np.ndarray, weights: np.ndarray) -> Array:
        return jnp.concatenate([points, points * jnp.exp(log_kappa * weights[None]), -points])

    found = responses(
        system, with_images(x, system.state_weights), with_images(u, system.input_weights)
    )
    here, dilated, opposite = jnp.hstack([found.velocity, found.output]).reshape(3, len(x), -1)
    limit = tolerance(dynamics_and_output, system, x[0], u[0]) * jnp.abs(here).max(axis=0)

    def differs(other: Array) -> Array:
        # Written so that NaN differs.
        return ~(jnp.abs(here - other).max(axis=0) <= limit)

    degrees = jnp.concatenate([system.state_weights + system.degree, system.output_weights])
    dilated_back = dilated * jnp.exp(-log_kappa * degrees[None])
    # The sign of an output does not matter.
    is_rate = np.arange(len(degrees))[None] < system.order
    mirrored_back = jnp.where(is_rate, -opposite, jnp.copysign(opposite, here))
    return Faults(inhomogeneous=differs(dilated_back), not_odd=differs(mirrored_back))


def check_symmetries(system: SystemData) -> None:
    """Raise unless the system is homogeneous and odd at scattered points."""
    system = as_arrays(system)
    inhomogeneous, not_odd = map(np.asarray, symmetry_faults(system))
    if not (inhomogeneous | not_odd).any():
        return
    if not all(np.isfinite(values).all() for values in responses(system, *samples(system))):
        raise InputError(
            "the system returns NaN or infinity; for powers of negative numbers use signed_power"
        )
    if inhomogeneous.any():
        i = int(inhomogeneous.argmax())
        degree = np.append(system.state_weights + system.degree, system.output_weights)[i]
        raise InputError(
            f"the system is not homogeneous: when x and u are dilated by k with the weights "
            f"{system.state_weights.tolist()} and {system.input_weights.tolist()}, "
            f"{_entry(system, i)} must grow by k**{degree:g}. Check its exponents, the weights and "
            "the degree; write them in full (1/3, not 0.333), and cast nothing to float32"
        )
    raise InputError(
        f"the system is not odd: {_entry(system, int(not_odd.argmax()))} must only change its sign "
        "when x and u both do. The search relies on that symmetry; use signed_power for powers"
    )


def _entry(system: SystemData, i: int) -> str:
    """The user's name for entry i of (ẋ, y)."""
    return f"dynamics[{i}]" if i < system.order else f"output[{i - system.order}]"
