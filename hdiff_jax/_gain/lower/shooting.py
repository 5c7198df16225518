"""A periodic input for any system, found by shooting from what a storage function suggests.

A general system has no chain of integrators from which an orbit could be read off, so its motion is
integrated. Under the inputs that are worst for the storage function, some `stretches` of motion
nearly repeat and nearly attain its bound. Each is a start: a state, and cells of time with
`held_inputs`. Then, with derivatives from JAX,

1. SLSQP maximises the gain (∫cost/∫price)^(1/p) over the state, the cells' lengths and the inputs,
   on a coarse mesh and under the constraint that no *gap* is left between the end and ± the start;
2. Newton's method closes the gap again on a fine mesh;
3. the errors of closing and of integrating are taken off the gain.

The unknown is a *change* of the start, in variables that `_varied` defines.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import minimize

from hdiff_jax._core.homogeneous.algebra import signed_power
from hdiff_jax._core.threads import one_blas_thread
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Problem

from .attained import AttainedGain, integration_error, whole_period
from .held_inputs import CELLS, Held, HeldOrbit, inputs_at, runge_kutta_step
from .stretches import stretches

# Runge-Kutta steps on each cell while the orbit is improved: few, as that takes many gradients.
_COARSE_STEPS = 4
# The same for the result,
_FINE_STEPS = 64
# and for two unrelated meshes that estimate its error.
_CHECK_STEPS = (13, 29)
# A cell may shrink to nothing, but grow only by this factor, lest the integration fail.
_MOST_GROWTH = 3
# SLSQP's iterations, at most. An orbit that it leaves unfinished still gives a bound.
_MOST_ITERATIONS = 300
# It stops when an iteration gains less than this share of rtol: slow progress adds up.
_LEAST_PROGRESS = 1e-4
# Stands for a value that overflowed. It is finite, so that SLSQP steps back and does not stop.
_OVERFLOWED = 1e3
# An orbit is closed if no entry of its gap is larger; less if the orbit has become shorter.
_CLOSED = 1e-9
# The share of the gain that is given up for that gap, with a wide allowance.
_CLOSING_MARGIN = 1e3 * _CLOSED
# Newton's steps, at most. They use the coarse mesh's Jacobian, so they converge only linearly.
_MOST_CLOSINGS = 20

# The rows of what SLSQP sees: −log gain, the n entries of the gap, and the change in size.
_OBJECTIVE = 0
_CONSTRAINTS = slice(1, None)
_GAP = slice(1, -1)


class _Integrated(NamedTuple):
    log_gain: Array
    gap: Array  # (n,), in the scaled state
    rows: Array  # (steps, 2, columns): (t, inputs, states) at both ends of each step


class _Linearised(NamedTuple):
    values: np.ndarray  # (n + 2,)
    jacobian: np.ndarray  # (n + 2, variables)


def shoot(
    problem: Problem, storage: Storage, gamma: float, x: np.ndarray, rtol: float
) -> Iterator[AttainedGain | None]:
    """What each start leads to, the likeliest to be worst first; None if it does not close.

    ``storage`` shows that the gain is at most ``gamma``, and is tightest at the state x (n,).
    """
    with np.errstate(all="ignore"):
        starts = stretches(problem, storage.padded(), gamma, x)
    for start in starts:
        with np.errstate(all="ignore"), one_blas_thread():
            linearised = _linearisation(problem, start)
            change = _improved(problem, start, linearised, rtol)
            found = _closed(problem, start, linearised, change)
        yield found


def _improved(
    problem: Problem, start: HeldOrbit, linearised: Callable[[np.ndarray], _Linearised], rtol: float
) -> np.ndarray:
    """The change that gives the best closed orbit on the coarse mesh."""
    variables = problem.system.order + start.lengths.size + start.held.distances.size
    return minimize(
        lambda change: linearised(change).values[_OBJECTIVE],
        np.zeros(variables),
        jac=lambda change: linearised(change).jacobian[_OBJECTIVE],
        method="SLSQP",
        constraints={
            "type": "eq",
            "fun": lambda change: linearised(change).values[_CONSTRAINTS],
            "jac": lambda change: linearised(change).jacobian[_CONSTRAINTS],
        },
        options={"maxiter": _MOST_ITERATIONS, "ftol": rtol * _LEAST_PROGRESS},
    ).x


def _closed(
    problem: Problem,
    start: HeldOrbit,
    linearised: Callable[[np.ndarray], _Linearised],
    change: np.ndarray,
) -> AttainedGain | None:
    """What the orbit attains, after the least further change that closes it on the fine mesh."""
    for _ in range(_MOST_CLOSINGS):
        orbit = jax.jit(_varied)(problem, start, change)
        fine = jax.device_get(_integrate(problem, orbit, _FINE_STEPS, _FINE_STEPS))
        if not np.isfinite(fine.rows).all():
            return None
        duration_share = orbit.lengths.sum() / start.lengths.sum()
        if np.abs(fine.gap).max() < _CLOSED * min(duration_share, 1):
            return _attained(problem, orbit, fine)
        gap = np.asarray(_per_duration(fine.gap, start, orbit))
        change = change - np.linalg.lstsq(linearised(change).jacobian[_GAP], gap)[0]
    return None


def _attained(problem: Problem, orbit: HeldOrbit, fine: _Integrated) -> AttainedGain:
    checks = [_integrate(problem, orbit, _FINE_STEPS, steps).log_gain for steps in _CHECK_STEPS]
    gains = np.exp([fine.log_gain, *checks])
    lower = float(gains[0] * (1 - _CLOSING_MARGIN) - integration_error(gains))
    # The start of each step, and the end of each cell, where the inputs may jump.
    columns = fine.rows.shape[-1]
    by_cell = fine.rows.reshape(CELLS, _FINE_STEPS, 2, columns)
    rows = np.concatenate([by_cell[:, :, 0], by_cell[:, -1:, 1]], axis=1).reshape(-1, columns)
    return AttainedGain(lower, whole_period(rows) if orbit.sign < 0 else rows)


def _linearisation(problem: Problem, start: HeldOrbit) -> Callable[[np.ndarray], _Linearised]:
    """The function from a change to what SLSQP sees. It asks up to four times at each point."""

    @functools.lru_cache(1)
    def cached(change: bytes) -> _Linearised:
        jacobian, values = _jacobian_and_values(problem, start, np.frombuffer(change))
        return _Linearised(_finite(values), _finite(jacobian))

    return lambda change: cached(change.tobytes())


def _finite(values: Array) -> np.ndarray:
    stand_in = _OVERFLOWED
    return np.nan_to_num(np.asarray(values), nan=stand_in, posinf=stand_in, neginf=stand_in)


@jax.jit
def _jacobian_and_values(problem: Problem, start: HeldOrbit, change: Array) -> tuple[Array, Array]:
    system = problem.system

    def values_twice(change: Array) -> tuple[Array, Array]:
        orbit = _varied(problem, start, change)
        coarse = _integrate(problem, orbit, _COARSE_STEPS, _COARSE_STEPS)
        gap = _per_duration(coarse.gap, start, orbit)
        # Every dilation has the same gain. Holding this at 0 picks one.
        outward = change[: system.order] @ (start.start / system.scales)
        values = jnp.concatenate([-coarse.log_gain[None], gap, outward[None]])
        return values, values

    return jax.jacrev(values_twice, has_aux=True)(change)


def _per_duration(gap: Array, start: HeldOrbit, orbit: HeldOrbit) -> Array:
    """The gap over the orbit's relative duration. Else shrinking to nothing would close it."""
    return gap * start.lengths.sum() / orbit.lengths.sum()


