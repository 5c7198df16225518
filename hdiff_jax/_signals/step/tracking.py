"""Finding the signal and keeping it: a growing memory, a gate for outliers, and linear gains.

For d < 0 the gains fall as the error grows, so the plain step recovers slowly from a bad start,
and loses a signal that is much larger than it was made for. The logic here judges each sample by
its *miss*, the prediction less the sample. Up to `Tracking.limit` it does nothing.

**The growing memory** makes the start quick. The polynomial of least squares through the last c
samples obeys the implicit step too, with the terms Cᵢ/((c − 1)…(c − i)) in the P of `law`, where
Cᵢ = binom(n, i)·(n + i − 1)!/(n − 1)!. After a start, c counts the samples, and each state takes
the larger of that correction and the homogeneous one. After `Tracking.memory`, c is infinite.

**The gate** is a threshold that follows the recent misses. A miss beyond it is an outlier, and
corrects nothing. The first outliers in a row are *skipped* as glitches. One more is believed: if it
agrees with the last, the level has *jumped* and the derivatives are kept, and otherwise the signal
is *lost* and the memory starts afresh.

**Linear gains** catch up with a signal whose misses are beyond the limit, but inside the gate.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from hdiff_jax._core.arguments import positive
from hdiff_jax._core.differentiator import Differentiator

from .law import Arithmetic, shares
from .scalars import Flag, Scalar

STATUSES = ("tracking", "lagging", "skipped", "restarted")
TRACKING, LAGGING, SKIPPED, RESTARTED = range(len(STATUSES))

# So many outliers in a row are glitches. Each one more would follow a real step a sample later.
MAX_SKIPPED = 2

# The gate stays this factor above recent misses, so that it follows a noise or a motion far larger
# than the design's.
GATE_MARGIN = 3.0

# It shrinks by this factor at any other miss, and so takes 11 samples to halve.
GATE_DECAY = 15 / 16

# The growing memory ends at this multiple of the length that matches the design's bandwidth, where
# its gains have ceased to matter.
_MEMORIES = 4.0

# The templates of the exported code have the next three as plain numbers.

# The gate grows by this factor at an outlier, so that far more noise than expected is soon
# filtered and not skipped.
_GATE_GROWTH = 2

# The memory is crowded if it has this many times more samples than the present step would give in
# its time. The jitter of a clock does not go so far.
_CROWDED = 1.5

# A step is a pause if it is longer than the memory plus this many of the step before. The second
# part keeps steps that are all longer than the memory from counting as pauses.
_PAUSE_STEPS = 3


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
        usual = positive("usual", usual)
        limit = positive("limit", limit)
        n = differentiator.order
        kappa = differentiator.d / differentiator.weights[0]
        # Least squares over a time T has the last gain Cₙ/Tⁿ, and the design has kₙ·usual^(nκ).
        # They are equal at this T.
        matched = (math.prod(ratios(n)) / differentiator.gains[-1]) ** (1 / n) / usual**kappa
        return cls(limit, usual, float(_MEMORIES * matched), from_rest)


# A growing memory at the start, and no other logic: no miss or time reaches these thresholds.
START_ONLY = Tracking(limit=1e100, usual=1.0, memory=1e100)


class Watch(NamedTuple):
    """What the tracking logic remembers."""

    length: Scalar  # c, the samples in the growing memory; infinite once it has ended
    span: Scalar  # the time that they cover
    gate: Scalar  # a larger miss is an outlier
    miss: Scalar  # the last one
    skipped: Scalar  # the glitches in a row
    status: Scalar  # of the last sample, as an index into `STATUSES`


def ratios(order: int) -> list[float]:
    """Cᵢ/Cᵢ₋₁ for i = 1 … n."""
    return [(order - i + 1) * (order + i - 1) / i for i in range(1, order + 1)]


def memory_length(order: int) -> float:
    """`Tracking.memory` for a bandwidth of 1."""
    return _MEMORIES * math.prod(ratios(order)) ** (1 / order)


def first_watch(tracking: Tracking, states: int, zero: Scalar) -> Watch:
    """Before the first sample, in numbers of the type of ``zero``."""
    if tracking.from_rest:
        return settled_watch(tracking, zero)
    # The first predictions, from n samples, amplify noise up to 2ⁿ-fold.
    gate = zero + 2 ** (states - 1) * tracking.limit
    return Watch(length=zero, span=zero, gate=gate, miss=zero, skipped=zero, status=zero)


def settled_watch(tracking: Tracking, zero: Scalar) -> Watch:
    """With the growing memory over, and the gate at its lowest."""
    gate = zero + tracking.limit
    return Watch(length=zero + math.inf, span=zero, gate=gate, miss=zero, skipped=zero, status=zero)


def judge(
    ops: Arithmetic,
    tracking: Tracking,
    watch: Watch,
    miss: Scalar,
    order: int,
    *,
    dt: Scalar,
    h: Scalar,
    h_before: Scalar,
) -> tuple[Watch, Flag, Flag]:
    """The next watch, whether the miss corrects the states, and whether the sample is a glitch.

    The sample comes ``dt`` after the one before, and ``h`` after the last that was not missing.
    ``h_before`` is the step that led to that one.
    """
    count = _counted(ops, watch, dt)
    # The first n samples only define a polynomial, and cannot contradict it.
    miss = ops.where(count > order, miss, 0)
    size = ops.abs(miss)
    inlier = size <= watch.gate
    outlier = size > watch.gate

    # Until a prediction has come true, and after a pause, the estimate is as likely to be wrong
    # as the sample. An outlier then means at once that the signal is lost.
    no_pause = h <= tracking.memory + _PAUSE_STEPS * h_before
    doubted = outlier & (count > order + 1) & no_pause
    skipped = doubted & (watch.skipped < MAX_SKIPPED)
    agrees = ops.abs(miss - watch.miss) <= tracking.limit
    jumped = doubted & (watch.skipped >= MAX_SKIPPED) & agrees
    lost = outlier & ops.negate(skipped | jumped)

    memory_over = (count - order - 1) * dt > tracking.memory
    count = ops.where(memory_over, math.inf, count)
    count = ops.where(lost, 1, count)
    span = ops.where((count > 1) & (count < math.inf), watch.span + h, 0)

    # A jump takes back what the gate grew by at the samples that were skipped before it.
    growth = ops.where(jumped, _GATE_GROWTH**-MAX_SKIPPED, _GATE_GROWTH)
    following = ops.maximum(GATE_DECAY * watch.gate, GATE_MARGIN * size)
    gate = ops.where(outlier, watch.gate * growth, ops.maximum(following, tracking.limit))

    lagging = (size > tracking.limit) & (count == math.inf)
    inlier_status = ops.where(lagging, LAGGING, TRACKING)
    outlier_status = ops.where(skipped, SKIPPED, RESTARTED)
    status = ops.where(outlier, outlier_status, inlier_status)

    in_a_row = ops.where(skipped, watch.skipped + 1, 0)
    return Watch(count, span, gate, miss, in_a_row, status), inlier & (count > 1), skipped


def _counted(ops: Arithmetic, watch: Watch, dt: Scalar) -> Scalar:
    """The samples in the growing memory, with the new one, which comes ``dt`` after the last.

    Samples much closer together than ``dt`` leave wild derivatives. So a crowded memory is cut to
    half of what its time would hold at this step, plus the two samples at the ends of the step.
    """
    count = watch.length + 1
    room = watch.span / dt
    crowded = (count > 2 + _CROWDED * room) & (count < math.inf)
    return ops.where(crowded, 2 + ops.round(room / 2), count)


def miss_for_gains(
    ops: Arithmetic, tracking: Tracking, watch: Watch, kappa: Scalar, miss: Scalar
) -> Scalar:
    """The miss at which to take the gains: ``miss`` itself, or the usual one after large misses.

    For d < 0, and so ``kappa`` < 0, the gains would fall just when they are needed most. The gate
    tells whether any recent miss was beyond the limit, so the gains do not chatter.
    """
    linear = (watch.gate > GATE_MARGIN * tracking.limit) & (kappa < 0)
    return ops.where(linear, tracking.usual, miss)


def with_memory(ops: Arithmetic, own: Sequence[Scalar], count: Scalar) -> list[Scalar]:
    """A `law.correction`, with each entry raised to that of least squares on ``count`` samples."""
    n = len(own)
    # Outside the growing memory every term is 0, and c is any number that keeps them finite.
    growing = (count > n) & (count < math.inf)
    c = ops.where(growing, count, n + 1)
    term = ops.where(growing, 1, 0)
    terms = []
    for i, ratio in enumerate(ratios(n), start=1):
        term = term * ratio / (c - i)
        terms.append(term)
    least_squares = shares(terms)

    # Up to n samples are interpolated, by a polynomial of the lowest degree: P is infinite, and
    # the first ``count`` states take the whole miss.
    interpolating = count <= n
    raised = []
    for i in range(n):
        whole = math.inf if i == 0 else ops.where(i < count, 1, 0)
        raised.append(ops.where(interpolating, whole, ops.maximum(own[i], least_squares[i])))
    return raised
