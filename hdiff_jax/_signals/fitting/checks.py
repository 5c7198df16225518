"""Signs in the samples that a result is not what the user means. Each draws a warning."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hdiff_jax._core.exceptions import ConvergenceError, warn
from hdiff_jax._signals.design.design import FAR, Design, check_step
from hdiff_jax._signals.samples import as_steps

from .cleaning import MIN_SAMPLES, Cleaned, cleaned, glitches, leaps
from .smoother import WHOLE_SIGNAL
from .timing import CLOCK_JITTER, clock_step, is_ragged, stamped_on_arrival, usual_step

# A wrap jumps over this share of the signal's range, and other moves stay under the rest of it.
_WRAP = 0.75
_TURNS = (2 * math.pi, 360.0)
_PERIODS = (*_TURNS, 1.0, *(2.0**bits for bits in range(8, 33)))

# An estimate has left the samples when, this many times in a row, it is on one side of them by
# more than a multiple of their noise and a share of their range. Fitted gains follow a signal like
# their own closely, so without tracking to tell, a smaller share shows that it is another.
_IN_A_ROW, _NOISES, _SHARE, _FITTED_SHARE = 10, 10, 0.2, 0.02

# Misses beyond the limit of a design are worth a word on more than this share of the rows.
_RARE = 0.01

# An estimate this many times the samples' range away from them has diverged.
_DIVERGED = 1e3

# A warning names so many places.
_LISTED = 8

_EVENTS = {
    "skipped": "samples far from their prediction, skipped as glitches: {}",
    "restarted": "restarts after the estimate had left the samples: {}",
    "lagging": "rows that move more than the design expects, where a new fit would do better: {}",
}


def period_of(x: np.ndarray, given: float | None) -> float | None:
    """The ``given`` period, or one at which ``x`` seems to wrap, with a hint to give that."""
    x = x[~np.isnan(x)]
    # A signal that spans less than half of the given period never wraps at it.
    if len(x) < MIN_SAMPLES or (given and 2 * np.ptp(x) >= given):
        return given
    return _apparent_period(x) or given


def _apparent_period(x: np.ndarray) -> float | None:
    span, moves = np.ptp(x), np.diff(x)
    wraps = np.abs(moves) > _WRAP * span
    if not wraps[1:-1].any():
        return None
    at = 1 + np.flatnonzero(wraps[1:-1])
    before, after = (np.where(wraps[near], 0, moves[near]) for near in (at - 1, at + 1))
    period = float(np.median(np.abs(moves[at] - (before + after) / 2)))
    period = next((usual for usual in _PERIODS if abs(period / usual - 1) < 0.01), period)
    # A square wave skips the middle of its range; but so does an angle that rests at its edge.
    crosses = np.any(np.abs(x - x.min() - span / 2) < span / 4)
    # A counter need not cross it either, but runs on through each of its wraps.
    onward = (before * moves[at] < 0) & (np.abs(after - before) < np.abs(before) / 2)
    crosses |= period in _PERIODS and onward.all()
    # The slope is the same on both sides of a wrap, but not of a pulse that decays.
    bend = np.median(np.abs(np.diff(np.unwrap(x, period=period), 2)))
    steady = np.median(np.abs(after - before)) <= 5 * bend + 1e-3 * span
    lone = glitches(x)
    lasting = not np.all(lone[at] | lone[at + 1])
    calm = np.abs(moves[~wraps]).max(initial=0) < (1 - _WRAP) * span
    if not (calm and (period in _TURNS or (crosses and steady and lasting))):
        return None
    warn(
        f"the signal looks wrapped: it jumps by about {period:.6g}, and the derivatives may be "
        f"wrong at each jump. If it is, give its period (--period {period:.10g})"
    )
    return period


def report_faults(signal: Cleaned) -> None:
    """Tell which samples were left out, where the level jumped, and of the leaps that remain."""
    if len(rows := signal.glitches):
        warn(
            f"samples far from their neighbours are taken for glitches or dropouts, and left out "
            f"of the fit: {len(rows)}, the first at index {rows[0]}"
            + f" (all: {_listed(rows)})"
            * (len(rows) > 1)
        )
    if len(rows := signal.jumps):
        warn(
            f"the level jumps, as at a reset, at index {_listed(rows)}. The fit is for the signal "
            "around the jumps, which count as no motion"
        )
    far = leaps(signal.x) & (signal.steps[1:] <= CLOCK_JITTER * usual_step(signal.steps))
    if len(rows := signal.rows[1:][far]):
        warn(
            f"the signal leaps, first at index {rows[0]}. The fit follows that, and so passes much "
            "noise. If it is a fault of the sensor, fit a part without it"
        )


def _listed(rows: np.ndarray) -> str:
    """The first few runs of these rows, as in "3, 8 to 11"."""
    runs = np.split(rows, 1 + np.flatnonzero(np.diff(rows) > 1)[:_LISTED])
    shown = (f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs[:_LISTED])
    return ", ".join(shown) + (f" and {len(runs[-1])} more" if len(runs) > _LISTED else "")


def check_stamps(signal: Cleaned) -> None:
    """Tell if the times are not those at which the samples were taken."""
    if not stamped_on_arrival(signal.x, signal.steps):
        return
    # Rows that were left out took a tick of the clock too.
    ticks = (signal.rows[-1] - signal.rows[0]) / (len(signal.rows) - 1)
    if step := clock_step(signal.steps):
        warn(
            "the times look like those at which the samples of an even clock arrived. "
            f"If so, the result is better with that clock's step (--dt {step / ticks:.4g}) in "
            "place of the times"
        )


def check_spacing(design: Design, steps: np.ndarray) -> None:
    """Tell if a design is to run at another step than its own, or on uneven ones without gains."""
    # A stored fit to bunched samples has their median step, which is far below the usual one.
    median = float(np.median(steps))
    same = design.dt is not None and design.dt / FAR < median < design.dt * FAR
    check_step(design, median if same else usual_step(steps))
    if design.tracking and not design.uneven and is_ragged(steps):
        warn(
            "the steps are very uneven, and the design has no gains for that: its estimates may be "
            "far off. Fit a new design, or add them with Design.with_uneven_steps(). If an even "
            "clock took the samples, give its step (--dt) in place of the times"
        )


def check_reference(x: np.ndarray, dt_or_t: Any, reference: np.ndarray, period: Any) -> None:
    """Regress the moves of the signal on those that the reference foretells; noise cancels."""
    if np.sum(~np.isnan(x)) < MIN_SAMPLES:
        return
    signal = cleaned(x, as_steps(dt_or_t, len(x)), period_of(x, period))
    foretold = np.nan_to_num(reference[signal.rows] * signal.steps)[1:]
    if largest := np.abs(foretold).max():
        shape = foretold / largest
        if not 1 / FAR < (ratio := shape @ np.diff(signal.x) / (shape @ shape) / largest) < FAR:
            warn(
                f"the reference is on another scale: the signal's slope is {ratio:.3g} times it. "
                "If the times are not in the reference's unit, convert them (--time-unit)"
            )


def check_spread(rms: float, x: np.ndarray) -> None:
    """Compare the distance of a fitted estimate from the samples ``x`` with their spread."""
    if rms > WHOLE_SIGNAL * np.std(x) > 0:
        warn(
            f"the fit takes most of the signal for noise: its estimate is {rms:.3g} RMS from "
            f"samples that spread by {np.std(x):.3g}. If they do move, sample faster, or fit to "
            "a reference"
        )


def check_divergence(x: np.ndarray, estimate: np.ndarray, design: Design) -> None:
    """Refuse an estimate of the samples ``x`` that has run away."""
    span = np.nanmax(x) - np.nanmin(x)
    distance = np.abs(estimate - x)
    if span and (far := distance > _DIVERGED * max(span, design.period or 0)).any():
        if design.method == "explicit":
            remedy = "The step is too long for explicit Euler; use the implicit method"
        elif design.uneven is None:
            remedy = "If the steps are uneven, fit a new design; otherwise check the gains"
        else:
            remedy = "Check that the gains are stable, and the unit of time"
        raise ConvergenceError(
            f"the estimate diverged at index {far.argmax()}: it is up to {np.nanmax(distance):.3g} "
            f"from samples whose range is {span:.3g}. {remedy}"
        )


def check_estimate(
    x: np.ndarray, estimate: np.ndarray, design: Design, counts: Mapping[str, int]
) -> None:
    """Tell what the tracking logic counted, and where the estimate stayed far from the samples."""
    least = {"lagging": _RARE * len(x)}
    if events := [_EVENTS[key].format(n) for key, n in counts.items() if n > least.get(key, 0)]:
        warn("; ".join(events))
    rows = np.flatnonzero(~np.isnan(x))
    if len(rows) < 2 * _IN_A_ROW:
        return
    # Thinning bounds the cost of the quantiles.
    x, miss, every = x[rows], estimate[rows] - x[rows], 1 + len(rows) // 2**16
    span = np.ptp(np.quantile(x[::every], [0.01, 0.99])) or np.ptp(x)
    close = design.origin.get("made_by") == "fit" and design.tracking is None
    noise = np.mean(np.abs(np.diff(x[1:], 2)))
    limit = max((_FITTED_SHARE if close else _SHARE) * span, _NOISES * noise)
    side = (miss > limit).astype(np.int8) - (miss < -limit)
    starts = np.flatnonzero(np.diff(side, prepend=np.int8(2)))
    lengths = np.diff(starts, append=len(side))
    away = (side[starts] != 0) & (lengths >= _IN_A_ROW)
    if away.any() and span:
        warn(
            f"the estimate has left the samples on {lengths[away].sum()} of {len(rows)} rows, "
            f"first at index {rows[starts[away][0]]}, by up to {np.abs(miss).max():.3g}. The "
            "derivatives are wrong there: fit gains to a signal like this one"
        )
