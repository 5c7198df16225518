"""The gain from below: a periodic noise and disturbance, and the ratio that they attain."""

import dataclasses
from typing import ClassVar

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from .._differentiator import Differentiator
from .._errors import ConvergenceError, InputError, positive, whole, within
from .._files import PathLike, write_text
from .._precision import as_arrays, in_float64
from .._progress import progress_bar
from .orbits.cells import without_short_cells
from .orbits.feedback import sustained_swing
from .orbits.motion import Motion, Orbits, Plant, normalised, subdivided
from .orbits.starts import STAGES, search_orbits
from .result import GainEstimate
from .scope import check_degree, output_index
from .stability import instability
from .value import System, worst_disturbance

# Linear interpolation between rows errs by this part of a signal's size, up to the row limit.
_INTERPOLATION, _MOST_ROWS = 1e-6, 20_000
# Taken off every bound: more than a sum of 10⁵ positive terms can gather in rounding.
_ROUNDING = 1e-10


@dataclasses.dataclass(frozen=True, eq=False)
class Witness:
    """One period of an input and of the errors' periodic response to it.

    The inputs are linear between rows, and a jump is two rows with the same time.

    Attributes:
        lower: the ratio of the output's homogeneous L2 norm to the input's, less the quadrature
            error. The true gain is at least this.
        output: which derivative's error is the output; also its column in ``errors``.
        t: the times, from 0 to ``period``.
        noise: ν at those times.
        disturbance: δ at those times.
        errors: e₁ … eₙ, one row for each time.
    """

    lower: float
    output: int
    t: np.ndarray = dataclasses.field(repr=False)
    noise: np.ndarray = dataclasses.field(repr=False)
    disturbance: np.ndarray = dataclasses.field(repr=False)
    errors: np.ndarray = dataclasses.field(repr=False)
    evidence: ClassVar[str] = "attained"

    @property
    def period(self) -> float:
        """The length of one period."""
        return float(self.t[-1])

    def save(self, path: PathLike) -> None:
        """Write a CSV file with the columns t, noise, disturbance, e1, e2 and so on."""
        states = (f"e{i + 1}" for i in range(self.errors.shape[1]))
        rows = np.column_stack([self.t, self.noise, self.disturbance, self.errors]).tolist()
        lines = [["t", "noise", "disturbance", *states], *(map(repr, row) for row in rows)]
        write_text(path, "".join(",".join(line) + "\n" for line in lines))


