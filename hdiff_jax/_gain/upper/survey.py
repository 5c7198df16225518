"""What a fit needs to know of one V: its highest peaks, and the worst inputs at the cuts' states.

`search` takes long to compile. So all of this goes through one call of it, in a loop over blocks
of one shape. They hold, in this order: a coarse mesh, the cuts' states, the usual mesh and the
stronger one. Each `Effort` visits a stretch of them.
"""

import enum
from typing import NamedTuple

import jax
import numpy as np

from hdiff_jax._core.tracing.staging import array_module, on_host, repeat
from hdiff_jax._core.types import Numbers
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Problem

from .blocks import BLOCK_SIDE, STRONGER, blocks_of
from .search import CONDITIONS, FULL_STEPS, Points, Search, search

# Ascent steps that bring a peak near enough to its top to be cut off.
_QUICK_STEPS = 6
# A quarter of the ascents follow the guide, so a block needs at least this many.
_LEAST_STARTS = 4


class Effort(enum.IntEnum):
    """How closely a survey looks."""

    GLANCE = 0  # quick ascents from every second point of the usual mesh, along each axis
    QUICK = 1  # quick ascents from the usual mesh
    THOROUGH = 2  # both searches in full, which gives a bound


class Survey(NamedTuple):
    """``peaks`` holds each column's highest, in rising order, as many as the usual search has."""

    peaks: Points
    converged: Numbers  # (peaks, columns)
    positions: Numbers  # (states, branches, ·)

    def highest(self, count: int) -> Search:
        """The ``count`` highest peaks of each column."""
        peaks = Points(*(part[-count:] for part in self.peaks))
        return Search(peaks, self.converged[-count:], peaks)


def blank_survey(problem: Problem, storage: Storage, x: Numbers) -> Survey:
    """A survey of the right shape that has found nothing."""
    xp, n = array_module(x), problem.system.order
    usual, starts = _usual_blocks(problem, storage)
    shape = len(usual) * starts, problem.branches + len(CONDITIONS)
    width = problem.position_size
    peaks = Points(xp.ones((*shape, n)), xp.zeros((*shape, width)), xp.full(shape, -np.inf, float))
    return Survey(peaks, xp.ones(shape, bool), xp.zeros((len(x), problem.branches, width)))


def _usual_blocks(problem: Problem, storage: Storage) -> tuple[list[Numbers], int]:
    """The usual mesh in blocks, and the ascents for each."""
    n = problem.system.order
    mesh, starts = storage.mesh(problem.system, 1)
    side = min(mesh.shape[-2], BLOCK_SIDE[n])
    if n > 2 and side == BLOCK_SIDE[n]:
        # These meshes are dear. In smaller blocks a glance and the cuts' states cost less.
        side, starts = side // 2, max(starts // 2 ** (n - 1), _LEAST_STARTS)
    return list(blocks_of(mesh, side)), starts


def thinned(mesh: Numbers, side: int) -> Numbers:
    """A regular part of a mesh (patch, m, …, m, n), with ``side`` points along each axis."""
    kept = np.linspace(0, mesh.shape[1] - 1, side).round().astype(int)
    for axis in range(1, mesh.ndim - 1):
        mesh = mesh.take(kept, axis=axis)
    return mesh


def survey(
    problem: Problem, storage: Storage, x: Numbers, effort: Numbers, floor: Numbers
) -> Survey:
    """Search V with this `Effort`, and find the worst positions at the states x.

    Peaks far below the log γ ``floor`` are found roughly.
    """
    xp, n = array_module(x), problem.system.order
    usual, starts = _usual_blocks(problem, storage)
    shape = usual[0].shape
    coarse = thinned(storage.mesh(problem.system, 1)[0], shape[-2])
    stronger = list(blocks_of(storage.mesh(problem.system, STRONGER[n])[0], shape[-2]))
    size = usual[0].size // n
    owner = 1 + np.arange(len(x)) // size
    given = x[np.arange(owner[-1] * size) % len(x)].reshape(-1, *shape)
    blocks = xp.concatenate([coarse[None], given, xp.stack(usual + stronger)])
    first_usual = 1 + len(given)
    first_stronger = first_usual + len(usual)
    thorough = effort == int(Effort.THOROUGH)
    searched = storage if xp is not np else storage.padded()

    def visit(carry: tuple[Numbers, Numbers, Survey]) -> tuple[Numbers, Numbers, Survey]:
        turn, tops, so_far = carry
        # Above order 2, a few ascents creep along flat ridges long after the rest have ended. So
        # the stronger blocks get few steps, and the one with the highest peak a second turn.
        again = turn == len(blocks)
        index = xp.where(again, first_stronger + tops[first_stronger:].argmax(), turn)
        is_given, is_stronger = (index > 0) & (index < first_usual), index >= first_stronger
        hurried = is_stronger & ~again & (n > 2)
        steps = xp.where(thorough, xp.where(hurried, 20 * (n - 1), FULL_STEPS), _QUICK_STEPS)
        # On a fine circle each peak is next to its start, and a longer climb leaves the block.
        cells = xp.where(is_stronger & (n == 2), 3, np.inf)
        least = floor
        if xp is np and thorough and n <= 2:
            # Just as `both_searches` does, so that passing the fitted V on gives the same digits.
            least = tops[first_usual:first_stronger].max() if is_stronger else np.asarray(-np.inf)
        options = xp.stack([steps * ~is_given, cells, 0.5 * is_stronger, least])
        found = on_host(search(problem, searched, blocks[index], options, starts=starts))

        t = found.mesh.t[np.arange(len(x)) % size, : problem.branches]
        positions = xp.where((owner == index)[:, None, None], t, so_far.positions)
        peaks = found.peaks._replace(value=xp.where(is_given, -np.inf, found.peaks.value))
        tops = xp.where(np.arange(len(blocks)) == index, peaks.log_gain.max(), tops)
        return turn + 1, tops, _merged(so_far, Survey(peaks, found.converged | hurried, positions))

    first = xp.where(effort == int(Effort.GLANCE), 0, 1)
    end = xp.asarray([first_usual, first_stronger, len(blocks) + (n > 2)])[effort]
    start = first, xp.zeros(len(blocks)), blank_survey(problem, storage, x)
    return repeat(lambda carry: carry[0] < end, visit, start)[2]


def _merged(old: Survey, new: Survey) -> Survey:
    """The highest peaks of both, and the new positions."""
    xp = array_module((old, new))
    both = jax.tree.map(lambda *parts: xp.concatenate(parts), old[:2], new[:2])
    # A NaN sorts last, so it is among the highest and shows in the status.
    rows = xp.argsort(both[0].value, axis=0)[-len(old.converged) :]
    columns = np.arange(rows.shape[1])[None]
    peaks, converged = jax.tree.map(lambda part: part[rows, columns], both)
    return Survey(peaks, converged, new.positions)
