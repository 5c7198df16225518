"""The last step before a γ̂ is reported: both searches, and an error in words if they fail.

A fit or a tuner only proposes a storage function. Whatever its own figures say, the bound in a
result is the one that is found here for exactly that function.
"""

from typing import NoReturn

import numpy as np

from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.precision import as_arrays, as_plain
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.storage.checks import check_member, current
from hdiff_jax._gain.systems.problem import Problem

from .blocks import both_searches
from .bound import bisect
from .points import FAILURES, Points
from .result import GainEstimate, Status
from .search import Ascents, highest

_FAILURES_IN_WORDS = {
    Status.NOT_POSITIVE: "is not positive at e = {e}",
    Status.NOT_DECREASING: "does not decrease at e = {e}, even without input",
    Status.STORAGE_TOO_SMALL: "falls more slowly than the output's cost at e = {e}, even without "
    "input; scale it up",
}


def checked_estimate(
    problem: Problem, storage: Storage, found: list[Ascents] | None = None
) -> GainEstimate:
    """γ̂ for exactly this storage function. ``found`` may hold its `both_searches`."""
    details = storage.check(problem.system)
    # Code that is compiled for a user's function is keyed by what that function computes. A family
    # that has grown was keyed at its first size, which may show only a part of its code. If its
    # key is another at this size, the searches may have run stale code, and are made again.
    searched = storage
    storage = current(storage, problem.system)
    if found is None or storage.function != searched.function:
        found = both_searches(problem, storage)

    ascents = highest(found)
    bound = as_plain(bisect(as_arrays(problem), as_arrays(storage.padded()), ascents))
    status = Status(int(bound.status))
    if status != Status.OK:
        _explain(status, problem, storage, ascents.peaks)
    return GainEstimate(
        gamma_hat=float(bound.gamma_hat),
        status=status,
        worst_point=as_plain(problem.worst_point(bound.x, bound.u)),
        differentiator=as_plain(problem.system),
        storage=as_plain(storage.with_params(storage.params)),
        output=problem.output,
        inputs=problem.inputs,
        details=details,
    )


def _explain(status: Status, problem: Problem, storage: Storage, peaks: Points) -> NoReturn:
    """Raise the error for a status other than OK. The ``peaks`` are in rising order."""
    if status in (Status.NOT_HOMOGENEOUS, Status.NOT_CONTINUOUS):
        check_member(as_arrays(storage.padded()), as_arrays(problem.system))
    if status in FAILURES:
        column = problem.branches + FAILURES.index(status)
        state = np.round(peaks.x[-1, column], 6).tolist()
        raise InputError(
            f"the storage function {_FAILURES_IN_WORDS[status].format(e=state)}. Change its "
            "parameters, or let them be fitted"
        )
    if status == Status.INVALID_PARAMETERS:
        raise InputError("the storage function's parameters must be finite")
    raise ConvergenceError(
        "the search for the gain did not settle, or its numbers left the range of float64. "
        "This happens for d very near an end of its range, for extreme gains, and for a "
        "storage function that is not smooth"
    )
