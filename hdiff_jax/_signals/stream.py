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

from .._differentiator import Differentiator
from .._errors import ConvergenceError, InputError
from .._precision import in_float64
from .design_file import Design, as_design
from .samples import as_samples
from .step import (
    MAX_NEWTON_STEPS,
    Arithmetic,
    Law,
    State,
    advance,
    at_rest,
    checked_dt,
    checked_options,
    estimates,
    first_guess,
    make_law,
    newton_step,
    plain_law,
)
from .traced import JAX, as_one_kernel

# Every length runs in blocks of one of two sizes, so there are at most two compilations. The long
# one hides the cost of a call, and the short one keeps short signals cheap.
_SHORT_BLOCK, _LONG_BLOCK = 2**10, 2**16


def _root(law: Law, c: float) -> float:
    v = first_guess(_PYTHON, law, c)
    for _ in range(MAX_NEWTON_STEPS):
        v, moving = newton_step(_PYTHON, law, c, v)
        if not moving:
            break
    return v


_PYTHON = Arithmetic(math.exp, math.log, min, max, lambda c, a, b: a if c else b, round, _root)


class Stream:
    """A differentiator that keeps its own state, for a control loop or for data in chunks.

    Args:
        design: the differentiator.
        dt: the step to use when a call gives none. The default is the design's.
        method: "implicit", or the paper's "explicit" Euler, which needs a small step.
        period: for a wrapped signal, such as an angle, its period.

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
        method: str = "implicit",
        period: float | None = None,
    ) -> None:
        design = as_design(design)
        self._period = checked_options(method, period)
        self._method = method
        self._dt = design.dt if dt is None else checked_dt(dt)
        self._law = plain_law(design.differentiator, np.finfo(float))
        self.reset()

    def reset(self) -> None:
        """Forget all samples. The next one starts the differentiator at rest."""
        self._state = at_rest(len(self._law.shape))

    def update(self, sample: float | None, dt: float | None = None) -> tuple[float, ...]:
        """Take one sample, ``dt`` after the last, and return the signal and its derivatives.

        NaN or None is a missing sample. A call that raises leaves the state as it was.
        """
        try:
            value = math.nan if sample is None else float(sample)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"the sample must be one number, got {sample!r}") from None
        if math.isinf(value):
            raise InputError("the sample is infinite; mark a missing sample with NaN or None")
        dt = checked_dt(self._dt if dt is None else dt)
        try:
            state = advance(_PYTHON, self._law, self._state, value, dt, self._method, self._period)
        except (OverflowError, ValueError):
            raise self._divergence() from None
        self._keep(state)
        return tuple(estimates(state, self._method))

    @in_float64
    def process(self, samples: Any, dt: Any = None) -> np.ndarray:
        """Take a chunk of samples in compiled code, and return one row of estimates for each.

        ``dt`` is one step size, or for each sample the time since the one before it.
        """
        samples = as_samples(samples, "samples")
        dt = self._dt if dt is None else dt
        steps = as_samples(dt, "dt") if np.ndim(dt) else np.full(len(samples), checked_dt(dt))
        if samples.ndim != 1 or steps.shape != samples.shape:
            raise InputError(
                "a chunk is one-dimensional, with one dt or one for each sample; got samples of "
                f"shape {samples.shape} and dt of shape {steps.shape}"
            )
        if not (steps > 0).all():
            raise InputError(f"dt must be positive, and is not at index {np.argmin(steps > 0)}")
        run = _block_runner(self._method, len(self._state.z))
        out = np.empty((len(samples), len(self._state.z)))
        law, state = (jnp.asarray(np.hstack(part)) for part in (self._law, self._state))
        pending: list[tuple[np.ndarray, Array]] = []
        for part in _blocks(len(samples)):
            block = [samples[part], steps[part]]
            if part.stop > len(samples):
                # The step ignores a row of NaN.
                block = [np.append(c, np.full(part.stop - len(samples), np.nan)) for c in block]
            state, rows = run(law, state, *block, self._period)
            pending.append((out[part], rows))
            # A block is copied out while the next one runs.
            while len(pending) > (part.stop < len(samples)):
                place, ready = pending.pop(0)
                place[:] = np.asarray(ready)[: len(place)]
        self._keep(_unpacked(self._state, state.tolist()))
        return out

    def _keep(self, state: State) -> None:
        # A state that is not finite stays so, so the last one tells of every step before it.
        if not math.isfinite(sum(state.z)):
            raise self._divergence()
        self._state = state

    def _divergence(self) -> ConvergenceError:
        if self._method == "explicit":
            return ConvergenceError(
                "explicit Euler diverged: the step is too long for these gains; use the implicit "
                "method"
            )
        return ConvergenceError("the estimates overflowed; check that the gains are stable")


def _blocks(count: int) -> list[slice]:
    """Long blocks while they are full, then short ones; the last may reach past the end."""
    full = count - count % _LONG_BLOCK
    edges = [*range(0, full, _LONG_BLOCK), *range(full, count + _SHORT_BLOCK, _SHORT_BLOCK)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def _unpacked(like: Any, values: Any) -> Any:
    return jax.tree.unflatten(jax.tree.structure(like), values)


@functools.cache
def _block_runner(method: str, order: int) -> Callable[..., tuple[Array, Array]]:
    """The law and the state travel as one array each: every argument adds to a call's cost."""
    some_law = make_law(0.0, [0.0] * order, math.exp, np.finfo(float))

    def run(
        law: Array, state: Array, samples: Array, steps: Array, period: Any
    ) -> tuple[Array, Array]:
        constants = _unpacked(some_law, law)

        def body(state: State, row: tuple[Array, Array]) -> tuple[State, Array]:
            state = advance(JAX, constants, state, *row, method, period)
            return state, jnp.stack(estimates(state, method))

        last, rows = jax.lax.scan(body, _unpacked(at_rest(order), state), (samples, steps))
        return jnp.stack(jax.tree.leaves(last)), rows

    return as_one_kernel(run)
