"""Tuning: the entry point, its checks and its result."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, Literal

import jax
import numpy as np

from .._differentiator import Differentiator
from .._errors import InputError, positive, whole, within
from .._gain.descent.loop import minimise
from .._gain.descent.smoothed import SmoothedMax, descend
from .._gain.descent.variables import Variables
from .._gain.estimate import RTOL_RANGE
from .._gain.result import GainEstimate
from .._gain.scope import prepared
from .._gain.value import Inputs
from .._precision import in_float64
from .._progress import progress_bar
from .._storage.base import Storage
from .bisection import bisect_scaling

# γ keeps falling as free gains grow, so they need bounds. L has an optimum unless one input acts
# alone, and its bounds only keep that case finite.
_DEFAULT_BOUNDS = {"gains": (0.1, 10.0), "L": (1e-4, 1e4)}
# The best step of a run may lie this far inside the bound that it presses on. Free gains reach it
# along a valley in which a few percent change γ by less than a fit resolves.
_NEAR = {"L": 0.01, "gains": 0.03}
_MAX_STEPS = 100_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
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
    differentiator: Differentiator,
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
    """Minimise γ̂, starting from the given differentiator and storage function.

    Every step is admissible, and the γ̂ that is reported is not smoothed and has passed the
    stronger search. The minimum is a local one. See `estimate_gain` for the other arguments.

    Args:
        free: what to tune: ``"L"`` or ``"gains"``; ``"storage"`` for all of its parameters, or
            some of their keys, such as ``"beta"`` and ``"a_tilde"``. The default is L and the
            storage function. A family with a ``fit`` is always fitted.
        bounds: (low, high) for L, or for the gains, where each may also be one number a gain.
            The default for the gains is (0.1, 10), widened to hold the start.
        method: ``"bisection"`` is the paper's search, for L alone.
        optimizer: an optax optimiser. It sees log γ̂ as a function of the logarithms of positive
            parameters and the arsinh of others. The default is Shor's r-algorithm for up to six
            variables, and Adam for more.
        steps: how many steps to take. The default goes on until no small step gains.

    >>> tuned = tune(Differentiator(d=-0.5), free="L")
    >>> round(tuned.differentiator.L, 2), round(tuned.gamma_hat, 2)
    (1.05, 3.97)
    """
    system, storage = prepared(differentiator, storage, output, inputs)
    rtol = within("rtol", rtol, *RTOL_RANGE)
    names = free_names(free, storage)
    search = checked_method(method, optimizer, steps, names)
    limits = checked_bounds(bounds, names, differentiator)
    variables = Variables(differentiator, storage._started(differentiator, names), names, limits)

    with progress_bar("tuning", None, progress) as bar:
        if storage.fit == "convex":
            from .programme import BestOfFamily, tune_convex

            result, path = tune_convex(BestOfFamily(system, variables, rtol), bar, search)
        else:
            result, path = descend(SmoothedMax(system, variables, rtol), bar, search)

    rows = [
        {"gamma_hat": step.gamma, "temperature": step.temperature, **variables.numbers(step.x)}
        for step in path
    ]
    history = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    at_bound = _on_bounds(result.differentiator, names, limits)
    return Tuning(**vars(result), free=names, at_bound=at_bound, history=history)


def free_names(free: str | Iterable[str] | None, storage: Storage) -> tuple[str, ...]:
    keyed = isinstance(storage.params, dict) and storage.fit is None
    keys = [key for key in storage.params if key not in ("L", "gains")] if keyed else []
    tunable = storage.fit != "convex" and bool(jax.tree.leaves(storage.params))
    if free is None:
        free = ["L", "storage"] if tunable else ["L"]
    names = [name.strip() for name in free.split(",")] if isinstance(free, str) else list(free)
    known = ["L", "gains", *keys, *["storage"] * tunable]
    if not names or any(name not in known for name in names):
        raise InputError(
            f"with the {storage.name} family, free takes one or more of "
            f"{', '.join(map(str, known))}; got {names}"
        )
    if {"L", "gains"} <= set(names):
        raise InputError("free gains make L redundant; choose one of the two")
    if storage.fit == "descent":
        names.append("storage")
    if "storage" in names and storage.name == "lyapunov":
        names = [name for name in names + keys if name != "storage"]
    return tuple(
        name for name in known if name in names and not ("storage" in names and name in keys)
    )


def checked_method(method: str, optimizer: Any, steps: int | None, names: tuple[str, ...]) -> Any:
    if method == "bisection":
        if names != ("L",) or optimizer is not None or steps is not None:
            raise InputError("bisection tunes L alone (free L), and takes no optimizer or steps")
        return bisect_scaling
    if method != "optax":
        raise InputError(f"method must be 'optax' or 'bisection', got {method!r}")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError("optimizer must be an optax optimiser, such as optax.adam(0.05)")
    if steps is not None:
        whole("steps", steps, 1, _MAX_STEPS)
    return functools.partial(minimise, optimizer=optimizer, steps=steps)


def checked_bounds(bounds: Any, names: tuple[str, ...], diff: Differentiator) -> np.ndarray | None:
    """The bounds as an array (2,) for L or (2, n) for the gains."""
    if names[0] not in _DEFAULT_BOUNDS:
        if bounds is not None:
            raise InputError("bounds apply to L or the gains, and neither is free")
        return None
    start = getattr(diff, names[0])
    if bounds is None:
        least, most = _DEFAULT_BOUNDS[names[0]]
        return np.array([np.minimum(least, start), np.maximum(most, start)])
    try:
        low, high = (np.broadcast_to(np.asarray(x, float), np.shape(start)) for x in bounds)
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be (low, high), each one number or one for each gain; got {bounds!r}"
        ) from None
    for value in np.ravel([low, high]):
        positive("each bound", value)
    if np.any(low > high):
        raise InputError(f"a lower bound exceeds its upper bound: {low} and {high}")
    return np.array([low, high])


def _on_bounds(diff: Differentiator, names: tuple[str, ...], limits: Any) -> tuple[str, ...]:
    if limits is None:
        return ()
    labels = ["L"] if names[0] == "L" else [f"k{i + 1}" for i in range(diff.order)]
    near = np.abs(np.log(getattr(diff, names[0]) / limits)).min(axis=0) < _NEAR[names[0]]
    return tuple(label for label, on in zip(labels, np.atleast_1d(near), strict=True) if on)
