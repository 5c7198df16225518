"""A periodic input for any system, found by shooting from what a storage function suggests.

The inputs that maximise J are a feedback. Some stretch of the motion under it nearly repeats,
and nearly attains γ̂. SLSQP closes that stretch into an orbit and improves it, with derivatives
from JAX. On each cell of time, every input keeps a constant distance from one of its cusps, so
that the dynamics are smooth and not stiff even next to a cusp.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from hdiff_jax._core.homogeneous.algebra import signed_power
from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Problem

from .worst_orbit import whole_period

# Cells of an orbit, and Runge-Kutta steps on each: while it is improved, and for the result.
_CELLS, _COARSE, _FINE = 96, 4, (13, 29, 64)
# Steps under the feedback, and how far the scaled state moves in one, for each run.
_STEPS, _STRIDES = 500, np.geomspace(0.012, 0.2, 12)
# The logarithms of the distances that the feedback tries, in an input's scale and over its weight.
_TRIALS = 0.6 * np.sinh(np.linspace(-4, 2.8, 96))
# The sign after a stretch, and its fewest steps. Where the input switches rapidly, the feedback can
# stay on one ray, and only a long stretch that is made to turn finds the swing between two.
_KINDS = ((-1, _CELLS // 8), (1, _CELLS // 8), (-1, _CELLS - 1))
# An orbit is closed if its state drifts by less than this, as a share of the way that it travels.
_CLOSED = 1e-9


class Orbit(NamedTuple):
    """A start, and for each cell its length and each input's cusp and distance from it."""

    start: Any
    lengths: Any
    cusps: Any
    distances: Any
    sign: Any  # -1 if this is half of the period, and the other half is its negative


def _inputs(problem: Problem, x: Array, cusps: Array, distances: Array) -> Numbers:
    u = jnp.zeros(len(cusps))
    for j in reversed(range(len(u))):
        u += np.eye(len(u))[j] * (problem.cusps(x, u, j)[cusps[j]] + distances[j])
    return problem.given(x, u)


def _step(problem: Problem, x: Array, length: Array, *held: Array) -> tuple[Array, Array]:
    """One classical Runge-Kutta step, and the integrals of the cost and the price over it."""

    def stage(slope: Array, share: Array) -> tuple[Array, Array]:
        at = x + share * length * slope
        u = _inputs(problem, at, *held)
        velocity, cost = problem.rates(at, u)
        return jnp.asarray(velocity), jnp.append(velocity, jnp.stack([cost, problem.price(u)]))

    change = np.array([1, 2, 2, 1]) / 6 @ lax.scan(stage, 0 * x, jnp.array([0, 0.5, 0.5, 1]))[1]
    return x + length * change[:-2], length * change[-2:]


@jax.jit
def _closed_loop(problem: Problem, storage: Storage, gamma: Array, x: Array, stride: Array) -> Any:
    """Runs under the feedback. After each step the state is dilated back to size 1."""
    system, count = problem.system, len(problem.system.input_weights)
    r, scales = system.state_weights, system.scales
    nothing = jnp.zeros(count, int), jnp.zeros(count)

    def speed(x: Array, held: Any) -> Array:
        return jnp.linalg.norm(problem.rates(x, _inputs(problem, x, *held))[0] / scales)

    def advance(stride: Array, carry: Any, _: None) -> Any:
        x, held = carry
        value, slope = jax.value_and_grad(storage.function, 2)(storage.params, system, x)

        def j_at(cusps: Array, distances: Array) -> Array:
            u = _inputs(problem, x, cusps, distances)
            return jnp.nan_to_num(problem.value_at(x, slope, u, gamma), nan=-np.inf)

        for j, axis in enumerate(np.eye(count, dtype=bool)):
            sizes = problem.input_scales[j] * jnp.exp(system.input_weights[j] * _TRIALS)
            ranks = np.arange(len(problem.cusps(x, nothing[1], j)))
            grids = jnp.meshgrid(ranks, jnp.concatenate([-sizes, sizes]))
            trials = [
                jnp.where(axis[None], a.reshape(-1, 1), b[None])
                for a, b in zip(grids, held, strict=True)
            ]
            best = jax.vmap(j_at)(*trials).argmax()
            held = trials[0][best], trials[1][best]
        length = stride / jnp.maximum(speed(x, held), slowest)
        after, energies = _step(problem, x, length, *held)
        log_size = jnp.log(jnp.linalg.norm(jnp.abs(after / scales) ** (1 / r)))
        return (after * jnp.exp(-r * log_size), held), (x, length, *held, value, energies, log_size)

    slowest = 0.3 * jax.vmap(speed, (0, None))(jnp.diag(scales), nothing).min()

    def run(x: Array, stride: Array) -> Any:
        return lax.scan(functools.partial(advance, stride), (x, nothing), length=_STEPS)[1]

    return jax.vmap(run)(x, stride)


