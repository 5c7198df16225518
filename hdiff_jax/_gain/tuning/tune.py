"""Tuning: the entry point and its result."""

import dataclasses
from collections.abc import Iterable
from typing import Literal

import jax
import numpy as np
import optax

from hdiff_jax._core.arguments import within
from hdiff_jax._core.precision import in_float64
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._core.types import Real
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.storage.families import checked_storage
from hdiff_jax._gain.systems.kinds import SystemLike
from hdiff_jax._gain.systems.problem import Inputs
from hdiff_jax._gain.systems.scope import problem_of
from hdiff_jax._gain.upper.result import RTOL_RANGE, GainEstimate

from .descent import descend
from .loop import Evaluation
from .options import TuningBounds, checked_bounds, checked_method, free_names
from .variables import Variables

# The best point of a run may lie a little inside the bound that it presses on. L counts as on its
# bound within this distance in its logarithm.
_NEAR_FOR_L = 0.01
# Free gains reach theirs along a valley, in which a few percent change γ by less than a fit
# resolves. So all other parameters may be this far from it.
_NEAR = 0.03


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning(GainEstimate):
    """The `GainEstimate` of the tuned system and storage function, and how it was reached.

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
    differentiator: SystemLike,
    storage: Storage | str | None = None,
    *,
    free: str | Iterable[str] | None = None,
    bounds: TuningBounds = None,
    output: int | None = None,
    inputs: Inputs = "both",
    method: Literal["optax", "bisection"] = "optax",
    optimizer: optax.GradientTransformation | None = None,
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
    >>> round(tuned.system.L, 2), round(tuned.gamma_hat, 2)
    (1.05, 3.97)
    """
    problem = problem_of(differentiator, output, inputs)
    storage = checked_storage(storage, problem.system)
    rtol = within("rtol", rtol, *RTOL_RANGE)
    problem.check()
    names = free_names(free, problem, storage)
    minimiser = checked_method(method, optimizer, steps, names)
    limits = checked_bounds(bounds, names, problem)
    signed = tuple(name for name, (low, _) in limits.items() if np.any(low <= 0))
    variables = Variables(problem, storage.start(problem.system, names), names, limits, signed)

    with progress_bar("tuning", None, progress) as bar:
        if storage.fit == "convex":
            # Only this kind of tuning needs the convex solver, and SciPy with it.
            from .best_of_family import tune_convex

            result, path = tune_convex(variables, rtol, bar, minimiser)
        else:
            result, path = descend(variables, rtol, bar, minimiser)

    at_bound = _on_bounds(variables, problem.of(result.system).parameters())
    return Tuning(**vars(result), free=names, at_bound=at_bound, history=_history(variables, path))


def _history(variables: Variables, path: list[Evaluation]) -> dict[str, np.ndarray]:
    """`Tuning.history`."""
    rows = [
        {"gamma_hat": point.gamma, "temperature": point.temperature, **variables.numbers(point.x)}
        for point in path
    ]
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def _on_bounds(variables: Variables, parameters: dict[str, Real]) -> tuple[str, ...]:
    """`Tuning.at_bound`, where the system has ended with these ``parameters``."""
    is_near: dict[str, Real] = {}
    for name, ends in variables.bounds.items():
        gaps = np.abs(variables.variable(name, parameters[name]) - variables.variable(name, ends))
        near = _NEAR_FOR_L if name == "L" else _NEAR
        is_near |= variables.problem.labelled(name, gaps.min(axis=0) < near)
    return tuple(label for label in is_near if is_near[label])
