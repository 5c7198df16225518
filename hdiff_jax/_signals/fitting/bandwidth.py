"""The fit of the bandwidth of the gains for uneven steps."""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import ConvergenceError
from hdiff_jax._gain.systems.stability import instability
from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.running.stream import Stream
from hdiff_jax._signals.step.tracking import START_ONLY
from hdiff_jax._signals.step.uneven import FASTEST, Uneven, kalman_shape

from .descent import Shape, Windows

# A design made for uneven steps leaves those gains only where the steps agree this closely.
STRICT_JITTER = 1.01

# The error is smooth in the rate, so a scan by this factor finds the right valley.
_SCAN_FACTOR = 1.6


def error_of(windows: Windows, gains: Differentiator, uneven: Uneven, filter_order: int) -> float:
    """The RMS distance of the first derivative from the target; infinite if it diverges."""
    design = Design(gains, dt=1.0, filter_order=filter_order, tracking=START_ONLY, uneven=uneven)
    try:
        runs = zip(windows.samples, windows.steps, strict=True)
        slopes = np.array([Stream(design).process(*run)[:, 1] for run in runs])
    except ConvergenceError:
        return math.inf
    with np.errstate(over="ignore"):
        return float(np.sqrt(np.nanmean((slopes - windows.target) ** 2)))


def best_rate(windows: Windows, shape: Shape, d: float) -> tuple[Differentiator, Uneven, float]:
    """The gains for uneven steps with the least error, and that error.

    For any even stretch they come with a differentiator of degree ``d`` and the same bandwidth.
    """
    states = sum(shape)
    unit = Differentiator(d, kalman_shape(states))
    if instability(unit) is not None:
        unit = Differentiator(d, order=states)

    def candidate(log_rate: float) -> tuple[Differentiator, Uneven]:
        rate = math.exp(log_rate)
        return unit.replace(L=rate), Uneven(rate, STRICT_JITTER)

    def error(log_rate: float) -> float:
        return error_of(windows, *candidate(log_rate), shape[1])

    stride = math.log(_SCAN_FACTOR)
    scan = np.arange(-math.log(windows.samples.shape[1]), math.log(FASTEST) - stride, stride)
    best = min(scan, key=error)
    found = minimize_scalar(error, bounds=(best - stride, best + stride), options={"xatol": 0.01})
    return *candidate(found.x), float(found.fun)
