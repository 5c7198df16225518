"""The tracking logic of a design, and whether the peak bound holds with it.

The bound is for the plain step. The logic for glitches and restarts does nothing while each sample
is within its limit of the prediction. So the bound holds for a design whose limit exceeds the
largest miss that admissible inputs can cause from the invariant set.
"""

from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.exceptions import InputError, warn
from hdiff_jax._signals.design.design import Design

from .limits_and_units import PeakProblem
from .result import UpperBound
from .unit_dynamics import largest_miss

# A new limit is set at this multiple of the largest miss, for rounding errors and jitter.
LIMIT_MARGIN = 1.5

# A limit that a design has already must exceed the largest miss by this share, for its rounding.
_SPARE = 1e-6


def covering_tracking(problem: PeakProblem, found: UpperBound, widen: bool) -> Design:
    """The design for which the bound holds. Without ``widen`` that must be the problem's own."""
    design = problem.design
    tracking = design.tracking
    if tracking is None:
        return design
    miss = problem.noise * largest_miss(found.edge, problem.dynamics.h) * (1 + _SPARE)
    if widen:
        limit = tracking.limit if tracking.limit >= miss else LIMIT_MARGIN * miss
        return design.replace(tracking=tracking._replace(limit=limit, from_rest=True))
    if tracking.limit < miss:
        raise InputError(
            f"this design treats a sample over {tracking.limit:.4g} from its prediction as a "
            f"fault, and admissible ones can be {rounded_up(miss, 4)} from it. With that limit "
            f"raised the peak is at most {rounded_up(found.upper, 4)}: --save-design FILE "
            "(widen=True) makes that design"
        )
    if not tracking.from_rest:
        warn(
            "this design starts by least squares, so the bound holds only once that start-up has "
            "ended with the error in the invariant set. --save-design FILE (widen=True) makes one "
            "that starts at rest"
        )
    return design
