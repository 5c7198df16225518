"""The optax loop that every kind of tuning shares."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import optax
from tqdm import tqdm

from hdiff_jax._core.exceptions import InputError

from .variables import Variables

# A step that leaves the admissible parameters is halved, at most this often.
_HALVINGS = 12
# Runs of the default schedule, each from the best point so far, before giving up.
_ROUNDS = 4
# So many points in a row must agree for a run to end early.
_STALLED = 3


class Step(NamedTuple):
    """The objective at ``x``."""

    x: dict[str, Any]
    gamma: float  # not smoothed
    loss: Any  # smoothed log γ
    gradient: dict[str, Any]
    temperature: float = 0.0
    # The loss as a traceable function of x, for line searches: a jax.tree_util.Partial.
    loss_function: Any = None


class Objective(Protocol):
    variables: Variables
    steps: int  # the default number
    tolerance: float  # a gain in log γ that is not worth more steps
    resolution: float  # a run of the default length ends once its steps are shorter than this

    def optimizer(self, steps: int) -> Any:
        """The default optimiser for a run of this length."""

    def evaluate(self, x: dict[str, Any], done: float) -> Step | None:
        """None if ``x`` is not admissible. ``done`` is the share of the run that has passed."""


@functools.partial(jax.jit, static_argnums=0)
def _initial_state(optimizer: Any, x: Any) -> Any:
    return optimizer.init(x)


@functools.partial(jax.jit, static_argnums=0)
def _update(optimizer: Any, state: Any, step: Step) -> tuple[Any, Any]:
    extras = {"value": step.loss, "grad": step.gradient}
    if step.loss_function is not None:
        extras["value_fn"] = step.loss_function
    update = optax.with_extra_args_support(optimizer).update
    return update(step.gradient, state, step.x, **extras)


def _moved(variables: Variables, x: Any, change: Any, share: float) -> Any:
    return variables.clip(jax.tree.map(lambda a, b: a + share * np.asarray(b), x, change))


def run(
    objective: Objective,
    first: Step,
    optimizer: Any,
    steps: int,
    bar: tqdm,
    enough: Callable[[list[Step]], bool] = lambda _: False,
) -> list[Step]:
    """Take ``steps`` steps through admissible points only, and return them all."""
    path, state = [first], _initial_state(optimizer, first.x)
    for count in range(1, steps + 1):
        gradient = objective.variables.project(path[-1].x, path[-1].gradient)
        try:
            change, state = _update(optimizer, state, path[-1]._replace(gradient=gradient))
        except TypeError as error:
            raise InputError(
                f"the optimizer cannot be used here ({error}); a family that is fitted by a convex "
                "programme takes no line search"
            ) from error
        path[-1] = path[-1]._replace(loss_function=None)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(change)):
            break
        trials = (_moved(objective.variables, path[-1].x, change, 0.5**i) for i in range(_HALVINGS))
        reached = (objective.evaluate(x, count / steps) for x in trials)
        step = next(filter(None, reached), None)
        path.append(step or objective.evaluate(path[-1].x, count / steps) or path[-1])
        bar.set_postfix_str(f"gamma near {path[-1].gamma:.5g}", refresh=False)
        bar.update()
        if enough(path):
            break
    return path


def _has_stalled(objective: Objective, path: list[Step]) -> bool:
    """Whether the last few points all lie within the objective's resolution."""
    points = [np.hstack(jax.tree.leaves(jax.tree.map(np.ravel, s.x))) for s in path[-_STALLED:]]
    return len(path) > _STALLED and np.ptp(points, axis=0).max() < objective.resolution


def is_stationary(objective: Objective, best: Step) -> bool:
    """Whether steps of 10% and 1%, downhill or along one variable, gain less than the tolerance."""
    slopes, structure = jax.tree.flatten(objective.variables.project(best.x, best.gradient))
    steepest = max(np.abs(slope).max() for slope in slopes) + 1e-300
    directions = [[slope / steepest for slope in slopes]]
    if all(np.ndim(slope) == 0 for slope in slopes) and len(slopes) > 1:
        directions += list(np.diag(np.sign(slopes)))
    for direction in directions:
        for length in (0.1, 0.01):
            way = jax.tree.unflatten(structure, direction)
            probe = objective.evaluate(_moved(objective.variables, best.x, way, -length), 1.0)
            if probe is not None and probe.gamma < best.gamma * (1 - objective.tolerance):
                return False
    return True


def minimise(
    objective: Objective, first: Step, bar: tqdm, optimizer: Any = None, steps: int | None = None
) -> tuple[list[Step], Step, bool]:
    """All steps, the best one, and whether it is stationary.

    With the default number of steps, the run is repeated from the best point until it is.
    """
    count, path = steps or objective.steps, []
    optimizer = optimizer or objective.optimizer(count)

    def enough(path: list[Step]) -> bool:
        return steps is None and _has_stalled(objective, path)

    for _ in range(1 if steps else _ROUNDS):
        bar.total = bar.n + count
        path += run(objective, first, optimizer, count, bar, enough)
        best = min(path, key=lambda step: step.gamma)
        if is_stationary(objective, best):
            return path, best, True
        first = objective.evaluate(best.x, 0.0) or best
    return path, best, False
