"""A proved bound at order 2: find a set, state it as a claim, and have the checker prove it.

The searches work in floating point and sample the inputs, so a set can fail its proof. It is then
found again with a wider margin, which gives the checker more room and raises the bound a little.
"""

import numpy as np

from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._proof.checker import verify
from hdiff_jax._proof.peak.certificate import PeakCertificate
from hdiff_jax._signals.peak.limits_and_units import PeakProblem
from hdiff_jax._signals.peak.result import UpperBound
from hdiff_jax._signals.peak.unit_dynamics import Tick

from .invariant_set import invariant_set
from .polyline import as_points

# The multiples of the margin that are tried, until a proof succeeds.
WIDENINGS = (1, 2, 4)

# The grid in continuous time. Its spacing adds to the set as the margin does, so under each of
# these margins it gets so many times finer. The finest still fits into a certificate.
USUAL_EDGES = 2048
_FINER_BELOW = (1.5e-3, 4e-4)
_REFINEMENT = 4
# For the same reason, a set in continuous time gets only this share of the margin.
_CONTINUOUS_SHARE = 1 / 4

# A margin that the gains cannot spare is divided by this, until it is under the least. With less,
# the proof's budget would not suffice.
_MARGIN_CUT = 4
_LEAST_MARGIN = 1e-4


def proved_bound(problem: PeakProblem, margin: float, tick: Tick) -> UpperBound:
    """A bound that Arb has proved. It is about 1 to 5 margins above the peak."""
    edges = USUAL_EDGES * _REFINEMENT ** sum(margin < limit for limit in _FINER_BELOW)
    if not problem.dynamics.h:
        margin *= _CONTINUOUS_SHARE
    for widening in WIDENINGS:
        chain = _set_with_margin(problem, widening * margin, edges, tick)
        claim = peak_claim(problem, chain)
        if verify(claim, workers=1):
            return UpperBound(claim.peak, "proved", as_points(chain), claim)
    raise ConvergenceError("the invariant set that was found could not be proved; loosen rtol")


def peak_claim(
    problem: PeakProblem, chain: np.ndarray, peak: float | None = None
) -> PeakCertificate:
    """The claim, in the signal's units, for a set with the upper edge ``chain`` (m,).

    The peak is the set's largest error unless it is given. At d = 0 the chain may be empty.
    """
    # A certificate's e₁ must increase strictly, so vertices that share one become their highest.
    e1, firsts = np.unique(chain.real * problem.units[0], return_index=True)
    e2 = np.maximum.reduceat(chain.imag, firsts) * problem.units[1] if len(e1) else e1
    bounded = e2 if problem.output else e1
    return PeakCertificate(
        peak=peak or bounded.max(),
        d=problem.design.differentiator.d,
        gains=tuple(problem.design.gains),
        noise=problem.noise,
        acceleration=problem.bound,
        dt=problem.design.dt,
        output=problem.output,
        span=problem.span,
        e1=tuple(e1.tolist()),
        e2=tuple(e2.tolist()),
    )


def _set_with_margin(problem: PeakProblem, margin: float, edges: int, tick: Tick) -> np.ndarray:
    """An invariant set with this margin, or with less if inputs that large overcome the gains."""
    dynamics = problem.dynamics
    while True:
        try:
            return invariant_set(dynamics, margin, edges, tick, reset_edge=problem.reset_edge)
        except InputError:
            if margin <= _LEAST_MARGIN:
                raise
            margin /= _MARGIN_CUT
