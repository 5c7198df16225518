"""The processes that share a sweep.

They take chunks from one counter, so a fast machine takes more, and hand the results to process
0, which alone writes files. All of it goes through the key-value store of ``jax.distributed``:
they need no shared disk and no collectives, and their devices need not be alike.
"""

import itertools
import json
import time
from collections.abc import Callable
from typing import Any, Self

import jax

from hdiff_jax._core.exceptions import ConvergenceError, InputError

from .folder import difference
from .table import Rows, Table, packed, unpacked

# Seconds between two looks at the other processes: short beside a chunk, and no load.
POLL = 0.05

# All processes run the same sweeps in the same order, so this count names a sweep.
_sweeps = itertools.count()


class ProcessGroup:
    """One process, alone."""

    size, leads = 1, True

    def __init__(self) -> None:
        self._taken = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        """Pass an error on to the others."""

    def agree(self, identity: dict[str, Any]) -> None:
        """Wait for all, and refuse to go on unless they run the same sweep."""

    def share(self, table: Table, stage: str) -> None:
        """Give every process the leader's rows."""

    def take(self, count: int) -> int:
        """The first of ``count`` places in the queue that no other process gets."""
        self._taken += count
        return self._taken - count

    def gather(self, finished: list[Rows]) -> list[Rows]:
        """Hand in chunks. The leader gets its own and the others', and they get none."""
        return finished


class _Distributed(ProcessGroup):
    def __init__(self) -> None:
        # JAX has no public name for the client; its own checkpointing reaches it this way.
        from jax._src.distributed import global_state

        self.store: Any = global_state.client
        self.size, self.rank = jax.process_count(), jax.process_index()
        self.leads = self.rank == 0
        self.root = f"hdiff_jax/sweep{next(_sweeps)}"

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if error is not None and not self._read("stop"):
            cause = "interrupted" if isinstance(error, KeyboardInterrupt) else str(error)
            stop = [
                isinstance(error, InputError),
                f"process {self.rank} stopped: {cause or kind.__name__}",
            ]
            self._write(f"stop/{self.rank}", json.dumps(stop).encode())

    def _write(self, key: str, data: bytes) -> None:
        self.store.key_value_set_bytes(f"{self.root}/{key}", data)

    def _read(self, folder: str) -> dict[str, bytes]:
        return dict(self.store.key_value_dir_get_bytes(f"{self.root}/{folder}/"))

    def _add(self, counter: str, count: int) -> int:
        return self.store.key_value_increment(f"{self.root}/{counter}", count)

    def _check(self) -> None:
        for data in self._read("stop").values():
            bad_input, message = json.loads(data)
            raise (InputError if bad_input else ConvergenceError)(message)

    def _wait(self, ready: Callable[[], Any]) -> Any:
        # The store's own waiting would be deaf to Ctrl-C and to another process's error.
        while not (answer := ready()):
            self._check()
            time.sleep(POLL)
        return answer

    def agree(self, identity: dict[str, Any]) -> None:
        if self.leads:
            self._write("identity/0", json.dumps(identity).encode())
        leaders = json.loads(*self._wait(lambda: self._read("identity")).values())
        if leaders != identity:
            raise InputError(
                f"process 0 runs a different sweep: {difference(leaders, identity)}. Give every "
                "process the same parameters"
            )
        self._add("agreed", 1)
        self._wait(lambda: self._add("agreed", 0) == self.size)

    def share(self, table: Table, stage: str) -> None:
        if self.leads:
            for number, rows in enumerate(table.blocks()):
                self._write(f"{stage}/{number}", packed(rows))
            self._add(f"{stage}-shared", 1)
            return
        self._wait(lambda: self._add(f"{stage}-shared", 0))
        for data in self._read(stage).values():
            table.fill(unpacked(data))
        if self._add(f"{stage}-read", 1) == self.size - 1:
            self.store.key_value_delete(f"{self.root}/{stage}/")

    def take(self, count: int) -> int:
        return self._add("taken", count) - count

    def gather(self, finished: list[Rows]) -> list[Rows]:
        self._check()
        if not self.leads:
            for rows in finished:
                self._write(f"chunks/{rows['index'][0]}", packed(rows))
            return []
        arrived = self._read("chunks")
        for key in arrived:
            self.store.key_value_delete(key)
        return finished + [unpacked(data) for data in arrived.values()]


def process_group() -> ProcessGroup:
    """The processes of ``jax.distributed``, if that has been started, for one sweep."""
    several = jax.distributed.is_initialized() and jax.process_count() > 1
    return _Distributed() if several else ProcessGroup()
