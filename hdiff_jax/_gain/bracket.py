"""The true gain, between an input that attains one bound and a storage function for the other.

Each side is dear to tighten, and only the other tells when it is tight enough. So the order of the
work depends on the system:

- A differentiator's worst input needs no storage function. It comes first, and the fit stops as
  soon as the bracket closes. If a gap remains, more inputs are tried.
- For a `System`, the storage function shows the way to the input, so the fit comes first.
- At d = 0, the frequency response gives both bounds where a fit is slow or falls short.
"""

import contextlib
import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from jax import Array

from hdiff_jax._core.arguments import within
from hdiff_jax._core.bounds import Bounds, rounded_down, rounded_up
from hdiff_jax._core.exceptions import ConvergenceError
from hdiff_jax._core.precision import as_arrays, as_plain, in_float64
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._gain.lower.attained import AttainedGain
from hdiff_jax._gain.lower.witness import Witness, as_witness
from hdiff_jax._gain.lower.worst_orbit import worst_orbit
from hdiff_jax._gain.storage.base import Storage, grows
from hdiff_jax._gain.storage.families import checked_storage
from hdiff_jax._gain.systems.differentiator_problem import DifferentiatorProblem
from hdiff_jax._gain.systems.kinds import AnySystem, SystemLike
from hdiff_jax._gain.systems.linear import hinf_norm, riccati, sinusoid_rows, worst_sinusoid
from hdiff_jax._gain.systems.problem import Problem
from hdiff_jax._gain.systems.scope import problem_of
from hdiff_jax._gain.upper.result import RTOL_RANGE, GainEstimate, Status

from .estimate import estimate

# The most further searches for a differentiator's input, each with another seed.
_RESTARTS = 8
# They are run only for a gap above this, which suggests a better orbit than the one found.
_SUSPECT_GAP = 0.005
# Their rtol is divided by this, so that they do not stop where the first search did.
_RESTART_DIVISOR = 10
# The most orbits that are tried for a System, for each storage function.
_SHOTS = 12
# If those leave a gap, the fit is repeated with rtol divided by this: a tighter V guides better.
_REFIT_DIVISOR = 4
# At d = 0 a family is fitted only if every pole decays at this share of the fastest one's rate.
_WELL_DAMPED = 0.01
# The Riccati equation is solvable only above the H∞ norm, so γ̂ exceeds it by rtol divided by this.
_RICCATI_DIVISOR = 100
# The worst sinusoid attains that norm. For rounding, its bound gives up rtol divided by this.
_SINUSOID_DIVISOR = 1e4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bracket(Bounds):
    """lower ≤ γ ≤ upper.

    Attributes:
        witness: the periodic input that attains ``lower``.
        estimate: the storage function and search that give ``upper``.
        rtol: the tolerance that was asked for.
    """

    witness: Witness
    estimate: GainEstimate
    rtol: float

    @property
    def lower(self) -> float:
        """Attained by an input."""
        return self.witness.lower

    @property
    def upper(self) -> float:
        """Known by search."""
        return self.estimate.gamma_hat

    @property
    def system(self) -> AnySystem:
        """The differentiator or `System` that was analysed."""
        return self.estimate.system

    @property
    def differentiator(self) -> AnySystem:
        """Another name for `system`."""
        return self.system

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, {self.system!r})"


@in_float64
def bracket(
    differentiator: SystemLike,
    storage: Storage | str | None = None,
    *,
    output: int | None = None,
    rtol: float = 0.01,
    progress: bool = False,
) -> Bracket:
    """The homogeneous L2 gain from both sides, refined until upper/lower ≤ 1 + ``rtol``.

    The default family is ``"spline"`` for two states and ``"polynomial"`` otherwise. See
    `estimate_gain` for the arguments and errors, and `Bracket.converged` for whether
    the tolerance was met.

    >>> from hdiff_jax import Differentiator
    >>> found = bracket(Differentiator(d=-0.5, L=0.975))
    >>> found.lower < 1.8544 < found.upper and found.converged
    True
    """
    problem = problem_of(differentiator, output)
    rtol = within("rtol", rtol, *RTOL_RANGE)
    family = checked_storage(storage, problem.system, tight=True)
    problem.check()
    if not isinstance(problem, DifferentiatorProblem):
        witness, upper = _of_system(problem, family, rtol, progress)
    elif storage is None and problem.system.d == 0:
        witness, upper = _of_linear(problem, family, rtol, progress)
    else:
        witness, upper = _of_differentiator(problem, family, rtol, progress)
    if not witness.lower <= upper.gamma_hat:
        raise ConvergenceError(
            f"an input attains {witness.lower:.9g}, above the searched bound "
            f"{upper.gamma_hat:.9g}: the search missed a peak of this storage function"
        )
    return Bracket(witness, upper, rtol)


class _Sides(NamedTuple):
    witness: Witness
    upper: GainEstimate

    def are_within(self, rtol: float) -> bool:
        return self.upper.gamma_hat <= self.witness.lower * (1 + rtol)


