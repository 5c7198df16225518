"""Gains from a noise amplitude and a bound on the n-th derivative."""

import math
import warnings
from typing import Any

import numpy as np

from .. import _defaults
from .._differentiator import Differentiator
from .._errors import InputError, positive, whole
from .._gain.scope import check_degree, output_index
from .._precision import in_float64
from .._signals.design_file import Design, in_physical_units

# Levant's gains for d = -1 and D = 1.
_LEVANT = {**_defaults.ALPHA, 2: (1.5, 1.1), 3: (2.0, 2.12, 1.1)}

# The default degree above order 2. The gain takes much longer to find as d falls, and order 4 has
# none from d = -1/2 down.
_HIGH_ORDER_DEGREE = -0.2

# Above order 2 a step of the tuner takes seconds. γ is flat around the best L, and a looser
# tolerance makes the bound a little larger, never too small.
_HIGH_ORDER_TUNING: dict[str, Any] = {"storage": "polynomial", "rtol": 0.05, "steps": 8}

# The longest step, as a share of the time scale T. The sampling lag, dt·D/2 at order 2, is then
# under a tenth of the bound.
_FINE_STEP = 0.25

# Tuning takes seconds, and in normalised units it depends only on (d, order).
_TUNED: dict[tuple[float, int], tuple[Differentiator, float]] = {}


@in_float64
def design(
    noise: float,
    bound: float,
    *,
    d: float | None = None,
    order: int = 2,
    dt: float | None = None,
    progress: bool = False,
) -> Design:
    """Gains for a signal with |noise| ≤ N and |n-th derivative| ≤ D, tuned on the true gain γ.

    With N as the unit of the signal and T = (N/D)^(1/n) as the unit of time, both inputs are at
    most 1, so the mean square of the last derivative's error is at most 2γ² in the long run::

        rms_bound = √2·γ·N / T^(n−1).

    The bound is for continuous time. Where there is no γ (at d = −1, at order 5, and at order 4
    for d ≤ −1/2), Levant's gains are put into these units, with a warning and no bound.

    Args:
        noise: N, the largest measurement error, in the signal's unit.
        bound: D, the largest n-th derivative; at order 2, the largest acceleration.
        d: the degree. The default is −0.5 at order 2, and −0.2 above.
        order: n, from 2 to 5.
        dt: the time between samples. It is stored, and a coarse one draws a warning.
        progress: whether to show progress on stderr.

    >>> round(design(0.01, 4.0, d=0).origin["time_scale"], 6)
    0.05
    """
    noise, bound = positive("noise", noise), positive("bound", bound)
    order = whole("order", order, min(_LEVANT), max(_LEVANT))
    dt = None if dt is None else positive("dt", dt)
    usual_d = _defaults.DEGREE if order == 2 else _HIGH_ORDER_DEGREE
    diff = Differentiator(usual_d if d is None else d, _LEVANT[order])
    time_scale = noise ** (1 / order) / bound ** (1 / order)
    origin: dict[str, Any] = {"made_by": "design", "noise": noise, "bound": bound}
    origin["time_scale"] = time_scale
    rms_bound = evidence = None
    try:
        output_index(diff, None)
        check_degree(diff)
    except InputError as reason:
        warnings.warn(f"these are Levant's gains, with no RMS bound: {reason}", stacklevel=3)
    else:
        if (diff.d, order) not in _TUNED:
            _TUNED[diff.d, order] = _tuned(diff.d, order, progress)
        diff, origin["gamma"] = _TUNED[diff.d, order]
        rms_bound = math.sqrt(2) * origin["gamma"] * noise ** (1 / order) * bound ** (1 - 1 / order)
        evidence = "searched"
    physical = in_physical_units(diff, noise, time_scale)
    result = Design(physical, dt=dt, rms_bound=rms_bound, evidence=evidence, origin=origin)
    if dt is not None:
        warn_if_coarse(result, dt, stacklevel=4)
    return result


def _tuned(d: float, order: int, progress: bool) -> tuple[Differentiator, float]:
    """The best scaling of the default gains in normalised units, and a bound on their gain."""
    # Running a design needs none of the tuner, which takes a while to load.
    from .._tuning.tune import tune

    options = {"storage": "spline"} if order == 2 else _HIGH_ORDER_TUNING
    result = tune(Differentiator(d, order=order), free="L", progress=progress, **options)
    return result.differentiator, float(result.gamma_hat)


def warn_if_coarse(design: Design, steps: Any, stacklevel: int) -> None:
    """Warn when the usual step is too long for the continuous-time analysis of a design."""
    time_scale = design.origin.get("time_scale")
    if isinstance(time_scale, float) and (dt := np.median(steps)) > _FINE_STEP * time_scale:
        warnings.warn(
            f"dt = {dt:.4g} is too coarse for this design, whose analysis is for continuous time: "
            f"the error may be larger than it says. Sample at dt <= {_FINE_STEP * time_scale:.4g}",
            stacklevel=stacklevel,
        )
