"""The fit of the gains for uneven steps, in the units of the excerpt.

They are a Kalman filter's (`step.uneven`), and have one parameter: the rate, which is their
bandwidth. So no gradient is needed. A scan finds the valley, and Brent's method its bottom.
"""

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

from .descent import Orders
from .excerpt import Windows

# A design made for uneven steps leaves those gains only where the steps agree this closely.
_STRICT_JITTER = 1.01

# The error is smooth in the rate, so a scan by this factor finds the right valley.
_SCAN_FACTOR = 1.6

# The rate is found to this share of itself. Near its least, the error is flat.
_TOLERANCE = 0.01


def error_of(windows: Windows, gains: Differentiator, uneven: Uneven, filter_order: int) -> float:
    """The RMS distance of the first derivative from the target; infinite if it diverges."""
    design = Design(gains, dt=1.0, filter_order=filter_order, tracking=START_ONLY, uneven=uneven)
    slopes = np.empty(windows.target.shape)
    for i, (samples, steps) in enumerate(zip(windows.samples, windows.steps, strict=True)):
        try:
            slopes[i] = Stream(design).process(samples, steps)[:, 1]
        except ConvergenceError:
            return math.inf
    with np.errstate(over="ignore"):
        return float(np.sqrt(np.nanmean((slopes - windows.target) ** 2)))


def best_rate(windows: Windows, orders: Orders, d: float) -> tuple[Differentiator, Uneven, float]:
    """The gains for uneven steps with the least error, and that error.

    For any even stretch they come with a differentiator of degree ``d`` and the same bandwidth. It
    has the Kalman filter's damping if that is stable at ``d``, and otherwise the default's.
    """
    unit = Differentiator(d, kalman_shape(orders.states))
    if instability(unit) is not None:
        unit = Differentiator(d, order=orders.states)

    def gains_at(log_rate: float) -> tuple[Differentiator, Uneven]:
        rate = math.exp(log_rate)
        return unit.replace(L=rate), Uneven(rate, _STRICT_JITTER)

    def error(log_rate: float) -> float:
        gains, uneven = gains_at(log_rate)
        return error_of(windows, gains, uneven, orders.filter_order)

    # From the rate of one window, to so far below the fastest that Brent's method stays below it.
    stride = math.log(_SCAN_FACTOR)
    scan = np.arange(-math.log(windows.samples.shape[1]), math.log(FASTEST) - stride, stride)
    valley = min(scan, key=error)
    bounds = (valley - stride, valley + stride)
    found = minimize_scalar(error, bounds=bounds, options={"xatol": _TOLERANCE})
    gains, uneven = gains_at(found.x)
    return gains, uneven, float(found.fun)
