"""Lowering γ̂ with optax, on a smoothed maximum of the critical gains over the sphere."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from hdiff_jax._core.cache import cached_jit
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.precision import as_arrays
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Problem
from hdiff_jax._gain.upper.blocks import highest, joined, search_blocks
from hdiff_jax._gain.upper.confirm import checked_estimate
from hdiff_jax._gain.upper.result import GainEstimate
from hdiff_jax._gain.upper.search import Points, evaluate

from .loop import Step, minimise, run
from .objectives import failures
from .optimizers import decaying_adam, space_dilation
from .variables import Variables

# The temperature, in log γ, falls from where the whole ridge counts to where the bias that
# smoothing leaves is below the accuracy of the steps.
_HOT, _COLD = 0.05, 1e-4
# A stronger search that finds γ̂ higher by this share has found a peak that the usual one missed.
_MISSED = 1e-7
_FEEDBACKS = 3
# Up to this many variables, the optimum is cheap to find accurately.
_FEW = 6
_REPAIR_STEPS, _REPAIR_MARGIN = 1000, 50


def _loss(variables: Variables, points: Points, temperature: Array, x: Any, repair: bool) -> Array:
    points = points._replace(value=evaluate(*variables.decode(x), points.x, points.t)[0])
    values = failures(points.conditions) if repair else points.log_gain
    return temperature * jax.nn.logsumexp(values / temperature)


_LOSSES = {repair: functools.partial(_loss, repair=repair) for repair in (False, True)}


@functools.partial(cached_jit, static_argnames="repair")
def _loss_and_gradient(*arguments: Any, repair: bool) -> tuple[Array, Any]:
    return jax.value_and_grad(_loss, 3)(*arguments, repair)


class SmoothedMax:
    """The objective for families whose parameters are tuned with the system's.

    The peaks are searched afresh at each step and held fixed for the gradient. γ̂ rises to ∞ at
    the edge of the admissible parameters, so it is its own barrier.
    """

    resolution = 0.0  # the temperature must fall all the way

    def __init__(self, variables: Variables, rtol: float) -> None:
        self.variables = as_arrays(variables)
        self.few = sum(np.size(x) for x in jax.tree.leaves(variables.start())) <= _FEW
        self.steps, self.tolerance = (80, 1e-4) if self.few else (1000, rtol / 2)
        self.repairing = False
        self.watched: set[int] = set()  # blocks of the stronger search that have held a missed peak

    def optimizer(self, steps: int) -> Any:
        return space_dilation() if self.few else decaying_adam(steps, 0.05, 2e-3, 0.9)

    def evaluate(self, x: dict[str, Any], done: float) -> Step | None:
        try:
            problem, storage = self.variables.decode(x)
        except InputError:
            return None
        found = search_blocks(problem, storage)
        mesh = [block.mesh for block in found]
        if self.watched:
            found += search_blocks(problem, storage, stronger=True, only=self.watched)
        peaks = highest(found)[0]
        if (gamma := peaks.gamma) == math.inf and not self.repairing:
            return None
        temperature = _HOT if self.repairing else _HOT * (_COLD / _HOT) ** done
        arguments = self.variables, joined([peaks, *mesh]), np.asarray(temperature)
        loss = jax.tree_util.Partial(_LOSSES[self.repairing], *arguments)
        value, gradient = jax.device_get(
            _loss_and_gradient(*arguments, as_arrays(x), repair=self.repairing)
        )
        return Step(as_arrays(x), gamma, value, gradient, temperature, loss)

    def first_step(self, bar: tqdm) -> Step:
        """The start. If it is no storage function and may be changed, it is first made one."""
        x = self.variables.start()
        problem, storage = self.variables.decode(x)
        storage.check(problem.system)
        if step := self.evaluate(x, 0.0):
            return step
        if x.keys() <= self.variables.bounds.keys():
            checked_estimate(problem, storage)
        self.repairing = True
        if step := self.evaluate(x, 0.0):
            optimizer = decaying_adam(_REPAIR_STEPS, 0.05, 0.005, 0.9)
            # The first admissible step lies next to a pole of γ̂, so some more are taken.
            more = iter(range(_REPAIR_MARGIN, -1, -1))
            path = run(
                self,
                step,
                optimizer,
                _REPAIR_STEPS,
                bar,
                lambda path: path[-1].gamma < np.inf and not next(more),
            )
            x = min(path, key=lambda step: step.gamma).x
        self.repairing = False
        if step := self.evaluate(x, 0.0):
            return step
        raise ConvergenceError(
            f"no storage function was found in the {storage.name} family, so there is no bound. "
            "Nothing shows that the gains are unstable; try other starting parameters, or a "
            "richer family"
        )

    def confirm(self, best: Step) -> GainEstimate | None:
        """γ̂ at the best step. None if the stronger search shows a new peak to watch."""
        problem, storage = self.variables.decode(best.x)
        usual, stronger = (search_blocks(problem, storage, stronger=x) for x in (False, True))
        highest_known = math.log(best.gamma) + _MISSED
        missed = {i for i, one in enumerate(stronger) if one.peaks.log_gain.max() > highest_known}
        if missed - self.watched:
            self.watched |= missed
            return None
        return checked_estimate(problem, storage, usual + stronger)


def descend(
    objective: SmoothedMax, bar: tqdm, method: Any = minimise
) -> tuple[GainEstimate, list[Step]]:
    """Minimise, check with the stronger search, and go on if that finds a peak that was missed."""
    first, history = objective.first_step(bar), []
    for _ in range(_FEEDBACKS):
        path, best, stationary = method(objective, first, bar)
        history += path
        if result := objective.confirm(best):
            return dataclasses.replace(result, converged=stationary), history
        # The missed peak may be a pole: then go back to the last step that is still admissible.
        steps = (objective.evaluate(step.x, 0.0) for step in [best, *reversed(history)])
        first = next(filter(None, steps), first)
    problem, storage = objective.variables.decode(first.x)
    return dataclasses.replace(checked_estimate(problem, storage), converged=False), history


def fit_by_descent(problem: Problem, family: Storage, rtol: float, progress: bool) -> GainEstimate:
    """γ̂ with all of the family's parameters trained."""
    variables = Variables(problem, family.complete(problem.system), ("storage",))
    with progress_bar("training", None, progress) as bar:
        return descend(SmoothedMax(variables, rtol), bar)[0]
