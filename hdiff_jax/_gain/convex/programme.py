"""The linear programme for the best member of a linear family on a finite set of cuts.

    maximise τ  subject to  V̇ + τ·(cost + ε·size) ≤ γ₀²·price  and  V ≥ 0.

V/τ is then a storage function on the cuts for γ² = γ₀²/τ. In this form V = 0, τ = 0 is always
feasible, so the solver need not detect infeasibility. PIQP solves it, by an interior-point
method that is stopped early. The best V is far from unique, and that leaves it in the middle of
what the cuts allow; a simplex vertex would break the inequality between all of them.
"""

from typing import Any, NamedTuple

import numpy as np
import piqp
from scipy import sparse

from ..._storage.base import Storage
from ..value import System
from .cuts import Cuts

# A smaller τ cannot be told from 0 at the solver's accuracy.
_LEAST_TAU = 1e-5
# Few cuts may not bound τ. This lets γ fall to a tenth in one round.
_MOST_TAU = 100.0


class Solution(NamedTuple):
    storage: Storage
    gamma: float
    cuts: Cuts
    weights: np.ndarray  # each cut's dual; ∂ log γ² = Σ weights·∂J
    slack: np.ndarray  # each cut's -J, as a share of its size


def solve(
    system: System, family: Storage, cuts: Cuts, guess: float, margin: float, gap: float
) -> Solution | None:
    """The best member to a relative ``gap`` in γ², or None if none is found below 300·``guess``."""
    diff = system.diff
    values, rates = family._basis(diff, cuts.e, cuts.velocity(diff))
    size, budget = cuts.size(system), guess**2 * cuts.price(diff)
    shrink = 1 / cuts.bulk(system, guess)
    # With stable gains V̇ < 0 implies V > 0, so a few of these rows are enough.
    still = np.flatnonzero(budget == 0)[::4]
    last = np.concatenate([(cuts.cost(system) + margin * size) * shrink, np.zeros(len(still))])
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
    best = family._with_coefficients(basis @ x[:-1] / tau)
    return Solution(best, guess / tau**0.5, cuts, weights, slack)


def _whitening(rows: np.ndarray) -> np.ndarray:
    """Combinations of the basis that are orthonormal on the cuts, without the redundant ones."""
    norms = np.sqrt((rows**2).mean(axis=0)) + 1e-300
    scaled = rows / norms
    squares, vectors = np.linalg.eigh(scaled.T @ scaled / len(rows))
    kept = squares > 1e-14 * squares[-1]
    return vectors[:, kept] / np.sqrt(squares[kept]) / norms[:, None]
