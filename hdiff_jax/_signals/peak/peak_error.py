"""`peak_error`: the peak, between an input that attains one and a set that no input leaves.

This module reads the request, chooses one of the `brackets`, and makes sure that the design which
is returned is one for which the bracket holds.
"""

import numpy as np

from hdiff_jax._core.arguments import output_index, positive, within
from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.precision import in_float64
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._signals.design.design import Design, DesignLike, as_design, input_limits

from .attained.witness import after_start_up
from .brackets import PeakBracket, linear_bracket, order2_bracket, order3_bracket
from .floors import causal_floor, exact_floor
from .limits_and_units import PeakProblem, noise_bound
from .moving_start import covering_start, warn_if_stricter, with_start
from .result import Peak, UpperBound
from .tracking_limit import covering_tracking
from .unit_dynamics import largest_miss

# The default gap. A set at order 3 is far dearer to refine, and gets the second.
_USUAL_RTOL = 0.01
_SLICED_RTOL = 0.15
# A smaller gap would need a margin for which the proof's budget does not suffice.
_LEAST_RTOL = 1e-3

# The shortest step, in units of T, with which a witness stays under a million samples or so.
_SHORTEST_STEP = 1e-4

# The shadow of a set is drawn through its highest point in each of so many columns on either side.
_OUTLINE_COLUMNS = 100


@in_float64
def peak_error(
    design: DesignLike,
    noise: float | None = None,
    bound: float | None = None,
    *,
    dt: float | None = None,
    quantum: float | None = None,
    output: int | None = None,
    rtol: float | None = None,
    widen: bool = False,
    start: str | None = None,
    prove: bool = False,
    progress: bool = False,
) -> Peak:
    """The largest error of an estimate, for |noise| ≤ N and |n-th derivative| ≤ D.

    The bound holds from rest, and in continuous time after any start has settled. With a moving
    start it also holds from ``design.moving_start.span`` on, whatever the signal's speed. It is
    proved at order 2, and at order 3 for all but very short steps. Otherwise it is exact at d = 0,
    and searched at order 3.

    Args:
        design: the differentiator, in the signal's units.
        noise: N. N and D default to those for which a design was made, or last bounded.
        bound: D; at order 2, the largest acceleration. It bounds the signal between samples too.
        dt: the time between samples of the implicit step. The default is the design's, and
            without one the bound is for continuous time.
        quantum: the step to which measurements are rounded. Half of it is added to ``noise``.
        output: the derivative whose error is meant. The default is the last.
        rtol: the gap upper/lower − 1 to aim for: by default 0.01, or 0.15 for a set at order 3.
            A searched bound does not depend on it.
        widen: where the design's tracking logic would act on admissible signals, raise its limit
            and start it at rest, and give the result for that design. Otherwise a limit that is
            too low is refused.
        start: "rest", or at order 2 "moving". The result is for the design with that start. The
            default is the start that the design has.
        prove: insist on a certificate, and raise an error where there is none. At order 3 and
            d = 0 that gives a proved bound in place of the exact one.
        progress: whether to show progress on stderr.

    >>> from hdiff_jax import Differentiator
    >>> peak = peak_error(Differentiator(0, (2, 1)), noise=1, bound=1)
    >>> round(peak.upper, 4), peak.evidence, peak.floor
    (2.7358, 'proved', 2.0)
    """
    design = as_design(design)
    if dt is not None and positive("dt", dt) != design.dt:
        design = design.replace(dt=dt)
    limits = input_limits(design)
    noise = limits.get("noise") if noise is None else noise
    bound = limits.get("bound") if bound is None else bound
    if bound is None:
        raise InputError("give the bound on the signal's n-th derivative; at order 2, acceleration")
    output = output_index(output, design.order)

    # At order 3 the L1 norms have no certificate.
    by_norms = design.differentiator.d == 0 and not (prove and design.order == 3)
    if rtol is None:
        rtol = _USUAL_RTOL if by_norms or design.order == 2 else _SLICED_RTOL
    rtol = within("rtol", rtol, _LEAST_RTOL, 1)

    problem = PeakProblem(design, noise_bound(noise, quantum), positive("bound", bound), output)
    _check_request(problem, prove)
    problem = with_start(problem, start)
    found, witness = _bracket(problem, by_norms, rtol, progress)
    if prove and found.certificate is None:
        raise ConvergenceError(
            f"no proof was found: the error settles too slowly for this dt. Without --out (prove), "
            f"the searched bound is {rounded_up(found.upper, 4)}"
        )

    design = _covering_design(problem, found, widen)
    if start is None and not widen:
        warn_if_stricter(problem.design, design)
    if _starts_by_least_squares(design) and design.dt and problem.span is None:
        witness = after_start_up(witness, design)
    lower = witness.final_error(output)
    if not lower <= found.upper:
        raise ConvergenceError(f"an input attains {lower}, above the bound found, {found.upper}")

    return Peak(
        lower=lower,
        upper=found.upper,
        evidence=found.evidence,
        floor=causal_floor(problem),
        exact_floor=exact_floor(problem),
        rtol=rtol,
        design=_with_peak_bound(design, problem, found),
        noise=problem.noise,
        bound=problem.bound,
        output=output,
        witness=witness,
        certificate=found.certificate,
        outline=_outline(problem, found.edge),
    )


