"""The proved peak of a fixed-step header: the ranges in which it holds, and a set for it.

Rounding grows with the speed and with the size of a float sample. So each gets a range, by default
one in which its rounding is a small share of N or D. The set is then found as for the exact step,
with room at each step for the header's errors. Nothing here is trusted: `verify` checks the claim.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.arguments import positive
from hdiff_jax._core.bounds import rounded_down, rounded_up
from hdiff_jax._core.exceptions import ConvergenceError, InputError, warn
from hdiff_jax._core.precision import in_float64
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._proof.checker import verify
from hdiff_jax._proof.peak.header_certificate import DIGITS, HeaderCertificate, Tables
from hdiff_jax._proof.peak.rounding import broken_assumption, step_errors
from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.peak.limits_and_units import PeakProblem
from hdiff_jax._signals.peak.order2.invariant_set import invariant_set, usual_margin
from hdiff_jax._signals.peak.order2.polygon_image import Slack
from hdiff_jax._signals.peak.peak_error import largest_miss

# By default, rounding may add these shares to D and to N. Each raises the peak by under 1%.
_SPEED_SHARE, _SAMPLE_SHARE = 0.005, 0.01
# A header is refused if its rounding would add more than this share to either.
_LARGEST_SHARE = 0.5
# Or if its range of speeds would be under this many times its error.
_FEWEST_PEAKS = 4
# A bound over this multiple of the design's draws a warning. The defaults give 1.01 to 1.05.
_LOOSE = 1.15

# Added to the tables' estimated error. With less, the proof needs many more boxes.
_GAIN_MARGIN = 3e-4
# An error of a correction does not count below this share of what the inputs do in one step.
_FLOOR_SHARE = 2e-4

# The rounding depends a little on the peak and the largest miss, before either is known. They are
# taken to be at most so many times the design's peak, and N plus the motion at that speed in T + h.
_ROOM = 3

# The samples may move by this share of a period in a step, and of 2³² counts in the start-up.
_SHARE_OF_A_TURN = 0.4

# The edges of the first guess at the set, as for a design's own bound.
_EDGES = 2048
# A proof takes under 50,000 boxes. If it needs many more, a wider margin is the quicker way.
_MAX_BOXES = 300_000


class Build(NamedTuple):
    """What a header is made of, besides its design. A range of None is to be chosen."""

    precision: str
    tables: Tables
    table_error: float  # an estimate of the largest relative error of a gain
    counts: float | None
    max_speed: float | None
    max_sample: float | None


@in_float64
def header_claim(
    design: Design, build: Build, progress: bool, noise: float, bound: float
) -> HeaderCertificate:
    """A claim that `verify` has proved, for a design of order 2 with a dt and a peak bound."""
    problem = PeakProblem(design, noise, bound, 1)
    if build.counts is not None and build.counts > 2 * noise:
        warn(
            f"rounding to counts of {build.counts:g} alone exceeds this design's noise, {noise:g}, "
            "and its bound with it; design with --quantum"
        )
    rough = _rough_claim(problem, build)
    _check_rounding(rough, problem)
    with progress_bar("header's peak", None, progress) as bar:
        for widening in (1, 2, 4):
            margin = widening * usual_margin(problem.model.h)
            try:
                claim = _with_set(rough, problem, margin, bar.update)
            except (InputError, ConvergenceError):
                break
            if verify(claim, max_boxes=_MAX_BOXES, workers=1):
                _warn_if_loose(claim, design)
                return claim
    raise InputError(
        f"no bound could be proved for this header, whose gains are up to {build.table_error:.1%} "
        f"off. Damp the design more, or at d = -1 raise its last gain; or {_remedy(rough)}"
    )


def has_room(design: Design, noise: float, bound: float) -> bool:
    """Whether the period, if there is one, is long enough for a useful range of speeds."""
    assert design.peak_bound is not None
    problem = PeakProblem(design, noise, bound, 1)
    if design.period is None:
        return True
    return _short(_fastest(problem, design.period)) >= _FEWEST_PEAKS * design.peak_bound


def _rough_claim(problem: PeakProblem, build: Build) -> HeaderCertificate:
    """The claim with its ranges, a generous peak and miss, and no real set yet."""
    design, noise = problem.design, problem.noise
    assert design.dt is not None
    (peak, miss), short = _rough_bounds(problem), min(problem.model.h, 1)
    max_speed, max_sample = _ranges(problem, build)
    plain = vars(problem.certificate(np.array([-1 + 1j, 1 + 1j]), peak))
    return HeaderCertificate(
        **plain,
        precision=build.precision,
        tables=build.tables,
        gain_error=float(rounded_up(build.table_error + _GAIN_MARGIN, 3)),
        gain_floors=(_FLOOR_SHARE * noise * short, _FLOOR_SHARE * noise * short**2),
        miss=miss,
        max_speed=max_speed,
        counts=build.counts,
        max_sample=max_sample,
        # Enough to reach the largest speed in the time T, or in a step if that is longer.
        max_known=_short(max_speed / max(problem.time, design.dt)) if design.known_input else None,
        period=design.period,
    )


def _rough_bounds(problem: PeakProblem) -> tuple[float, float]:
    """Generous guesses at the header's peak and its largest miss."""
    peak, dt = problem.design.peak_bound, problem.design.dt
    assert peak is not None and dt is not None
    return _ROOM * peak, _ROOM * (problem.noise + peak * (problem.time + dt))


