"""The thresholds of the tracking logic, from a recording.

The logic judges each sample by its miss, the prediction less the sample. How large a normal miss is
depends on the noise, the motion and the gains together, so it is measured: the design runs on the
recording with no thresholds, and they are set from the misses that it has there.
"""

import numpy as np

from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.running.stream import Stream, process_with_misses
from hdiff_jax._signals.step.tracking import START_ONLY, Tracking

from .timing import for_steps

# The limit is this multiple of the largest miss on the recording. Gaussian noise never gets there.
_MARGIN = 3.0

# A clean polynomial is missed by rounding errors alone. The limit is at least this share of the
# samples' range, which is above them.
_ROUNDING = 1e-7

# The first predictions are far noisier than the rest. So many for each estimate do not count.
_EARLY_SAMPLES = 10

# The standard deviation of Gaussian noise, over its mean absolute value.
_DEVIATION_PER_MEAN = np.sqrt(np.pi / 2)

# In a sliding mode the first state is 0, but the usual miss must be positive, in float32 too.
_LEAST_USUAL = 1e-30

# A long recording runs in pieces of this length, to bound the memory.
_CHUNK = 2**18


def calibrated(
    design: Design, samples: np.ndarray, steps: np.ndarray | float, known: np.ndarray | None = None
) -> Design:
    """``design`` with thresholds that ``samples`` (time,) do not reach; glitches must be NaN.

    ``steps`` and ``known`` are as for `Stream.process`. The explicit method has no tracking, and
    such a design is returned as it is.
    """
    if design.method == "explicit":
        return design
    steps = np.broadcast_to(steps, len(samples))
    stream = Stream(for_steps(design, samples, steps).replace(tracking=START_ONLY))

    counted = ~np.isnan(samples)
    early = min(_EARLY_SAMPLES * design.order, counted.sum() // 2)
    counted[np.flatnonzero(counted)[:early]] = False

    span = np.nanmax(samples) - np.nanmin(samples)
    limit = _ROUNDING * (span or 1)
    # The gains depend on the first state, which with filtering is an integral of the miss. So the
    # usual miss is taken from that state.
    first_state_sum = 0.0
    for start in range(0, len(samples), _CHUNK):
        part = slice(start, start + _CHUNK)
        known_part = None if known is None else known[part]
        run = process_with_misses(stream, samples[part], steps[part], known_part)
        largest_miss = np.abs(run.misses[counted[part]]).max(initial=0)
        limit = max(limit, _MARGIN * largest_miss)
        first_state_sum += np.abs(run.first_states[counted[part]]).sum()
    usual = max(first_state_sum / counted.sum() * _DEVIATION_PER_MEAN, _LEAST_USUAL)
    return design.replace(tracking=Tracking.suited(design.differentiator, usual, limit=limit))
