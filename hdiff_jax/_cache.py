"""What the command keeps between runs: traced programs, and the code that XLA made of them.

Nothing here imports JAX before it must, as JAX reads its settings when it is first imported.
"""

import contextlib
import functools
import io
import os
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ._errors import InputError
from ._files import atomic_path

# Past this size, the entries that were written first are deleted. All commands need about 20 MB.
MAX_BYTES = 500 * 2**20
# JAX's entries and ours. Nothing else in the folder is touched.
_ENDINGS = ("-cache", "-traced")

# The folder in which traces are kept, if they are.
traces: Path | None = None


def use_compilation_cache() -> None:
    """Keep programs in the user's cache folder, if it can be written."""
    global traces
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", os.path.join(home, "hdiff_jax"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if not folder or "://" in folder:
        return
    with contextlib.suppress(OSError):
        os.makedirs(folder, exist_ok=True)
        tidy(Path(folder), limit="JAX_COMPILATION_CACHE_DIR" not in os.environ)
        os.environ["JAX_COMPILATION_CACHE_DIR"], traces = folder, Path(folder)


def tidy(folder: Path, limit: bool) -> None:
    """Delete the entries that were cut short, which JAX never replaces, and any past the limit."""
    marker = folder / "hdiff-checked"
    checked = marker.stat().st_mtime_ns if marker.exists() else 0
    marker.touch()
    entries = [(x.stat(), x) for x in folder.iterdir() if x.name.endswith(_ENDINGS)]
    total = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime_ns):
        total += status.st_size
        if (limit and total > MAX_BYTES) or (status.st_mtime_ns >= checked and _is_cut(entry)):
            entry.unlink(missing_ok=True)


def _is_cut(entry: Path) -> bool:
    content = entry.read_bytes()
    try:
        if content.startswith(b"\x28\xb5\x2f\xfd"):  # Zstandard, which JAX prefers if it has it
            from jax._src.compilation_cache import decompress_executable

            return not decompress_executable(content)
        return not zlib.decompress(content)
    except Exception:
        return True


def compile_quickly() -> None:
    """Choose XLA's older code generator: a first ``estimate_gain`` is 1.5 times faster with it.

    An unknown flag aborts the process, so it is set only for the release known to have it.
    """
    from jaxlib.version import __version__

    if __version__.startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def cached_jit(function: Callable[..., Any], static_argnames: str | tuple[str, ...] = ()) -> Any:
    """``jax.jit``, whose traces the command keeps too. Static arguments go by keyword."""
    import jax

    jitted, programs = jax.jit(function, static_argnames=static_argnames), {}

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        if traces is None:
            return jitted(*args, **static)
        leaves, tree = jax.tree.flatten(args)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jitted(*args, **static)
        key = (tree, tuple(map(jax.typeof, leaves)), *static.items())
        if key not in programs:
            programs[key] = _program(functools.partial(function, **static), key, leaves)
        if programs[key] is None:
            return jitted(*args, **static)
        program, result_tree = programs[key]
        return result_tree.unflatten(program(*leaves))

    return call


class _OwnCode(pickle.Pickler):
    """Refuses a user's function or class, which may have changed since it was traced."""

    def reducer_override(self, value: Any) -> Any:
        if callable(value):
            package = (getattr(value, "__module__", None) or "").partition(".")[0]
            if package not in (__package__, "jax", "jaxlib", "builtins"):
                raise pickle.PicklingError
        return NotImplemented


@functools.cache
def _source_stamp() -> list[tuple[int, int]]:
    files = map(Path.stat, sorted(Path(__file__).parent.rglob("*.py")))
    return [(status.st_size, status.st_mtime_ns) for status in files]


def _program(function: Any, key: tuple[Any, ...], leaves: list[Any]) -> Any:
    """``function`` from leaves to leaves, and its result's structure; None if it is not ours."""
    import hashlib

    import jax

    described, tree = io.BytesIO(), key[0]
    context = repr(key[1:]), _source_stamp(), jax.__version__, jax.default_backend()
    try:
        _OwnCode(described).dump((tree, function.func.__name__, *context))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    path = Path(str(traces), hashlib.sha256(described.getvalue()).hexdigest() + _ENDINGS[1])
    try:
        serialised, result_tree = pickle.loads(zlib.decompress(path.read_bytes()))
    except (OSError, zlib.error):
        trees = []

        def flat(*leaves: Any) -> list[Any]:
            results, result_tree = jax.tree.flatten(function(*tree.unflatten(leaves)))
            trees.append(result_tree)
            return results

        serialised, result_tree = jax.export.export(jax.jit(flat))(*leaves).serialize(), trees[0]
        with contextlib.suppress(InputError, OSError), atomic_path(path) as temporary:
            temporary.write_bytes(zlib.compress(pickle.dumps((serialised, result_tree))))
    return jax.jit(jax.export.deserialize(serialised).call), result_tree