@in_float64
def worst_case_input(
    differentiator: Differentiator,
    *,
    output: int | None = None,
    rtol: float = 0.01,
    target: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Witness:
    """A lower bound on the homogeneous L2 gain γ, with the periodic input that attains it.

    Every periodic solution of the error dynamics has, over one period::

        γ² ≥ ∫ |e_(I+1)|^(2/r_(I+1)) dt / ∫ |ν|^(2/r₁) + |δ|^(2/rₙ₊₁) dt.

    That ratio is maximised by gradient from many starts. The bound holds wherever the search
    ends; only an upper bound can tell how close it is.

    Args:
        differentiator: a stable differentiator of order 2 to 4.
        output: I, the derivative whose error is the output. The default is the last.
        rtol: the input is refined until finer cells promise only a part of this.
        target: stop as soon as the bound reaches this value.
        seed: picks the random starts; another may end at a better input.
        progress: show a progress bar on stderr.

    >>> witness = worst_case_input(Differentiator(d=-0.5, L=0.975), target=1.8)
    >>> round(witness.lower, 1), witness.evidence
    (1.9, 'attained')
    """
    index = output_index(differentiator, output)
    check_degree(differentiator)
    rtol = within("rtol", rtol, 1e-8, 1)
    seed = whole("seed", seed, 0, 2**32 - 1)
    goal = np.inf if target is None else positive("target", target)
    if reason := instability(differentiator):
        raise InputError(f"the differentiator is unstable, so it has no finite gain: {reason}")
    plant = _plant(differentiator, index)
    with (
        # Trial orbits may overflow; they are then rejected by their values.
        np.errstate(all="ignore"),
        # On matrices this small, threads that wait for a busy core cost several times the work.
        threadpool_limits(1, "blas"),
        progress_bar("input", len(STAGES), progress, "stage") as bar,
    ):
        lower, rows = _at_rest(plant)
        best = None
        stages = search_orbits(plant, rtol, seed) if lower < goal else ()
        for count, (orbit, promise) in enumerate(stages, start=1):
            bar.update()
            # A finer input is harder to read and to replay, so it has to earn its place.
            if (gain := _attained(plant, orbit)) > lower * (1 + rtol / 1000):
                best, lower = orbit, gain
            if lower >= goal or promise < lower * (
                1 + rtol * _worthwhile(differentiator.order, count)
            ):
                break
        if best is not None:
            least = max(lower * (1 - rtol / 300), goal if lower >= goal else 0)
            best = _simplified(plant, best, least)
            lower, rows = _attained(plant, best), _rows(plant, normalised(plant, best))
    if not (0 < lower < np.inf and np.isfinite(rows).all() and rows[-1, 0] > 0):
        raise ConvergenceError(
            "the gain or its input overflows for these parameters; "
            "bring the gains nearer to 1, or d nearer to 0"
        )
    return _witness(lower, index, rows)


def resonant_input(estimate: GainEstimate) -> Witness | None:
    """The input without noise that the worst disturbance of a storage function leads to, if any."""
    system = System(estimate.differentiator, estimate.output, "both")
    system, storage = as_arrays((system, estimate.storage))
    level = 2 * np.log(estimate.gamma_hat)
    worst = jax.jit(
        lambda e: worst_disturbance(system, jax.grad(storage, 1)(system.diff, e)[-1], level)
    )
    plant = _plant(estimate.differentiator, estimate.output)
    with np.errstate(all="ignore"):
        swing = sustained_swing(plant, lambda e: float(worst(e)))
    return None if swing is None else _witness(swing.lower, estimate.output, swing.rows)


def _plant(diff: Differentiator, output: int) -> Plant:
    return Plant(np.asarray(diff.gains, float), np.asarray(diff.weights, float), output)


def _witness(lower: float, output: int, rows: np.ndarray) -> Witness:
    rows.flags.writeable = False
    return Witness(lower, output, rows[:, 0], rows[:, 1], rows[:, 2], rows[:, 3:])


def _worthwhile(order: int, stages_done: int) -> float:
    """The promise, as a part of rtol, for which another stage is run."""
    # Early on, switching may not have begun to pay, and more so at higher orders.
    if stages_done <= order:
        return -np.inf
    # Above order 2 the upper bound takes far longer than this search, so effort is cheap.
    part = 1 / 3 if order == 2 else 1 / 20
    # The last stage takes longer than all of the others together.
    return 3 * part if stages_done == len(STAGES) - 1 else part


def _at_rest(plant: Plant) -> tuple[float, np.ndarray]:
    """The bound and the rows of the rest point e = (1, k₁ … kₙ₋₁) under ν = 0 and δ = kₙ."""
    levels = np.append(1.0, plant.gains)
    sizes = np.log(levels) / plant.weights
    # Any period would do; this one is the time in which the errors could move.
    t = np.linspace(0, 2 * np.pi / plant.frequency, 65)
    rows = np.column_stack([t, np.tile([0.0, levels[-1], *levels[:-1]], (len(t), 1))])
    return float(np.exp(sizes[plant.output] - sizes[-1])) * (1 - _ROUNDING), rows


def _simplified(plant: Plant, orbit: Orbits, least: float) -> Orbits:
    """The orbit without its shortest pulses, and slower, as far as its bound stays ``least``."""
    shorn = (without_short_cells(orbit, share) for share in (3e-3, 1e-3, 1e-4, 1e-5))
    orbit = next((trial for trial in shorn if _attained(plant, trial) >= least), orbit)
    # Where endless switching about a rest point is worst, the optimiser drives the period to 0.
    r = plant.weights
    pace = plant.frequency * np.abs(orbit.v).max() ** ((r[1] - r[0]) / r.min())
    while 0 < pace * orbit.lengths.sum() < 1:
        slower = orbit._replace(lengths=2 * orbit.lengths)
        if _attained(plant, slower) < least:
            break
        orbit = slower
    return orbit


def _attained(plant: Plant, orbit: Orbits) -> float:
    """The gain of one orbit, less its quadrature error; zero if it overflows.

    Kinks inside a piece make the error irregular, though it falls faster than the pieces'
    length. So the whole spread over three unrelated meshes is subtracted, the coarsest of
    which errs about ten times as much as the finest, and a margin for rounding as well.
    """
    least = max(16, 1024 // orbit.lengths.size)
    meshes = (least, 2 * least + 1, 4 * least + 3)
    gains = np.array([Motion(plant, subdivided(orbit, pieces)).gain[0] for pieces in meshes])
    lower = (gains[-1] - 2 * np.ptp(gains)) * (1 - _ROUNDING)
    return float(lower) if 0 < lower < np.inf else 0.0


def _signals(motion: Motion) -> np.ndarray:
    """(ν, δ, e₁ … eₙ) of one orbit, by cell, node and signal."""
    return np.stack([motion.noise, motion.disturbance, *motion.errors], axis=-1)[0]


def _rows(plant: Plant, orbit: Orbits) -> np.ndarray:
    """(t, ν, δ, e₁ … eₙ) over a whole period, with more rows where a signal bends more."""
    probes = 4
    motion = Motion(plant, subdivided(orbit, probes))
    signals = _signals(motion)
    sag = np.abs(signals[:, 2] - (signals[:, 0] + signals[:, -1]) / 2)
    sag = np.nan_to_num(sag / np.abs(signals).max(axis=(0, 1))[None]).max(axis=1)
    wanted = probes * np.sqrt(sag.reshape(-1, probes).max(axis=1) / _INTERPOLATION)
    wanted *= min(1, _MOST_ROWS / 2 / wanted.sum())
    # Enough rows in every cell for the trapezoid rule to give the energies too.
    pieces = np.ceil(np.maximum(wanted, 8)).astype(int)

    fine = subdivided(orbit, pieces)
    signals = _signals(Motion(plant, fine))
    edges = np.append(0.0, fine.lengths.cumsum())
    starts = np.column_stack([edges[:-1], signals[:, 0]])
    ends = np.column_stack([edges[1:], signals[:, -1]])
    last = pieces.cumsum()
    rows = np.insert(starts, last, ends[last - 1], axis=0)
    if orbit.mirrored[0]:
        rows = np.vstack([rows, np.column_stack([edges[-1] + rows[:, 0], -rows[:, 1:]])])
    return rows
