"""The linear programme for the best member of a linear family on a finite set of cuts.

    maximise τ  subject to  V̇ + τ·(cost + ε·size) ≤ γ₀ᵖ·price  and  V ≥ 0.

V/τ is then a storage function on the cuts for γᵖ = γ₀ᵖ/τ. In this form V = 0, τ = 0 is always
feasible, so the solver need not detect infeasibility. PIQP solves it, by an interior-point
method that is stopped early. The best V is far from unique, and that leaves it in the middle of
what the cuts allow; a simplex vertex would break the inequality between all of them.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import piqp
from scipy import sparse

from .._precision import CHUNK, as_arrays
from .._storage.base import Storage
from .._systems.problem import Problem
from .cuts import Cuts
from .search import storage_slopes

# A smaller τ cannot be told from 0 at the solver's accuracy.
_LEAST_TAU = 1e-5
# Few cuts may not bound τ. This lets γ fall to a tenth in one round.
_MOST_TAU = 100.0


class Solution(NamedTuple):
    storage: Storage
    gamma: float
    cuts: Cuts
    weights: np.ndarray  # each cut's dual; ∂ log γᵖ = Σ weights·∂J
    slack: np.ndarray  # each cut's -J, as a share of its size
    cost: float  # on the worst orbit, which the duals weigh, as a share of the state's size


def solve(
    problem: Problem, family: Storage, cuts: Cuts, guess: float, margin: float, gap: float
) -> Solution | None:
    """The best member to a relative ``gap`` in γᵖ, or None if none is found below 300·``guess``."""
    p, (velocity, cost) = problem.system.p, problem.rates(*cuts)
    values, rates = family.basis(problem.system, cuts.x, velocity)
    size, budget = problem.size(cuts.x), guess**p * problem.price(cuts.u)
    # J is measured against the size of the state and the inputs together.
    shrink = 1 / (size + budget)
    # With stable gains V̇ < 0 implies V > 0, so a few of these rows are enough.
    still = np.flatnonzero(budget == 0)[::4]
    last = np.concatenate([(cost + margin * size) * shrink, np.zeros(len(still))])
    bound = np.concatenate([budget * shrink, np.zeros(len(still))])
    if sparse.issparse(rates):
        rows = sparse.vstack([rates * shrink[:, None], -values[still] * shrink[still, None]])
        basis = sparse.diags_array(1 / np.sqrt((rows**2).mean(axis=0)))
        matrix = sparse.csc_matrix(sparse.hstack([rows @ basis, last[:, None]]))
        solver: Any = piqp.SparseSolver()
        solver.settings.kkt_solver = piqp.KKTSolver.sparse_ldlt_cond
        zero: Any = sparse.csc_matrix((matrix.shape[1],) * 2)
    else:
        rows = np.vstack([rates * shrink[:, None], -values[still] * shrink[still, None]])
        basis = _whitening(rows)
        matrix = np.asfortranarray(np.column_stack([rows @ basis, last]))
        solver, zero = piqp.DenseSolver(), np.zeros((matrix.shape[1],) * 2, order="F")
    if not np.isfinite(matrix.sum()):
        return None

    settings = solver.settings
    settings.eps_abs, settings.eps_rel = min(margin, gap) / 10, 0.0
    settings.eps_duality_gap_rel, settings.eps_duality_gap_abs = gap, gap * _LEAST_TAU
    # The programme is feasible and bounded, so PIQP's tests for that could only misfire.
    settings.eps_primal_inf = settings.eps_dual_inf = 1e-300
    objective, highest = np.zeros(matrix.shape[1]), np.full(matrix.shape[1], np.inf)
    objective[-1], highest[-1] = -1.0, _MOST_TAU
    solver.setup(zero, objective, G=matrix, h_u=bound, x_u=highest)
    solved = solver.solve() == piqp.PIQP_SOLVED
    x, count = np.array(solver.result.x), len(size)
    tau = x[-1]
    if not (solved and tau > _LEAST_TAU):
        return None
    weights = np.array(solver.result.z_u)[:count] * shrink
    slack = (bound - matrix @ x)[:count] / tau
    best = family.with_coefficients(basis @ x[:-1] / tau)
    return Solution(
        best, guess / tau ** (1 / p), cuts, weights, slack, weights @ cost / (weights @ size)
    )


def _whitening(rows: np.ndarray) -> np.ndarray:
    """Combinations of the basis that are orthonormal on the cuts, without the redundant ones."""
    norms = np.sqrt((rows**2).mean(axis=0)) + 1e-300
    scaled = rows / norms
    squares, vectors = np.linalg.eigh(scaled.T @ scaled / len(rows))
    kept = squares > 1e-14 * squares[-1]
    return vectors[:, kept] / np.sqrt(squares[kept]) / norms[:, None]


def lagrangian(problem: Problem, storage: Storage, gamma: Any, x: Any, u: Any, weights: Any) -> Any:
    """The duals' sum of J over the cuts. Its derivatives are those of the best log γ."""
    slope = storage_slopes(storage, problem.system, x)[1]
    return weights @ problem.value_at(x, slope, u, gamma) / problem.system.p


def by_duals(gradient: Any, solution: Solution, *arguments: Any) -> Any:
    """A jitted ``gradient`` of the `lagrangian`, summed over chunks of cuts that have one shape."""
    storage, gamma = as_arrays((solution.storage.padded(), solution.gamma))
    missing = [(0, -len(solution.weights) % CHUNK)]
    cuts = [np.pad(a, [*missing, (0, 0)], "edge") for a in solution.cuts]
    arrays = (np.split(a, len(a) // CHUNK) for a in (*cuts, np.pad(solution.weights, missing)))
    parts = [gradient(*arguments, storage, gamma, *chunk) for chunk in zip(*arrays, strict=True)]
    return jax.tree.map(lambda *terms: np.sum(jax.device_get(terms), axis=0), *parts)
