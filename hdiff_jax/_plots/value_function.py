"""The value function J at γ̂, which shows where a storage function's bound is tight."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.precision import as_arrays, in_float64
from hdiff_jax._core.types import Numbers, Real
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.kinds import HoldsEstimate
from hdiff_jax._gain.systems.problem import Problem, WorstPoint, power
from hdiff_jax._gain.systems.scope import problem_of
from hdiff_jax._gain.upper.points import worst_points
from hdiff_jax._gain.upper.result import GainEstimate, estimate_of
from hdiff_jax._gain.upper.value import value_function

from .figure import axes_or_new

# Half a turn, degree by degree. J is even, so the other half is the same.
_TURNS = np.linspace(0, np.pi, 181)
# Elevations from pole to pole. For a `System` they stop short of the poles, where cusps meet.
_TILTS = np.linspace(-np.pi / 2, np.pi / 2, 121)
_SYSTEM_TILTS = np.linspace(-1.57, 1.57, 61)
# −J is 0 at the worst point, so its logarithmic colour scale ends at this share of its top.
_LEAST_DEPTH = 1e-4
_COLOUR_LEVELS = 25


@in_float64
def plot_value_function(estimate: GainEstimate | HoldsEstimate, ax: Axes | None = None) -> Axes:
    """−J at γ̂ over half of the homogeneous unit sphere of (z, ν), with the worst point marked.

    z is the error scaled by (1, k₁, …). Above order 2 this is the slice that holds the worst
    point and the axes of z₁ and ν. For a `System` it shows the γ that each state needs, or with
    one state, J along each input.
    """
    estimate = estimate_of(estimate)
    ax = axes_or_new(ax)
    bound = rounded_up(estimate.gamma_hat, 5)
    ax.set_title(rf"Value function at $\hat\gamma$ = {bound}")
    if isinstance(estimate.worst_point, WorstPoint):
        _draw_on_sphere(ax, estimate, estimate.worst_point)
    elif estimate.system.order == 1:
        _draw_along_inputs(ax, estimate)
    else:
        ax.set_title(rf"The $\gamma$ that each state needs; $\hat\gamma$ = {bound}")
        _draw_critical_gains(ax, estimate)
    return ax


def _draw_on_sphere(ax: Axes, estimate: GainEstimate, point: WorstPoint) -> None:
    """For a differentiator."""
    system = estimate.system
    r = system.state_weights
    # In the powers 1/rᵢ of the coordinates, the homogeneous sphere is the round one.
    worst = power(point.errors / system.scales, 1 / r)
    noise = power(point.noise, 1 / r[0])
    if worst[-1] < 0:
        worst, noise = -worst, -noise
    off_axis = np.linalg.norm(worst[1:])
    towards = worst[1:] / off_axis if off_axis else np.eye(system.order - 1)[-1]

    turn, tilt = np.meshgrid(_TURNS, _TILTS)
    equator = np.column_stack([np.cos(turn).ravel(), np.sin(turn).reshape(-1, 1) * towards])
    e = power(np.cos(tilt).reshape(-1, 1) * equator, r) * system.scales
    nu = power(np.sin(tilt).ravel(), r[0]) * (estimate.inputs != "disturbance")
    given = as_arrays((system, estimate.storage, estimate.gamma_hat, e, nu))
    values = _values(estimate.output, estimate.inputs != "noise", *given)
    _fill_depths(ax, turn, tilt, -np.asarray(values).reshape(turn.shape))

    angles = np.arctan2(off_axis, worst[0]), np.arctan2(noise, np.linalg.norm(worst))
    ax.plot(*np.degrees(angles), "r*", ms=14, mec="white", clip_on=False, label="maximum of $J$")
    others = "$z_2$" if system.order == 2 else "the worst point"
    ax.set_xlabel(f"angle from $z_1$ towards {others} (degrees)")
    ax.set_ylabel(r"elevation towards $\nu$ (degrees)")
    ax.legend(loc="upper right")


def _fill_depths(ax: Axes, turn: np.ndarray, tilt: np.ndarray, depth: np.ndarray) -> None:
    """Colour the grid of angles by −J, on a logarithmic scale."""
    top = depth.max()
    floor = max(depth[depth > 0].min(), _LEAST_DEPTH * top)
    levels = np.geomspace(floor, top, _COLOUR_LEVELS)
    shown = np.clip(depth, floor, top)
    filled = ax.contourf(*np.degrees([turn, tilt]), shown, levels, norm=LogNorm(), cmap="viridis_r")
    filled.set_edgecolor("face")
    decades = 10.0 ** np.arange(np.ceil(np.log10(floor)), np.log10(top))
    ax.figure.colorbar(filled, ax=ax, label="$-J$", ticks=decades)


def _draw_critical_gains(ax: Axes, estimate: GainEstimate) -> None:
    """For a `System` of two or three states: the least γ at which J ≤ 0 for every input."""
    system = estimate.system
    n = system.order
    turn, tilt = np.meshgrid(_TURNS, _SYSTEM_TILTS if n > 2 else np.zeros(1))
    z = np.stack([np.cos(tilt) * np.cos(turn), np.cos(tilt) * np.sin(turn), np.sin(tilt)], -1)
    x = power(z.reshape(-1, 3)[:, :n], system.state_weights) * system.scales
    given = as_arrays((problem_of(system), estimate.storage, x))
    gains = np.exp(np.asarray(_log_critical_gains(*given))).reshape(turn.shape)

    label = r"critical $\gamma$"
    ax.set_xlabel("angle from $x_1$ towards $x_2$ (degrees)")
    if n > 2:
        filled = ax.contourf(*np.degrees([turn, tilt]), gains, _COLOUR_LEVELS - 1)
        ax.figure.colorbar(filled, ax=ax, label=label)
        ax.set_ylabel("elevation towards $x_3$ (degrees)")
    else:
        ax.plot(np.degrees(turn[0]), gains[0])
        ax.axhline(estimate.gamma_hat, color="r", ls="--")
        ax.set(ylabel=label, ylim=(0, 1.1 * estimate.gamma_hat))


def _draw_along_inputs(ax: Axes, estimate: GainEstimate) -> None:
    """For a `System` of one state: J as each input moves to twice its worst value, either way."""
    problem = problem_of(estimate)
    x, worst = map(np.asarray, estimate.worst_point)
    slope = np.asarray(jax.grad(estimate.storage, 1)(problem.system, x))
    for i, axis in enumerate(np.eye(len(worst))):
        values = np.linspace(-2, 2, 401) * (abs(worst[i]) or problem.input_scales[i])
        u = worst * (1 - axis) + np.outer(values, axis)
        j = problem.value_at(np.tile(x, (len(u), 1)), slope, u, estimate.gamma_hat)
        ax.plot(values, j, label=f"along $u_{i + 1}$")
    ax.plot(worst, 0 * worst, "r*", ms=14, mec="white", label="maximum of $J$")
    ax.set(xlabel="input", ylabel=f"$J$ at $x_1$ = {x[0]:g}")
    ax.legend()


@functools.partial(jax.jit, static_argnums=(0, 1))
def _values(
    output: int,
    is_disturbed: bool,
    system: Differentiator,
    storage: Storage,
    gamma: Real,
    e: Numbers,
    nu: Numbers,
) -> Array:
    """J (rows,) at errors (rows, n) and noises (rows,), with the worst disturbance or none."""
    disturbance = None if is_disturbed else 0.0
    at = functools.partial(value_function, system, storage, gamma, output=output)
    return jax.vmap(lambda e, nu: at(e, nu, disturbance))(e, nu)


@jax.jit
def _log_critical_gains(problem: Problem, storage: Storage, x: Array) -> Array:
    """(rows,), at states (rows, n)."""
    return jnp.max(worst_points(problem, storage, x[:, None], fine=False).log_gain, axis=1)
