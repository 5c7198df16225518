"""What a sweep is to compute: its grid, checked once, and what tells it from any other sweep."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from hdiff_jax._core.arguments import within
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.tracing.static import hidden
from hdiff_jax._gain.storage.base import Storage, grows, is_built_in
from hdiff_jax._gain.storage.checks import storage_digest
from hdiff_jax._gain.storage.families import as_storage
from hdiff_jax._gain.systems.problem import Inputs
from hdiff_jax._gain.systems.scope import problem_of
from hdiff_jax._gain.upper.result import RTOL_RANGE

from .parameters import alpha_names, at_point, own_parameters, parameters_of
from .size import checked_size


@dataclasses.dataclass(frozen=True)
class Plan:
    """A grid whose points are numbered in C order over its axes."""

    system: Any  # a point differs from it in its parameters only
    storage: Storage
    names: tuple[str, ...]  # every parameter, in the order of a table's columns
    axes: dict[str, np.ndarray]
    fixed: dict[str, float]
    found: tuple[str, ...]  # the parameters that each point fills in or tunes
    options: dict[str, Any]  # for `search_gain`, `estimate_gain` or `tune`

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def tunes(self) -> bool:
        return "free" in self.options

    @property
    def fitted(self) -> bool:
        """Whether each point needs an optimisation."""
        return self.tunes or self.storage.fit is not None

    def template(self) -> tuple[Any, Storage]:
        """What all points share: a stand-in takes the place of each parameter that is given."""
        stand_ins = dict.fromkeys([*self.fixed, *self.axes], 0.5)
        if isinstance(self.system, Differentiator):
            return at_point(self.system, self.storage, stand_ins | {"d": 0.0})
        return self.system, self.storage

    def points(self, index: np.ndarray) -> dict[str, np.ndarray]:
        """The given parameters of the points with these numbers."""
        places = np.unravel_index(index, self.shape) if self.axes else ()
        swept = {name: self.axes[name][at] for name, at in zip(self.axes, places, strict=True)}
        return {name: np.full(index.shape, value) for name, value in self.fixed.items()} | swept


def make_plan(
    system: Any,
    storage: Storage | str | None,
    over: Mapping[str, Any],
    output: int | None,
    inputs: Inputs,
    rtol: float,
    tuning: dict[str, Any] | None,
) -> Plan:
    """Refuse all that would be wrong at every point, and leave the rest to each point's status."""
    # A degree that has no gain is a matter for the status, since it may be swept.
    if isinstance(system, Differentiator):
        problem = problem_of(system.replace(d=0.0), output, inputs)
    else:
        system = (problem := problem_of(system, output, inputs)).system
    options: dict[str, Any] = {"output": problem.output, "inputs": inputs}
    storage, rtol = as_storage(storage, system), within("rtol", rtol, *RTOL_RANGE)
    known = parameters_of(system, storage)
    if not known:
        raise InputError("there is nothing to sweep: no entry of the system's params is one number")
    if not isinstance(over, Mapping):
        raise InputError("over must map names to values, such as {'L': [0.5, 1, 2]}")
    for name in over:
        if name not in known:
            raise InputError(
                f"{name!r} cannot be swept: at order {system.order} with the {storage.name} family "
                f"the parameters are {', '.join(known)}"
            )
    fitted = tuning is not None or storage.fit is not None
    checked_size(map(_count, over.values()), fitted)
    given = {name: _values(name, values) for name, values in over.items()}
    axes = {name: values for name, values in given.items() if values.ndim}
    if is_built_in(storage):
        # This raises if the family does not suit the order; a set ã saves the search for M.
        at_point(system, storage, known | {"a_tilde": 1.0})[1].complete(system)
    elif not all(np.asarray(x).dtype.kind in "biuf" for x in jax.tree.leaves(storage)):
        raise InputError("the storage function's params must be real numbers")

    known |= given
    fixed = {name: float(x) for name, x in known.items() if name not in axes and x is not None}
    found = {name for name, value in known.items() if value is None}
    if fitted:
        options["rtol"] = rtol
    if tuning is not None:
        options |= _checked_tuning(problem.of(system), storage, **tuning)
        found |= _tuned(list(known), system, options["free"])
    ordered = tuple(name for name in known if name in found)
    return Plan(system, storage, tuple(known), axes, fixed, ordered, options)


def _count(values: Any) -> int:
    """How many values there are, without turning a huge ``range`` into an array."""
    try:
        return len(values)
    except TypeError:
        return 1


def _values(name: str, values: Any) -> np.ndarray:
    try:
        array = np.array(values)
    except ValueError:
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


def _checked_tuning(
    problem: Any, storage: Storage, free: Any, bounds: Any, method: str, steps: int | None
) -> dict[str, Any]:
    from hdiff_jax._gain.tuning.options import checked_bounds, checked_method, free_names

    free = free_names(free, problem, storage)
    checked_method(method, None, steps, free)
    limits = {name: ends.tolist() for name, ends in checked_bounds(bounds, free, problem).items()}
    if bounds is not None:
        bounds = limits[free[0]] if problem.is_differentiator else limits
    return {"free": free, "bounds": bounds, "method": method, "steps": steps and int(steps)}


def _tuned(names: list[str], system: Any, free: tuple[str, ...]) -> set[str]:
    """The parameters that change when ``free`` is tuned."""
    own = own_parameters(system)
    tuned = {name for name in own if name.removeprefix("system.") in free}
    if isinstance(system, Differentiator) and "gains" in free:
        tuned |= {*alpha_names(system.order)}
    for name in names[len(own) :]:
        keys = {"storage", name, name.removeprefix("storage.").partition(".")[0]}
        if keys & {*free} - {*own}:
            tuned.add(name)
    return tuned


def identity(plan: Plan) -> dict[str, Any]:
    """All that decides the results, as JSON. Devices, cores and processes are no part of it."""
    axes = {
        name: {"count": len(x), "first": x[0], "last": x[-1], "sha256": _digest(x)}
        for name, x in plan.axes.items()
    }
    system, storage = plan.template()
    family = {
        "name": storage.name,
        "fit": storage.fit,
        "grows": grows(storage),
        "arrays": _digest(*jax.tree.leaves(storage)),
        "function": None if is_built_in(storage) else storage_digest(storage, system),
    }
    whole = {"parameters": plan.fixed | axes, "axes": list(axes), "storage": family, **plan.options}
    if not isinstance(system, Differentiator):
        # Its single numbers are among the parameters.
        arrays = [x for x in jax.tree.leaves(hidden(system.params)) if np.ndim(x)]
        weights = system.state_weights, system.input_weights, system.output_weights, system.degree
        whole["system"] = system._digest + _digest(*arrays, *weights, system.p)
    return json.loads(json.dumps(whole))


def _digest(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{np.shape(array)}".encode() + np.asarray(array, "<f8").tobytes())
    return digest.hexdigest()
