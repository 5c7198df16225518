"""Cuts: the points (x, u) at which the programme imposes the dissipation inequality.

The inequality must hold at all states and inputs, but only a few of them bind, and which ones is
not known in advance. So a fixed number of cuts is moved, pass by pass, to where they matter. Their
shape never changes, which lets JAX trace the whole fit.

Every state has the same number of inputs. The first are a fixed pattern that keeps ∇V bounded.
The others start as a pattern too, and give way to the worst inputs that the passes find.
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

# The sizes of the pattern along the axes of the inputs, by their number, and along the diagonals.
# At size 1 an input costs as much as the state. Zero and the first size are never replaced. With
# fewer inputs than these, the passes go round in circles.
_AXIS_SIZES = {1: (3.0, 1.0, 0.3, 0.1), 2: (3.0, 1.0)}
_DIAGONAL_SIZE = 0.5
# The most inputs that a state gets in one pass. More would push out some that still bind.
_NEW_INPUTS = 3
# A new input must have this share less slack than the state's tightest, or it is a mere repeat.
_TIGHTER = 0.3
# New inputs whose slacks differ by less than this share of what they add count as one.
_COPY = 0.02
# States whose directions differ by less than this are the same but for rounding.
_SAME = 1e-14


class Cuts(NamedTuple):
    """States x, shaped (states, n), and the inputs u at each, shaped (states, inputs, ·)."""

    x: Numbers
    u: Numbers

    @property
    def states(self) -> Numbers:
        """The state of every cut, shaped (states, inputs, n)."""
        shape = (*self.u.shape[:2], self.x.shape[1])
        return array_module(self).broadcast_to(self.x[:, None], shape)


def first_cuts(problem: Problem, x: Numbers, gamma: Numbers) -> Cuts:
    """The pattern of inputs at the states x, when nothing is known but the size of γ."""
    weights = problem.system.input_weights[None, None]
    count = weights.shape[-1]
    pattern = _pattern(count)[None]
    unit = problem.size(x) ** (1 / problem.system.p) / gamma
    inputs = np.sign(pattern) * (np.abs(pattern) * unit[:, None, None]) ** weights
    acts = problem.input_scales[None, None, :count] > 0
    return _given(problem, x, inputs * acts)


def _pattern(count: int) -> np.ndarray:
    """Signed sizes of ``count`` inputs, shaped (inputs, count). The fixed ones come first."""
    axes = np.vstack([np.eye(count), -np.eye(count)])
    diagonals = np.array(list(itertools.product((-1, 1), repeat=count))) / np.sqrt(count)
    sized = [size * axes for size in _AXIS_SIZES[count]]
    if count > 1:
        sized.append(_DIAGONAL_SIZE * diagonals)
    return np.vstack([np.zeros(count), *sized])


def _is_fixed(problem: Problem, cuts: Cuts) -> np.ndarray:
    """Which of a state's inputs are never replaced, shaped (1, inputs)."""
    count = 1 + 2 * len(problem.system.input_weights)
    return np.arange(cuts.u.shape[1])[None] < count


def _given(problem: Problem, x: Numbers, inputs: Numbers) -> Cuts:
    return Cuts(x, problem.given(Cuts(x, inputs).states, inputs))


def _directions(problem: Problem, x: Numbers) -> tuple[Numbers, Numbers]:
    """The homogeneous norms of the states x, and a unit vector for each one's dilation orbit."""
    system = problem.system
    norms = (problem.size(x) / problem.unit) ** (1 / system.p)
    shrunk = x / (system.scales[None] * norms[:, None] ** system.state_weights[None])
    return norms, shrunk / (shrunk**2).sum(axis=1, keepdims=True) ** 0.5


