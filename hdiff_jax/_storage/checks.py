"""Checks on a storage function that a user wrote."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import InputError
from .._precision import as_arrays
from .._traces import first_line
from .base import Storage

# Identities must hold to this share of V: some digits above rounding.
_TOLERANCE = 1e-8


def _samples(system: Any) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, (64, system.order)) * system.scales[None]


def _values(storage: Storage, system: Any, e: Array) -> Array:
    return jax.vmap(lambda x: storage.function(storage.params, system, x))(e)


def _differ(a: Array, b: Array) -> Array:
    return jnp.any(jnp.abs(a - b) > _TOLERANCE * jnp.abs(a).max())


@jax.jit
def symmetry_faults(storage: Storage, system: Any) -> Array:
    """Whether V, at scattered states, fails to be (homogeneous of degree 2 − d, even)."""
    e = _samples(system)
    log_kappa = np.linspace(-5, 5, len(e))
    dilated = e * jnp.exp(log_kappa[:, None] * system.state_weights[None])
    values = _values(storage, system, jnp.concatenate([e, dilated, -e]))
    here, there, opposite = values.reshape(3, -1)
    shrunk = there * jnp.exp((system.degree - system.p) * log_kappa)
    return jnp.stack([_differ(here, shrunk), _differ(here, opposite)])


def check_custom(storage: Storage, system: Any) -> None:
    """Raise unless V can be traced, is even and homogeneous, and is linear if it claims to be."""
    try:
        storage, system = as_arrays((storage, system))
        shape = jax.eval_shape(_values, storage, system, _samples(system)).shape[1:]
    except Exception as error:
        raise InputError(
            "the storage function must be a JAX function (params, differentiator, e) -> V with "
            f"numbers as params, but tracing it failed: {first_line(error)}"
        ) from error
    if shape != ():
        raise InputError(f"the storage function must return one number, not the shape {shape}")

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
    inhomogeneous, odd = symmetry_faults(members[0], system)
    if inhomogeneous:
        law, degree = f"{system.p:g} - d", system.p - system.degree
        raise InputError(
            f"the storage function is not homogeneous of degree {law} = {degree:g} in the "
            f"weights {system.state_weights.tolist()}: V(dilate(e, k, weights)) must be "
            f"k**({law})·V(e). Write it as rho**({law})·phi(u) with rho, u = polar(e, weights)"
        )
    if odd:
        raise InputError("the storage function is not even; use (V(e) + V(-e))/2, which is as good")
    if coefficients.size and _differ(values[2], 2 * values[0] - 3 * values[1]):
        raise InputError(
            "fit='convex' needs a storage function that is linear in its params; use fit='descent'"
        )