def _check_request(problem: PeakProblem, prove: bool) -> None:
    """Refuse a step that can have no witness, and a proof that cannot exist."""
    h = problem.dynamics.h
    order = problem.design.order
    if 0 < h < _SHORTEST_STEP:
        raise InputError(
            f"dt is under {_SHORTEST_STEP:g} of the time scale {problem.time_scale:.3g}, too short "
            "to trace a witness; continuous time is then as good, so leave out dt"
        )
    if prove and order > 3:
        raise InputError(f"certificates cover orders 2 and 3, not {order}; leave out --out (prove)")
    if prove and order == 3 and not h:
        raise InputError("at order 3 only the sampled step is proved; give a dt")


def _bracket(problem: PeakProblem, by_norms: bool, rtol: float, progress: bool) -> PeakBracket:
    with progress_bar("peak", None, progress) as bar:
        # The norms are for a start at rest only.
        if by_norms and problem.span is None:
            return linear_bracket(problem, rtol, bar.update)
        if problem.design.order == 2:
            return order2_bracket(problem, rtol, bar.update)
        return order3_bracket(problem, rtol, bar.update)


def _covering_design(problem: PeakProblem, found: UpperBound, widen: bool) -> Design:
    """The design whose tracking logic and moving start take no admissible sample for a fault."""
    design = covering_tracking(problem, found, widen)
    # Without a dt, the start allows for steps up to the time scale.
    h = problem.dynamics.h or 1.0
    return covering_start(problem, design, problem.noise * largest_miss(found.edge, h))


def _starts_by_least_squares(design: Design) -> bool:
    return design.tracking is not None and not design.tracking.from_rest


def _with_peak_bound(design: Design, problem: PeakProblem, found: UpperBound) -> Design:
    """The design with the bound on record, if that is for its last derivative and its whole run."""
    if problem.output != design.order - 1 or _starts_by_least_squares(design):
        return design
    inputs = {"noise": problem.noise, "bound": problem.bound}
    return design.replace(
        peak_bound=found.upper,
        peak_evidence="proved" if found.certificate else "searched",
        origin={**design.origin, "peak": inputs},
    )


def _outline(problem: PeakProblem, edge: np.ndarray) -> np.ndarray:
    """(k, 2): `Peak.outline`, a closed curve, for points (m, n) on the edge of the set."""
    shown = [0, problem.output or problem.design.order - 1]
    points = edge[:, shown]
    # Points from left to right are an upper edge already.
    if (np.diff(points[:, 0]) < 0).any():
        points = _top_of_shadow(np.r_[points, -points])
    return np.r_[points, -points, points[:1]] * problem.units[shown]


def _top_of_shadow(points: np.ndarray) -> np.ndarray:
    """The highest of the points (m, 2) in each column, from left to right."""
    column = np.round(_OUTLINE_COLUMNS * points[:, 0] / points[:, 0].max())
    by_column_then_height = np.lexsort([points[:, 1], column])
    last_of_column = np.append(np.diff(column[by_column_then_height]) > 0, True)
    return points[by_column_then_height[last_of_column]]
