"""Pictures of sweeps."""

from typing import Literal

import numpy as np
import xarray
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize

from hdiff_jax._core.arguments import one_of
from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.exceptions import InputError

from .figure import axes_or_new, plain, plain_ticks, symbol

_GAMMA = r"$\hat\gamma$"
# As many curves as a legend can tell apart.
_MOST_CURVES = 10
# γ̂ has poles at the edge of the admissible parameters. A scale that followed them would flatten
# the valley, so it ends at this multiple of the highest minimum (curves) or of the least (map).
_HEADROOM = 30.0
# A scale of γ̂ is logarithmic if it spans more than this factor.
_LOG_FROM = 5
# The yellow end of the colour map is too pale for lines.
_LINES = ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 256)))


def plot_sweep(
    result: xarray.Dataset,
    ax: Axes | None = None,
    *,
    x: str | None = None,
    kind: Literal["curves", "map"] | None = None,
) -> Axes:
    """γ̂ of a `sweep` over one or two parameters, with a star at the least.

    Of more than two, the two with the most values are shown, with the least γ̂ over the others.
    Points without a bound are gaps in a curve and grey in a map.

    Args:
        result: a sweep, or a selection from one.
        x: the parameter along the horizontal axis. The default has the most values.
        kind: the default is curves, with a dot at the least of each, unless there would be more
            than ten.
    """
    if not isinstance(result, xarray.Dataset) or "gamma_hat" not in result:
        raise InputError("plot_sweep takes the Dataset that sweep returns")
    gamma = result["gamma_hat"].squeeze()
    swept = sorted(map(str, reversed(gamma.dims)), key=lambda name: -gamma.sizes[name])
    if x is not None:
        if x not in swept:
            raise InputError(f"x must be a swept parameter ({', '.join(swept)}); got {x!r}")
        swept.sort(key=lambda name: name != x)
    one_of("kind", kind, ("curves", "map", None))
    if len(swept) < 1 + (kind == "map"):
        raise InputError("curves need a parameter with several values, and a map needs two")
    if kind is None:
        kind = "map" if swept[1:] and gamma.sizes[swept[1]] > _MOST_CURVES else "curves"

    ax, shown, hidden = axes_or_new(ax), swept[:2], swept[2:]
    seen = (gamma.min(hidden) if hidden else gamma).sortby(shown).transpose(*shown[::-1])
    ax.set(xlabel=symbol(shown[0]), xscale=_scale(seen[shown[0]].values))
    family, tuned = (result.attrs.get(key, "") for key in ("storage", "tuned"))
    tuned = tuned and f"; tuned: {', '.join(map(symbol, tuned.split(',')))}"
    title = "Upper bound on the gain" + (f" ({plain(family)}{tuned})" if family else "")
    ax.set_title(title + (f", least over {', '.join(map(symbol, hidden))}" if hidden else ""))
    if not np.isfinite(seen).any():
        ax.text(0.5, 0.5, "no point has a bound", ha="center", transform=ax.transAxes)
        return ax

    (_map if kind == "map" else _curves)(ax, seen.where(np.isfinite(seen)))
    ax.update_datalim(np.c_[seen[shown[0]], seen[shown[0]]], updatey=False)
    least = np.unravel_index(np.nanargmin(gamma.values), gamma.shape)
    best = gamma[least]
    height = best[shown[1]] if kind == "map" else best
    ax.plot(best[shown[0]], height, "r*", ms=14, mec="white", clip_on=False)
    place = ", ".join(f"{symbol(name)} = {best[name].item():.4g}" for name in swept)
    optimum = f"★ {_GAMMA} = {rounded_up(best.item(), 5)} at {place}"
    ax.set_title(f"{ax.get_title()}\n{optimum}", fontsize="medium")
    return ax


def _scale(values: np.ndarray) -> Literal["linear", "log"]:
    """The axis scale on which sorted values lie more evenly."""
    if values[0] <= 0 or len(values) < 3:
        return "linear"
    steps = np.diff(values), np.diff(np.log(values))
    plain_spread, log_spread = (x.std() / x.mean() for x in steps)
    return "log" if log_spread < plain_spread and values[-1] >= 10 * values[0] else "linear"


def _curves(ax: Axes, gamma: xarray.DataArray) -> None:
    across, rows = gamma[gamma.dims[-1]].values, np.atleast_2d(gamma.values)
    levels = gamma[gamma.dims[0]].values if gamma.ndim == 2 else np.zeros(1)
    colours = _LINES(np.linspace(0, 1, len(rows)))
    if len(rows) > _MOST_CURVES:
        key = ScalarMappable(LogNorm() if _scale(levels) == "log" else Normalize(), _LINES)
        colours = key.to_rgba(levels)
        ax.figure.colorbar(key, ax=ax, label=symbol(gamma.dims[0]))
    for level, row, colour in zip(levels, rows, colours, strict=True):
        least = [np.nanargmin(row)] if np.isfinite(row).any() else []
        ax.plot(across, row, "o-", ms=4, markevery=least, color=colour, label=f"{level:.4g}")
        # A point between two gaps has no line to show it.
        known = np.pad(np.isfinite(row), 1)
        alone = known[1:-1] & ~known[:-2] & ~known[2:]
        if alone.any():
            ax.plot(across[alone], row[alone], ".", ms=3, color=colour)
    if 1 < len(rows) <= _MOST_CURVES:
        title = symbol(gamma.dims[0])
        ax.legend(
            title=title, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )
    low, high = np.nanmin(rows), np.nanmax(rows)
    top = min(high, _HEADROOM * np.nanmax(np.fmin.reduce(rows, axis=1)))
    if top > _LOG_FROM * low:
        ax.set(yscale="log", ylim=(low / 1.15, top * 1.15))
        plain_ticks(ax.yaxis)
    ax.set_ylabel(_GAMMA)
    ax.grid(alpha=0.3)


def _map(ax: Axes, gamma: xarray.DataArray) -> None:
    up, across = (gamma[name].values for name in gamma.dims)
    low, high = np.nanmin(gamma), np.nanmax(gamma)
    top = min(high, _HEADROOM * low)
    norm = (LogNorm if top > _LOG_FROM * low else Normalize)(low, top)
    ax.set(ylabel=symbol(gamma.dims[0]), yscale=_scale(up), facecolor="0.85")
    edges = _edges(across), _edges(up)
    mesh = ax.pcolormesh(*edges, gamma.values, norm=norm, cmap="viridis_r", rasterized=True)
    bar = ax.figure.colorbar(mesh, ax=ax, label=_GAMMA, extend="max" if top < high else "neither")
    if isinstance(norm, LogNorm):
        plain_ticks(bar.ax.yaxis)


def _edges(centres: np.ndarray) -> np.ndarray:
    """The edges of cells, halfway between their centres on the axis's own scale."""
    logarithmic = _scale(centres) == "log"
    padded = np.pad(np.log(centres) if logarithmic else centres, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if logarithmic else edges
