"""Signs in a recording that its fit is not what the user means. Each draws a warning.

`moves` and `cleaning` define the faults that are named here.
"""

import numpy as np

from hdiff_jax._core.exceptions import warn
from hdiff_jax._signals.design.units import in_same_unit
from hdiff_jax._signals.samples import Times, as_steps

from .cleaning import MIN_SAMPLES, Cleaned, cleaned
from .moves import leaps
from .timing import CLOCK_JITTER, clock_step, stamped_on_arrival, usual_step
from .width import WHOLE_SIGNAL
from .wrapping import period_of

# A warning names so many places, which fit on a line or two.
_LISTED = 8


def report_faults(signal: Cleaned) -> None:
    """Tell which samples were left out, where the level jumped, and of the leaps that remain."""
    if len(signal.glitches):
        all_rows = f" (all: {_listed(signal.glitches)})" if len(signal.glitches) > 1 else ""
        warn(
            "samples far from their neighbours are taken for glitches or dropouts, and left out "
            f"of the fit: {len(signal.glitches)}, the first at index {signal.glitches[0]}{all_rows}"
        )
    if len(signal.jumps):
        warn(
            f"the level jumps, as at a reset, at index {_listed(signal.jumps)}. The fit is for the "
            "signal around the jumps, which count as no motion"
        )
    # Over a longer step than usual, a large move is no leap.
    usual_length = signal.steps[1:] <= CLOCK_JITTER * usual_step(signal.steps)
    leap_rows = signal.rows[1:][leaps(signal.x) & usual_length]
    if len(leap_rows):
        warn(
            f"the signal leaps, first at index {leap_rows[0]}. The fit follows that, and so passes "
            "much noise. If it is a fault of the sensor, fit a part without it"
        )


def _listed(rows: np.ndarray) -> str:
    """The first few runs of these ascending rows.

    >>> _listed(np.array([3, 8, 9, 10, 11]))
    '3, 8 to 11'
    """
    run_starts = 1 + np.flatnonzero(np.diff(rows) > 1)
    # If there are more runs, the last part holds the rows of them all.
    runs = np.split(rows, run_starts[:_LISTED])
    shown = [f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs[:_LISTED]]
    more = f" and {len(runs[-1])} more" if len(runs) > _LISTED else ""
    return ", ".join(shown) + more


def check_stamps(signal: Cleaned) -> None:
    """Tell if the times are not those at which the samples were taken."""
    if not stamped_on_arrival(signal.x, signal.steps):
        return
    step = clock_step(signal.steps)
    if step:
        # Rows that were left out took a tick of the clock too.
        ticks_per_step = (signal.rows[-1] - signal.rows[0]) / (len(signal.rows) - 1)
        warn(
            "the times look like those at which the samples of an even clock arrived. If so, the "
            f"result is better with that clock's step (--dt {step / ticks_per_step:.4g}) in "
            "place of the times"
        )


def check_reference(
    x: np.ndarray, dt_or_t: Times, reference: np.ndarray, period: float | None
) -> None:
    """Tell if ``reference`` (time,) is not on the scale of the slope of the samples ``x`` (time,).

    The moves of the signal are regressed on those that the reference foretells, so noise cancels.
    """
    if np.sum(~np.isnan(x)) < MIN_SAMPLES:
        return
    signal = cleaned(x, as_steps(dt_or_t, len(x)), period_of(x, period))
    foretold = np.nan_to_num(reference[signal.rows] * signal.steps)[1:]
    largest = np.abs(foretold).max()
    if largest == 0:
        return
    # In units of the largest, the squares can neither overflow nor all vanish.
    scaled = foretold / largest
    ratio = scaled @ np.diff(signal.x) / (scaled @ scaled) / largest
    if not in_same_unit(ratio, 1):
        warn(
            f"the reference is on another scale: the signal's slope is {ratio:.3g} times it. "
            "If the times are not in the reference's unit, convert them (--time-unit)"
        )


def check_spread(rms: float, x: np.ndarray) -> None:
    """Tell if an estimate's ``rms`` distance from the samples ``x`` is most of their spread."""
    spread = np.std(x)
    if spread > 0 and rms > WHOLE_SIGNAL * spread:
        warn(
            f"the fit takes most of the signal for noise: its estimate is {rms:.3g} RMS from "
            f"samples that spread by {spread:.3g}. If they do move, sample faster, or fit to "
            "a reference"
        )
