"""The engine for points that JAX can trace: one compiled program, sharded over the local devices.

The parameters of a point are arguments of that program, so it is compiled once for any grid. One
call computes a chunk, which is a loop over *batches*. Each device takes an equal part of a batch,
and runs it under ``vmap``.

Calls from several threads run side by side even on one CPU device. So threads fill the cores, and
that needs no setting of JAX.
"""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from hdiff_jax._core.precision import as_arrays, in_float64
from hdiff_jax._gain.estimate import search_gain
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.kinds import AnySystem
from hdiff_jax._gain.systems.problem import Inputs
from hdiff_jax._gain.upper.result import Status

from .parameters import at_point, parameters_of
from .plan import Plan
from .table import PointResults

# The work of one device in a batch, counted in states of the search's mesh; a point of the lyapunov
# family has 96. A batch runs until its slowest point is done. On a CPU a small one is fastest: it
# shares the overhead of each operation and still fits the cache.
CPU_BATCH_WORK = 768
# An accelerator needs many points to be kept busy.
_ACCELERATOR_BATCH_WORK = 49_152
# A chunk has the work of so many batches: well under a second, which an interruption may lose.
_CHUNK_BATCHES = 16

_THREAD_NAME = "hdiff-sweep"
_REPLICATED = PartitionSpec()
_SHARDED = PartitionSpec(None, "device")
_STATUS_NAMES = {int(status): status.name.lower() for status in Status}

# Gives a point's numbers: its status, γ̂, and then each of the plan's `found` parameters. It is a
# static argument, so equal ones share a compilation.
PointProgram: TypeAlias = Callable[[AnySystem, Storage], list[Array]]
_Template: TypeAlias = tuple[AnySystem, Storage]


@dataclasses.dataclass(frozen=True)
class _SearchProgram:
    """The `PointProgram` for a storage function that is given."""

    output: int | None
    inputs: Inputs
    found: tuple[str, ...]

    def __call__(self, system: AnySystem, storage: Storage) -> list[Array]:
        result = search_gain(system, storage, output=self.output, inputs=self.inputs)
        status = jnp.asarray(result.status)
        final = parameters_of(result.system, result.storage)
        found = [jnp.where(status == 0, jnp.asarray(final[name]), np.nan) for name in self.found]
        return [status.astype(float), jnp.asarray(result.gamma_hat), *found]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def search_chunk(
    devices: Mesh,
    program: PointProgram,
    columns: int,
    template: _Template,
    points: dict[str, Array],
    batches: Array,
) -> Array:
    """The ``columns`` numbers of each point, shaped (most batches, batch size, columns).

    Each parameter in ``points`` is shaped (most batches, batch size). Only the first ``batches``
    rows are computed. That count is traced, so a short chunk costs neither the work of a full one
    nor a compilation of its own.
    """

    def one_point(template: _Template, values: dict[str, Array]) -> Array:
        return jnp.stack(program(*at_point(*template, values)))

    def on_device(template: _Template, points: dict[str, Array], batches: Array) -> Array:
        most_batches, width = next(iter(points.values())).shape

        def add_batch(i: Array, results: Array) -> Array:
            if width == 1:
                # Under vmap, even a batch of one would copy the state of each loop at each turn.
                only = {name: values[i, 0] for name, values in points.items()}
                return results.at[i, 0].set(one_point(template, only))
            batch = {name: values[i] for name, values in points.items()}
            return results.at[i].set(jax.vmap(one_point, (None, 0))(template, batch))

        return jax.lax.fori_loop(0, batches, add_batch, jnp.zeros((most_batches, width, columns)))

    on_all_devices = jax.shard_map(
        on_device,
        mesh=devices,
        in_specs=(_REPLICATED, _SHARDED, _REPLICATED),
        out_specs=_SHARDED,
        check_vma=False,
    )
    return on_all_devices(template, points, batches)


class SearchEngine:
    """An `Engine` on the local devices, called from as many threads as keep the ``cores`` busy.

    A subclass may run another program at each point: see `_program` and `_point_work`.
    """

    def __init__(self, plan: Plan, cores: int, most_devices: int | None) -> None:
        self._plan = plan
        devices = jax.local_devices()[:most_devices]
        on_cpu = devices[0].platform == "cpu"
        template = as_arrays(plan.template())

        point_work = self._point_work(*template)
        batch_work = CPU_BATCH_WORK if on_cpu else _ACCELERATOR_BATCH_WORK
        points_a_device = max(1, batch_work // point_work)
        self.batch_size = points_a_device * len(devices)
        self.most_batches = max(1, _CHUNK_BATCHES * batch_work // (points_a_device * point_work))

        threads = math.ceil(cores / len(devices)) if on_cpu else 1
        if len(devices) > 1:
            # Devices wait for each other at the end of a chunk, and a second call fills that time.
            threads = max(threads, 2)
        self.slots = threads + 1  # so that a chunk is ready when a thread is
        self._pool = ThreadPoolExecutor(threads, _THREAD_NAME)

        mesh = Mesh(np.array(devices), ("device",))
        self._numeric_columns = ("gamma_hat", *plan.found)
        columns = 1 + len(self._numeric_columns)  # and the status
        self.search = functools.partial(search_chunk, mesh, self._program(), columns, template)
        self._compiling = threading.Lock()
        self._compiled = False

    def _program(self) -> PointProgram:
        """What is computed at each point."""
        return _SearchProgram(self._plan.output, self._plan.inputs, self._plan.found)

    def _point_work(self, system: AnySystem, storage: Storage) -> int:
        """The work of one point: the states of its mesh."""
        states = jax.eval_shape(lambda: storage.mesh(system, 1)[0])
        return states.size // system.order

    def submit(self, index: np.ndarray) -> Future[PointResults]:
        return self._pool.submit(self._compute, index)

    @in_float64
    def _compute(self, index: np.ndarray) -> PointResults:
        """In one of the threads, the results of the points with these numbers, shaped (points,)."""
        padded = np.pad(index, (0, self.most_batches * self.batch_size - len(index)), "edge")
        points = self._plan.points(padded.reshape(-1, self.batch_size))
        with self._compiling:
            if not self._compiled:
                # A call with no batches compiles. Without it, each thread would do so.
                self.search(points, np.int64(0))
                self._compiled = True
        batches = np.int64(math.ceil(len(index) / self.batch_size))
        rows = np.asarray(self.search(points, batches)).reshape(len(padded), -1)[: len(index)]

        codes, *numbers = rows.T.tolist()
        statuses = [_STATUS_NAMES[code] for code in codes]
        numeric = dict(zip(self._numeric_columns, numbers, strict=True))
        return PointResults(index.tolist(), {"status": statuses, **numeric})

    def close(self) -> None:
        # A compilation cannot be stopped and may take a minute, so it is left to end by itself.
        self._pool.shutdown(wait=self._compiled, cancel_futures=True)


def left_compiling() -> bool:
    """Whether a closed sweep still compiles. Python would wait for that before it exits."""
    return any(thread.name.startswith(_THREAD_NAME) for thread in threading.enumerate())
