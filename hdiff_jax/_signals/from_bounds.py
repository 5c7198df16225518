"""Gains from a noise amplitude N and a bound D on the n-th derivative.

In units of N and of the time T = (N/D)^(1/n) both inputs are at most 1, so one tuning serves every
sensor. `design` finds *unit* gains in those units, on the gain γ or on the peak error, and converts
them. It then bounds the peak at the design's own step, and sets the tracking logic so wide that no
admissible sample sets it off.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple, TypeGuard

from numpy.typing import ArrayLike

from hdiff_jax._core import defaults
from hdiff_jax._core.arguments import one_of, positive, whole
from hdiff_jax._core.differentiator import Differentiator, differentiator_of
from hdiff_jax._core.exceptions import ConvergenceError, InputError, warn
from hdiff_jax._core.files import Json
from hdiff_jax._core.precision import in_float64
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._gain.systems.scope import why_no_gain
from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.design.units import check_step, in_physical_units
from hdiff_jax._signals.peak.least_peak import least_peak
from hdiff_jax._signals.peak.limits_and_units import PeakProblem, noise_bound, time_scale
from hdiff_jax._signals.peak.moving_start import check_start, covering_start, with_start
from hdiff_jax._signals.peak.order2.invariant_set import usual_margin
from hdiff_jax._signals.peak.order2.proved_bound import proved_bound
from hdiff_jax._signals.peak.tracking_limit import LIMIT_MARGIN
from hdiff_jax._signals.peak.unit_dynamics import UnitDynamics, largest_miss
from hdiff_jax._signals.step.tracking import Tracking

# Levant's gains for d = −1 and D = 1, for each order.
_LEVANT = {**defaults.ALPHA, 2: (1.5, 1.1), 3: (2.0, 2.12, 1.1)}

# The largest ratio of the two ends of a range of noise. Their time scales then differ 1000-fold,
# which is within the mismatch of gains and time scale that a `PeakProblem` accepts.
_WIDEST_RANGE = 1e6

# The default degree above order 2. The gain takes much longer to find as d falls, and at order 4
# none is computed from d = −1/2 down.
_HIGH_ORDER_DEGREE = -0.2

# Above order 2 a step of the tuner takes seconds. γ is flat around the best L, and a looser
# tolerance makes the bound a little larger, never too small.
_HIGH_ORDER_RTOL = 0.05

# Above order 2, a sample counts as a fault at this multiple of the largest miss that the same gains
# have at d = 0. That is found for a step of at least so many T, since shorter ones take longer.
_HIGH_ORDER_LIMIT = 4.0
_SHORTEST_LINEAR_STEP = 0.1


class TunedScaling(NamedTuple):
    """The default gains with their best scaling L for N = D = 1, and a bound on their gain."""

    unit: Differentiator
    gamma: float


# Tuning takes seconds, and its result depends only on (d, order).
_TUNED: dict[tuple[float, int], TunedScaling] = {}


@in_float64
def design(
    noise: ArrayLike | None = None,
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
    low, high = _noise_range(noise, quantum)
    bound = positive("bound", bound)
    order = whole("order", order, min(_LEVANT), max(_LEVANT))
    check_start(start, order)
    dt = None if dt is None else positive("dt", dt)
    objective = _checked_objective(objective, _is_range(noise), order)
    usual_d = defaults.DEGREE if order == 2 else _HIGH_ORDER_DEGREE
    unit = Differentiator(usual_d if d is None else d, _LEVANT[order])

    time = time_scale(high, bound, order)
    origin: dict[str, Json] = {
        "made_by": "design",
        "noise": high,
        "bound": bound,
        "time_scale": time,
    }
    rms_bound = None
    if objective == "peak":
        fixed_d = None if d is None and _is_range(noise) else unit.d
        unit, ratio = least_peak(fixed_d, low / high, (dt or 0) / time, progress)
        origin |= {"objective": "peak", "lowest_noise": low, "worst_ratio": ratio}
    elif reason := why_no_gain(unit):
        warn(f"these are Levant's gains, with no RMS bound: {reason}")
    else:
        unit, gamma = tuned_scaling(unit.d, order, progress)
        origin["gamma"] = gamma
        rms_bound = math.sqrt(2) * gamma * high ** (1 / order) * bound ** (1 - 1 / order)

    result = Design(
        in_physical_units(unit, high, time),
        dt=dt,
        rms_bound=rms_bound,
        evidence="searched" if rms_bound else None,
        origin=origin,
    )
    # Without a dt, the tracking logic allows for steps up to the time scale.
    h = (dt or time) / time
    if order == 2:
        result = _with_peak_bound(result, high, bound, h, start, progress)
    else:
        result = _with_tracking(result, high, _high_order_limit(unit, h))
    if dt is not None:
        check_step(result, dt)
    return result


def tuned_scaling(d: float, order: int, progress: bool) -> TunedScaling:
    """The tuning on γ, which is done once for each degree and order."""
    if (d, order) not in _TUNED:
        # Running a design needs none of the tuner, which takes a while to load.
        from hdiff_jax._gain.tuning.tune import tune

        start = Differentiator(d, order=order)
        if order == 2:
            tuned = tune(start, free="L", storage="spline", progress=progress)
        else:
            rtol = _HIGH_ORDER_RTOL
            tuned = tune(start, free="L", storage="polynomial", rtol=rtol, progress=progress)
        _TUNED[d, order] = TunedScaling(differentiator_of(tuned), float(tuned.gamma_hat))
    return _TUNED[d, order]


def _is_range(noise: object) -> TypeGuard[Iterable[object]]:
    """Whether the noise is a sequence, or an array of any library with at least one axis."""
    return isinstance(noise, tuple | list) or bool(getattr(noise, "ndim", 0))


def _noise_range(noise: object, quantum: float | None) -> tuple[float, float]:
    """The least and the largest N. For one level they are the same."""
    if not _is_range(noise):
        level = noise_bound(noise, quantum)
        return level, level
    levels = [noise_bound(level, quantum) for level in noise]
    if len(levels) == 2:
        low, high = levels
        if low <= high <= _WIDEST_RANGE * low:
            return low, high
    raise InputError(f"noise must be one level, or LOW and HIGH up to {_WIDEST_RANGE:g} times LOW")


def _checked_objective(objective: str | None, ranged: bool, order: int) -> str:
    """The objective, or its default for one noise level or a range of them."""
    if objective is None:
        objective = "peak" if ranged else "rms"
    one_of("objective", objective, ("rms", "peak"))
    if (ranged and objective != "peak") or (objective == "peak" and order != 2):
        raise InputError("a range of noise needs the objective peak, and that needs order 2")
    return objective


def _with_peak_bound(
    plain: Design, noise: float, bound: float, h: float, start: str, progress: bool
) -> Design:
    """A design of order 2 with its peak bound, and with logic that suits steps of h times T."""
    try:
        with progress_bar("peak", None, progress) as bar:
            problem = with_start(PeakProblem(plain, noise, bound, output=1), start)
            found = proved_bound(problem, usual_margin(h), bar.update)
    except (InputError, ConvergenceError) as reason:
        if start == "moving":
            raise type(reason)(f"a moving start needs a peak bound: {reason}") from None
        warn(f"this design has no peak bound: {reason}")
        return plain
    miss = largest_miss(found.edge, h)
    tracked = _with_tracking(plain, noise, LIMIT_MARGIN * miss)
    started = covering_start(problem, tracked, miss * noise)
    return started.replace(peak_bound=found.upper, peak_evidence="proved")


def _high_order_limit(unit: Differentiator, h: float) -> float:
    """The tracking limit in units of N, above order 2, where an invariant set would take long."""
    # Only this case needs SciPy's linear algebra, which takes a while to load.
    from hdiff_jax._signals.peak.l1_norms import linear_peak

    linear = UnitDynamics(0.0, unit.gains, max(h, _SHORTEST_LINEAR_STEP))
    return _HIGH_ORDER_LIMIT * largest_miss(linear_peak(linear, output=0).edge, h)


def _with_tracking(plain: Design, noise: float, limit: float) -> Design:
    """The design with logic that starts at rest, and acts on misses over ``limit`` times N."""
    tracking = Tracking.suited(plain.differentiator, noise, limit=limit * noise, from_rest=True)
    return plain.replace(tracking=tracking)
