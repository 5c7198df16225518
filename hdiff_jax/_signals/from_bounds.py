"""Gains from a noise amplitude and a bound on the n-th derivative."""

import math
from typing import Any

from hdiff_jax._core import defaults
from hdiff_jax._core.arguments import one_of, positive, whole
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import ConvergenceError, InputError, warn
from hdiff_jax._core.precision import in_float64
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._gain.systems.scope import why_no_gain
from hdiff_jax._signals.design.design import Design, check_step, in_physical_units
from hdiff_jax._signals.peak.least_peak import MAX_RANGE, least_peak
from hdiff_jax._signals.peak.limits_and_units import PeakProblem, noise_bound
from hdiff_jax._signals.peak.moving_start import check_start, covering_start, with_start
from hdiff_jax._signals.peak.order2.invariant_set import usual_margin
from hdiff_jax._signals.peak.peak_error import LIMIT_MARGIN, largest_miss, proved_bound
from hdiff_jax._signals.peak.unit_dynamics import UnitDynamics
from hdiff_jax._signals.step.tracking import Tracking

# Levant's gains for d = -1 and D = 1.
_LEVANT = {**defaults.ALPHA, 2: (1.5, 1.1), 3: (2.0, 2.12, 1.1)}

# The default degree above order 2. The gain takes much longer to find as d falls, and at order 4
# none is computed from d = -1/2 down.
_HIGH_ORDER_DEGREE = -0.2

# Above order 2 a step of the tuner takes seconds. γ is flat around the best L, and a looser
# tolerance makes the bound a little larger, never too small.
_HIGH_ORDER_TUNING: dict[str, Any] = {"storage": "polynomial", "rtol": 0.05}

# Tuning takes seconds, and in normalised units it depends only on (d, order).
_TUNED: dict[tuple[float, int], tuple[Differentiator, float]] = {}

# Above order 2, a sample counts as a fault at this multiple of the linear design's largest miss.
_HIGH_ORDER_LIMIT = 4.0


@in_float64
def design(
    noise: float | tuple[float, float] | None = None,
    bound: float | None = None,
    *,
    d: float | None = None,
    order: int = 2,
    dt: float | None = None,
    objective: str | None = None,
    quantum: float | None = None,
    start: str = "rest",
    progress: bool = False,
) -> Design:
    """Gains for a signal with |noise| ≤ N and |n-th derivative| ≤ D, with bounds on their error.

    At order 2, ``peak_bound`` is a proved bound on the derivative's error at this ``dt``.

    With N as the unit of the signal and T = (N/D)^(1/n) as the unit of time, both inputs are at
    most 1, so the mean square of the last derivative's error is at most 2γ² in the long run::

        rms_bound = √2·γ·N / T^(n−1).

    That bound is for continuous time. Where no γ is computed (at d = −1, at order 5, and at order
    4 for d ≤ −1/2), Levant's gains are put into these units, with a warning and no RMS bound.

    Args:
        noise: N, the largest measurement error, in the signal's unit. A pair (low, high) says that
            N is only known to lie between them; the worst ratio of the peak to the least possible
            one is then minimised, over d too unless that is given.
        bound: D, the largest n-th derivative; at order 2, the largest acceleration.
        d: the degree. The default is −0.5 at order 2, and −0.2 above.
        order: n, from 2 to 5.
        dt: the time between samples.
        objective: "rms" tunes the scaling of the default gains on γ, and is the default for one
            noise level. "peak" tunes all gains on the peak, at order 2, and gives no RMS bound.
        quantum: the step to which measurements are rounded. Half of it is added to ``noise``.
        start: with "rest", the peak bound is for a signal that starts at rest. With "moving", at
            order 2, it also holds whatever the signal's speed, from ``moving_start.span`` on, which
            is about 1.2·T. That raises it by up to about 3%.
        progress: whether to show progress on stderr.

    >>> round(design(0.01, 4.0, d=0).origin["time_scale"], 6)
    0.05
    """
    ranged = isinstance(noise, tuple | list) or bool(getattr(noise, "ndim", 0))
    given: Any = noise if ranged else [noise]
    levels = [noise_bound(level, quantum) for level in given]
    if ranged and not (len(levels) == 2 and levels[0] <= levels[1] <= MAX_RANGE * levels[0]):
        raise InputError(f"noise must be one level, or LOW and HIGH up to {MAX_RANGE:g} times LOW")
    high, bound = levels[-1], positive("bound", bound)
    order = whole("order", order, min(_LEVANT), max(_LEVANT))
    check_start(start, order)
    dt = None if dt is None else positive("dt", dt)
    objective = ("peak" if ranged else "rms") if objective is None else objective
    one_of("objective", objective, ("rms", "peak"))
    if (ranged or objective == "peak") and (order, objective) != (2, "peak"):
        raise InputError("a range of noise needs the objective peak, and that needs order 2")
    usual_d = defaults.DEGREE if order == 2 else _HIGH_ORDER_DEGREE
    unit = Differentiator(usual_d if d is None else d, _LEVANT[order])
    time_scale = high ** (1 / order) / bound ** (1 / order)
    origin: dict[str, Any] = {"made_by": "design", "noise": high, "bound": bound}
    origin["time_scale"] = time_scale
    rms_bound = None
    if objective == "peak":
        degree = None if ranged and d is None else unit.d
        unit, ratio = least_peak(degree, levels[0] / high, (dt or 0) / time_scale, progress)
        origin |= {"objective": "peak", "lowest_noise": levels[0], "worst_ratio": ratio}
    elif reason := why_no_gain(unit):
        warn(f"these are Levant's gains, with no RMS bound: {reason}")
    else:
        if (unit.d, order) not in _TUNED:
            _TUNED[unit.d, order] = _tuned(unit.d, order, progress)
        unit, origin["gamma"] = _TUNED[unit.d, order]
        rms_bound = math.sqrt(2) * origin["gamma"] * high ** (1 / order) * bound ** (1 - 1 / order)
    physical, evidence = in_physical_units(unit, high, time_scale), rms_bound and "searched"
    plain = Design(physical, dt=dt, rms_bound=rms_bound, evidence=evidence or None, origin=origin)
    result = _guarded(plain, unit, start, progress)
    if dt is not None:
        check_step(result, dt)
    return result