def nearest(problem: Problem, x: Numbers, among: Numbers) -> Numbers:
    """For each state x, the row of ``among`` that is nearest to it or to −x on the sphere."""
    candidates = _directions(problem, among)[1].T
    directions = _directions(problem, x)[1]

    def closest(directions: Numbers) -> Numbers:
        return array_module((directions, candidates)).abs(directions @ candidates).argmax(axis=1)

    # All pairs at once would take hundreds of megabytes for the largest families.
    at_once = is_traced(directions) or is_traced(candidates) or len(x) <= CHUNK
    return closest(directions) if at_once else in_chunks(closest, np.asarray(directions))


def moved_cuts(problem: Problem, old: Cuts, x: Numbers, gamma: Numbers) -> Cuts:
    """Cuts at the states x, each with the inputs of the nearest old state."""
    xp, weights = array_module((old, x)), problem.system.input_weights
    rows = nearest(problem, x, old.x)
    norms, directions = _directions(problem, x)
    old_norms, old_directions = _directions(problem, old.x[rows])
    # J is even and homogeneous, so the inputs are mirrored and dilated as the state is.
    sides = xp.sign((directions * old_directions).sum(axis=1))
    factors = sides[:, None] * (norms / old_norms)[:, None] ** weights[None]
    inherited = _given(problem, x, factors[:, None] * old.u[rows, :, : len(weights)]).u
    # A state that has not moved keeps its u whole, which is more accurate next to a cusp.
    stayed = (xp.abs(x - old.x[rows]) <= _SAME * xp.abs(x)).all(axis=1)
    u = xp.where(stayed[:, None, None], old.u[rows], inherited)
    return Cuts(x, xp.where(_is_fixed(problem, old)[..., None], first_cuts(problem, x, gamma).u, u))


def with_worst_inputs(
    problem: Problem, storage: Storage, gamma: Numbers, cuts: Cuts, t: Numbers
) -> Cuts:
    """The cuts, with the slackest inputs of each state replaced by the worst ones for this V.

    Those lie at the positions ``t``, shaped (states, branches, ·).
    """
    xp, (x, u) = array_module((cuts, t)), cuts
    member = storage if is_traced(storage) else storage.padded()
    slope, worst = by_rows(_inputs_at, (problem, member, gamma), x, t)
    old, new = (_slacks(problem, slope, Cuts(x, inputs), gamma) for inputs in (u, worst))
    least = old.min(axis=1)
    bar = least - _TIGHTER * abs(least)
    old = xp.where(_is_fixed(problem, cuts), -np.inf, old)
    new = xp.where(xp.isnan(new), np.inf, new)
    for _ in range(min(_NEW_INPUTS, problem.branches)):
        tightest, slackest = new.argmin(axis=1), old.argmax(axis=1)
        wanted = new.min(axis=1) < bar
        replaced = (np.arange(u.shape[1])[None] == slackest[:, None]) & wanted[:, None]
        u = xp.where(replaced[..., None], worst[np.arange(len(x)), tightest][:, None], u)
        old = xp.where(replaced, -np.inf, old)
        # Branches that meet at a cusp find the same input, whose copies would push out the rest.
        taken = new.min(axis=1)
        new = xp.where(new <= (taken + _COPY * abs(least - taken))[:, None], np.inf, new)
    return Cuts(x, u)


@cached_jit
def _inputs_at(
    problem: Problem, storage: Storage, gamma: Array, x: Array, t: Array
) -> tuple[Array, Array]:
    """∇V at the states x, and the inputs at the positions t."""
    slope = storage_slopes(storage, problem.system, x)[1]
    log_gain = array_module(gamma).log(gamma).reshape(1, 1)
    return slope, problem.inputs_at(x[:, None], slope[:, None], t, log_gain)


def _slacks(problem: Problem, slope: Numbers, cuts: Cuts, gamma: Numbers) -> Numbers:
    """−J over the size of the state and the inputs together, shaped (states, inputs)."""
    budget = gamma**problem.system.p * problem.price(cuts.u)
    value = problem.value_at(cuts.states, slope[:, None], cuts.u, gamma)
    return -value / (problem.size(cuts.x)[:, None] + budget)
