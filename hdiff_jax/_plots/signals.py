"""A signal above its estimated derivatives."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from hdiff_jax._core.exceptions import InputError

from .figure import extremes, panels, plain

# A picture is under 2000 pixels wide, so longer curves are drawn by their extremes in as many bins.
_BINS = 2000
# The first tenth of a run counts as its start-up. It runs off the panel if the whole run spans more
# than three times what the rest does.
_START_UP_ONE_IN = 10
_DWARFING = 3


def plot_signal(
    t: ArrayLike,
    x: ArrayLike,
    estimates: Sequence[ArrayLike],
    *,
    reference: ArrayLike | None = None,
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
    column = ";".join(chr(ord("a") + i) for i in range(len(estimates)))
    ax = panels(ax, column, "one for each estimate", sharex=True)
    for i, (panel, estimate) in enumerate(zip(ax, estimates, strict=True)):
        behind, what = {0: (x, "samples"), 1: (reference, "reference")}.get(i, (None, ""))
        if behind is not None:
            panel.plot(*_thinned(t, behind), color="0.65", linewidth=1.6, label=what)
        panel.plot(*_thinned(t, estimate), color=f"C{i}", linewidth=0.9, label=plain(label))
        if i:
            _zoom_past_start(panel, np.asarray(estimate, float))
        panel.set_ylabel(f"derivative {i}" if i else plain(name))
        panel.grid(alpha=0.3)
        if behind is not None:
            panel.legend()
    ax[-1].set_xlabel(plain(time_name))
    return ax


def _zoom_past_start(panel: Axes, estimate: np.ndarray) -> None:
    """If the start-up of the panel's last line dwarfs all that follows, fit the panel to that."""
    later = estimate[len(estimate) // _START_UP_ONE_IN :]
    low = np.fmin.reduce(later)
    high = np.fmax.reduce(later)
    span = high - low
    if 0 < _DWARFING * span < np.ptp(panel.lines[-1].get_ydata()):
        panel.set_ylim(low - span / 2, high + span / 2)


def _thinned(t: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    t, y = np.asarray(t), np.asarray(y, float)
    if len(t) <= 4 * _BINS:
        return t, y
    starts, *ends = extremes(t, y, _BINS)
    return np.repeat(starts, 2), np.column_stack(ends).ravel()
