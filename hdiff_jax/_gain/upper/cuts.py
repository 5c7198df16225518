"""Cuts: the points (x, u) at which the programme imposes the dissipation inequality,

    J = V̇ + cost − γᵖ·price ≤ 0.

The cost measures the outputs and the price the inputs. The *size* of a state is its homogeneous
norm in the unit of the cost, and a cut's *slack* is −J over the size and γᵖ·price together. An
array u holds the inputs, and after them any columns that keep the dynamics accurate near a cusp.

J must be negative at all states and inputs, but only a few of them bind, and which ones is
not known in advance. So a fixed number of cuts is moved to where they matter, after each *pass*
of a solve and a search. Their shape never changes, which lets JAX trace the whole fit.

Every state has the same number of inputs. The first are a fixed pattern that keeps ∇V bounded.
The others start as a pattern too, and give way to the worst inputs that the passes find. This
module chooses the inputs, and `exchange` the states.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jax import Array

from hdiff_jax._core.cache import cached_jit
from hdiff_jax._core.precision import CHUNK, in_chunks, is_traced
from hdiff_jax._core.tracing.staging import array_module, by_rows
from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.storage.base import Storage, storage_slopes
from hdiff_jax._gain.systems.problem import Problem

# The sizes of the pattern along the axes of the inputs, for a system with one input and with two.
# At size 1, γᵖ·price equals the size of the state. Zero and the first size are never replaced.
# With fewer inputs than these, the passes go round in circles.
_AXIS_SIZES = {1: (3.0, 1.0, 0.3, 0.1), 2: (3.0, 1.0)}
# Its size along the diagonals, which cover both inputs acting at once.
_DIAGONAL_SIZE = 0.5
# The most inputs that a state gets in one pass. More would push out some that still bind.
_NEW_INPUTS = 3
# A new input must have this share less slack than the state's tightest, or it is a mere repeat.
_TIGHTER = 0.3
# Two new inputs count as one if their slacks differ by less than this share of the amount by which
# the first is tighter than all the old ones.
_COPY = 0.02
# States whose entries differ by less than this share are the same but for rounding.
_SAME = 1e-14


class Cuts(NamedTuple):
    """States, and the inputs at each."""

    x: Numbers  # (states, n)
    u: Numbers  # (states, inputs, ·)

    @property
    def states(self) -> Numbers:
        """The state of every cut, shaped (states, inputs, n)."""
        shape = (*self.u.shape[:2], self.x.shape[1])
        return array_module(self).broadcast_to(self.x[:, None], shape)


def first_cuts(problem: Problem, x: Numbers, gamma: Numbers) -> Cuts:
    """The pattern of inputs at the states x (states, n), when only the size of γ is known."""
    weights = problem.system.input_weights[None, None]
    count = weights.shape[-1]
    pattern = _pattern(count)[None]
    unit = problem.size(x) ** (1 / problem.system.p) / gamma
    inputs = np.sign(pattern) * (np.abs(pattern) * unit[:, None, None]) ** weights
    is_on = problem.input_scales[None, None, :count] > 0
    return _with_inputs(problem, x, inputs * is_on)


def moved_cuts(problem: Problem, old: Cuts, x: Numbers, gamma: Numbers) -> Cuts:
    """Cuts at the states x (states, n), each with the inputs of the nearest old state."""
    xp = array_module((old, x))
    rows = nearest(problem, x, old.x)
    donors = Cuts(old.x[rows], old.u[rows])
    inherited = _carried_over(problem, donors, x).u
    # A state that has not moved keeps its u whole, which is more accurate next to a cusp.
    stayed = (xp.abs(x - donors.x) <= _SAME * xp.abs(x)).all(axis=1)
    inherited = xp.where(stayed[:, None, None], donors.u, inherited)
    pattern = first_cuts(problem, x, gamma).u
    return Cuts(x, xp.where(_is_fixed(problem, old)[..., None], pattern, inherited))


def nearest(problem: Problem, x: Numbers, among: Numbers) -> Numbers:
    """For each state x, the row of ``among`` that is nearest to it or to −x on the sphere.

    Both are shaped (·, n).
    """
    _, candidates = _norms_and_directions(problem, among)
    _, directions = _norms_and_directions(problem, x)

    def closest(directions: Numbers) -> Numbers:
        cosines = directions @ candidates.T
        return array_module(cosines).abs(cosines).argmax(axis=1)

    if is_traced((directions, candidates)) or len(x) <= CHUNK:
        return closest(directions)
    # All pairs at once would take hundreds of megabytes for the largest families.
    return in_chunks(closest, np.asarray(directions))


def with_worst_inputs(
    problem: Problem, storage: Storage, gamma: Numbers, cuts: Cuts, t: Numbers
) -> Cuts:
    """The cuts, with the slackest inputs of each state replaced by the worst ones for this V.

    The search gives those as one position on each branch of the inputs: ``t`` is shaped
    (states, branches, ·).
    """
    xp = array_module((cuts, t))
    x, u = cuts
    member = storage if is_traced(storage) else storage.padded()
    slope, worst = by_rows(_slopes_and_inputs, (problem, member, gamma), x, t)
    old_slacks = _slacks(problem, slope, cuts, gamma)
    new_slacks = _slacks(problem, slope, Cuts(x, worst), gamma)
    least_old = old_slacks.min(axis=1)
    needed = least_old - _TIGHTER * abs(least_old)

    # From here on, a slack of −∞ marks an input that stays, and +∞ one that is not to be added.
    old_slacks = xp.where(_is_fixed(problem, cuts), -np.inf, old_slacks)
    new_slacks = xp.where(xp.isnan(new_slacks), np.inf, new_slacks)
    for _ in range(min(_NEW_INPUTS, problem.branches)):
        least_new = new_slacks.min(axis=1)
        tightest = worst[np.arange(len(x)), new_slacks.argmin(axis=1)]
        is_slackest = np.arange(u.shape[1])[None] == old_slacks.argmax(axis=1)[:, None]
        replaced = is_slackest & (least_new < needed)[:, None]
        u = xp.where(replaced[..., None], tightest[:, None], u)
        old_slacks = xp.where(replaced, -np.inf, old_slacks)
        # Branches that meet at a cusp find the same input, whose copies would push out the rest.
        copies_up_to = least_new + _COPY * abs(least_old - least_new)
        new_slacks = xp.where(new_slacks <= copies_up_to[:, None], np.inf, new_slacks)
    return Cuts(x, u)


def _pattern(count: int) -> np.ndarray:
    """Signed sizes of ``count`` inputs, shaped (inputs, count). The fixed ones come first."""
    axes = np.vstack([np.eye(count), -np.eye(count)])
    sized = [size * axes for size in _AXIS_SIZES[count]]
    if count > 1:
        diagonals = np.array(list(itertools.product((-1, 1), repeat=count))) / np.sqrt(count)
        sized.append(_DIAGONAL_SIZE * diagonals)
    return np.vstack([np.zeros(count), *sized])


def _is_fixed(problem: Problem, cuts: Cuts) -> np.ndarray:
    """Which inputs are never replaced, shaped (1, inputs): 0, and both ends of each axis."""
    count = 1 + 2 * len(problem.system.input_weights)
    return np.arange(cuts.u.shape[1])[None] < count


def _with_inputs(problem: Problem, x: Numbers, inputs: Numbers) -> Cuts:
    """Cuts from the inputs alone, shaped (states, inputs, ·), to which u may add columns."""
    return Cuts(x, problem.given(Cuts(x, inputs).states, inputs))


def _carried_over(problem: Problem, donors: Cuts, x: Numbers) -> Cuts:
    """The inputs of each donor at the state in the same row of x.

    J is even and homogeneous, so the inputs are mirrored and dilated as the state is.
    """
    weights = problem.system.input_weights
    norms, directions = _norms_and_directions(problem, x)
    donor_norms, donor_directions = _norms_and_directions(problem, donors.x)
    sides = array_module((donors, x)).sign((directions * donor_directions).sum(axis=1))
    factors = sides[:, None] * (norms / donor_norms)[:, None] ** weights[None]
    return _with_inputs(problem, x, factors[:, None] * donors.u[..., : len(weights)])


def _norms_and_directions(problem: Problem, x: Numbers) -> tuple[Numbers, Numbers]:
    """The homogeneous norms of the states x, and a unit vector for each one's dilation orbit."""
    system = problem.system
    norms = (problem.size(x) / problem.unit) ** (1 / system.p)
    shrunk = x / (system.scales[None] * norms[:, None] ** system.state_weights[None])
    return norms, shrunk / (shrunk**2).sum(axis=1, keepdims=True) ** 0.5


@cached_jit
def _slopes_and_inputs(
    problem: Problem, storage: Storage, gamma: Array, x: Array, t: Array
) -> tuple[Array, Array]:
    """∇V at the states x, and the inputs (states, branches, ·) at the positions t."""
    _, slope = storage_slopes(storage, problem.system, x)
    log_gain = array_module(gamma).log(gamma).reshape(1, 1)
    return slope, problem.inputs_at(x[:, None], slope[:, None], t, log_gain)


def _slacks(problem: Problem, slope: Numbers, cuts: Cuts, gamma: Numbers) -> Numbers:
    """−J over the size of the state and the inputs together, shaped (states, inputs)."""
    budget = gamma**problem.system.p * problem.price(cuts.u)
    value = problem.value_at(cuts.states, slope[:, None], cuts.u, gamma)
    return -value / (problem.size(cuts.x)[:, None] + budget)
