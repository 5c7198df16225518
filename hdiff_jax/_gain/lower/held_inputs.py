"""The motion of any system under inputs that are held at a distance from a cusp.

The worst input often lies very near a cusp of the dynamics, such as u = −x₁ in ⌈x₁ + u⌋^(1/3). An
input held at a constant *value* would cross that cusp as the state moves, and next to it the
dynamics are stiff. So each input keeps a constant *distance* from one of its cusps, of which 0 is
always the first. The dynamics are then smooth, and fixed Runge-Kutta steps will do.

The cost is Σ|yᵢ|^(p/rᵢ) of the outputs, and the price Σ|uᵢ|^(p/rᵢ) of the inputs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.systems.problem import Problem

# The cells of time in an orbit. More follow faster switching, but the optimiser's work grows with
# the cube of their number.
CELLS = 96
# The classical Runge-Kutta method: where in the step each stage lies, and its weight.
_STAGE_PLACES = (0, 0.5, 0.5, 1)
_STAGE_WEIGHTS = np.array([1, 2, 2, 1]) / 6


class Held(NamedTuple):
    """Each input as the index of one of its `Problem.cusps`, and a signed distance from it.

    Both are shaped (…, inputs).
    """

    cusps: Numbers
    distances: Numbers


class HeldOrbit(NamedTuple):
    """A motion that is meant to end at ``sign`` times its start.

    Attributes:
        start: the state (n,).
        lengths: the durations (CELLS,) of the cells.
        held: the inputs (CELLS, inputs) on each cell.
        sign: −1 if this is half of the period, and the other half is its negative; otherwise 1.
    """

    start: Numbers
    lengths: Numbers
    held: Held
    sign: float


def inputs_at(problem: Problem, x: Array, held: Held) -> Numbers:
    """u at one state x (n,). The first input's cusps may move with the second, so that is first."""
    count = len(held.cusps)
    inputs = jnp.zeros(count)
    for j in reversed(range(count)):
        cusp = problem.cusps(x, inputs, j)[held.cusps[j]]
        inputs += np.eye(count)[j] * (cusp + held.distances[j])
    return problem.given(x, inputs)


def runge_kutta_step(problem: Problem, x: Array, length: Array, held: Held) -> tuple[Array, Array]:
    """The state (n,) after one step, and the integrals (2,) of the cost and the price over it."""

    def stage(earlier_velocity: Array, place: Array) -> tuple[Array, Array]:
        at = x + place * length * earlier_velocity
        u = inputs_at(problem, at, held)
        velocity, cost = problem.rates(at, u)
        return jnp.asarray(velocity), jnp.append(velocity, jnp.stack([cost, problem.price(u)]))

    # A scan, so that the user's dynamics are compiled once and not four times.
    _, stages = lax.scan(stage, 0 * x, jnp.array(_STAGE_PLACES))
    mean = _STAGE_WEIGHTS @ stages
    return x + length * mean[:-2], length * mean[-2:]
