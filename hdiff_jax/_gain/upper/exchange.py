"""Which states the cuts have. `cuts` gives them their inputs.

A fit imposes the dissipation inequality at a finite set of points, the *cuts*. In each *pass* it
solves a linear programme on them, and searches for the *peaks* at which its V needs the largest γ.

Most states are the family's *own*: a regular part of its mesh, which keeps V from running wild.
The rest are *spare*, and come last. After each pass, those that shape V least give way to the peaks
that the search has found above the programme's γ. This is the exchange method of semi-infinite
programming, but with a number of states that never changes, so that JAX can trace it.
"""

import math
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.tracing.staging import array_module
from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Problem

from .cuts import Cuts, moved_cuts, with_worst_inputs
from .points import Points
from .programme import Solution
from .survey import Survey, thinned

# Own and spare states for each coefficient, by order. More of them save passes, but a step of the
# solver costs in proportion.
_OWN = {2: 3, 3: 5, 4: 6}
_SPARE = {2: 0.5, 3: 2, 4: 3}
# The least number of own states, and the spare ones that every family gets on top, by order. They
# cost a small family little.
_LEAST_OWN = {2: 96, 3: 700, 4: 800}
_LEAST_SPARE = {2: 32, 3: 160, 4: 200}
# A failed condition ranks this much higher than an excess of the same size in log γ.
_URGENT = 1e3
# Ascents that end with excesses this close, relatively, have found the same peak.
_SAME_PEAK = 1e-6


class _Entrants(NamedTuple):
    """The peaks that may become spare states, each by its row and column in the survey's."""

    row: Numbers
    column: Numbers
    wanted: Numbers  # False for those that only fill up the fixed number


def spare_count(problem: Problem, family: Storage) -> int:
    """How many spare states follow the own ones."""
    order = problem.system.order
    if order == 1:
        return 0
    return int(_SPARE[order] * family.coefficients.size) + _LEAST_SPARE[order]


def first_states(problem: Problem, family: Storage, inherited: Numbers | None) -> Numbers:
    """The own states and then the spare ones, shaped (states, n).

    The spare ones are the last of the ``inherited`` states (·, n). Where those do not suffice, they
    are own ones again, evenly spread.
    """
    own = _own_states(problem, family)
    count = spare_count(problem, family)
    xp = array_module((own, inherited))
    spare = own[np.arange(count) * len(own) // max(count, 1)]
    if inherited is not None:
        spare = xp.concatenate([spare, inherited])[len(inherited) :]
    return xp.concatenate([own, spare])


def exchanged(problem: Problem, solution: Solution, found: Survey, allowed: Numbers) -> Cuts:
    """The next cuts: with the peaks above the γ ``allowed``, and each state's worst inputs."""
    cuts = solution.cuts
    positions = found.positions
    if spare_count(problem, solution.storage) > 0:
        cuts, positions = _with_peaks(problem, solution, found, allowed)
    return with_worst_inputs(problem, solution.storage, solution.gamma, cuts, positions)


def _own_states(problem: Problem, family: Storage) -> Numbers:
    """Every so many of the family's mesh, shaped (states, n)."""
    order = problem.system.order
    mesh, _ = family.mesh(problem.system, 1)
    if order == 1:
        return mesh.reshape(-1, 1)
    count = max(_OWN[order] * family.coefficients.size, _LEAST_OWN[order])
    if order == 2:
        # With an even fineness they lie between the usual mesh's states, so that a survey looks
        # where the cuts do not.
        fineness = 2 * math.ceil(count / mesh[..., 0].size)
        fine = family.mesh(problem.system, fineness)[0].reshape(-1, 2)
        return fine[np.arange(1, count + 1) * len(fine) // count - 1]
    # The least even side that gives so many states on all the patches together.
    side = 2 * math.ceil((count / len(mesh)) ** (1 / (order - 1)) / 2)
    if side > mesh.shape[1]:
        mesh, _ = family.mesh(problem.system, math.ceil(side / mesh.shape[1]))
    return thinned(mesh, side).reshape(-1, order)


def _with_peaks(
    problem: Problem, solution: Solution, found: Survey, allowed: Numbers
) -> tuple[Cuts, Numbers]:
    """The cuts with up to half of the spare states exchanged, and the worst positions at them."""
    xp = array_module((solution, found))
    cuts = solution.cuts
    peaks = found.ascents.peaks
    spare = spare_count(problem, solution.storage)
    own = len(cuts.x) - spare
    row, column, wanted = _entrants(peaks, allowed, most=spare // 2)

    by_leverage = own + xp.argsort(solution.leverage[own:])
    leaving = by_leverage[: len(row)]
    staying = xp.concatenate([np.arange(own), by_leverage[len(row) :]])
    # A state whose place no peak wants comes back in.
    x = xp.where(wanted[:, None], peaks.x[row, column], cuts.x[leaving])
    at_peaks = peaks.t[row, : problem.branches]
    t = xp.where(wanted[:, None, None], at_peaks, found.positions[leaving])
    u = moved_cuts(problem, cuts, x, solution.gamma).u

    new = Cuts(xp.concatenate([cuts.x[staying], x]), xp.concatenate([cuts.u[staying], u]))
    return new, xp.concatenate([found.positions[staying], t])


def _entrants(peaks: Points, gamma: Numbers, most: int) -> _Entrants:
    """Up to ``most`` peaks, led by the distinct ones that break γ or a condition, worst first."""
    xp = array_module(peaks)
    above_gamma = peaks.log_gain - xp.log(gamma)
    above_zero = _URGENT * xp.stack(peaks.conditions, axis=1)
    excess = xp.concatenate([above_gamma, above_zero], axis=1).ravel()
    falling = xp.argsort(-excess)
    # Clipped, so that infinities have differences too. Any negative floor would do.
    heights = xp.clip(excess[falling], -1.0, np.finfo(float).max)
    distinct = abs(xp.diff(heights, prepend=0.0)) > _SAME_PEAK * heights
    wanted = (heights > 0) & distinct
    taken = xp.argsort(~wanted, stable=True)[:most]
    row, column = xp.divmod(falling[taken], peaks.value.shape[1])
    return _Entrants(row, column, wanted[taken])
