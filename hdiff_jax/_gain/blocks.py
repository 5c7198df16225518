"""Searching a mesh of any size in blocks of one shape, so that one compilation serves them all."""

import itertools
from collections.abc import Container, Iterator

import jax
import numpy as np

from .._precision import as_arrays, as_plain
from .._storage.base import Mesh, Storage
from .result import Status
from .search import ALL_LANES, FULL_STEPS, LEVELS, Conclusion, Points, Survey, conclude, survey
from .value import System

# How much finer the stronger search is along each axis, by order: 8 to 9 times as many states.
_STRONGER = {2: 8, 3: 3, 4: 2}


def _blocks(mesh: Mesh) -> Iterator[np.ndarray]:
    length, axes = mesh.states.shape[1], mesh.states.ndim - 2
    begins = np.linspace(0, length - mesh.side, -(-length // mesh.side)).round().astype(int)
    for corner in itertools.product(begins, repeat=axes):
        yield mesh.states[(slice(None), *(slice(i, i + mesh.side) for i in corner))]


def survey_all(
    system: System,
    storage: Storage,
    *,
    stronger: bool = False,
    steps: int | None = None,
    only: Container[int] | None = None,
) -> list[Survey]:
    """Search every block, or ``only`` some.

    The ``stronger`` search starts from more states, and from other noises, than the usual one.
    """
    n = system.diff.order
    system, storage = as_arrays((system, storage))
    mesh = storage._mesh(system.diff, _STRONGER[n] if stronger else 1)
    blocks = [block for i, block in enumerate(_blocks(mesh)) if only is None or i in only]
    padded = storage._padded()

    def search(block: np.ndarray, steps: int) -> Survey:
        options = as_arrays((steps, 0.5 * stronger))
        return jax.device_get(survey(system, padded, block, mesh.starts, *options))

    if n == 2 or not stronger:
        return [search(block, steps or FULL_STEPS) for block in blocks]
    # Above order 2, a few ascents creep along flat ridges long after the rest have ended. So only
    # the block with the highest peak is given all of its steps.
    found = [search(block, 20 * (n - 1)) for block in blocks]
    top = int(np.argmax([one.peaks.value[:, :LEVELS].max() for one in found]))
    found = [one._replace(converged=np.ones_like(one.converged)) for one in found]
    found[top] = search(blocks[top], FULL_STEPS)
    return found


def highest(found: list[Survey]) -> tuple[Points, np.ndarray]:
    """As many of each lane's highest peaks as one block has, and whether each has converged."""
    peaks = joined([block.peaks for block in found])
    converged = np.concatenate([block.converged for block in found])
    # A NaN sorts last, so it is among the highest and shows in the status.
    rows = np.argsort(peaks.value, axis=0)[-len(found[0].converged) :]
    return jax.tree.map(lambda x: x[rows, np.arange(ALL_LANES)], (peaks, converged))


def conclude_all(system: System, storage: Storage, found: list[Survey]) -> Conclusion:
    """The conclusion from all the blocks, in plain numbers."""
    result = as_plain(conclude(*as_arrays((system, storage._padded())), *highest(found)))
    return result._replace(status=Status(result.status))


def joined(points: list[Points]) -> Points:
    """The rows of all, with a state for every lane."""
    states = [np.broadcast_to(e, (*value.shape, e.shape[-1])) for e, _, value in points]
    _, t, value = zip(*points, strict=True)
    return Points(*(np.concatenate(x) for x in (states, t, value)))
