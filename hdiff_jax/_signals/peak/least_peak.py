"""Gains at order 2 with the least peak, for one noise level or a range of them."""

import math

import numpy as np

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._signals.peak.order2.invariant_set import invariant_set

from .unit_dynamics import UnitDynamics

MAX_RANGE = 1e6

# At d = -1 the peak falls as k₂ nears D, but a large error then goes at the rate k₂ − D.
LEAST_K2 = 1.1

# For shorter steps, in units of T, the best gains in continuous time are as good.
_SHORT = 0.15


def rough_peak(d: float, gains: np.ndarray, noise: float, h: float) -> float:
    """The peak within about 1%, unproved, for D = 1 and this noise."""
    time = math.sqrt(noise)
    rate = time * noise ** (d / (1 - d))
    model = UnitDynamics(d, gains * rate ** np.array([1, 2]), h / time * (h > _SHORT * time))
    return time * invariant_set(model, 0.01 if model.h else 1e-4, 512, close=False).imag.max()


def sampled_floor(noise: float, h: float) -> float:
    """The least peak of any causal differentiator: that of the best backward difference."""
    spans = h * (np.floor(2 * math.sqrt(noise) / h) + np.array([0, 1])) if h else 2 * noise**0.5
    return float(np.min(2 * noise / np.maximum(spans, h) + np.maximum(spans, h) / 2))


def least_peak(
    d: float | None, low: float, h: float, progress: bool
) -> tuple[Differentiator, float]:
    """The gains, and d if None, for D = 1 and noise from ``low`` to 1; and their worst ratio."""
    from scipy.optimize import minimize

    def unpacked(x: np.ndarray) -> tuple[float, np.ndarray]:
        # The variables are the gains at a noise in the middle of the range.
        degree = float(x[2]) if d is None else d
        rate = low ** (-0.5 * (0.5 + degree / (1 - degree)))
        return degree, np.exp(x[:2]) * rate ** np.array([1, 2])

    def worst_ratio(x: np.ndarray, power: float, levels: int = 2) -> float:
        bar.update()
        try:
            noises = np.unique(np.geomspace(low, 1, levels))
            ratios = [rough_peak(*unpacked(x), n, h) / sampled_floor(n, h) for n in noises]
            return float(np.linalg.norm(ratios, power))
        except (InputError, ConvergenceError):
            return 1e9

    # The peak has corners as a function of the gains, so the search uses no gradient. The ratio is
    # worst at the ends of a range. Long steps favour gains without limit, and gain little by it.
    start = np.array([math.log(2.4), math.log(1.3 if d == -1 else 1.7), -0.6])[: 2 + (d is None)]
    bounds = [(-3, 4), (math.log(LEAST_K2) if d == -1 else -5, 6), (-0.9, 0)][: len(start)]
    steps, best = np.eye(len(start) + 1, len(start), -1) * [0.25, 0.25, -0.15][: len(start)], start
    options = {"xatol": 0.03, "fatol": 1e-3, "maxfev": 40 * len(start)}
    with progress_bar("gains", None, progress) as bar:
        # A simplex would collapse onto the ridge where both ends tie, so that is rounded at first.
        for size, power in ((1.5, 12), (-0.4, np.inf)):
            simplex = np.clip(best + size * steps, *np.transpose(bounds))
            again = {"bounds": bounds, "options": options | {"initial_simplex": simplex}}
            best = minimize(worst_ratio, best, (power,), "Nelder-Mead", **again).x
        return Differentiator(*unpacked(best)), worst_ratio(best, np.inf, 7)
