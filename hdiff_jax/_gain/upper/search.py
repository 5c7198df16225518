"""γ̂ for one storage function: ascent on the sphere, then bisection at the peaks."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdiff_jax._core.cache import cached_jit
from hdiff_jax._core.homogeneous.ascent import map_batches, maximise
from hdiff_jax._core.tracing.first_order import first_order_only
from hdiff_jax._gain.storage.base import Storage, is_built_in, storage_slopes
from hdiff_jax._gain.storage.checks import symmetry_faults
from hdiff_jax._gain.storage.continuity import find_jump
from hdiff_jax._gain.systems.problem import Problem

from .probes import probed
from .result import Status

# After a column for each branch come three for what must stay below 0 without input: −V, V̇, and
# V̇ + cost. Where the last is almost 0, γ has peaks narrower than any mesh, so it guides ascents.
CONDITIONS = (Status.NOT_POSITIVE, Status.NOT_DECREASING, Status.STORAGE_TOO_SMALL)

# Enough for a peak on a kink, where an ascent needs two or three steps to halve its distance.
FULL_STEPS = 240
# Added to log γ, to cover what the ascents leave: 100 times their tolerance.
_SAFETY = 1e-9
# Beyond this logarithm, γ nears the range of float64.
_MAX_LOG_GAIN = 700.0
# The bisection starts this far on either side of the highest peak, and ends 1e-10 wide.
_BRACKET, _BISECTIONS = 5e-7, 13


class Points(NamedTuple):
    """States (rows, columns or 1, n), positions (rows, columns, ·) and values (rows, columns)."""

    x: Any
    t: Any
    value: Any

    @property
    def log_gain(self) -> Any:
        return self.value[:, : -len(CONDITIONS)]

    @property
    def conditions(self) -> Any:
        return self.value[:, -len(CONDITIONS) :]

    @property
    def gamma(self) -> float:
        """The largest γ, or ∞ if a condition fails or it is out of range."""
        top = self.log_gain.max()
        return math.exp(top) if top < _MAX_LOG_GAIN and self.conditions.max() < 0 else math.inf


class Search(NamedTuple):
    """What the search of one mesh found."""

    peaks: Points
    converged: Any
    mesh: Points


class Bound(NamedTuple):
    """γ̂, its status, and the state and inputs at which J is largest."""

    gamma_hat: Any
    status: Any
    x: Any
    u: Any


def evaluate(problem: Problem, storage: Storage, x: Array, positions: Any) -> tuple[Array, Array]:
    """The value of every column, and the ``positions``, which may be a function of x and ∇V."""
    value, slope = storage_slopes(storage, problem.system, x)
    count = problem.branches
    t = positions
    if callable(t):
        t = t(*lax.stop_gradient((x[:, :count], slope[:, :count])))
        t = jnp.pad(t, [(0, 0), (0, len(CONDITIONS)), (0, 0)])
    log_gain = problem.log_gain(x[:, :count], slope[:, :count], t[:, :count])

    x, value, slope = (a[:, -len(CONDITIONS) :] for a in (x, value, slope))
    nothing = np.zeros((*x.shape[:-1], len(problem.system.input_weights)))
    velocity, cost = problem.rates(x, problem.given(x, nothing))
    column = np.arange(len(CONDITIONS))[None]
    rate = (slope * velocity).sum(axis=-1) + (column == 2) * cost
    conditions = jnp.where(column == 0, -value, rate) / problem.unit
    return jnp.concatenate([log_gain, conditions], axis=1), t


@functools.partial(cached_jit, static_argnames="starts")
def search(
    problem: Problem, storage: Storage, mesh: Array, options: Array, *, starts: int
) -> Search:
    """Search the part of the sphere that ``mesh`` covers. This cannot be differentiated.

    Each column gets ``starts`` ascents. The ``options`` are their most steps and cells, the shift
    of `Problem.worst_positions`, and a log γ far below which a peak needs no accuracy.
    """
    problem, storage, mesh = lax.stop_gradient((problem, storage, mesh))
    steps, cells, shift, floor = options
    is_branch = (np.arange(problem.branches + len(CONDITIONS)) < problem.branches)[None]

    def worst_at(x: Array, fine: bool = True) -> tuple[Array, Array]:
        positions = functools.partial(problem.worst_positions, fine=fine, shift=shift)
        values, t = evaluate(problem, storage, x, positions)
        # A condition that fails has nothing more to say.
        return jnp.minimum(values, np.where(is_branch | (not fine), np.inf, 1.0)), t

    def shortfall(values: Array) -> Array:
        return jnp.abs(is_branch * values[:, : problem.branches].max(initial=floor) - values)

    states = mesh.reshape(-1, 1, problem.system.order)
    if problem.system.order == 1:
        # Half of the sphere is one point.
        states = jnp.repeat(states, is_branch.size, axis=1)
        value, t = worst_at(states)
        peaks = Points(states, t, value)
        return Search(peaks, jnp.ones(value.shape, bool), peaks)
    rough, t = map_batches(functools.partial(worst_at, fine=False), states)
    better = probed(problem, storage, lambda x: worst_at(x, fine=False)[0], mesh, rough, steps > 0)
    moved, heights = better or (None, rough)
    found = maximise(worst_at, mesh, heights, t.shape[-1], starts, steps, cells, shortfall, moved)
    peaks = Points(found.state, found.extra, found.value)
    return Search(peaks, found.converged, Points(states, t, rough))


@cached_jit
def bisect(problem: Problem, storage: Storage, peaks: Points, converged: Array) -> Bound:
    """γ̂ by bisection over the peaks, from the safe side and with first derivatives."""
    moving = first_order_only("the searched gain", (problem, storage))
    problem, storage = lax.stop_gradient((problem, storage))
    x, t, heights = (a[:, : problem.branches] for a in peaks)
    slope, top = storage_slopes(storage, problem.system, x)[1], heights.max()

    def halve(count: Array, high: Array) -> Array:
        # The first trials check the bracket itself. None hits the top, where rounding would decide.
        middle = high - 4 * _BRACKET * 0.5**count
        return jnp.where(jnp.all(problem.value(x, slope, t, middle) <= 0), middle, high)

    log_gain = lax.fori_loop(0, _BISECTIONS + 2, halve, top + 6.0001 * _BRACKET) + _SAFETY
    # An ascent that is still creeping far below the best peak does not matter.
    settled = jnp.all(converged[:, : problem.branches] | (heights < log_gain - 0.005))
    settled &= (log_gain < _MAX_LOG_GAIN) & (jnp.abs(top - log_gain) < _BRACKET)
    status = _status(problem, storage, peaks, settled)

    points = jnp.concatenate([x, problem.inputs_at(x, slope, t, log_gain)], axis=-1)
    row, branch = jnp.divmod(heights.argmax(), problem.branches)
    gamma = jnp.exp(log_gain + _change(*moving, x[row][None], t[row][None], branch))
    worst = jnp.split(points[row, branch], [problem.system.order])
    return Bound(jnp.where(status == int(Status.OK), gamma, np.inf), status, *worst)


def _status(problem: Problem, storage: Storage, peaks: Points, settled: Array) -> Array:
    """The first assumption of the bound that is broken, or OK."""
    params = jnp.concatenate([jnp.ones(1), *map(jnp.ravel, jax.tree.leaves(storage))])
    in_range = jnp.isfinite(params) & ((params > 0) | (not storage.positive))
    faults = {Status.INVALID_PARAMETERS: ~(problem.admissible() & in_range.all())}
    if not is_built_in(storage):
        faults[Status.NOT_HOMOGENEOUS] = symmetry_faults(storage, problem.system).any()
        faults[Status.NOT_CONTINUOUS] = find_jump(storage, problem.system).found
    faults |= dict(zip(CONDITIONS, peaks.conditions.max(axis=0) >= 0, strict=True))
    faults[Status.NOT_CONVERGED] = ~settled | jnp.isnan(peaks.value).any()
    return jnp.select(list(faults.values()), list(map(int, faults)), int(Status.OK))


@jax.custom_jvp
def _change(problem: Problem, storage: Storage, x: Array, t: Array, branch: Array) -> Array:
    """Zero, with the derivatives of log γ at one point. They cost nothing unless asked for."""
    return jnp.zeros(())


@_change.defjvp
def _change_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    x, t, branch = primals[2:]
    # Every branch is given the worst state, as another may have a gradient of NaN.
    x = jnp.broadcast_to(x[:, branch, None], x.shape)

    def log_gain(problem: Problem, storage: Storage) -> Array:
        return problem.log_gain(x, storage_slopes(storage, problem.system, x)[1], t)[0, branch]

    return jnp.zeros(()), jax.jvp(log_gain, primals[:2], tangents[:2])[1]
