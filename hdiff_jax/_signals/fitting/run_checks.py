"""Signs that a design does not suit the samples that it runs on.

The true derivative is unknown, but a differentiator also estimates the signal itself. Where that
estimate leaves the samples, its derivatives are wrong. ``x``, ``estimate`` and ``steps`` have the
shape (time,), and ``x`` is NaN where a sample is missing.
"""

from collections.abc import Mapping

import numpy as np

from hdiff_jax._core.exceptions import ConvergenceError, warn
from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.design.units import check_step, in_same_unit

from .timing import is_ragged, usual_step

# An estimate this many times the samples' range away from them has diverged.
_DIVERGED = 1e3

# An estimate has left the samples when it is far off, and on one side of them, so many times in a
# row. A glitch or a corner takes fewer.
_IN_A_ROW = 10

# Far off is more than this multiple of the samples' noise, and more than this share of their range.
_NOISES = 10
_SHARE = 0.2

# Fitted gains follow a signal like their own closely. So if they have no tracking to tell, this
# smaller share shows that the signal is another.
_FITTED_SHARE = 0.02

# That range is taken between these quantiles, so that glitches do not widen it.
_RANGE_QUANTILES = (0.01, 0.99)

# To bound the cost of the quantiles, the samples are thinned to at most so many.
_THINNED_TO = 2**16

# Misses beyond the limit of a design are worth a word on more than this share of the rows.
_LAGGING_SHARE = 0.01

_EVENTS = {
    "skipped": "samples far from their prediction, skipped as glitches: {}",
    "restarted": "restarts after the estimate had left the samples: {}",
    "lagging": "rows that move more than the design expects, where a new fit would do better: {}",
}


def check_spacing(design: Design, steps: np.ndarray) -> None:
    """Tell if a design is to run at another step than its own, or on uneven ones without gains."""
    # A stored fit to bunched samples may have their median step, far below the usual one.
    median = float(np.median(steps))
    has_median = design.dt is not None and in_same_unit(median, design.dt)
    check_step(design, median if has_median else usual_step(steps))
    if design.tracking and not design.uneven and is_ragged(steps):
        warn(
            "the steps are very uneven, and the design has no gains for that: its estimates may be "
            "far off. Fit a new design, or add them with Design.with_uneven_steps(). If an even "
            "clock took the samples, give its step (--dt) in place of the times"
        )


def check_divergence(x: np.ndarray, estimate: np.ndarray, design: Design) -> None:
    """Refuse an estimate of the samples ``x`` that has run away."""
    span = np.nanmax(x) - np.nanmin(x)
    distance = np.abs(estimate - x)
    far = distance > _DIVERGED * max(span, design.period or 0)
    if span == 0 or not far.any():
        return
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
    """Tell what the tracking logic counted, and where the estimate stayed far from the samples.

    ``counts`` is `Stream.counts`.
    """
    events = []
    for status, count in counts.items():
        tolerated = _LAGGING_SHARE * len(x) if status == "lagging" else 0
        if count > tolerated:
            events.append(_EVENTS[status].format(count))
    if events:
        warn("; ".join(events))

    rows = np.flatnonzero(~np.isnan(x))
    if len(rows) < 2 * _IN_A_ROW:
        return
    miss = estimate[rows] - x[rows]
    starts, lengths = _runs_beyond(miss, _far_off(x[rows], design))
    if len(starts):
        warn(
            f"the estimate has left the samples on {lengths.sum()} of {len(rows)} rows, "
            f"first at index {rows[starts[0]]}, by up to {np.abs(miss).max():.3g}. The "
            "derivatives are wrong there: fit gains to a signal like this one"
        )


def _far_off(x: np.ndarray, design: Design) -> float:
    """The distance beyond which an estimate is far off the samples ``x``. None is missing."""
    stride = 1 + len(x) // _THINNED_TO
    span = np.ptp(np.quantile(x[::stride], _RANGE_QUANTILES)) or np.ptp(x)
    if span == 0:
        return np.inf
    follows_closely = design.origin.get("made_by") == "fit" and design.tracking is None
    share = _FITTED_SHARE if follows_closely else _SHARE
    # A wild first sample is what may have thrown the estimate off, and is no part of the noise.
    noise = np.mean(np.abs(np.diff(x[1:], 2)))
    return max(share * span, _NOISES * noise)


def _runs_beyond(miss: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the lengths of the long runs in which ``miss`` is beyond one of ±``limit``."""
    side = (miss > limit).astype(np.int8) - (miss < -limit)
    starts = np.flatnonzero(np.append(True, side[1:] != side[:-1]))
    lengths = np.diff(starts, append=len(side))
    away = (side[starts] != 0) & (lengths >= _IN_A_ROW)
    return starts[away], lengths[away]
