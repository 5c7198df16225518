"""The functions on the sphere that the search for γ̂ maximises, and their values at some points.

V bounds the gain by γ if J = V̇ + cost − γᵖ·price is negative everywhere, where the cost
measures the outputs and the price the inputs. The *critical* γ of a point makes J = 0 there. γ̂ is
the largest over all states and inputs, provided that V is a storage function at all. So there are
two kinds of functions of the state to maximise:

- for each *branch*, a range of the inputs on which J is smooth, the largest critical log γ over the
  *positions* t along it;
- the three `Conditions`, which must stay below 0.

They are the *columns* of one array, the branches first, so that one loop of ascents and one
compilation serve them all. A column may have states of its own, or all may share one.
"""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdiff_jax._core.tracing.staging import array_module
from hdiff_jax._core.types import Numbers, Real
from hdiff_jax._gain.storage.base import Storage, storage_slopes
from hdiff_jax._gain.systems.problem import Problem

from .result import Status

T = TypeVar("T")

# Beyond this logarithm, γ nears the range of float64.
MAX_LOG_GAIN = 700.0


class Conditions(NamedTuple, Generic[T]):
    """What must stay below 0 without input, in the unit of the cost and in the columns' order.

    Where the last is almost 0, γ has peaks narrower than any mesh. So it must stay the last: the
    ascents take the last column as a guide to such peaks.
    """

    minus_value: T  # −V
    rate: T  # V̇
    rate_with_cost: T  # V̇ + cost


# The status that says that a condition has failed.
FAILURES = Conditions(Status.NOT_POSITIVE, Status.NOT_DECREASING, Status.STORAGE_TOO_SMALL)
_CONDITIONS = len(Conditions._fields)
# For each condition, a mask (1, conditions) of its own column.
_IN_COLUMN = Conditions(*np.eye(_CONDITIONS, dtype=bool)[:, None])


class Points(NamedTuple):
    """States and inputs, with the value of each column there."""

    x: Numbers  # states, (rows, columns or 1, n)
    t: Numbers  # positions along the branches, (rows, columns, ·); 0 for the conditions
    value: Numbers  # (rows, columns)

    @property
    def log_gain(self) -> Numbers:
        """The logarithm of the critical γ, shaped (rows, branches)."""
        return self.value[:, :-_CONDITIONS]

    @property
    def conditions(self) -> Conditions[Numbers]:
        """Their values, each shaped (rows,)."""
        return Conditions(*self.value[:, -_CONDITIONS:].T)

    @property
    def bounded(self) -> Numbers:
        """Whether every condition holds and γ is in range, at all of these points."""
        return (self.log_gain.max() < MAX_LOG_GAIN) & (self.value[:, -_CONDITIONS:].max() < 0)

    @property
    def gamma(self) -> Numbers:
        """The largest critical γ, or ∞ if it is not `bounded`."""
        xp = array_module(self)
        largest = xp.exp(xp.minimum(self.log_gain.max(), MAX_LOG_GAIN))
        return xp.where(self.bounded, largest, np.inf)


def column_count(problem: Problem) -> int:
    """The branches and the conditions together."""
    return problem.branches + _CONDITIONS


def joined(parts: list[Points]) -> Points:
    """The rows of all the parts, with a state for every column."""
    xp = array_module(parts)
    states = [xp.broadcast_to(part.x, (*part.value.shape, part.x.shape[-1])) for part in parts]
    return Points(
        x=xp.concatenate(states),
        t=xp.concatenate([part.t for part in parts]),
        value=xp.concatenate([part.value for part in parts]),
    )


def points_at(problem: Problem, storage: Storage, x: Array, t: Array) -> Points:
    """The columns at the states x and the positions t, which are shaped as in `Points`."""
    value, slope = storage_slopes(storage, problem.system, x)
    return Points(x, t, _columns(problem, x, t, value, slope))


def worst_points(
    problem: Problem, storage: Storage, x: Array, *, fine: bool, shift: Real = 0.0
) -> Points:
    """The columns at the states x (rows, columns or 1, n), with each branch's worst inputs.

    ``fine`` and ``shift`` go to `Problem.worst_positions`. The positions are held still for
    derivatives, which at a maximum changes nothing to first order.
    """
    value, slope = storage_slopes(storage, problem.system, x)
    branches = slice(problem.branches)
    held, held_x, held_slope = lax.stop_gradient((problem, x[:, branches], slope[:, branches]))
    t = held.worst_positions(held_x, held_slope, fine, shift)
    t = jnp.pad(t, [(0, 0), (0, _CONDITIONS), (0, 0)])
    return Points(x, t, _columns(problem, x, t, value, slope))


def _columns(problem: Problem, x: Array, t: Array, value: Array, slope: Array) -> Array:
    """`Points.value`, where V has this ``value`` and ``slope`` at the states x."""
    # If the columns share one state, both of these slices hold it.
    branches = slice(problem.branches)
    rest = slice(-_CONDITIONS, None)
    log_gain = problem.log_gain(x[:, branches], slope[:, branches], t[:, branches])
    conditions = _conditions(problem, x[:, rest], value[:, rest], slope[:, rest])
    return jnp.concatenate([log_gain, conditions], axis=1)


def _conditions(problem: Problem, x: Array, value: Array, slope: Array) -> Array:
    """Each condition at its own states x (rows, conditions or 1, n), shaped (rows, conditions)."""
    no_input = np.zeros((*x.shape[:-1], len(problem.system.input_weights)))
    velocity, cost = problem.rates(x, problem.given(x, no_input))
    rate = (slope * velocity).sum(axis=-1) + _IN_COLUMN.rate_with_cost * cost
    return jnp.where(_IN_COLUMN.minus_value, -value, rate) / problem.unit
