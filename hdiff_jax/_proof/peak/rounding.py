"""How far one step of a fixed-step header can end from the exact step, in exact fractions.

The header keeps z₀, the position less the last sample, and z₁, the motion in one step h::

    z₀ −= known·h²/2,  z₁ += known·h²         if it takes a known input
    change = sample − last                    times the size of a count
    miss = z₁ − wrapped(change − z₀)
    z₀ = miss − G₁·miss,  z₁ −= G₂·miss       with gains from its tables
    x[1] = z₁·(1/h)

Each operation and each constant is off by at most u times its size, and a fused multiply-add only
leaves a rounding out. What matters most is the rounding of z₁. At the speed V it is u·V·h in each
step, as if the signal had a further acceleration of u·V/h: so a short step limits the speed.
"""

from flint import fmpq

from .header_certificate import DIGITS, TINY, HeaderCertificate
from .invariance import StepErrors, exact

# Roundings in the miss: three in the change (the count, its size, their product), and one each in
# subtracting z₀, in wrapping and in the last difference.
_MISS_ROUNDINGS = 6
# A known input adds its two sums, and three roundings in each of its two terms.
_KNOWN_ROUNDINGS = 8
# Where float samples wrap, three numbers as large as the period are rounded: the change, that less
# z₀, and the period itself.
_PERIOD_ROUNDINGS = 3
# In x[1], 1/h and the product; and the header's own constants for the bound and the speed.
_OUTPUT_ROUNDINGS = 4

# Products of two roundings are left out below. While there are at most 1/(16u) roundings in a sum,
# this factor covers them.
_SECOND_ORDER = fmpq(9, 8)
# No more operations than this can underflow in a step, each by `TINY`, even if flushed to zero.
_OPERATIONS = 32
# Sizes between 1/LARGEST and this, and their products, neither overflow nor lose digits in a float.
_LARGEST = 2**100


def step_errors(claim: HeaderCertificate) -> StepErrors:
    """The errors of a step that begins inside the claim's set, at a speed within its range."""
    u, h = _unit(claim), _step(claim)
    miss, reach = exact(claim.miss), _reach(claim)
    underflow = _OPERATIONS * exact(TINY)
    floors = [exact(floor) + underflow for floor in claim.gain_floors]

    in_miss = _MISS_ROUNDINGS * u * reach + _wrapping(claim) + underflow
    in_motion = u * _stride(claim)
    if claim.max_known is not None:
        in_miss += _KNOWN_ROUNDINGS * u * reach
        in_motion += u * _stride(claim) + 3 * u * _push(claim)

    # An error of the miss misleads the correction as noise does, and also stays in z₀. The
    # correction is rounded as a product, and again as a part of the sum.
    return StepErrors(
        noise=u * exact(claim.max_sample or 0) + in_miss,
        share=exact(claim.gain_error) + 4 * u,
        e1=in_miss + u * miss + _SECOND_ORDER * floors[0],
        e2=(in_motion + _SECOND_ORDER * floors[1]) / h,
        secant=_secant_error(claim),
        output=_OUTPUT_ROUNDINGS * u * _speed(claim) + underflow,
    )


def broken_assumption(claim: HeaderCertificate) -> str | None:
    """What `step_errors` takes for granted, and is not true of this claim."""
    h, reach = _step(claim), _reach(claim)
    sizes = [h, h * h, reach, reach / h, exact(claim.noise) * h]
    optional = claim.counts, claim.max_sample, claim.max_known, claim.period
    sizes += [exact(size) for size in optional if size is not None]
    if not all(1 / fmpq(_LARGEST) < size < _LARGEST for size in sizes):
        return "every size in the range of a float"
    if 16 * (_start_steps(claim) + 32) > 2 ** DIGITS[claim.precision]:
        return "a start-up short enough to be summed"
    if claim.period is not None and not 2 * _SECOND_ORDER * reach < exact(claim.period):
        return "a motion of under half a period in a step"
    motion = _SECOND_ORDER * reach * max(_start_steps(claim), 1)
    if claim.counts is not None and not motion < 2**31 * exact(claim.counts):
        return "a motion of under 2^31 counts in a step, and in the start-up"
    return None


def _secant_error(claim: HeaderCertificate) -> fmpq:
    """Of the speed at the reset, which is the sum of the K changes since the anchor, over K·h.
    A header that sums whole counts, or subtracts the anchor, only has fewer roundings.

    A known input adds about j·known·h² to the j-th change. Each term is then their mean, which is
    within the stride, plus what noise and the accelerations add. That is at most the ``spread``,
    in one term or in the first j together. So the j-th sum is at most j·stride + spread.
    """
    if claim.span is None:
        return fmpq(0)
    u, h, steps = _unit(claim), _step(claim), _start_steps(claim)
    noise = exact(claim.noise) + u * exact(claim.max_sample or 0)
    acceleration = exact(claim.acceleration) + 3 * exact(claim.max_known or 0)
    spread = 4 * noise + acceleration * (steps * h) ** 2
    in_sums = u * (fmpq(steps + 1, 2) * _stride(claim) + spread)
    # The roundings of a change and of its known term, and of the final factor and product.
    in_terms = u * (_MISS_ROUNDINGS + _KNOWN_ROUNDINGS) * (_stride(claim) + spread)
    return (in_sums + in_terms + _wrapping(claim) + _OPERATIONS * exact(TINY)) / h


def _unit(claim: HeaderCertificate) -> fmpq:
    """u, with room for the products of roundings."""
    return _SECOND_ORDER / 2 ** DIGITS[claim.precision]


def _step(claim: HeaderCertificate) -> fmpq:
    assert claim.dt is not None
    return exact(claim.dt)


def _start_steps(claim: HeaderCertificate) -> int:
    return round(claim.span / claim.dt) if claim.span and claim.dt else 0


def _speed(claim: HeaderCertificate) -> fmpq:
    """A bound on both the true speed and z₁/h, if either is within the claim's range."""
    return exact(claim.max_speed) + exact(claim.peak)


def _push(claim: HeaderCertificate) -> fmpq:
    """The most that a known input adds to z₁."""
    return exact(claim.max_known or 0) * _step(claim) ** 2


def _stride(claim: HeaderCertificate) -> fmpq:
    """A bound on z₁ before it is corrected."""
    return _speed(claim) * _step(claim) + _push(claim)


def _reach(claim: HeaderCertificate) -> fmpq:
    """A bound on the change, which is z₁ + z₀ − miss, and on each part of that sum."""
    return _stride(claim) + _push(claim) + 2 * exact(claim.miss)


def _wrapping(claim: HeaderCertificate) -> fmpq:
    """What wrapping adds to the error of a change. Counts wrap exactly."""
    if claim.counts is not None or claim.period is None:
        return fmpq(0)
    return _PERIOD_ROUNDINGS * _unit(claim) * (exact(claim.period) + exact(claim.miss))
