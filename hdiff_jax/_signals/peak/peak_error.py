"""The peak error, between an input that attains one and a set that no input leaves."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hdiff_jax._core.arguments import output_index, positive, within
from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import ConvergenceError, InputError, warn
from hdiff_jax._core.precision import in_float64
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._proof.checker import verify
from hdiff_jax._proof.peak.certificate import PeakCertificate
from hdiff_jax._proof.peak.sliced_certificate import SlicedCertificate
from hdiff_jax._signals.design.design import Design, as_design, input_limits
from hdiff_jax._signals.peak.attained.backwards import orbit_to
from hdiff_jax._signals.peak.attained.beam import beam_search
from hdiff_jax._signals.peak.attained.frontier import frontier_search
from hdiff_jax._signals.peak.order2.invariant_set import invariant_set, plane_gauge
from hdiff_jax._signals.peak.order3 import estimate as space

from .limits_and_units import PeakProblem, noise_bound
from .moving_start import covering_start, runs_from_reset, warn_if_stricter, with_start
from .result import Peak, PeakWitness
from .unit_dynamics import Gauge, coasting

# The shortest step, in units of T, with which a witness stays under a million samples or so.
_SHORTEST = 1e-4

# A margin is cut down to this, but no further: the proof's budget would not suffice.
_LEAST_MARGIN = 1e-4

# A tracking limit is set this far above the largest miss, for rounding errors and jitter.
LIMIT_MARGIN = 1.5

# At order 3 the search for `lower` ends at this share of the estimate, which is a little high.
_NEAR_ESTIMATE = 0.995


class UpperBound(NamedTuple):
    """An upper bound in the signal's units, with points of its set's edge in normalised ones."""

    upper: float
    evidence: str
    edge: np.ndarray
    certificate: PeakCertificate | SlicedCertificate | None = None


@in_float64
def peak_error(
    design: Design | Differentiator,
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

    >>> peak = peak_error(Differentiator(0, (2, 1)), noise=1, bound=1)
    >>> round(peak.upper, 4), peak.evidence, peak.floor
    (2.7358, 'proved', 2.0)
    """
    design = as_design(design)
    if dt is not None and positive("dt", dt) != design.dt:
        design = design.replace(dt=dt)
    limits = input_limits(design)
    noise = limits.get("noise") if noise is None else noise
    if bound is None and (bound := limits.get("bound")) is None:
        raise InputError("give the bound on the signal's n-th derivative; at order 2, acceleration")
    last = design.order - 1
    linear = design.differentiator.d == 0 and not (prove and design.order == 3)
    output, usual = output_index(output, design.order), 0.01 if last == 1 or linear else 0.15
    rtol = within("rtol", usual if rtol is None else rtol, 1e-3, 1)
    problem = PeakProblem(design, noise_bound(noise, quantum), positive("bound", bound), output)
    if 0 < problem.model.h < _SHORTEST:
        raise InputError(
            f"dt is under {_SHORTEST:g} of the time scale {problem.time:.3g}, too short to trace "
            "a witness; continuous time is then as good, so leave out dt"
        )
    if prove:
        _check_provable(problem)
    problem = with_start(problem, start)
    with progress_bar("peak", None, progress) as bar:
        solve = _linear if linear and problem.span is None else _planar if last == 1 else _spatial
        found, run = solve(problem, rtol, bar.update)
    if prove and found.certificate is None:
        raise ConvergenceError(
            f"no proof was found: the error settles too slowly for this dt. Without --out (prove), "
            f"the searched bound is {rounded_up(found.upper, 4)}"
        )
    design = _covered(problem, found, widen)
    # Without a dt, the start allows for steps up to the time scale.
    miss = problem.noise * largest_miss(found.edge, problem.model.h or 1.0)
    design = covering_start(problem, design, miss)
    if start is None and not widen:
        warn_if_stricter(problem.design, design)
    if design.tracking and not design.tracking.from_rest and design.dt and problem.span is None:
        run = problem.delayed(run, design)
    lower = float(abs(run.errors[-1, output]))
    if not lower <= found.upper:
        raise ConvergenceError(f"an input attains {lower}, above the bound found, {found.upper}")
    if output == last and (design.tracking is None or design.tracking.from_rest):
        inputs = {"noise": problem.noise, "bound": problem.bound}
        evidence = "proved" if found.certificate else "searched"
        design = design.replace(
            peak_bound=found.upper, peak_evidence=evidence, origin={**design.origin, "peak": inputs}
        )
    shown = [0, output or last]
    return Peak(
        lower=lower,
        upper=found.upper,
        evidence=found.evidence,
        floor=problem.floor,
        exact_floor=problem.exact_floor,
        rtol=rtol,
        design=design,
        noise=problem.noise,
        bound=problem.bound,
        output=output,
        witness=run,
        certificate=found.certificate,
        outline=_outline(found.edge[:, shown]) * problem.units[shown],
    )


