"""``jax.jit``, with traces that outlive the process.

JAX's own cache saves compiling, but a command would still trace and lower every program to learn
its key. So each of our large programs is exported with ``jax.export`` and kept in a file, whose
name is a digest of all that the trace depends on: the text of our source, the versions of the
libraries, JAX's settings, the platform, and the arguments' structure and types.

A file holds one line of JSON, for the structure of the results, and then the exported program. It
is compressed with zlib, whose checksum shows any damage.
"""

import contextlib
import functools
import json
import zlib
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

from hdiff_jax._core import PACKAGE_FOLDER
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import atomic_path

from .folder import TRACED
from .structure import NotOurs, described, is_ours, rebuilt

if TYPE_CHECKING:
    from jax import Array
    from jax.tree_util import PyTreeDef

T = TypeVar("T")

# Where traces are kept. Only the command sets it: the library leaves no files behind.
folder: Path | None = None

# The libraries whose code runs during a trace, and the settings of JAX that change one.
_LIBRARIES = ("jax", "jaxlib", "numpy", "optax", "scipy")
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)


class _Signature(NamedTuple):
    """What tells one trace of a function from another."""

    structure: "PyTreeDef"  # of the positional arguments
    types: tuple[Hashable, ...]  # of their leaves
    static: tuple[tuple[str, Hashable], ...]
    platform: str
    settings: tuple[Hashable, ...]


class _Program(NamedTuple):
    """A function from the leaves of the arguments to those of the results."""

    call: Callable[..., list["Array"]]
    results: "PyTreeDef"


def cached_jit(
    function: Callable[..., T], static_argnames: str | tuple[str, ...] = ()
) -> Callable[..., T]:
    """``jax.jit``, whose traces the command keeps too. Static arguments go by keyword.

    Whatever cannot be kept runs under plain ``jax.jit``: a call inside another transformation,
    one with a user's function among its arguments, or one that JAX cannot export.
    """
    import jax

    jitted = jax.jit(function, static_argnames=static_argnames)
    static_names = {static_argnames} if isinstance(static_argnames, str) else {*static_argnames}
    programs: dict[_Signature, _Program | None] = {}

    @functools.wraps(function)
    def call(*args: object, **kwargs: Hashable) -> T:
        if folder is None or not kwargs.keys() <= static_names:
            return jitted(*args, **kwargs)
        leaves, structure = jax.tree.flatten(args)
        platform = _platform(leaves)
        if platform is None:
            return jitted(*args, **kwargs)
        types = tuple(map(jax.typeof, leaves))
        settings = tuple(getattr(jax.config, name) for name in _SETTINGS)
        signature = _Signature(structure, types, tuple(kwargs.items()), platform, settings)
        if signature not in programs:
            programs[signature] = _program(folder, function, signature, leaves)
        program = programs[signature]
        if program is None:
            return jitted(*args, **kwargs)
        return program.results.unflatten(program.call(*leaves))

    return call


def _platform(leaves: Sequence[object]) -> str | None:
    """The platform on which a call will run, or None if it is traced or has several devices.

    As in JAX, an argument that is committed to a device decides, and then the default device.
    """
    import jax

    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return None
    committed = [leaf for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed]
    devices = {device for leaf in committed for device in leaf.devices()}
    if len(devices) > 1:
        return None
    device = devices.pop() if devices else jax.default_device.value
    # The default device may be given by the name of its platform.
    platform = getattr(device, "platform", device) or jax.default_backend()
    if platform == jax.default_backend():
        # This tells CUDA from ROCm, which are both "gpu" above.
        return jax.export.default_export_platform()
    return "cpu" if platform == "cpu" else None


def _program(
    folder: Path, function: Callable[..., object], signature: _Signature, leaves: Sequence[object]
) -> _Program | None:
    """The kept program, which is made if need be. None if it cannot be kept."""
    try:
        path = folder / _file_name(function, signature)
    except NotOurs:
        return None
    with contextlib.suppress(OSError, zlib.error, ValueError, NotOurs):
        return _unpacked(zlib.decompress(path.read_bytes()))
    try:
        content = _traced(function, signature, leaves)
        program = _unpacked(content)
    except (NotOurs, NotImplementedError, ValueError):
        # If the fault is the function's own, plain jit will raise it again.
        return None
    with contextlib.suppress(InputError, OSError), atomic_path(path) as temporary:
        temporary.write_bytes(zlib.compress(content))
    return program


def _file_name(function: Callable[..., object], signature: _Signature) -> str:
    import hashlib

    # The name of a nested function or a lambda does not say what it computes.
    name = getattr(function, "__qualname__", "<unnamed>")
    if not is_ours(function.__module__) or "<" in name:
        raise NotOurs
    parts = [
        _installation(),
        function.__module__,
        name,
        described(signature.structure),
        described(signature.static),
        repr((signature.types, signature.platform, signature.settings)),
    ]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest() + TRACED


@functools.cache
def _installation() -> list[str]:
    """The versions of the libraries, and a digest of the text of each of our source files."""
    import hashlib
    from importlib.metadata import version

    sources = sorted(PACKAGE_FOLDER.rglob("*.py"))
    digests = [hashlib.sha256(source.read_bytes()).hexdigest() for source in sources]
    return [*map(version, _LIBRARIES), *digests]


def _traced(
    function: Callable[..., object], signature: _Signature, leaves: Sequence[object]
) -> bytes:
    """The content of a file, from a new trace."""
    import jax

    structures = []

    def on_leaves(*leaves: "Array") -> list["Array"]:
        result = function(*signature.structure.unflatten(leaves), **dict(signature.static))
        result_leaves, structure = jax.tree.flatten(result)
        structures.append(structure)
        return result_leaves

    exported = jax.export.export(jax.jit(on_leaves), platforms=[signature.platform])(*leaves)
    return json.dumps(described(structures[0])).encode() + b"\n" + exported.serialize()


def _unpacked(content: bytes) -> _Program:
    import jax

    line, _, serialised = content.partition(b"\n")
    results = cast("PyTreeDef", rebuilt(json.loads(line)))
    return _Program(jax.jit(jax.export.deserialize(bytearray(serialised)).call), results)