def _of_differentiator(
    problem: DifferentiatorProblem, family: Storage, rtol: float, progress: bool
) -> _Sides:
    # Only a convex fit can stop at a target. Anything else goes first, so that an unfit storage
    # function is refused before the work on the lower bound.
    upper = None if family.fit == "convex" else estimate(problem, family, rtol, progress)
    found = worst_orbit(problem, rtol, goal=np.inf, seed=0, progress=progress)
    witness = as_witness(problem, found)
    if upper is None:
        try:
            upper = estimate(problem, family, rtol, progress, witness.lower * (1 + rtol))
        except ConvergenceError as error:
            least = rounded_down(witness.lower, 4)
            raise ConvergenceError(f"{error}. The gain is at least {least}") from error
    # Only a family that grows is tight enough for a gap to be the input's fault.
    if not grows(family):
        return _Sides(witness, upper)
    better = _with_more_inputs(problem, witness, upper, rtol, progress)
    target_was_too_low = better.lower > witness.lower and not upper.converged
    if target_was_too_low and not _Sides(better, upper).are_within(rtol):
        # The family may have grown past the size that can be solved well. Now a smaller one may do.
        with contextlib.suppress(ConvergenceError):
            again = estimate(problem, family, rtol, progress, better.lower * (1 + rtol))
            upper = min(upper, again, key=lambda fitted: fitted.gamma_hat)
    return _Sides(better, upper)


def _with_more_inputs(
    problem: DifferentiatorProblem,
    witness: Witness,
    upper: GainEstimate,
    rtol: float,
    progress: bool,
) -> Witness:
    """The best of ``witness`` and the inputs that are tried while the bracket is open."""
    goal = upper.gamma_hat / (1 + rtol)
    if witness.lower < goal:
        # Imported here, as SciPy's integrators are slow to load and seldom needed.
        from hdiff_jax._gain.lower.resonance import resonant_orbit

        resonant = resonant_orbit(as_arrays(problem), as_arrays(upper.storage), upper.gamma_hat)
        if resonant is not None and resonant.lower > witness.lower:
            witness = as_witness(problem, resonant)
    if not upper.converged:
        return witness
    enough = min(goal, upper.gamma_hat / (1 + _SUSPECT_GAP))
    for seed in range(1, 1 + _RESTARTS):
        if witness.lower >= enough:
            break
        found = worst_orbit(problem, rtol / _RESTART_DIVISOR, goal, seed, progress)
        other = as_witness(problem, found)
        if other.lower > witness.lower:
            witness = other
    return witness


def _of_linear(
    problem: DifferentiatorProblem, family: Storage, rtol: float, progress: bool
) -> _Sides:
    poles = np.roots(np.append(1.0, problem.system.gains))
    if -poles.real.max() > _WELL_DAMPED * np.abs(poles).max():
        with contextlib.suppress(ConvergenceError):
            fitted = _of_differentiator(problem, family, rtol, progress)
            if fitted.are_within(rtol):
                return fitted
    return _from_frequency_response(problem, rtol)


def _from_frequency_response(problem: DifferentiatorProblem, rtol: float) -> _Sides:
    gains, output = problem.system.gains, problem.output
    gamma = hinf_norm(problem.system, output=output) * (1 + rtol / _RICCATI_DIVISOR)
    peak = worst_sinusoid(gains, output)
    rows = sinusoid_rows(gains, peak)
    try:
        storage = Storage(_quadratic, riccati(gains, output, gamma), name="quadratic")
    except (np.linalg.LinAlgError, ValueError):
        # The bound does not rest on it.
        storage = Storage(_quadratic, name="none")
    # The inequality is tightest all along the worst orbit, so any row of (t, ν, δ, e) will do.
    point = as_plain(problem.worst_point(rows[0, 3:], rows[0, 1:3]))
    upper = GainEstimate(gamma, Status.OK, point, problem.system, storage, output, "both")
    lower = peak.gain * (1 - rtol / _SINUSOID_DIVISOR)
    return _Sides(as_witness(problem, AttainedGain(lower, rows)), upper)


def _quadratic(matrix: Array | None, system: AnySystem, e: Array) -> Array:
    if matrix is None:
        raise ConvergenceError("the Riccati equation for V cannot be solved for such extreme gains")
    return e @ matrix @ e


def _of_system(problem: Problem, family: Storage, rtol: float, progress: bool) -> _Sides:
    upper = estimate(problem, family, rtol, progress)
    witness = _with_shots(problem, None, upper, rtol, progress)
    is_closed = witness is not None and _Sides(witness, upper).are_within(rtol)
    if grows(family) and not is_closed:
        target = None if witness is None else witness.lower * (1 + rtol)
        finer = max(rtol / _REFIT_DIVISOR, RTOL_RANGE[0])
        with contextlib.suppress(ConvergenceError):
            refitted = estimate(problem, family, finer, progress, target)
            if refitted.gamma_hat < upper.gamma_hat:
                upper = refitted
            witness = _with_shots(problem, witness, upper, rtol, progress)
    if witness is None:
        raise ConvergenceError(
            "no periodic input was found, so there is no lower bound; the system may be too stiff. "
            f"The gain is at most {rounded_up(upper.gamma_hat, 4)}, as estimate_gain shows"
        )
    return _Sides(witness, upper)


def _with_shots(
    problem: Problem, witness: Witness | None, upper: GainEstimate, rtol: float, progress: bool
) -> Witness | None:
    """The best of ``witness`` and the inputs that shooting finds while the bracket is open."""
    goal = upper.gamma_hat / (1 + rtol)
    if witness is not None and witness.lower >= goal:
        return witness
    # Imported here, as SciPy's optimisers are slow to load and most runs need none.
    from hdiff_jax._gain.lower.shooting import shoot

    tightest_state = np.asarray(upper.worst_point[0])
    given = as_arrays((problem, upper.storage, upper.gamma_hat, tightest_state))
    with progress_bar("input", _SHOTS, progress, "orbit") as bar:
        for found in itertools.islice(shoot(*given, rtol), _SHOTS):
            bar.update()
            if found is None:
                continue
            if found.lower > (0 if witness is None else witness.lower):
                witness = as_witness(problem, found)
            if found.lower >= goal:
                break
    return witness
