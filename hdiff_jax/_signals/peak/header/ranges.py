"""The ranges of speed and of samples in which a fixed-step header's bound is claimed.

Each operation is off by up to u = 2^−digits times its result, so rounding grows with the speed and
with the size of a float sample. No bound holds for all of them, and each gets a range. By default
that is the one in which its rounding amounts to a small share of D or N.

Samples that wrap, at a period or at 2³² counts, limit the speed too: they must move by under half
of such a *turn*. `_proof.peak.rounding` counts the roundings exactly; here estimates will do.
"""

import math
from typing import NamedTuple

from hdiff_jax._core.arguments import positive
from hdiff_jax._core.bounds import rounded_down
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof.peak.header_certificate import DIGITS
from hdiff_jax._proof.peak.header_tables import Tables
from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.peak.limits_and_units import PeakProblem

# By default, rounding may add these shares to D and to N. Each raises the peak by under 1%.
_SPEED_SHARE = 0.005
_SAMPLE_SHARE = 0.01

# The roundings in computing a miss. A known input brings about as many roundings again.
_MISS_ROUNDINGS = 6
_KNOWN_INPUT_COST = 2
# The largest known input can move the states twice as far again as the speed does.
_KNOWN_INPUT_MOTION = 3

# The samples may move by this share of a period in a step, and of 2³² counts in the start-up.
_SHARE_OF_A_TURN = 0.4
_COUNTS_PER_TURN = 2**32

# A range of speeds under so many times the error is of no use.
FEWEST_PEAKS = 4

# The rounding depends a little on the peak and the largest miss, before either is known. They are
# taken to be at most so many times the design's peak, and N plus the motion at that speed in T + h.
ROOM = 3

# A range that is chosen here has so many digits, to be easy to read in the header.
_RANGE_DIGITS = 2


class Build(NamedTuple):
    """What a header is made of, besides its design. A range of None is to be chosen."""

    precision: str
    tables: Tables
    table_error: float  # an estimate of the largest relative error of a gain
    counts: float | None
    max_speed: float | None
    max_sample: float | None


class RoughBounds(NamedTuple):
    """Generous guesses at a header's peak and at its largest miss."""

    peak: float
    miss: float


def has_room(design: Design, noise: float, bound: float) -> bool:
    """Whether the period, if there is one, is long enough for a useful range of speeds."""
    assert design.peak_bound is not None
    problem = PeakProblem(design, noise, bound, output=1)
    if design.period is None:
        return True
    return _readable(_fastest(problem, design.period)) >= FEWEST_PEAKS * design.peak_bound


def rough_bounds(problem: PeakProblem) -> RoughBounds:
    """The guesses for a design with a dt and a peak bound."""
    design = problem.design
    assert design.peak_bound is not None and design.dt is not None
    motion = design.peak_bound * (problem.time_scale + design.dt)
    return RoughBounds(ROOM * design.peak_bound, ROOM * (problem.noise + motion))


def speed_range(problem: PeakProblem, build: Build) -> float:
    """The largest speed: as given, or one that costs little and lets no sample wrap too far."""
    if build.max_speed is not None:
        return positive("max_speed", build.max_speed)
    design = problem.design
    assert design.dt is not None
    start_up_steps = (problem.span or design.dt) / design.dt
    turn_of_counts = _COUNTS_PER_TURN * (build.counts or math.inf) / start_up_steps
    fastest = _fastest(problem, min(design.period or math.inf, turn_of_counts))
    if fastest <= 0:
        raise InputError("counts this small would overflow 32 bits; check the size of a count")
    return _readable(min(_affordable_speed(problem, build), fastest))


def sample_range(problem: PeakProblem, build: Build) -> float | None:
    """The largest float sample: as given, the period, or one that costs little. None for counts."""
    if build.counts is not None:
        return None
    if build.max_sample is not None:
        return positive("max_sample", build.max_sample)
    return problem.design.period or _readable(_SAMPLE_SHARE * problem.noise / _roundoff(build))


def known_input_range(problem: PeakProblem, max_speed: float) -> float | None:
    """The known acceleration that reaches the largest speed in T, or in a step that is longer."""
    design = problem.design
    assert design.dt is not None
    if not design.known_input:
        return None
    return _readable(max_speed / max(problem.time_scale, design.dt))


def _affordable_speed(problem: PeakProblem, build: Build) -> float:
    """The speed at which rounding amounts to `_SPEED_SHARE` of the inputs."""
    # With N = D = 1, for a speed of 1, and in units of u. Rounding the speed in each step is like
    # an acceleration. The roundings of a miss are like an error of the speed, and like a noise.
    h = problem.dynamics.h
    as_acceleration = 1 / h
    as_speed = _MISS_ROUNDINGS
    as_noise = _MISS_ROUNDINGS * h
    cost = as_acceleration + as_speed + as_noise
    if problem.design.known_input:
        cost *= _KNOWN_INPUT_COST
    return _SPEED_SHARE / (_roundoff(build) * cost) * problem.units[1]


def _fastest(problem: PeakProblem, turn: float) -> float:
    """The speed at which a step, with its errors, still moves well under half of ``turn``."""
    design = problem.design
    assert design.dt is not None
    rough = rough_bounds(problem)
    speed = (_SHARE_OF_A_TURN * turn - 2 * rough.miss) / design.dt - rough.peak
    return speed / _KNOWN_INPUT_MOTION if design.known_input else speed


def _roundoff(build: Build) -> float:
    """u."""
    return 2.0 ** -DIGITS[build.precision]


def _readable(value: float) -> float:
    return float(rounded_down(value, _RANGE_DIGITS))
