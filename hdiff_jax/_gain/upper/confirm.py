"""The last step before a γ̂ is reported: both searches, and an error in words if they fail."""

import numpy as np

from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.precision import as_arrays, as_plain
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.storage.checks import check_member, current
from hdiff_jax._gain.systems.problem import Problem

from .blocks import both_searches, highest
from .result import GainEstimate, Status
from .search import CONDITIONS, Search, bisect

_FAULTS = {
    Status.NOT_POSITIVE: "is not positive at e = {e}",
    Status.NOT_DECREASING: "does not decrease at e = {e}, even without input",
    Status.STORAGE_TOO_SMALL: "falls more slowly than the output's cost at e = {e}, even without "
    "input; scale it up",
}


def checked_estimate(
    problem: Problem, storage: Storage, found: list[Search] | None = None
) -> GainEstimate:
    """γ̂ for exactly this storage function. ``found`` may hold its `both_searches`."""
    details = storage.check(problem.system)
    # A family that has grown was keyed at its first size, which may show only a part of its code.
    searched, storage = storage, current(storage, problem.system)
    if storage.function != searched.function:
        found = None
    peaks, converged = highest(found or both_searches(problem, storage))
    bound = as_plain(bisect(*as_arrays((problem, storage.padded())), peaks, converged))
    status = Status(bound.status)
    if status in (Status.NOT_HOMOGENEOUS, Status.NOT_CONTINUOUS):
        check_member(*as_arrays((storage.padded(), problem.system)))
    if status in _FAULTS:
        e = np.round(peaks.x[-1, problem.branches + CONDITIONS.index(status)], 6).tolist()
        raise InputError(
            f"the storage function {_FAULTS[status].format(e=e)}. Change its parameters, "
            "or let them be fitted"
        )
    if status == Status.INVALID_PARAMETERS:
        raise InputError("the storage function's parameters must be finite")
    if status != Status.OK:
        raise ConvergenceError(
            "the search for the gain did not settle, or its numbers left the range of float64. "
            "This happens for d very near an end of its range, for extreme gains, and for a "
            "storage function that is not smooth"
        )
    system, member = as_plain((problem.system, storage.with_params(storage.params)))
    point = as_plain(problem.worst_point(bound.x, bound.u))
    channels = problem.output, problem.inputs
    return GainEstimate(bound.gamma_hat, status, point, system, member, *channels, details)
