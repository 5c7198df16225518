"""Checks on a storage function that a user wrote.

The search looks at half of one sphere, and sees V through its gradient. That covers all states only
if V is even, homogeneous and continuous. So the first two are tested at random states here, and the
last by ``continuity``.

A user's function may also read a global that changes between calls. Its *digest* is a hash of the
program that JAX traces from it, which tells compiled code and resume folders that it has changed.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import as_arrays
from hdiff_jax._core.tracing.traces import first_line
from hdiff_jax._core.tracing.user_code import TOLERANCE, keyed, program_digest, tolerance
from hdiff_jax._core.types import Numbers, PyTree, Real
from hdiff_jax._gain.systems.kinds import AnySystem

from .base import Storage, is_built_in
from .continuity import find_jump

# The random states at which an identity is tested. A wrong formula fails at nearly every state.
_SAMPLES = 64
# The states are dilated by factors up to e to this power, so that a slightly wrong degree shows.
_LOG_DILATION = 5
# Linearity is tested on this combination of two random members. As the factors do not add up to 1,
# it also fails for a V with a constant term.
_COMBINATION = (2, -3)


def storage_digest(storage: Storage, system: AnySystem) -> str:
    """A digest of what V and its gradient compute. It raises if either cannot be traced."""

    # Resume folders store this digest, and the name of this function is a part of it.
    def program(params: PyTree, system: AnySystem, e: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(storage.function, argnums=2)(params, system, e)

    return _digest(program, storage, system)


def current(storage: Storage, system: AnySystem) -> Storage:
    """The same storage function, keyed so that no code compiled for an older state of it is run."""
    if is_built_in(storage):
        return storage

    # This runs in every call of an entry point, and V is much quicker to trace than its gradient.
    def value(params: PyTree, system: AnySystem, e: Array) -> Array:
        result = storage.function(params, system, e)
        shape = jnp.shape(result)
        if shape != ():
            raise InputError(f"the storage function must return one number, not the shape {shape}")
        return result

    digest = _digest(value, storage.complete(system), system)
    return dataclasses.replace(storage, function=keyed(storage.function, digest))


def _digest(
    program: Callable[[PyTree, AnySystem, Array], Array | tuple[Array, Array]],
    storage: Storage,
    system: AnySystem,
) -> str:
    try:
        return program_digest(program, storage.params, system, np.ones(system.order))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            "the storage function must be a JAX function (params, differentiator, e) -> V that "
            f"can be differentiated, but tracing it failed: {first_line(error)}"
        ) from error


def check_custom(storage: Storage, system: AnySystem) -> None:
    """Raise unless V is even, homogeneous and continuous, and is linear if it claims to be.

    ``storage`` must be complete and `current`. A linear family is judged by random members, as its
    own params may all be 0.
    """
    storage, system = as_arrays((storage, system))
    storage_digest(storage, system)  # It raises if the gradient cannot be traced.
    if storage.fit == "convex":
        storage = _random_linear_member(storage, system)
    else:
        _finite_values(storage, system)
    check_member(storage, system)


def _random_linear_member(family: Storage, system: AnySystem) -> Storage:
    """A member with random coefficients. Raises unless V is linear in them."""
    pair = np.random.default_rng(1).normal(size=(2, family.coefficients.size))
    first, second, combined = map(family.with_coefficients, (*pair, _COMBINATION @ pair))
    expected = _COMBINATION @ np.stack([_finite_values(x, system) for x in (first, second)])
    if _differ(_finite_values(combined, system), expected):
        raise InputError(
            "fit='convex' needs a storage function that is linear in its params; use fit='descent'"
        )
    return first


def _finite_values(storage: Storage, system: AnySystem) -> Array:
    """V at the random states. Raises unless it is finite."""
    values = jax.jit(_values)(storage, system, _random_states(system))
    if not np.isfinite(values).all():
        raise InputError(
            "the storage function returns NaN or infinity; for powers of negative numbers use "
            "signed_power"
        )
    return values


def check_member(storage: Storage, system: AnySystem) -> None:
    """Raise unless this one V is homogeneous, even and continuous."""
    faults = symmetry_faults(storage, system)
    if faults.inhomogeneous:
        law = f"{system.p:g} - d"
        degree = system.p - system.degree
        raise InputError(
            f"the storage function is not homogeneous of degree {law} = {degree:g} in the "
            f"weights {system.state_weights.tolist()}: V(dilate(e, k, weights)) must be "
            f"k**({law})·V(e). Write it as rho**({law})·phi(u) with rho, u = polar(e, weights), "
            "with exponents in full (1/3, not 0.333) and no cast to float32"
        )
    if faults.uneven:
        raise InputError("the storage function is not even; use (V(e) + V(-e))/2, which is as good")
    jump = find_jump(storage, system)
    if jump.found:
        e = np.round(np.asarray(jump.state), 6).tolist()
        raise InputError(
            f"the storage function jumps at e = {e}, or its gradient there is not its slope, so it "
            "bounds nothing. V must be continuous: look for arctan, sign, floor, where or "
            "stop_gradient in it"
        )


class StorageFaults(NamedTuple):
    """Whether V fails to be homogeneous of degree p − d, and whether it fails to be even."""

    inhomogeneous: Array
    uneven: Array

    def any(self) -> Array:
        """Whether it has either fault."""
        return self.inhomogeneous | self.uneven


@jax.jit
def symmetry_faults(storage: Storage, system: AnySystem) -> StorageFaults:
    """Compare V at random states with V at their dilations and negatives. It can be traced."""
    e = _random_states(system)
    log_kappa = np.linspace(-_LOG_DILATION, _LOG_DILATION, len(e))
    dilated = e * jnp.exp(log_kappa[:, None] * system.state_weights[None])
    values = _values(storage, system, jnp.concatenate([e, dilated, -e]))
    at_e, at_dilated, at_negative = values.reshape(3, -1)
    scaled_back = at_dilated * jnp.exp((system.degree - system.p) * log_kappa)
    # Exponents in float32 spoil the homogeneity, but not the evenness.
    share = tolerance(storage.function, storage.params, system, e[0])
    return StorageFaults(_differ(at_e, scaled_back, share), _differ(at_e, at_negative))


def _random_states(system: AnySystem) -> Numbers:
    """Always the same states of the typical size, shaped (states, n)."""
    return np.random.default_rng(0).uniform(-1, 1, (_SAMPLES, system.order)) * system.scales[None]


def _values(storage: Storage, system: AnySystem, e: Numbers) -> Array:
    """V, shaped (states,), at the states e, shaped (states, n)."""
    return jax.vmap(lambda x: storage.function(storage.params, system, x))(jnp.asarray(e))


def _differ(a: Numbers, b: Numbers, share: Real = TOLERANCE) -> Array:
    """Whether two vectors differ anywhere by this share of the first one's largest entry."""
    return jnp.any(jnp.abs(a - b) > share * jnp.abs(a).max())
