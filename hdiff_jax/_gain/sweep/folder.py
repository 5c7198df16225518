"""The resume folder beside a sweep's table, which keeps every finished chunk.

It holds ``sweep.json``, which says what the sweep is; a ``chunk-N.json.gz`` for each chunk;
``finished``, once the table has been written; and ``lock``. Every file is written atomically.
"""

import contextlib
import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import xarray

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import PathLike, as_path, atomic_path, check_writable, write_text

from .table import Rows, Table, packed, unpacked, write_csv

FORMAT_VERSION = 1

_REMEDY = "Choose another output, or replace it with --overwrite (overwrite=True)"


def difference(old: dict[str, Any], new: dict[str, Any]) -> str:
    """In words, how the `identity` of one sweep differs from another's."""

    def shown(value: Any) -> str:
        if isinstance(value, dict):
            return "{count} values from {first} to {last}".format_map(value)
        return "not set" if value is None else str(value)

    before, after = old["storage"], new["storage"]
    if before["name"] != after["name"]:
        return f"its storage family is {before['name']}, not {after['name']}"
    if old.get("system") != new.get("system"):
        return "its system is another one, or was traced by another version of JAX"
    old, new = (x | x["parameters"] | {"parameters": None, "storage": None} for x in (old, new))
    # What is tuned explains other differences, and other differences explain those of the axes.
    for name in sorted(old | new, key=lambda name: (name != "free", name == "axes")):
        if old.get(name) != new.get(name):
            was, now = shown(old.get(name)), shown(new.get(name))
            label = {"free": "what it tunes", "axes": "the order of its axes"}.get(name)
            change = "has other values" if was == now else f"is {was}, not {now}"
            return f"{label or f'its {name}'} {change}"
    return "its storage function is another one, or was traced by another version of JAX"


class Folder:
    """The folder ``OUT.resume`` of the table ``out``."""

    def __init__(self, out: PathLike) -> None:
        check_writable(out)
        self.out = as_path(out)
        self.path = Path(f"{self.out.resolve() if self.out.is_symlink() else self.out}.resume")
        self.manifest, self.finished = self.path / "sweep.json", self.path / "finished"

    @contextlib.contextmanager
    def claimed(self, identity: dict[str, Any], overwrite: bool) -> Iterator[None]:
        """Hold the folder for this sweep alone, or refuse and change nothing."""
        with contextlib.ExitStack() as stack:
            try:
                foreign = self.out.exists() and self.out.stat().st_size > 0
                if foreign and not self.manifest.exists() and not overwrite:
                    raise InputError(
                        f"{self.out} exists, and no folder {self.path.name} shows that it is this "
                        f"sweep's. {_REMEDY}"
                    )
                self.path.mkdir(exist_ok=True)
                stack.enter_context(filelock.FileLock(self.path / "lock", timeout=0))
                if not self._holds(identity, overwrite):
                    # The manifest comes last, so that it never stands beside another's chunks.
                    self._remove("sweep.json", "finished", "chunk-*.json.gz")
                    content = {"format_version": FORMAT_VERSION, "sweep": identity}
                    write_text(self.manifest, json.dumps(content, indent=2) + "\n")
                self._remove(".hdiff-*")
            except filelock.Timeout:
                raise InputError(
                    f"another sweep is writing {self.out} now; let it end, or choose another output"
                ) from None
            except OSError as error:
                raise InputError(f"cannot use the folder {self.path}: {error.strerror}") from error
            yield

    def _holds(self, identity: dict[str, Any], overwrite: bool) -> bool:
        """Whether the folder is this sweep's. Raises if it is another's that is still wanted."""
        if not self.manifest.exists():
            return False
        try:
            content = json.loads(self.manifest.read_bytes())
            if (version := content["format_version"]) != FORMAT_VERSION:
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

    def restore(self, table: Table) -> None:
        """Enter the chunks that were kept. The points of a damaged one are computed again."""
        for path in self.path.glob("chunk-*.json.gz"):
            with contextlib.suppress(
                OSError, EOFError, zlib.error, ValueError, LookupError, TypeError
            ):
                table.fill(unpacked(path.read_bytes()))

    def keep(self, rows: Rows) -> None:
        """Write one chunk, named after its first point."""
        with self._writing(self.path / f"chunk-{rows['index'][0]:08d}.json.gz") as path:
            path.write_bytes(packed(rows))

    def finish(self, result: xarray.Dataset, progress: bool) -> None:
        """Write the table."""
        with self._writing(self.out) as path, path.open("w", encoding="utf-8", newline="") as file:
            write_csv(result, file, progress)
        with self._writing(self.finished) as path:
            path.touch()

    @contextlib.contextmanager
    def _writing(self, target: Path) -> Iterator[Path]:
        try:
            with atomic_path(target) as path:
                yield path
        except InputError as error:
            raise InputError(
                f"{error}. The finished points are kept in {self.path}: mend that, and run the "
                "same sweep again"
            ) from error
