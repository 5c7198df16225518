"""The output of a simulation over time."""

from matplotlib.axes import Axes

from hdiff_jax._core.arguments import instance, positive
from hdiff_jax._gain.simulation import Simulation

from .figure import axes_or_new, extremes, plain

# More columns than a printed figure resolves; a million points would make a PDF unreadable.
_COLUMNS = 1500


def plot_simulation(
    run: Simulation, ax: Axes | None = None, *, label: str | None = None, until: float | None = None
) -> Axes:
    """Draw the output error up to the time ``until``. Ripple too fine to see becomes a band."""
    instance(run, Simulation, "what simulate returns")
    count = len(run.t) if until is None else run.t.searchsorted(positive("until", until)) + 1
    t, y = run.t[:count], run.errors[:count, run.output]
    ax = axes_or_new(ax)
    starts, low, high = extremes(t, y, _COLUMNS)
    (line,) = ax.plot(starts, (low + high) / 2, linewidth=1, label=label and plain(label))
    ax.fill_between(starts, low, high, color=line.get_color(), alpha=0.5, linewidth=0)
    ax.set(xlabel="time $t$", ylabel=f"error $y = e_{{{run.output + 1}}}$", xlim=(0, t[-1]))
    ax.grid(alpha=0.3)
    if label:
        ax.legend()
    return ax
