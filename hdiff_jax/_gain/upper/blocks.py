"""Searching a mesh of any size in blocks of one shape, so that one compilation serves them all."""

import itertools
from collections.abc import Container, Iterator

import jax
import numpy as np

from hdiff_jax._core.precision import as_arrays
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Problem

from .search import FULL_STEPS, Bound, Points, Search, bisect, search

# How much finer the stronger search is along each axis, by order: 8 to 9 times as many states.
STRONGER = {1: 1, 2: 8, 3: 3, 4: 2}
# The most states of a block along each axis of a patch, by order.
BLOCK_SIDE = {1: 1, 2: 96, 3: 48, 4: 16}


def blocks_of(mesh: np.ndarray, side: int) -> Iterator[np.ndarray]:
    """Blocks with ``side`` states along each axis of a patch, which cover the mesh."""
    length, axes = mesh.shape[-2], mesh.ndim - 2
    begins = np.linspace(0, length - side, -(-length // side)).round().astype(int)
    for corner in itertools.product(begins, repeat=axes):
        yield mesh[(slice(None), *(slice(i, i + side) for i in corner))]


def search_blocks(
    problem: Problem,
    storage: Storage,
    *,
    stronger: bool = False,
    steps: int | None = None,
    only: Container[int] | None = None,
    floor: float = -np.inf,
) -> list[Search]:
    """Search every block, or ``only`` some.

    The ``stronger`` search starts from more states, and from other inputs, than the usual one.
    Peaks far below the log γ ``floor`` are found roughly.
    """
    problem, storage = as_arrays((problem, storage))
    n, padded = problem.system.order, storage.padded()
    mesh, starts = storage.mesh(problem.system, 1)
    side = min(mesh.shape[-2], BLOCK_SIDE[n])
    if stronger:
        mesh = storage.mesh(problem.system, STRONGER[n])[0]
    blocks = [x for i, x in enumerate(blocks_of(mesh, side)) if only is None or i in only]

    # On a fine circle each peak is next to its start, and a longer climb leaves the block.
    cells = 3 if stronger and n == 2 else np.inf

    def run(block: np.ndarray, steps: int) -> Search:
        options = np.array([steps, cells, 0.5 * stronger, floor])
        return jax.tree.map(np.asarray, search(problem, padded, block, options, starts=starts))

    if n <= 2 or not stronger:
        return [run(block, steps or FULL_STEPS) for block in blocks]
    # Above order 2, a few ascents creep along flat ridges long after the rest have ended. So only
    # the block with the highest peak is given all of its steps.
    found = [run(block, 20 * (n - 1)) for block in blocks]
    top = int(np.argmax([one.peaks.log_gain.max() for one in found]))
    found = [one._replace(converged=np.ones_like(one.converged)) for one in found]
    found[top] = run(blocks[top], FULL_STEPS)
    return found


def search_whole(problem: Problem, storage: Storage) -> tuple[Points, Bound]:
    """The peaks and the bound of the usual search, in one piece that can be traced."""
    mesh, starts = storage.mesh(problem.system, 1)
    starts *= -(-mesh.shape[-2] // BLOCK_SIDE[problem.system.order])
    options = np.array([FULL_STEPS, np.inf, 0, -np.inf])
    peaks, converged, _ = search(problem, storage, mesh, options, starts=starts)
    return peaks, bisect(problem, storage, peaks, converged)


def both_searches(problem: Problem, storage: Storage) -> list[Search]:
    """The usual search and the stronger one."""
    usual = search_blocks(problem, storage)
    floor = max(block.peaks.log_gain.max() for block in usual)
    return usual + search_blocks(problem, storage, stronger=True, floor=floor)


def highest(found: list[Search]) -> tuple[Points, np.ndarray]:
    """As many of each column's highest peaks as one block has, and whether each has converged."""
    peaks = joined([block.peaks for block in found])
    converged = np.concatenate([block.converged for block in found])
    # A NaN sorts last, so it is among the highest and shows in the status.
    rows = np.argsort(peaks.value, axis=0)[-len(found[0].converged) :]
    return jax.tree.map(lambda x: x[rows, np.arange(rows.shape[1])], (peaks, converged))


def joined(points: list[Points]) -> Points:
    """The rows of all, with a state for every column."""
    states = [np.broadcast_to(x, (*value.shape, x.shape[-1])) for x, _, value in points]
    _, t, value = zip(*points, strict=True)
    return Points(*(np.concatenate(x) for x in (states, t, value)))
