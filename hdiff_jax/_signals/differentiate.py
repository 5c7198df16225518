"""One call for arrays, in PyNumDiff's convention.

It checks its arguments, and lays the samples out as rows (signal, time). Each row then goes through
a `Stream` of the given design, or of one that is fitted to it, or else through the offline spline.
"""

from typing import Literal

import numpy as np

from hdiff_jax._core.arguments import whole
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import in_float64
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._signals.design.design import MAX_ORDER, Design, DesignLike, as_design
from hdiff_jax._signals.design.units import time_factor
from hdiff_jax._signals.fitting.fit import fit
from hdiff_jax._signals.fitting.offline import MAX_DERIVATIVES, smoothed
from hdiff_jax._signals.fitting.run_checks import check_divergence, check_estimate, check_spacing
from hdiff_jax._signals.fitting.timing import for_steps
from hdiff_jax._signals.fitting.wrapping import period_of
from hdiff_jax._signals.running.stream import Stream
from hdiff_jax._signals.step.options import checked_options

from .samples import Samples, Times, as_samples, as_steps, report_missing, unit_of

# A fit takes a tenth of a second or more. So many signals usually mean a wrong axis.
_MAX_FITS = 1000


@in_float64
def differentiate(
    x: Samples,
    dt_or_t: Times,
    design: DesignLike | None = None,
    *,
    axis: int = 0,
    derivatives: int = 1,
    order: int | Literal["auto"] | None = None,
    filter_order: int | None = None,
    known: Samples | None = None,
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

    >>> from hdiff_jax import Differentiator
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
    count = _estimate_count(derivatives, order, given, offline)

    x = as_samples(x)
    signals = _as_rows(x, axis)
    steps = as_steps(dt_or_t, signals.shape[1])
    inputs = None if known is None else _as_rows(_checked_known(known, x.shape), axis)
    _check_signals(signals, to_fit=given is None)

    # A design runs in its own unit of time, of which ``factor`` make one of the samples'.
    unit = unit_of(dt_or_t, time_unit)
    factor = 1.0
    if given is not None:
        factor = time_factor(given, unit)
        if factor != 1:
            steps = steps * factor
            inputs = None if inputs is None else inputs / factor**given.order
        check_spacing(given, steps)

    def estimates_of(signal: np.ndarray, known: np.ndarray | None) -> np.ndarray:
        if offline:
            return smoothed(signal, steps, count, period)
        if given is not None:
            # This warns if the signal wraps at another period than the design's, as a fit would.
            period_of(signal, period)
            return _checked_run(given, signal, steps, known)[:count]
        fitted = fit(
            signal,
            dt_or_t,
            order=order or count,
            filter_order=filter_order,
            known=known,
            method=method or "implicit",
            period=period,
            progress=progress,
        )
        return _checked_run(fitted, signal, steps, known)[:count]

    estimates = np.empty((count, *signals.shape))
    with progress_bar("differentiating", len(signals), progress, "signal") as bar:
        for i, signal in enumerate(signals):
            estimates[:, i] = estimates_of(signal, None if inputs is None else inputs[i])
            bar.update()
    for derivative in range(1, count):
        estimates[derivative] *= factor**derivative
    report_missing(signals)
    return tuple(_from_rows(rows, x, axis) for rows in estimates)


def _estimate_count(
    derivatives: int, order: int | str | None, design: Design | None, offline: bool
) -> int:
    """How many arrays to return, the signal and its ``derivatives``, if there can be so many."""
    if offline:
        most = MAX_DERIVATIVES
    elif design is not None:
        most = design.order - 1
    else:
        most = MAX_ORDER - 1
    count = 1 + whole("derivatives", derivatives, 1, most)
    if isinstance(order, str):
        if count > 2:
            raise InputError('order="auto" may choose order 2, with one derivative; give the order')
    elif order is not None:
        whole("order", order, count, MAX_ORDER)
    return count


def _as_rows(x: np.ndarray, axis: int) -> np.ndarray:
    """The signals (signal, time) of an array along whose ``axis`` time runs."""
    time_last = np.moveaxis(x, whole("axis", axis, -x.ndim, x.ndim - 1), -1)
    length = time_last.shape[-1]
    if length < 2:
        raise InputError(
            f"too few samples: a derivative needs at least 2, and axis {axis} of the shape "
            f"{x.shape} has {length}"
        )
    return time_last.reshape(-1, length)


def _from_rows(rows: np.ndarray, like: np.ndarray, axis: int) -> np.ndarray:
    """The inverse of `_as_rows`, for an array of the shape of ``like``."""
    time_last = rows.reshape(np.moveaxis(like, axis, -1).shape)
    return np.moveaxis(time_last, -1, axis)


def _checked_known(known: Samples, shape: tuple[int, ...]) -> np.ndarray:
    known = as_samples(known, "known")
    if known.shape != shape:
        raise InputError(f"known must have the shape of x, {shape}; got {known.shape}")
    return known


def _check_signals(signals: np.ndarray, to_fit: bool) -> None:
    if np.isnan(signals).all(axis=1).any():
        raise InputError("every sample of a signal is missing")
    if to_fit and len(signals) > _MAX_FITS:
        raise InputError(
            f"{len(signals)} signals are too many to fit one by one (at most {_MAX_FITS}); "
            "check axis, or fit one and pass its design"
        )


def _checked_run(
    design: Design, signal: np.ndarray, steps: np.ndarray, known: np.ndarray | None
) -> np.ndarray:
    """The estimates (order, time) for one signal (time,), which are compared with its samples."""
    stream = Stream(for_steps(design, signal, steps))
    estimates = stream.process(signal, steps, known).T
    check_divergence(signal, estimates[0], design)
    check_estimate(signal, estimates[0], design, stream.counts)
    return estimates
