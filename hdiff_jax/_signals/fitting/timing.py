"""What the steps of a recording are like: even, bunched, or stamped on arrival."""

import numpy as np

from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.step.uneven import FIRST_JITTER, MAX_JITTER, MEMORY_JITTER

# Steps within this factor of their median are a clock's, with its jitter.
CLOCK_JITTER = 1.3

# If fewer steps than this share are further off, they are mishaps of an even clock.
_MISHAPS = 0.005

# With more than this share of steps beyond what backward Euler copes with, a log is ragged.
_RAGGED = 0.05

# The longest few steps may be pauses, which are no part of the usual step.
_PAUSES = 10

# An even clock must explain the samples better than their stamps by this many variances of the
# noise. That is five standard deviations, which chance does not reach.
_EVIDENCE = 25.0


def _odd_share(steps: np.ndarray, factor: float) -> float:
    """The share of the steps that are further than ``factor`` from their median."""
    if steps.max() <= factor * steps.min():
        return 0.0
    median = np.median(steps)
    return float(np.mean((steps > factor * median) | (median > factor * steps)))


def is_uneven(steps: np.ndarray) -> bool:
    """Whether the steps are not those of an even clock with some jitter and a few mishaps."""
    return _odd_share(steps, CLOCK_JITTER) > _MISHAPS


def is_ragged(steps: np.ndarray) -> bool:
    """Whether far longer or shorter steps than the median come again and again."""
    return _odd_share(steps, MAX_JITTER) > _RAGGED


def without_pauses(steps: np.ndarray) -> np.ndarray:
    """The steps, with the longest few cut to the next."""
    kept = len(steps) - 1 - min(_PAUSES, len(steps) // 20)
    return np.minimum(steps, np.partition(steps, kept)[kept])


def usual_step(steps: np.ndarray) -> float:
    """The step of most samples, or else the mean: the median of bursts is the step within them."""
    if steps.max() <= CLOCK_JITTER * steps.min():
        return float(np.median(steps))
    median, mean = float(np.median(steps)), float(without_pauses(steps).mean())
    return median if max(median / mean, mean / median) < CLOCK_JITTER else mean


def for_steps(design: Design, samples: np.ndarray, steps: np.ndarray) -> Design:
    """``design``, without its gains for uneven steps if these samples never call for them.

    The values are the same, and come sooner.
    """
    if design.uneven is None or design.dt is None or np.isnan(samples).any():
        return design
    first, jitter = steps[1], min(design.uneven.jitter, MEMORY_JITTER)
    usual = design.dt / FIRST_JITTER < first < design.dt * FIRST_JITTER
    even = first / jitter < steps[1:].min() and steps[1:].max() < first * jitter
    return design.replace(uneven=None) if usual and even else design


def stamped_on_arrival(x: np.ndarray, steps: np.ndarray) -> bool:
    """Whether the samples move as if evenly spaced, although their steps are not.

    Each move is predicted from the slope around it, once with its own step and once with the mean
    step there. Samples with true times are predicted better by the first.
    """
    if not is_uneven(steps):
        return False
    steps = without_pauses(steps)
    # The slope is taken over two of the longer gaps on each side, and so over whole bursts.
    rows = 2 * int(np.ceil(np.sum(steps**2) / np.sum(steps) / steps.mean())) + 1
    if len(x) < 8 * rows:
        return False
    t, width = np.cumsum(steps), 2 * rows + 1
    rise, time = x[width:] - x[:-width], t[width:] - t[:-width]
    inner = slice(rows, -rows)
    moves = np.diff(x)[inner]
    by_stamps = np.sum((moves - rise / time * steps[1:][inner]) ** 2)
    by_clock = np.sum((moves - rise / width) ** 2)
    return bool(by_stamps - by_clock > _EVIDENCE * by_clock / len(moves))


def clock_step(steps: np.ndarray) -> float | None:
    """The step of an even clock that the stamps never leave by more than a few gaps, if any."""
    t, rows = np.cumsum(steps), np.arange(len(steps)) - (len(steps) - 1) / 2
    step = float(rows @ t / (rows @ rows))
    delays = t - step * rows
    return step if np.ptp(delays) < 3 * without_pauses(steps).max() else None
