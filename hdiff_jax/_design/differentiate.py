"""One call for arrays, in PyNumDiff's convention."""

from typing import Any

import numpy as np

from .._differentiator import Differentiator
from .._errors import InputError, whole
from .._precision import in_float64
from .._progress import progress_bar
from .._signals.design_file import MAX_ORDER, Design, as_design
from .._signals.samples import as_samples, as_steps, report_missing
from .._signals.stream import Stream
from .design import warn_if_coarse
from .fit import fit

# A fit takes a tenth of a second or more. So many signals usually mean a wrong axis.
_MAX_FITS = 1000


@in_float64
def differentiate(
    x: Any,
    dt_or_t: Any,
    design: Design | Differentiator | None = None,
    *,
    axis: int = 0,
    derivatives: int = 1,
    method: str = "implicit",
    period: float | None = None,
    progress: bool = False,
) -> tuple[np.ndarray, ...]:
    """Estimate a signal and its derivative causally: each value uses no later sample.

    Missing samples are bridged by prediction and counted in a warning.

    Args:
        x: the samples, as any array, list or pandas object; NaN where missing.
        dt_or_t: the time between samples, or the time of each. Timestamps count in seconds.
        design: the differentiator. Without one, `fit` chooses gains for each signal.
        axis: the axis of ``x`` along which time runs.
        derivatives: how many derivatives to return, at most the design's order less one.
        method: "implicit", or the paper's "explicit" Euler, which needs a small step.
        period: for a wrapped signal, such as an angle, its period. The estimate then stays next
            to the samples, and the derivatives do not see the jumps.
        progress: whether to show progress on stderr.

    Returns:
        ``(x_hat, dxdt_hat)`` and any higher derivatives, as float64 arrays of x's shape.

    >>> t = np.arange(200) * 0.01
    >>> x_hat, dxdt_hat = differentiate(3 * t, t, Differentiator(L=5))
    >>> round(float(dxdt_hat[-1]), 6)
    3.0
    """
    given = None if design is None else as_design(design)
    order = MAX_ORDER if given is None else given.differentiator.order
    count = 1 + whole("derivatives", derivatives, 1, order - 1)
    x = as_samples(x)
    moved = np.moveaxis(x, whole("axis", axis, -x.ndim, x.ndim - 1), -1)
    if moved.shape[-1] < 2:
        raise InputError(
            f"too few samples: a derivative needs at least 2, and axis {axis} of the shape "
            f"{x.shape} has {moved.shape[-1]}"
        )
    signals = moved.reshape(-1, moved.shape[-1])
    steps = as_steps(dt_or_t, signals.shape[1])
    if np.isnan(signals).all(axis=1).any():
        raise InputError("every sample of a signal is missing")
    if given is None and len(signals) > _MAX_FITS:
        raise InputError(
            f"{len(signals)} signals are too many to fit one by one (at most {_MAX_FITS}); "
            "check axis, or fit one and pass its design"
        )
    if given is not None:
        warn_if_coarse(given, steps, stacklevel=4)

    options: dict[str, Any] = {"method": method, "period": period}
    out = np.empty((count, *signals.shape))
    with progress_bar("differentiating", len(signals), progress, "signal") as bar:
        for i, signal in enumerate(signals):
            chosen = given or fit(signal, dt_or_t, order=count, progress=progress, **options)
            out[:, i] = Stream(chosen, **options).process(signal, steps).T[:count]
            bar.update()
    report_missing(signals)
    return tuple(np.moveaxis(part.reshape(moved.shape), -1, axis) for part in out)
