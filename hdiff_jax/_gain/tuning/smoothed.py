"""The objective for a storage function whose parameters are tuned with the system's.

Each point i of the sphere has a *critical* γᵢ, the least for which V meets the dissipation
inequality there, and γ̂ is the largest. Its gradient sees only the highest peak, so a step that
lowers that one may raise the next. The loss is therefore a smoothed maximum,

    T·log Σ exp(log γᵢ / T),

over the peaks and the mesh, at a *temperature* T that falls during a run. The peaks are searched
afresh at each step, and held still for the gradient. γ̂ rises to ∞ at the edge of the admissible
parameters, so it is its own barrier.

Beyond that edge there is no γ̂. To *repair* a start there, the same smoothed maximum is taken of how
far V is from being a storage function.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from hdiff_jax._core.cache import cached_jit
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import as_arrays
from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.upper.blocks import search_blocks, top_of
from hdiff_jax._gain.upper.confirm import checked_estimate
from hdiff_jax._gain.upper.points import Points, joined, points_at
from hdiff_jax._gain.upper.result import GainEstimate
from hdiff_jax._gain.upper.search import highest

from .loop import Evaluation
from .objectives import failures, smoothed_maximum
from .optimizers import decaying_adam, space_dilation
from .variables import Variables, Vector, flattened

# The first temperature, in log γ, at which a whole ridge counts and not only its peak.
_HOT = 0.05
# The last, at which the bias that smoothing leaves is below the accuracy of the steps.
_COLD = 1e-4
# A stronger search that finds γ̂ higher by this share has found a peak that the usual one missed.
_MISSED = 1e-7

# Up to this many variables, the optimum is cheap to find accurately, by Shor's method.
_FEW = 6
# So they get runs of so many steps, and this tolerance in log γ whatever rtol is.
_STEPS_FOR_FEW = 80
_TOLERANCE_FOR_FEW = 1e-4
# More variables get Adam, whose steps gain less and so are more.
_STEPS_FOR_MANY = 1000
# Its learning rate falls from steps of about 5% in a parameter, to travel, to 0.2%, to settle.
_FIRST_RATE = 0.05
_LAST_RATE = 2e-3


class SmoothedMax:
    """An `Objective`: the smoothed maximum of log γ or, if ``repairing``, of the `failures`."""

    resolution = 0.0  # no run ends early, as the temperature must fall all the way

    def __init__(self, variables: Variables, rtol: float, repairing: bool = False) -> None:
        self.variables = as_arrays(variables)
        self.rtol = rtol
        self.repairing = repairing
        self.few = flattened(variables.start()).size <= _FEW
        self.steps = _STEPS_FOR_FEW if self.few else _STEPS_FOR_MANY
        self.tolerance = _TOLERANCE_FOR_FEW if self.few else rtol / 2
        # Blocks of the stronger search that have held a missed peak. Every step searches them too.
        self.watched: set[int] = set()

    def optimizer(self, steps: int) -> optax.GradientTransformation:
        return space_dilation() if self.few else decaying_adam(steps, _FIRST_RATE, _LAST_RATE)

    def evaluate(self, x: Vector, done: float) -> Evaluation | None:
        try:
            problem, storage = self.variables.decode(x)
        except InputError:
            return None
        found = search_blocks(problem, storage)
        mesh = [block.mesh for block in found]
        if self.watched:
            found += search_blocks(problem, storage, stronger=True, only=self.watched)
        peaks = highest([block.ascents for block in found]).peaks
        gamma = math.exp(peaks.log_gain.max()) if peaks.bounded else math.inf
        if gamma == math.inf and not self.repairing:
            return None

        x = as_arrays(x)
        temperature = _HOT if self.repairing else _HOT * (_COLD / _HOT) ** done
        fixed = (self.variables, joined([peaks, *mesh]), np.asarray(temperature))
        loss, gradient = jax.device_get(_loss_and_gradient(*fixed, x, repairing=self.repairing))
        loss_function = jax.tree_util.Partial(_repair_loss if self.repairing else _loss, *fixed)
        return Evaluation(x, gamma, loss, gradient, temperature, loss_function)

    def confirm(self, best: Evaluation) -> GainEstimate | None:
        """γ̂ at the best point. None if the stronger search shows a new block to watch."""
        problem, storage = self.variables.decode(best.x)
        usual = search_blocks(problem, storage, stronger=False)
        stronger = search_blocks(problem, storage, stronger=True)
        highest_known = math.log(best.gamma) + _MISSED
        missed = {index for index, block in enumerate(stronger) if top_of(block) > highest_known}
        if missed - self.watched:
            self.watched |= missed
            return None
        return checked_estimate(problem, storage, [block.ascents for block in usual + stronger])


def _loss(variables: Variables, points: Points, temperature: Numbers, x: Vector) -> Array:
    return smoothed_maximum(_at(variables, points, x).log_gain, temperature)


def _repair_loss(variables: Variables, points: Points, temperature: Numbers, x: Vector) -> Array:
    return smoothed_maximum(failures(_at(variables, points, x).conditions), temperature)


def _at(variables: Variables, points: Points, x: Vector) -> Points:
    """The same states and positions, with the values that they have for the variables x."""
    problem, storage = variables.decode(x)
    return points_at(problem, storage, jnp.asarray(points.x), jnp.asarray(points.t))


@functools.partial(cached_jit, static_argnames="repairing")
def _loss_and_gradient(
    variables: Variables, points: Points, temperature: Array, x: Vector, *, repairing: bool
) -> tuple[Array, Vector]:
    loss = _repair_loss if repairing else _loss
    return jax.value_and_grad(lambda x: loss(variables, points, temperature, x))(x)
