"""Finding the signal and keeping it: a growing memory, a gate for outliers, and linear gains.

The polynomial of least squares through the last c samples obeys the implicit step too, with the
terms Cᵢ/((c − 1)…(c − i)) in P, where Cᵢ = binom(n, i)·(n + i − 1)!/(n − 1)!. While c is finite
each state takes the larger of that correction and the homogeneous one. Everything else is decided
by the miss, the prediction less the sample: up to `Tracking.limit`, nothing happens.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from hdiff_jax._core.arguments import positive
from hdiff_jax._core.differentiator import Differentiator

from .law import Arithmetic, shares

STATUSES = ("tracking", "lagging", "skipped", "restarted")
TRACKING, LAGGING, SKIPPED, RESTARTED = range(4)

# So many outliers in a row are glitches. One more, and the samples are believed.
MAX_SKIPPED = 2

# The gate stays this far above recent misses, so that it follows a noise or a motion far larger
# than the design's. It doubles at an outlier, and takes 11 samples to halve.
GATE_MARGIN, GATE_DECAY = 3.0, 15 / 16

# The growing memory ends at this multiple of the length that matches the design's bandwidth, where
# its gains have ceased to matter.
_MEMORIES = 4.0


class Tracking(NamedTuple):
    """The thresholds with which a design finds its signal and keeps it.

    Attributes:
        limit: the largest miss, between a sample and its prediction, that is normal. Up to it, the
            step is that of the differentiator alone.
        usual: the usual miss, about the noise; with filtering, its m-fold integral. Beyond the
            limit the step turns linear, with the gains that it has here.
        memory: for how long after a start the gains are at least those of least squares.
        from_rest: whether to start at rest, as the peak bound assumes, and keep the growing memory
            for restarts.

    >>> round(Tracking.suited(Differentiator(0, (2, 1), L=10), 0.01, limit=0.05).memory, 2)
    0.98
    """

    limit: float
    usual: float
    memory: float
    from_rest: bool = False

    @classmethod
    def suited(
        cls, differentiator: Differentiator, usual: float, *, limit: float, from_rest: bool = False
    ) -> "Tracking":
        """With a memory that suits the bandwidth of ``differentiator`` at the ``usual`` miss."""
        usual, limit = positive("usual", usual), positive("limit", limit)
        n, kappa = differentiator.order, differentiator.d / differentiator.weights[0]
        span = (math.prod(ratios(n)) / differentiator.gains[-1]) ** (1 / n) / usual**kappa
        return cls(limit, usual, float(_MEMORIES * span), from_rest)


# A growing memory at the start, and no other logic.
START_ONLY = Tracking(1e100, 1.0, 1e100)


class Watch(NamedTuple):
    """What the tracking logic remembers. All are floats."""

    count: Any  # the samples in the growing memory; infinite once it has ended
    span: Any  # the time that they cover
    gate: Any  # a larger miss is an outlier
    miss: Any  # the last one
    skipped: Any  # the glitches in a row
    status: Any


def ratios(order: int) -> list[float]:
    """Cᵢ/Cᵢ₋₁ for i = 1 … n."""
    return [(order - i + 1) * (order + i - 1) / i for i in range(1, order + 1)]


def memory_length(order: int) -> float:
    """`Tracking.memory` for a bandwidth of 1."""
    return _MEMORIES * math.prod(ratios(order)) ** (1 / order)


def first_watch(tracking: Tracking, order: int, zero: Any) -> Watch:
    """Before the first sample. The first predictions from n samples amplify noise up to 2ⁿ-fold."""
    if tracking.from_rest:
        return Watch(zero + math.inf, zero, zero + tracking.limit, zero, zero, zero)
    return Watch(zero, zero, zero + 2 ** (order - 1) * tracking.limit, zero, zero, zero)


def judge(
    ops: Arithmetic, tracking: Tracking, watch: Watch, miss: Any, times: Sequence[Any], order: int
) -> tuple[Watch, Any, Any]:
    """The next watch, whether the miss corrects the states, and whether the sample is a glitch.

    ``times`` are dt, the time since the last sample that was not missing, and the step before that.
    """
    dt, h, before = times
    # Samples much closer together than the present step leave wild derivatives, so the memory is
    # cut to half of what their time would hold. The jitter of a clock does not go so far.
    count, steps = watch.count + 1, watch.span / dt
    count = ops.where(
        (count > 2 + 1.5 * steps) & (count < math.inf), 2 + ops.round(steps / 2), count
    )
    # The first n samples only define a polynomial, and cannot contradict it.
    miss = ops.where(count > order, miss, 0)
    size = abs(miss)
    inlier, outlier = size <= watch.gate, size > watch.gate
    # Until a prediction has come true, and after a pause, the estimate is as likely to be wrong.
    doubted = outlier & (count > order + 1) & (h <= tracking.memory + 3 * before)
    skipped = doubted & (watch.skipped < MAX_SKIPPED)
    # Outliers that agree are a jump of the level, across which the derivatives are kept.
    jump = doubted & (watch.skipped >= MAX_SKIPPED) & (abs(miss - watch.miss) <= tracking.limit)
    lost = ops.where(skipped | jump, False, outlier)
    count = ops.where(
        lost, 1, ops.where((count - order - 1) * dt > tracking.memory, math.inf, count)
    )
    gate = ops.maximum(ops.maximum(GATE_DECAY * watch.gate, GATE_MARGIN * size), tracking.limit)
    status = ops.where((size > tracking.limit) & (count == math.inf), LAGGING, TRACKING)
    status = ops.where(outlier, ops.where(skipped, SKIPPED, RESTARTED), status)
    gate = ops.where(outlier, watch.gate * ops.where(jump, 0.5**MAX_SKIPPED, 2), gate)
    run = ops.where(skipped, watch.skipped + 1, 0)
    span = ops.where((count > 1) & (count < math.inf), watch.span + h, 0)
    return Watch(count, span, gate, miss, run, status), inlier & (count > 1), skipped


def held(ops: Arithmetic, tracking: Tracking, watch: Watch, kappa: Any, miss: Any) -> Any:
    """The miss that sets the gains. For d < 0 they would fall just when they are needed most.

    The gate tells whether any recent miss was beyond the limit, so the gains do not chatter.
    """
    linear = (watch.gate > GATE_MARGIN * tracking.limit) & (kappa < 0)
    return ops.where(linear, tracking.usual, miss)


def with_memory(ops: Arithmetic, own: Sequence[Any], count: Any) -> list[Any]:
    """The shares of `correction`, raised to those of least squares on ``count`` samples."""
    n = len(own)
    fitting = (count > n) & (count < math.inf)
    c, term, terms = ops.where(fitting, count, n + 1), ops.where(fitting, 1, 0), []
    for i, ratio in enumerate(ratios(n), start=1):
        term = term * ratio / (c - i)
        terms.append(term)
    # Up to n samples are interpolated, by a polynomial of the lowest degree.
    exact = [math.inf, *(ops.where(i < count, 1, 0) for i in range(1, n))]
    rows = zip(exact, own, shares(terms), strict=True)
    return [ops.where(count <= n, whole, ops.maximum(*pair)) for whole, *pair in rows]
