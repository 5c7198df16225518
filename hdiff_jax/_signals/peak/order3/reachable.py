"""An estimate of the errors that can be reached at order 3, and from it a bound without a proof.

The problem: which errors (e₁, e₂, e₃) can a differentiator with the gains k₁, k₂, k₃ reach from
rest, if the noise and the third derivative stay within 1? Its samples are h apart, and h = 0
stands for continuous time.

The method: hold a set of errors as `Slices`, a polygon in (e₂, e₃) at each of some values of e₁.
Its *image* is where one step can take it, under all inputs. `settled` starts from a set, and takes
images until they stop growing. That is done on ever finer grids, as coarse images are cheap and do
most of the growing. The estimate guides the search for a worst input, and proofs start from it.

A set's *motion time*, its largest e₂ over its largest e₃, is about how long the error takes to
cross it. If h is a small share of that, settling takes many images, and their errors add up. So the
estimate then uses a longer step.

Where no proof is made, as in continuous time, an estimate with a longer step is made again with
half of that, and padded by twice the change. It is then enlarged by a clearance. Such a bound is
called *searched*.

Every ``tick`` below is called after each image, to move a progress bar.
"""

from typing import NamedTuple

import numpy as np

from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._signals.peak.limits_and_units import PeakProblem
from hdiff_jax._signals.peak.result import UpperBound
from hdiff_jax._signals.peak.unit_dynamics import Tick, UnitDynamics

from .slice_iteration import Resolution, Unbounded, at_rest, settled
from .slices import Slices

# The cells along e₁, and the sides of each polygon. Each set starts from the one before. The
# largest errors of the last are within about 1% of those that can be reached with the step that it
# used.
_RESOLUTIONS = (
    Resolution(cells=12, sides=16),
    Resolution(cells=24, sides=32),
    Resolution(cells=48, sides=64),
)
# The estimate's step is at least this share of the motion time. A smaller share is closer to a
# short real step, but needs more images in proportion.
_SHORTEST_STEP = 1 / 20

# A searched bound is this factor times the larger of the extrapolated estimate and the attained
# error. The excess is about twice the most by which those two have been seen to differ, with
# the resolutions and the shortest step above. `experiments/check_peak.py` tries to beat it.
_CLEARANCE = 1.08


class ReachableSet(NamedTuple):
    """The set that can be reached with the step h. It is no bound.

    ``size`` holds the largest errors (3,) over the latest images, as a settled set still wobbles.
    """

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
            # This includes `Unbounded`: a coarse set can grow without end where a finer one
            # settles.
            continue
    return _finest(dynamics, slices, _SHORTEST_STEP, tick)


def searched_bound(
    problem: PeakProblem, estimate: ReachableSet, attained: float, tick: Tick
) -> UpperBound:
    """A bound that clears the estimate, and the error ``attained`` in the signal's units."""
    dynamics = problem.dynamics
    output = problem.output
    slices, size = _extrapolated(dynamics, estimate, tick)
    size[output] = max(size[output], attained / problem.output_unit)
    # The output grows by the clearance, and the other errors as homogeneity has it.
    size *= dynamics.dilation(_CLEARANCE, output)
    # Points (m, 3) on the set's surface, stretched to that size, for pictures.
    edge = slices.edge() * size / slices.size()
    return UpperBound(float(size[output] * problem.output_unit), "searched", edge)


def _extrapolated(
    dynamics: UnitDynamics, coarse: ReachableSet, tick: Tick
) -> tuple[Slices, np.ndarray]:
    """The best set at hand, and the largest errors (3,) for the real step, on the safe side.

    The size is about linear in the step. So the estimate for half the step differs from a step of 0
    by as much as it differs from the ``coarse`` one. To be safe, twice the absolute
    difference is added, however short the real step is.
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
    # The step that `settled` took last, but for the little that the set has changed since.
    h = max(dynamics.h, shortest * slices.motion_time())
    return ReachableSet(slices, size, h)
