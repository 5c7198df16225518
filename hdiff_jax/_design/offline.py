"""The smoothing spline through a finished recording. It is not causal."""

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from .checks import check_spread, period_of, report_glitches
from .cleaning import cleaned
from .excerpt import excerpt
from .smoother import apart, smooth

# A cubic spline has two continuous derivatives.
MAX_DERIVATIVES = 2


def smoothed(x: np.ndarray, steps: np.ndarray, count: int, period: float | None) -> np.ndarray:
    """The signal and its derivatives, ``count`` rows in all."""
    period = period_of(x, period)
    signal = cleaned(x, steps, period)
    report_glitches(signal)
    unit = np.median(signal.steps)
    found, t = excerpt(signal.x, signal.steps / unit), np.cumsum(steps / unit)
    used = apart(t[signal.rows], found.spline.width)
    knots, width = t[signal.rows][used], found.spline.width
    while True:
        try:
            curve = smooth(knots, signal.x[used] - signal.x[0], width)
            break
        except np.linalg.LinAlgError:
            # Rows outside the excerpt can be closer together, which spoils the condition number.
            width /= 2
    spline, inside = CubicHermiteSpline(knots, *curve), np.clip(t, knots[0], knots[-1])
    out = np.array([spline(inside, i) / unit**i for i in range(count)])
    out[0] += signal.x[0] + out[1] * (t - inside) * unit
    check_spread(np.sqrt(np.mean((out[0, signal.rows] - signal.x) ** 2)), signal.x)
    if period is not None:
        latest = np.maximum(np.searchsorted(signal.rows, np.arange(len(x)), "right") - 1, 0)
        out[0] -= (signal.x - x[signal.rows])[latest]
    return out
