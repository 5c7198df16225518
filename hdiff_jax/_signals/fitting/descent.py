"""The stable gains that bring the first derivative closest to a target.

All is in the units of the excerpt: the usual step is 1, and the noise about 1.

The gains k₁ … kₙ themselves are poor variables, since a change of speed moves them all. With
k₀ = 1 they are therefore described by:

- the *rate* Λ = kₙ^(1/n), which sets the speed;
- the n − 1 *spreads* kᵢ²/(kᵢ₋₁·kᵢ₊₁), which set the damping. The Kalman filter's and Levant's are
  near 2.

The search has the variables (d, log Λ, log spreads). Each is kept in its range by a logistic
function of a free variable u, and L-BFGS minimises `Loss` over u. The error has local minima, so
there are several starts for d and the spreads, and each begins at the best of a scan of rates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import ConvergenceError
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._gain.systems.stability import instability
from hdiff_jax._signals.running.kernel import on_cpu

from .excerpt import Windows
from .lbfgs import descend, lowest
from .loss import Loss


class Orders(NamedTuple):
    """The order of a design, and its filtering order."""

    order: int
    filter_order: int

    @property
    def states(self) -> int:
        """The number of states, and of gains."""
        return self.order + self.filter_order


class _Range(NamedTuple):
    low: float
    high: float


class _Start(NamedTuple):
    d: float  # without effect if the degree is fixed
    spread: float  # of every gain


# The rate runs from slower than any window to so fast that the step is a plain difference.
_RATES = _Range(1e-6, 1e4)

# With two states every spread is stable. These are damping ratios from 0.25 to 4.
_TWO_STATE_SPREADS = _Range(0.25, 64.0)

# With more states, all spreads above 1.47 are stable at d = 0.
_SPREADS = _Range(1.6, 16.0)

# Should the best of those gains prove unstable at their d, the search is repeated with these.
_DAMPED_SPREADS = _Range(3.0, 16.0)

# A fitted d stays below this share of its upper end, 1/(n − 1), where the weight r₁ vanishes.
_SHARE_OF_DEGREES = 0.5

_NEGATIVE_START = _Start(d=-0.6, spread=2.5)
_KALMAN_START = _Start(d=0.0, spread=2.1)
_DAMPED_START = _Start(d=0.0, spread=5.0)

# For d < 0 the error is rough in the gains, and often least at little damping. So a fixed d also
# starts at this spread with two states, and at the lowest with more.
_LIGHT_SPREAD = 0.4

# A start lies this share of a range inside it, since the logistic function is flat at the ends.
_INSIDE = 0.01

# The scan of log Λ has this stride, which about doubles the rate.
_SCAN_STRIDE = 0.7

# It begins so far below the rate of one window, and ends so far below the highest rate.
_SCAN_BELOW_WINDOW = 1
_SCAN_BELOW_HIGHEST = 2

# A descent ends when its last few steps gain less than this share of the error for each sample. On
# a longer recording the error is smoother in the gains, and a step costs more.
_TOLERANCE = 3e-9


class _Box:
    """The ranges of the variables (d, log Λ, log spreads), and the map from u (variable,) to them.

    One unit of u is up to a factor of 300 in the rate.
    """

    def __init__(self, degrees: _Range, spreads: _Range, states: int) -> None:
        self._states = states
        ranges = np.array([degrees, np.log(_RATES), *[np.log(spreads)] * (states - 1)])
        self._low = ranges[:, 0]
        self._width = ranges[:, 1] - ranges[:, 0]
        self._to_theta = _theta_matrix(states)

    def theta(self, u: np.ndarray) -> np.ndarray:
        """θ = (d, log k₁, …, log kₙ) at ``u``."""
        return self._to_theta @ (self._low + self._width * expit(u))

    def gradient(self, u: np.ndarray, in_theta: np.ndarray) -> np.ndarray:
        """A gradient ``in_theta`` as one in u, by the chain rule."""
        return in_theta @ self._to_theta * (self._width * expit(u) * expit(-u))

    def scan(self, start: _Start, log_rates: np.ndarray) -> np.ndarray:
        """The points u (rate, variable) that are nearest to ``start`` at these rates."""
        log_spreads = [np.log(start.spread)] * (self._states - 1)
        variables = np.array([[start.d, log_rate, *log_spreads] for log_rate in log_rates])
        # The range of a fixed d has no width.
        shares = (variables - self._low) / np.where(self._width > 0, self._width, 1)
        return logit(np.clip(shares, _INSIDE, 1 - _INSIDE))


@on_cpu
def best_gains(
    windows: Windows, orders: Orders, d: float | None, method: str, quick: bool, progress: bool
) -> tuple[Differentiator, float]:
    """The stable gains with the least RMS error, and that error.

    A ``d`` of None is fitted too. A ``quick`` search has one start.
    """
    states = orders.states
    loss = Loss(windows, method, orders.filter_order)
    starts = _starts(d, states, quick)
    degrees = _Range(-1.0, _SHARE_OF_DEGREES / (states - 1)) if d is None else _Range(d, d)
    spread_ranges = [_TWO_STATE_SPREADS] if states == 2 else [_SPREADS, _DAMPED_SPREADS]
    for spreads in spread_ranges:
        box = _Box(degrees, spreads, states)
        differentiator, rms = _minimised(loss, box, starts, windows, progress)
        if instability(differentiator) is None:
            return differentiator, rms
    raise ConvergenceError("the fit found no stable gains; use a lower order, or a d nearer to 0")


def _starts(d: float | None, states: int, quick: bool) -> list[_Start]:
    if quick:
        return [_KALMAN_START]
    if d is None:
        return [_NEGATIVE_START, _KALMAN_START, _DAMPED_START]
    light = _Start(d, _LIGHT_SPREAD if states == 2 else _SPREADS.low)
    return [_KALMAN_START, _DAMPED_START, light]


def _minimised(
    loss: Loss, box: _Box, starts: Sequence[_Start], windows: Windows, progress: bool
) -> tuple[Differentiator, float]:
    """The best gains in ``box`` that any of the ``starts`` leads to, and their RMS error."""
    slowest = -np.log(windows.samples.shape[1]) - _SCAN_BELOW_WINDOW
    fastest = np.log(_RATES.high) - _SCAN_BELOW_HIGHEST
    log_rates = np.arange(slowest, fastest, _SCAN_STRIDE)
    tolerance = _TOLERANCE * windows.samples.size

    ends = []
    with progress_bar("fitting", None, progress, "run") as bar, np.errstate(over="ignore"):

        def objective(u: np.ndarray, ceiling: float) -> tuple[float, np.ndarray]:
            bar.update()
            value, gradient = loss(box.theta(u), ceiling)
            return value, box.gradient(u, gradient)

        for start in starts:
            first = lowest(objective, box.scan(start, log_rates))
            ends.append(descend(objective, first, tolerance))

    best = min(ends, key=lambda end: end.value)
    if not np.isfinite(best.value):
        raise ConvergenceError("every trial of the fit diverged; use the implicit method")
    d, *log_gains = box.theta(best.u)
    return Differentiator(d, np.exp(log_gains)), loss.rms(best.value)


def _theta_matrix(n: int) -> np.ndarray:
    """The matrix (n + 1, n + 1) that takes (d, log Λ, log spreads) to (d, log k₁, …, log kₙ).

    The log spreads are minus the second differences of log k₀ … log kₙ, whose ends are 0 and
    n·log Λ. Hence log kᵢ = i·log Λ + Σⱼ (min(i, j) − i·j/n)·log spreadⱼ.
    """
    i = np.arange(1, n + 1)[:, None]
    j = np.arange(1, n)[None, :]
    matrix = np.zeros((n + 1, n + 1))
    matrix[0, 0] = 1
    matrix[1:, 1:2] = i
    matrix[1:, 2:] = np.minimum(i, j) - i * j / n
    return matrix
