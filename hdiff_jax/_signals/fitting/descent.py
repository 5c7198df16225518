"""The gains that bring the first derivative closest to a target, in units of step and noise."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.special import expit, logit

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import ConvergenceError
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._gain.systems.stability import instability
from hdiff_jax._signals.running.traced import JAX, as_one_kernel, on_cpu
from hdiff_jax._signals.step.law import make_law
from hdiff_jax._signals.step.step import Rules, State, advance, at_rest, estimates
from hdiff_jax._signals.step.tracking import START_ONLY

# The rate Λ runs from slower than any window to so fast that the step is a plain difference.
_RATES = (1e-6, 1e4)

# The spreads kᵢ²/(kᵢ₋₁·kᵢ₊₁) set the damping; the Kalman filter's and Levant's are near 2. All are
# stable at order 2, and at d = 0 all above 1.47 are. Should the best gains of the first range prove
# unstable at their d, the second is well damped.
_SPREADS_ORDER_2 = ((0.25, 64.0),)
_SPREADS = ((1.6, 16.0), (3.0, 16.0))

# Starts for (d, spread), lightly and heavily damped; a fixed d uses the last two spreads.
_STARTS: Any = ((-0.6, 2.5), (0.0, 2.1), (0.0, 5.0))

# For d < 0 the error is rough in the gains, and often least at little damping. So a fixed d also
# starts at this spread, or with more states at the lowest.
_LIGHT_ORDER_2 = 0.4

# The scan multiplies the rate by 2 each time.
_SCAN_STEP = 0.7

# A descent takes about 15 steps. It stops when three gain less than this share of the error for
# each sample: on a longer recording the error is smoother in the gains, and a step costs more.
_MAX_STEPS = 60
_GAIN = 3e-9

# A mean squared error below this share of the target's is rounding noise.
_FLOOR = 1e-20


Shape = tuple[int, int]  # the order and the filtering order


class Windows(NamedTuple):
    """Windows (window, time) of a recording. The target is NaN where it does not count."""

    samples: np.ndarray
    steps: np.ndarray
    target: np.ndarray


def _log_gains(log_rate: Any, log_spreads: Any) -> Any:
    """log kᵢ with k₀ = 1 and kₙ = Λⁿ. The log spreads are minus their second differences."""
    n = len(log_spreads) + 1
    i, j = np.arange(1, n + 1)[:, None], np.arange(1, n)[None, :]
    return log_rate * i[:, 0] + (np.minimum(i, j) - i * j / n) @ log_spreads


@functools.cache
def _kernel(method: str, filter_order: int) -> Callable[..., tuple[Array, Array]]:
    """The squared error on one window and its gradient in (d, log kᵢ), in forward mode."""
    # The rest of the tracking logic gets thresholds that the recording does not reach.
    rules = Rules(method, filter_order, tracking=START_ONLY if method == "implicit" else None)

    def squared_error(theta: Array, window: Windows, count: Array) -> Array:
        law = make_law(theta[0], list(theta[1:]), jnp.exp, np.finfo(float))

        def body(k: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            sample, dt, target = (column[k] for column in window)
            state = advance(JAX, law, rules, carry[0], sample, dt)
            slope = estimates(state, method, filter_order)[1]
            return state, carry[1] + jnp.where(jnp.isnan(target), 0, slope - target) ** 2

        first = at_rest(len(theta) - 1, rules)
        return jax.lax.fori_loop(0, count, body, (first, 0.0))[1]

    def with_gradient(theta: Array, window: Windows, count: Array) -> tuple[Array, Array]:
        along = functools.partial(jax.jvp, lambda x: squared_error(x, window, count), (theta,))
        return jax.vmap(lambda way: along((way,)), out_axes=(None, 0))(jnp.eye(len(theta)))

    return as_one_kernel(with_gradient)


_LBFGS = optax.scale_by_lbfgs()
_precondition = jax.jit(_LBFGS.update)
# The value and the gradient at a point. A value above the second argument may come as infinity.
Objective = Callable[[np.ndarray, float], tuple[float, np.ndarray]]


def _lowest(objective: Objective, places: np.ndarray) -> np.ndarray:
    """The first of the ``places`` (place, variable) with the least value."""
    least, best = np.inf, places[0]
    for u in places:
        if (value := objective(u, least)[0]) < least:
            least, best = value, u
    return best


def _descend(objective: Objective, u: np.ndarray, least: float) -> tuple[float, np.ndarray]:
    """L-BFGS with backtracking. The search runs in Python, so the loop is compiled only once."""
    value, gradient = objective(u, np.inf)
    memory = fresh = _LBFGS.init(u)
    history = [np.inf, np.inf, value]
    for _ in range(_MAX_STEPS):
        way, memory = _precondition(gradient, memory, u)
        way = np.asarray(way)
        if not way @ gradient > 0:
            way, memory = gradient, fresh
        # One unit of u is up to a factor of 300 in the rate.
        way = way / max(1.0, np.abs(way).max())
        for length in 0.4 ** np.arange(10):
            trial, slope = objective(u - length * way, value)
            if trial <= value - 1e-4 * length * (way @ gradient):
                break
        else:
            break
        u, value, gradient = u - length * way, trial, slope
        history.append(value)
        if history[-4] - value < least:
            break
    return value, u


@on_cpu
def best_gains(
    windows: Windows, shape: Shape, d: float | None, method: str, quick: bool, progress: bool
) -> tuple[Differentiator, float]:
    """The stable gains with the least RMS error, and that error.

    A ``d`` of None is fitted too. A ``quick`` search has one start.
    """
    states, kernel = sum(shape), _kernel(method, shape[1])
    starts = _STARTS[1:2] if quick else _STARTS if d is None else _STARTS[-2:]
    if d is not None and not quick:
        starts += ((d, _LIGHT_ORDER_2 if states == 2 else _SPREADS[0][0]),)
    # Half of the admissible positive degrees: the weight r₁ vanishes at their end.
    degrees = (-1.0, 0.5 / (states - 1)) if d is None else (d, d)
    for spreads in _SPREADS_ORDER_2 if states == 2 else _SPREADS:
        ranges = [degrees, np.log(_RATES), *[np.log(spreads)] * (states - 1)]
        differentiator, rms = _minimise(windows, ranges, starts, kernel, progress)
        if instability(differentiator) is None:
            return differentiator, rms
    raise ConvergenceError("the fit found no stable gains; use a lower order, or a d nearer to 0")


def _minimise(
    windows: Windows, ranges: list[Any], starts: Any, kernel: Any, progress: bool
) -> tuple[Differentiator, float]:
    (low, high), order = np.array(ranges).T, len(ranges) - 1
    to_theta = np.zeros((order + 1, order + 1))
    to_theta[0, 0] = 1
    to_theta[1:, 1:] = np.array([_log_gains(row[0], row[1:]) for row in np.eye(order)]).T

    # Padding to a power of two leaves few lengths to compile for.
    count = windows.samples.shape[1]
    padding = ((0, 0), (0, 2 ** max(16, (count - 1).bit_length()) - count))
    padded = zip(*(np.pad(column, padding) for column in windows), strict=True)
    placed = [Windows(*map(jax.device_put, window)) for window in padded]
    floor = _FLOOR * np.nansum(windows.target**2) + np.finfo(float).tiny

    def theta(u: np.ndarray) -> np.ndarray:
        return to_theta @ (low + (high - low) * expit(u))

    def objective(u: np.ndarray, ceiling: float) -> tuple[float, np.ndarray]:
        bar.update()
        parts, gains = [], theta(u)
        for window in placed:
            parts.append(jax.device_get(kernel(gains, window, count)))
            squares, gradient = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
            # The other windows can only add to the error.
            if np.log(squares + floor) > ceiling:
                return np.inf, np.zeros_like(u)
        if not np.isfinite([squares, *gradient]).all():
            return np.inf, np.zeros_like(u)
        chain = (high - low) * expit(u) * expit(-u)
        return float(np.log(squares + floor)), gradient / (squares + floor) @ to_theta * chain

    # The error has local minima, so each start for d and the spreads gets its own scan of rates.
    rates = np.arange(-np.log(count) - 1, np.log(_RATES[1]) - 2, _SCAN_STEP)
    results = []
    with progress_bar("fitting", None, progress, "run") as bar, np.errstate(over="ignore"):
        for d, spread in starts:
            scan = np.array([[d, rate, *[np.log(spread)] * (order - 1)] for rate in rates])
            places = np.clip((scan - low) / np.where(high > low, high - low, 1), 0.01, 0.99)
            start = _lowest(objective, logit(places))
            results.append(_descend(objective, start, _GAIN * windows.samples.size))
    value, u = min(results, key=lambda result: result[0])
    if not np.isfinite(value):
        raise ConvergenceError("every trial of the fit diverged; use the implicit method")
    d, *log_gains = theta(u)
    rms = np.sqrt(np.exp(value) / np.sum(~np.isnan(windows.target)))
    return Differentiator(d, np.exp(log_gains)), float(rms)
