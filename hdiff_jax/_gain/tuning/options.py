"""Checks on the arguments of `tune`. A sweep makes them too, before it starts."""

import functools
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import jax
import numpy as np
import optax
from numpy.typing import ArrayLike

from hdiff_jax._core.arguments import finite, one_of, positive, whole
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Problem

from .bisection import bisect_scaling
from .loop import Minimiser, minimise

# (low, high), each one number or shaped as the parameter is.
Pair: TypeAlias = Iterable[ArrayLike]
# One pair for all free parameters of the system, or one for each by its name. None is the default.
TuningBounds: TypeAlias = Pair | Mapping[str, Pair | None] | None

# Each step is a search or a fit, so a larger number is taken for a mistake.
_MAX_STEPS = 100_000


def free_names(
    free: str | Iterable[str] | None, problem: Problem, storage: Storage
) -> tuple[str, ...]:
    """What is tuned, in a fixed order and without overlap, as `Variables.free` holds it."""
    of_system = list(problem.parameters())
    # V's parameters can be named singly, unless all of them are fitted anyway.
    keys = []
    if isinstance(storage.params, dict) and storage.fit is None:
        keys = [key for key in storage.params if key not in of_system]
    # They can be named as a whole, unless there are none or a convex programme finds them.
    whole_storage = ["storage"] if storage.fit != "convex" and jax.tree.leaves(storage) else []
    known = of_system + keys + whole_storage

    names = problem.default_free() + whole_storage if free is None else _as_list(free)
    if not names or any(name not in known for name in names):
        raise InputError(
            f"with the {storage.name} family, free takes one or more of "
            f"{', '.join(map(str, known)) or 'the params, and there are none'}; got {names}"
        )
    problem.check_free(names)

    chosen = set(names)
    if storage.fit == "descent":
        chosen.add("storage")
    if "storage" in chosen and storage.name == "lyapunov":
        # The paper's family chooses its start by which of its keys are free.
        chosen = (chosen - {"storage"}) | set(keys)
    if "storage" in chosen:
        chosen -= set(keys)
    return tuple(name for name in known if name in chosen)


def checked_method(
    method: str,
    optimizer: optax.GradientTransformation | None,
    steps: int | None,
    names: tuple[str, ...],
) -> Minimiser:
    """The minimiser that these arguments ask for, where ``names`` are the `free_names`."""
    if one_of("method", method, ("optax", "bisection")) == "bisection":
        if names != ("L",) or optimizer is not None or steps is not None:
            raise InputError("bisection tunes L alone (free L), and takes no optimizer or steps")
        return bisect_scaling
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError("optimizer must be an optax optimiser, such as optax.adam(0.05)")
    if steps is not None:
        whole("steps", steps, 1, _MAX_STEPS)
    return functools.partial(minimise, optimizer=optimizer, steps=steps)


def checked_bounds(
    bounds: TuningBounds, names: tuple[str, ...], problem: Problem
) -> dict[str, np.ndarray]:
    """For each free parameter of the system, its least and its greatest value, shaped (2, …)."""
    starts = {name: value for name, value in problem.parameters().items() if name in names}
    if bounds is not None and not starts:
        raise InputError(f"bounds apply to {' or '.join(problem.parameters())}, and none is free")
    given = bounds if isinstance(bounds, Mapping) else dict.fromkeys(starts, bounds)
    if not given.keys() <= starts.keys():
        raise InputError(f"bounds takes the free parameters {list(starts)}, got {list(given)}")

    limits = {}
    for name, start in starts.items():
        pair = given.get(name)
        if pair is None:
            low, high = problem.usual_bounds(name)
            limits[name] = np.array([np.minimum(low, start), np.maximum(high, start)])
        else:
            limits[name] = _checked_pair(pair, np.shape(start), problem.positive_parameters)
        problem.check_bounds(name, limits[name])
    return limits


def _as_list(free: str | Iterable[str]) -> list[str]:
    """The names in a text with commas, or in a collection. Anything else is one unknown name."""
    if isinstance(free, str):
        return [name.strip() for name in free.split(",")]
    return list(free) if np.iterable(free) else [free]


def _checked_pair(pair: Pair, shape: tuple[int, ...], only_positive: bool) -> np.ndarray:
    """A user's (low, high) for a parameter of this shape, as one array."""
    try:
        low, high = (np.broadcast_to(np.asarray(end, float), shape) for end in pair)
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be (low, high), each one number or one for each gain; got {pair!r}"
        ) from None
    ends = np.array([low, high])
    check = positive if only_positive else finite
    for value in ends.ravel():
        check("each bound", value)
    if np.any(low > high):
        raise InputError(f"a lower bound exceeds its upper bound: {low} and {high}")
    return ends
