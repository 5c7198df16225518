"""Where a user's system is not smooth in its inputs. J has narrow peaks next to those places.

A *switch* is an expression in the traced program at whose zeros the system may have a cusp, such as
the argument of an ``abs``; `_core.tracing.switches` reads them. A user may also name them.

Their number must be fixed before anything is compiled. So when a system is made, `find_cusps`
follows every switch along each input, on lines through scattered points, and keeps those that
change their sign. During a search, `cusps_along` finds their zeros at the state in hand.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import as_arrays
from hdiff_jax._core.tracing.static import hidden
from hdiff_jax._core.tracing.switches import Kind, Switches, switches
from hdiff_jax._core.types import Numbers, Real

from .system_data import Cusp, SystemData, call, dynamics_and_output, samples

# The cusps of each input.
FoundCusps: TypeAlias = tuple[tuple[Cusp, ...], ...]

# The most branches that are searched. Each costs as much as another mesh of states.
MAX_BRANCHES = 24
# An input is followed up to e^(_SPAN/2) times its scale, evenly in the z of `_stretched`.
_SPAN = 24.0
# The points on such a line. Their number is even, so that none lies on the cusp at 0.
_LINE_POINTS = 800
# Whether a switch is affine is judged from every so many of those, which is well above rounding.
_STRIDE = 57
# It is, if its slopes between them agree to this share.
_AFFINE_RTOL = 1e-6
# Other parameters are tried, larger by a random share in this range: distinct, but not far off.
_NUDGES = (0.1, 0.5)
# The halvings of z in the search for a zero. They leave about 2e-13 of the input.
_BISECTIONS = 47


def system_switches(system: SystemData, x: Array, u: Array) -> Switches:
    """All switches at one point x (n,), u (inputs,): the named ones, and then those read."""
    read = switches(dynamics_and_output, system, x, u)
    if system.cusps is None:
        return read
    named = call(system, "cusps", x, u)
    kinds = np.concatenate([np.full(len(named), Kind.CUSP), read.kinds])
    # A user who names the cusps answers for the operations that cannot be read.
    return Switches(jnp.concatenate([named, read.values]), kinds, unknown=[])


def cusp_expressions(system: SystemData, x: Array, u: Array) -> Array:
    """The switches whose zeros cut the inputs into branches: the named ones, if there are any."""
    if system.cusps is not None:
        return call(system, "cusps", x, u)
    return system_switches(system, x, u).values


def _read(system: SystemData) -> tuple[np.ndarray, list[str]]:
    """The `Kind` of each of the `cusp_expressions`, and the operations that could not be read."""
    # These are known from tracing alone, but `eval_shape` can return only arrays.
    found: list[Switches] = []

    def read(system: SystemData, x: Array, u: Array) -> Array:
        found.append(system_switches(system, x, u))
        return cusp_expressions(system, x, u)

    count = jax.eval_shape(read, system, system.scales, system.input_scales).size
    return found[0].kinds[:count], found[0].unknown


def why_unreadable(system: SystemData) -> str | None:
    """The reason why the system's cusps are not known, if there is one."""
    _, unknown = _read(as_arrays(system))
    if not unknown:
        return None
    return (
        f"the system uses {unknown[0]}, an operation whose cusps cannot be read, so the search "
        "could miss a peak there. Write it with arithmetic, signed_power, abs, sign, maximum and "
        "where, or name the cusps yourself, as in cusps=lambda params, x, u: [x[0] + u[0]], with "
        "[] if there are none"
    )


def find_cusps(system: SystemData) -> FoundCusps:
    """For each input, the distinct cusps that it crosses elsewhere than at 0."""
    system = as_arrays(system)
    kinds, _ = _read(system)
    line = np.asarray(_stretched(np.linspace(-_SPAN, _SPAN, _LINE_POINTS)))
    here = _along_inputs(system, line)
    # `replace` keeps the cusps, but one can be idle or lie on another at these very parameters.
    elsewhere = _along_inputs(_nudged(system), line)
    anywhere = [np.concatenate(pair) for pair in zip(here, elsewhere, strict=True)]
    # Only the true cusps at these parameters must have branches. Smooth turns, and the cusps at
    # other parameters, get them too if that is possible.
    is_cusp = kinds == Kind.CUSP
    for wanted in np.ones(len(kinds), bool), is_cusp:
        with contextlib.suppress(InputError):
            return _crossed(anywhere, line, wanted)
    return _crossed(here, line, is_cusp)


def _stretched(z: Real) -> Real:
    """An input over its scale: about sinh(z)/sinh(_SPAN/2), so geometric in z but near 0."""
    return (np.e**z - np.e**-z) / np.e ** (_SPAN / 2)


def _nudged(system: SystemData) -> SystemData:
    """The system with parameters of which none is 0, and no two are equal."""
    random = np.random.default_rng(0)

    def nudge(x: np.ndarray) -> np.ndarray:
        size = x + (x == 0)
        return np.asarray(x + size * random.uniform(*_NUDGES, x.shape))

    return system._unchecked(jax.tree.map(nudge, hidden(system.params)))


