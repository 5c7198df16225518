"""What the steps of a recording are like: even, bunched, or stamped on arrival.

``steps`` (time,) holds the time from each sample's predecessor; the first entry is a stand-in.
Steps are *uneven* if they are not those of a clock with some jitter, and *ragged* if backward Euler
often cannot cope with them. Samples are *stamped on arrival* if an even clock took them, but their
times are those at which a link delivered them, often in bursts.
"""

import numpy as np

from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.step.uneven import FIRST_JITTER, MAX_JITTER, MEMORY_JITTER

# Steps within this factor of their median are a clock's, with its jitter.
CLOCK_JITTER = 1.3

# If fewer steps than this share are further off, they are mishaps of an even clock.
_MISHAPS = 0.005

# With more than this share of steps beyond what backward Euler copes with, a log is ragged.
_RAGGED = 0.05

# The longest steps may be pauses, which are no part of the usual step: so many, but no more than
# one in so many of all.
_PAUSES = 10
_PAUSES_ONE_IN = 20

# To tell stamps from a clock, a log must be this many times as long as the reach of a local slope.
_FEWEST_REACHES = 8

# An even clock must explain the samples better than their stamps by this many variances of the
# noise. That is five standard deviations, which chance does not reach.
_EVIDENCE = 25.0

# The delays of a link vary by less than so many of its longest gaps. More is no steady clock.
_DELAY_GAPS = 3


def is_uneven(steps: np.ndarray) -> bool:
    """Whether the steps are not those of an even clock with some jitter and a few mishaps."""
    return _odd_share(steps, CLOCK_JITTER) > _MISHAPS


def is_ragged(steps: np.ndarray) -> bool:
    """Whether far longer or shorter steps than the median come again and again."""
    return _odd_share(steps, MAX_JITTER) > _RAGGED


def _odd_share(steps: np.ndarray, factor: float) -> float:
    """The share of the steps that are further than ``factor`` from their median."""
    if steps.max() <= factor * steps.min():
        return 0.0
    median = np.median(steps)
    return float(np.mean((steps > factor * median) | (median > factor * steps)))


def without_pauses(steps: np.ndarray) -> np.ndarray:
    """The steps, with the longest few cut to the next."""
    pauses = min(_PAUSES, len(steps) // _PAUSES_ONE_IN)
    rank = len(steps) - 1 - pauses
    return np.minimum(steps, np.partition(steps, rank)[rank])


def usual_step(steps: np.ndarray) -> float:
    """The step of most samples, or else the mean: the median of bursts is the step within them."""
    median = float(np.median(steps))
    if steps.max() <= CLOCK_JITTER * steps.min():
        return median
    mean = float(without_pauses(steps).mean())
    return median if max(median / mean, mean / median) < CLOCK_JITTER else mean


def for_steps(design: Design, samples: np.ndarray, steps: np.ndarray) -> Design:
    """``design``, without its gains for uneven steps if ``samples`` (time,) never call for them.

    The values are the same, and come sooner. The test is that of `step.uneven`, at its strictest.
    """
    if design.uneven is None or design.dt is None or np.isnan(samples).any():
        return design
    first = steps[1]
    jitter = min(design.uneven.jitter, MEMORY_JITTER)
    starts_even = design.dt / FIRST_JITTER < first < design.dt * FIRST_JITTER
    stays_even = first / jitter < steps[1:].min() and steps[1:].max() < first * jitter
    return design.replace(uneven=None) if starts_even and stays_even else design


def stamped_on_arrival(x: np.ndarray, steps: np.ndarray) -> bool:
    """Whether the samples ``x`` (time,) move as if evenly spaced, although their steps are not.

    Each move is predicted from the slope around it, once with its own step and once with the mean
    step there. Samples with true times are predicted better by the first.
    """
    if not is_uneven(steps):
        return False
    steps = without_pauses(steps)
    # The mean step, weighted by time, is the gap between bursts. Over the plain mean it is the
    # number of samples in one. The slope reaches over two whole bursts on each side of a move.
    burst = int(np.ceil(np.sum(steps**2) / np.sum(steps) / steps.mean()))
    reach = 2 * burst + 1
    if len(x) < _FEWEST_REACHES * reach:
        return False
    t = np.cumsum(steps)
    span = 2 * reach + 1
    rise = x[span:] - x[:-span]
    duration = t[span:] - t[:-span]

    inner = slice(reach, -reach)
    moves = np.diff(x)[inner]
    error_by_stamps = np.sum((moves - rise / duration * steps[1:][inner]) ** 2)
    error_by_clock = np.sum((moves - rise / span) ** 2)
    return bool(error_by_stamps - error_by_clock > _EVIDENCE * error_by_clock / len(moves))


def clock_step(steps: np.ndarray) -> float | None:
    """The step of an even clock that the stamps never leave by more than a few gaps, if any."""
    t = np.cumsum(steps)
    # The line of least squares through the times, against the row counted from the middle.
    rows = np.arange(len(steps)) - (len(steps) - 1) / 2
    step = float(rows @ t / (rows @ rows))
    delays = t - step * rows
    return step if np.ptp(delays) < _DELAY_GAPS * without_pauses(steps).max() else None
