"""The linear programme for the best member of a linear family on a finite set of cuts.

    maximise τ  subject to  V̇ + τ·(cost + ε·size) ≤ γ₀ᵖ·price  and  V ≥ 0.

V/τ is then a storage function on the cuts for γᵖ = γ₀ᵖ/τ. In this form V = 0, τ = 0 is always
feasible, so the solver need not detect infeasibility. The margin ε leaves room for what J does
between the cuts. The duals weigh the cuts as the worst orbit would, and give the derivatives of γ.
"""

from typing import NamedTuple

import numpy as np

from hdiff_jax._core.tracing.staging import array_module
from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Problem

from .basis import Basis
from .cuts import Cuts
from .interior import LEAST_VALUE, maximise

# Few cuts may not bound τ. At p = 2 this lets γ fall to a tenth in one pass.
_MOST_TAU = 100.0


class Solution(NamedTuple):
    """The best member of a family on some cuts."""

    storage: Storage
    cuts: Cuts
    gamma: Numbers  # holds on the cuts only, and so is no bound
    weights: Numbers  # (states, inputs): each cut's dual; ∂ log γᵖ = Σ weights·∂J
    mass: Numbers  # (states,): how much each state's slack adds to log γᵖ
    slack: Numbers  # (states,): the least −J there, over the size of the state and the inputs
    leverage: Numbers  # (states,): how much V would change without each
    cost: Numbers  # on the worst orbit, as a share of the state's size
    feasible: Numbers  # whether τ can be told from 0
    solved: Numbers  # whether the solver reached its gap


def unsolved(family: Storage, cuts: Cuts, guess: Numbers, cost: Numbers) -> Solution:
    """What stands for a solution before the first one, with guesses at γ and at the cost."""
    weights = array_module(cuts).zeros(cuts.u.shape[:2])
    no = weights[0, 0] > 0
    zeros = weights[:, 0]
    return Solution(family, cuts, guess, weights, zeros, zeros, zeros, cost, no, no)


def solve(
    problem: Problem, family: Storage, cuts: Cuts, guess: Numbers, margin: Numbers, gap: Numbers
) -> Solution:
    """The best member, to a relative ``gap`` in γᵖ. The ``guess`` is γ₀, and ``margin`` is ε."""
    xp, system = array_module(cuts), problem.system
    velocity, cost = problem.rates(cuts.states, cuts.u)
    size = problem.size(cuts.x)[:, None]
    budget = guess**system.p * problem.price(cuts.u)
    # J is measured against the size of the state and the inputs together.
    shrink = 1 / (size + budget)

    # A row acts on the slopes of V along the scaled axes, and on τ.
    terms = [velocity / system.scales[None, None], (cost + margin * size)[..., None]]
    dissipation = xp.concatenate(terms, axis=2) * shrink[..., None]
    # By Euler's theorem V is a multiple of Σ rᵢ·xᵢ·∂ᵢV. At the first state this row caps τ instead.
    inward = -cuts.x * (system.state_weights / system.scales)[None] / size
    is_cap = np.eye(len(cuts.x), 1)
    positivity = xp.concatenate([(1 - is_cap) * inward, is_cap / _MOST_TAU], axis=1)
    rows = xp.concatenate([dissipation, positivity[:, None]], axis=1)
    limits = xp.concatenate([budget * shrink, is_cap], axis=1)

    count = family.coefficients.size
    goal = np.eye(1, count + 1, count)[0]
    basis = _with_tau(Basis(*family.slopes(system, cuts.x)), count)
    found = maximise(goal, rows, limits, basis, gap)
    feasible = found.x[-1] > LEAST_VALUE
    tau = xp.where(feasible, found.x[-1], 1.0)
    duals = found.duals[:, :-1]
    weights = duals * shrink
    return Solution(
        storage=family.with_coefficients(found.x[:-1] / tau),
        cuts=cuts,
        gamma=guess / tau ** (1 / system.p),
        weights=weights,
        mass=duals.sum(axis=1),
        slack=found.slacks[:, :-1].min(axis=1) / tau,
        leverage=found.leverage,
        cost=(weights * cost).sum() / (weights * size).sum(),
        feasible=feasible,
        solved=found.converged,
    )


def _with_tau(basis: Basis, count: int) -> Basis:
    """The basis of ``count`` coefficients, with τ as one more that each state sees as it is."""
    xp = array_module(basis)
    weights = xp.pad(basis.weights, [(0, 0), (0, 1), (0, 1)])
    corner = np.zeros((1, *weights.shape[1:]))
    corner[0, -1, -1] = 1.0
    if basis.places is None:
        return Basis(weights + corner)
    return Basis(weights + corner, xp.pad(basis.places, [(0, 0), (0, 1)], constant_values=count))
