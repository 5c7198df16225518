"""The proved peak of a fixed-step header, which takes its gains from tables and rounds.

The header's errors in one step follow from the claim itself: from its `ranges`, its peak and its
largest miss. So a *rough* claim comes first, with generous guesses at the last two. The set is then
found as for the exact step, with room at each step for those errors, and gives the real peak and
miss. Nothing here is trusted: `verify` works out the errors again, and checks the claim.
"""

import dataclasses

from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.exceptions import ConvergenceError, InputError, warn
from hdiff_jax._core.precision import in_float64
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._proof.checker import verify
from hdiff_jax._proof.peak.header_certificate import HeaderCertificate
from hdiff_jax._proof.peak.rounding import broken_assumption, step_errors
from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.peak.limits_and_units import PeakProblem
from hdiff_jax._signals.peak.order2.invariant_set import UNIT_BOX, invariant_set, usual_margin
from hdiff_jax._signals.peak.order2.polygon_image import Slack
from hdiff_jax._signals.peak.order2.polyline import as_points
from hdiff_jax._signals.peak.order2.proved_bound import USUAL_EDGES, WIDENINGS, peak_claim
from hdiff_jax._signals.peak.unit_dynamics import Tick, largest_miss

from .ranges import (
    FEWEST_PEAKS,
    ROOM,
    Build,
    known_input_range,
    rough_bounds,
    sample_range,
    speed_range,
)

# A header is refused if its rounding would add more than this share to D, to N or to its error.
_LARGEST_SHARE = 0.5
# A bound over this multiple of the design's draws a warning. The defaults give 1.01 to 1.05.
_LOOSE = 1.15

# Added to the tables' estimated error. With less, the proof needs many more boxes.
_GAIN_MARGIN = 3e-4
# An error of a correction does not count below this share of what the inputs do in one step.
_FLOOR_SHARE = 2e-4
# The largest miss is raised by this share, for the rounding errors in finding it.
_SPARE_MISS = 1e-9

# The tables' error, and the bounds, are rounded up to so many digits, to be easy to read.
_ERROR_DIGITS = 3
_BOUND_DIGITS = 5

# A proof takes under 50,000 boxes. If it needs many more, a wider margin is the quicker way.
_MAX_BOXES = 300_000


@in_float64
def header_claim(
    design: Design, build: Build, progress: bool, noise: float, bound: float
) -> HeaderCertificate:
    """A claim that `verify` has proved, for a design of order 2 with a dt and a peak bound."""
    problem = PeakProblem(design, noise, bound, output=1)
    if build.counts is not None and build.counts > 2 * noise:
        warn(
            f"rounding to counts of {build.counts:g} alone exceeds this design's noise, {noise:g}, "
            "and its bound with it; design with --quantum"
        )
    rough = _rough_claim(problem, build)
    cause = _why_not_held(rough, problem)
    if cause:
        raise InputError(
            f"a fixed step in {rough.precision} cannot hold this design: {cause}. "
            f"To mend that, {_remedy(rough)}"
        )
    with progress_bar("header's peak", None, progress) as bar:
        for widening in WIDENINGS:
            margin = widening * usual_margin(problem.dynamics.h)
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


def _rough_claim(problem: PeakProblem, build: Build) -> HeaderCertificate:
    """The claim with its ranges, a generous peak and miss, and a stand-in for the set."""
    rough = rough_bounds(problem)
    max_speed = speed_range(problem, build)
    max_sample = sample_range(problem, build)
    # In a short step h, the inputs change the position by about N·h, and its motion by N·h².
    h = min(problem.dynamics.h, 1)
    floor = _FLOOR_SHARE * problem.noise
    return HeaderCertificate(
        **vars(peak_claim(problem, UNIT_BOX, rough.peak)),
        precision=build.precision,
        tables=build.tables,
        gain_error=float(rounded_up(build.table_error + _GAIN_MARGIN, _ERROR_DIGITS)),
        gain_floors=(floor * h, floor * h**2),
        miss=rough.miss,
        max_speed=max_speed,
        counts=build.counts,
        max_sample=max_sample,
        max_known=known_input_range(problem, max_speed),
        period=problem.design.period,
    )


def _why_not_held(rough: HeaderCertificate, problem: PeakProblem) -> str | None:
    """Why the header's type cannot hold the design, or None if it can."""
    assert rough.dt is not None
    lacking = broken_assumption(rough)
    if lacking:
        return f"its bound needs {lacking}"

    errors = step_errors(rough)
    peak = rough.peak / ROOM
    shares = {
        "the acceleration": float(errors.e2) / rough.dt / problem.bound,
        "the noise": float(errors.noise) / problem.noise,
        "the speed's error": float(errors.e1) / rough.dt / peak,
    }
    worst = max(shares, key=lambda name: shares[name])
    if shares[worst] > _LARGEST_SHARE:
        return f"its rounding would add {shares[worst]:.0%} to {worst}"
    if rough.max_speed < FEWEST_PEAKS * peak:
        return f"its bound of about {peak:.3g} would hold up to a speed of {rough.max_speed:g} only"
    return None


def _with_set(
    rough: HeaderCertificate, given: PeakProblem, margin: float, tick: Tick
) -> HeaderCertificate:
    """The claim with a set that has room for the header's errors, and with that set's bounds."""
    errors = step_errors(rough)
    # Errors in the miss act as more noise, and the others as a slack at the end of each step.
    problem = dataclasses.replace(given, noise=given.noise + float(errors.noise))
    position_unit, speed_unit = problem.units
    offset = complex(float(errors.e1) / position_unit, float(errors.e2) / speed_unit)
    slack = Slack(float(errors.share), offset)
    reset_edge = problem.reset_edge
    if reset_edge is not None:
        reset_edge = reset_edge + 1j * float(errors.secant) / speed_unit
    dynamics = problem.dynamics
    chain = invariant_set(dynamics, margin, USUAL_EDGES, tick, reset_edge=reset_edge, slack=slack)

    of_set = peak_claim(problem, chain)
    peak = of_set.peak + float(errors.output)
    predicted_miss = position_unit * largest_miss(as_points(chain), dynamics.h)
    # The miss must also cover the innovation e₁ + ν all over the set.
    innovation = of_set.e1[-1] + position_unit
    miss = max(predicted_miss, innovation) * (1 + _SPARE_MISS)
    return dataclasses.replace(
        rough,
        e1=of_set.e1,
        e2=of_set.e2,
        peak=float(rounded_up(peak, _BOUND_DIGITS)),
        miss=float(rounded_up(miss, _BOUND_DIGITS)),
    )


def _warn_if_loose(claim: HeaderCertificate, design: Design) -> None:
    assert design.peak_bound is not None
    ratio = claim.peak / design.peak_bound
    if ratio > _LOOSE:
        warn(
            f"tables and rounding make this header's bound {ratio:.2f} times its design's. "
            f"For a lower one, {_remedy(claim)}"
        )


def _remedy(claim: HeaderCertificate) -> str:
    """The ways in which a user can make this header's rounding smaller."""
    ways = ["design for another dt or in other units", "give another --max-speed"]
    if claim.counts is None:
        ways.append("take integer --counts")
        if claim.period is None:
            ways.append("lower --max-sample")
    if claim.precision == "float":
        ways.append("export with --precision double")
    return f"{', '.join(ways[:-1])}, or {ways[-1]}"
