"""The invariant set, the worst orbit in it, and the noise that drives it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from hdiff_jax._core.arguments import instance
from hdiff_jax._core.bounds import rounded_down, rounded_up
from hdiff_jax._signals.peak.result import Peak

from .figure import panels

# A picture shows at most this many points of a run.
_POINTS = 20_000


def plot_peak(peak: Peak, axes: Sequence[Axes] | None = None) -> tuple[Axes, Axes, Axes]:
    """Draw the set and the worst orbit, the noise, and the error, on three ``axes``."""
    instance(peak, Peak, "what peak_error returns")
    purpose = "for the set, for the noise and for the error"
    plane, noise, error = axes = panels(axes, "ab;ac", purpose, size=(10.5, 4.6))
    shown = slice(None, None, -(1 + len(peak.witness.t) // _POINTS))
    t, signal, _, measured, errors = (column[shown] for column in peak.witness)
    row = peak.output or peak.design.order - 1
    label = "invariant set" if peak.design.order == 2 else "shadow of the set"
    plane.fill(*peak.outline.T, facecolor="#dbe9f6", edgecolor="C0", label=label)
    plane.plot(errors[:, 0], errors[:, row], color="black", linewidth=0.8, label="worst orbit")
    plane.plot(errors[0, 0], errors[0, row], "o", color="C3", label="its peak")
    title = f"{rounded_down(peak.lower, 4)} ≤ peak ≤ {rounded_up(peak.upper, 4)} ({peak.evidence})"
    plane.set(xlabel="error of the signal", ylabel=f"error of derivative {row}", title=title)
    plane.legend(fontsize="small", loc="upper left")
    noise.plot(t, measured - signal, linewidth=0.8, drawstyle="steps-mid", color="C1")
    noise.set(ylabel="noise", title="Worst input")
    error.plot(t, errors[:, peak.output], color="black", linewidth=1)
    error.set(xlabel="time", ylabel=f"error of derivative {peak.output}")
    for ax, limit in ((noise, peak.noise), (error, peak.upper)):
        ax.hlines(np.array([-limit, limit]), 0, t[0], colors="C0", linestyles="--", linewidth=1)
    for ax in axes:
        ax.grid(alpha=0.3)
    return plane, noise, error
