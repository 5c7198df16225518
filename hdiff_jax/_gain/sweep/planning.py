"""From the arguments of `sweep` to a `Plan`.

All that would be wrong at every point is refused here, before any work is done. What is wrong at
some points only is left to their status.
"""

from collections.abc import Iterable, Mapping, Sized
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from hdiff_jax._core.arguments import within
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.types import Real
from hdiff_jax._gain.storage.base import Storage, is_built_in
from hdiff_jax._gain.storage.families import as_storage
from hdiff_jax._gain.systems.kinds import AnySystem, SystemLike
from hdiff_jax._gain.systems.problem import Inputs, Problem
from hdiff_jax._gain.systems.scope import problem_of
from hdiff_jax._gain.upper.result import RTOL_RANGE

from .parameters import alpha_names, at_point, parameters_of, system_parameters
from .plan import Limits, Plan, TuningMethod, TuningPlan
from .size import checked_size

if TYPE_CHECKING:
    from hdiff_jax._gain.tuning.options import TuningBounds


class TuningRequest(NamedTuple):
    """Arguments of `tune`, as the user gave them."""

    free: str | Iterable[str] | None
    bounds: "TuningBounds" = None
    method: TuningMethod = "optax"
    steps: int | None = None


def make_plan(
    subject: SystemLike,
    storage: Storage | str | None,
    over: Mapping[str, ArrayLike],
    output: int | None,
    inputs: Inputs,
    rtol: float,
    request: TuningRequest | None,
) -> Plan:
    """The plan for these arguments of `sweep`. Without a ``request`` nothing is tuned."""
    problem = _problem(subject, output, inputs)
    system = problem.system
    storage = as_storage(storage, system)
    rtol = within("rtol", rtol, *RTOL_RANGE)

    defaults = parameters_of(system, storage)
    _check_names(over, list(defaults), system, storage)
    fitted = request is not None or storage.fit is not None
    checked_size(map(_count, over.values()), fitted)
    given = {name: _checked_values(name, values) for name, values in over.items()}
    _check_family(system, storage, defaults)

    values = defaults | given
    axes = {name: array for name, array in given.items() if array.ndim}
    fixed = {name: float(x) for name, x in values.items() if name not in axes and x is not None}
    found = {name for name, x in values.items() if x is None}
    tuning = None
    if request is not None:
        tuning = _checked_tuning(problem, storage, request)
        found |= _tuned_parameters(list(values), system, tuning.free)
    return Plan(
        system=system,
        storage=storage,
        names=tuple(values),
        axes=axes,
        fixed=fixed,
        found=tuple(name for name in values if name in found),
        output=problem.output,
        inputs=inputs,
        rtol=rtol,
        tuning=tuning,
    )


def _problem(subject: SystemLike, output: int | None, inputs: Inputs) -> Problem:
    """`problem_of`, but a differentiator may have a degree without a gain, as that can be swept."""
    if isinstance(subject, Differentiator):
        return problem_of(subject.replace(d=0.0), output, inputs).of(subject)
    return problem_of(subject, output, inputs)


def _check_names(
    over: Mapping[str, ArrayLike], names: list[str], system: AnySystem, storage: Storage
) -> None:
    if not names:
        raise InputError("there is nothing to sweep: no entry of the system's params is one number")
    if not isinstance(over, Mapping):
        raise InputError("over must map names to values, such as {'L': [0.5, 1, 2]}")
    for name in over:
        if name not in names:
            raise InputError(
                f"{name!r} cannot be swept: at order {system.order} with the {storage.name} family "
                f"the parameters are {', '.join(names)}"
            )


def _count(values: ArrayLike) -> int:
    """How many values there are, without turning a huge ``range`` into an array."""
    try:
        return len(values) if isinstance(values, Sized) else 1
    except TypeError:  # an array without axes
        return 1


def _checked_values(name: str, values: ArrayLike) -> np.ndarray:
    """The values of one parameter as floats: shaped (values,) if it is swept, and () if not."""
    try:
        array = np.array(values)
    except ValueError:  # a ragged list, which is refused below
        array = np.array(None)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or not array.size:
        raise InputError(f"{name} must be one real number, or a list of one or more")
    array = array.astype(float)
    if not np.isfinite(array).all():
        raise InputError(f"the values of {name} must be finite")
    distinct, counts = np.unique(array, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{name} has the value {distinct[counts.argmax()]:g} twice; give it once")
    return array


def _check_family(system: AnySystem, storage: Storage, defaults: dict[str, Real | None]) -> None:
    """Refuse a built-in family that does not suit the system, or a user's with complex params."""
    if is_built_in(storage):
        values = {name: x for name, x in defaults.items() if x is not None}
        # With any ã set, the lyapunov family need not search for M.
        _, member = at_point(system, storage, values | {"a_tilde": 1.0})
        member.complete(system)
    elif not all(np.asarray(x).dtype.kind in "biuf" for x in jax.tree.leaves(storage)):
        raise InputError("the storage function's params must be real numbers")


def _checked_tuning(problem: Problem, storage: Storage, request: TuningRequest) -> TuningPlan:
    # This loads optax, which a sweep that does not tune can do without.
    from hdiff_jax._gain.tuning.options import checked_bounds, checked_method, free_names

    free = free_names(request.free, problem, storage)
    checked_method(request.method, None, request.steps, free)
    arrays = checked_bounds(request.bounds, free, problem)
    limits: dict[str, Limits] = {name: ends.tolist() for name, ends in arrays.items()}
    bounds: Limits | dict[str, Limits] | None = None
    if request.bounds is not None:
        # A differentiator has either L or its gains free, and that name comes first.
        bounds = limits[free[0]] if isinstance(problem.system, Differentiator) else limits
    steps = None if request.steps is None else int(request.steps)
    return TuningPlan(free, bounds, request.method, steps)


def _tuned_parameters(names: list[str], system: AnySystem, free: tuple[str, ...]) -> set[str]:
    """Those among the parameters' ``names`` that change when ``free`` is tuned."""
    of_system = system_parameters(system)
    tuned = {name for name in of_system if name.removeprefix("system.") in free}
    if isinstance(system, Differentiator) and "gains" in free:
        tuned.update(alpha_names(system.order))

    # A free name that both have means the system's.
    free_of_storage = set(free) - set(of_system)
    for name in names[len(of_system) :]:
        top_key = name.removeprefix("storage.").partition(".")[0]
        if free_of_storage & {"storage", name, top_key}:
            tuned.add(name)
    return tuned
