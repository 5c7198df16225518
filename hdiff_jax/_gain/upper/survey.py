"""What a fit needs to know of one V: its highest peaks, and the worst inputs at the cuts' states.

The *peaks* are where V needs the largest γ, or comes nearest to being no storage function. The
*cuts* are the points at which the fit's programme imposes the dissipation inequality. Inputs are
given as *positions*, one on each of the branches into which they fall.

`search` takes long to compile, and a traced fit would compile each call of it. So all of this goes
through one call, in a loop over blocks of one shape. They hold, in this order:

    a coarse mesh | the cuts' states | the usual mesh | the stronger mesh
    └─────────── GLANCE ───────────┘
                    └──────────── QUICK ────────────┘
                    └───────────────────── THOROUGH ────────────────────┘

Each `Effort` visits the stretch that is marked. No ascent starts from the cuts' states: the search
only has to find the worst inputs there. The usual mesh is the family's own, and the stronger one
is finer.
"""

import dataclasses
import enum
import math
from typing import NamedTuple

import jax
import numpy as np

from hdiff_jax._core.precision import is_traced
from hdiff_jax._core.tracing.staging import array_module, on_host, repeat
from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Problem

from .blocks import BLOCK_SIDE, block_options, blocks_of, hurries, stronger_blocks
from .points import Points, column_count
from .search import Ascents, highest, search

# Ascent steps that bring a peak near enough to its top to be cut off.
_QUICK_STEPS = 6
# A quarter of the ascents follow the guide (see `Conditions`), so a block needs at least this many.
_LEAST_STARTS = 4


class Effort(enum.IntEnum):
    """How closely a survey looks."""

    GLANCE = 0  # quick ascents from as much of the usual mesh as fits into one block
    QUICK = 1  # quick ascents from the usual mesh
    THOROUGH = 2  # both searches in full, which gives a bound


class Survey(NamedTuple):
    """What a survey has found."""

    ascents: Ascents  # each column's highest, in rising order; as many as the usual search has
    positions: Numbers  # of the worst inputs at the cuts' states, (states, branches, ·)

    def highest(self, count: int) -> Ascents:
        """The ``count`` highest peaks of each column."""
        return jax.tree.map(lambda part: part[-count:], self.ascents)


@dataclasses.dataclass(frozen=True)
class _Route:
    """The blocks of a survey in their order, and the index at which each kind begins."""

    blocks: Numbers  # (blocks, patch, side, …, side, n)
    starts: int  # the ascents for each column in a block
    first_usual: int
    first_stronger: int


class _Walk(NamedTuple):
    """What the loop over the blocks carries."""

    turn: Numbers  # the index of the next block; one past the last stands for a second turn
    tops: Numbers  # (blocks,): the highest log γ in each one that has been visited
    found: Survey


