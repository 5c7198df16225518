"""Pictures of gain estimates, storage functions and tuning runs."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from .._differentiator import Differentiator, state_scales
from .._gain.result import GainEstimate
from .._gain.surface import value_function
from .._precision import as_arrays, in_float64
from .._rounding import rounded_up
from .._storage.base import Storage
from .figure import axes_or_new, plain

if TYPE_CHECKING:
    from .._gain.witness import Witness
    from .._tuning.tune import Tuning

_SYMBOLS = {"L": "$L$", "beta": r"$\beta$", "a_tilde": r"$\tilde a$"}


def _power(x: Any, p: Any) -> np.ndarray:
    return np.sign(x) * np.abs(x) ** p


@functools.partial(jax.jit, static_argnums=(0, 1))
def _j(output: int, disturbed: bool, diff: Any, storage: Any, gamma: Any, *points: Any) -> Any:
    at = functools.partial(value_function, diff, storage, gamma, output=output)
    return jax.vmap(lambda e, nu: at(e, nu, None if disturbed else 0.0))(*points)


@jax.jit
def _v(diff: Differentiator, storage: Storage, e: Any) -> Any:
    return jax.vmap(lambda x: storage(diff, x))(e)


@in_float64
def plot_value_function(estimate: GainEstimate, ax: Axes | None = None) -> Axes:
    """−J at γ̂ over half of the homogeneous unit sphere of (z, ν), with the worst point marked.

    z is the error scaled by (1, k₁, …). Above order 2 this is the slice that holds the worst
    point and the axes of z₁ and ν.
    """
    ax, diff = axes_or_new(ax), estimate.differentiator
    r, scales = diff.weights[:-1], state_scales(diff)
    # In the powers 1/rᵢ of the coordinates, the homogeneous sphere is the round one.
    worst = _power(estimate.worst_point.errors / scales, 1 / r)
    noise = _power(estimate.worst_point.noise, 1 / r[0])
    if worst[-1] < 0:
        worst, noise = -worst, -noise
    rest = np.linalg.norm(worst[1:])
    towards = worst[1:] / rest if rest else np.eye(diff.order - 1)[-1]

    turn, tilt = np.meshgrid(np.linspace(0, np.pi, 181), np.linspace(-np.pi / 2, np.pi / 2, 121))
    plane = np.column_stack([np.cos(turn).ravel(), np.sin(turn).reshape(-1, 1) * towards])
    e = _power(np.cos(tilt).reshape(-1, 1) * plane, r) * scales
    nu = _power(np.sin(tilt).ravel(), r[0]) * (estimate.inputs != "disturbance")
    given = as_arrays((diff, estimate.storage, estimate.gamma_hat, e, nu))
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
    others = "$z_2$" if diff.order == 2 else "the worst point"
    ax.set_xlabel(f"angle from $z_1$ towards {others} (degrees)")
    ax.set_ylabel(r"elevation towards $\nu$ (degrees)")
    ax.set_title(rf"Value function at $\hat\gamma$ = {rounded_up(estimate.gamma_hat, 5)}")
    ax.legend(loc="upper right")
    return ax


@in_float64
def plot_level_sets(
    estimate: GainEstimate, ax: Axes | None = None, *, witness: "Witness | None" = None
) -> Axes:
    """Level sets of the storage function in the plane of e₁ and eₙ, with a witness's orbit.

    Above order 2, the other errors are 0 on the level sets, and the orbit is projected.
    """
    ax, diff = axes_or_new(ax), estimate.differentiator
    n, r = diff.order, diff.weights[[0, -2]]
    angle = np.linspace(0, 2 * np.pi, 1441)
    ring = np.zeros((len(angle), n))
    ring[:, 0], ring[:, -1] = np.cos(angle), state_scales(diff)[-1] * np.sin(angle)
    orbit = np.atleast_2d(estimate.worst_point.errors if witness is None else witness.errors)
    values = np.asarray(_v(*as_arrays((diff, estimate.storage, np.vstack([ring, orbit])))))
    # Each level set is a dilation of the ring, point by point.
    radius = (values[len(ring) :].max() / values[: len(ring)]) ** (1 / (2 - diff.d))
    label = "level sets of $V$" + "".join(f", $e_{i} = 0$" for i in range(2, n))
    for share in (0.25, 0.5, 0.75, 1.0, 1.25):
        curve = (share * radius[:, None]) ** r * ring[:, [0, -1]]
        ax.plot(*curve.T, color="0.55", lw=1, label=label if share == 1 else None)
    if witness is not None:
        marker = "o" if np.ptp(orbit[:, -1]) < 1e-9 * np.abs(orbit).max() else None
        label = "worst-case orbit" + ", projected" * (n > 2)
        ax.plot(orbit[:, 0], orbit[:, -1], color="C3", marker=marker, label=label)
    ax.set(xlabel="$e_1$", ylabel=f"$e_{n}$")
    bound = rounded_up(estimate.gamma_hat, 5)
    ax.set_title(rf"{plain(estimate.storage.name)}: $\gamma \leq$ {bound}")
    ax.legend(loc="upper left")
    return ax


def plot_tuning(tuning: "Tuning", ax: Axes | None = None) -> Axes:
    """γ̂ and the free parameters at each step of a tuning run."""
    ax = axes_or_new(ax)
    bound = rounded_up(tuning.gamma_hat, 5)
    ax.plot(tuning.history["gamma_hat"], "k", lw=2, label=rf"$\hat\gamma$ = {bound}")
    best = tuning.history["gamma_hat"].argmin()
    shown = {k: v for k, v in tuning.history.items() if k not in ("gamma_hat", "temperature")}
    for name, values in shown.items():
        ax.plot(values, label=f"{_SYMBOLS.get(name, plain(name))} = {values[best]:.4g}")
    positive = all(values.min() > 0 for values in shown.values())
    ax.set(xlabel="step", ylabel="value", yscale="log" if positive else "symlog")
    ax.set_title(f"Tuning at $d$ = {tuning.differentiator.d:g}")
    ax.grid(alpha=0.3, which="both")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, frameon=False)
    return ax