def _varied(problem: Problem, start: HeldOrbit, change: Array) -> HeldOrbit:
    """The orbit after a ``change``, in variables in which the gain's curvature is about 1.

    SLSQP's first Hessian is the identity, which is then about right. The first n entries move the
    scaled state. Then each cell has one for its length, and one for each input's distance.
    """
    system = problem.system
    # One cell makes up only 1/CELLS of the gain, and so of its curvature.
    of_cells = change[system.order :].reshape(CELLS, -1) * CELLS**0.5
    of_lengths, of_distances = of_cells[:, 0], of_cells[:, 1:]

    # In this root of the distance, every power in the dynamics is smooth.
    least = jnp.append(system.state_weights + system.degree, system.input_weights).min()
    exponents = (system.input_weights / least)[None]
    roots = signed_power(start.held.distances, 1 / exponents)
    roots += of_distances * jnp.abs(roots).max(axis=0, keepdims=True) / jnp.sqrt(exponents) / 2
    held = Held(start.held.cusps, signed_power(roots, exponents))

    # Without a change this is 1/_MOST_GROWTH.
    share_of_most = jax.nn.sigmoid(2 * of_lengths - np.log(_MOST_GROWTH - 1))
    lengths = start.lengths * _MOST_GROWTH * share_of_most
    state = start.start + change[: system.order] * system.scales
    return HeldOrbit(state, lengths, held, start.sign)


@functools.partial(jax.jit, static_argnums=2)
def _integrate(problem: Problem, orbit: HeldOrbit, room: int, steps: Array) -> _Integrated:
    """The motion, with ``steps`` Runge-Kutta steps on each cell.

    Each cell has ``room`` for steps, and the spare ones have no length. So all the meshes of one
    room share a compilation.
    """
    lengths = jnp.outer(orbit.lengths, (jnp.arange(room) < steps) / steps).ravel()
    held = Held(*(jnp.repeat(field, room, axis=0) for field in orbit.held))

    def advance(x: Array, step: tuple[Array, Held]) -> tuple[Array, tuple[Array, Array]]:
        after, energies = runge_kutta_step(problem, x, *step)
        return after, (jnp.stack([x, after]), energies)

    end, of_steps = lax.scan(advance, jnp.asarray(orbit.start), (lengths, held))
    x, energies = of_steps
    cost, price = energies.sum(axis=0)
    gap = (end - orbit.sign * orbit.start) / problem.system.scales

    at_both_ends = jax.vmap(inputs_at, (None, 0, None))
    u = jax.vmap(at_both_ends, (None, 0, 0))(problem, x, held)
    inputs = u[..., : held.cusps.shape[1]]
    edges = jnp.append(0.0, lengths.cumsum())
    t = jnp.stack([edges[:-1], edges[1:]], 1)[..., None]
    rows = jnp.concatenate([t, inputs, x], -1)
    return _Integrated(jnp.log(cost / price) / problem.system.p, gap, rows)
