"""How a fitted design does on its excerpt: its distance from the samples, and its lag.

The lag is the delay of the target that brings it closest to the estimated slope. A nonlinear filter
has no phase from which to read one.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.running.stream import Stream

from .excerpt import Excerpt, Windows
from .timing import for_steps

# The lag is reported to so many decimals of a step, and searched for to one more.
_DECIMALS = 2
_TOLERANCE = 1e-3


class Performance(NamedTuple):
    """In the units of the recording."""

    rms_from_samples: float
    lag: float | None  # None if the target varies too little to show one


def performance(
    design: Design, part: Excerpt, x: np.ndarray, steps: np.ndarray, step: float
) -> Performance:
    """Run ``design`` on the rows of the recording ``x`` (time,) that its excerpt ``part`` holds.

    ``steps`` (time,) are those of the recording, and ``step`` is the excerpt's unit of time.
    """
    design = for_steps(design, x, steps)
    # (window, time, derivative)
    estimates = np.array([Stream(design).process(x[rows], steps[rows]) for rows in part.rows])
    counted = ~np.isnan(part.windows.target)
    distances = (estimates[..., 0] - x[part.rows])[counted]
    rms = float(np.sqrt(np.mean(distances**2)))
    lag = _lag(part.windows, estimates[..., 1] * step / part.unit)
    return Performance(rms, None if lag is None else round(lag, _DECIMALS) * step)


def _lag(windows: Windows, slopes: np.ndarray) -> float | None:
    """The lag of ``slopes`` (window, time) behind the target, in the units of the excerpt."""
    times = np.cumsum(windows.steps, axis=1)
    pieces = []
    for t, slope, target in zip(times, slopes, windows.target, strict=True):
        counted = ~np.isnan(target)
        if counted.any():
            pieces.append((t[counted], slope[counted], target[counted]))

    def error(lag: float) -> float:
        return sum(
            np.sum((slope - np.interp(t - lag, t, target)) ** 2) for t, slope, target in pieces
        )

    # A slope that varies less than the error shows no delay.
    if error(0) >= np.nansum((windows.target - np.nanmean(windows.target)) ** 2):
        return None
    # The range of the search doubles until the error rises across it.
    reach = 1.0
    while reach < slopes.shape[1] and error(2 * reach) < error(reach / 2):
        reach *= 2
    return float(minimize_scalar(error, bounds=(0, 2 * reach), options={"xatol": _TOLERANCE}).x)