def _stretches(problem: Problem, storage: Storage, gamma: float, x: np.ndarray) -> list[Orbit]:
    """From each run under the feedback, the stretch that comes closest to a worst orbit."""
    system = problem.system
    r, degree = system.state_weights, system.p - system.degree
    starts = np.tile(
        x * np.linalg.norm(np.abs(x / system.scales) ** (1 / r)) ** -r, (len(_STRIDES), 1)
    )
    runs = jax.device_get(_closed_loop(problem, storage, gamma, starts, _STRIDES))
    first = np.arange(_STEPS - _CELLS - 1)[:, None]
    window = first + np.arange(_CELLS + 1)
    found: list[list[tuple[float, Orbit]]] = [[] for _ in _KINDS]
    for x, lengths, cusps, distances, value, energies, log_size in zip(*runs, strict=True):
        log_size = log_size[window].cumsum(axis=1) - log_size[window]
        size = np.exp(log_size)[..., None]
        cost, price = np.moveaxis((energies[window] * size**degree).cumsum(axis=1)[:, :-1], -1, 0)
        z = x[window] * size**r / system.scales
        stored = value[window] * size[..., 0] ** degree
        ratio = (cost + (stored - stored[:, :1])[:, 1:]) / price / gamma**system.p
        elapsed = (lengths[window] * size[..., 0] ** -system.degree).cumsum(axis=1)[:, :-1]
        way = np.linalg.norm(np.diff(z, axis=1), axis=-1).cumsum(axis=1)
        way += elapsed / elapsed[:, -1:] * 0.1
        for kind, (sign, shortest) in enumerate(_KINDS):
            gap = np.linalg.norm(z[:, 1:] - sign * z[:, :1], axis=-1) / np.minimum(way, 2)
            score = np.nan_to_num(np.minimum(ratio, 1) - gap**2, nan=-np.inf)[:, shortest:]
            i, last = np.unravel_index(score.argmax(), score.shape)
            steps = np.arange(_CELLS) * (last + shortest + 1) // _CELLS
            # A long stretch is freed of its growth, which no orbit has.
            long = shortest > _CELLS / 2
            at, dilation = i + steps, size[i, steps] ** (not long)
            shares = lengths[at] * dilation[:, 0] ** -system.degree / np.bincount(steps)[steps]
            held = cusps[at], distances[at] * dilation**system.input_weights
            merit = shares.sum() if long and score.max() > -1e9 else score.max()
            found[kind].append((merit, Orbit(x[i], shares, *held, np.float64(sign))))
    # The best of each kind comes first, as the others tend to lead to the same orbit.
    # Long stretches differ more, and get twice the turns.
    ranked = [
        (rank / (1 + (shortest > _CELLS / 2)), -merit, orbit)
        for kind, (_, shortest) in zip(found, _KINDS, strict=True)
        for rank, (merit, orbit) in enumerate(sorted(kind, key=lambda pair: -pair[0]))
    ]
    return [orbit for _, loss, orbit in sorted(ranked, key=lambda x: x[:2]) if loss < 1e9]


@functools.partial(jax.jit, static_argnums=2)
def _motion(problem: Problem, orbit: Orbit, room: int, steps: Any) -> tuple[Array, Array]:
    """log γ and the scaled gap that the orbit leaves, and (t, u, x) at both ends of each step.

    Each cell has ``room`` for steps, of which all but the first ``steps`` have no length.
    """
    lengths = jnp.outer(orbit.lengths, (np.arange(room) < steps) / steps).ravel()
    cells = [lengths, *(jnp.repeat(a, room, axis=0) for a in orbit[2:4])]

    def advance(x: Array, cell: Any) -> Any:
        after, energies = _step(problem, x, *cell)
        return after, (jnp.stack([x, after]), energies)

    end, (x, energies) = lax.scan(advance, orbit.start, cells)
    cost, price = energies.sum(axis=0)
    gap = (end - orbit.sign * orbit.start) / problem.system.scales
    u = jax.vmap(jax.vmap(_inputs, (None, 0, None, None)), (None, 0, 0, 0))(problem, x, *cells[1:])
    t = jnp.append(0.0, cells[0].cumsum())
    rows = [jnp.stack([t[:-1], t[1:]], 1)[..., None], u[..., : orbit.cusps.shape[1]], x]
    return jnp.append(jnp.log(cost / price) / problem.system.p, gap), jnp.concatenate(rows, -1)


