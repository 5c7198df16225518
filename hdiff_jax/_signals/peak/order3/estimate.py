"""The peak at order 3: an estimate of the reachable set, and from it a proved or a searched bound.

A proof encloses every step a little too widely. The shorter the step, the more of those add up
before the error has moved on, so short steps need fine sets, and continuous time has no proof.
There the estimate is extrapolated to the real step, and a clearance is added.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._proof.peak.sliced_certificate import SlicedCertificate, Table
from hdiff_jax._signals.peak.limits_and_units import PeakProblem
from hdiff_jax._signals.peak.unit_dynamics import UnitDynamics

from .iteration import Closed, Grid, Tick, Unbounded, at_rest, closed, motion_time, settled
from .slices import Slices

# Each estimate starts from the one before. The last errs by about 1%.
_ESTIMATE_GRIDS = (Grid(12, 16), Grid(24, 32), Grid(48, 64))
# An estimate lengthens the step to this share of the time of the motion.
_ESTIMATE_STEP = 1 / 20

# The finest of these takes a minute or two, and makes a certificate of about 2 MB.
_PROOF_GRIDS = (Grid(48, 64), Grid(72, 96), Grid(108, 144), Grid(160, 208))
# A proof's excess is about the steps in the time of the motion over the square of the cells, times
# 1 to 7. Grids for which that ratio is over this are not tried.
_MAX_EXCESS = 0.006
# The claimed peak is this share above the set's largest error, for rounding errors.
_SPARE_PEAK = 1e-9

# A searched bound is this far above both the extrapolated estimate and the attained error. That is
# about twice the most by which those two have been seen to differ.
CLEARANCE = 1.08


class Estimate(NamedTuple):
    """The set that can be reached with the step h, and its largest errors (3,). It is no bound."""

    slices: Slices
    size: np.ndarray
    h: float


def estimate(model: UnitDynamics, tick: Tick) -> Estimate:
    """The reachable set, for a step that may be longer than the model's."""
    slices = at_rest(model)
    for grid in _ESTIMATE_GRIDS[:-1]:
        try:
            slices = settled(model, slices, grid, tick, _ESTIMATE_STEP)[0]
        except ConvergenceError:
            continue  # A coarse set can grow without end where a finer one settles.
    return _refined(model, slices, _ESTIMATE_STEP, tick)


def extrapolated(model: UnitDynamics, coarse: Estimate, tick: Tick) -> Estimate:
    """The estimate for a step that is shorter than that of ``coarse``, on the safe side.

    The size is about linear in the step, so half the step shows half of what is missing. That much
    is added twice, and whichever way it points.
    """
    if coarse.h == model.h:
        return coarse
    fine = _refined(model, coarse.slices, _ESTIMATE_STEP / 2, tick)
    change = abs(fine.size - coarse.size) * (fine.h > model.h)
    return fine._replace(size=fine.size + 2 * change)


def _refined(model: UnitDynamics, slices: Slices, shortest: float, tick: Tick) -> Estimate:
    try:
        slices, size = settled(model, slices, _ESTIMATE_GRIDS[-1], tick, shortest)
    except Unbounded:
        raise InputError(
            "these gains seem to have no finite peak: the error keeps growing. Raise k1 and k2"
        ) from None
    return Estimate(slices, size, max(model.h, shortest * motion_time(slices)))


def claims(
    problem: PeakProblem, slices: Slices, tick: Tick
) -> Iterator[tuple[SlicedCertificate, Slices]]:
    """Claims yet to be checked, each with its set, on finer and finer grids."""
    model = problem.model
    for grid in _PROOF_GRIDS:
        if motion_time(slices) > _MAX_EXCESS * grid.cells**2 * model.h:
            continue
        try:
            found = closed(model, slices, grid, tick)
        except ConvergenceError:
            continue
        yield _certificate(problem, found), found.invariant


def _certificate(problem: PeakProblem, found: Closed) -> SlicedCertificate:
    """The claim in the signal's units. The normals take up those of e₂ and e₃."""
    units, design, output = problem.units, problem.design, problem.output
    assert design.dt is not None

    def table(slices: Slices) -> Table:
        return Table((slices.knots * units[0]).tolist(), slices.heights.tolist())

    half = np.split(found.invariant.normals / units[1:], 2)[0]
    peak = found.invariant.size()[output] * units[output]
    return SlicedCertificate(
        peak=peak * (1 + _SPARE_PEAK),
        d=design.differentiator.d,
        gains=tuple(design.gains),
        noise=problem.noise,
        jerk=problem.bound,
        dt=design.dt,
        output=output,
        normals=np.r_[half, -half].tolist(),
        innovations=tuple(w * units[0] for w in found.step.innovations),
        invariant=table(found.invariant),
        coasted=table(found.coasted),
        lens=table(found.step.lens),
        predicted=table(found.predicted),
    )
