"""Writing files so that a failure leaves the old content in place."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ._errors import InputError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """A user's path, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"expected the path of a file, got {path!r:.60}")
    return Path(os.path.expanduser(path))


def check_writable(path: PathLike, *others: PathLike | None) -> None:
    """Refuse, before any long work, a path that cannot be written or is one of ``others``."""
    target = as_path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder; give a file name")
    if target.exists() and not target.is_file():
        raise InputError(f"{target} is not a regular file; give a file name")
    if not target.parent.is_dir():
        raise InputError(f"the folder {target.parent} does not exist; create it first")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"the folder {target.parent} is not writable; choose another")
    for other in (as_path(other) for other in others if other is not None):
        both_exist = target.exists() and other.exists()
        if target.samefile(other) if both_exist else target.resolve() == other.resolve():
            raise InputError(f"writing {target} would overwrite {other}; choose another name")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A temporary path with the same suffix, which replaces ``path`` when the block succeeds."""
    check_writable(path)
    target = as_path(path).resolve()
    temporary = target.with_name(f".hdiff-{secrets.token_hex(6)}{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")
