"""The slowest run among the level sets of the Lyapunov function, and its states and input."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from hdiff_jax._core.arguments import instance
from hdiff_jax._core.bounds import rounded_down, rounded_up
from hdiff_jax._gain.settling.result import Settling

from .figure import panels

# The points along each side of the plane, enough for smooth level sets.
_SIDE = 241
# The plane is this many times as large as the run, which leaves room for the legend.
_REACH = 1.25


def plot_settling(settling: Settling, axes: Sequence[Axes] | None = None) -> tuple[Axes, ...]:
    """Draw the run among the level sets of T, its states, and its input, on three ``axes``.

    With three states, the run is projected onto the plane x2 = 0, whose level sets are drawn.
    """
    instance(settling, Settling, "what settling_time returns")
    purpose = "for the level sets, for the states and for the input"
    plane, states, inputs = panels(axes, "ab;ac", purpose, size=(10.5, 4.6))
    t, x, u = settling.witness
    if x.shape[1] == 1:
        line = np.linspace(-_REACH, _REACH, _SIDE) * abs(x[0, 0])
        plane.plot(line, settling.time_from(line[:, None]))
        plane.set(xlabel="$x_1$", ylabel="$T$")
    else:
        _draw_plane(plane, settling)
    name = "c" if settling.start is None else "settling time"
    lower, upper = rounded_down(settling.lower, 4), rounded_up(settling.upper, 4)
    plane.set_title(f"{lower} ≤ {name} ≤ {upper} ({settling.evidence})")

    for i, column in enumerate(x.T, start=1):
        states.plot(t, column, linewidth=1, label=f"$x_{i}$")
    states.set(ylabel="state", title="Slowest run")
    for i, column in enumerate(u.T if u.size else [np.zeros(len(t))], start=1):
        inputs.plot(t, column, linewidth=1, drawstyle="steps-post", label=f"$u_{i}$")
    inputs.set(xlabel="time", ylabel="disturbance")
    for ax in states, inputs:
        ax.axvline(settling.upper, color="black", linestyle="--", linewidth=1)
        ax.grid(alpha=0.3)
    states.legend(fontsize="small", loc="upper right")
    if u.shape[1] > 1:
        inputs.legend(fontsize="small", loc="upper right")
    return plane, states, inputs


def _draw_plane(ax: Axes, settling: Settling) -> None:
    """The plane of the first state and the last."""
    x = settling.witness.x
    extents = np.abs(x).max(axis=0)
    # A state that stays at 0 has no extent of its own.
    extents = _REACH * np.where(extents > 0, extents, extents.max())
    across, up = np.meshgrid(*(np.linspace(-end, end, _SIDE) for end in extents[[0, -1]]))
    grid = np.zeros((_SIDE, _SIDE, x.shape[1]))
    grid[..., 0], grid[..., -1] = across, up
    contours = ax.contour(across, up, settling.time_from(grid), levels=10, linewidths=0.8)
    ax.clabel(contours, fontsize="x-small")
    ax.plot(x[:, 0], x[:, -1], color="black", linewidth=1.2, label="slowest run")
    ax.plot(x[0, 0], x[0, -1], "o", color="C3", label="its start")
    ax.plot(
        [], [], color="C2", linewidth=0.8, label="$T$" if x.shape[1] == 2 else "$T$ at $x_2 = 0$"
    )
    ax.set(xlabel="$x_1$", ylabel=f"$x_{x.shape[1]}$")
    ax.legend(fontsize="small", loc="upper left")