def proved_bound(problem: PeakProblem, margin: float, tick: Callable[[], Any] = int) -> UpperBound:
    """A bound at order 2 that Arb has proved. It is about 1 to 5 margins above the peak."""
    model = problem.model
    for attempt in range(3):
        edges = 2048 * 4 ** ((margin < 1.5e-3) + (margin < 4e-4))
        wider = margin * 2**attempt / (1 if model.h else 4)
        chain = _set_within(problem, wider, edges, tick)
        if verify(certificate := problem.certificate(chain), workers=1):
            return UpperBound(
                certificate.peak, "proved", np.c_[chain.real, chain.imag], certificate
            )
    raise ConvergenceError("the invariant set that was found could not be proved; loosen rtol")


def _set_within(
    problem: PeakProblem, margin: float, edges: int, tick: Callable[[], Any]
) -> np.ndarray:
    """An invariant set with this margin, or with less if the gains have no such margin to spare."""
    while margin > _LEAST_MARGIN:
        try:
            return invariant_set(problem.model, margin, edges, tick, held=problem.held)
        except InputError:
            margin /= 4
    return invariant_set(problem.model, margin, edges, tick, held=problem.held)


def _linear(
    problem: PeakProblem, rtol: float, tick: Callable[[], Any]
) -> tuple[UpperBound, PeakWitness]:
    from .l1_norms import linear_peak

    upper, inputs, edge = linear_peak(problem.model, problem.output)
    found = UpperBound(float(upper * problem.units[problem.output]), "exact", edge)
    if problem.design.order == 2:
        certificate = problem.certificate(np.zeros(0), found.upper)
        if verify(certificate, workers=1):
            found = found._replace(evidence="proved", certificate=certificate)
        else:  # The sum has too many terms.
            found = proved_bound(problem, 0.3 * rtol, tick)
    return found, problem.run(inputs)


def _planar(
    problem: PeakProblem, rtol: float, tick: Callable[[], Any]
) -> tuple[UpperBound, PeakWitness]:
    margin, bounds = 0.3 * rtol, []
    runs: list[PeakWitness] = []
    for _ in range(3):
        try:
            bounds.append(found := proved_bound(problem, margin, tick))
        except ConvergenceError:
            if not bounds:
                raise
            break  # The wider bracket still holds.
        gauge = plane_gauge(found.edge @ [1, 1j], problem.model.d)
        runs += runs_from_reset(problem, found.edge, gauge, rtol, tick)
        runs = _attain(problem, found, gauge, rtol, tick, runs)
        found, run = min(bounds, key=lambda bound: bound.upper), _best(problem, runs)
        gap = found.upper / abs(run.errors[-1, problem.output]) - 1
        if gap <= rtol:
            break
        margin *= max(0.6 * rtol / gap, 0.25)
    return found, run


def _spatial(
    problem: PeakProblem, rtol: float, tick: Callable[[], Any]
) -> tuple[UpperBound, PeakWitness]:
    """Order 3. Only the fineness of a proof depends on rtol, so a searched bound never does."""
    model, output, unit = problem.model, problem.output, problem.units[problem.output]
    estimate = space.estimate(model, tick)
    enough = _NEAR_ESTIMATE * estimate.size[output] if estimate.h == model.h else math.inf
    run = problem.run(frontier_search(model, estimate.slices, output, enough, tick))
    lower, proved = abs(run.errors[-1, output]), []
    for certificate, slices in space.claims(problem, estimate.slices, tick):
        if verify(certificate, workers=1):
            proved.append(UpperBound(certificate.peak, "proved", slices.edge(), certificate))
        if proved and proved[-1].upper <= (1 + rtol) * lower:
            break
    if proved:
        return min(proved, key=lambda bound: bound.upper), run
    slices, size, _ = space.extrapolated(model, estimate, tick)
    size[output] = max(size[output], lower / unit)
    size *= space.CLEARANCE ** (model.weights[:-1] / model.weights[output])
    edge = slices.edge() * size / slices.size()
    return UpperBound(float(size[output] * unit), "searched", edge), run


