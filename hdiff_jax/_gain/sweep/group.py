"""The processes that share a sweep.

They take chunks from one counter, so a fast machine takes more, and hand the results to process
0, the *leader*, which alone writes files. All of it goes through the key-value store of
``jax.distributed``: they need no shared disk and no collectives, and their devices may differ.
"""

import itertools
import json
import time
from collections.abc import Callable
from types import TracebackType
from typing import Self

import jax

from hdiff_jax._core.exceptions import ConvergenceError, InputError

from .identity import Identity, difference
from .table import PointResults, SweepTable

# Seconds between two looks at the other processes: short beside a chunk, and no load.
POLL = 0.05

# All processes run the same sweeps in the same order, so this count names a sweep.
_sweeps = itertools.count()


class ProcessGroup:
    """The interface of a group, and the group of one process alone.

    Attributes:
        size: the number of processes.
        leads: whether this one is the leader.
    """

    size = 1
    leads = True

    def __init__(self) -> None:
        self._taken = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is not None:
            self._announce(error)

    def _announce(self, error: BaseException) -> None:
        """Make the others stop with this error too."""

    def agree(self, identity: Identity) -> None:
        """Wait for all, and refuse to go on unless they run the same sweep."""

    def share(self, table: SweepTable, stage: str) -> None:
        """Give every process the leader's results. Each call needs a ``stage`` of its own."""

    def take(self, count: int) -> int:
        """The first of ``count`` places in the queue that no other process gets."""
        self._taken += count
        return self._taken - count

    def gather(self, finished: list[PointResults]) -> list[PointResults]:
        """Hand in chunks. The leader gets its own and the others', and they get none."""
        return finished


class _Distributed(ProcessGroup):
    """The processes of ``jax.distributed``. Under the sweep's root, the store holds:

    - ``identity/0``: the leader's identity, and the counter ``agreed``;
    - ``STAGE/N``: the blocks of the leader's table, and the counters ``STAGE-shared`` and
      ``STAGE-read``;
    - the counter ``taken``: the places in the queue that have been handed out;
    - ``chunks/N``: results that the leader has yet to collect;
    - ``stop/RANK``: why a process has stopped.
    """

    def __init__(self) -> None:
        # JAX has no public name for the client; its own checkpointing reaches it this way.
        from jax._src.distributed import global_state

        assert global_state.client is not None
        self._store = global_state.client
        self._root = f"hdiff_jax/sweep{next(_sweeps)}"
        self._rank = jax.process_index()
        self.size = jax.process_count()
        self.leads = self._rank == 0

    def _announce(self, error: BaseException) -> None:
        if self._read("stop"):
            return  # This process stops because another one has.
        cause = "interrupted" if isinstance(error, KeyboardInterrupt) else str(error)
        message = f"process {self._rank} stopped: {cause or type(error).__name__}"
        is_bad_input = isinstance(error, InputError)
        self._write(f"stop/{self._rank}", json.dumps([is_bad_input, message]).encode())

    def agree(self, identity: Identity) -> None:
        if self.leads:
            self._write("identity/0", json.dumps(identity).encode())
        self._wait(lambda: bool(self._read("identity")))
        (stored,) = self._read("identity").values()
        leaders = json.loads(stored)
        if leaders != identity:
            raise InputError(
                f"process 0 runs a different sweep: {difference(leaders, identity)}. Give every "
                "process the same parameters"
            )
        self._add("agreed", 1)
        self._wait(lambda: self._count("agreed") == self.size)

    def share(self, table: SweepTable, stage: str) -> None:
        if self.leads:
            for number, block in enumerate(table.blocks()):
                self._write(f"{stage}/{number}", block.packed())
            self._add(f"{stage}-shared", 1)
            return
        self._wait(lambda: self._count(f"{stage}-shared") > 0)
        for data in self._read(stage).values():
            table.fill(PointResults.unpacked(data))
        is_last_reader = self._add(f"{stage}-read", 1) == self.size - 1
        if is_last_reader:
            self._store.key_value_delete(f"{self._root}/{stage}/")

    def take(self, count: int) -> int:
        return self._add("taken", count) - count

    def gather(self, finished: list[PointResults]) -> list[PointResults]:
        self._raise_if_stopped()
        if not self.leads:
            for chunk in finished:
                self._write(f"chunks/{chunk.numbers[0]}", chunk.packed())
            return []
        arrived = self._read("chunks")
        for key in arrived:
            self._store.key_value_delete(key)
        return finished + [PointResults.unpacked(data) for data in arrived.values()]

    def _wait(self, is_ready: Callable[[], bool]) -> None:
        # The store's own waiting would be deaf to Ctrl-C and to another process's error.
        while not is_ready():
            self._raise_if_stopped()
            time.sleep(POLL)

    def _raise_if_stopped(self) -> None:
        for data in self._read("stop").values():
            is_bad_input, message = json.loads(data)
            raise InputError(message) if is_bad_input else ConvergenceError(message)

    def _write(self, key: str, data: bytes) -> None:
        self._store.key_value_set_bytes(f"{self._root}/{key}", data)

    def _read(self, folder: str) -> dict[str, bytes]:
        """All that is under a folder, by its full key. This does not wait for anything."""
        return dict(self._store.key_value_dir_get_bytes(f"{self._root}/{folder}/"))

    def _add(self, counter: str, amount: int) -> int:
        """Raise a counter atomically, and return its new value. It starts from 0."""
        return self._store.key_value_increment(f"{self._root}/{counter}", amount)

    def _count(self, counter: str) -> int:
        return self._add(counter, 0)


def process_group() -> ProcessGroup:
    """The processes of ``jax.distributed``, if that has been started, for one sweep."""
    several = jax.distributed.is_initialized() and jax.process_count() > 1
    return _Distributed() if several else ProcessGroup()
