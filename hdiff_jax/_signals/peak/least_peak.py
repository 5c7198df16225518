"""Gains at order 2 with the least peak, for one noise level or a range of them.

Take D = 1, and a noise between ``low`` and 1. What is minimised is the worst *ratio* of the peak to
the floor at the same noise, over that range. The ratio is worst at the ends, so the search looks
only at those. Its peaks are rough and unproved; the caller proves the one of the gains it gets.

The peak has corners as a function of the gains, so the search is Nelder and Mead's, which uses no
gradient. Its variables are the logarithms of the two gains, and d if that is free. The gains are
taken in the units of the noise √low, in the middle of the range, where the best ones vary little.
"""

import math
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.progress import progress_bar

from .floors import sampled_floor
from .order2.invariant_set import invariant_set
from .order2.marching import ROUGH_EDGES
from .unit_dynamics import UnitDynamics

# For shorter steps, in units of T, the best gains in continuous time are as good.
_SHORT_STEP = 0.15
# The margins of a rough set. A sampled one settles sooner with a wide margin.
_SAMPLED_MARGIN = 0.01
_CONTINUOUS_MARGIN = 1e-4

# The ratio of gains that have no peak: worse than any other, but finite for the simplex.
_NO_PEAK = 1e9
# The ratio that is reported is the worst of so many noise levels, in case the ends are not.
_REPORTED_LEVELS = 7

# A pass ends when the variables and the ratio are known this well, which is to within the rough
# peak's own error, or after so many evaluations for each variable.
_VARIABLE_TOLERANCE = 0.03
_RATIO_TOLERANCE = 1e-3
_EVALUATIONS = 40


class _Variable(NamedTuple):
    """Where a variable starts, its step in a simplex of size 1, and its limits."""

    start: float
    step: float
    least: float
    most: float


# The starts are near the best gains at d = −0.5. Long steps favour gains without limit and gain
# little by it, so there are upper limits.
_LOG_K1 = _Variable(start=math.log(2.4), step=0.25, least=-3, most=4)
_LOG_K2 = _Variable(start=math.log(1.7), step=0.25, least=-5, most=6)
# At d = −1 the peak falls as k₂ nears D, but a large error then goes only at the rate k₂ − D.
_LOG_K2_DISCONTINUOUS = _LOG_K2._replace(start=math.log(1.3), least=math.log(1.1))
# A free degree stays clear of d = −1, where k₂ needs that other limit.
_DEGREE = _Variable(start=-0.6, step=-0.15, least=-0.9, most=0)


class _Pass(NamedTuple):
    """A search from a simplex of this ``size``, on this ``norm`` of the ratios at the two ends."""

    size: float
    norm: float


# A simplex would collapse onto the ridge where both ends tie, so that is rounded at first. The
# second simplex is smaller, and points the other way.
_PASSES = (_Pass(size=1.5, norm=12), _Pass(size=-0.4, norm=np.inf))


def least_peak(
    d: float | None, low: float, h: float, progress: bool
) -> tuple[Differentiator, float]:
    """The best gains for the step h, with d too if that is None; and their worst ratio."""
    # Only this search needs the optimiser, which takes a while to load.
    from scipy.optimize import minimize

    variables = [_LOG_K1, _LOG_K2_DISCONTINUOUS if d == -1 else _LOG_K2]
    if d is None:
        variables.append(_DEGREE)
    best, steps, least, most = np.array(variables).T
    corners = np.vstack([np.zeros(len(variables)), np.diag(steps)])

    def degree_and_gains(x: np.ndarray) -> tuple[float, np.ndarray]:
        degree = float(x[2]) if d is None else d
        # The inverse of `_rough_peak`'s change of units, for the noise √low.
        rate = low ** (-0.5 * (0.5 + degree / (1 - degree)))
        return degree, np.exp(x[:2]) * rate ** np.array([1, 2])

    def worst_ratio(x: np.ndarray, norm: float, levels: int = 2) -> float:
        bar.update()
        degree, gains = degree_and_gains(x)
        noises = np.unique(np.geomspace(low, 1, levels))
        try:
            peaks = [_rough_peak(degree, gains, noise, h) for noise in noises]
        except (InputError, ConvergenceError):
            return _NO_PEAK
        floors = [sampled_floor(noise, h) for noise in noises]
        return float(np.linalg.norm(np.divide(peaks, floors), norm))

    with progress_bar("gains", None, progress) as bar:
        for size, norm in _PASSES:
            options = {
                "initial_simplex": np.clip(best + size * corners, least, most),
                "xatol": _VARIABLE_TOLERANCE,
                "fatol": _RATIO_TOLERANCE,
                "maxfev": _EVALUATIONS * len(variables),
            }
            limits = np.c_[least, most]
            found = minimize(
                worst_ratio, best, (norm,), "Nelder-Mead", bounds=limits, options=options
            )
            best = found.x
        return Differentiator(*degree_and_gains(best)), worst_ratio(best, np.inf, _REPORTED_LEVELS)


def _rough_peak(d: float, gains: np.ndarray, noise: float, h: float) -> float:
    """The peak of the speed's error within about 1%, for the gains (2,), D = 1 and this noise."""
    # The change of units of `PeakProblem`. With D = 1, T is also the unit of speed.
    time_scale = math.sqrt(noise)
    rate = time_scale * noise ** (d / (1 - d))
    sampled = h > _SHORT_STEP * time_scale
    dynamics = UnitDynamics(d, gains * rate ** np.array([1, 2]), h / time_scale if sampled else 0.0)
    margin = _SAMPLED_MARGIN if sampled else _CONTINUOUS_MARGIN
    chain = invariant_set(dynamics, margin, ROUGH_EDGES, close=False)
    return time_scale * chain.imag.max()