def _check_provable(problem: PeakProblem) -> None:
    order = problem.design.order
    if order > 3:
        raise InputError(f"certificates cover orders 2 and 3, not {order}; leave out --out (prove)")
    if order == 3 and not problem.model.h:
        raise InputError("at order 3 only the sampled step is proved; give a dt")


def _attain(
    problem: PeakProblem,
    found: UpperBound,
    gauge: Gauge,
    rtol: float,
    tick: Callable[[], Any],
    old: list,
) -> list[PeakWitness]:
    """Runs with a large error; the search ends once the gap is within ``rtol``."""
    model, output, runs = problem.model, problem.output, list(old)
    enough, size = found.upper / (1 + rtol), abs(found.edge).max(axis=0)
    time = size[-2] / size[-1]

    def reaches(error: float) -> bool:
        return any(abs(run.errors[-1, output]) >= error for run in runs)

    top = found.edge[abs(found.edge[:, output]).argmax()]
    # Aim just inside the set's highest point, and then lower and lower.
    for slack in rtol * np.array([0.3, 0.5, 0.7, 0.9, 1.3, 2, 3, 5]) if model.h < time / 30 else ():
        if reaches(min(enough, found.upper / (1 + slack))):
            break
        end = top / (1 + slack) ** (model.weights[:-1] / model.weights[output])
        h = model.h or time * min(0.2 * rtol, 0.004)
        if (inputs := orbit_to(model, gauge, end, h, time)) is not None:
            runs.append(problem.run(inputs))
        tick()
    if not 0 < model.h < time / 300 and not reaches(enough):
        goal = found.upper / (1 + 0.7 * rtol) / problem.units[output]
        runs.append(problem.run(beam_search(model, gauge, output, goal, time, tick)))
    return runs


def _best(problem: PeakProblem, runs: list[PeakWitness]) -> PeakWitness:
    if not runs:
        raise ConvergenceError("no input was found that comes near the upper bound; loosen rtol")
    return max(runs, key=lambda run: abs(run.errors[-1, problem.output]))


def largest_miss(edge: np.ndarray, h: float) -> float:
    """How many N a sample can be from its prediction, a step h after the set with this edge."""
    n = edge.shape[1]
    return float(abs(edge @ coasting(n, h)[0]).max() + h**n / math.factorial(n) + 1)


def _covered(problem: PeakProblem, found: UpperBound, widen: bool) -> Design:
    """The design for which the bound holds: its tracking logic must never act."""
    design, tracking = problem.design, problem.design.tracking
    if tracking is None:
        return design
    miss = problem.noise * largest_miss(found.edge, problem.model.h) * (1 + 1e-6)
    if widen:
        limit = tracking.limit if tracking.limit >= miss else LIMIT_MARGIN * miss
        return design.replace(tracking=tracking._replace(limit=limit, from_rest=True))
    if tracking.limit < miss:
        raise InputError(
            f"this design treats a sample over {tracking.limit:.4g} from its prediction as a "
            f"fault, and admissible ones can be {rounded_up(miss, 4)} from it. With that limit "
            f"raised the peak is at most {rounded_up(found.upper, 4)}: --save-design FILE "
            "(widen=True) makes that design"
        )
    if not tracking.from_rest:
        warn(
            "this design starts by least squares, so the bound holds only once that start-up has "
            "ended with the error in the invariant set. --save-design FILE (widen=True) makes one "
            "that starts at rest"
        )
    return design


def _outline(points: np.ndarray) -> np.ndarray:
    """A closed curve: from the upper edge of a plane set, or round the shadow of a larger one."""
    if (np.diff(points[:, 0]) < 0).any():
        points = np.r_[points, -points]
        column = np.round(100 * points[:, 0] / points[:, 0].max())
        order = np.lexsort([points[:, 1], column])
        points = points[order[np.append(np.diff(column[order]) > 0, True)]]
    return np.r_[points, -points, points[:1]]
