"""The smoothing spline through a finished recording. It is not causal.

The recording is cleaned as for a fit, and the spline's width is chosen on the same excerpt. The
spline then goes through all the samples that can be trusted, and is read off at every time.
"""

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from .checks import check_spread, check_stamps, report_faults
from .cleaning import cleaned
from .excerpt import excerpt
from .smoother import Smoothed, curve
from .timing import usual_step
from .wrapping import period_of

# A cubic spline has two continuous derivatives.
MAX_DERIVATIVES = 2


def smoothed(x: np.ndarray, steps: np.ndarray, count: int, period: float | None) -> np.ndarray:
    """The signal and its derivatives (count, time), from ``x`` and its ``steps`` (time,)."""
    period = period_of(x, period)
    signal = cleaned(x, steps, period)
    report_faults(signal)
    check_stamps(signal)

    # The spline has the usual step for its unit of time, and the first sample for its zero.
    step = usual_step(signal.steps)
    t = np.cumsum(steps / step)
    found = excerpt(signal.x, signal.steps / step).spline
    spline = _solvable_curve(t[signal.rows], signal.x - signal.x[0], found)

    # Before its first knot and after its last, the signal goes on along the tangent.
    inside = np.clip(t, spline.x[0], spline.x[-1])
    estimates = np.array([spline(inside, i) / step**i for i in range(count)])
    estimates[0] += signal.x[0] + estimates[1] * (t - inside) * step
    check_spread(np.sqrt(np.mean((estimates[0, signal.rows] - signal.x) ** 2)), signal.x)

    if period is not None or len(signal.jumps):
        # The estimate wraps and jumps with the samples: each row gets back what the cleaning took
        # from the latest sample that was kept.
        offsets = signal.x - x[signal.rows]
        latest = np.maximum(np.searchsorted(signal.rows, np.arange(len(x)), "right") - 1, 0)
        estimates[0] -= offsets[latest]
    return estimates


def _solvable_curve(t: np.ndarray, x: np.ndarray, found: Smoothed) -> CubicHermiteSpline:
    """The spline of the width that was ``found``, or a narrower one if that cannot be solved."""
    width = found.width
    while True:
        try:
            return curve(t, x, width, found.reach)
        except np.linalg.LinAlgError:
            # Rows outside the excerpt can be closer together, which spoils the condition number.
            width /= 2
