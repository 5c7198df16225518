"""The moving start, after which a peak bound holds whatever the signal's speed was.

A peak bound is for errors inside an invariant set, and a start at rest leaves a moving signal far
outside it. But with |noise| ≤ N and |acceleration| ≤ D, the secant through two samples a time τ
apart is within 2N/τ + Dτ/2 of the speed at the second, whatever that speed is. So the step runs as
ever from an *anchor* sample, and a time τ later it is *reset*: the position is put on the sample,
and the speed on the secant from the anchor. The bound is proved for a set that holds those errors.

Whatever the proof does not cover sets a new anchor: a sample that contradicts N and D, a missing
one, a pause, or a step that is not the design's. On a clock with jitter that would put the reset
off for ever. So while the estimate may be far off, a reset is *owed*, and comes even after such
steps. Only a reset after the design's own steps *earns* the bound.
"""

import math
from typing import NamedTuple

from .law import Arithmetic
from .scalars import Flag, Scalar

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
    """A moving start with what it needs of its design."""

    start: MovingStart
    dt: float  # 0 if the design has none, so that no step equals it
    pause: float  # a longer step is a pause
    proved: float  # 1 if the design has a peak bound at its dt, else 0


def start_rule(start: MovingStart, dt: float | None, peak_bound: float | None) -> StartRule:
    """The rule of a design with this step and this bound."""
    if dt is None:
        return StartRule(start, dt=0.0, pause=start.span, proved=0.0)
    return StartRule(start, dt=dt, pause=PAUSE * dt, proved=float(peak_bound is not None))


class Secant(NamedTuple):
    """What the moving start remembers. The last three are flags, 0 or 1."""

    sample: Scalar  # the last one, even if it was skipped; NaN at first, and after a missing one
    slope: Scalar  # at the last sample, from it and the one before
    h: Scalar  # the time between those two; 0 if there is no such pair
    rise: Scalar  # of the samples since the anchor
    elapsed: Scalar  # the time since the anchor; infinite after a reset that earned the bound
    owed: Scalar  # whether the estimate may be far off, so that a reset must come even with jitter
    even: Scalar  # whether every step since the anchor was the design's
    bounded: Scalar  # whether the peak bound holds now


def first_secant(zero: Scalar) -> Secant:
    """Before the first sample, in numbers of the type of ``zero``."""
    return Secant(
        sample=zero + math.nan,
        slope=zero,
        h=zero,
        rise=zero,
        elapsed=zero,
        owed=zero + 1,
        even=zero,
        bounded=zero,
    )


def followed(
    ops: Arithmetic,
    rule: StartRule,
    old: Secant,
    sample: Scalar,
    h: Scalar,
    miss: Scalar,
    period: float | None,
    known: Scalar,
) -> tuple[Secant, Flag, Scalar]:
    """What is remembered after a sample, whether to reset the estimate now, and to which speed.

    ``sample`` is NaN if it is missing, and comes ``h`` after the last. ``miss`` is the step's
    prediction less the sample, and ``known`` the known acceleration during ``h``.
    """
    start = rule.start
    present = ops.is_finite(sample)
    joined = present & ops.is_finite(old.sample) & (h <= rule.pause)
    change = ops.where(joined, sample - old.sample, 0)
    if period is not None:
        change = change - period * ops.round(change / period)

    # Does this sample become the anchor? While a reset is owed, neither the step's prediction nor
    # the length of the step counts.
    starting = old.elapsed < math.inf
    trusted = old.owed == 0
    contradicted = trusted & (ops.abs(miss) > start.miss)
    far_off = ops.negate(joined) | contradicted
    bent = starting & _is_bent(ops, start, old, change, h, known)
    odd_step = ops.abs(h - rule.dt) > SAME_STEP * rule.dt
    anchor = far_off | bent | (odd_step & trusted)
    even = ops.where(anchor, 1.0, ops.where(odd_step, 0.0, old.even))

    # A known acceleration adds to the present speed what the secant, an average, lacks of it.
    before = ops.where(starting, old.elapsed, 0)
    rise = old.rise + change + known * h * (before + h / 2)
    speed = rise / (before + h)

    # The reset comes at the sample that is nearest to the span.
    elapsed = old.elapsed + h
    due = (elapsed + h / 2 >= start.span) & (elapsed < math.inf)
    same_anchor = ops.negate(anchor)
    reset = same_anchor & due
    # After a reset on uneven steps the bound is still to be earned, with this sample as the anchor.
    earned = same_anchor & ((reset & (even > 0)) | (old.elapsed == math.inf))

    new = Secant(
        sample=ops.where(present, sample, math.nan),
        slope=change / h + known * h / 2,
        h=ops.where(joined, h, 0),
        rise=ops.where(anchor | reset | earned, 0, rise),
        elapsed=ops.where(earned, math.inf, ops.where(anchor | reset, 0, elapsed)),
        owed=ops.where(far_off, 1.0, ops.where(reset, 0.0, old.owed)),
        even=ops.where(reset, 1.0, even),
        bounded=ops.where(earned, rule.proved, 0),
    )
    return new, reset, speed


def _is_bent(
    ops: Arithmetic, start: MovingStart, old: Secant, change: Scalar, h: Scalar, known: Scalar
) -> Flag:
    """Whether a sample lies further from the line through the two before it than N and D admit.

    A glitch or a jump must not get into the secant, and shows as such a bend. With the step h′
    between the earlier two, noise explains up to 2N·(1 + h/h′) of it, and motion D·h·(h + h′)/2.
    """
    has_line = old.h > 0
    bend = change - old.slope * h - known * h * h / 2
    h_before = ops.where(has_line, old.h, h)
    admitted = 2 * start.noise * (1 + h / h_before) + start.bound * h * (h + h_before) / 2
    return has_line & (ops.abs(bend) > BEND_MARGIN * admitted)