def _along_inputs(system: SystemData, line: np.ndarray) -> list[np.ndarray]:
    """The `cusp_expressions` (samples, points, entries) as each input runs along the line."""
    x, u = samples(system)
    values = []
    for axis, scale in zip(np.eye(u.shape[1]), system.input_scales, strict=True):
        lines = u[:, None] * (1 - axis) + scale * line[:, None] * axis
        values.append(np.asarray(_on_lines(system, x, lines)))
    return values


@jax.jit
def _on_lines(system: SystemData, x: Array, u: Array) -> Array:
    on_line = jax.vmap(cusp_expressions, (None, None, 0))
    return jax.vmap(on_line, (None, 0, 0))(system, x, u)


def _crossed(values: list[np.ndarray], line: np.ndarray, wanted: np.ndarray) -> FoundCusps:
    """The cusps among the ``wanted`` entries of `_along_inputs`.

    An entry that several inputs cross goes to the first of them.
    """
    found = []
    entries = np.flatnonzero(wanted).tolist()
    for along_input in values:
        crossings = {entry: _crossings(along_input[..., entry]) for entry in entries}
        crossed = [entry for entry in entries if (crossings[entry] >= 0).any()]
        entries = [entry for entry in entries if entry not in crossed]
        # The middle cell of the line holds 0, which begins branches in any case.
        seen = [np.full(len(along_input), len(line) // 2 - 1)]
        cusps = []
        for entry in crossed:
            if not any(np.array_equal(crossings[entry], other) for other in seen):
                seen.append(crossings[entry])
                cusps.append(Cusp(entry, _is_affine(along_input[..., entry], line)))
        found.append(tuple(cusps))
    count = math.prod(branches_along(cusps) for cusps in found)
    if count > MAX_BRANCHES:
        raise InputError(
            f"the system's cusps cut its inputs into {count} branches, and at most {MAX_BRANCHES} "
            "are searched; name the cusps that matter with cusps="
        )
    return tuple(found)


def branches_along(cusps: tuple[Cusp, ...]) -> int:
    """The number of branches of one input: one on each side of 0 and of each of its cusps."""
    return 2 * (1 + len(cusps))


def _crossings(values: np.ndarray) -> np.ndarray:
    """For each line of (samples, points): the cell in which it changes its sign, or −1."""
    changes = values[:, 1:] * values[:, :-1] < 0
    if changes.sum(axis=1).max() > 1:
        raise InputError(
            "an expression of the system has several cusps along one input; name each of "
            "them, as an expression that changes its sign once, with cusps="
        )
    return np.where(changes.any(axis=1), changes.argmax(axis=1), -1)


def _is_affine(values: np.ndarray, line: np.ndarray) -> bool:
    slopes = np.diff(values[:, ::_STRIDE]) / np.diff(line[::_STRIDE])
    return bool(np.allclose(slopes, slopes[:, :1], rtol=_AFFINE_RTOL, atol=0))


def cusps_along(system: SystemData, x: Array, u: Array, j: int) -> Array:
    """0, and each value of input j at which there is a cusp, with the other input as in ``u``."""
    axis = np.eye(len(u))[j]

    def expression(entry: int, others: Numbers, value: Array) -> Array:
        return cusp_expressions(system, x, value * axis + others * (1 - axis))[entry]

    zeros = [jnp.zeros(())]
    for entry, affine in system.found_cusps[j]:
        guess = jnp.zeros(())
        if not affine:
            alone = functools.partial(expression, entry, np.zeros(len(u)))
            guess = _bisected(alone, system.input_scales[j])
        # One step of Newton's method is exact for an affine cusp, and gives any its derivatives.
        miss, slope = jax.jvp(functools.partial(expression, entry, u), (guess,), (jnp.ones(()),))
        usable = jnp.isfinite(slope) & (slope != 0)
        zeros.append(guess - jnp.where(usable, miss, 0) / jnp.where(usable, slope, 1))
    return jnp.stack(zeros)


def _bisected(expression: Callable[[Array], Array], scale: Array) -> Array:
    """The zero of an expression of one input, without derivatives; 0 if it keeps its sign."""

    def sign(z: Real) -> Array:
        return lax.stop_gradient(jnp.sign(expression(scale * _stretched(z))))

    at_end = sign(_SPAN)

    def halve(i: Array, z: Array) -> Array:
        return z - at_end * sign(z) * _SPAN * 0.5**i

    z = lax.fori_loop(1, 1 + _BISECTIONS, halve, jnp.zeros(()))
    return lax.stop_gradient(scale * _stretched(z) * (at_end != sign(-_SPAN)))


def state_switches(system: SystemData, x: Array) -> Switches:
    """Expressions of x (n,) alone, at whose zeros the worst that an input can do has a cusp.

    They are the switches without input, and the gaps between any two cusps along one input.
    """
    no_input = jnp.zeros(len(system.found_cusps))
    values, kinds, unknown = system_switches(system, x, no_input)
    for j, cusps in enumerate(system.found_cusps):
        if len(cusps) > 1:
            places = cusps_along(system, x, no_input, j)[1:]
            first, second = np.triu_indices(len(cusps), 1)
            values = jnp.concatenate([values, places[first] - places[second]])
            kinds = np.append(kinds, np.full(len(first), Kind.CUSP))
    return Switches(values, kinds, unknown)
