"""Lowering γ̂ with optax, on a smoothed maximum of the critical levels over the sphere."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from ..._errors import ConvergenceError, InputError
from ..._precision import as_arrays
from ..._progress import progress_bar
from ..._storage.base import Storage
from ..blocks import highest, joined, survey_all
from ..confirm import checked_estimate
from ..result import GainEstimate
from ..search import LEVELS, MAX_LEVEL, Points, lane_values, terms_at
from ..value import System
from .loop import Step, minimise, run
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
_REPAIR_STEPS = 1000


def _loss(
    repair: bool, system: System, variables: Variables, points: Points, temperature: Array, x: Any
) -> Array:
    diff, storage = variables.decode(x)
    system = dataclasses.replace(system, diff=diff)
    values = lane_values(system, terms_at(system, storage, points.e), points.t)
    if repair:
        # -V and V̇ + y², in units of the mean |V| and |V̇|: shrinking V then gains nothing.
        values = values[:, LEVELS::2] / jnp.abs(values[:, LEVELS:-1]).mean(axis=0, keepdims=True)
    else:
        values = values[:, :LEVELS] / 2
    return temperature * jax.nn.logsumexp(values / temperature)


_LOSSES = {repair: functools.partial(_loss, repair) for repair in (False, True)}


@jax.jit
def _loss_and_gradient(loss: Any, x: Any) -> tuple[Array, Any]:
    return jax.value_and_grad(loss)(x)


class SmoothedMax:
    """The objective for families whose parameters are tuned with the differentiator's.

    The peaks are searched afresh at each step and held fixed for the gradient. γ̂ rises to ∞ at
    the edge of the admissible parameters, so it is its own barrier.
    """

    def __init__(self, system: System, variables: Variables, rtol: float) -> None:
        self.system, self.variables = as_arrays((system, variables))
        self.few = sum(np.size(x) for x in jax.tree.leaves(variables.start())) <= _FEW
        self.steps, self.tolerance = (80, 1e-4) if self.few else (1000, rtol / 2)
        self.repairing = False
        self.watched: set[int] = set()  # blocks of the stronger search that have held a missed peak

    def optimizer(self, steps: int) -> Any:
        return space_dilation() if self.few else decaying_adam(steps, 0.05, 2e-3, 0.9)

    def evaluate(self, x: dict[str, Any], done: float) -> Step | None:
        try:
            diff, storage = self.variables.decode(x)
        except InputError:
            return None
        system = dataclasses.replace(self.system, diff=diff)
        found = survey_all(system, storage)
        mesh = [block.mesh for block in found]
        if self.watched:
            found += survey_all(system, storage, stronger=True, only=self.watched)
        peaks = highest(found)[0]
        level = peaks.value[:, :LEVELS].max() if peaks.value[:, LEVELS:].max() < 0 else math.inf
        if not (level < MAX_LEVEL or self.repairing):
            return None
        temperature = _HOT if self.repairing else _HOT * (_COLD / _HOT) ** done
        arguments = self.system, self.variables, joined([peaks, *mesh]), np.asarray(temperature)
        loss = jax.tree_util.Partial(_LOSSES[self.repairing], *arguments)
        value, gradient = jax.device_get(_loss_and_gradient(loss, as_arrays(x)))
        gamma = math.exp(level / 2) if level < MAX_LEVEL else math.inf
        return Step(as_arrays(x), gamma, value, gradient, temperature, loss)

    def first_step(self, bar: tqdm) -> Step:
        """The start. If it is no storage function and may be changed, it is first made one."""
        x = self.variables.start()
        diff, storage = self.variables.decode(x)
        storage._figures(diff)
        if step := self.evaluate(x, 0.0):
            return step
        if set(x) <= {"L", "gains"}:
            checked_estimate(dataclasses.replace(self.system, diff=diff), storage)
        self.repairing = True
        if step := self.evaluate(x, 0.0):
            optimizer = decaying_adam(_REPAIR_STEPS, 0.05, 0.005, 0.9)
            x = run(self, step, optimizer, _REPAIR_STEPS, bar, lambda s: s.gamma < math.inf)[-1].x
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
        diff, storage = self.variables.decode(best.x)
        system = dataclasses.replace(self.system, diff=diff)
        usual, stronger = survey_all(system, storage), survey_all(system, storage, stronger=True)
        missed = {
            i
            for i, block in enumerate(stronger)
            if block.peaks.value[:, :LEVELS].max() / 2 > math.log(best.gamma) + _MISSED
        }
        if missed - self.watched:
            self.watched |= missed
            return None
        return checked_estimate(system, storage, usual + stronger)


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
    diff, storage = objective.variables.decode(first.x)
    system = dataclasses.replace(objective.system, diff=diff)
    return dataclasses.replace(checked_estimate(system, storage), converged=False), history


def fit_by_descent(system: System, family: Storage, rtol: float, progress: bool) -> GainEstimate:
    """γ̂ with all of the family's parameters trained."""
    variables = Variables(system.diff, family._completed(system.diff), ("storage",))
    with progress_bar("training", None, progress) as bar:
        return descend(SmoothedMax(system, variables, rtol), bar)[0]
