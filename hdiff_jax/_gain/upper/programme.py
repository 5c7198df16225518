"""The linear programme for the best member of a linear family on a finite set of cuts.

    maximise τ  subject to  V̇ + τ·(cost + ε·size) ≤ γ₀ᵖ·price  and  V ≥ 0.

A *cut* is a state with inputs. The cost measures its outputs, the price its inputs, and the size
its state. V bounds the gain by γ if J = V̇ + cost − γᵖ·price is negative everywhere. γ₀ is any
guess at that gain. The unknowns are τ and the coefficients of V.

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

# Few cuts may not bound τ, so it is capped. At p = 2 this lets γ fall to a tenth of its guess.
_MOST_TAU = 100.0


class Solution(NamedTuple):
    """The best member of a family on some cuts."""

    storage: Storage
    cuts: Cuts
    gamma: Numbers  # holds on the cuts only, and so is no bound
    weights: Numbers  # (states, inputs): each cut's dual; ∂ log γᵖ = Σ weights·∂J
    mass: Numbers  # (states,): how much a unit of each state's slack adds to log γᵖ
    slack: Numbers  # (states,): the least −J there, over the size of the state and the inputs
    leverage: Numbers  # (states,): how much V would change without each
    cost: Numbers  # its mean on the worst orbit, over the mean size of the state
    feasible: Numbers  # whether τ can be told from 0
    solved: Numbers  # whether the solver reached its gap


def unsolved(family: Storage, cuts: Cuts, guess: Numbers, cost: Numbers) -> Solution:
    """What stands for a solution before the first one, with guesses at γ and at the cost."""
    xp = array_module(cuts)
    zeros = xp.zeros(len(cuts.x))
    return Solution(
        storage=family,
        cuts=cuts,
        gamma=guess,
        weights=xp.zeros(cuts.u.shape[:2]),
        mass=zeros,
        slack=zeros,
        leverage=zeros,
        cost=cost,
        feasible=xp.asarray(False),
        solved=xp.asarray(False),
    )


def solve(
    problem: Problem, family: Storage, cuts: Cuts, guess: Numbers, margin: Numbers, gap: Numbers
) -> Solution:
    """The best member, to a relative ``gap`` in γᵖ. The ``guess`` is γ₀, and ``margin`` is ε."""
    xp = array_module(cuts)
    system = problem.system
    velocity, cost = problem.rates(cuts.states, cuts.u)
    size = problem.size(cuts.x)[:, None]
    budget = guess**system.p * problem.price(cuts.u)
    # The solver wants rows of size 1, so each is divided by the size of its state and inputs.
    shrink = 1 / (size + budget)

    # A state has a row for each of its inputs, and then one for V ≥ 0. A row holds the factors of
    # the slopes of V along the n scaled axes, and then that of τ.
    factors = [velocity / system.scales[None, None], (cost + margin * size)[..., None]]
    dissipation = xp.concatenate(factors, axis=2) * shrink[..., None]
    last_rows, last_limits = _positivity(problem, cuts.x, size)
    rows = xp.concatenate([dissipation, last_rows[:, None]], axis=1)
    limits = xp.concatenate([budget * shrink, last_limits], axis=1)

    # The unknowns are the coefficients, and then τ.
    count = family.coefficients.size
    goal = np.append(np.zeros(count), 1.0)
    basis = Basis(*family.slopes(system, cuts.x)).with_scalar(count)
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


def _positivity(problem: Problem, x: Numbers, size: Numbers) -> tuple[Numbers, Numbers]:
    """The rows (states, n + 1) and limits (states, 1) for V ≥ 0, at states x of this ``size``.

    Rows see V only through its slopes. But by Euler's theorem a homogeneous V with the weights r is
    a positive multiple of Σ rᵢ·xᵢ·∂ᵢV. The first state's row is used for the cap on τ instead.
    """
    system = problem.system
    inward = -x * (system.state_weights / system.scales)[None] / size
    is_cap = np.eye(len(x), 1)
    rows = array_module(inward).concatenate([(1 - is_cap) * inward, is_cap / _MOST_TAU], axis=1)
    return rows, is_cap
