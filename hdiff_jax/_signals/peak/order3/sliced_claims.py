"""Claims about the peak at order 3, from invariant sets of finer and finer resolution.

A proof encloses every step a little too widely. The shorter the step, the more of those excesses
add up before the error has moved on. So short steps need fine sets, and continuous time has none.
"""

from collections.abc import Iterator

import numpy as np

from hdiff_jax._core.exceptions import ConvergenceError
from hdiff_jax._proof.peak.sliced_certificate import SlicedCertificate, SlicedSet
from hdiff_jax._signals.peak.limits_and_units import PeakProblem
from hdiff_jax._signals.peak.unit_dynamics import Tick

from .slice_iteration import ClosedSet, Resolution, closed
from .slices import Slices

# The finest of these takes a minute or two, and makes a certificate of about 2 MB.
_RESOLUTIONS = (Resolution(48, 64), Resolution(72, 96), Resolution(108, 144), Resolution(160, 208))

# A proof's excess is 1 to 7 times the steps in the motion time over the square of the cells. A
# resolution for which that ratio is over this is not tried.
_MAX_EXCESS = 0.006

# The claimed peak is this share above the set's largest error, for rounding errors.
_SPARE_PEAK = 1e-9


def sliced_claims(
    problem: PeakProblem, reachable: Slices, tick: Tick
) -> Iterator[tuple[SlicedCertificate, Slices]]:
    """Claims yet to be checked, each with its set, which is grown from the ``reachable`` one."""
    dynamics = problem.dynamics
    for resolution in _RESOLUTIONS:
        if reachable.motion_time() > _MAX_EXCESS * resolution.cells**2 * dynamics.h:
            continue
        try:
            found = closed(dynamics, reachable, resolution, tick)
        except ConvergenceError:
            continue
        yield _claim(problem, found), found.invariant


def _claim(problem: PeakProblem, found: ClosedSet) -> SlicedCertificate:
    """The claim in the signal's units. The normals take up those of e₂ and e₃; the heights stay."""
    design = problem.design
    units = problem.units
    assert design.dt is not None

    def stated(slices: Slices) -> SlicedSet:
        return SlicedSet((slices.knots * units[0]).tolist(), slices.heights.tolist())

    # The second half of the normals must be exactly minus the first.
    half, _ = np.split(found.invariant.normals / units[1:], 2)
    peak = found.invariant.size()[problem.output] * problem.output_unit
    return SlicedCertificate(
        peak=peak * (1 + _SPARE_PEAK),
        d=design.differentiator.d,
        gains=tuple(design.gains),
        noise=problem.noise,
        jerk=problem.bound,
        dt=design.dt,
        output=problem.output,
        normals=np.r_[half, -half].tolist(),
        innovations=tuple(w * units[0] for w in found.step.curve.innovations),
        invariant=stated(found.invariant),
        coasted=stated(found.coasted),
        lens=stated(found.step.lens),
        predicted=stated(found.predicted),
    )
