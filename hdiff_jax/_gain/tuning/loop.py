"""The optax loop that every kind of tuning shares.

It minimises log γ over the `Variables`. Two things set it apart from a usual loop. γ exists only
at *admissible* parameters, where the system is stable and has a storage function, and the edge of
those is not known in advance: so a step that leaves them is halved until it does not. And the
minimum usually lies on a kink, where the gradient does not vanish: so the loop tries small steps to
see whether it has arrived.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import jax
import numpy as np
import optax
from tqdm import tqdm

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.types import Real

from .variables import Variables, Vector, flattened

# A step is tried at so many lengths, each half the one before. The last is 1/2048 of the first.
_LENGTHS = 12
# Runs of the default length, each from the best point so far, before giving up.
_RUNS = 4
# So many points in a row must agree for a run to end early.
_STALLED = 3
# The lengths of the steps that test a minimum. They change a parameter by about 10% and 1%.
_TEST_STEPS = (0.1, 0.01)
# Added to a divisor that may be 0.
_TINY = 1e-300


class Evaluation(NamedTuple):
    """An objective at one point."""

    x: Vector
    gamma: float  # not smoothed
    loss: Real  # what the optimiser sees: log γ, smoothed at the temperature
    gradient: Vector  # of the loss
    temperature: float = 0.0
    loss_function: jax.tree_util.Partial | None = None  # of x and traceable, for line searches


class Objective(Protocol):
    """What is minimised."""

    variables: Variables
    steps: int  # the default number in a run
    tolerance: float  # a gain in log γ that is not worth more steps
    resolution: float  # a run of the default length ends once its steps are shorter than this

    def optimizer(self, steps: int) -> optax.GradientTransformation:
        """The default optimiser for a run of this length."""

    def evaluate(self, x: Vector, done: float) -> Evaluation | None:
        """None if ``x`` is not admissible. ``done`` is the share of the run that has passed."""


class Minimised(NamedTuple):
    """Every point of a minimisation, and whether no small step improves on the best of them."""

    path: list[Evaluation]
    stationary: bool

    @property
    def best(self) -> Evaluation:
        return best_of(self.path)


# Minimises an objective from a first point, and shows its progress.
Minimiser: TypeAlias = Callable[[Objective, Evaluation, tqdm], Minimised]


def best_of(path: list[Evaluation]) -> Evaluation:
    """The first point with the least γ."""
    return min(path, key=lambda point: point.gamma)


def minimise(
    objective: Objective,
    first: Evaluation,
    bar: tqdm,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
) -> Minimised:
    """The `Minimiser` that uses optax.

    With a number of ``steps`` it makes one run of that length. Without, a run ends when it stalls,
    and is repeated from the best point until that is stationary.
    """
    length = steps or objective.steps
    optimizer = optimizer or objective.optimizer(length)

    def enough(run_path: list[Evaluation]) -> bool:
        return steps is None and _has_stalled(objective, run_path)

    path: list[Evaluation] = []
    for _ in range(1 if steps else _RUNS):
        bar.total = bar.n + length
        path += run(objective, first, optimizer, length, bar, enough)
        best = best_of(path)
        if _is_stationary(objective, best):
            return Minimised(path, stationary=True)
        first = objective.evaluate(best.x, 0.0) or best
    return Minimised(path, stationary=False)


def run(
    objective: Objective,
    first: Evaluation,
    optimizer: optax.GradientTransformation,
    steps: int,
    bar: tqdm,
    enough: Callable[[list[Evaluation]], bool],
) -> list[Evaluation]:
    """The path of ``steps`` steps through admissible points, or of fewer if they are ``enough``."""
    path = [first]
    state = _initial_state(optimizer, first.x)
    for count in range(1, steps + 1):
        here = path[-1]
        gradient = objective.variables.project(here.x, here.gradient)
        try:
            change, state = _update(optimizer, state, here._replace(gradient=gradient))
        except TypeError as error:
            raise InputError(
                f"the optimizer cannot be used here ({error}); a family that is fitted by a convex "
                "programme takes no line search"
            ) from error
        # The loss function holds a whole mesh, which the path need not keep.
        path[-1] = here._replace(loss_function=None)
        if not np.isfinite(flattened(change)).all():
            break
        path.append(_admissible_step(objective, path[-1], change, done=count / steps))
        bar.set_postfix_str(f"gamma near {path[-1].gamma:.5g}", refresh=False)
        bar.update()
        if enough(path):
            break
    return path


@functools.partial(jax.jit, static_argnums=0)
def _initial_state(optimizer: optax.GradientTransformation, x: Vector) -> optax.OptState:
    return optimizer.init(x)


@functools.partial(jax.jit, static_argnums=0)
def _update(
    optimizer: optax.GradientTransformation, state: optax.OptState, here: Evaluation
) -> tuple[Vector, optax.OptState]:
    """The optimiser's step and its next state. It gets all that a line search may ask for."""
    line_search = {} if here.loss_function is None else {"value_fn": here.loss_function}
    update = optax.with_extra_args_support(optimizer).update
    return update(here.gradient, state, here.x, value=here.loss, grad=here.gradient, **line_search)


def _admissible_step(
    objective: Objective, here: Evaluation, change: Vector, done: float
) -> Evaluation:
    """The point after a step, which is halved until that is admissible. Or else ``here`` again."""
    for halvings in range(_LENGTHS):
        x = _moved(objective.variables, here.x, change, 0.5**halvings)
        reached = objective.evaluate(x, done)
        if reached is not None:
            return reached
    return objective.evaluate(here.x, done) or here


def _moved(variables: Variables, x: Vector, change: Vector, factor: float) -> Vector:
    """x + factor·change, within the bounds."""
    return variables.clip(jax.tree.map(lambda a, b: a + factor * np.asarray(b), x, change))


def _has_stalled(objective: Objective, path: list[Evaluation]) -> bool:
    """Whether the last few points all lie within the objective's resolution."""
    points = [flattened(point.x) for point in path[-_STALLED:]]
    return len(path) > _STALLED and np.ptp(points, axis=0).max() < objective.resolution


def _is_stationary(objective: Objective, best: Evaluation) -> bool:
    """Whether each of the test steps gains less than the objective's tolerance."""
    gradient = objective.variables.project(best.x, best.gradient)
    for uphill in _test_directions(gradient):
        for length in _TEST_STEPS:
            tried = objective.evaluate(_moved(objective.variables, best.x, uphill, -length), 1.0)
            if tried is not None and tried.gamma < best.gamma * (1 - objective.tolerance):
                return False
    return True


def _test_directions(gradient: Vector) -> list[Vector]:
    """The gradient and, if the variables are single numbers, its part along each; all of size 1."""
    slopes, structure = jax.tree.flatten(gradient)
    steepest = np.abs(flattened(gradient)).max() + _TINY
    directions = [[slope / steepest for slope in slopes]]
    if len(slopes) > 1 and all(np.ndim(slope) == 0 for slope in slopes):
        directions += list(np.diag(np.sign(slopes)))
    return [jax.tree.unflatten(structure, direction) for direction in directions]
