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

The functions at the end bound the sizes of the quantities that are rounded.
"""

from flint import fmpq

from hdiff_jax._proof.conversions import exact

from .corrections import StepErrors
from .header_certificate import DIGITS, HeaderCertificate
from .header_tables import TINY

# Roundings in the miss: three in the change (the count, its size, their product), and one each in
# subtracting z₀, in wrapping and in the last difference.
_MISS_ROUNDINGS = 6
# In each of the two terms of a known input: the input, its constant, and their product.
_KNOWN_TERM_ROUNDINGS = 3
# A known input adds those, and its two sums.
_KNOWN_ROUNDINGS = 2 * _KNOWN_TERM_ROUNDINGS + 2
# A correction is rounded as a product, and again as a part of the sum. The tables' one is up to
# twice the exact one, so each of those counts twice.
_CORRECTION_ROUNDINGS = 4
# Where float samples wrap, three numbers as large as the period are rounded: the change, that less
# z₀, and the period itself.
_PERIOD_ROUNDINGS = 3
# In x[1], 1/h and the product; and the header's own constants for the bound and the speed.
_OUTPUT_ROUNDINGS = 4

# Products of two roundings are left out below. This factor covers them, for as long as u times the
# number of roundings in a sum is at most `_MAX_SUMMED_ROUNDING`.
_SECOND_ORDER = fmpq(9, 8)
_MAX_SUMMED_ROUNDING = fmpq(1, 16)
# A step has no more operations than this. Each can underflow by `TINY`, even if flushed to zero.
_OPERATIONS = 32
# Sizes between 1/LARGEST and this, and their products, neither overflow nor lose digits in a float.
_LARGEST = 2**100
# A difference of counts is a signed integer of 32 bits.
_MAX_COUNTS = 2**31


def step_errors(claim: HeaderCertificate) -> StepErrors:
    """The errors of a step that begins inside the claim's set, at a speed within its range."""
    u = _unit(claim)
    h = _step(claim)
    reach = _reach(claim)
    underflow = _OPERATIONS * exact(TINY)
    position_floor, motion_floor = (exact(floor) + underflow for floor in claim.gain_floors)

    in_miss = _MISS_ROUNDINGS * u * reach + _wrapping(claim) + underflow
    in_motion = u * _stride(claim)
    if claim.max_known is not None:
        in_miss += _KNOWN_ROUNDINGS * u * reach
        in_motion += u * _stride(claim) + _KNOWN_TERM_ROUNDINGS * u * _push(claim)

    # An error of the miss misleads the correction as noise does, and also stays in z₀.
    return StepErrors(
        noise=u * exact(claim.max_sample or 0) + in_miss,
        share=exact(claim.gain_error) + _CORRECTION_ROUNDINGS * u,
        e1=in_miss + u * exact(claim.miss) + _SECOND_ORDER * position_floor,
        e2=(in_motion + _SECOND_ORDER * motion_floor) / h,
        secant=_secant_error(claim),
        output=_OUTPUT_ROUNDINGS * u * _speed(claim) + underflow,
    )


def broken_assumption(claim: HeaderCertificate) -> str | None:
    """What `step_errors` takes for granted, and is not true of this claim."""
    h = _step(claim)
    reach = _reach(claim)
    sizes = [h, h * h, reach, reach / h, exact(claim.noise) * h]
    optional = claim.counts, claim.max_sample, claim.max_known, claim.period
    sizes += [exact(size) for size in optional if size is not None]
    if not all(1 / fmpq(_LARGEST) < size < _LARGEST for size in sizes):
        return "every size in the range of a float"
    roundings = _start_steps(claim) + _OPERATIONS
    if fmpq(roundings, 2 ** DIGITS[claim.precision]) > _MAX_SUMMED_ROUNDING:
        return "a start-up short enough to be summed"
    if claim.period is not None and not 2 * _SECOND_ORDER * reach < exact(claim.period):
        return "a motion of under half a period in a step"
    motion = _SECOND_ORDER * reach * max(_start_steps(claim), 1)
    if claim.counts is not None and not motion < _MAX_COUNTS * exact(claim.counts):
        return "a motion of under 2^31 counts in a step, and in the start-up"
    return None


def _secant_error(claim: HeaderCertificate) -> fmpq:
    """The rounding error of the speed at a moving start's reset.

    That speed is the sum of the K changes since the first sample, the *anchor*, over K·h.
    A header that sums whole counts, or subtracts the anchor, only has fewer roundings.

    A known input adds about j·known·h² to the j-th change. Each term is then their mean, which is
    within the stride, plus what noise and the accelerations add. That is at most the ``spread``,
    in one term or in the first j together. So the j-th sum is at most j·stride + spread.
    """
    if claim.span is None:
        return fmpq(0)
    u = _unit(claim)
    h = _step(claim)
    steps = _start_steps(claim)
    noise = exact(claim.noise) + u * exact(claim.max_sample or 0)
    # The known input counts three times: in the signal's motion, in a term, and in the terms' mean.
    acceleration = exact(claim.acceleration) + 3 * exact(claim.max_known or 0)
    # The first j changes hold two noises, and their share of the mean up to two more.
    spread = 4 * noise + acceleration * (steps * h) ** 2
    in_sums = u * (fmpq(steps + 1, 2) * _stride(claim) + spread)
    # The roundings of a change and of its known term, and of the final factor and product.
    in_terms = u * (_MISS_ROUNDINGS + _KNOWN_ROUNDINGS) * (_stride(claim) + spread)
    return (in_sums + in_terms + _wrapping(claim) + _OPERATIONS * exact(TINY)) / h


def _unit(claim: HeaderCertificate) -> fmpq:
    """u, with room for the products of roundings."""
    return _SECOND_ORDER / 2 ** DIGITS[claim.precision]


def _step(claim: HeaderCertificate) -> fmpq:
    """h."""
    assert claim.dt is not None
    return exact(claim.dt)


def _start_steps(claim: HeaderCertificate) -> int:
    """K, the steps until a moving start's reset; 0 for a start at rest."""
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
