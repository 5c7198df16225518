"""Tuning: the entry point, its checks and its result."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import jax
import numpy as np

from hdiff_jax._core.arguments import finite, one_of, positive, whole, within
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import in_float64
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.storage.families import checked_storage
from hdiff_jax._gain.systems.problem import Inputs, Problem
from hdiff_jax._gain.systems.scope import problem_of
from hdiff_jax._gain.upper.result import RTOL_RANGE, GainEstimate

from .bisection import bisect_scaling
from .loop import minimise
from .smoothed import SmoothedMax, descend
from .variables import Variables

# The best step of a run may lie this far inside the bound that it presses on. Free gains reach it
# along a valley in which a few percent change γ by less than a fit resolves.
_NEAR_L, _NEAR = 0.01, 0.03
_MAX_STEPS = 100_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning(GainEstimate):
    """The `GainEstimate` of the tuned differentiator and storage function, and how it was reached.

    ``converged`` is False if a small step still lowers γ̂. It is an upper bound either way.

    Attributes:
        free: the names that were tuned.
        at_bound: those of ``L``, ``k1``, ``k2``, … that ended on a bound: within 1% of it for L,
            and 3% for the gains.
        history: arrays with an entry for each step: ``gamma_hat``, ``temperature``, and every free
            parameter that is one number. These values of γ̂ have not had the stronger search.
    """

    free: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    at_bound: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    history: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)


@in_float64
def tune(
    differentiator: Any,
    storage: Storage | str | None = None,
    *,
    free: str | Iterable[str] | None = None,
    bounds: Any = None,
    output: int | None = None,
    inputs: Inputs = "both",
    method: Literal["optax", "bisection"] = "optax",
    optimizer: Any = None,
    steps: int | None = None,
    rtol: float = 0.01,
    progress: bool = False,
) -> Tuning:
    """Minimise γ̂, starting from the given differentiator or `System` and storage function.

    Every step is admissible, and the γ̂ that is reported is not smoothed and has passed the
    stronger search. The minimum is a local one, and never above the start's γ̂. See
    `estimate_gain` for the other arguments.

    Args:
        free: what to tune: ``"L"`` or ``"gains"``; ``"storage"`` for all of its parameters, or
            some of their keys, such as ``"beta"`` and ``"a_tilde"``. The default is L and the
            storage function. A family with a ``fit`` is always fitted. A `System`'s parameters
            go by their keys, and all of them are free by default.
        bounds: (low, high) for L, or for the gains, where each may also be one number a gain.
            The default for the gains is (0.1, 10), widened to hold the start. For a `System`,
            one pair for all free parameters, or a dict of pairs; the default is a factor of 10
            on either side of the start.
        method: ``"bisection"`` is the paper's search, for L alone.
        optimizer: an optax optimiser. It sees log γ̂ as a function of the logarithms of positive
            parameters and the arsinh of others. The default is Shor's r-algorithm for up to six
            variables, and Adam for more.
        steps: how many steps to take. The default goes on until no small step gains.

    >>> from hdiff_jax import Differentiator
    >>> tuned = tune(Differentiator(d=-0.5), free="L")
    >>> round(tuned.differentiator.L, 2), round(tuned.gamma_hat, 2)
    (1.05, 3.97)
    """
    problem = problem_of(differentiator, output, inputs)
    storage, rtol = checked_storage(storage, problem.system), within("rtol", rtol, *RTOL_RANGE)
    problem.check()
    names = free_names(free, problem, storage)
    search = checked_method(method, optimizer, steps, names)
    limits = checked_bounds(bounds, names, problem)
    signed = tuple(name for name, (low, _) in limits.items() if np.any(low <= 0))
    variables = Variables(problem, storage.start(problem.system, names), names, limits, signed)

    with progress_bar("tuning", None, progress) as bar:
        if storage.fit == "convex":
            from .programme import BestOfFamily, tune_convex

            result, path = tune_convex(BestOfFamily(variables, rtol), bar, search)
        else:
            result, path = descend(SmoothedMax(variables, rtol), bar, search)

    rows = [
        {"gamma_hat": step.gamma, "temperature": step.temperature, **variables.numbers(step.x)}
        for step in path
    ]
    history = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    at_bound = _on_bounds(variables, problem.of(result.system).parameters())
    return Tuning(**vars(result), free=names, at_bound=at_bound, history=history)


def free_names(
    free: str | Iterable[str] | None, problem: Problem, storage: Storage
) -> tuple[str, ...]:
    own = list(problem.parameters())
    keyed = isinstance(storage.params, dict) and storage.fit is None
    keys = [key for key in storage.params if key not in own] if keyed else []
    tunable = storage.fit != "convex" and bool(jax.tree.leaves(storage))
    if free is None:
        free = (["L"] if problem.is_differentiator else own) + ["storage"] * tunable
    if isinstance(free, str):
        free = map(str.strip, free.split(","))
    names = list(free) if np.iterable(free) else [free]
    known = [*own, *keys, *["storage"] * tunable]
    if not names or any(name not in known for name in names):
        raise InputError(
            f"with the {storage.name} family, free takes one or more of "
            f"{', '.join(map(str, known)) or 'the params, and there are none'}; got {names}"
        )
    if {"L", "gains"} <= set(names) and problem.is_differentiator:
        raise InputError("free gains make L redundant; choose one of the two")
    if storage.fit == "descent":
        names.append("storage")
    if "storage" in names and storage.name == "lyapunov":
        names = [name for name in names + keys if name != "storage"]
    covered = keys if "storage" in names else []
    return tuple(name for name in known if name in names and name not in covered)


def checked_method(method: str, optimizer: Any, steps: int | None, names: tuple[str, ...]) -> Any:
    if one_of("method", method, ("optax", "bisection")) == "bisection":
        if names != ("L",) or optimizer is not None or steps is not None:
            raise InputError("bisection tunes L alone (free L), and takes no optimizer or steps")
        return bisect_scaling
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError("optimizer must be an optax optimiser, such as optax.adam(0.05)")
    if steps is not None:
        whole("steps", steps, 1, _MAX_STEPS)
    return functools.partial(minimise, optimizer=optimizer, steps=steps)


def checked_bounds(bounds: Any, names: tuple[str, ...], problem: Problem) -> dict[str, np.ndarray]:
    """For each free parameter of the system, its least and its greatest value as one array."""
    starts = {name: value for name, value in problem.parameters().items() if name in names}
    if bounds is not None and not starts:
        raise InputError(f"bounds apply to {' or '.join(problem.parameters())}, and none is free")
    given = bounds if isinstance(bounds, Mapping) else dict.fromkeys(starts, bounds)
    if not given.keys() <= starts.keys():
        raise InputError(f"bounds takes the free parameters {list(starts)}, got {list(given)}")
    limits = {}
    for name, start in starts.items():
        if given.get(name) is None:
            low, high = problem.usual_bounds(name)
            low, high = np.minimum(low, start), np.maximum(high, start)
        else:
            low, high = _checked_pair(given[name], np.shape(start), problem.is_differentiator)
        limits[name] = np.array([low, high])
        ends = (problem.with_parameters({name: end}).admissible() for end in limits[name])
        if not (problem.is_differentiator or all(ends)):
            raise InputError(
                f"the system does not stay homogeneous, odd and finite when {name} moves to its "
                "bounds, so it cannot be tuned; leave it out of free"
            )
    return limits


def _checked_pair(pair: Any, shape: tuple[int, ...], only_positive: bool) -> tuple[Any, Any]:
    try:
        low, high = (np.broadcast_to(np.asarray(x, float), shape) for x in pair)
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be (low, high), each one number or one for each gain; got {pair!r}"
        ) from None
    for value in np.ravel([low, high]):
        (positive if only_positive else finite)("each bound", value)
    if np.any(low > high):
        raise InputError(f"a lower bound exceeds its upper bound: {low} and {high}")
    return low, high


def _on_bounds(variables: Variables, values: dict[str, Any]) -> tuple[str, ...]:
    near: dict[str, Any] = {}
    for name, ends in variables.bounds.items():
        gap = np.abs(variables.squash(name, values[name]) - variables.squash(name, ends))
        on = gap.min(axis=0) < (_NEAR_L if name == "L" else _NEAR)
        near |= variables.problem.labelled(name, on)
    return tuple(label for label, on in near.items() if on)
