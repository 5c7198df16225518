"""The last step before a γ̂ is reported: both searches, and an error in words if they fail."""

import numpy as np

from .._errors import ConvergenceError, InputError
from .._precision import as_plain
from .._storage.base import Storage
from .blocks import conclude_all, joined, survey_all
from .result import GainEstimate, Status
from .search import CONDITIONS, LEVELS, Survey
from .value import System

_FAULTS = {
    Status.NOT_POSITIVE: "is not positive at e = {e}",
    Status.NOT_DECREASING: "does not decrease at e = {e}, even without input",
    Status.STORAGE_TOO_SMALL: "falls more slowly than the output's cost at e = {e}, even without "
    "input; scale it up",
}


def both_surveys(system: System, storage: Storage) -> list[Survey]:
    """The usual search and the stronger one."""
    return survey_all(system, storage) + survey_all(system, storage, stronger=True)


def checked_estimate(
    system: System, storage: Storage, found: list[Survey] | None = None
) -> GainEstimate:
    """γ̂ for exactly this storage function. ``found`` may hold its `both_surveys`."""
    details = storage._figures(system.diff)
    found = found or both_surveys(system, storage)
    result = conclude_all(system, storage, found)
    if result.status in _FAULTS:
        peaks = joined([block.peaks for block in found])
        lane = LEVELS + CONDITIONS.index(result.status)
        e = np.round(peaks.e[peaks.value[:, lane].argmax(), lane], 6).tolist()
        raise InputError(
            f"the storage function {_FAULTS[result.status].format(e=e)}. Change its parameters, "
            "or let them be fitted"
        )
    if result.status == Status.INVALID_PARAMETERS:
        raise InputError("the storage function's parameters must be finite")
    if result.status != Status.OK:
        raise ConvergenceError(
            "the search for the gain did not settle, or its numbers left the range of float64. "
            "This happens for d very near an end of its range, for extreme gains, and for a "
            "storage function that is not smooth"
        )
    plain = as_plain((system.diff, storage.with_params(storage.params)))
    return GainEstimate(*result, *plain, system.output, system.inputs, details)
