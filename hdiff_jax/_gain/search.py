"""γ̂ for one storage function: ascent on the sphere, then bisection at the peaks."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._differentiator import state_scales
from .._homogeneous.ascent import map_batches, maximise
from .._storage.base import Storage
from .noise import LANES, noise_at, worst_positions
from .result import Status, WorstPoint
from .value import (
    StateTerms,
    System,
    coefficients,
    critical_level,
    first_level,
    newton_step,
    parts,
    state_terms,
    storage_rate,
    storage_slopes,
    worst_disturbance,
)

# The first lanes give critical levels: one for each range of noises, and one for ν = 0. The
# others hold what must stay below 0 without input: −V, V̇, and V̇ + y². Where the last is
# almost 0 the levels have peaks narrower than any mesh, so it guides some of their ascents.
LEVELS = LANES + 1
CONDITIONS = (Status.NOT_POSITIVE, Status.NOT_DECREASING, Status.STORAGE_TOO_SMALL)
ALL_LANES = LEVELS + len(CONDITIONS)

# Passes for the worst noise: on the mesh it only ranks the starts.
_ROUGH, _FINE = 2, 4
# Enough for a peak on a kink, where an ascent needs two or three steps to halve its distance.
FULL_STEPS = 240
# Added to the level, to cover what the ascents leave: 100 times their tolerance.
_SAFETY = 2e-9
# Beyond this level, γ nears the range of float64.
MAX_LEVEL = 1400.0
# Halvings that take the first bracket, at most 300 wide for d ≥ -0.99, below 1e-12.
_BISECTIONS = 48


class Points(NamedTuple):
    """States (rows, lane or 1, n), positions (rows, lane, 1), and the values (rows, lane) there."""

    e: Any
    t: Any
    value: Any


class Survey(NamedTuple):
    """What one search found."""

    peaks: Points
    converged: Any
    mesh: Points


class Conclusion(NamedTuple):
    gamma_hat: Any
    status: Any
    worst_point: WorstPoint


def terms_at(system: System, storage: Storage, e: Array) -> StateTerms:
    """J's terms at states (…, n), with a last axis of length 1 for positions along a lane."""
    e = e[..., None, :]
    return state_terms(system, e, *storage_slopes(storage, system.diff, e))


def lane_values(system: System, terms: StateTerms, t: Array) -> Array:
    """The value of every lane at its position, shaped (rows, lane)."""
    noise = noise_at(system, terms.e1, t)
    level = critical_level(system, *coefficients(system, terms, noise))
    lane = np.arange(-LEVELS, len(CONDITIONS))[None, :, None]
    condition = (lane > 0) * storage_rate(system, terms, noise) + (lane == 2) * terms.cost
    condition -= (lane == 0) * terms.value
    return jnp.where(lane < 0, level, condition / _output_unit(system))[..., 0]


def _output_unit(system: System) -> Array:
    """The output's cost where the scaled state has size 1."""
    return state_scales(system.diff)[system.output] ** (2 / system.diff.weights[system.output])


@functools.partial(jax.jit, static_argnames="starts")
def survey(
    system: System, storage: Storage, mesh: Array, starts: int, steps: Any, shift: Any
) -> Survey:
    """Search the part of the sphere that ``mesh`` covers. This cannot be differentiated.

    Each lane gets ``starts`` ascents of at most ``steps`` steps. See `worst_positions` for
    ``shift``.
    """
    system, storage, mesh = jax.lax.stop_gradient((system, storage, mesh))
    is_level = (np.arange(ALL_LANES) < LEVELS)[None]

    def worst_at(e: Array, passes: int) -> tuple[Array, Array]:
        terms = terms_at(system, storage, e)
        t = worst_positions(system, terms, ALL_LANES, passes, shift)
        return lane_values(system, terms, t), t[..., 0]

    def fine(e: Array) -> tuple[Array, Array]:
        values, t = worst_at(e, _FINE)
        # A condition that fails has nothing more to say.
        return jnp.minimum(values, np.where(is_level, np.inf, 1.0)), t

    def shortfall(values: Array) -> Array:
        return jnp.abs(is_level * values[:, :LEVELS].max() - values)

    states = mesh.reshape(-1, 1, system.diff.order)
    rough, t = map_batches(lambda e: worst_at(e, _ROUGH), states)
    found = maximise(fine, mesh, rough, starts, steps, shortfall)
    return Survey(
        Points(found.state, found.extra[..., None], found.value),
        found.converged,
        Points(states, t[..., None], rough),
    )


@jax.jit
def conclude(system: System, storage: Storage, peaks: Points, converged: Array) -> Conclusion:
    """γ̂ by bisection over the peaks, from the safe side and with first derivatives."""
    e, t, levels = (x[:, :LEVELS] for x in peaks)
    terms = terms_at(system, storage, e)
    noise = noise_at(system, terms.e1, t)
    abc = coefficients(system, terms, noise)
    level = _bisect(*jax.lax.stop_gradient((system, *abc))) + _SAFETY

    # An ascent that is still creeping far below the best peak does not matter.
    settled = jnp.all(converged[:, :LEVELS] | (levels < level - 0.01))
    settled &= (level < MAX_LEVEL) & (jnp.abs(levels.max() - level) < 1e-6)
    settled &= ~jnp.isnan(peaks.value).any()
    failed = peaks.value[:, LEVELS:].max(axis=0) >= 0
    checks = jnp.concatenate([~_admissible(system, storage)[None], failed, ~settled[None]])
    causes = np.array([Status.INVALID_PARAMETERS, *CONDITIONS, Status.NOT_CONVERGED], int)
    status = jnp.where(checks.any(), jnp.asarray(causes)[checks.argmax()], int(Status.OK))

    # All that is needed of the worst point is picked in one go, which compiles faster.
    columns = [*abc, noise.nu, terms.coupling[-1] / system.diff.gains[-1], e]
    worst = jnp.concatenate(columns, axis=-1).reshape(levels.size, -1)[levels.argmax()]
    moving = newton_step(system, worst[0], worst[1], worst[2], level)
    gamma = jnp.exp((level + (moving - jax.lax.stop_gradient(moving))) / 2)
    point = WorstPoint(worst[5:], worst[3], worst_disturbance(system, worst[4], level))
    return Conclusion(jnp.where(checks.any(), np.inf, gamma), status, jax.lax.stop_gradient(point))


def _bisect(system: System, a: Array, log_c: Array, log_n: Array) -> Array:
    """The least level at which J < 0 at all the points, from above."""
    first = first_level(system, a, log_c, log_n).max()
    width = np.log(2) / jnp.minimum(system.s, 1.0)

    def halve(count: Array, high: Array) -> Array:
        middle = high - width * 0.5**count
        plus, minus, _rate = parts(system, a, log_c, log_n, middle)
        return jnp.where(jnp.all(plus <= minus), middle, high)

    return jax.lax.fori_loop(0, _BISECTIONS, halve, first + width)


def _admissible(system: System, storage: Storage) -> Array:
    diff = system.diff
    params = [jnp.ravel(x) for x in jax.tree.leaves(storage)]
    positive = [diff.weights, 2 - diff.weights[1:2], diff.gains, jnp.ravel(diff.L)]
    positive += params if storage._positive else [1 + jnp.abs(x) for x in params]
    numbers = jnp.concatenate(positive)
    return jnp.all((numbers > 0) & (numbers < np.inf))
