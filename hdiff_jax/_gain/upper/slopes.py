"""The first derivatives of the best log γ in the system's parameters.

By the envelope theorem they are those of J, summed over the cuts with the programme's duals, while
V and the cuts are held still. The duals weigh the cuts as the worst orbit would.

That fails if the worst input is constant. The orbit is then one equilibrium, where ẋ = 0 and J
hardly depends on ∇V, so the programme leaves ∇V loose just where the sum needs it. But then the
gain is that of the equilibrium, which can be differentiated itself.
"""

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

from .programme import Solution

# The cuts with the largest duals, from each of which an equilibrium is sought.
_CANDIDATES = 8
# Newton's steps towards it. Each moves a state by at most this share of its size, as the dynamics
# have cusps; and it counts as found when a step is below the last share.
_NEWTON_STEPS, _LONGEST_STEP, _FOUND = 16, 0.5, 1e-7
# A plain fit has this many states for each call of the compiled sum.
_CHUNK = 512


def log_gain_slopes(problem: Problem, solution: Solution, least: Numbers) -> Problem:
    """The gradient of log γ in every leaf of the problem.

    An equilibrium counts as the worst orbit if it attains the gain ``least``.
    """
    xp, cuts = array_module(solution), solution.cuts
    x, u = (part.reshape(-1, part.shape[-1]) for part in (cuts.states, cuts.u))
    weights = solution.weights.ravel()
    sizes = problem.size(x) + solution.gamma**problem.system.p * problem.price(u)
    heaviest = xp.argsort(-weights * sizes)[:_CANDIDATES]
    steady, at_rest = _steady_slopes(problem, x[heaviest], u[heaviest])
    by_duals = _dual_slopes(problem, solution)
    return jax.tree.map(lambda a, b: xp.where(steady >= xp.log(least), a, b), at_rest, by_duals)


def _dual_slopes(problem: Problem, solution: Solution) -> Problem:
    if is_traced(solution):
        shared = problem, solution.storage, solution.gamma
        return _sum_slopes(*shared, *solution.cuts, solution.weights)
    # Whole chunks, filled up with cuts of weight 0, share one compilation at every size.
    count = len(solution.weights)
    rows = np.arange(-(-count // _CHUNK) * _CHUNK).reshape(-1, _CHUNK)
    shared = problem, solution.storage.padded(), solution.gamma
    parts = []
    for row in rows:
        states, given = (part[row % count] for part in solution.cuts)
        kept = solution.weights[row % count] * (row < count)[:, None]
        parts.append(_sum_slopes(*shared, states, given, kept))
    return jax.tree.map(lambda *terms: np.sum(terms, axis=0), *parts)


@cached_jit
def _sum_slopes(
    problem: Problem, storage: Storage, gamma: Array, x: Array, u: Array, weights: Array
) -> Problem:
    """For states (states, n), and their inputs and weights (states, inputs, ·)."""

    def weighted_sum(problem: Problem) -> Array:
        slope = storage_slopes(storage, problem.system, x)[1]
        states = jnp.broadcast_to(x[:, None], (*u.shape[:2], x.shape[1]))
        values = problem.value_at(states, slope[:, None], u, gamma)
        return (weights * values).sum() / problem.system.p

    return jax.grad(weighted_sum)(problem)


@cached_jit
def _steady_slopes(problem: Problem, x: Array, u: Array) -> tuple[Array, Problem]:
    """The highest log γ that these inputs attain if they are held, and its gradient.

    The equilibria are sought from the states x, shaped (candidates, n). It is −∞ if none is found.
    """
    inputs = u[:, : len(problem.system.input_weights)]

    def rates(problem: Problem, x: Array, inputs: Array) -> tuple[Array, Array]:
        velocity, cost = problem.rates(x[None], problem.given(x[None], inputs[None]))
        return velocity[0], cost[0]

    def newton_step(moving: Problem, x: Array, inputs: Array) -> Array:
        jacobian = jax.jacfwd(lambda x: rates(problem, x, inputs)[0])(x)
        return -jnp.linalg.solve(jacobian, rates(moving, x, inputs)[0])

    def equilibrium(x: Array, inputs: Array) -> tuple[Array, Array]:
        def closer(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            step = newton_step(problem, carry[0], inputs)
            share = jnp.abs(step / problem.system.scales).max()
            share /= jnp.abs(carry[0] / problem.system.scales).max()
            return carry[0] + step * jnp.minimum(1.0, _LONGEST_STEP / share), share

        x, share = lax.fori_loop(0, _NEWTON_STEPS, closer, (x, jnp.ones(())))
        return x, share < _FOUND

    def log_gain(moving: Problem, x: Array, inputs: Array) -> Array:
        # At the equilibrium this step is 0, but it has the derivatives of the equilibrium.
        cost = rates(moving, x + newton_step(moving, x, inputs), inputs)[1]
        return jnp.log(cost / moving.price(inputs)) / problem.system.p

    x, found = jax.vmap(equilibrium)(x, inputs)
    values, slopes = jax.vmap(jax.value_and_grad(log_gain), (None, 0, 0))(problem, x, inputs)
    values = jnp.where(found & jnp.isfinite(values), values, -np.inf)
    return values.max(), jax.tree.map(lambda slope: slope[values.argmax()], slopes)
