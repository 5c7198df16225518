"""A signal above its estimated derivatives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hdiff_jax._core.exceptions import InputError

from .figure import extremes, panels, plain

# A picture is under 2000 pixels wide, so longer curves are drawn by their extremes in as many bins.
_BINS = 2000


def plot_signal(
    t: Any,
    x: Any,
    estimates: Sequence[Any],
    *,
    reference: Any = None,
    name: str = "signal",
    time_name: str = "time",
    label: str = "estimate",
    ax: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Draw the samples ``x`` and the result of `differentiate`, one panel for each derivative.

    ``reference`` is a true first derivative, ``label`` names the estimates in the legend, and
    ``ax`` holds one axes for each of them. A start-up that would dwarf the rest runs off its panel.
    """
    try:
        curves = [*estimates, *(y for y in (x, reference) if y is not None)]
        lengths = {np.shape(t)[0], *(len(np.asarray(y, float)) for y in curves)}
    except (TypeError, ValueError, IndexError):
        lengths = set()
    if len(lengths) != 1 or not len(estimates):
        raise InputError("give the times, the samples and their estimates, all of one length")
    ax = panels(ax, [[i] for i in range(len(estimates))], "one for each estimate", sharex=True)
    for i, (panel, estimate) in enumerate(zip(ax, estimates, strict=True)):
        behind, what = {0: (x, "samples"), 1: (reference, "reference")}.get(i, (None, ""))
        if behind is not None:
            panel.plot(*_thinned(t, behind), color="0.65", linewidth=1.6, label=what)
        panel.plot(*_thinned(t, estimate), color=f"C{i}", linewidth=0.9, label=plain(label))
        later = np.asarray(estimate, float)[len(estimate) // 10 :]
        low, high = np.fmin.reduce(later), np.fmax.reduce(later)
        # The start-up of a derivative can dwarf all that follows it.
        if i and 0 < 3 * (high - low) < np.ptp(panel.lines[-1].get_ydata()):
            panel.set_ylim(low - (high - low) / 2, high + (high - low) / 2)
        panel.set_ylabel(f"derivative {i}" if i else plain(name))
        panel.grid(alpha=0.3)
        if behind is not None:
            panel.legend()
    ax[-1].set_xlabel(plain(time_name))
    return ax


def _thinned(t: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    t, y = np.asarray(t), np.asarray(y, float)
    if len(t) <= 4 * _BINS:
        return t, y
    starts, *ends = extremes(t, y, _BINS)
    return np.repeat(starts, 2), np.column_stack(ends).ravel()
