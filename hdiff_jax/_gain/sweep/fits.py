"""The engine for points that are tuned or fitted by a Python loop.

Such a loop holds the interpreter's lock, so each core needs a process of its own. The workers come
from loky, which can send them a user's lambdas and closures. Only the parent answers Ctrl-C: it
kills the workers, and a worker whose parent has been killed ends by itself.
"""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from pathlib import Path

import jax
import loky
import numpy as np
from tqdm import tqdm

from hdiff_jax._core.cache import programs

from .plan import Plan
from .point_fit import fit_point
from .table import PointResults

# The longest wait for a pool's feeder thread, which may be stuck on a killed worker's pipe.
_FEEDER_SECONDS = 2.0
# How often a worker looks whether its parent lives: soon enough for a user, and no load.
_WATCH_SECONDS = 0.2
# The variables that size the thread pools of BLAS and of XLA.
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "PJRT_NPROC")
# The settings of JAX that the workers inherit, so that they share the parent's compiled code.
_CACHE_SETTINGS = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")

# In a worker, its plan. That is sent once: each copy of a user's function would be compiled anew.
_plan: Plan


class FitEngine:
    """An `Engine` with one point at a time in each of ``workers`` processes.

    With one worker, that is this process.
    """

    batch_size = 1
    most_batches = 1

    def __init__(self, plan: Plan, workers: int) -> None:
        self.slots = workers
        self._plan = plan
        self._earlier_threads = threading.enumerate()
        self._pool = None
        if workers > 1:
            self._pool = loky.ProcessPoolExecutor(
                workers,
                initializer=_start_worker,
                initargs=(plan, os.getpid(), programs.folder),
                env=_worker_environment(),
            )

    def submit(self, index: np.ndarray) -> Future[PointResults]:
        number = index.item()
        if self._pool is not None:
            with _interrupts_held():
                return self._pool.submit(_work, number)
        future: Future[PointResults] = Future()
        # As in the workers: the solvers run on the host.
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            future.set_result(fit_point(self._plan, number))
        return future

    def close(self) -> None:
        if self._pool is None:
            return
        self._pool.shutdown(kill_workers=True)
        # The pool's last thread frees its semaphores. An exit before that draws a warning.
        for thread in threading.enumerate():
            if thread.name == "QueueFeederThread" and thread not in self._earlier_threads:
                thread.join(_FEEDER_SECONDS)


def _worker_environment() -> dict[str, str]:
    # The workers fill the cores, so each has one thread.
    environment = dict.fromkeys(_THREAD_COUNTS, "1")
    # The solvers run on the host, and each worker would claim most of a GPU's memory.
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    for name in _CACHE_SETTINGS:
        value = jax.config.values[name]
        if value is not None:
            environment[name.upper()] = str(value)
    return environment


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Workers that start in here never see Ctrl-C, not even before `_start_worker` has run."""
    if os.name != "posix":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


# The rest runs in a worker.


def _start_worker(plan: Plan, parent: int, programs_folder: Path | None) -> None:
    global _plan
    _plan = plan
    programs.folder = programs_folder
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # tqdm's own lock is a semaphore, which a worker that is stopped would leak with a warning.
    tqdm.set_lock(threading.RLock())
    if os.name == "posix":
        threading.Thread(target=_end_with_parent, args=(parent,), daemon=True).start()


def _end_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_WATCH_SECONDS)
    os._exit(1)


def _work(number: int) -> PointResults:
    return fit_point(_plan, number)
