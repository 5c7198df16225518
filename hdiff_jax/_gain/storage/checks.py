"""Checks on a storage function that a user wrote."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import as_arrays
from hdiff_jax._core.tracing.traces import first_line
from hdiff_jax._core.tracing.user_code import TOLERANCE, keyed, program_digest, tolerance

from .base import Storage, is_built_in
from .continuity import find_jump


def storage_digest(storage: Storage, system: Any) -> str:
    """A digest of what V and its gradient compute now. It raises if either cannot be traced."""

    def program(params: object, system: object, e: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(storage.function, 2)(params, system, e)

    return _digest(program, storage, system)


def current(storage: Storage, system: Any) -> Storage:
    """The same storage function, keyed so that no code compiled for an older state of it is run."""
    if is_built_in(storage):
        return storage

    # This runs in every call of an entry point, and V is much quicker to trace than its gradient.
    def value(params: object, system: object, e: Array) -> Array:
        if (shape := jnp.shape(result := storage.function(params, system, e))) != ():
            raise InputError(f"the storage function must return one number, not the shape {shape}")
        return result

    digest = _digest(value, storage.complete(system), system)
    return dataclasses.replace(storage, function=keyed(storage.function, digest))


def _digest(program: Callable[..., object], storage: Storage, system: Any) -> str:
    try:
        return program_digest(program, storage.params, system, np.ones(system.order))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            "the storage function must be a JAX function (params, differentiator, e) -> V that "
            f"can be differentiated, but tracing it failed: {first_line(error)}"
        ) from error


def _samples(system: Any) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, (64, system.order)) * system.scales[None]


def _values(storage: Storage, system: Any, e: Array) -> Array:
    return jax.vmap(lambda x: storage.function(storage.params, system, x))(e)


def _differ(a: Array, b: Array, share: ArrayLike = TOLERANCE) -> Array:
    return jnp.any(jnp.abs(a - b) > share * jnp.abs(a).max())


@jax.jit
def symmetry_faults(storage: Storage, system: Any) -> Array:
    """Whether V, at scattered states, fails to be (homogeneous of degree 2 − d, even)."""
    e = _samples(system)
    log_kappa = np.linspace(-5, 5, len(e))
    dilated = e * jnp.exp(log_kappa[:, None] * system.state_weights[None])
    values = _values(storage, system, jnp.concatenate([e, dilated, -e]))
    here, there, opposite = values.reshape(3, -1)
    shrunk = there * jnp.exp((system.degree - system.p) * log_kappa)
    share = tolerance(storage.function, storage.params, system, e[0])
    return jnp.stack([_differ(here, shrunk, share), _differ(here, opposite)])


def check_custom(storage: Storage, system: Any) -> None:
    """Raise unless V is even, homogeneous and continuous, and is linear if it claims to be.

    ``storage`` must be complete and `current`. A linear family is judged by random members.
    """
    storage, system = as_arrays((storage, system))
    storage_digest(storage, system)
    members, coefficients = [storage], np.empty(0)
    if storage.fit == "convex":
        coefficients = np.random.default_rng(1).normal(size=(2, storage.coefficients.size))
        members = [storage.with_coefficients(c) for c in (*coefficients, [2, -3] @ coefficients)]
    values = [jax.jit(_values)(member, system, _samples(system)) for member in members]
    if not np.isfinite(values).all():
        raise InputError(
            "the storage function returns NaN or infinity; for powers of negative numbers use "
            "signed_power"
        )
    if coefficients.size and _differ(values[2], 2 * values[0] - 3 * values[1]):
        raise InputError(
            "fit='convex' needs a storage function that is linear in its params; use fit='descent'"
        )
    check_member(members[0], system)


def check_member(storage: Storage, system: Any) -> None:
    """Raise unless this one V is homogeneous, even and continuous."""
    inhomogeneous, odd = symmetry_faults(storage, system)
    if inhomogeneous:
        law, degree = f"{system.p:g} - d", system.p - system.degree
        raise InputError(
            f"the storage function is not homogeneous of degree {law} = {degree:g} in the "
            f"weights {system.state_weights.tolist()}: V(dilate(e, k, weights)) must be "
            f"k**({law})·V(e). Write it as rho**({law})·phi(u) with rho, u = polar(e, weights), "
            "with exponents in full (1/3, not 0.333) and no cast to float32"
        )
    if odd:
        raise InputError("the storage function is not even; use (V(e) + V(-e))/2, which is as good")
    jump = find_jump(storage, system)
    if jump.found:
        e = np.round(np.asarray(jump.state), 6).tolist()
        raise InputError(
            f"the storage function jumps at e = {e}, or its gradient there is not its slope, so it "
            "bounds nothing. V must be continuous: look for arctan, sign, floor, where or "
            "stop_gradient in it"
        )
