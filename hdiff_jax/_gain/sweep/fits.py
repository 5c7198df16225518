"""Points that are tuned or fitted by a Python loop, so that each core needs a process."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

import jax
import loky
import numpy as np
from tqdm import tqdm

from hdiff_jax._core.arguments import positive
from hdiff_jax._core.cache import programs
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.precision import in_float64
from hdiff_jax._gain.estimate import estimate_gain, search_gain
from hdiff_jax._gain.storage.base import Storage, is_built_in
from hdiff_jax._gain.storage.checks import symmetry_faults
from hdiff_jax._gain.systems.scope import problem_of
from hdiff_jax._gain.tuning.tune import tune
from hdiff_jax._gain.upper.result import Status

from .parameters import at_point, parameters_of
from .plan import Plan
from .table import Rows, blank_row

# The longest wait for a pool's feeder thread, which may be stuck on a killed worker's pipe.
_FEEDER_SECONDS = 2.0

# A worker's plan. It is sent once: each copy of a user's function would be compiled anew.
_plan: Plan


@in_float64
def fit_point(plan: Plan, index: np.ndarray) -> Rows:
    """The row of one point."""
    values = {name: column.item() for name, column in plan.points(index).items()}
    row = blank_row(plan) | _outcome(plan, values)
    return {"index": index.tolist(), **{name: [value] for name, value in row.items()}}


def _outcome(plan: Plan, values: dict[str, float]) -> dict[str, Any]:
    try:
        system, storage = at_point(plan.system, plan.storage, values)
        problem = problem_of(system)
        for name in values.keys() - {"d"} if storage.positive and problem.is_differentiator else ():
            positive(name, values[name])
    except InputError as error:
        return {"status": "invalid_parameters", "reason": str(error)}
    try:
        result: Any = (tune if plan.tunes else estimate_gain)(system, storage, **plan.options)
    except InputError as error:
        return {"status": _broken_assumption(plan, system, storage), "reason": str(error)}
    except (ConvergenceError, ArithmeticError, np.linalg.LinAlgError) as error:
        return {"status": "not_converged", "reason": str(error)}
    final = parameters_of(result.differentiator, result.storage)
    row: dict[str, Any] = {name: float(final[name]) for name in plan.found}
    if plan.tunes:
        row["at_bound"] = " ".join(result.at_bound)
    bound = {"gamma_hat": float(result.gamma_hat), "converged": bool(result.converged)}
    return row | bound | {"status": "ok"}


def _broken_assumption(plan: Plan, system: Any, storage: Storage) -> str:
    """The status of a point that was refused."""
    if problem_of(system).instability():
        return "unstable"
    if storage.fit is None:
        channels = {name: plan.options[name] for name in ("output", "inputs")}
        status = Status(int(search_gain(system, storage, **channels).status))
        return (status or Status.INVALID_PARAMETERS).name.lower()
    faulty = not is_built_in(storage) and symmetry_faults(storage, system).any()
    return "not_homogeneous" if faulty else "invalid_parameters"


def _start_worker(plan: Plan, parent: int, traces: Any) -> None:
    global _plan
    _plan, programs.folder = plan, traces
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # tqdm's own lock is a semaphore, which a worker that is stopped would leak with a warning.
    tqdm.set_lock(threading.RLock())

    def end_with_parent() -> None:
        # A parent that is killed cannot stop its workers.
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=end_with_parent, daemon=True).start()


def _work(index: np.ndarray) -> Rows:
    return fit_point(_plan, index)


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Workers that start in here never see Ctrl-C, which is the parent's to answer."""
    if os.name != "posix":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class Fits:
    """One point at a time in each of ``workers`` processes, or in this one if that is 1."""

    unit = most_units = 1

    def __init__(self, plan: Plan, workers: int) -> None:
        self.plan, self.slots, self.pool = plan, workers, None
        if workers == 1:
            return
        # One thread a worker, in BLAS and in XLA (PJRT_NPROC): the workers fill the cores.
        pools = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "PJRT_NPROC")
        env = dict.fromkeys(pools, "1")
        # The solvers run on the host, and each worker would claim most of a GPU's memory.
        env |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
        for name in ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"):
            if (value := jax.config.values[name]) is not None:
                env[name.upper()] = str(value)
        self.earlier_threads = threading.enumerate()
        self.pool = loky.ProcessPoolExecutor(
            workers,
            initializer=_start_worker,
            initargs=(plan, os.getpid(), programs.folder),
            env=env,
        )

    def submit(self, index: np.ndarray) -> "Future[Rows]":
        if self.pool is not None:
            with _interrupts_held():
                return self.pool.submit(_work, index)
        future: Future[Rows] = Future()
        # As in the workers: the solvers run on the host.
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            future.set_result(fit_point(self.plan, index))
        return future

    def close(self) -> None:
        if self.pool is not None:
            self.pool.shutdown(kill_workers=True)
            # The pool's last thread frees its semaphores. An exit before that draws a warning.
            for thread in threading.enumerate():
                if thread.name == "QueueFeederThread" and thread not in self.earlier_threads:
                    thread.join(_FEEDER_SECONDS)
