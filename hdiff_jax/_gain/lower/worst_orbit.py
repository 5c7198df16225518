"""The worst periodic input of a differentiator, which needs no storage function.

Any periodic solution bounds the gain from below, so the search may stop anywhere. It begins with
the rest point under a constant disturbance, whose gain has a closed form. Then it runs the
`stages`, each with finer orbits, for as long as their *promise*, the gain that they may yet reach,
lies far enough above the best bound. The best orbit is simplified where that costs next to nothing,
and its gain is integrated again with an allowance for the error.
"""

import numpy as np
from tqdm import tqdm

from hdiff_jax._core.progress import progress_bar
from hdiff_jax._core.threads import one_blas_thread
from hdiff_jax._gain.systems.differentiator_problem import DifferentiatorProblem

from .attained import AttainedGain, integration_error
from .motion import Motion, normalised
from .orbits import Orbits, subdivided, without_short_cells
from .stages import STAGES, search_orbits, worth_going_on
from .tabulate import rows_of

# The share taken off every bound: more than a sum of 10⁵ positive terms can gather in rounding.
_ROUNDING = 1e-10
# A finer input is harder to read and to replay. So it must gain rtol divided by this.
_FINER_DIVISOR = 1000
# For the same reason, a simpler input may lose rtol divided by this.
_SIMPLER_DIVISOR = 300
# Cells shorter than these shares of the period are dropped: the first that the bound allows.
_SHORT_SHARES = (3e-3, 1e-3, 1e-4, 1e-5)
# The coarsest mesh that gives the bound has this many pieces in all,
_MESH_PIECES = 1024
# and at least this many in each cell.
_LEAST_CELL_PIECES = 16
# Two rows would describe a rest point. With more, it is drawn and replayed like any other orbit.
_REST_ROWS = 65


def worst_orbit(
    problem: DifferentiatorProblem, rtol: float, goal: float, seed: int, progress: bool
) -> AttainedGain:
    """The best input found. The search stops early if its bound reaches ``goal``."""
    with (
        # Trial orbits may overflow; they are then rejected by their values.
        np.errstate(all="ignore"),
        one_blas_thread(),
        progress_bar("input", len(STAGES), progress, "stage") as bar,
    ):
        at_rest = _at_rest(problem)
        if not at_rest.lower < goal:
            return at_rest
        best, lower = _best_of_stages(problem, at_rest.lower, rtol, goal, seed, bar)
        if best is None:
            return at_rest
        least = lower * (1 - rtol / _SIMPLER_DIVISOR)
        if lower >= goal:
            least = max(least, goal)
        best = _without_short_pulses(problem, best, least)
        best = _slowed(problem, best, least)
        return AttainedGain(_bound(problem, best), rows_of(problem, normalised(problem, best)))


def _at_rest(problem: DifferentiatorProblem) -> AttainedGain:
    """The rest point e = (1, k₁ … kₙ₋₁) under ν = 0 and δ = kₙ."""
    levels = np.append(1.0, problem.system.gains)
    errors, disturbance = levels[:-1], levels[-1]
    log_sizes = np.log(levels) / problem.system.weights
    gain = float(np.exp(log_sizes[problem.output] - log_sizes[-1]))
    # Any period would do; this one is the time in which the errors could move.
    t = np.linspace(0, 2 * np.pi / problem.frequency, _REST_ROWS)
    constants = np.tile([0.0, disturbance, *errors], (len(t), 1))
    return AttainedGain(gain * (1 - _ROUNDING), np.column_stack([t, constants]))


def _best_of_stages(
    problem: DifferentiatorProblem, lower: float, rtol: float, goal: float, seed: int, bar: tqdm
) -> tuple[Orbits | None, float]:
    """The best orbit and its bound, or None and ``lower`` if no orbit beats that."""
    best = None
    order = problem.system.order
    for stages_done, (orbit, promise) in enumerate(search_orbits(problem, rtol, seed), start=1):
        bar.update()
        bound = _bound(problem, orbit)
        if bound > lower * (1 + rtol / _FINER_DIVISOR):
            best, lower = orbit, bound
        if lower >= goal:
            break
        if not worth_going_on(order, stages_done, promise, lower, rtol):
            break
    return best, lower


def _without_short_pulses(problem: DifferentiatorProblem, orbit: Orbits, least: float) -> Orbits:
    """The orbit without its shortest cells, as far as its bound stays at ``least`` or above."""
    for share in _SHORT_SHARES:
        simpler = without_short_cells(orbit, share)
        if _bound(problem, simpler) >= least:
            return simpler
    return orbit


def _slowed(problem: DifferentiatorProblem, orbit: Orbits, least: float) -> Orbits:
    """The orbit slowed towards the system's own pace, while its bound stays at ``least`` or above.

    Where endless switching about a rest point is worst, the optimiser drives the period to 0.
    """
    r = problem.system.weights
    # The natural frequency at this orbit's size: v has the least weight, and a rate has r₂ − r₁.
    pace = problem.frequency * np.abs(orbit.v).max() ** ((r[1] - r[0]) / r.min())
    while 0 < pace * orbit.lengths.sum() < 1:
        slower = orbit._replace(lengths=2 * orbit.lengths)
        if _bound(problem, slower) < least:
            break
        orbit = slower
    return orbit


def _bound(problem: DifferentiatorProblem, orbit: Orbits) -> float:
    """The gain of one orbit, less its errors of quadrature and rounding; zero if it overflows."""
    fewest = max(_LEAST_CELL_PIECES, _MESH_PIECES // orbit.cells)
    # No mesh is a multiple of another, so a kink falls elsewhere in a piece of each. The coarsest
    # errs about ten times as much as the finest.
    meshes = (fewest, 2 * fewest + 1, 4 * fewest + 3)
    gains = np.array([Motion(problem, subdivided(orbit, pieces)).gain[0] for pieces in meshes])
    lower = (gains[-1] - integration_error(gains)) * (1 - _ROUNDING)
    return float(lower) if 0 < lower < np.inf else 0.0
