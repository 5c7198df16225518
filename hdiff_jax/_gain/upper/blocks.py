"""The usual search and the stronger one, on meshes of any size.

A search climbs from the states of a mesh to the *peaks*, at which the storage function needs the
largest γ. A mesh is made of *patches*, each a grid of states on the sphere with n − 1 axes.

The *usual* search covers the storage function's own mesh. The *stronger* one confirms it: it starts
from a finer mesh and from other inputs, and so can see a peak that the usual one has missed.

`search` takes far longer to compile than to run, and each shape of mesh would compile it anew. So a
mesh is cut into *blocks* of one shape, which are searched one after another.

The functions here loop in Python. A fit runs the same two searches in a loop that JAX can trace
(see `survey`), and takes its blocks and options from this module.
"""

import itertools
import math
from collections.abc import Container

import numpy as np

from hdiff_jax._core.precision import as_arrays
from hdiff_jax._core.tracing.staging import array_module, on_host
from hdiff_jax._core.types import Numbers, Real
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Problem

from .bound import SearchedBound, bisect
from .points import Points
from .search import FULL_STEPS, Ascents, Search, SearchOptions, search

# The most states of a block along each axis of a patch, by order.
BLOCK_SIDE = {1: 1, 2: 96, 3: 48, 4: 16}
# How much finer the stronger search is along each axis, by order: 8 to 9 times as many states.
_STRONGER = {1: 1, 2: 8, 3: 3, 4: 2}
# Its grid of inputs is shifted by this share of a cell, to lie midway between the usual one's.
_STRONGER_SHIFT = 0.5
# On a circle its ascents go at most so many cells. On so fine a mesh each peak is next to its
# start, and a longer climb leaves the block.
_STRONGER_CELLS = 3
# The steps of a hurried ascent, for each dimension of the sphere. They only have to show which
# block holds the highest peak; more would cost time in every block.
_HURRIED_STEPS = 20


def blocks_of(mesh: Numbers, side: int) -> list[Numbers]:
    """Blocks that cover a mesh (patch, m, …, m, n), each shaped (patch, side, …, side, n).

    They overlap if ``side`` does not divide m.
    """
    length = mesh.shape[-2]
    begins = np.linspace(0, length - side, math.ceil(length / side)).round().astype(int)
    spans = [slice(begin, begin + side) for begin in begins]
    return [mesh[:, *corner] for corner in itertools.product(spans, repeat=mesh.ndim - 2)]


def stronger_blocks(problem: Problem, storage: Storage, side: int) -> list[Numbers]:
    """The mesh of the stronger search, in blocks with this ``side``."""
    mesh, _ = storage.mesh(problem.system, _STRONGER[problem.system.order])
    return blocks_of(mesh, side)


def hurries(order: int) -> bool:
    """Whether the stronger search is *hurried* at this order.

    Above order 2, a few ascents creep along flat ridges long after the rest have ended. So each
    block first gets few steps, and is not asked to converge. The block with the highest peak then
    gets a second turn, with all the steps.
    """
    return order > 2


def block_options(
    order: int, stronger: bool | Numbers, hurried: bool | Numbers, floor: Real
) -> SearchOptions:
    """The options for one block of the usual search or the ``stronger`` one. They may be traced."""
    xp = array_module((stronger, hurried))
    return SearchOptions(
        steps=xp.where(hurried, _HURRIED_STEPS * (order - 1), FULL_STEPS),
        cells=xp.where(stronger & (order == 2), _STRONGER_CELLS, np.inf),
        shift=_STRONGER_SHIFT * stronger,
        floor=floor,
    )


def search_blocks(
    problem: Problem,
    storage: Storage,
    *,
    stronger: bool = False,
    only: Container[int] | None = None,
    floor: float = -np.inf,
) -> list[Search]:
    """The usual search or the ``stronger`` one, of every block or ``only`` of some.

    Peaks far below the log γ ``floor`` are found roughly.
    """
    problem, storage = as_arrays((problem, storage))
    order = problem.system.order
    mesh, starts = storage.mesh(problem.system, 1)
    side = min(mesh.shape[-2], BLOCK_SIDE[order])
    blocks = stronger_blocks(problem, storage, side) if stronger else blocks_of(mesh, side)
    if only is not None:
        blocks = [block for index, block in enumerate(blocks) if index in only]
    padded = storage.padded()

    def searched(block: Numbers, hurried: bool) -> Search:
        options = block_options(order, stronger, hurried, floor)
        ascents, on_mesh = on_host(search(problem, padded, block, starts, options))
        return Search(ascents._replace(converged=ascents.converged | hurried), on_mesh)

    hurried = stronger and hurries(order)
    found = [searched(block, hurried) for block in blocks]
    if hurried:
        best = int(np.argmax([top_of(block) for block in found]))
        found[best] = searched(blocks[best], hurried=False)
    return found


def top_of(found: Search) -> float:
    """The log γ of a block's highest peak."""
    return float(found.ascents.peaks.log_gain.max())


def both_searches(problem: Problem, storage: Storage) -> list[Ascents]:
    """The ascents of each block of the usual search, and then of the stronger one."""
    usual = search_blocks(problem, storage)
    stronger = search_blocks(problem, storage, stronger=True, floor=max(map(top_of, usual)))
    return [block.ascents for block in usual + stronger]


def search_whole(problem: Problem, storage: Storage) -> tuple[Points, SearchedBound]:
    """The peaks and the bound of the usual search, in one piece that can be traced."""
    mesh, starts = storage.mesh(problem.system, 1)
    blocks_along_axis = math.ceil(mesh.shape[-2] / BLOCK_SIDE[problem.system.order])
    ascents = search(problem, storage, mesh, starts * blocks_along_axis, SearchOptions()).ascents
    return ascents.peaks, bisect(problem, storage, ascents)
