"""A system's motion under the inputs that are worst for a storage function V.

V shows the gain to be at most γ because J = ∇V·ẋ + cost − γᵖ·price is negative. If V is tight, J is
nearly 0 along the worst orbit. So the inputs that maximise J at each state are a feedback that
leads near that orbit. They are picked from a grid of distances on each side of each cusp.

Such a motion may grow or decay without end. By homogeneity only its direction matters, so the state
is dilated back to size 1 after each step, and the growth is recorded. The size of a state is the
Euclidean norm of the |xᵢ/scalesᵢ|^(1/rᵢ).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Problem

from .held_inputs import Held, inputs_at, runge_kutta_step

# The steps of one run: about five times the cells of an orbit, so that its start is forgotten.
STEPS = 500
# How far the scaled state moves in one step, for each run. The orbit's length is not known, and
# one of these lets it fill most of the cells.
_STRIDES = np.geomspace(0.012, 0.2, 12)
# The logarithms of the distances that are tried, in an input's scale and over its weight: dense
# near that scale, and sparse towards the cusp.
_LOG_DISTANCES = 0.6 * np.sinh(np.linspace(-4, 2.8, 96))
# Near a rest point a stride would take for ever. So the speed is taken to be at least this share
# of the least speed on the axes without input.
_LEAST_SPEED_SHARE = 0.3


class FeedbackRun(NamedTuple):
    """The steps of one run, along the first axis. Each starts from a state of size 1."""

    x: Numbers  # (STEPS, n)
    lengths: Numbers  # (STEPS,)
    held: Held  # (STEPS, inputs)
    stored: Numbers  # V(x)
    energies: Numbers  # (STEPS, 2): the integrals of the cost and of the price
    log_growth: Numbers  # the logarithm of the size at the step's end


def feedback_runs(
    problem: Problem, storage: Storage, gamma: float, x: np.ndarray
) -> list[FeedbackRun]:
    """One run for each stride, in NumPy arrays. All start from the direction of x (n,)."""
    system = problem.system
    r = system.state_weights
    size = np.linalg.norm(np.abs(x / system.scales) ** (1 / r))
    starts = np.tile(x * size**-r, (len(_STRIDES), 1))
    runs = jax.device_get(_runs(problem, storage, gamma, starts, _STRIDES))
    return [jax.tree.map(lambda field, i=i: field[i], runs) for i in range(len(_STRIDES))]


@jax.jit
def _runs(
    problem: Problem, storage: Storage, gamma: Array, starts: Array, strides: Array
) -> FeedbackRun:
    """A batch of runs, from the states (runs, n) and with the strides (runs,)."""
    system = problem.system
    r, scales = system.state_weights, system.scales
    count = len(system.input_weights)
    no_input = Held(jnp.zeros(count, int), jnp.zeros(count))

    def speed(x: Array, held: Held) -> Array:
        velocity, _ = problem.rates(x, inputs_at(problem, x, held))
        return jnp.linalg.norm(velocity / scales)

    on_axes = jax.vmap(speed, (0, None))(jnp.diag(scales), no_input)
    least_speed = _LEAST_SPEED_SHARE * on_axes.min()

    def advance(
        stride: Array, carry: tuple[Array, Held], _: None
    ) -> tuple[tuple[Array, Held], FeedbackRun]:
        x, held = carry
        stored, slope = jax.value_and_grad(storage.function, 2)(storage.params, system, x)
        for j in range(count):
            held = _with_worst_input(problem, x, slope, gamma, held, j)
        length = stride / jnp.maximum(speed(x, held), least_speed)
        after, energies = runge_kutta_step(problem, x, length, held)
        log_growth = jnp.log(jnp.linalg.norm(jnp.abs(after / scales) ** (1 / r)))
        dilated_back = after * jnp.exp(-r * log_growth)
        return (dilated_back, held), FeedbackRun(x, length, held, stored, energies, log_growth)

    def run(start: Array, stride: Array) -> FeedbackRun:
        return lax.scan(functools.partial(advance, stride), (start, no_input), length=STEPS)[1]

    return jax.vmap(run)(starts, strides)


def _with_worst_input(
    problem: Problem, x: Array, slope: Array, gamma: Array, held: Held, j: int
) -> Held:
    """``held`` with input j where J is largest, at one state x (n,) with ∇V = ``slope``."""
    count = len(held.cusps)
    sizes = problem.input_scales[j] * jnp.exp(problem.system.input_weights[j] * _LOG_DISTANCES)
    indices = np.arange(len(problem.cusps(x, jnp.zeros(count), j)))
    cusps, distances = jnp.meshgrid(indices, jnp.concatenate([-sizes, sizes]))
    is_tried = np.arange(count)[None] == j
    trials = Held(
        jnp.where(is_tried, cusps.reshape(-1, 1), held.cusps[None]),
        jnp.where(is_tried, distances.reshape(-1, 1), held.distances[None]),
    )

    def value(trial: Held) -> Array:
        u = inputs_at(problem, x, trial)
        return jnp.nan_to_num(problem.value_at(x, slope, u, gamma), nan=-np.inf)

    best = jax.vmap(value)(trials).argmax()
    return Held(trials.cusps[best], trials.distances[best])
