"""The step on a chunk of samples, in compiled code.

JAX compiles anew for each length of an array. So a chunk is cut into blocks of one of two sizes,
and its last block is padded with rows that the step ignores. The gains and the thresholds are
arguments of the compiled function, which therefore serves all designs of one structure.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from hdiff_jax._core.types import Numbers
from hdiff_jax._signals.step.law import Law
from hdiff_jax._signals.step.scalars import Record, Scalar
from hdiff_jax._signals.step.state import Rules, State, at_rest, estimates
from hdiff_jax._signals.step.step import advance

from .kernel import as_one_kernel, on_cpu
from .traced import JAX

# The short block keeps short signals cheap.
_SHORT_BLOCK = 2**10

# The long one hides the cost of a call.
_LONG_BLOCK = 2**16

# The compiled function gives one row for each sample: the estimates and, with tracking, these.
_STATUS, _MISS, _FIRST_STATE = range(-3, 0)


class Chunk(NamedTuple):
    """Consecutive samples. Each array has the shape (time,)."""

    samples: np.ndarray  # NaN where missing
    dt: np.ndarray  # the time since the sample before
    known: np.ndarray | None  # the known input during that time


class ChunkResult(NamedTuple):
    """What the step made of a chunk. An array that was not recorded is empty."""

    state: State  # after the last sample, in Python floats
    estimates: np.ndarray  # (time, order)
    statuses: np.ndarray  # (time,), with tracking; `TRACKING` at a missing sample
    misses: np.ndarray  # (time,), if asked for: the prediction less the sample
    first_states: np.ndarray  # (time,), if asked for: z[0] after the correction


@on_cpu
def run_chunk(law: Law, rules: Rules, state: State, chunk: Chunk, with_misses: bool) -> ChunkResult:
    """Run from ``state`` through ``chunk``. Call it in float64; ``with_misses`` needs tracking."""
    count = len(chunk.samples)
    order = len(state.z) - rules.filter_order
    tracked = rules.tracking is not None
    found = np.empty((count, order))
    statuses = np.zeros(count if tracked else 0, np.uint8)
    misses = np.empty(count if with_misses else 0)
    first_states = np.empty_like(misses)

    def copy_out(part: slice, block_rows: Array) -> None:
        rows = np.asarray(block_rows)[: count - part.start]
        found[part] = rows[:, :order]
        if tracked:
            statuses[part] = rows[:, _STATUS] * ~np.isnan(chunk.samples[part])
        if with_misses:
            misses[part] = rows[:, _MISS]
            first_states[part] = rows[:, _FIRST_STATE]

    # Of the rules, only these two are no numbers that can be traced.
    method, filter_order, *numbers = rules
    constants = (law, tuple(numbers))
    run = _block_runner(method, filter_order, len(state.z), jax.tree.structure(constants))
    packed_constants = _packed(constants)
    packed_state = _packed(state)

    # A call returns at once, so each block is copied out while the next one runs.
    running: collections.deque[tuple[slice, Array]] = collections.deque()
    for part in _blocks(count):
        packed_state, rows = run(packed_constants, packed_state, _padded(chunk, part))
        running.append((part, rows))
        if len(running) > 1:
            copy_out(*running.popleft())
    if running:
        copy_out(*running.popleft())
    last = _unpacked(state, packed_state.tolist())
    return ChunkResult(last, found, statuses, misses, first_states)


def _blocks(count: int) -> list[slice]:
    """Long blocks while they are full, then short ones; the last may reach past the end."""
    full = count - count % _LONG_BLOCK
    edges = [*range(0, full, _LONG_BLOCK), *range(full, count + _SHORT_BLOCK, _SHORT_BLOCK)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def _padded(chunk: Chunk, part: slice) -> list[np.ndarray]:
    """The columns of one block. Past the end they are NaN, and the step ignores such a row."""
    block = [column[part] for column in chunk if column is not None]
    lacking = part.stop - len(chunk.samples)
    if lacking <= 0:
        return block
    return [np.append(column, np.full(lacking, np.nan)) for column in block]


def _packed(record: Record) -> Array:
    """All numbers of ``record`` as one array: each argument adds to the cost of a call."""
    return jnp.asarray(np.array(jax.tree.leaves(record), float))


def _unpacked(like: Record, values: Iterable[Scalar]) -> Record:
    return jax.tree.unflatten(jax.tree.structure(like), values)


@functools.cache
def _block_runner(
    method: str, filter_order: int, states: int, layout: PyTreeDef
) -> Callable[[Array, Array, Sequence[Numbers]], tuple[Array, Array]]:
    """The compiled function (constants, state, block) → (state, rows), on packed arrays.

    ``layout`` is that of the constants: the law, and the rules that are numbers.
    """

    def run(constants: Array, state: Array, block: Sequence[Numbers]) -> tuple[Array, Array]:
        law, numbers = jax.tree.unflatten(layout, constants)
        rules = Rules(method, filter_order, *numbers)

        def step(state: State, columns: Sequence[Array]) -> tuple[State, Array]:
            state = advance(JAX, law, rules, state, *columns)
            row = estimates(state, method, filter_order)
            if state.watch is not None:
                row += [state.status, state.watch.miss, state.z[0]]
            return state, jnp.stack(row)

        # `at_rest` gives the structure of a state. It cannot take traced rules, so it gets zeros.
        blank_rules = Rules(method, filter_order, *jax.tree.map(lambda _: 0.0, numbers))
        first = _unpacked(at_rest(states, blank_rules), state)
        last, rows = jax.lax.scan(step, first, [jnp.asarray(column) for column in block])
        return jnp.stack(jax.tree.leaves(last)), rows

    return as_one_kernel(run)
