"""Points that JAX can trace: one compiled program, sharded over the local devices."""

import dataclasses
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from hdiff_jax._core.precision import as_arrays, in_float64
from hdiff_jax._gain.estimate import search_gain
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import Inputs
from hdiff_jax._gain.upper.result import Status

from .parameters import at_point, parameters_of
from .plan import Plan
from .table import Rows

# Work is counted in states of the search's mesh; a point of the lyapunov family has 96.
# A batch runs under vmap until its slowest point is done. On a CPU a small one is fastest: it
# shares the overhead of each operation and still fits the cache. An accelerator needs many.
_CPU_BATCH, _ACCELERATOR_BATCH = 768, 49_152
# Batches that a device does in one call: well under a second, which an interruption may lose.
_STEPS = 16

# A point's numbers: its status, γ̂ and the plan's `found`. Equal ones share a compilation.
AtPoint = Callable[[Any, Storage], list[Array]]

_THREAD_NAME = "hdiff-sweep"
_SHARDED = PartitionSpec(None, "device")
_STATUS_NAMES = {int(status): status.name.lower() for status in Status}


@dataclasses.dataclass(frozen=True)
class Searched:
    """The status, γ̂ and ``found`` parameters of a point whose storage function is given."""

    output: int | None
    inputs: Inputs
    found: tuple[str, ...]

    def __call__(self, system: Any, storage: Storage) -> list[Array]:
        result = search_gain(system, storage, output=self.output, inputs=self.inputs)
        final = parameters_of(result.differentiator, result.storage)
        filled = [jnp.where(result.status == 0, final[name], np.nan) for name in self.found]
        return [result.status.astype(float), result.gamma_hat, *filled]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def search_chunk(
    mesh: Mesh,
    at: AtPoint,
    columns: int,
    template: tuple[Any, Storage],
    points: dict[str, Array],
    steps: Array,
) -> Array:
    """The ``columns`` numbers that ``at`` gives in the first ``steps`` rows of ``points``.

    These have the axes (step, point), and each device takes a part of the second. ``steps`` is
    traced, so a short chunk needs neither padding nor a compilation of its own.
    """

    def one(template: Any, values: dict[str, Array]) -> Array:
        return jnp.stack(at(*at_point(template[0], template[1], values)))

    def on_device(template: Any, points: dict[str, Array], steps: Array) -> Array:
        shape = next(iter(points.values())).shape

        def step(i: Array, results: Array) -> Array:
            if shape[1] == 1:
                # Under vmap, even a batch of one would copy the state of each loop at each turn.
                only = {name: values[i, 0] for name, values in points.items()}
                return results.at[i, 0].set(one(template, only))
            batch = {name: values[i] for name, values in points.items()}
            return results.at[i].set(jax.vmap(one, (None, 0))(template, batch))

        return jax.lax.fori_loop(0, steps, step, jnp.zeros((*shape, columns)))

    specs = (PartitionSpec(), _SHARDED, PartitionSpec())
    run = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=_SHARDED, check_vma=False)
    return run(template, points, steps)


class Searches:
    """Chunks on all local devices, called from as many threads as keep all cores busy.

    Calls from several threads run side by side even on one CPU device, so this needs no setting.
    """

    def __init__(
        self, plan: Plan, cores: int, most_devices: int | None, at: AtPoint | None = None
    ) -> None:
        devices = jax.local_devices()[:most_devices]
        on_cpu = devices[0].platform == "cpu"
        template = system, family = as_arrays(plan.template())
        work = self._work(system, family)
        budget = _CPU_BATCH if on_cpu else _ACCELERATOR_BATCH
        width = max(1, budget // work)
        self.plan = plan
        self.unit = width * len(devices)
        self.most_units = max(1, _STEPS * budget // (width * work))
        # Devices wait for each other at the end of a chunk, and a second call fills that time.
        threads = max(-(-cores // len(devices)) if on_cpu else 1, min(2, len(devices)))
        self.slots = threads + 1
        self.pool = ThreadPoolExecutor(threads, _THREAD_NAME)
        at = at or Searched(plan.options["output"], plan.options["inputs"], plan.found)
        static = Mesh(np.array(devices), ("device",)), at, 2 + len(plan.found)
        self.search = functools.partial(search_chunk, *static, template)
        self.compiling, self.compiled = threading.Lock(), False

    def _work(self, system: Any, family: Storage) -> int:
        """That of one point."""
        return jax.eval_shape(lambda: family.mesh(system, 1)[0]).size // system.order

    def submit(self, index: np.ndarray) -> "Future[Rows]":
        return self.pool.submit(self._run, index)

    @in_float64
    def _run(self, index: np.ndarray) -> Rows:
        padded = np.pad(index, (0, self.most_units * self.unit - len(index)), "edge")
        points = self.plan.points(padded.reshape(-1, self.unit))
        with self.compiling:
            if not self.compiled:
                # A call of no steps, or each thread would compile.
                self.search(points, np.int64(0))
                self.compiled = True
        results = self.search(points, np.int64(-(-len(index) // self.unit)))
        status, *columns = np.asarray(results).reshape(len(padded), -1)[: len(index)].T.tolist()
        numbers = dict(zip(("gamma_hat", *self.plan.found), columns, strict=True))
        return {"index": index.tolist(), "status": [_STATUS_NAMES[x] for x in status], **numbers}

    def close(self) -> None:
        # A compilation cannot be stopped and may take a minute, so it is left to end by itself.
        self.pool.shutdown(wait=self.compiled, cancel_futures=True)


def left_compiling() -> bool:
    """Whether a closed sweep still compiles. Python would wait for that before it exits."""
    return any(thread.name.startswith(_THREAD_NAME) for thread in threading.enumerate())
