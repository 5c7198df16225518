"""The moving start, after which a peak bound holds whatever the signal's speed was.

A peak bound is for errors inside an invariant set, and a start at rest leaves a moving signal far
outside it. But with |noise| ≤ N and |acceleration| ≤ D, the secant through two samples a time τ
apart is within 2N/τ + Dτ/2 of the speed at the second, whatever that speed is. So the step runs as
ever from an *anchor* sample, and a time τ later it is *reset*: the position is put on the sample,
and the speed on the secant from the anchor. The bound is proved for a set that holds those errors.

Whatever the proof does not cover sets a new anchor: a sample that contradicts N and D, a missing
one, a pause, or a step that is not the design's.
"""

import math
from typing import Any, NamedTuple

from .law import Arithmetic

# Three samples may bend by this much more than N and D admit, for the rounding of float samples.
BEND_MARGIN = 1.05

# A step over this multiple of the design's is a pause: a sample has been left out.
PAUSE = 1.5

# Steps within this share of the design's are the same but for rounding, in float32 too.
SAME_STEP = 1e-6


class MovingStart(NamedTuple):
    """How a design of order 2 starts on a signal that already moves. `design` makes it.

    Attributes:
        span: the time from the first sample to the one at which the speed is put on their secant.
        noise: N, the largest measurement error.
        bound: D, the largest acceleration.
        miss: the largest distance of a sample from its prediction that N and D admit. A larger
            one begins the start again.

    >>> MovingStart(span=0.14, noise=0.01, bound=1.0, miss=0.05).span
    0.14
    """

    span: float
    noise: float
    bound: float
    miss: float


class StartRule(NamedTuple):
    """A moving start with what it needs of its design. All are floats."""

    start: MovingStart
    dt: float  # 0 if the design has none, so that no step equals it
    pause: float  # a longer step is a pause
    proved: float  # 1 if the design has a peak bound at its dt, else 0


def start_rule(start: MovingStart, dt: float | None, peak_bound: float | None) -> StartRule:
    """The rule of a design with this step and this bound."""
    if dt is None:
        return StartRule(start, 0.0, start.span, 0.0)
    return StartRule(start, dt, PAUSE * dt, float(peak_bound is not None))


class Secant(NamedTuple):
    """What the moving start remembers. All are floats, and the flags are 0 or 1."""

    sample: Any  # the last one, even if it was skipped; NaN at first, and after a missing one
    slope: Any  # of the last two samples
    h: Any  # the time between those two; 0 if there is no such pair
    rise: Any  # of the samples since the anchor
    elapsed: Any  # the time since the anchor; infinite after a reset that earned the bound
    owed: Any  # whether the estimate may be far off, so that a reset must come even with jitter
    even: Any  # whether every step since the anchor was the design's
    bounded: Any  # whether the peak bound holds now


def first_secant(zero: Any) -> Secant:
    """Before the first sample."""
    return Secant(zero + math.nan, zero, zero, zero, zero, zero + 1, zero, zero)


def followed(
    ops: Arithmetic,
    rule: StartRule,
    old: Secant,
    sample: Any,
    h: Any,
    miss: Any,
    period: Any,
    known: Any,
) -> tuple[Secant, Any, Any]:
    """What is remembered after a sample, whether to reset the estimate now, and to which speed.

    ``sample`` is NaN if it is missing, and comes ``h`` after the last. ``miss`` is the step's
    prediction less the sample, and ``known`` the known acceleration during ``h``.
    """
    start = rule.start
    present = abs(sample) < math.inf
    joined = present & (abs(old.sample) < math.inf) & (h <= rule.pause)
    broken = ops.where(joined, False, True)
    change = ops.where(joined, sample - old.sample, 0)
    if period is not None:
        change = change - period * ops.round(change / period)

    # A glitch or a jump must not get into the secant, and shows as a bend of three samples.
    bend = change - old.slope * h - known * h * h / 2
    h_before = ops.where(old.h > 0, old.h, h)
    admitted = 2 * start.noise * (1 + h / h_before) + start.bound * h * (h + h_before) / 2
    bent = (old.h > 0) & (old.elapsed < math.inf) & (abs(bend) > BEND_MARGIN * admitted)

    # Until the reset that is owed, the step's prediction means nothing.
    contradicted = (old.owed == 0) & (abs(miss) > start.miss)
    odd = abs(h - rule.dt) > SAME_STEP * rule.dt
    anchor = broken | bent | contradicted | (odd & (old.owed == 0))
    even = ops.where(anchor, 1.0, ops.where(odd, 0.0, old.even))

    # A known acceleration adds to the present speed what the secant, an average, lacks of it.
    before = ops.where(old.elapsed < math.inf, old.elapsed, 0)
    rise = old.rise + change + known * h * (before + h / 2)
    elapsed = old.elapsed + h
    due = (elapsed + h / 2 >= start.span) & (elapsed < math.inf)
    reset = ops.where(anchor, False, due)
    speed = rise / (before + h)

    # After a reset on uneven steps the bound is still to be earned, from this sample on.
    earned = ops.where(anchor, False, (reset & (even > 0)) | (old.elapsed == math.inf))
    new = Secant(
        sample=ops.where(present, sample, math.nan),
        slope=change / h + known * h / 2,
        h=ops.where(joined, h, 0),
        rise=ops.where(anchor | reset | earned, 0, rise),
        elapsed=ops.where(earned, math.inf, ops.where(anchor | reset, 0, elapsed)),
        owed=ops.where(broken | contradicted, 1.0, ops.where(reset, 0.0, old.owed)),
        even=ops.where(reset, 1.0, even),
        bounded=ops.where(earned, rule.proved, 0),
    )
    return new, reset, speed