def _fastest(problem: PeakProblem, turn: float) -> float:
    """The speed at which a step, with its errors, still moves well under half of ``turn``."""
    design, (peak, miss) = problem.design, _rough_bounds(problem)
    assert design.dt is not None
    speed = (_SHARE_OF_A_TURN * turn - 2 * miss) / design.dt - peak
    # The largest known input can move the states twice as far again.
    return speed / 3 if design.known_input else speed


def _ranges(problem: PeakProblem, build: Build) -> tuple[float, float | None]:
    """The largest speed and the largest float sample: as given, or those that cost little."""
    design, h, u = problem.design, problem.model.h, 2.0 ** -DIGITS[build.precision]
    assert design.dt is not None
    if build.max_speed is not None:
        max_speed = positive("max_speed", build.max_speed)
    else:
        # For a speed of 1, in units of u: the acceleration that rounding the speed amounts to,
        # and the speed and the noise that the roundings of a miss amount to.
        cost = (1 / h + 6 + 6 * h) * (2 if design.known_input else 1)
        affordable = _SPEED_SHARE / (u * cost) * problem.units[1]
        start_steps = (problem.span or design.dt) / design.dt
        turn = min(design.period or math.inf, 2**32 * (build.counts or math.inf) / start_steps)
        if (fastest := _fastest(problem, turn)) <= 0:
            raise InputError("counts this small would overflow 32 bits; check the size of a count")
        max_speed = _short(min(affordable, fastest))
    if build.counts is not None:
        return max_speed, None
    if build.max_sample is not None:
        return max_speed, positive("max_sample", build.max_sample)
    return max_speed, design.period or _short(_SAMPLE_SHARE * problem.noise / u)


def _short(value: float) -> float:
    """A range that is to be chosen, with few digits."""
    return float(rounded_down(value, 2))


def _check_rounding(rough: HeaderCertificate, problem: PeakProblem) -> None:
    """Refuse a header that its type cannot hold."""
    assert rough.dt is not None
    errors, peak = step_errors(rough), rough.peak / _ROOM
    shares = {
        "the acceleration": float(errors.e2) / rough.dt / problem.bound,
        "the noise": float(errors.noise) / problem.noise,
        "the speed's error": float(errors.e1) / rough.dt / peak,
    }
    what = max(shares, key=lambda key: shares[key])
    if lacking := broken_assumption(rough):
        cause = f"its bound needs {lacking}"
    elif shares[what] > _LARGEST_SHARE:
        cause = f"its rounding would add {shares[what]:.0%} to {what}"
    elif rough.max_speed < _FEWEST_PEAKS * peak:
        cause = (
            f"its bound of about {peak:.3g} would hold up to a speed of {rough.max_speed:g} only"
        )
    else:
        return
    raise InputError(
        f"a fixed step in {rough.precision} cannot hold this design: {cause}. "
        f"To mend that, {_remedy(rough)}"
    )


def _warn_if_loose(claim: HeaderCertificate, design: Design) -> None:
    assert design.peak_bound is not None
    if (ratio := claim.peak / design.peak_bound) > _LOOSE:
        warn(
            f"tables and rounding make this header's bound {ratio:.2f} times its design's. "
            f"For a lower one, {_remedy(claim)}"
        )


def _remedy(claim: HeaderCertificate) -> str:
    ways = ["design for another dt or in other units", "give another --max-speed"]
    if claim.counts is None:
        ways += ["take integer --counts"] + ["lower --max-sample"] * (claim.period is None)
    if claim.precision == "float":
        ways.append("export with --precision double")
    return f"{', '.join(ways[:-1])}, or {ways[-1]}"


def _with_set(
    rough: HeaderCertificate, given: PeakProblem, margin: float, tick: Callable[[], object]
) -> HeaderCertificate:
    """The claim with a set that steps with its errors hardly leave, and that set's bounds."""
    errors = step_errors(rough)
    problem = dataclasses.replace(given, noise=given.noise + float(errors.noise))
    position, speed = problem.units
    offset = complex(float(errors.e1) / position, float(errors.e2) / speed)
    held = None if problem.held is None else problem.held + 1j * float(errors.secant) / speed
    slack = Slack(float(errors.share), offset)
    chain = invariant_set(problem.model, margin, _EDGES, tick, held=held, slack=slack)

    exact_step = problem.certificate(chain)
    miss = position * largest_miss(np.c_[chain.real, chain.imag], problem.model.h)
    return dataclasses.replace(
        rough,
        e1=exact_step.e1,
        e2=exact_step.e2,
        peak=float(rounded_up(exact_step.peak + float(errors.output), 5)),
        miss=float(rounded_up(max(miss, exact_step.e1[-1] + position) * (1 + 1e-9), 5)),
    )
