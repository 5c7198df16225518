"""A running differentiator for a plain Python loop, one sample or one chunk at a time."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from hdiff_jax._core.arguments import real
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.precision import in_float64
from hdiff_jax._signals.design.design import Design, as_design, rules_of
from hdiff_jax._signals.samples import as_samples
from hdiff_jax._signals.step.law import PYTHON, plain_law
from hdiff_jax._signals.step.step import (
    Rules,
    State,
    advance,
    at_rest,
    checked_dt,
    checked_known,
    estimates,
)
from hdiff_jax._signals.step.tracking import STATUSES

from .traced import JAX, as_one_kernel, on_cpu

# Every length runs in blocks of one of two sizes, so there are at most two compilations. The long
# one hides the cost of a call, and the short one keeps short signals cheap.
_SHORT_BLOCK, _LONG_BLOCK = 2**10, 2**16


class Stream:
    """A differentiator that keeps its own state, for a control loop or for data in chunks.

    Args:
        design: the differentiator.
        dt: the step to use when a call gives none. The default is the design's.
        method: "implicit" or "explicit", in place of the design's.
        period: for a wrapped signal, such as an angle, its period, in place of the design's.

    Attributes:
        counts: how many samples have had each `status` but "tracking".

    >>> stream = Stream(Differentiator(L=5), 0.01)
    >>> for k in range(200):
    ...     position, speed = stream.update(0.03 * k)
    >>> round(speed, 6)
    3.0
    """

    def __init__(
        self,
        design: Design | Differentiator,
        dt: float | None = None,
        *,
        method: str | None = None,
        period: float | None = None,
    ) -> None:
        self._design = design = as_design(design, method, period)
        self._rules = rules_of(design)
        self._dt = design.dt if dt is None else checked_dt(dt)
        self._law = plain_law(design.differentiator, np.finfo(float))
        self.reset()

    def __repr__(self) -> str:
        return f"Stream({self._design!r}, status={self.status!r})"

    def reset(self) -> None:
        """Forget all samples. The next one starts the differentiator."""
        self._state = at_rest(len(self._law.shape), self._rules)
        self.counts = dict.fromkeys(STATUSES[1:], 0)

    @property
    def status(self) -> str:
        """What became of the last sample. Without `Design.tracking` it is always "tracking".

        "lagging": it lay beyond the design's limit, where the gains turn linear. "skipped": it was
        taken for a glitch. "restarted": the estimate had left the samples, and was put back.
        """
        return STATUSES[int(self._state.status)]

    @property
    def bounded(self) -> bool:
        """Whether the design's ``peak_bound`` holds for the last estimate.

        It does once a moving start is over, for as long as no sample is missing, comes at another
        step than the design's, or contradicts its noise and bound. Without a moving start this is
        always False, since samples cannot show that a signal began at rest.
        """
        return bool(self._state.bounded)

    def update(
        self, sample: float | None, dt: float | None = None, known: float | None = None
    ) -> tuple[float, ...]:
        """Take one sample, ``dt`` after the last, and return the signal and its derivatives.

        NaN or None is a missing sample. ``known`` is the known part of the n-th derivative since
        the last sample; NaN counts as 0. A call that raises leaves the state as it was.
        """
        checked_known(known, self._design.known_input)
        value = math.nan if sample is None else _number("the sample", sample)
        known = None if known is None else _number("known", known)
        dt = checked_dt(self._dt if dt is None else dt)
        try:
            state = advance(PYTHON, self._law, self._rules, self._state, value, dt, known)
        except (OverflowError, ValueError):
            raise self._divergence() from None
        self._keep(state)
        if state.status and not math.isnan(value):
            self.counts[self.status] += 1
        return tuple(estimates(state, self._design.method, self._design.filter_order))

    def process(self, samples: Any, dt: Any = None, known: Any = None) -> np.ndarray:
        """Take a chunk of samples in compiled code, and return one row of estimates for each.

        ``dt`` is one step size, or for each sample the time since the one before it. ``known``
        holds, for each sample, the known part of the n-th derivative during that time.
        """
        return self._rows(samples, dt, known, self._design.order)

    @in_float64
    @on_cpu
    def _rows(self, samples: Any, dt: Any, known: Any, width: int) -> np.ndarray:
        """With tracking, the estimates are followed by the status, the miss and the first state."""
        design = self._design
        checked_known(known, design.known_input)
        columns = _columns(samples, self._dt if dt is None else dt, known)
        count, tracked = len(columns[0]), design.tracking is not None
        method, m, *numbers = self._rules
        constants = self._law, tuple(numbers)
        run = _block_runner(method, len(self._state.z), m, jax.tree.structure(constants))
        out = np.empty((count, width))
        statuses = np.zeros(count * tracked, np.uint8)
        packed, state = _packed(constants), _packed(self._state)
        pending: list[tuple[slice, Array]] = []
        for part in _blocks(count):
            block = [column[part] for column in columns]
            if part.stop > count:
                # The step ignores a row of NaN.
                block = [np.append(c, np.full(part.stop - count, np.nan)) for c in block]
            state, rows = run(packed, state, block)
            pending.append((part, rows))
            # A block is copied out while the next one runs.
            while len(pending) > (part.stop < count):
                place, ready = pending.pop(0)
                done = np.asarray(ready)[: count - place.start]
                out[place] = done[:, :width]
                if tracked:
                    statuses[place] = done[:, -3] * ~np.isnan(columns[0][place])
        self._keep(_unpacked(self._state, state.tolist()))
        for i, name in enumerate(STATUSES[1:], start=1):
            self.counts[name] += int(np.count_nonzero(statuses == i))
        return out

    def _keep(self, state: State) -> None:
        # A state that is not finite stays so, so the last one tells of every step before it.
        if not math.isfinite(sum(state.z)):
            raise self._divergence()
        self._state = state

    def _divergence(self) -> ConvergenceError:
        if self._design.method == "explicit":
            return ConvergenceError(
                "explicit Euler diverged: the step is too long for these gains; use the implicit "
                "method"
            )
        return ConvergenceError("the estimates overflowed; check that the gains are stable")


def _number(name: str, value: Any) -> float:
    if math.isinf(number := real(name, value)):
        raise InputError(f"{name} is infinite; mark a missing value with NaN")
    return number


def _columns(samples: Any, dt: Any, known: Any) -> list[np.ndarray]:
    """The samples, their steps and any known input, as checked arrays of one length."""
    samples = as_samples(samples, "samples")
    steps = as_samples(dt, "dt") if np.ndim(dt) else np.full(len(samples), checked_dt(dt))
    columns = [samples, steps] + ([] if known is None else [as_samples(known, "known")])
    if samples.ndim != 1 or any(column.shape != samples.shape for column in columns):
        shapes = zip(("samples", "dt", "known"), columns, strict=False)
        raise InputError(
            "a chunk is one-dimensional, with one dt or one for each sample; got "
            + ", ".join(f"{name} of shape {column.shape}" for name, column in shapes)
        )
    if not (steps > 0).all():
        raise InputError(f"dt must be positive, and is not at index {np.argmin(steps > 0)}")
    return columns


def _blocks(count: int) -> list[slice]:
    """Long blocks while they are full, then short ones; the last may reach past the end."""
    full = count - count % _LONG_BLOCK
    edges = [*range(0, full, _LONG_BLOCK), *range(full, count + _SHORT_BLOCK, _SHORT_BLOCK)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def _unpacked(like: Any, values: Any) -> Any:
    return jax.tree.unflatten(jax.tree.structure(like), values)


def _packed(tree: Any) -> Array:
    return jnp.asarray(np.array(jax.tree.leaves(tree), float))


@functools.cache
def _block_runner(method: str, order: int, m: int, layout: PyTreeDef) -> Callable[..., Any]:
    """The constants and the state travel as one array each: an argument adds to a call's cost.

    ``layout`` is that of the constants: the law, and the rules that are numbers.
    """

    def run(constants: Array, state: Array, block: list[Array]) -> tuple[Array, Array]:
        law, numbers = jax.tree.unflatten(layout, constants)
        rules = Rules(method, m, *numbers)

        def body(state: State, row: list[Array]) -> tuple[State, Array]:
            state = advance(JAX, law, rules, state, *row)
            more = [state.status, state.watch.miss, state.z[0]] if state.watch else []
            return state, jnp.stack(estimates(state, method, m) + more)

        blank = Rules(method, m, *jax.tree.map(lambda _: 0.0, numbers))
        last, rows = jax.lax.scan(body, _unpacked(at_rest(order, blank), state), block)
        return jnp.stack(jax.tree.leaves(last)), rows

    return as_one_kernel(run)
