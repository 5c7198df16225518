"""Pictures of gain estimates and storage functions."""

import functools
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.precision import as_arrays, in_float64
from hdiff_jax._gain.lower.witness import witness_of
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.problem import power
from hdiff_jax._gain.systems.scope import problem_of
from hdiff_jax._gain.upper.result import GainEstimate, estimate_of
from hdiff_jax._gain.upper.search import evaluate
from hdiff_jax._gain.upper.value import value_function

from .figure import axes_or_new, plain


@jax.jit
def _critical_gains(problem: Any, storage: Storage, x: Any) -> Any:
    positions = functools.partial(problem.worst_positions, fine=False, shift=0.0)
    return evaluate(problem, storage, x[:, None], positions)[0][:, : problem.branches].max(axis=1)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _j(output: int, disturbed: bool, system: Any, storage: Any, gamma: Any, *points: Any) -> Any:
    at = functools.partial(value_function, system, storage, gamma, output=output)
    return jax.vmap(lambda e, nu: at(e, nu, None if disturbed else 0.0))(*points)


@jax.jit
def _v(system: Any, storage: Storage, e: Any) -> Any:
    return jax.vmap(lambda x: storage(system, x))(e)


@in_float64
def plot_value_function(estimate: Any, ax: Axes | None = None) -> Axes:
    """−J at γ̂ over half of the homogeneous unit sphere of (z, ν), with the worst point marked.

    z is the error scaled by (1, k₁, …). Above order 2 this is the slice that holds the worst
    point and the axes of z₁ and ν. For a `System` it shows the γ that each state needs, or with
    one state, J along each input.
    """
    estimate = estimate_of(estimate)
    ax, system = axes_or_new(ax), estimate.system
    if estimate.output is None:
        return (_plot_critical_gains if system.order > 1 else _plot_along_inputs)(estimate, ax)
    r, scales = system.state_weights, system.scales
    # In the powers 1/rᵢ of the coordinates, the homogeneous sphere is the round one.
    worst = power(estimate.worst_point.errors / scales, 1 / r)
    noise = power(estimate.worst_point.noise, 1 / r[0])
    if worst[-1] < 0:
        worst, noise = -worst, -noise
    rest = np.linalg.norm(worst[1:])
    towards = worst[1:] / rest if rest else np.eye(system.order - 1)[-1]

    turn, tilt = np.meshgrid(np.linspace(0, np.pi, 181), np.linspace(-np.pi / 2, np.pi / 2, 121))
    plane = np.column_stack([np.cos(turn).ravel(), np.sin(turn).reshape(-1, 1) * towards])
    e = power(np.cos(tilt).reshape(-1, 1) * plane, r) * scales
    nu = power(np.sin(tilt).ravel(), r[0]) * (estimate.inputs != "disturbance")
    given = as_arrays((system, estimate.storage, estimate.gamma_hat, e, nu))
    depth = -np.asarray(_j(estimate.output, estimate.inputs != "noise", *given)).reshape(turn.shape)

    top = depth.max()
    floor = max(depth[depth > 0].min(), 1e-4 * top)
    levels = np.geomspace(floor, top, 25)
    shown = np.clip(depth, floor, top)
    filled = ax.contourf(*np.degrees([turn, tilt]), shown, levels, norm=LogNorm(), cmap="viridis_r")
    filled.set_edgecolor("face")
    decades = 10.0 ** np.arange(np.ceil(np.log10(floor)), np.log10(top))
    ax.figure.colorbar(filled, ax=ax, label="$-J$", ticks=decades)
    angles = np.arctan2(rest, worst[0]), np.arctan2(noise, np.linalg.norm(worst))
    ax.plot(*np.degrees(angles), "r*", ms=14, mec="white", clip_on=False, label="maximum of $J$")
    others = "$z_2$" if system.order == 2 else "the worst point"
    ax.set_xlabel(f"angle from $z_1$ towards {others} (degrees)")
    ax.set_ylabel(r"elevation towards $\nu$ (degrees)")
    ax.set_title(rf"Value function at $\hat\gamma$ = {rounded_up(estimate.gamma_hat, 5)}")
    ax.legend(loc="upper right")
    return ax


