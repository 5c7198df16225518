"""The Lyapunov function for two states: a spline, whose knots go where they lower the bound.

The true time has kinks where the system jumps, and on a ray the inequality limits T itself and not
its slope. A spline would cheat between samples there. So every cusp and ray is a knot, and every
interval has a row at each of its ends. Each pass solves the programme, looks at the rate on a much
finer mesh, and halves the intervals in which the rate fails or is wasted.
"""

from collections.abc import Iterator

import numpy as np

from hdiff_jax._gain.storage.spline import MAX_KNOTS, spline
from hdiff_jax._gain.upper.basis import Basis

from . import circle, programme
from .inclusion import Inclusion
from .programme import Fit
from .slowest import Slowest

_EVEN_KNOTS = 24
# Next to a cusp the first knots lie ever closer, down to this distance, by this ratio.
_NEAREST, _GRADING = 1e-4, 3.0
# The slope on a narrower interval is lost to rounding in the programme.
_LEAST_WIDTH = 1e-7
# The states of an interval in the programme, and in the look that follows.
_SAMPLES, _FINE_SAMPLES = 9, 29
# The look also comes this close to both ends. Next to a cusp the rate can peak in a thin layer.
_END_SHARES = 4.0 ** -np.arange(4, 11)
_MAX_PASSES = 24
# Intervals are halved down to this share of the largest need. A waste counts as at most so many
# times the largest failure.
_LEAST_NEED, _MOST_WASTE = 0.01, 3.0
# Where the time is not asked for, T may be this many times the largest time.
_LOOSE_CAP = 10.0
# ε: the weight of the mean of T against the time that is asked for.
_MEAN_WEIGHT = 0.01


