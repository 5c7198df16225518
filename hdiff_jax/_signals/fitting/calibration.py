"""The thresholds of the tracking logic, from a recording."""

from typing import Any

import numpy as np

from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.running.stream import Stream
from hdiff_jax._signals.step.tracking import START_ONLY, Tracking

from .timing import for_steps

# The limit, over the largest miss on the recording. Gaussian noise never gets there.
_MARGIN = 3.0

# A clean polynomial is missed by rounding errors alone: they are below this share of its size.
_ROUNDING = 1e-7

# A long recording runs in pieces, to bound the memory.
_CHUNK = 2**18


def calibrated(design: Design, samples: np.ndarray, steps: Any, known: Any = None) -> Design:
    """``design`` with thresholds that ``samples`` do not reach; glitches in them must be NaN.

    ``samples``, ``steps`` and ``known`` are as for `Stream.process`. The explicit method has no
    tracking, and is returned as it is.
    """
    if design.method == "explicit":
        return design
    steps = np.broadcast_to(steps, len(samples))
    stream = Stream(for_steps(design, samples, steps).replace(tracking=START_ONLY))
    counted = ~np.isnan(samples)
    # The first predictions are far noisier than the rest.
    counted[np.flatnonzero(counted)[: min(10 * design.order, counted.sum() // 2)]] = False
    limit, total = _ROUNDING * (np.nanmax(samples) - np.nanmin(samples) or 1), 0.0
    for start in range(0, len(samples), _CHUNK):
        part = slice(start, start + _CHUNK)
        given = samples[part], steps[part], None if known is None else known[part]
        miss, first = np.abs(stream._rows(*given, design.order + 3)[counted[part], -2:]).T
        limit, total = max(limit, _MARGIN * miss.max(initial=0)), total + first.sum()
    # The standard deviation of Gaussian noise; in a sliding mode the first state is 0.
    usual = max(total / counted.sum() * np.sqrt(np.pi / 2), 1e-30)
    return design.replace(tracking=Tracking.suited(design.differentiator, usual, limit=limit))
