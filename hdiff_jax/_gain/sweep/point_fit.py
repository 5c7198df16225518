"""The row of one point that is tuned or fitted: a call of `tune` or `estimate_gain`.

Those raise where a point has no bound. A sweep must go on, so each error becomes a status, with the
error's message as its reason.
"""

import numpy as np

from hdiff_jax._core.arguments import positive
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.precision import in_float64
from hdiff_jax._gain.estimate import estimate_gain, search_gain
from hdiff_jax._gain.storage.base import Storage, is_built_in
from hdiff_jax._gain.storage.checks import symmetry_faults
from hdiff_jax._gain.systems.kinds import AnySystem
from hdiff_jax._gain.systems.scope import problem_of
from hdiff_jax._gain.tuning.tune import Tuning, tune
from hdiff_jax._gain.upper.result import GainEstimate, Status

from .parameters import at_point, parameters_of
from .plan import Plan
from .table import Entry, PointResults, blank_row


@in_float64
def fit_point(plan: Plan, number: int) -> PointResults:
    """The results of the point with this number."""
    row = blank_row(plan) | _outcome(plan, plan.point(number))
    return PointResults.of_rows({number: row})


def _outcome(plan: Plan, values: dict[str, float]) -> dict[str, Entry]:
    """The entries of a point's row that are not blank."""
    try:
        system, storage = _checked_point(plan, values)
    except InputError as error:
        return {"status": "invalid_parameters", "reason": str(error)}
    try:
        result = _estimate(plan, system, storage)
    except InputError as error:
        return {"status": _refusal_status(plan, system, storage), "reason": str(error)}
    except (ConvergenceError, ArithmeticError, np.linalg.LinAlgError) as error:
        return {"status": "not_converged", "reason": str(error)}

    final = parameters_of(result.system, result.storage)
    row: dict[str, Entry] = {name: float(np.asarray(final[name])) for name in plan.found}
    row["gamma_hat"] = float(result.gamma_hat)
    row["status"] = "ok"
    row["converged"] = bool(result.converged)
    if isinstance(result, Tuning):
        row["at_bound"] = " ".join(result.at_bound)
    return row


def _checked_point(plan: Plan, values: dict[str, float]) -> tuple[AnySystem, Storage]:
    """The system and the storage function at a point. Raises if a parameter is out of range."""
    system, storage = at_point(plan.system, plan.storage, values)
    problem = problem_of(system)
    # `at_point` sets a family's params past the checks of its maker, such as `lyapunov`.
    if storage.positive and problem.positive_parameters:
        for name, value in values.items():
            if name != "d":
                positive(name, value)
    return system, storage


def _estimate(plan: Plan, system: AnySystem, storage: Storage) -> GainEstimate:
    if plan.tuning is None:
        return estimate_gain(
            system, storage, output=plan.output, inputs=plan.inputs, rtol=plan.rtol
        )
    options = plan.tuning._asdict()
    return tune(system, storage, output=plan.output, inputs=plan.inputs, rtol=plan.rtol, **options)


def _refusal_status(plan: Plan, system: AnySystem, storage: Storage) -> str:
    """Which assumption is broken at a point that was refused, as an error gives only words."""
    if problem_of(system).instability():
        return "unstable"
    if storage.fit is None:
        searched = search_gain(system, storage, output=plan.output, inputs=plan.inputs)
        status = Status(int(searched.status))
        if status != Status.OK:
            return status.name.lower()
    elif not is_built_in(storage) and symmetry_faults(storage, system).any():
        return "not_homogeneous"
    return "invalid_parameters"
