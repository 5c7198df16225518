"""The steps of a tuning run."""

from matplotlib.axes import Axes

from hdiff_jax._core.arguments import instance
from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._gain.tuning.tune import Tuning

from .figure import axes_or_new, plain_ticks, symbol


def plot_tuning(tuning: Tuning, ax: Axes | None = None) -> Axes:
    """γ̂ and the free parameters at each step of a `Tuning`, with dots at the best step."""
    instance(tuning, Tuning, "what tune returns")
    ax = axes_or_new(ax)
    gammas = tuning.history["gamma_hat"]
    best = int(gammas.argmin())
    label = rf"$\hat\gamma$ = {rounded_up(tuning.gamma_hat, 5)}"
    ax.plot(gammas, "k", lw=2, label=label, marker="o", markevery=[best])
    for name, values in tuning.history.items():
        if name not in ("gamma_hat", "temperature"):
            label = f"{symbol(name)} = {values[best]:.4g}"
            ax.plot(values, label=label, marker="o", markevery=[best])
    ax.set(xlabel="step", ylabel="value")
    if ax.dataLim.y0 > 0 and ax.dataLim.y1 > 10 * ax.dataLim.y0:
        ax.set_yscale("log")
        plain_ticks(ax.yaxis)
    ax.set_title(f"Tuning at $d$ = {tuning.system.degree:g}")
    ax.grid(alpha=0.3, which="both")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, frameon=False)
    return ax
