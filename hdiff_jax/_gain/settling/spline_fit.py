"""The Lyapunov function T for two states: a spline, whose knots go where they lower the bound.

``circle`` defines angles, cusps and rays, and ``lyapunov_programme`` the programme that gives T for
fixed knots. The *fall* of T at a state is the least −∇T·f over the inputs.

The true time has kinks where the system jumps, and on a ray the inequality limits T itself and not
its slope. A spline would cheat between samples there. So every cusp and ray is a knot, and every
interval is sampled at both of its ends. Each pass solves the programme, looks at the fall on a much
finer mesh, and halves the intervals in which T falls too slowly, or needlessly fast.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdiff_jax._gain.storage.spline import MAX_KNOTS, Spline, flat_spline
from hdiff_jax._gain.upper.basis import Basis

from . import circle
from .inclusion import Inclusion
from .lyapunov_programme import (
    Constraints,
    FastestFall,
    LyapunovFit,
    fastest_fall,
    scaled,
    slope_basis,
)
from .slowest import Slowest

# The even knots of the first pass. With those at the cusps, they often meet 1% at once.
_EVEN_KNOTS = 24
# Towards a cusp, where T is least smooth, the distances of the first knots fall by this ratio.
_GRADING = 3.0
# They stay farther away than this. Later passes go nearer if that helps.
_NEAREST = 1e-4
# The slope on a narrower interval is lost to rounding in the programme.
_LEAST_WIDTH = 1e-7
# The limit of the work. A pass can add half as many knots again, so these can reach MAX_KNOTS.
_MAX_PASSES = 24

# The states of each interval in the programme. The count is odd: see `_with_control_points`.
_SAMPLES = 9
# The states of each interval in the finer look, which costs no solve.
_FINE_SAMPLES = 29
# The look also comes this close to both ends. Next to a cusp the fall can dip in a thin layer.
_END_SHARES = 4.0 ** -np.arange(4, 11)

# An interval whose need is below this share of the largest is not worth a knot.
_LEAST_NEED = 0.01
# A waste counts as at most so many times the largest failure, so that it cannot hide that. On a ray
# the duals are a point mass, which overstates the waste.
_MOST_WASTE = 3.0
# Where the time is not asked for, T may be this many times the longest time: a cap with slack.
_LOOSE_CAP = 10.0
# ε of the programme. It is small, as it trades the time that is asked for against all others.
_MEAN_WEIGHT = 0.01


def spline_fits(
    inclusion: Inclusion, slowest: Slowest, start: float | None, tolerance: float
) -> Iterator[LyapunovFit]:
    """Splines with ever more knots, for the time from the angle ``start`` or from everywhere.

    A fit's time is from the start's unit vector. Each programme is solved to the relative
    ``tolerance``. A pass in which T does not fall everywhere yields nothing.
    """
    knots = _first_knots(slowest)
    for _ in range(_MAX_PASSES):
        fit, need = _one_pass(inclusion, slowest, knots, start, tolerance)
        if fit is not None:
            yield fit
        new_knots = _neediest_middles(knots, need)
        if not len(new_knots):
            return
        knots = np.union1d(knots, new_knots)


def _first_knots(slowest: Slowest) -> np.ndarray:
    """0, the cusps, the rays, graded knots and even ones. Each kind keeps clear of those before."""
    even_width = 1 / _EVEN_KNOTS
    knots = circle.merged(np.zeros(1), slowest.cusps)
    knots = circle.merged(knots, slowest.rays, apart=_LEAST_WIDTH)
    graded = circle.around(slowest.cusps, even_width / _GRADING, _NEAREST, _GRADING)
    knots = circle.merged(knots, graded, apart=_NEAREST / 2)
    return circle.merged(knots, np.arange(_EVEN_KNOTS) / _EVEN_KNOTS, apart=even_width / 4)


def _neediest_middles(knots: np.ndarray, need: np.ndarray) -> np.ndarray:
    """The middles of the intervals with the most ``need``, (knots,): of half of them at most."""
    widths = circle.widths(knots)
    need = np.where(widths < 2 * _LEAST_WIDTH, 0, need)
    needy = (need > _LEAST_NEED * need.max()).sum()
    count = min(len(knots) // 2, MAX_KNOTS - len(knots), needy)
    neediest = np.argsort(-need)[:count]
    return (knots + widths / 2)[neediest]


def _one_pass(
    inclusion: Inclusion, slowest: Slowest, knots: np.ndarray, start: float | None, tolerance: float
) -> tuple[LyapunovFit | None, np.ndarray]:
    """The best spline on these knots, if it falls, and each interval's need to be halved."""
    dilation = inclusion.dilation
    constraints, time_unit = _constraints(inclusion, slowest, knots, start)
    family = flat_spline(knots, float(inclusion.scales[1]))
    basis = _with_control_points(slope_basis(family, dilation, constraints.units))
    solution = fastest_fall(family, dilation, constraints, basis, tolerance)
    mass = solution.mass[:-1].reshape(len(knots), _SAMPLES).sum(axis=1)
    if solution.rate == 0:
        # The duals show which intervals stand in the way.
        return None, mass * circle.widths(knots)

    look = _finer_look(inclusion, family, solution, start, time_unit)
    need = _need(look.falls, solution.rate, mass, tolerance)
    if look.falls.min() <= 0:
        return None, need

    factor = time_unit / look.falls.min()  # with which T falls at the rate 1 in the user's time
    times = factor * look.values
    worst = len(times) - 1  # the start
    if start is None:
        times = times / dilation.norm_powers(look.units)
        worst = int(times.argmax())
    worst_state = look.units[worst] * inclusion.scales
    return LyapunovFit(scaled(solution.T, factor), float(times[worst]), worst_state), need


