"""The smoothing spline through a finished recording. It is not causal."""

import numpy as np

from .checks import check_spread, check_stamps, period_of, report_faults
from .cleaning import cleaned
from .excerpt import excerpt
from .smoother import curve
from .timing import usual_step

# A cubic spline has two continuous derivatives.
MAX_DERIVATIVES = 2


def smoothed(x: np.ndarray, steps: np.ndarray, count: int, period: float | None) -> np.ndarray:
    """The signal and its derivatives, ``count`` rows in all."""
    period = period_of(x, period)
    signal = cleaned(x, steps, period)
    report_faults(signal)
    check_stamps(signal)
    unit = usual_step(signal.steps)
    found, t = excerpt(signal.x, signal.steps / unit).spline, np.cumsum(steps / unit)
    width = found.width
    while True:
        try:
            spline = curve(t[signal.rows], signal.x - signal.x[0], width, found.reach)
            break
        except np.linalg.LinAlgError:
            # Rows outside the excerpt can be closer together, which spoils the condition number.
            width /= 2
    inside = np.clip(t, spline.x[0], spline.x[-1])
    out = np.array([spline(inside, i) / unit**i for i in range(count)])
    out[0] += signal.x[0] + out[1] * (t - inside) * unit
    check_spread(np.sqrt(np.mean((out[0, signal.rows] - signal.x) ** 2)), signal.x)
    if period is not None or len(signal.jumps):
        # The estimate wraps and jumps with the samples.
        latest = np.maximum(np.searchsorted(signal.rows, np.arange(len(x)), "right") - 1, 0)
        out[0] -= (signal.x - x[signal.rows])[latest]
    return out
