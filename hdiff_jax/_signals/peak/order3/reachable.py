"""An estimate of the errors that can be reached at order 3, and from it a bound without a proof.

The estimate is the set to which the images of rest settle (see `slice_iteration`). It guides the
search for a witness, and is where the sets of a proof start. Each image errs a little, and short
steps need many, so the estimate lengthens them.

Continuous time and the shortest steps have no proof. There the estimate is extrapolated to the real
step, and a clearance is added. Such a bound is called *searched*.
"""

from typing import NamedTuple

import numpy as np

from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._signals.peak.limits_and_units import PeakProblem
from hdiff_jax._signals.peak.result import UpperBound
from hdiff_jax._signals.peak.unit_dynamics import Tick, UnitDynamics

from .slice_iteration import Resolution, Unbounded, at_rest, settled
from .slices import Slices

# Each estimate starts from the one before. The last errs by about 1%.
_RESOLUTIONS = (Resolution(12, 16), Resolution(24, 32), Resolution(48, 64))
# An estimate lengthens the step to this share of the motion time.
_SHORTEST_STEP = 1 / 20

# A searched bound is this far above both the extrapolated estimate and the attained error. That is
# about twice the most by which those two have been seen to differ.
_CLEARANCE = 1.08


class ReachableSet(NamedTuple):
    """The set that can be reached with the step h, and its largest errors (3,). It is no bound."""

    slices: Slices
    size: np.ndarray
    h: float


def reachable_set(dynamics: UnitDynamics, tick: Tick) -> ReachableSet:
    """The estimate, for a step that may be longer than the real one."""
    slices = at_rest(dynamics)
    for resolution in _RESOLUTIONS[:-1]:
        try:
            slices, _ = settled(dynamics, slices, resolution, _SHORTEST_STEP, tick)
        except ConvergenceError:
            continue  # A coarse set can grow without end where a finer one settles.
    return _finest(dynamics, slices, _SHORTEST_STEP, tick)


def searched_bound(
    problem: PeakProblem, estimate: ReachableSet, attained: float, tick: Tick
) -> UpperBound:
    """A bound that clears the estimate, and the error ``attained`` in the signal's units."""
    dynamics = problem.dynamics
    output = problem.output
    slices, size = _extrapolated(dynamics, estimate, tick)
    size[output] = max(size[output], attained / problem.output_unit)
    size *= dynamics.dilation(_CLEARANCE, output)
    edge = slices.edge() * size / slices.size()
    return UpperBound(float(size[output] * problem.output_unit), "searched", edge)


def _extrapolated(
    dynamics: UnitDynamics, coarse: ReachableSet, tick: Tick
) -> tuple[Slices, np.ndarray]:
    """The best set at hand, and the largest errors (3,) for the real step, on the safe side.

    The size is about linear in the step, so half the step shows half of what is missing. That much
    is added twice, and whichever way it points.
    """
    if coarse.h == dynamics.h:
        return coarse.slices, coarse.size.copy()
    fine = _finest(dynamics, coarse.slices, _SHORTEST_STEP / 2, tick)
    if fine.h == dynamics.h:
        return fine.slices, fine.size
    return fine.slices, fine.size + 2 * abs(fine.size - coarse.size)


def _finest(dynamics: UnitDynamics, slices: Slices, shortest: float, tick: Tick) -> ReachableSet:
    """The estimate at the last resolution, with steps of at least ``shortest`` motion times."""
    try:
        slices, size = settled(dynamics, slices, _RESOLUTIONS[-1], shortest, tick)
    except Unbounded:
        raise InputError(
            "these gains seem to have no finite peak: the error keeps growing. Raise k1 and k2"
        ) from None
    return ReachableSet(slices, size, max(dynamics.h, shortest * slices.motion_time()))
