"""Gains from a recording."""

import warnings
from typing import Any

import numpy as np

from .. import _defaults
from .._differentiator import Differentiator
from .._errors import InputError, whole
from .._precision import in_float64
from .._signals.design_file import MAX_ORDER, Design, in_physical_units
from .._signals.samples import as_samples, as_steps
from .._signals.step import checked_options
from .descent import best_gains
from .excerpt import excerpt, glitches

# With fewer, noise and signal cannot be told apart.
MIN_SAMPLES = 10


@in_float64
def fit(
    x: Any,
    dt_or_t: Any,
    *,
    reference: Any = None,
    d: float = _defaults.DEGREE,
    fit_d: bool = False,
    order: int = 2,
    method: str = "implicit",
    period: float | None = None,
    progress: bool = False,
) -> Design:
    """The gains with the least RMS error of the first derivative on one recording.

    Without a ``reference``, the target is the slope of a smoothing spline that sees the whole
    recording; that assumes noise which is independent from sample to sample. A fit carries no
    error bound. Rescaling the signal or its time rescales the gains and changes nothing else.

    Args:
        x: the samples of one signal, NaN where missing.
        dt_or_t: the time between samples, or the time of each.
        reference: the true first derivative at each sample, NaN where unknown.
        d: the degree, unless it is fitted.
        fit_d: whether to fit the degree too.
        order: the number of states: the signal and order − 1 derivatives.
        method: the step that will run, "implicit" or "explicit".
        period: for a wrapped signal, such as an angle, its period.
        progress: whether to show progress on stderr.

    >>> t = np.arange(400) * 0.01
    >>> noisy = np.sin(t) + 0.01 * np.random.default_rng(0).normal(size=400)
    >>> fit(noisy, t).origin["target"]
    'smoothing spline'
    """
    period = checked_options(method, period)
    d = Differentiator(d, np.ones(whole("order", order, 2, MAX_ORDER))).d
    x = as_samples(x)
    if x.size != len(x):
        raise InputError(f"fit takes one signal, got the shape {x.shape}; fit each by itself")
    x = x.ravel()
    if (count := np.sum(~np.isnan(x))) < MIN_SAMPLES:
        raise InputError(
            f"too few samples to fit gains: {count}, and at least {MIN_SAMPLES} are "
            "needed. Record more, or give a design"
        )
    steps = as_steps(dt_or_t, len(x))
    dt = float(np.median(steps))
    if reference is not None:
        reference = as_samples(reference, "reference")
        if reference.size != len(x):
            raise InputError(f"there are {len(x)} samples, but {reference.size} in the reference")
        reference = reference.ravel()

    # A missing sample changes nothing but the length of the next step.
    x = x if period is None else _unwrapped(x, period)
    used = ~np.isnan(x) & ~glitches(x)
    if not used.all():
        x, reference = x[used], None if reference is None else reference[used]
        steps = as_steps(np.cumsum(steps / dt)[used], len(x)) * dt
    time_unit = float(np.median(steps))
    origin: dict[str, Any] = {"made_by": "fit", "method": method}
    if np.ptp(x) == 0:
        warnings.warn(
            "the signal is constant: any gains give a derivative of 0, so these are arbitrary",
            stacklevel=3,
        )
        shape = np.poly(-np.ones(order))[1:]
        return Design(Differentiator(d, shape, 1 / time_unit), dt=dt, origin=origin)

    problem, unit = excerpt(
        x, steps / time_unit, None if reference is None else reference * time_unit
    )
    # Half of the admissible positive degrees: the weight r₁ vanishes at their end.
    degrees = (-1.0, 0.5 / (order - 1)) if fit_d else (d, d)
    diff, rms = best_gains(problem, order, degrees, method, progress)
    origin |= {
        "target": "smoothing spline" if reference is None else "reference",
        "samples": problem.samples.size,
        "rms_from_target": rms * unit / time_unit,
    }
    return Design(in_physical_units(diff, unit, time_unit), dt=dt, origin=origin)


def _unwrapped(x: np.ndarray, period: float) -> np.ndarray:
    result = x.copy()
    result[~np.isnan(x)] = np.unwrap(x[~np.isnan(x)], period=period)
    return result
