"""Points that `search_gain` can take: one compiled program, sharded over the local devices."""

import functools
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from .._estimate import search_gain
from .._precision import as_arrays, in_float64
from .._storage.base import Storage
from .._upper.result import Status
from .parameters import at_point, parameters_of
from .plan import Plan
from .table import Rows

# Work is counted in states of the search's mesh; a point of the lyapunov family has 96.
# A batch runs under vmap until its slowest point is done. On a CPU a small one is fastest: it
# shares the overhead of each operation and still fits the cache. An accelerator needs many.
_CPU_BATCH, _ACCELERATOR_BATCH = 768, 49_152
# Batches that a device does in one call: well under a second, which an interruption may lose.
_STEPS = 16

_SHARDED = PartitionSpec(None, "device")
_STATUS_NAMES = {int(status): status.name.lower() for status in Status}


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def search_chunk(
    mesh: Mesh,
    output: int | None,
    inputs: Any,
    found: tuple[str, ...],
    template: tuple[Any, Storage],
    points: dict[str, Array],
    steps: Array,
) -> Array:
    """The status, γ̂ and ``found`` parameters of the first ``steps`` rows of ``points``.

    These have the axes (step, point), and each device takes a part of the second. ``steps`` is
    traced, so a short chunk needs neither padding nor a compilation of its own.
    """

    def one(template: Any, values: dict[str, Array]) -> Array:
        result = search_gain(
            *at_point(template[0], template[1], values), output=output, inputs=inputs
        )
        final = parameters_of(result.differentiator, result.storage)
        filled = [jnp.where(result.status == 0, final[name], np.nan) for name in found]
        return jnp.stack([result.status.astype(float), result.gamma_hat, *filled])

    def on_device(template: Any, points: dict[str, Array], steps: Array) -> Array:
        def step(i: Array, results: Array) -> Array:
            batch = {name: values[i] for name, values in points.items()}
            return results.at[i].set(jax.vmap(one, (None, 0))(template, batch))

        shape = next(iter(points.values())).shape
        return jax.lax.fori_loop(0, steps, step, jnp.zeros((*shape, 2 + len(found))))

    specs = (PartitionSpec(), _SHARDED, PartitionSpec())
    run = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=_SHARDED, check_vma=False)
    return run(template, points, steps)


class Searches:
    """Chunks on all local devices, called from as many threads as keep all cores busy.

    Calls from several threads run side by side even on one CPU device, so this needs no setting.
    """

    def __init__(self, plan: Plan, cores: int, most_devices: int | None) -> None:
        devices = jax.local_devices()[:most_devices]
        on_cpu = devices[0].platform == "cpu"
        template = system, family = as_arrays(plan.template())
        states = jax.eval_shape(lambda: family.mesh(system, 1)[0]).size // system.order
        budget = _CPU_BATCH if on_cpu else _ACCELERATOR_BATCH
        width = max(1, budget // states)
        self.plan = plan
        self.unit = width * len(devices)
        self.most_units = max(1, _STEPS * budget // (width * states))
        # Devices wait for each other at the end of a chunk, and a second call fills that time.
        threads = max(-(-cores // len(devices)) if on_cpu else 1, min(2, len(devices)))
        self.slots = threads + 1
        self.pool = ThreadPoolExecutor(threads)
        static = Mesh(np.array(devices), ("device",)), *plan.options.values()
        self.search = functools.partial(search_chunk, *static, plan.found, template)
        self.compiling, self.compiled = threading.Lock(), False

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
        self.pool.shutdown(cancel_futures=True)
