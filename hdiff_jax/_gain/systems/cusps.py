"""Where a user's system is not smooth in its inputs. J has narrow peaks next to those places."""

import contextlib
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import as_arrays
from hdiff_jax._core.tracing.static import hidden
from hdiff_jax._core.tracing.switches import Kind, Switches, switches

from .checks import call, dynamics_and_output, samples

# Each costs as much as another mesh of states.
MAX_BRANCHES = 24
# Inputs, in their scale, are tried at sinh(z)/sinh(_SPAN/2) for |z| up to _SPAN.
_SPAN = 24.0
# Whether a switch is affine is judged at every so many of those, which is well above rounding.
_STRIDE = 57


class Cusp(NamedTuple):
    """An entry of `arguments` that changes its sign with one input."""

    entry: int
    affine: bool


def system_switches(system: Any, x: Array, u: Array) -> Switches:
    """All expressions at whose zeros the system may have a cusp: named ones, then those read."""
    read = switches(dynamics_and_output, system, x, u)
    if system.cusps is None:
        return read
    named = call(system, "cusps", x, u)
    kinds = np.concatenate([np.full(len(named), Kind.CUSP), read.kinds])
    return Switches(jnp.concatenate([named, read.values]), kinds, [])


def arguments(system: Any, x: Array, u: Array) -> Array:
    """The switches whose zeros cut the inputs into branches: the named ones, if there are any."""
    if system.cusps is not None:
        return call(system, "cusps", x, u)
    return system_switches(system, x, u).values


def _read(system: Any) -> tuple[np.ndarray, list[str]]:
    """The `Kind` of each of the `arguments`, and the operations that could not be read."""
    found: list[Switches] = []

    def read(system: Any, x: Array, u: Array) -> Array:
        found.append(system_switches(system, x, u))
        return arguments(system, x, u)

    count = jax.eval_shape(read, system, system.scales, system.input_scales).size
    return found[0].kinds[:count], found[0].unknown


def why_unreadable(system: Any) -> str | None:
    """The reason why the system's cusps are not known, if there is one."""
    if not (unknown := _read(as_arrays(system))[1]):
        return None
    return (
        f"the system uses {unknown[0]}, an operation whose cusps cannot be read, so the search "
        "could miss a peak there. Write it with arithmetic, signed_power, abs, sign, maximum and "
        "where, or name the cusps yourself, as in cusps=lambda params, x, u: [x[0] + u[0]], with "
        "[] if there are none"
    )


def _stretched(z: Any) -> Any:
    return (np.e**z - np.e**-z) / np.e ** (_SPAN / 2)


@jax.jit
def _along_lines(system: Any, x: Array, u: Array) -> Array:
    return jax.vmap(jax.vmap(arguments, (None, None, 0)), (None, 0, 0))(system, x, u)


def find_cusps(system: Any) -> tuple[tuple[Cusp, ...], ...]:
    """For each input, the distinct cusps that it crosses elsewhere than at 0."""
    system = as_arrays(system)
    kinds = _read(system)[0]
    # `replace` keeps the cusps, but one can be idle or lie on another at these very parameters.
    systems = [system, _nudged(system)]
    (x, u), line = samples(system), _stretched(np.linspace(-_SPAN, _SPAN, 800))
    values = []
    for axis, scale in zip(np.eye(u.shape[1]), system.input_scales, strict=True):
        lines = u[:, None] * (1 - axis) + scale * line[:, None] * axis
        values.append(np.concatenate([_along_lines(one, x, lines) for one in systems]))
    # Smooth turns and the cusps at other parameters get branches too, as far as they can.
    is_cusp, everything = kinds == Kind.CUSP, np.ones(len(kinds), bool)
    for wanted in everything, is_cusp:
        with contextlib.suppress(InputError):
            return _crossed(values, line, wanted)
    return _crossed([value[: len(x)] for value in values], line, is_cusp)


def _nudged(system: Any) -> Any:
    """The system with parameters of which none is 0, and no two are equal."""
    random = np.random.default_rng(0)

    def nudge(x: np.ndarray) -> np.ndarray:
        return np.asarray(x + (x + (x == 0)) * random.uniform(0.1, 0.5, x.shape))

    return system._unchecked(jax.tree.map(nudge, hidden(system.params)))


def _crossed(
    values: list[np.ndarray], line: np.ndarray, wanted: np.ndarray
) -> tuple[tuple[Cusp, ...], ...]:
    """The cusps among the ``wanted`` entries, from each input's values (sample, line, entry)."""
    found, taken = [], set()
    for along_input in values:
        # The middle of the line is 0, which begins branches in any case.
        cusps, seen = [], {np.full(len(along_input), len(line) // 2 - 1).tobytes()}
        for entry in np.flatnonzero(wanted).tolist():
            value = along_input[..., entry]
            crossed = value[:, 1:] * value[:, :-1] < 0
            places = np.where(crossed.any(axis=1), crossed.argmax(axis=1), -1)
            if entry in taken or not crossed.any():
                continue
            taken.add(entry)
            if crossed.sum(axis=1).max() > 1:
                raise InputError(
                    "an expression of the system has several cusps along one input; name each of "
                    "them, as an expression that changes its sign once, with cusps="
                )
            if places.tobytes() in seen:
                continue
            seen.add(places.tobytes())
            slopes = np.diff(value[:, ::_STRIDE]) / np.diff(line[::_STRIDE])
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


def state_switches(system: Any, x: Array) -> Switches:
    """Expressions of the state alone, at whose zeros the worst that an input can do has a cusp.

    They are the switches without input, and the gaps between any two cusps along one input.
    """
    nothing = jnp.zeros(len(system.found_cusps))
    values, kinds, unknown = system_switches(system, x, nothing)
    for j, cusps in enumerate(system.found_cusps):
        if len(cusps) > 1:
            places = cusps_along(system, x, nothing, j)[1:]
            first, second = np.triu_indices(len(cusps), 1)
            values = jnp.concatenate([values, places[first] - places[second]])
            kinds = np.append(kinds, np.full(len(first), Kind.CUSP))
    return Switches(values, kinds, unknown)


def _bisected(at: Any, scale: Array, inputs: int) -> Array:
    def sign(z: Any) -> Array:
        return lax.stop_gradient(jnp.sign(at(scale * _stretched(z), np.zeros(inputs))))

    rising = sign(_SPAN)
    z = lax.fori_loop(1, 48, lambda i, z: z - rising * sign(z) * _SPAN * 0.5**i, jnp.zeros(()))
    return lax.stop_gradient(scale * _stretched(z) * (rising != sign(-_SPAN)))
