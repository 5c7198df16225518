"""The three ways to bracket the peak: for d = 0, at order 2, and at order 3.

Each pairs an upper bound with a witness, whose error is the lower bound. They refine the upper
bound until the *gap*, upper/lower − 1, is within rtol or their means are spent. Both bounds hold
either way.
"""

import math
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.exceptions import ConvergenceError
from hdiff_jax._proof.checker import verify

from .attained.frontier import frontier_search
from .attained.resting_start import witnesses_from_rest
from .attained.secant_start import witnesses_from_reset
from .attained.target import target_in
from .attained.witness import witness_from_rest
from .limits_and_units import PeakProblem
from .order2.proved_bound import peak_claim, proved_bound
from .order3.reachable import reachable_set, searched_bound
from .order3.sliced_claims import sliced_claims
from .result import PeakWitness, UpperBound
from .unit_dynamics import Tick

# At order 2 the first set has this share of rtol as its margin. A bound is 1 to 5 margins too high.
_MARGIN_PER_RTOL = 0.3
# So many sets are tried at most.
_ROUNDS = 3
# The gap is taken to be proportional to the margin, and the next one aims for this share of rtol.
_AIMED_GAP = 0.6
# But it is at least this share of the last, since the gap may be the witness's fault.
_LEAST_SHRINKING = 0.25

# At order 3 the search for a witness ends at this share of the estimate, which is a little high.
_NEAR_ESTIMATE = 0.995


class PeakBracket(NamedTuple):
    """An upper bound, and the witness of a lower one."""

    bound: UpperBound
    witness: PeakWitness


def linear_bracket(problem: PeakProblem, rtol: float, tick: Tick) -> PeakBracket:
    """For d = 0 and a start at rest: the L1 norms, which at order 2 are proved as well."""
    # Only this case needs SciPy's linear algebra, which takes a while to load.
    from .l1_norms import linear_peak

    peak = linear_peak(problem.dynamics, problem.output)
    bound = UpperBound(float(peak.upper * problem.output_unit), "exact", peak.edge)
    if problem.design.order == 2:
        claim = peak_claim(problem, chain=np.zeros(0), peak=bound.upper)
        if verify(claim, workers=1):
            bound = bound._replace(evidence="proved", certificate=claim)
        else:  # The norms have too many terms for the checker, so a set is proved in their place.
            bound = proved_bound(problem, _MARGIN_PER_RTOL * rtol, tick)
    return PeakBracket(bound, witness_from_rest(problem, peak.inputs))


def order2_bracket(problem: PeakProblem, rtol: float, tick: Tick) -> PeakBracket:
    """A proved set, and searches that it guides; again with less margin if the gap is too wide."""

    def error_of(witness: PeakWitness) -> float:
        return witness.final_error(problem.output)

    margin = _MARGIN_PER_RTOL * rtol
    bounds: list[UpperBound] = []
    witnesses: list[PeakWitness] = []
    for _ in range(_ROUNDS):
        try:
            bound = proved_bound(problem, margin, tick)
        except ConvergenceError:
            if not bounds:
                raise
            break  # The wider bracket still holds.
        bounds.append(bound)

        target = target_in(problem, bound.edge)
        witnesses += witnesses_from_reset(problem, target, rtol, tick)
        known = max(map(error_of, witnesses), default=0.0)
        witnesses += witnesses_from_rest(problem, target, bound.upper, known, rtol, tick)
        if not witnesses:
            raise ConvergenceError(
                "no input was found that comes near the upper bound; loosen rtol"
            )

        best = PeakBracket(_lowest(bounds), max(witnesses, key=error_of))
        gap = best.bound.upper / error_of(best.witness) - 1
        if gap <= rtol:
            break
        margin *= max(_AIMED_GAP * rtol / gap, _LEAST_SHRINKING)
    return best


def order3_bracket(problem: PeakProblem, rtol: float, tick: Tick) -> PeakBracket:
    """An estimate of the reachable set, a search that it guides, and then finer and finer proofs.

    Without any proof the bound is searched. Only the fineness of a proof depends on rtol.
    """
    dynamics = problem.dynamics
    output = problem.output
    estimate = reachable_set(dynamics, tick)
    # An estimate for a longer step does not tell where the search may stop.
    enough = _NEAR_ESTIMATE * estimate.size[output] if estimate.h == dynamics.h else math.inf
    inputs = frontier_search(dynamics, estimate.slices, output, enough, tick)
    witness = witness_from_rest(problem, inputs)
    lower = witness.final_error(output)

    proved: list[UpperBound] = []
    for claim, slices in sliced_claims(problem, estimate.slices, tick):
        if verify(claim, workers=1):
            proved.append(UpperBound(claim.peak, "proved", slices.edge(), claim))
            if claim.peak <= (1 + rtol) * lower:
                break
    if proved:
        return PeakBracket(_lowest(proved), witness)
    return PeakBracket(searched_bound(problem, estimate, lower, tick), witness)


def _lowest(bounds: list[UpperBound]) -> UpperBound:
    return min(bounds, key=lambda bound: bound.upper)
