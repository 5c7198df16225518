"""One call for arrays, in PyNumDiff's convention."""

from typing import Any, Literal

import numpy as np

from hdiff_jax._core.arguments import whole
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import in_float64
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._signals.design.design import MAX_ORDER, Design, as_design, time_factor
from hdiff_jax._signals.fitting.checks import (
    check_divergence,
    check_estimate,
    check_spacing,
    period_of,
)
from hdiff_jax._signals.fitting.fit import fit
from hdiff_jax._signals.fitting.offline import MAX_DERIVATIVES, smoothed
from hdiff_jax._signals.fitting.timing import for_steps
from hdiff_jax._signals.running.stream import Stream
from hdiff_jax._signals.step.step import checked_options

from .samples import as_samples, as_steps, report_missing, unit_of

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
    order: int | Literal["auto"] | None = None,
    filter_order: int | None = None,
    known: Any = None,
    method: str | None = None,
    period: float | None = None,
    offline: bool = False,
    time_unit: str | None = None,
    progress: bool = False,
) -> tuple[np.ndarray, ...]:
    """Estimate a signal and its derivative causally: each value uses no later sample.

    Missing samples are bridged by prediction and counted in a warning. So are glitches, and rows
    on which the estimate has left the samples.

    Args:
        x: the samples, as any array, list or pandas object; NaN where missing.
        dt_or_t: the time between samples, or the time of each. Timestamps count in seconds.
        design: the differentiator. Without one, `fit` chooses gains for each signal.
        axis: the axis of ``x`` along which time runs.
        derivatives: how many derivatives to return, at most the design's order less one.
        order: as for `fit`, without a design. The default is one more than ``derivatives``.
        filter_order: as for `fit`, without a design.
        known: in x's shape, the known part of the n-th derivative since the sample before.
        method: "implicit", or the paper's "explicit" Euler, which needs a small step. The default
            is the design's.
        period: for a wrapped signal, such as an angle, its period. The estimate then stays next
            to the samples, and the derivatives do not see the jumps. The default is the design's.
        offline: return a smoothing spline instead. It is more accurate, but NOT causal: each value
            uses later samples too.
        time_unit: the unit of numeric times: "ns", "us", "ms", "s", "min" or "h". If the design
            has another, they are converted for it, with a warning. The derivatives are per this.
        progress: whether to show progress on stderr.

    Returns:
        ``(x_hat, dxdt_hat)`` and any higher derivatives, as float64 arrays of x's shape.

    Raises:
        ConvergenceError: if the estimate diverges.

    >>> t = np.arange(200) * 0.01
    >>> x_hat, dxdt_hat = differentiate(3 * t, t, Differentiator(L=5))
    >>> round(float(dxdt_hat[-1]), 6)
    3.0
    """
    given = None if design is None else as_design(design, method, period)
    period = checked_options(method or "implicit", period) if given is None else given.period
    if offline and any(arg is not None for arg in (design, order, filter_order, known, method)):
        raise InputError("offline takes none of design, order, filter_order, known and method")
    if given is not None and (order is not None or filter_order is not None):
        raise InputError("the design fixes the differentiator; leave out order and filter_order")
    most = MAX_DERIVATIVES + 1 if offline else given.order if given else MAX_ORDER
    count = 1 + whole("derivatives", derivatives, 1, most - 1)
    if isinstance(order, str) and count > 2:
        raise InputError('order="auto" may choose order 2, with one derivative; give the order')
    if not isinstance(order, str | None):
        whole("order", order, count, MAX_ORDER)
    x = as_samples(x)
    moved = np.moveaxis(x, whole("axis", axis, -x.ndim, x.ndim - 1), -1)
    if moved.shape[-1] < 2:
        raise InputError(
            f"too few samples: a derivative needs at least 2, and axis {axis} of the shape "
            f"{x.shape} has {moved.shape[-1]}"
        )
    signals = moved.reshape(-1, moved.shape[-1])
    steps = as_steps(dt_or_t, signals.shape[1])
    inputs: Any = [None] * len(signals)
    if known is not None:
        if (known := as_samples(known, "known")).shape != x.shape:
            raise InputError(f"known must have the shape of x, {x.shape}; got {known.shape}")
        inputs = np.moveaxis(known, axis, -1).reshape(signals.shape)
    if np.isnan(signals).all(axis=1).any():
        raise InputError("every sample of a signal is missing")
    if given is None and len(signals) > _MAX_FITS:
        raise InputError(
            f"{len(signals)} signals are too many to fit one by one (at most {_MAX_FITS}); "
            "check axis, or fit one and pass its design"
        )
    unit, factor = unit_of(dt_or_t, time_unit), 1.0
    if given is not None:
        if (factor := time_factor(given, unit)) != 1:
            steps = steps * factor
            inputs = inputs if known is None else inputs / factor**given.order
        check_spacing(given, steps)

    options: dict[str, Any] = {"order": order or count, "filter_order": filter_order}
    options |= {"method": method or "implicit", "period": period, "progress": progress}
    out = np.empty((count, *signals.shape))
    with progress_bar("differentiating", len(signals), progress, "signal") as bar:
        for i, signal in enumerate(signals):
            if offline:
                out[:, i] = smoothed(signal, steps, count, period)
            else:
                if given:
                    period_of(signal, period)
                chosen = given or fit(signal, dt_or_t, known=inputs[i], **options)
                stream = Stream(for_steps(chosen, signal, steps))
                out[:, i] = stream.process(signal, steps, inputs[i]).T[:count]
                check_divergence(signal, out[0, i], chosen)
                check_estimate(signal, out[0, i], chosen, stream.counts)
            bar.update()
    for i in range(1, count):
        out[i] *= factor**i
    report_missing(signals)
    return tuple(np.moveaxis(part.reshape(moved.shape), -1, axis) for part in out)
