"""A line above −|ν|^m, on an interval of the noise ν.

The price of the noise has a cusp at ν = 0, where no Taylor form encloses it. But J < 0 needs only
an upper bound, and a line has no cusp. Any line above the curve is sound. The best one cancels the
*pull*, which is the slope in ν of the other terms of J/γ², so that their sum is nearly flat.
"""

import itertools
from typing import NamedTuple

from flint import arb

from hdiff_jax._proof.affine import ZERO, signed_power


class Line(NamedTuple):
    """−|ν|^m ≤ height − tilt·ν on the interval. ``peak`` is about where pull·ν − |ν|^m peaks."""

    height: arb
    tilt: arb
    peak: arb


def line_above(m: arb, noises: arb, pull: arb) -> Line:
    """The line for all ν in the ball ``noises``. If there may be none, its height is NaN."""
    if m > 1:
        return _tangent(m, noises, pull)
    if m <= 1 and noises.is_finite():
        return _chord(m, noises, pull)
    return Line(arb("nan"), ZERO, ZERO)


def _tangent(m: arb, noises: arb, pull: arb) -> Line:
    """For m > 1 the curve is concave, so its tangent at any ν₀ lies above it:

    −|ν|^m ≤ (m − 1)·|ν₀|^m − m·⌈ν₀⌋^(m − 1)·ν.
    """
    cancels_pull = signed_power((pull / m).mid(), 1 / (m - 1))
    nu0 = nearest_point(cancels_pull if cancels_pull.is_finite() else ZERO, noises)
    power = signed_power(nu0, m - 1)
    return Line(height=(m - 1) * power * nu0, tilt=m * power, peak=nu0)


def _chord(m: arb, noises: arb, pull: arb) -> Line:
    """For m ≤ 1 and any tilt, tilt·ν − |ν|^m is convex on each side of 0.

    So it is largest at a corner, which is an end of the interval or the cusp. That is the height.
    """
    corners = [noises.lower(), noises.upper()]
    if not (noises > 0 or noises < 0):
        corners.insert(1, ZERO)
    points = [(nu, abs(signed_power(nu, m))) for nu in corners]

    # The pull, but within the slopes of the price's chords. Without the cusp there is just one.
    chords = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in itertools.pairwise(points)]
    tilt = pull.max(chords[0]).min(chords[-1]).mid()
    if not tilt.is_finite():
        tilt = ZERO

    heights = [tilt * nu - price for nu, price in points]
    height = heights[0].max(heights[1]).max(heights[-1])
    pulled = [(pull * nu - price).mid() for nu, price in points]
    highest = max(range(len(corners)), key=pulled.__getitem__)
    return Line(height, tilt, peak=corners[highest])


def nearest_point(x: arb, ball: arb) -> arb:
    """The point of a ball that is nearest to x, as a ball without radius."""
    return x.max(ball.lower()).min(ball.upper()).mid()
