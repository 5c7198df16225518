"""The resume folder beside a sweep's table, which keeps every finished chunk.

It holds:

- ``sweep.json``, the *manifest*, with the format's version and the sweep's ``identity``;
- a ``chunk-N.json.gz`` for each chunk, where N is the number of its first point;
- ``finished``, once the table has been written;
- ``lock``, which the running sweep holds.

Every file is written atomically, so a sweep may be killed at any moment.
"""

import contextlib
import json
import zlib
from collections.abc import Iterator
from pathlib import Path

import filelock
import xarray

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import PathLike, as_path, atomic_path, check_writable, write_text

from .identity import Identity, difference
from .table import PointResults, SweepTable, write_csv

FORMAT_VERSION = 1

_CHUNKS = "chunk-*.json.gz"
# What `atomic_path` leaves behind if its process is killed.
_HALF_WRITTEN = ".hdiff-*"
# What reading a damaged chunk can raise: in the file, in gzip, in JSON, or in its contents.
_DAMAGE = (OSError, EOFError, zlib.error, ValueError, LookupError, TypeError)

_REMEDY = "Choose another output, or replace it with --overwrite (overwrite=True)"


class ResumeFolder:
    """The folder ``OUT.resume`` of the table ``out``."""

    def __init__(self, out: PathLike) -> None:
        check_writable(out)
        self.out = as_path(out)
        # All links to one table share one folder, and so one lock.
        table = self.out.resolve() if self.out.is_symlink() else self.out
        self.path = Path(f"{table}.resume")
        self.manifest = self.path / "sweep.json"
        self.finished = self.path / "finished"

    @contextlib.contextmanager
    def claimed(self, identity: Identity, overwrite: bool) -> Iterator[None]:
        """Hold the folder for this sweep alone, or refuse and change nothing."""
        with contextlib.ExitStack() as stack:
            try:
                if not overwrite:
                    self._refuse_foreign_table()
                self.path.mkdir(exist_ok=True)
                stack.enter_context(filelock.FileLock(self.path / "lock", timeout=0))
                if not self._holds(identity, overwrite):
                    self._start_afresh(identity)
                self._remove(_HALF_WRITTEN)
            except filelock.Timeout:
                raise InputError(
                    f"another sweep is writing {self.out} now; let it end, or choose another output"
                ) from None
            except OSError as error:
                raise InputError(f"cannot use the folder {self.path}: {error.strerror}") from error
            yield

    def _refuse_foreign_table(self) -> None:
        has_content = self.out.exists() and self.out.stat().st_size > 0
        if has_content and not self.manifest.exists():
            raise InputError(
                f"{self.out} exists, and no folder {self.path.name} shows that it is this "
                f"sweep's. {_REMEDY}"
            )

    def _start_afresh(self, identity: Identity) -> None:
        # The old manifest goes first and the new one comes last. So after an interruption, neither
        # stands beside the other's chunks.
        self._remove(self.manifest.name, self.finished.name, _CHUNKS)
        content = {"format_version": FORMAT_VERSION, "sweep": identity}
        write_text(self.manifest, json.dumps(content, indent=2) + "\n")

    def _holds(self, identity: Identity, overwrite: bool) -> bool:
        """Whether the folder is this sweep's. Raises if it is another's that is still wanted."""
        if not self.manifest.exists():
            return False
        try:
            content = json.loads(self.manifest.read_bytes())
            version = content["format_version"]
            if version != FORMAT_VERSION:
                fault = f"has format version {version}, and this release reads {FORMAT_VERSION}"
            elif content["sweep"] == identity:
                return True
            else:
                fault = f"belongs to a different sweep: {difference(content['sweep'], identity)}"
        except (ValueError, KeyError, TypeError):
            fault = "has a damaged sweep.json"
        # Whoever deletes a finished table is done with its sweep.
        if overwrite or (self.finished.exists() and not self.out.exists()):
            return False
        raise InputError(f"{self.path}, the resume folder of {self.out.name}, {fault}. {_REMEDY}")

    def _remove(self, *patterns: str) -> None:
        for pattern in patterns:
            for path in self.path.glob(pattern):
                path.unlink()

    def restore(self, table: SweepTable) -> None:
        """Enter the chunks that were kept. The points of a damaged one are computed again."""
        for path in self.path.glob(_CHUNKS):
            with contextlib.suppress(*_DAMAGE):
                table.fill(PointResults.unpacked(path.read_bytes()))

    def keep(self, chunk: PointResults) -> None:
        """Write one chunk."""
        with self._writing(self.path / f"chunk-{chunk.numbers[0]:08d}.json.gz") as path:
            path.write_bytes(chunk.packed())

    def finish(self, result: xarray.Dataset, progress: bool) -> None:
        """Write the table."""
        with self._writing(self.out) as path, path.open("w", encoding="utf-8", newline="") as file:
            write_csv(result, file, progress)
        with self._writing(self.finished) as path:
            path.touch()

    @contextlib.contextmanager
    def _writing(self, target: Path) -> Iterator[Path]:
        """`atomic_path`, whose error also says that no finished point is lost."""
        try:
            with atomic_path(target) as path:
                yield path
        except InputError as error:
            raise InputError(
                f"{error}. The finished points are kept in {self.path}: mend that, and run the "
                "same sweep again"
            ) from error