def _varied(problem: Problem, orbit: Orbit, change: Array) -> Orbit:
    """The orbit after a ``change`` of variables in which the gain's curvature is about 1."""
    system = problem.system
    start, cells = change[: system.order], change[system.order :].reshape(_CELLS, -1) * _CELLS**0.5
    # In this root of the distance, every power in the dynamics is smooth.
    least = jnp.append(system.state_weights + system.degree, system.input_weights).min()
    exponents = (system.input_weights / least)[None]
    roots = signed_power(orbit.distances, 1 / exponents)
    roots += cells[:, 1:] * jnp.abs(roots).max(axis=0, keepdims=True) / jnp.sqrt(exponents) / 2
    # A cell may shrink to nothing, but not grow so much that the integration fails.
    lengths = orbit.lengths * 3 * jax.nn.sigmoid(2 * cells[:, 0] - np.log(2))
    moved = orbit.start + start * system.scales
    return orbit._replace(start=moved, lengths=lengths, distances=signed_power(roots, exponents))


@jax.jit
def _linearised(problem: Problem, orbit: Orbit, change: Array) -> tuple[Array, Array]:
    """The Jacobian and the value of −log γ, the gap per time, and the start's change in size."""

    def measures(change: Array) -> tuple[Array, Array]:
        varied = _varied(problem, orbit, change)
        found = _motion(problem, varied, _COARSE, _COARSE)[0]
        gap = found[1:] * orbit.lengths.sum() / varied.lengths.sum()
        radial = change[: len(gap)] @ (orbit.start / problem.system.scales)
        return (jnp.concatenate([-found[:1], gap, radial[None]]),) * 2

    return jax.jacrev(measures, has_aux=True)(change)


def _closed(problem: Problem, orbit: Orbit, rtol: float) -> tuple[float, np.ndarray] | None:
    """The gain of the best orbit near this one, less its integration error, and its rows."""

    @functools.lru_cache(1)
    def at(change: bytes) -> list[np.ndarray]:
        found = _linearised(problem, orbit, np.frombuffer(change))
        return [np.nan_to_num(a, nan=1e3, posinf=1e3, neginf=1e3) for a in map(np.asarray, found)]

    def part(kind: int, rows: Any) -> Any:
        return lambda change: at(change.tobytes())[kind][rows]

    change = minimize(
        part(1, 0),
        np.zeros(problem.system.order + orbit.lengths.size + orbit.distances.size),
        jac=part(0, 0),
        method="SLSQP",
        constraints={"type": "eq", "fun": part(1, slice(1, None)), "jac": part(0, slice(1, None))},
        options={"maxiter": 300, "ftol": rtol * 1e-4},
    ).x
    varied = jax.jit(_varied)
    for _ in range(20):
        best = varied(problem, orbit, change)
        found, rows = map(np.asarray, _motion(problem, best, _FINE[-1], _FINE[-1]))
        if not np.isfinite(rows).all():
            return None
        if np.abs(found[1:]).max() < _CLOSED * min(best.lengths.sum() / orbit.lengths.sum(), 1):
            break
        gap = found[1:] * orbit.lengths.sum() / np.sum(best.lengths)
        change = change - np.linalg.lstsq(at(change.tobytes())[0][1:-1], np.asarray(gap))[0]
    else:
        return None
    # Kinks make the error irregular, so the whole spread over three unrelated meshes is taken off.
    gains = np.exp(
        [found[0], *(_motion(problem, best, _FINE[-1], steps)[0][0] for steps in _FINE[:-1])]
    )
    rows = rows.reshape(_CELLS, -1, *rows.shape[1:])
    rows = np.concatenate([rows[:, :, 0], rows[:, -1:, 1]], axis=1).reshape(-1, rows.shape[-1])
    if orbit.sign < 0:
        rows = whole_period(rows)
    return float(gains[0] * (1 - 1e3 * _CLOSED) - 2 * np.ptp(gains)), rows


def shoot(
    problem: Problem, storage: Storage, gamma: float, x: np.ndarray, rtol: float
) -> Iterator[tuple[float, np.ndarray]]:
    """Attained gains with their rows of (t, u, x), the likeliest to be worst first; 0 on failure.

    ``storage`` shows that the gain is at most ``gamma``, and is tightest at the state ``x``.
    """
    with np.errstate(all="ignore"):
        orbits = _stretches(problem, storage.padded(), gamma, x)
    for orbit in orbits:
        with np.errstate(all="ignore"), threadpool_limits(1, "blas"):
            found = _closed(problem, orbit, rtol)
        yield found or (0.0, np.empty(0))
