"""The first derivatives of the best log γ in the system's parameters.

The best γ solves a linear programme, which asks for J = V̇ + cost − γᵖ·price ≤ 0 at some points,
the *cuts*. By the envelope theorem its derivatives are those of J, summed over the cuts with the
programme's duals, while V and the cuts are held still. The duals weigh the cuts as the worst orbit
would.

That fails if the worst input is constant. The orbit is then one equilibrium, where ẋ = 0 and J
hardly depends on ∇V, so the programme leaves ∇V loose just where the sum needs it. But then the
gain is that of the equilibrium, γᵖ = cost/price, which can be differentiated itself.

A gradient is returned as a `Problem` that holds the derivative in place of each of its numbers.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdiff_jax._core.cache import cached_jit
from hdiff_jax._core.precision import is_traced
from hdiff_jax._core.tracing.staging import array_module
from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.storage.base import Storage, storage_slopes
from hdiff_jax._gain.systems.problem import Problem

from .cuts import Cuts
from .programme import Solution

# An equilibrium is sought from each of so many cuts, those with the largest duals.
_CANDIDATES = 8
# Newton's steps towards it. A cut on a constant worst orbit lies next to it, so few are needed.
_NEWTON_STEPS = 16
# Each moves a state by at most this share of its size, as the dynamics have cusps.
_LONGEST_STEP = 0.5
# The equilibrium counts as found if the last step is below this share.
_FOUND = 1e-7
# A plain fit has this many states for each call of the compiled sum. More would be mere padding
# for most fits on the circle.
_CHUNK = 512


def log_gain_slopes(problem: Problem, solution: Solution, least: Numbers) -> Problem:
    """The gradient of log γ in every leaf of the problem.

    An equilibrium counts as the worst orbit if it attains the gain ``least``.
    """
    xp = array_module(solution)
    steady_log_gain, by_equilibrium = _steady_slopes(problem, *_heaviest_cuts(problem, solution))
    by_duals = _dual_slopes(problem, solution)
    is_steady = steady_log_gain >= xp.log(least)
    return jax.tree.map(lambda a, b: xp.where(is_steady, a, b), by_equilibrium, by_duals)


def _heaviest_cuts(problem: Problem, solution: Solution) -> tuple[Numbers, Numbers]:
    """The states (candidates, n) and the u (candidates, ·) of the cuts with the largest duals."""
    cuts = solution.cuts
    x = cuts.states.reshape(-1, cuts.x.shape[-1])
    u = cuts.u.reshape(len(x), -1)
    # Times the size of its state and inputs, a weight is the same anywhere on a dilation orbit.
    sizes = problem.size(x) + solution.gamma**problem.system.p * problem.price(u)
    heaviest = array_module(solution).argsort(-solution.weights.ravel() * sizes)[:_CANDIDATES]
    return x[heaviest], u[heaviest]


def _dual_slopes(problem: Problem, solution: Solution) -> Problem:
    """The gradient of log γ by the envelope theorem."""
    cuts = solution.cuts
    if is_traced(solution):
        return _summed_slopes(problem, solution.storage, solution.gamma, cuts, solution.weights)
    # Whole chunks share one compilation at every size. `in_chunks` does that for results with a
    # row for each state. This is a sum, so the rows that fill the last chunk get the weight 0.
    count = len(cuts.x)
    padded = solution.storage.padded()
    parts = []
    for indices in np.arange(math.ceil(count / _CHUNK) * _CHUNK).reshape(-1, _CHUNK):
        rows = indices % count
        chunk = Cuts(cuts.x[rows], cuts.u[rows])
        weights = solution.weights[rows] * (indices < count)[:, None]
        parts.append(_summed_slopes(problem, padded, solution.gamma, chunk, weights))
    return jax.tree.map(lambda *terms: np.sum(terms, axis=0), *parts)


@cached_jit
def _summed_slopes(
    problem: Problem, storage: Storage, gamma: Array, cuts: Cuts, weights: Array
) -> Problem:
    """The gradient of Σ weights·J/p over the cuts, for weights shaped (states, inputs)."""

    def weighted_sum(problem: Problem) -> Numbers:
        _, slope = storage_slopes(storage, problem.system, jnp.asarray(cuts.x))
        values = problem.value_at(cuts.states, slope[:, None], cuts.u, gamma)
        return (weights * values).sum() / problem.system.p

    return jax.grad(weighted_sum)(problem)


@cached_jit
def _steady_slopes(problem: Problem, x: Array, u: Array) -> tuple[Array, Problem]:
    """The highest log γ that these inputs attain if they are held, and its gradient.

    The equilibria are sought from the states x, shaped (candidates, n). It is −∞ if none is found.
    """
    inputs = u[:, : len(problem.system.input_weights)]

    def log_gain(moving: Problem, x: Array, inputs: Array) -> Array:
        # At the equilibrium this step is 0, but it has the derivatives of the equilibrium.
        _, cost = _rates(moving, x + _newton_step(problem, moving, x, inputs), inputs)
        return jnp.log(cost / moving.price(inputs)) / problem.system.p

    x, found = jax.vmap(_equilibrium, (None, 0, 0))(problem, x, inputs)
    values, slopes = jax.vmap(jax.value_and_grad(log_gain), (None, 0, 0))(problem, x, inputs)
    values = jnp.where(found & jnp.isfinite(values), values, -np.inf)
    return values.max(), jax.tree.map(lambda slope: slope[values.argmax()], slopes)


def _equilibrium(problem: Problem, x: Array, inputs: Array) -> tuple[Array, Array]:
    """The state (n,) near x at which these inputs give ẋ = 0, and whether it has been found."""
    scales = problem.system.scales

    def closer(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, _last_share = carry
        step = _newton_step(problem, problem, x, inputs)
        share = jnp.abs(step / scales).max() / jnp.abs(x / scales).max()
        return x + step * jnp.minimum(1.0, _LONGEST_STEP / share), share

    x, last_share = lax.fori_loop(0, _NEWTON_STEPS, closer, (x, jnp.ones(())))
    return x, last_share < _FOUND


def _newton_step(fixed: Problem, moving: Problem, x: Array, inputs: Array) -> Array:
    """Newton's step from x (n,) towards ẋ = 0 of ``moving``, with the Jacobian of ``fixed``."""
    jacobian = jax.jacfwd(lambda x: _rates(fixed, x, inputs)[0])(x)
    velocity, _ = _rates(moving, x, inputs)
    return -jnp.linalg.solve(jacobian, velocity)


def _rates(problem: Problem, x: Array, inputs: Array) -> tuple[Numbers, Numbers]:
    """ẋ and the cost at one state (n,) with its inputs."""
    velocity, cost = problem.rates(x[None], problem.given(x[None], inputs[None]))
    return velocity[0], cost[0]
