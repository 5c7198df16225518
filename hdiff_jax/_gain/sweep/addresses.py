"""The address HOST:PORT of the *coordinator*: process 0, to which the others connect.

JAX's coordinator has no authentication, and by default listens on every interface. So it is told to
listen on the address that the user gave, wherever the others can reach it there.
"""

import ipaddress
import os
import re
import socket

from hdiff_jax._core.exceptions import InputError, warn

# The variable with which a user overrides that choice.
_BIND_ADDRESS = "JAX_COORDINATOR_BIND_ADDRESS"
# What Debian's and Ubuntu's /etc/hosts give for the machine's own name.
_DEBIAN_OWN_ADDRESS = "127.0.1.1"
_HIGHEST_PORT = 65_535


def bind_address(coordinator: str, process_id: int) -> str:
    """The ``coordinator_bind_address`` for ``jax.distributed``. Only process 0 listens on it."""
    address = re.fullmatch(r".+:(?P<port>[0-9]{1,5})", coordinator)
    if address is None or not 0 < int(address["port"]) <= _HIGHEST_PORT:
        raise InputError(f"--coordinator takes HOST:PORT, such as node1:7700; got {coordinator!r}")
    override = os.environ.get(_BIND_ADDRESS)
    if override:
        return override
    return _listening_address(coordinator) if process_id == 0 else coordinator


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
    addresses = [str(socket_address[0]) for *_, socket_address in entries]
    if not all(ipaddress.ip_address(address).is_loopback for address in addresses):
        return coordinator
    cause = f"{host} is {addresses[0]} here, which other machines cannot reach"
    is_own_name = _short_name(host) == _short_name(socket.gethostname())
    if not (is_own_name or _DEBIAN_OWN_ADDRESS in addresses):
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


def _short_name(host: str) -> str:
    """A host's name without its domain."""
    return host.lower().partition(".")[0]


def check_free(address: str) -> None:
    """Raise unless this process can listen there. JAX would end it without an exception."""
    host, _, port = address.rpartition(":")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host.strip("[]"), int(port)), family=family).close()
    except (OSError, ValueError) as error:
        raise InputError(
            f"process 0 cannot listen on {address}: {error}. --coordinator must name its machine "
            "and a free port"
        ) from error
