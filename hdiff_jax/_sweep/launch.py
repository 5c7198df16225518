"""Starting ``jax.distributed`` for the command, from its flags or a scheduler's variables."""

import os
import re
import signal
import socket
from typing import Any

from .._errors import InputError, whole

# For each scheduler: the variables with the number of processes, this one's rank and its rank on
# its machine, and the one from which JAX finds process 0.
_SCHEDULERS = {
    "slurm": ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_LOCALID", "SLURM_STEP_NODELIST"),
    "ompi": (
        "OMPI_COMM_WORLD_SIZE",
        "OMPI_COMM_WORLD_RANK",
        "OMPI_COMM_WORLD_LOCAL_RANK",
        "OMPI_MCA_orte_hnp_uri",
    ),
}
_MAX_PROCESSES = 100_000
# Seconds of silence after which a process counts as dead, and the others stop.
_HEARTBEAT = 30


def cluster_options(
    coordinator: str | None, processes: int | None, process_id: int | None
) -> dict[str, Any] | None:
    """The arguments for ``jax.distributed.initialize``, or None for a process that runs alone.

    The method of detection is always named: left to itself, JAX may query cloud services.
    """
    if processes == 1 and not process_id:
        return None
    options: dict[str, Any] = {"cluster_detection_method": "deactivate"}
    if processes is None and process_id is None:
        options |= _scheduled(coordinator)
        if "process_id" not in options and coordinator is None:
            return None
        processes, process_id = options.get("num_processes"), options.get("process_id")
    if processes is None or process_id is None:
        raise InputError("without a scheduler, give --coordinator, --processes and --process-id")
    options["num_processes"] = whole("--processes", processes, 1, _MAX_PROCESSES)
    options["process_id"] = whole("--process-id", process_id, 0, processes - 1)
    if coordinator is None:
        if options["cluster_detection_method"] == "deactivate":
            raise InputError("several processes need --coordinator HOST:PORT, that of process 0")
        return options
    address = re.fullmatch(r".+:([0-9]{1,5})", coordinator)
    if address is None or not 0 < int(address[1]) < 2**16:
        raise InputError(f"--coordinator takes HOST:PORT, such as node1:7700; got {coordinator!r}")
    # JAX's default is to listen on every interface.
    listen = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", coordinator)
    return options | {"coordinator_address": coordinator, "coordinator_bind_address": listen}


def _scheduled(coordinator: str | None) -> dict[str, Any]:
    for method, (*names, locator) in _SCHEDULERS.items():
        values = [os.environ.get(name, "") for name in names]
        if all(map(str.isdecimal, values)) and int(values[0]) > 1:
            size, rank, local_rank = map(int, values)
            found = {"num_processes": size, "process_id": rank, "local_device_ids": [local_rank]}
            detect = coordinator is None and locator in os.environ
            return found | {"cluster_detection_method": method} if detect else found
    return {}


def join(options: dict[str, Any]) -> None:
    """Connect to the other processes. This changes JAX's settings, so it is for the command."""
    import jax

    if options["process_id"] == 0 and "coordinator_bind_address" in options:
        _check_free(options["coordinator_bind_address"])
    # A sweep has no collectives, which would open more ports. JAX's preemption service would
    # swallow the SIGTERM with which a scheduler ends a job.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    # Python cannot answer Ctrl-C while JAX waits for the others.
    handler = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        jax.distributed.initialize(**options, heartbeat_timeout_seconds=_HEARTBEAT)
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"cannot join the other processes: {error}. Check --coordinator, --processes and "
            "--process-id"
        ) from error
    finally:
        signal.signal(signal.SIGINT, handler)


def _check_free(address: str) -> None:
    """JAX would end the process, without an exception, if it could not listen there."""
    host, _, port = address.rpartition(":")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host.strip("[]"), int(port)), family=family).close()
    except (OSError, ValueError) as error:
        raise InputError(
            f"process 0 cannot listen on {address}: {error}. --coordinator must name its machine "
            "and a free port"
        ) from error
