"""Scales for a user's states and inputs, so that the user's units do not matter.

Meshes and storage families live on a sphere of the scaled state x/scales. They serve well only if
the scaled states move about equally fast there. As in the balancing of a matrix, such scales are
found by making a norm small, here a mean square over scattered points. So they follow any rescaling
of the user's coordinates. There are three steps:

1. The rates, the inputs' effect and the cost are made small together.
2. The rates alone are made smaller still, so that the units of u and y do not count.
3. Each input gets the size at which it moves the state as fast as that moves by itself.

The unknowns are the logarithms of the scales. They need few digits, and Powell's method needs no
gradient, so one compiled function serves all.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import as_arrays

from .system_data import SystemData, responses, samples

# Powell's tolerance.
_TOLERANCE = 1e-3
# In step 1, this weak pull towards the user's units settles the scale of a state that the inputs
# do not reach, or that the outputs do not see.
_PULL_TO_UNITS = 1e-4
# In step 2, this pull towards step 1 settles the scales that the rates leave free.
_PULL_TO_FIRST = 0.02
# The sizes that are tried for an input: four to a decade, over any likely choice of units.
_INPUT_SIZES = np.geomspace(1e-12, 1e12, 97)
# Keeps the logarithm finite for a system that does not move without input.
_TINY = 1e-300


class Balance(NamedTuple):
    """The fields of a `System` with these names."""

    scales: np.ndarray
    input_scales: np.ndarray
    unit: float


class _Means(NamedTuple):
    """Means over the scattered points."""

    rate: float  # of the squared scaled rates without input
    effect: float  # of the square of what the inputs add to them
    cost: float  # of the cost without input


def balance(system: SystemData) -> Balance:
    """The balance of a system whose own scales are still 1."""
    system = as_arrays(system)
    log_scales = _evened(system, _balanced_with_inputs(system))
    # Any dilation of the scales would do. This one has a first entry of 1.
    r = system.state_weights
    scales = np.exp(log_scales - log_scales[0] * r / r[0])
    means = _means(system, scales, system.input_scales)
    if not means.cost > 0:
        raise InputError("the output is zero without input; let it depend on the state")
    axes = np.eye(len(system.input_weights))
    input_scales = [_input_scale(system, scales, axis, means.rate) for axis in axes]
    return Balance(scales, np.array(input_scales), unit=means.cost)


def _means(system: SystemData, scales: np.ndarray, input_scales: np.ndarray) -> _Means:
    x, u = samples(system)
    free = responses(system, x * scales, 0 * u)
    forced = responses(system, x * scales, u * input_scales)
    free_rates = np.asarray(free.velocity) / scales
    forced_rates = np.asarray(forced.velocity) / scales
    return _Means(
        rate=np.mean(free_rates**2),
        effect=np.mean((forced_rates - free_rates) ** 2),
        cost=float(np.mean(np.asarray(free.cost))),
    )


def _balanced_with_inputs(system: SystemData) -> np.ndarray:
    """The logarithms (n,) of the scales after step 1."""

    def imbalance(log_scales: np.ndarray) -> float:
        means = _means(system, np.exp(log_scales), system.input_scales)
        return np.log(sum(means)) + _PULL_TO_UNITS * log_scales @ log_scales

    return _minimum(imbalance, np.zeros(system.order))


def _evened(system: SystemData, log_scales: np.ndarray) -> np.ndarray:
    """The logarithms (n,) of the scales after step 2, from those after step 1."""
    r = system.state_weights

    def unevenness(change: np.ndarray) -> float:
        # A dilation would scale all rates alike, so that part of the change is taken out.
        scales = np.exp(log_scales + change - r * np.mean(change / r))
        rate = _means(system, scales, system.input_scales).rate
        return np.log(rate + _TINY) + _PULL_TO_FIRST * change @ change

    return log_scales + _minimum(unevenness, 0 * log_scales)


def _input_scale(system: SystemData, scales: np.ndarray, axis: np.ndarray, rate: float) -> float:
    """The least size at which the input along ``axis`` has more effect than ``rate``, or else 1."""
    for size in _INPUT_SIZES:
        if _means(system, scales, size * axis).effect > rate:
            return size
    return 1.0


def _minimum(function: Callable[[np.ndarray], float], start: np.ndarray) -> np.ndarray:
    # Imported here, as SciPy's optimisers are slow to load and most runs need none.
    from scipy.optimize import minimize

    return minimize(function, start, method="Powell", tol=_TOLERANCE).x
