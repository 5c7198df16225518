"""Our folder in the user's cache. No other folder is ever listed, read or changed."""

import importlib
import os
import stat
import sys
import zlib
from pathlib import Path

# Past this size, the entries that were written first are deleted. All commands need about 20 MB.
MAX_BYTES = 500 * 2**20
# How the names of JAX's entries and of ours end.
COMPILED, TRACED = "-cache", "-traced"

# The bytes with which Zstandard begins, and the modules that JAX would write it with.
_ZSTANDARD_START = b"\x28\xb5\x2f\xfd"
_ZSTANDARD_MODULES = ("compression.zstd", "zstandard")


def own_folder() -> Path | None:
    """The folder for this version of Python, tidied. None if it cannot be written or trusted.

    Versions are kept apart, as JAX gives an entry the same name in all but compresses it in
    different ways.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(home, "hdiff_jax")
    folder = root / sys.implementation.cache_tag
    try:
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(root):
            return None
        folder.mkdir(mode=0o700, exist_ok=True)
        _delete_cut_entries(folder)
        _delete_oldest_entries(root)
    except OSError:
        return None
    return folder


def _is_private(folder: Path) -> bool:
    """Whether a folder is this user's and closed to others. Its entries are code that will run."""
    if os.name != "posix":
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & stat.S_IWOTH


def _entries(folder: Path) -> list[tuple[Path, os.stat_result]]:
    """The entries in and below a folder, the newest first."""
    entries = []
    for path in folder.rglob("*"):
        if path.name.endswith((COMPILED, TRACED)):
            try:
                entries.append((path, path.stat()))
            except FileNotFoundError:
                continue  # Another command has just deleted it.
    return sorted(entries, key=lambda entry: entry[1].st_mtime_ns, reverse=True)


def _delete_oldest_entries(root: Path) -> None:
    total = 0
    for path, status in _entries(root):
        total += status.st_size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)


def _delete_cut_entries(folder: Path) -> None:
    """JAX does not write atomically, and never replaces an entry that a kill has cut short."""
    marker = folder / "checked"
    last_check = marker.stat().st_mtime_ns if marker.exists() else 0
    marker.touch()
    for path, status in _entries(folder):
        if status.st_mtime_ns >= last_check and path.name.endswith(COMPILED) and _is_cut(path):
            path.unlink(missing_ok=True)


def _is_cut(entry: Path) -> bool:
    """Whether an entry fails to decompress. One that no module here can read may be whole."""
    try:
        content = entry.read_bytes()
    except FileNotFoundError:
        return False
    if not content.startswith(_ZSTANDARD_START):
        try:
            return not zlib.decompress(content)
        except zlib.error:
            return True
    for name in _ZSTANDARD_MODULES:
        try:
            zstd = importlib.import_module(name)
        except ImportError:
            continue
        try:
            return not zstd.decompress(content)
        except zstd.ZstdError:
            return True
    return False
