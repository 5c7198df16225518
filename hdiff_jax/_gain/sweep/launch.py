"""Starting ``jax.distributed`` for the command, from its flags or a scheduler's variables."""

import contextlib
import ipaddress
import os
import re
import signal
import socket
import threading
from typing import TypedDict

from hdiff_jax._core.arguments import whole
from hdiff_jax._core.exceptions import InputError, warn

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
# Seconds that a process waits for the others to start.
_JOIN_TIMEOUT = 300
_CANNOT_JOIN = (
    "cannot join the other processes: {}. Check --coordinator, --processes and --process-id"
)
_BIND_ADDRESS = "JAX_COORDINATOR_BIND_ADDRESS"
# What Debian's and Ubuntu's /etc/hosts give for the machine's own name.
_DEBIAN_OWN_ADDRESS = "127.0.1.1"
_VISIBLE_DEVICES = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")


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
    listen = os.environ.get(_BIND_ADDRESS)
    if not listen:
        listen = _listening_address(coordinator) if process_id == 0 else coordinator
    return options | {"coordinator_address": coordinator, "coordinator_bind_address": listen}


def _listening_address(coordinator: str) -> str:
    """Where process 0 must listen, so that the others find it at ``coordinator``.

    That is the same address, unless this machine maps its own name to a loopback address. The
    others then use an address that cannot be learnt here, and only every interface includes it.
    """
    host, _, port = coordinator.rpartition(":")
    if _is_address(host) or "localhost" in host.lower() or host == "ip6-loopback":
        return coordinator
    try:
        entries = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return coordinator  # The attempt to listen will give the reason.
    addresses = [str(entry[4][0]) for entry in entries]
    if not all(ipaddress.ip_address(address).is_loopback for address in addresses):
        return coordinator
    cause = f"{host} is {addresses[0]} here, which other machines cannot reach"
    own_name = host.lower().partition(".")[0] == socket.gethostname().lower().partition(".")[0]
    if not (own_name or _DEBIAN_OWN_ADDRESS in addresses):
        warn(f"{cause}; if any take part, give --coordinator this machine's address on the network")
        return coordinator
    warn(
        f"{cause}, so process 0 listens on every interface. To listen on one, give its address in "
        f"--coordinator or {_BIND_ADDRESS}"
    )
    return f"0.0.0.0:{port}"


def _is_address(host: str) -> bool:
    """Whether a host is given by its number, of IPv6 or IPv4, and not by a name."""
    return ":" in host or host.replace(".", "").isdecimal()


def _scheduled(coordinator: str | None) -> Cluster:
    for method, (*names, locator) in _SCHEDULERS.items():
        values = [os.environ.get(name, "") for name in names]
        if all(map(str.isdecimal, values)) and int(values[0]) > 1:
            size, rank, local_rank = map(int, values)
            found: Cluster = {"num_processes": size, "process_id": rank, **_devices(local_rank)}
            detect = coordinator is None and locator in os.environ
            return found | {"cluster_detection_method": method} if detect else found
    return {}


def _devices(local_rank: int) -> Cluster:
    """The GPUs of a scheduled process, numbered among those that it can see.

    JAX's own choice is the rank on the machine, which does not exist where each task sees only
    the GPUs that were bound to it.
    """
    if os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return {}
    visible = next(filter(None, map(os.environ.get, _VISIBLE_DEVICES)), "")
    count = len(visible.split(","))
    if "SLURM_GPUS_PER_TASK" in os.environ or "gpu" in os.environ.get("SLURM_TRES_PER_TASK", ""):
        return {"local_device_ids": list(range(count))}
    return {"local_device_ids": [local_rank % count if visible else local_rank]}


def join(options: Cluster) -> None:
    """Connect to the other processes. This may end the process, so it is for the command."""
    import jax

    if options["process_id"] == 0 and "coordinator_bind_address" in options:
        _check_free(options["coordinator_bind_address"])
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
    """No exception can reach the thread that waits inside JAX."""
    cause = f"not all {processes} had arrived after {_JOIN_TIMEOUT} s"
    with contextlib.suppress(OSError):
        os.write(2, f"hdiff: error: {_CANNOT_JOIN.format(cause)}\n".encode())
    os._exit(2)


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