def _guarded(plain: Design, unit: Differentiator, start: str, progress: bool) -> Design:
    """With its peak bound, and tracking logic that only inadmissible samples can set off."""
    noise, time_scale = plain.origin["noise"], plain.origin["time_scale"]
    # Without a dt, the limit allows for steps up to the time scale.
    h = (plain.dt or time_scale) / time_scale

    def tracked(limit: float) -> Design:
        tracking = Tracking.suited(plain.differentiator, noise, limit=limit * noise, from_rest=True)
        return plain.replace(tracking=tracking)

    if plain.order > 2:
        from hdiff_jax._signals.peak.l1_norms import linear_peak

        edge = linear_peak(UnitDynamics(0.0, unit.gains, max(h, 0.1)), 0)[2]
        return tracked(_HIGH_ORDER_LIMIT * largest_miss(edge, h))
    try:
        with progress_bar("peak", None, progress) as bar:
            problem = with_start(PeakProblem(plain, noise, plain.origin["bound"], 1), start)
            found = proved_bound(problem, usual_margin(h), bar.update)
    except (InputError, ConvergenceError) as reason:
        if start == "moving":
            raise type(reason)(f"a moving start needs a peak bound: {reason}") from None
        warn(f"this design has no peak bound: {reason}")
        return plain
    miss = largest_miss(found.edge, h)
    result = covering_start(problem, tracked(LIMIT_MARGIN * miss), miss * noise)
    return result.replace(peak_bound=found.upper, peak_evidence="proved")


def _tuned(d: float, order: int, progress: bool) -> tuple[Differentiator, float]:
    """The best scaling of the default gains in normalised units, and a bound on their gain."""
    # Running a design needs none of the tuner, which takes a while to load.
    from hdiff_jax._gain.tuning.tune import tune

    options = {"storage": "spline"} if order == 2 else _HIGH_ORDER_TUNING
    result = tune(Differentiator(d, order=order), free="L", progress=progress, **options)
    return result.differentiator, float(result.gamma_hat)