def fits(inclusion: Inclusion, slowest: Slowest, start: float | None, gap: float) -> Iterator[Fit]:
    """Splines with ever more knots, for the time from the angle ``start`` or from everywhere.

    A fit's bound is for the start's unit vector. The programme is solved to the relative ``gap``.
    A pass in which T does not fall gives nothing.
    """
    knots = _first_knots(slowest)
    for _ in range(_MAX_PASSES):
        fit, need = _fitted(inclusion, slowest, knots, start, gap)
        if fit is not None:
            yield fit
        widths = np.diff(knots, append=1.0)
        need[widths < 2 * _LEAST_WIDTH] = 0
        # Halve the neediest intervals, but none whose need is small beside the largest.
        needy = (need > _LEAST_NEED * need.max()).sum()
        count = min(len(knots) // 2, MAX_KNOTS - len(knots), needy)
        if count == 0:
            return
        split = np.argsort(-need)[:count]
        knots = np.union1d(knots, (knots + widths / 2)[split])


def _first_knots(slowest: Slowest) -> np.ndarray:
    knots = circle.merged(np.zeros(1), slowest.cusps)
    knots = circle.merged(knots, slowest.rays, _LEAST_WIDTH)
    graded = circle.around(slowest.cusps, 1 / _EVEN_KNOTS / _GRADING, _NEAREST, _GRADING)
    knots = circle.merged(knots, graded, _NEAREST / 2)
    return circle.merged(knots, np.arange(_EVEN_KNOTS) / _EVEN_KNOTS, 1 / _EVEN_KNOTS / 4)


def _shares(samples: int) -> np.ndarray:
    """An odd number of places from 0 to 1: Chebyshev's points, and those halfway between them."""
    chebyshev = (1 - np.cos(np.linspace(0, np.pi, samples // 2 + 1))) / 2
    return np.interp(np.arange(samples) / 2, np.arange(len(chebyshev)), chebyshev)


def _mesh(knots: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The angles at shares of each interval, (intervals, shares). The ends lie just inside."""
    widths = np.diff(knots, append=1.0)[:, None]
    return knots[:, None] + np.clip(widths * shares, circle.NUDGE, widths - circle.NUDGE)


def _with_control_points(slopes: Basis) -> Basis:
    """Put Bézier's control point 2·middle − (left + right)/2 in place of each halfway sample.

    A parabola lies within its control points. On a narrow interval the rate is a parabola, which
    can be very deep at little cost, and would otherwise break the inequality between two samples.
    """
    weights = np.array(slopes.weights)
    samples = weights[:-1].reshape(-1, _SAMPLES, *weights.shape[1:])
    samples[:, 1::2] = 2 * samples[:, 1::2] - (samples[:, :-1:2] + samples[:, 2::2]) / 2
    return slopes._replace(weights=weights)


def _fitted(
    inclusion: Inclusion, slowest: Slowest, knots: np.ndarray, start: float | None, gap: float
) -> tuple[Fit | None, np.ndarray]:
    """The best spline on these knots, and how much each interval needs to be halved."""
    dilation = inclusion.dilation
    rows, time_unit = _rows(inclusion, slowest, knots, start)
    flat = {"knots": knots, "values": np.ones(len(knots)), "slopes": np.zeros(len(knots))}
    family = spline().with_params({**flat, "scale": float(inclusion.scales[1])})
    basis = _with_control_points(programme.slope_basis(family, dilation, rows.units))
    storage, rate, mass = programme.solve(family, dilation, rows, basis, gap)
    mass = mass[:-1].reshape(len(knots), _SAMPLES).sum(axis=1)
    if rate == 0:
        return None, mass * np.diff(knots, append=1.0)

    shares = np.concatenate([_shares(_FINE_SAMPLES), _END_SHARES, 1 - _END_SHARES])
    units = circle.unit_vectors(np.append(_mesh(knots, shares), start or 0.0))
    slopes = programme.slopes(storage, dilation, units)
    rates = (inclusion.velocities(units[:-1]) * slopes[:-1, None]).sum(axis=2).max(axis=1)
    falls = -time_unit * rates.reshape(len(knots), len(shares))
    # Both are shares of the bound: what is lost to the least fall, and to falling needlessly fast.
    failure = 1 - falls.min(axis=1) / rate
    waste = mass * (falls[:, :_FINE_SAMPLES].mean(axis=1) / rate - 1)
    # On a ray the duals are a point mass, which overstates the waste. It must not hide a failure.
    waste = np.minimum(waste * np.sqrt(len(knots)), max(failure.max(), gap) * _MOST_WASTE)
    need = np.maximum(failure, waste)
    if falls.min() <= 0:
        return None, need
    factor = time_unit / falls.min()
    times = factor * (slopes * programme.outward(dilation, units)).sum(axis=1)
    if start is None:
        times = times / dilation.norm_sizes(units * inclusion.scales)
    worst = times.argmax() if start is None else -1
    storage = programme.scaled(storage, factor)
    return Fit(storage, float(times[worst]), units[worst] * inclusion.scales), need


def _rows(
    inclusion: Inclusion, slowest: Slowest, knots: np.ndarray, start: float | None
) -> tuple[programme.Rows, float]:
    """The programme's states, the last of which is the start, and its unit of time."""
    angles = np.append(_mesh(knots, _shares(_SAMPLES)), start or 0.0)
    units = circle.unit_vectors(angles)
    attained = np.interp(angles, slowest.nodes, slowest.times, period=1)
    caps = np.full(len(angles), _LOOSE_CAP * attained.max())
    if start is None:
        sizes = inclusion.dilation.norm_sizes(units * inclusion.scales)
        tightest = (attained / sizes).argmax()
        time_unit = attained[tightest]
        caps = np.minimum(caps, time_unit * sizes / sizes[tightest])
    else:
        time_unit = caps[-1] = attained[-1]
    widths = np.append(np.diff(knots, append=1.0).repeat(_SAMPLES) / _SAMPLES, 0.0)
    prices = _MEAN_WEIGHT * widths * time_unit / attained.max()
    # The start may lie on a jump. It is there for its cap, and repeats its neighbour's rates.
    velocities = inclusion.velocities(circle.unit_vectors(angles + circle.NUDGE * (widths == 0)))
    return programme.Rows(units, velocities * time_unit, caps / time_unit, prices), float(time_unit)
