"""The entry point, and the loop that hands out chunks and keeps their results."""

import contextlib
import math
import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any, Literal, Protocol

import loky
import numpy as np
import xarray

from hdiff_jax._core.arguments import whole
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.files import PathLike
from hdiff_jax._core.precision import in_float64
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Inputs

from .folder import Folder
from .group import POLL, ProcessGroup, process_group
from .plan import Plan, identity, make_plan
from .searches import Searches
from .table import Rows, Table

_MAX_WORKERS = 4096


class _Engine(Protocol):
    """Computes chunks of up to ``most_units`` times ``unit`` points, ``slots`` of them at once."""

    unit: int
    most_units: int
    slots: int

    def submit(self, index: np.ndarray) -> "Future[Rows]": ...

    def close(self) -> None: ...


@in_float64
def sweep(
    differentiator: Any,
    storage: Storage | str | None = None,
    *,
    over: Mapping[str, Any],
    output: int | None = None,
    inputs: Inputs = "both",
    tune: bool | str | Iterable[str] = False,
    bounds: Any = None,
    method: Literal["optax", "bisection"] = "optax",
    steps: int | None = None,
    rtol: float = 0.01,
    out: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    progress: bool = False,
) -> xarray.Dataset:
    """γ̂ at every combination of the values in ``over``, as labelled arrays.

    It uses all local devices and CPU cores. After ``jax.distributed.initialize``, every process
    makes the same call, they share the work, and each gets the whole result. A point that breaks
    an assumption has γ̂ = ∞ and a status. See `estimate_gain` for the arguments not listed here.

    Args:
        differentiator: gives the order, and the parameters that ``over`` does not. It may be a
            `System`, whose scalar params go by their keys.
        over: maps ``"d"``, ``"L"``, ``"alpha1"``, … and the scalar parameters of a storage
            function without a ``fit``, such as ``"beta"`` and ``"a_tilde"``, to a list, which
            becomes a dimension, or to one number. At most 10 million points in all, or 100,000
            if each is tuned or fitted.
        tune: what to tune at each point, as ``free`` in `tune`; True is its default. ``bounds``,
            ``method`` and ``steps`` are passed on. A parameter that is both swept and tuned has
            its starting values in the dimension ``NAME_start``.
        out: a CSV file to write. Finished chunks are kept in the folder ``out + ".resume"``, and
            the same call goes on from them.
        overwrite: replace another sweep or file at ``out``, which is otherwise refused.
        workers: the most cores or devices that this process uses.

    Returns:
        ``gamma_hat``, an upper bound known by search; ``status``, which is ``"ok"`` or names the
        fault; and the parameters that were tuned or filled in. Tuning or fitting adds
        ``converged`` and the ``reason`` for a fault, and tuning adds ``at_bound``.

    >>> from hdiff_jax import Differentiator
    >>> result = sweep(Differentiator(), over={"d": [-1, -0.5], "L": [0.5, 1.05, 2]})
    >>> round(result.gamma_hat.sel(d=-0.5, L=1.05).item(), 2)
    3.99
    >>> result.status.sel(L=2).values.tolist()
    ['invalid_parameters', 'ok']
    """
    with process_group() as group, contextlib.ExitStack() as stack:
        tuning = None
        if tune is not False and tune is not None:
            free = None if tune is True else tune
            tuning = {"free": free, "bounds": bounds, "method": method, "steps": steps}
        elif bounds is not None or steps is not None or method != "optax":
            raise InputError("bounds, method and steps are for tuning; say what to tune as well")
        if workers is not None:
            whole("workers", workers, 1, _MAX_WORKERS)
        plan = make_plan(differentiator, storage, over, output, inputs, rtol, tuning)
        table, description = Table(plan), identity(plan)
        group.agree(description)
        folder = Folder(out) if out is not None and group.leads else None
        if folder is not None:
            stack.enter_context(folder.claimed(description, overwrite))
            folder.restore(table)
        group.share(table, "resumed")

        resumed, computed = int(table.done.sum()), 0
        if resumed < plan.size:
            engine = _engine(plan, workers, math.ceil((plan.size - resumed) / group.size))
            with contextlib.closing(engine):
                computed = _compute(table, engine, group, folder, progress and group.leads)
        if folder is not None:
            folder.finish(table.dataset(), progress)
        group.share(table, "finished")
        return table.dataset(resumed=resumed, computed=computed)


def _engine(plan: Plan, workers: int | None, points: int) -> _Engine:
    """The quickest way for this process to compute about this many points."""
    # This count respects CPU affinity and a container's quota.
    cores = min(loky.cpu_count(), workers or _MAX_WORKERS)
    if not plan.fitted:
        return Searches(plan, cores, workers)
    from .fits import Fits
    from .traced_fits import TracedFits, tracing_pays

    if tracing_pays(plan, points, cores):
        return TracedFits(plan, cores, workers)
    return Fits(plan, min(cores, points))


def _chunks(queue: np.ndarray, engine: _Engine, group: ProcessGroup) -> Iterator[np.ndarray]:
    """This process's chunks. They are smaller if the queue is too short to give each slot one."""
    fair = -(-len(queue) // (group.size * engine.slots * engine.unit))
    size = engine.unit * min(fair, engine.most_units)
    while (start := group.take(size)) < len(queue):
        yield queue[start : start + size]


def _compute(
    table: Table, engine: _Engine, group: ProcessGroup, folder: Folder | None, progress: bool
) -> int:
    """Fill the leader's table, and return how many points this process computed."""
    queue = np.flatnonzero(~table.done)
    chunks, missing, computed = _chunks(queue, engine, group), len(queue), 0
    running: set[Future[Rows]] = set()
    with progress_bar("sweep", len(table.done), progress, "point") as bar:
        bar.n = bar.initial = bar.last_print_n = len(table.done) - missing
        while missing:
            try:
                while len(running) < engine.slots and (index := next(chunks, None)) is not None:
                    running.add(engine.submit(index))
                    computed += len(index)
                if not running and not group.leads:
                    break
                if not running:
                    time.sleep(POLL)
                done, running = wait(running, POLL, FIRST_COMPLETED)
                finished = [future.result() for future in done]
            except BrokenExecutor as error:
                raise ConvergenceError(
                    "a worker process died, perhaps for lack of memory; try again with fewer "
                    "workers"
                ) from error
            for rows in group.gather(finished):
                if folder is not None:
                    folder.keep(rows)
                table.fill(rows)
                missing -= len(rows["index"])
            # Also with nothing new, so that the bar shows while the first chunk compiles.
            bar.update(len(table.done) - missing - bar.n)
    return computed
