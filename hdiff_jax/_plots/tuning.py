"""The steps of a tuning run."""

from typing import Any

from matplotlib.axes import Axes

from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.exceptions import InputError

from .figure import axes_or_new, plain_ticks, symbol


def plot_tuning(tuning: Any, ax: Axes | None = None) -> Axes:
    """γ̂ and the free parameters at each step of a `Tuning`, with dots at the best step."""
    if not hasattr(tuning, "history"):
        raise InputError(f"expected what tune returns, got {type(tuning).__name__}")
    ax, gammas = axes_or_new(ax), tuning.history["gamma_hat"]
    best: Any = {"marker": "o", "markevery": [step := int(gammas.argmin())]}
    ax.plot(gammas, "k", lw=2, label=rf"$\hat\gamma$ = {rounded_up(tuning.gamma_hat, 5)}", **best)
    shown = {k: v for k, v in tuning.history.items() if k not in ("gamma_hat", "temperature")}
    for name, values in shown.items():
        ax.plot(values, label=f"{symbol(name)} = {values[step]:.4g}", **best)
    ax.set(xlabel="step", ylabel="value")
    if ax.dataLim.y0 > 0 and ax.dataLim.y1 > 10 * ax.dataLim.y0:
        ax.set_yscale("log")
        plain_ticks(ax.yaxis)
    ax.set_title(f"Tuning at $d$ = {tuning.system.degree:g}")
    ax.grid(alpha=0.3, which="both")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, frameon=False)
    return ax
