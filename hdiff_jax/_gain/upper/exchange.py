"""Which states the cuts have.

Most are the family's *own*: a regular part of its mesh, which keeps V from running wild anywhere.
The rest are *spare*. After each pass, those that shape V least give way to the peaks that the
search has found above the programme's γ. So their number never changes.
"""

import math

import numpy as np

from hdiff_jax._core.tracing.staging import array_module
from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Problem

from .cuts import Cuts, moved_cuts, with_worst_inputs
from .programme import Solution
from .search import Points
from .survey import Survey, thinned

# Own and spare states for each coefficient, by order. More of them save passes, but a step of the
# solver costs in proportion.
_OWN = {2: 3, 3: 5, 4: 6}
_SPARE = {2: 0.5, 3: 2, 4: 3}
# So many states a small family gets all the same, by order. They cost it little.
_LEAST_OWN = {2: 96, 3: 700, 4: 800}
_LEAST_SPARE = {2: 32, 3: 160, 4: 200}
# A failed condition ranks this much higher than an excess of the same size in log γ.
_URGENT = 1e3
# Ascents that end with excesses this close, relatively, have found the same peak.
_SAME_PEAK = 1e-6


def own_states(problem: Problem, family: Storage) -> Numbers:
    """Every so many of the family's mesh, shaped (states, n)."""
    n = problem.system.order
    mesh = family.mesh(problem.system, 1)[0]
    if n == 1:
        return mesh.reshape(-1, 1)
    count = max(_OWN[n] * family.coefficients.size, _LEAST_OWN[n])
    if n == 2:
        # Between the usual mesh's states, so that a survey looks where the cuts do not.
        mesh = family.mesh(problem.system, 2 * -(-count // mesh[..., 0].size))[0].reshape(-1, 2)
        return mesh[np.arange(1, count + 1) * len(mesh) // count - 1]
    side = 2 * math.ceil((count / len(mesh)) ** (1 / (n - 1)) / 2)
    if side > mesh.shape[1]:
        mesh = family.mesh(problem.system, -(-side // mesh.shape[1]))[0]
    return thinned(mesh, side).reshape(-1, n)


def spare_count(problem: Problem, family: Storage) -> int:
    """How many spare states follow the own ones."""
    n = problem.system.order
    return 0 if n == 1 else int(_SPARE[n] * family.coefficients.size) + _LEAST_SPARE[n]


def first_states(problem: Problem, family: Storage, inherited: Numbers | None) -> Numbers:
    """The own states, and as spare ones the last of the ``inherited`` or some own ones again."""
    own, count = own_states(problem, family), spare_count(problem, family)
    spare = own[np.arange(count) * len(own) // max(count, 1)]
    xp = array_module((own, inherited))
    if inherited is not None:
        spare = xp.concatenate([spare, inherited])[len(inherited) :]
    return xp.concatenate([own, spare])


def exchanged(problem: Problem, solution: Solution, found: Survey, allowed: Numbers) -> Cuts:
    """The next cuts: with the peaks above the γ ``allowed``, and each state's worst inputs."""
    xp, storage = array_module((solution, found)), solution.storage
    cuts, positions = solution.cuts, found.positions
    if count := spare_count(problem, storage):
        row, column, broken = _highest_peaks(found.peaks, allowed, count // 2)
        own = len(cuts.x) - count
        by_leverage = own + xp.argsort(solution.leverage[own:])
        leaving = by_leverage[: len(row)]
        staying = xp.concatenate([np.arange(own), by_leverage[len(row) :]])

        x = xp.where(broken[:, None], found.peaks.x[row, column], cuts.x[leaving])
        at_peaks = found.peaks.t[row, : problem.branches]
        t = xp.where(broken[:, None, None], at_peaks, positions[leaving])
        new = moved_cuts(problem, cuts, x, solution.gamma)
        cuts = Cuts(xp.concatenate([cuts.x[staying], x]), xp.concatenate([cuts.u[staying], new.u]))
        positions = xp.concatenate([positions[staying], t])
    return with_worst_inputs(problem, storage, solution.gamma, cuts, positions)


def _highest_peaks(peaks: Points, gamma: Numbers, most: int) -> tuple[Numbers, Numbers, Numbers]:
    """The rows and columns of ``most`` peaks, and whether each is a new one that breaks γ."""
    xp = array_module(peaks)
    parts = [peaks.log_gain - xp.log(gamma), _URGENT * peaks.conditions]
    excess = xp.concatenate(parts, axis=1).ravel()
    falling = xp.argsort(-excess)
    heights = xp.clip(excess[falling], -1.0, np.finfo(float).max)
    broken = (heights > 0) & (abs(xp.diff(heights, prepend=0.0)) > _SAME_PEAK * heights)
    chosen = xp.argsort(~broken, stable=True)[:most]
    row, column = xp.divmod(falling[chosen], peaks.value.shape[1])
    return row, column, broken[chosen]
