"""Starting ``jax.distributed`` for the command, from its flags or a scheduler's variables.

JAX is imported only to join, so that wrong flags are refused at once.
"""

import contextlib
import os
import signal
import threading
from typing import NamedTuple, TypedDict

from hdiff_jax._core.arguments import whole
from hdiff_jax._core.exceptions import InputError

from .addresses import bind_address, check_free


class _Scheduler(NamedTuple):
    """JAX's name for a scheduler, and the names of the variables that it sets for each process."""

    method: str
    size: str  # the number of processes
    rank: str  # this one's number
    local_rank: str  # its number among those on its machine
    locator: str  # what JAX reads to find process 0


_SCHEDULERS = (
    _Scheduler(
        method="slurm",
        size="SLURM_STEP_NUM_TASKS",
        rank="SLURM_PROCID",
        local_rank="SLURM_LOCALID",
        locator="SLURM_STEP_NODELIST",
    ),
    _Scheduler(
        method="ompi",
        size="OMPI_COMM_WORLD_SIZE",
        rank="OMPI_COMM_WORLD_RANK",
        local_rank="OMPI_COMM_WORLD_LOCAL_RANK",
        locator="OMPI_MCA_orte_hnp_uri",
    ),
)
_VISIBLE_DEVICES = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")

# A larger number of processes is taken for a mistake.
_MAX_PROCESSES = 100_000
# Seconds of silence after which a process counts as dead, and the others stop.
_HEARTBEAT = 30
# Seconds that a process waits for the others to start: time to start each of them by hand.
_JOIN_TIMEOUT = 300
_CANNOT_JOIN = (
    "cannot join the other processes: {}. Check --coordinator, --processes and --process-id"
)


class Cluster(TypedDict, total=False):
    """Arguments of ``jax.distributed.initialize``."""

    cluster_detection_method: str
    num_processes: int
    process_id: int
    local_device_ids: list[int]
    coordinator_address: str
    coordinator_bind_address: str


def cluster_options(
    coordinator: str | None, processes: int | None, process_id: int | None
) -> Cluster | None:
    """The arguments for ``jax.distributed.initialize``, or None for a process that runs alone.

    The method of detection is always named: left to itself, JAX may query cloud services.
    """
    if processes == 1 and not process_id:
        return None
    options: Cluster = {"cluster_detection_method": "deactivate"}
    if processes is None and process_id is None:
        options |= _scheduled(coordinator)
        if "process_id" not in options and coordinator is None:
            return None
        processes = options.get("num_processes")
        process_id = options.get("process_id")
    if processes is None or process_id is None:
        raise InputError("without a scheduler, give --coordinator, --processes and --process-id")
    options["num_processes"] = whole("--processes", processes, 1, _MAX_PROCESSES)
    options["process_id"] = whole("--process-id", process_id, 0, processes - 1)
    if coordinator is None:
        if options["cluster_detection_method"] == "deactivate":
            raise InputError("several processes need --coordinator HOST:PORT, that of process 0")
        return options
    options["coordinator_address"] = coordinator
    options["coordinator_bind_address"] = bind_address(coordinator, process_id)
    return options


def _scheduled(coordinator: str | None) -> Cluster:
    """What a scheduler says of this process, if one has started it along with others."""
    for scheduler in _SCHEDULERS:
        names = scheduler.size, scheduler.rank, scheduler.local_rank
        values = [os.environ.get(name, "") for name in names]
        if not all(value.isdecimal() for value in values):
            continue
        size, rank, local_rank = map(int, values)
        if size <= 1:
            continue
        options: Cluster = {"num_processes": size, "process_id": rank}
        if not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
            options["local_device_ids"] = _own_gpus(local_rank)
        if coordinator is None and scheduler.locator in os.environ:
            options["cluster_detection_method"] = scheduler.method
        return options
    return {}


def _own_gpus(local_rank: int) -> list[int]:
    """The GPUs of a scheduled process, numbered among those that it can see.

    JAX's own choice is the rank on the machine, which does not exist where each task sees only
    the GPUs that were bound to it.
    """
    lists = (os.environ.get(name) for name in _VISIBLE_DEVICES)
    visible = next(filter(None, lists), "")
    count = len(visible.split(","))
    if "SLURM_GPUS_PER_TASK" in os.environ or "gpu" in os.environ.get("SLURM_TRES_PER_TASK", ""):
        return list(range(count))  # They were all bound to this process.
    return [local_rank % count if visible else local_rank]


def join(options: Cluster) -> None:
    """Connect to the other processes. This may end the process, so it is for the command."""
    import jax

    if options["process_id"] == 0 and "coordinator_bind_address" in options:
        check_free(options["coordinator_bind_address"])
    # A sweep has no collectives, which would open more ports. JAX's preemption service would
    # swallow the SIGTERM with which a scheduler ends a job.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    # Python cannot answer Ctrl-C while JAX waits for the others.
    handler = signal.signal(signal.SIGINT, signal.SIG_DFL)
    # JAX aborts when its own time is up, so ours is up first.
    deadline = threading.Timer(_JOIN_TIMEOUT, _give_up, [options["num_processes"]])
    deadline.start()
    try:
        jax.distributed.initialize(
            **options,
            heartbeat_timeout_seconds=_HEARTBEAT,
            initialization_timeout=2 * _JOIN_TIMEOUT + _HEARTBEAT,
        )
    except (RuntimeError, ValueError) as error:
        raise InputError(_CANNOT_JOIN.format(error)) from error
    finally:
        deadline.cancel()
        signal.signal(signal.SIGINT, handler)


def _give_up(processes: int) -> None:
    """End the process as bad input would. No exception can reach the thread that waits in JAX."""
    cause = f"not all {processes} had arrived after {_JOIN_TIMEOUT} s"
    with contextlib.suppress(OSError):
        os.write(2, f"hdiff: error: {_CANNOT_JOIN.format(cause)}\n".encode())
    os._exit(2)
