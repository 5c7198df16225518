"""The thresholds of the tracking logic, from a recording."""

from typing import Any

import numpy as np

from .design_file import Design
from .stream import Stream
from .tracking import START_ONLY, Tracking

# The limit, over the largest miss on the recording. Gaussian noise never gets there.
_MARGIN = 3.0

# A clean polynomial is missed by rounding errors alone: they are below this share of its size.
_ROUNDING = 1e-7


def with_tracking(design: Design, samples: np.ndarray, steps: Any, known: Any = None) -> Design:
    """``design`` with thresholds that ``samples`` do not reach; glitches in them must be NaN.

    ``samples``, ``steps`` and ``known`` are as for `Stream.process`. The explicit method has no
    tracking, and is returned as it is.
    """
    if design.method == "explicit":
        return design
    rows = Stream(design.replace(tracking=START_ONLY))._rows(
        samples, steps, known, design.order + 3
    )
    # The first predictions are far noisier than the rest.
    rows = rows[~np.isnan(samples)]
    rows = rows[min(10 * design.order, len(rows) // 2) :]
    floor = _ROUNDING * (np.ptp(rows[:, 0]) or 1)
    limit = max(_MARGIN * np.abs(rows[:, -2]).max(), floor)
    # The standard deviation of Gaussian noise; in a sliding mode the first state is 0.
    usual = max(float(np.abs(rows[:, -1]).mean() * np.sqrt(np.pi / 2)), 1e-30)
    return design.replace(tracking=Tracking.suited(design.differentiator, usual, limit=limit))