def survey(
    problem: Problem, storage: Storage, x: Numbers, effort: Numbers, floor: Numbers
) -> Survey:
    """Search V with this `Effort`, and find the worst positions at the states x (states, n).

    Peaks far below the log γ ``floor`` are found roughly.
    """
    xp = array_module(x)
    traced = is_traced(x)
    order = problem.system.order
    thorough = effort == int(Effort.THOROUGH)
    route = _route(problem, storage, x, with_stronger=traced or bool(thorough))
    indices = np.arange(len(route.blocks))
    # For each of the states x, the block that holds it and its row there.
    block_of, row_of = np.divmod(np.arange(len(x)), route.blocks[0].size // order)
    block_of += 1
    member = storage if traced else storage.padded()

    def floor_for(is_stronger: Numbers, tops: Numbers) -> Numbers:
        # Up to order 2 the blocks are those of `both_searches`. With its floors too, a plain fit
        # gives the very digits that a user gets who passes the fitted V on.
        if traced or not thorough or order > 2:
            return floor
        usual_tops = tops[route.first_usual : route.first_stronger]
        return usual_tops.max() if is_stronger else np.asarray(-np.inf)

    def visit(walk: _Walk) -> _Walk:
        second_turn = walk.turn == len(indices)
        best_stronger = xp.where(indices >= route.first_stronger, walk.tops, -np.inf).argmax()
        index = xp.where(second_turn, best_stronger, walk.turn)
        holds_cuts = (index > 0) & (index < route.first_usual)
        is_stronger = index >= route.first_stronger
        hurried = is_stronger & ~second_turn & hurries(order)

        options = block_options(order, is_stronger, hurried, floor_for(is_stronger, walk.tops))
        steps = xp.where(thorough, options.steps, _QUICK_STEPS)
        options = options._replace(steps=xp.where(holds_cuts, 0, steps))
        block = route.blocks[index]
        (peaks, converged), on_mesh = on_host(search(problem, member, block, route.starts, options))

        # The cuts' states give their positions and no peaks. Other blocks give only peaks.
        at_states = on_mesh.t[row_of, : problem.branches]
        positions = xp.where((block_of == index)[:, None, None], at_states, walk.found.positions)
        peaks = peaks._replace(value=xp.where(holds_cuts, -np.inf, peaks.value))
        ascents = highest([walk.found.ascents, Ascents(peaks, converged | hurried)])
        tops = xp.where(indices == index, peaks.log_gain.max(), walk.tops)
        return _Walk(walk.turn + 1, tops, Survey(ascents, positions))

    first = xp.where(effort == int(Effort.GLANCE), 0, 1)
    end_by_effort = [route.first_usual, route.first_stronger, len(indices) + hurries(order)]
    end = xp.asarray(end_by_effort)[effort]
    start = _Walk(first, xp.zeros(len(indices)), blank_survey(problem, storage, x))
    return repeat(lambda walk: walk.turn < end, visit, start).found


def blank_survey(problem: Problem, storage: Storage, x: Numbers) -> Survey:
    """A survey of the right shape for the states x (states, n), which has found nothing."""
    xp = array_module(x)
    usual, starts = _usual_blocks(problem, storage)
    shape = (len(usual) * starts, column_count(problem))
    peaks = Points(
        x=xp.ones((*shape, problem.system.order)),
        t=xp.zeros((*shape, problem.position_size)),
        value=xp.full(shape, -np.inf, float),
    )
    positions = xp.zeros((len(x), problem.branches, problem.position_size))
    return Survey(Ascents(peaks, converged=xp.ones(shape, bool)), positions)


def thinned(mesh: Numbers, side: int) -> Numbers:
    """A regular part of a mesh (patch, m, …, m, n), with ``side`` points along each axis."""
    kept = np.linspace(0, mesh.shape[1] - 1, side).round().astype(int)
    for axis in range(1, mesh.ndim - 1):
        mesh = mesh.take(kept, axis=axis)
    return mesh


def _route(problem: Problem, storage: Storage, x: Numbers, with_stronger: bool) -> _Route:
    """The blocks for a survey of V with the cuts' states x."""
    xp = array_module(x)
    usual, starts = _usual_blocks(problem, storage)
    shape = usual[0].shape
    side = shape[-2]
    mesh, _ = storage.mesh(problem.system, 1)
    coarse = thinned(mesh, side)
    stronger = stronger_blocks(problem, storage, side) if with_stronger else []
    # The states x fill whole blocks, the last with the first states again.
    block_size = math.prod(shape[:-1])
    rows = np.arange(math.ceil(len(x) / block_size) * block_size) % len(x)
    of_cuts = x[rows].reshape(-1, *shape)

    blocks = xp.concatenate([coarse[None], of_cuts, xp.stack(usual + stronger)])
    first_usual = 1 + len(of_cuts)
    return _Route(blocks, starts, first_usual, first_stronger=first_usual + len(usual))


def _usual_blocks(problem: Problem, storage: Storage) -> tuple[list[Numbers], int]:
    """The usual mesh in blocks, and the ascents for each."""
    order = problem.system.order
    mesh, starts = storage.mesh(problem.system, 1)
    side = min(mesh.shape[-2], BLOCK_SIDE[order])
    if order > 2 and side == BLOCK_SIDE[order]:
        # These meshes are dear. In blocks of half the side, a glance and the cuts' states cost
        # less. The ascents are shared out among those.
        side //= 2
        starts = max(starts // 2 ** (order - 1), _LEAST_STARTS)
    return blocks_of(mesh, side), starts
