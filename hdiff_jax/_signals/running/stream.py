"""A running differentiator for a plain Python loop, one sample or one chunk at a time.

Its state is always in Python floats. `Stream.update` runs the step on them directly, and
`Stream.process` hands them to the compiled loop of `blocks`, so the two can be mixed freely.
"""

import math
from typing import SupportsFloat

import numpy as np

from hdiff_jax._core.arguments import real
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.precision import in_float64
from hdiff_jax._signals.design.design import DesignLike, as_design, rules_of
from hdiff_jax._signals.samples import Samples, as_samples
from hdiff_jax._signals.step.law import PYTHON, plain_law
from hdiff_jax._signals.step.options import check_known, checked_dt
from hdiff_jax._signals.step.state import State, at_rest, estimates
from hdiff_jax._signals.step.step import advance
from hdiff_jax._signals.step.tracking import STATUSES, TRACKING

from .blocks import Chunk, ChunkResult, run_chunk


class Stream:
    """A differentiator that keeps its own state, for a control loop or for data in chunks.

    Args:
        design: the differentiator.
        dt: the step to use when a call gives none. The default is the design's.
        method: "implicit" or "explicit", in place of the design's.
        period: for a wrapped signal, such as an angle, its period, in place of the design's.

    Attributes:
        counts: how many samples have had each `status` but "tracking".

    >>> from hdiff_jax import Differentiator
    >>> stream = Stream(Differentiator(L=5), 0.01)
    >>> for k in range(200):
    ...     position, speed = stream.update(0.03 * k)
    >>> round(speed, 6)
    3.0
    """

    def __init__(
        self,
        design: DesignLike,
        dt: float | None = None,
        *,
        method: str | None = None,
        period: float | None = None,
    ) -> None:
        design = as_design(design, method, period)
        self._design = design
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
        self,
        sample: SupportsFloat | None,
        dt: SupportsFloat | None = None,
        known: SupportsFloat | None = None,
    ) -> tuple[float, ...]:
        """Take one sample, ``dt`` after the last, and return the signal and its derivatives.

        NaN or None is a missing sample. ``known`` is the known part of the n-th derivative since
        the last sample; NaN counts as 0. A call that raises leaves the state as it was.
        """
        check_known(given=known is not None, needed=self._design.known_input)
        value = math.nan if sample is None else _number("the sample", sample)
        known = None if known is None else _number("known", known)
        dt = checked_dt(self._dt if dt is None else dt)
        rules = self._rules
        try:
            state = advance(PYTHON, self._law, rules, self._state, value, dt, known)
        except (OverflowError, ValueError):
            # Where JAX would give infinity or NaN, Python's floats raise.
            raise self._divergence() from None
        self._keep(state)
        if state.status != TRACKING and not math.isnan(value):
            self.counts[self.status] += 1
        return tuple(map(float, estimates(state, rules.method, rules.filter_order)))

    @in_float64
    def process(
        self, samples: Samples, dt: Samples | None = None, known: Samples | None = None
    ) -> np.ndarray:
        """Take a chunk of samples in compiled code, and return one row of estimates for each.

        ``dt`` is one step size, or for each sample the time since the one before it. ``known``
        holds, for each sample, the known part of the n-th derivative during that time.
        """
        return self._run(samples, dt, known, with_misses=False).estimates

    def _run(
        self, samples: Samples, dt: Samples | None, known: Samples | None, with_misses: bool
    ) -> ChunkResult:
        check_known(given=known is not None, needed=self._design.known_input)
        chunk = _checked_chunk(samples, self._dt if dt is None else dt, known)
        result = run_chunk(self._law, self._rules, self._state, chunk, with_misses)
        self._keep(result.state)
        for status, name in enumerate(STATUSES):
            if status != TRACKING:
                self.counts[name] += int(np.count_nonzero(result.statuses == status))
        return result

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


@in_float64
def process_with_misses(
    stream: Stream, samples: np.ndarray, steps: np.ndarray, known: np.ndarray | None
) -> ChunkResult:
    """`Stream.process` for a design with tracking, with all that is recorded of each sample."""
    return stream._run(samples, steps, known, with_misses=True)


def _number(name: str, value: SupportsFloat) -> float:
    number = real(name, value)
    if math.isinf(number):
        raise InputError(f"{name} is infinite; mark a missing value with NaN")
    return number


def _checked_chunk(samples: Samples, dt: Samples | None, known: Samples | None) -> Chunk:
    """The arguments of `Stream.process` as arrays of one length."""
    samples = as_samples(samples, "samples")
    if dt is None or np.asarray(dt).ndim == 0:
        steps = np.full(len(samples), checked_dt(dt))
    else:
        steps = as_samples(dt, "dt")
    chunk = Chunk(samples, steps, None if known is None else as_samples(known, "known"))
    shapes = {name: column.shape for name, column in chunk._asdict().items() if column is not None}
    if samples.ndim != 1 or any(shape != samples.shape for shape in shapes.values()):
        raise InputError(
            "a chunk is one-dimensional, with one dt or one for each sample; got "
            + ", ".join(f"{name} of shape {shape}" for name, shape in shapes.items())
        )
    if not (steps > 0).all():
        raise InputError(f"dt must be positive, and is not at index {np.argmin(steps > 0)}")
    return chunk