def _constraints(
    inclusion: Inclusion, slowest: Slowest, knots: np.ndarray, start: float | None
) -> tuple[Constraints, float]:
    """The programme's states, and its unit of time: the attained time where the cap is tightest."""
    angles = _sampled_angles(knots, _sample_shares(_SAMPLES), start)
    units = circle.unit_vectors(angles)
    attained = np.interp(angles, slowest.nodes, slowest.times, period=1)

    caps = np.full(len(angles), _LOOSE_CAP * attained.max())
    if start is None:
        # T ≤ c·‖x‖^(−d) everywhere, with the attained c.
        norm_powers = inclusion.dilation.norm_powers(units)
        tightest = (attained / norm_powers).argmax()
        time_unit = attained[tightest]
        caps = np.minimum(caps, time_unit * norm_powers / norm_powers[tightest])
    else:
        time_unit = attained[-1]
        caps[-1] = time_unit

    # The start has no weight in the mean.
    weights = np.append(circle.widths(knots).repeat(_SAMPLES) / _SAMPLES, 0.0)
    prices = _MEAN_WEIGHT * weights * time_unit / attained.max()

    # The start may lie on a jump. It is there for its cap, and takes the velocities beside it.
    off_jumps = np.append(angles[:-1], angles[-1] + circle.NUDGE)
    velocities = inclusion.velocities(circle.unit_vectors(off_jumps))
    return Constraints(units, velocities * time_unit, caps / time_unit, prices), float(time_unit)


def _sample_shares(samples: int) -> np.ndarray:
    """An odd number of places from 0 to 1: Chebyshev's points, and those halfway between them."""
    chebyshev = (1 - np.cos(np.linspace(0, np.pi, samples // 2 + 1))) / 2
    return np.interp(np.arange(samples) / 2, np.arange(len(chebyshev)), chebyshev)


def _sampled_angles(knots: np.ndarray, shares: np.ndarray, start: float | None) -> np.ndarray:
    """The angles at ``shares`` of each interval, and then the start: (knots·shares + 1,).

    The ends of an interval are moved a nudge inside. Without a start, 0 takes its place.
    """
    widths = circle.widths(knots)[:, None]
    offsets = np.clip(widths * shares, circle.NUDGE, widths - circle.NUDGE)
    return np.append(knots[:, None] + offsets, start or 0.0)


def _with_control_points(slopes: Basis) -> Basis:
    """Put Bézier's control point 2·middle − (left + right)/2 in place of each halfway sample.

    A parabola lies within its control points. On a narrow interval the fall is a parabola, which
    can be very deep at little cost, and would otherwise break the inequality between two samples.
    """
    weights = np.array(slopes.weights)
    by_interval = weights[:-1].reshape(-1, _SAMPLES, *weights.shape[1:])  # a view of the weights
    left, middle, right = by_interval[:, :-1:2], by_interval[:, 1::2], by_interval[:, 2::2]
    middle[...] = 2 * middle - (left + right) / 2
    return slopes._replace(weights=weights)


class _FinerLook(NamedTuple):
    """A solution on a finer mesh, in the programme's unit of time. The last state is the start."""

    units: np.ndarray  # (states, 2)
    values: np.ndarray  # (states,): T
    falls: np.ndarray  # (knots, shares): in each interval at _FINE_SAMPLES, and next to its ends


def _finer_look(
    inclusion: Inclusion,
    family: Spline,
    solution: FastestFall,
    start: float | None,
    time_unit: float,
) -> _FinerLook:
    knots = family.params["knots"]
    shares = np.concatenate([_sample_shares(_FINE_SAMPLES), _END_SHARES, 1 - _END_SHARES])
    units = circle.unit_vectors(_sampled_angles(knots, shares, start))
    basis = slope_basis(family, inclusion.dilation, units)
    slopes = np.asarray(basis.times(solution.T.coefficients))
    values = (slopes * inclusion.dilation.euler_vectors(units)).sum(axis=1)
    rates = (inclusion.velocities(units[:-1]) * slopes[:-1, None]).sum(axis=2)
    falls = -time_unit * rates.max(axis=1).reshape(len(knots), len(shares))
    return _FinerLook(units, values, falls)


def _need(falls: np.ndarray, rate: float, mass: np.ndarray, tolerance: float) -> np.ndarray:
    """The share of the bound that halving each interval may gain, shaped (knots,).

    ``falls`` is shaped (knots, shares), and should be the programme's ``rate``. ``mass``, (knots,),
    is each interval's share of the duals, which is large where the slowest run spends its time.
    """
    # All of T must be raised to make up for the slowest fall between the programme's states.
    failure = 1 - falls.min(axis=1) / rate
    # Where the slowest run passes, a faster fall makes T larger than the true time.
    waste = mass * (falls[:, :_FINE_SAMPLES].mean(axis=1) / rate - 1)
    # Only the worst failure counts, but wastes add up. So a waste has a weight between 1 and the
    # number of intervals.
    weighted_waste = waste * np.sqrt(len(mass))
    most_waste = max(failure.max(), tolerance) * _MOST_WASTE
    return np.asarray(np.maximum(failure, np.minimum(weighted_waste, most_waste)))
