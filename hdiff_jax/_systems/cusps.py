"""Where a user's system is not smooth in its inputs. J has narrow peaks next to those places."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import InputError
from .._precision import as_arrays
from .._traces import called_program, interpreted
from .checks import call, samples

# Operations with a cusp where their argument is 0, and where their two arguments meet.
_AT_ZERO = ("abs", "sign", "pow", "sqrt", "cbrt")
_AT_TIE = ("max", "min", "lt", "le", "gt", "ge")
# Each costs as much as another mesh of states.
MAX_BRANCHES = 24
# Inputs, in their scale, are tried at sinh(z)/sinh(_SPAN/2) for |z| up to _SPAN.
_SPAN = 24.0


class Cusp(NamedTuple):
    """An entry of `arguments` that changes its sign with one input."""

    entry: int
    affine: bool


def arguments(system: Any, x: Array, u: Array) -> Array:
    """All expressions at whose zeros the system may have a cusp."""
    if system.cusps is not None:
        return call(system, "cusps", x, u)

    def program(system: Any, x: Array, u: Array) -> tuple[Array, Array]:
        return call(system, "dynamics", x, u), call(system, "output", x, u)

    def apply(equation: Any, values: list[Any]) -> Any:
        if equation.primitive.name in _AT_ZERO:
            found.append(values[0])
        elif equation.primitive.name in _AT_TIE and equation.invars[0].aval.dtype.kind == "f":
            found.append(lax.sub(*jnp.broadcast_arrays(*values)))
        if (inner := called_program(equation)) is not None:
            return interpreted(inner, values, apply)
        return equation.primitive.bind(*values, **equation.params)

    found = [jnp.zeros(1)]
    interpreted(jax.make_jaxpr(program)(system, x, u), jax.tree.leaves((system, x, u)), apply)
    return jnp.concatenate([jnp.ravel(value).astype(float) for value in found])


def _stretched(z: Any) -> Any:
    return (np.e**z - np.e**-z) / np.e ** (_SPAN / 2)


@jax.jit
def _along_lines(system: Any, x: Array, u: Array) -> Array:
    return jax.vmap(jax.vmap(arguments, (None, None, 0)), (None, 0, 0))(system, x, u)


def find_cusps(system: Any) -> tuple[tuple[Cusp, ...], ...]:
    """For each input, the distinct cusps that it crosses elsewhere than at 0."""
    (x, u), line = samples(system), _stretched(np.linspace(-_SPAN, _SPAN, 800))
    found, taken = [], set()
    for axis, scale in zip(np.eye(u.shape[1]), system.input_scales, strict=True):
        lines = u[:, None] * (1 - axis) + scale * line[:, None] * axis
        values = np.asarray(_along_lines(as_arrays(system), x, lines))
        cusps, seen = [], {np.full(len(x), len(line) // 2 - 1).tobytes()}
        for entry, value in enumerate(np.moveaxis(values, -1, 0)):
            crossed = value[:, 1:] * value[:, :-1] < 0
            places = np.where(crossed.any(axis=1), crossed.argmax(axis=1), -1)
            if entry in taken or not crossed.any():
                continue
            taken.add(entry)
            if places.tobytes() in seen:
                continue
            if crossed.sum(axis=1).max() > 1:
                raise InputError(
                    "an expression of the system has several cusps along one input; name each of "
                    "them, as an expression that changes its sign once, with cusps="
                )
            seen.add(places.tobytes())
            slopes = np.diff(value[:, ::57]) / np.diff(line[::57])
            cusps.append(Cusp(entry, bool(np.allclose(slopes, slopes[:, :1], 1e-6, 0))))
        found.append(tuple(cusps))
    if (count := math.prod(2 + 2 * len(cusps) for cusps in found)) > MAX_BRANCHES:
        raise InputError(
            f"the system's cusps cut its inputs into {count} branches, and at most {MAX_BRANCHES} "
            "are searched; name the cusps that matter with cusps="
        )
    return tuple(found)


def cusps_along(system: Any, x: Array, u: Array, j: int) -> Array:
    """0, and each value of input j at which there is a cusp, with the other input as in ``u``."""
    axis, roots = np.eye(len(u))[j], [jnp.zeros(())]
    for entry, affine in system.found_cusps[j]:

        def at(value: Array, others: Array, entry: int = entry) -> Array:
            return arguments(system, x, others * (1 - axis) + value * axis)[entry]

        root = jnp.zeros(()) if affine else _bisected(at, system.input_scales[j], len(u))
        # One step of Newton's method is exact for an affine cusp, and gives any its derivatives.
        miss, slope = jax.jvp(lambda value, at=at: at(value, u), (root,), (jnp.ones(()),))
        usable = jnp.isfinite(slope) & (slope != 0)
        roots.append(root - jnp.where(usable, miss, 0) / jnp.where(usable, slope, 1))
    return jnp.stack(roots)


def _bisected(at: Any, scale: Array, inputs: int) -> Array:
    def sign(z: Any) -> Array:
        return lax.stop_gradient(jnp.sign(at(scale * _stretched(z), np.zeros(inputs))))

    rising = sign(_SPAN)
    z = lax.fori_loop(1, 48, lambda i, z: z - rising * sign(z) * _SPAN * 0.5**i, jnp.zeros(()))
    return lax.stop_gradient(scale * _stretched(z) * (rising != sign(-_SPAN)))
