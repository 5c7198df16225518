"""The worst periodic input of a differentiator, which needs no storage function."""

import numpy as np
from threadpoolctl import threadpool_limits

from hdiff_jax._core.progress import progress_bar
from hdiff_jax._gain.systems.differentiator_problem import DifferentiatorProblem

from .cells import without_short_cells
from .motion import Motion, Orbits, normalised, subdivided
from .starts import STAGES, search_orbits

# Linear interpolation between rows errs by this part of a signal's size, up to the row limit.
_INTERPOLATION, _MOST_ROWS = 1e-6, 20_000
# Taken off every bound: more than a sum of 10⁵ positive terms can gather in rounding.
_ROUNDING = 1e-10


def worst_orbit(
    problem: DifferentiatorProblem, rtol: float, goal: float, seed: int, progress: bool
) -> tuple[float, np.ndarray]:
    """An attained gain, and its rows of (t, ν, δ, e₁ … eₙ). See `worst_case_input`."""
    with (
        # Trial orbits may overflow; they are then rejected by their values.
        np.errstate(all="ignore"),
        # On matrices this small, threads that wait for a busy core cost several times the work.
        threadpool_limits(1, "blas"),
        progress_bar("input", len(STAGES), progress, "stage") as bar,
    ):
        lower, rows = _at_rest(problem)
        best = None
        stages = search_orbits(problem, rtol, seed) if lower < goal else ()
        for count, (orbit, promise) in enumerate(stages, start=1):
            bar.update()
            # A finer input is harder to read and to replay, so it has to earn its place.
            if (gain := _attained(problem, orbit)) > lower * (1 + rtol / 1000):
                best, lower = orbit, gain
            worthwhile = lower * (1 + rtol * _worthwhile(problem.system.order, count))
            if lower >= goal or promise < worthwhile:
                break
        if best is not None:
            least = max(lower * (1 - rtol / 300), goal if lower >= goal else 0)
            best = _simplified(problem, best, least)
            lower, rows = _attained(problem, best), _rows(problem, normalised(problem, best))
    return lower, rows


def _worthwhile(order: int, stages_done: int) -> float:
    """The promise, as a part of rtol, for which another stage is run."""
    # Early on, switching may not have begun to pay, and more so at higher orders.
    if stages_done <= order:
        return -np.inf
    # Above order 2 a better input spares the upper bound a larger family, which is dearer.
    part = 1 / 3 if order == 2 else 1 / 5
    # The last stage takes longer than all of the others together.
    return 3 * part if stages_done == len(STAGES) - 1 else part


def _at_rest(problem: DifferentiatorProblem) -> tuple[float, np.ndarray]:
    """The bound and the rows of the rest point e = (1, k₁ … kₙ₋₁) under ν = 0 and δ = kₙ."""
    levels = np.append(1.0, problem.system.gains)
    sizes = np.log(levels) / problem.system.weights
    # Any period would do; this one is the time in which the errors could move.
    t = np.linspace(0, 2 * np.pi / problem.frequency, 65)
    rows = np.column_stack([t, np.tile([0.0, levels[-1], *levels[:-1]], (len(t), 1))])
    return float(np.exp(sizes[problem.output] - sizes[-1])) * (1 - _ROUNDING), rows


def _simplified(problem: DifferentiatorProblem, orbit: Orbits, least: float) -> Orbits:
    """The orbit without its shortest pulses, and slower, as far as its bound stays ``least``."""
    shorn = (without_short_cells(orbit, share) for share in (3e-3, 1e-3, 1e-4, 1e-5))
    orbit = next((trial for trial in shorn if _attained(problem, trial) >= least), orbit)
    # Where endless switching about a rest point is worst, the optimiser drives the period to 0.
    r = problem.system.weights
    pace = problem.frequency * np.abs(orbit.v).max() ** ((r[1] - r[0]) / r.min())
    while 0 < pace * orbit.lengths.sum() < 1:
        slower = orbit._replace(lengths=2 * orbit.lengths)
        if _attained(problem, slower) < least:
            break
        orbit = slower
    return orbit


def _attained(problem: DifferentiatorProblem, orbit: Orbits) -> float:
    """The gain of one orbit, less its quadrature error; zero if it overflows.

    Kinks inside a piece make the error irregular, though it falls faster than the pieces'
    length. So the whole spread over three unrelated meshes is subtracted, the coarsest of
    which errs about ten times as much as the finest, and a margin for rounding as well.
    """
    least = max(16, 1024 // orbit.lengths.size)
    meshes = (least, 2 * least + 1, 4 * least + 3)
    gains = np.array([Motion(problem, subdivided(orbit, pieces)).gain[0] for pieces in meshes])
    lower = (gains[-1] - 2 * np.ptp(gains)) * (1 - _ROUNDING)
    return float(lower) if 0 < lower < np.inf else 0.0


def _signals(motion: Motion) -> np.ndarray:
    """(ν, δ, e₁ … eₙ) of one orbit, by cell, node and signal."""
    return np.stack([motion.noise, motion.disturbance, *motion.errors], axis=-1)[0]


def _rows(problem: DifferentiatorProblem, orbit: Orbits) -> np.ndarray:
    """(t, ν, δ, e₁ … eₙ) over a whole period, with more rows where a signal bends more."""
    probes = 4
    motion = Motion(problem, subdivided(orbit, probes))
    signals = _signals(motion)
    sag = np.abs(signals[:, 2] - (signals[:, 0] + signals[:, -1]) / 2)
    sag = np.nan_to_num(sag / np.abs(signals).max(axis=(0, 1))[None]).max(axis=1)
    wanted = probes * np.sqrt(sag.reshape(-1, probes).max(axis=1) / _INTERPOLATION)
    wanted *= min(1, _MOST_ROWS / 2 / wanted.sum())
    # Enough rows in every cell for the trapezoid rule to give the energies too.
    pieces = np.ceil(np.maximum(wanted, 8)).astype(int)

    fine = subdivided(orbit, pieces)
    signals = _signals(Motion(problem, fine))
    edges = np.append(0.0, fine.lengths.cumsum())
    starts = np.column_stack([edges[:-1], signals[:, 0]])
    ends = np.column_stack([edges[1:], signals[:, -1]])
    last = pieces.cumsum()
    rows = np.insert(starts, last, ends[last - 1], axis=0)
    return whole_period(rows) if orbit.mirrored[0] else rows


def whole_period(half: np.ndarray) -> np.ndarray:
    """The rows of (t, u, x) for half of a period, and then their negatives."""
    return np.vstack([half, np.column_stack([half[-1, 0] + half[:, 0], -half[:, 1:]])])
