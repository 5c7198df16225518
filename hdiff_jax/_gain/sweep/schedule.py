"""Handing chunks of points to an engine, and keeping what comes back.

The points that are not yet done form one *queue*, the same in every process. Each process takes the
next chunk from it whenever its engine has a free slot. A follower is done when the queue is empty
and it has handed in its chunks. The leader goes on until every point is in its table.
"""

import itertools
import math
import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Protocol

import loky
import numpy as np

from hdiff_jax._core.exceptions import ConvergenceError
from hdiff_jax._core.progress import progress_bar

from .folder import ResumeFolder
from .group import POLL, ProcessGroup
from .plan import Plan
from .searches import SearchEngine
from .table import PointResults, SweepTable


class Engine(Protocol):
    """A way to compute points.

    Attributes:
        batch_size: how many points it computes together. A chunk should be a multiple of that.
        most_batches: the most batches in one chunk.
        slots: how many chunks it should be given at a time.
    """

    batch_size: int
    most_batches: int
    slots: int

    def submit(self, index: np.ndarray) -> Future[PointResults]:
        """Start on the chunk of the points with these numbers, shaped (points,)."""

    def close(self) -> None:
        """Stop as soon as possible. Chunks that are not finished may be lost."""


def quickest_engine(plan: Plan, workers: int | None, points: int) -> Engine:
    """The engine for about this many ``points``, on at most ``workers`` cores or devices."""
    cores = loky.cpu_count()  # This respects CPU affinity and a container's quota.
    if workers is not None:
        cores = min(cores, workers)
    if not plan.fitted:
        return SearchEngine(plan, cores, workers)
    # These load the optimisers, which a plain search can do without.
    from .fits import FitEngine
    from .traced_fits import TracedFitEngine, tracing_pays

    if tracing_pays(plan, points, cores):
        return TracedFitEngine(plan, cores, workers)
    return FitEngine(plan, min(cores, points))


def fill_table(
    table: SweepTable,
    engine: Engine,
    group: ProcessGroup,
    folder: ResumeFolder | None,
    progress: bool,
) -> int:
    """Fill the leader's table and its folder, and return how many points this process computed."""
    queue = np.flatnonzero(~table.done)
    chunks = _own_chunks(queue, engine, group)
    running: set[Future[PointResults]] = set()
    total = len(table.done)
    done = total - len(queue)
    computed = 0
    with progress_bar("sweep", total, progress, "point") as bar:
        # The resumed points fill the bar, but do not count towards its rate.
        bar.n = bar.initial = bar.last_print_n = done
        while done < total:
            try:
                for index in itertools.islice(chunks, engine.slots - len(running)):
                    running.add(engine.submit(index))
                    computed += len(index)
                if not running:
                    if not group.leads:
                        break
                    time.sleep(POLL)  # The remaining points are with the others.
                completed, running = wait(running, POLL, FIRST_COMPLETED)
                finished = [future.result() for future in completed]
            except BrokenExecutor as error:
                raise ConvergenceError(
                    "a worker process died, perhaps for lack of memory; try again with fewer "
                    "workers"
                ) from error
            for chunk in group.gather(finished):
                if folder is not None:
                    folder.keep(chunk)
                table.fill(chunk)
                done += len(chunk.numbers)
            # Also with nothing new, so that the bar shows while the first chunk compiles.
            bar.update(done - bar.n)
    return computed


def _own_chunks(queue: np.ndarray, engine: Engine, group: ProcessGroup) -> Iterator[np.ndarray]:
    """This process's chunks. They are smaller if the queue is too short to give each slot one."""
    batches_a_slot = math.ceil(len(queue) / (group.size * engine.slots * engine.batch_size))
    size = engine.batch_size * min(batches_a_slot, engine.most_batches)
    start = group.take(size)
    while start < len(queue):
        yield queue[start : start + size]
        start = group.take(size)