def _plot_critical_gains(estimate: GainEstimate, ax: Axes) -> Axes:
    system, n = estimate.system, estimate.system.order
    tilts = np.linspace(-1.57, 1.57, 61) if n > 2 else np.zeros(1)
    turn, tilt = np.meshgrid(np.linspace(0, np.pi, 181), tilts)
    z = np.stack([np.cos(tilt) * np.cos(turn), np.cos(tilt) * np.sin(turn), np.sin(tilt)], -1)
    x = power(z.reshape(-1, 3)[:, :n], system.state_weights) * system.scales
    given = as_arrays((problem_of(system), estimate.storage, x))
    gains = np.exp(np.asarray(_critical_gains(*given))).reshape(turn.shape)
    label = r"critical $\gamma$"
    if n > 2:
        filled = ax.contourf(*np.degrees([turn, tilt]), gains, 24)
        ax.figure.colorbar(filled, ax=ax, label=label)
    else:
        ax.plot(np.degrees(turn[0]), gains[0])
        ax.axhline(estimate.gamma_hat, color="r", ls="--")
        ax.set_ylim(0, 1.1 * estimate.gamma_hat)
    ax.set_xlabel("angle from $x_1$ towards $x_2$ (degrees)")
    ax.set_ylabel("elevation towards $x_3$ (degrees)" if n > 2 else label)
    bound = rounded_up(estimate.gamma_hat, 5)
    ax.set_title(rf"The $\gamma$ that each state needs; $\hat\gamma$ = {bound}")
    return ax


def _plot_along_inputs(estimate: GainEstimate, ax: Axes) -> Axes:
    problem, (x, worst) = problem_of(estimate), estimate.worst_point
    slope = np.asarray(jax.grad(estimate.storage, 1)(problem.system, x))
    for i, axis in enumerate(np.eye(len(worst))):
        values = np.linspace(-2, 2, 401) * (abs(worst[i]) or problem.input_scales[i])
        u = worst * (1 - axis) + np.outer(values, axis)
        j = problem.value_at(np.tile(x, (len(u), 1)), slope, u, estimate.gamma_hat)
        ax.plot(values, j, label=f"along $u_{i + 1}$")
    ax.plot(worst, 0 * worst, "r*", ms=14, mec="white", label="maximum of $J$")
    ax.set(xlabel="input", ylabel=f"$J$ at $x_1$ = {x[0]:g}")
    ax.set_title(rf"Value function at $\hat\gamma$ = {rounded_up(estimate.gamma_hat, 5)}")
    ax.legend()
    return ax


@in_float64
def plot_level_sets(estimate: Any, ax: Axes | None = None, *, witness: Any = None) -> Axes:
    """Level sets of the storage function in the plane of e₁ and eₙ, with a witness's orbit.

    Above order 2, the other errors are 0 on the level sets, and the orbit is projected. A
    `Bracket` brings its own witness. With one state, this draws V itself.
    """
    witness, estimate = witness or getattr(estimate, "witness", None), estimate_of(estimate)
    witness = witness and witness_of(witness)
    ax, system, letter = axes_or_new(ax), estimate.system, "x" if estimate.output is None else "e"
    n, r = system.order, system.state_weights[[0, -1]]
    bound = rounded_up(estimate.gamma_hat, 5)
    ax.set_title(rf"{plain(estimate.storage.name)}: $\gamma \leq$ {bound}")
    if n == 1:
        x = np.linspace(-1, 1, 200)[:, None]
        ax.plot(x, _v(*as_arrays((system, estimate.storage, x))), color="0.55")
        ax.set(xlabel="$x_1$", ylabel="$V$")
        return ax
    angle = np.linspace(0, 2 * np.pi, 1441)
    ring = np.zeros((len(angle), n))
    ring[:, 0], ring[:, -1] = np.cos(angle), system.scales[-1] * np.sin(angle)
    orbit = np.atleast_2d(estimate.worst_point[0] if witness is None else witness.errors)
    values = np.asarray(_v(*as_arrays((system, estimate.storage, np.vstack([ring, orbit])))))
    # Each level set is a dilation of the ring, point by point.
    radius = (values[len(ring) :].max() / values[: len(ring)]) ** (1 / (system.p - system.degree))
    label = "level sets of $V$" + "".join(f", ${letter}_{i} = 0$" for i in range(2, n))
    for share in (0.25, 0.5, 0.75, 1.0, 1.25):
        curve = (share * radius[:, None]) ** r * ring[:, [0, -1]]
        ax.plot(*curve.T, color="0.55", lw=1, label=label if share == 1 else None)
    if witness is not None:
        marker = "o" if np.ptp(orbit[:, -1]) < 1e-9 * np.abs(orbit).max() else None
        label = "worst-case orbit" + ", projected" * (n > 2)
        ax.plot(orbit[:, 0], orbit[:, -1], color="C3", marker=marker, label=label)
    ax.set(xlabel=f"${letter}_1$", ylabel=f"${letter}_{n}$")
    ax.legend(loc="upper left")
    return ax
