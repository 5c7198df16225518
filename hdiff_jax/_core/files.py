"""Users' files: reading within a limit, and writing so that a failure leaves the old content."""

import io
import os
import signal
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from .exceptions import InputError

PathLike = str | os.PathLike[str]
# What a JSON document can hold. Sequence and Mapping also admit tuples, and lists of one kind.
Json: TypeAlias = "bool | int | float | str | Sequence[Json] | Mapping[str, Json] | None"

_PICTURES = ("png", "pdf", "svg", "eps", "jpg", "jpeg")
# The files that the running command reads. Nothing is written over them.
command_inputs: list[str] = []
_temporaries: set[Path] = set()


def as_path(path: PathLike) -> Path:
    """A user's path, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"expected the path of a file, got {path!r:.60}")
    return Path(os.path.expanduser(path))


def read_bytes(path: PathLike, limit: int) -> bytes:
    """All of a file or pipe, of at most ``limit`` bytes."""
    content = io.BytesIO()
    try:
        size = as_path(path).stat().st_size
        with as_path(path).open("rb") as file:
            # A pipe has no size until it has been read.
            while size <= limit and content.write(file.read(2**20)):
                size = content.tell()
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    if size > limit:
        most = f"{limit / 2**30:g} GiB; split it" if limit >= 2**30 else f"{limit / 2**20:g} MiB"
        raise InputError(f"the file is larger than the limit of {most}")
    return content.getvalue()


def check_writable(path: PathLike, *others: PathLike | None) -> None:
    """Refuse, before any long work, a path that cannot be written or is one of ``others``."""
    target = as_path(path)
    try:
        with suppress(FileNotFoundError, NotADirectoryError):
            target.stat()
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}; choose another name") from None
    if target.is_dir():
        raise InputError(f"{target} is a folder; give a file name")
    if target.exists() and not target.is_file():
        raise InputError(f"{target} is not a regular file; give a file name")
    if not target.parent.is_dir():
        raise InputError(f"the folder {target.parent} does not exist; create it first")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"the folder {target.parent} is not writable; choose another")
    for other in (as_path(other) for other in (*others, *command_inputs) if other is not None):
        linked = target.exists() and os.path.exists(other) and target.samefile(other)
        if linked or os.path.realpath(target) == os.path.realpath(other):
            raise InputError(f"writing {target} would overwrite {other}; choose another name")


def check_picture(path: PathLike, *others: PathLike | None) -> None:
    """Refuse, before any long work, a picture that cannot be written."""
    if as_path(path).suffix[1:].lower() not in _PICTURES:
        raise InputError(f"the picture {path} must end in one of: .{', .'.join(_PICTURES)}")
    check_writable(path, *others)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A temporary file with the same suffix, which replaces ``path`` when the block succeeds.

    A file that is replaced keeps its permissions and, where that is allowed, its owner and group.
    """
    check_writable(path)
    target = as_path(path).resolve()
    try:
        old = target.stat() if target.exists() else None
        with _temporary(target.with_name(f".hdiff-{os.urandom(6).hex()}{target.suffix}")) as new:
            new.touch(0o600 if old else 0o666, exist_ok=False)
            yield new
            with new.open("rb+") as written:
                os.fsync(written.fileno())
            if old:
                # Windows has no owners, and some file systems have no permissions.
                with suppress(OSError, AttributeError):
                    os.chown(new, -1, old.st_gid)
                    os.chown(new, old.st_uid, -1)
                with suppress(OSError):
                    new.chmod(old.st_mode & 0o777)
            new.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


@contextmanager
def _temporary(path: Path) -> Iterator[Path]:
    """Remove ``path`` afterwards, even if a signal ends the process. Own handlers are kept."""
    in_main = threading.current_thread() is threading.main_thread()
    endings = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    endings = [
        number for number in endings if in_main and signal.getsignal(number) == signal.SIG_DFL
    ]
    _temporaries.add(path)
    try:
        for number in endings:
            signal.signal(number, _end)
        yield path
    finally:
        path.unlink(missing_ok=True)
        _temporaries.discard(path)
        for number in endings:
            signal.signal(number, signal.SIG_DFL)


def _end(number: int, _: object) -> None:
    for path in list(_temporaries):
        with suppress(OSError):
            path.unlink()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def write_numbers(path: PathLike, header: Iterable[str], rows: Iterable[Iterable[float]]) -> None:
    """Write a CSV file with every digit."""
    lines = [header, *(map(repr, row) for row in rows)]
    write_text(path, "".join(",".join(line) + "\n" for line in lines))


def as_cell(text: str) -> str:
    """A user's text for a CSV file. A spreadsheet would run one that starts like a formula."""
    return f"'{text}" if text.startswith(tuple("=+-@")) else text
