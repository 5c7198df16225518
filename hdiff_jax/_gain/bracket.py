"""The true gain, between an input that attains one bound and a storage function for the other."""

import contextlib
import dataclasses
import itertools
from typing import Any

import numpy as np

from hdiff_jax._core.arguments import within
from hdiff_jax._core.bounds import Bounds, rounded_down, rounded_up
from hdiff_jax._core.exceptions import ConvergenceError
from hdiff_jax._core.precision import as_arrays, as_plain, in_float64
from hdiff_jax._core.progress import progress_bar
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

# Further searches for the input, and the least gap that suggests a better orbit than was found.
_RESTARTS, _SUSPECT_GAP = 8, 0.005
# The most orbits that are tried for a System, for each storage function.
_SHOTS = 12
# At d = 0 a family is fitted only if every pole decays at this share of the fastest one's rate.
_WELL_DAMPED = 0.01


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
    problem, rtol = problem_of(differentiator, output), within("rtol", rtol, *RTOL_RANGE)
    family = checked_storage(storage, problem.system, tight=True)
    problem.check()
    bound = _of_differentiator if isinstance(problem, DifferentiatorProblem) else _of_system
    if storage is None and bound is _of_differentiator and problem.system.degree == 0:
        bound = _of_linear
    witness, upper = bound(problem, family, rtol, progress)
    if not witness.lower <= upper.gamma_hat:
        raise ConvergenceError(
            f"an input attains {witness.lower:.9g}, above the searched bound "
            f"{upper.gamma_hat:.9g}: the search missed a peak of this storage function"
        )
    return Bracket(witness, upper, rtol)


def _of_differentiator(
    problem: Any, family: Storage, rtol: float, progress: bool
) -> tuple[Witness, GainEstimate]:
    """The input comes first, so that a convex fit can stop as soon as the bracket closes."""
    # An unfit storage function is refused before the work on the lower bound.
    upper = None if family.fit == "convex" else estimate(problem, family, rtol, progress)
    witness = as_witness(problem, *worst_orbit(problem, rtol, np.inf, 0, progress))
    try:
        upper = upper or estimate(problem, family, rtol, progress, witness.lower * (1 + rtol))
    except ConvergenceError as error:
        least = rounded_down(witness.lower, 4)
        raise ConvergenceError(f"{error}. The gain is at least {least}") from error
    # Only a family that grows is tight enough for a gap to be the input's fault.
    if not grows(family):
        return witness, upper
    target = upper.gamma_hat / (1 + rtol)
    if witness.lower < target:
        from hdiff_jax._gain.lower.resonance import resonant_orbit

        found = resonant_orbit(*as_arrays((problem, upper.storage)), upper.gamma_hat)
        witness = as_witness(problem, *found) if found and found[0] > witness.lower else witness
    for seed in range(1, 1 + _RESTARTS * upper.converged):
        if witness.lower >= min(target, upper.gamma_hat / (1 + _SUSPECT_GAP)):
            break
        other = as_witness(problem, *worst_orbit(problem, rtol / 10, target, seed, progress))
        witness = max(witness, other, key=lambda one: one.lower)
    return witness, upper


def _of_linear(
    problem: Any, family: Storage, rtol: float, progress: bool
) -> tuple[Witness, GainEstimate]:
    """Where a fit is slow or fails, the frequency response gives both bounds."""
    gains, output = problem.system.gains, problem.output
    poles = np.roots(np.append(1.0, gains))
    if -poles.real.max() > _WELL_DAMPED * np.abs(poles).max():
        with contextlib.suppress(ConvergenceError):
            witness, upper = _of_differentiator(problem, family, rtol, progress)
            if upper.gamma_hat <= witness.lower * (1 + rtol):
                return witness, upper
    gamma = hinf_norm(problem.system, output=output) * (1 + rtol / 100)
    rows = sinusoid_rows(gains, peak := worst_sinusoid(gains, output))
    try:
        storage = Storage(_quadratic, riccati(gains, output, gamma), name="quadratic")
    except (np.linalg.LinAlgError, ValueError):
        # The bound does not rest on it.
        storage = Storage(_quadratic, name="none")
    point = as_plain(problem.worst_point(rows[0, 3:], rows[0, 1:3]))
    upper = GainEstimate(gamma, Status.OK, point, problem.system, storage, output, "both")
    return as_witness(problem, peak.gain * (1 - rtol / 1e4), rows), upper


def _quadratic(matrix: Any, system: Any, e: Any) -> Any:
    if matrix is None:
        raise ConvergenceError("the Riccati equation for V cannot be solved for such extreme gains")
    return e @ matrix @ e


def _of_system(
    problem: Problem, family: Storage, rtol: float, progress: bool
) -> tuple[Witness, GainEstimate]:
    """The storage function comes first, as it shows the way to the input."""
    upper = estimate(problem, family, rtol, progress)
    witness = _shot(problem, upper, rtol, progress, None)
    if grows(family) and not (witness and upper.gamma_hat <= witness.lower * (1 + rtol)):
        target = witness and witness.lower * (1 + rtol)
        with contextlib.suppress(ConvergenceError):
            tighter = estimate(problem, family, max(rtol / 4, RTOL_RANGE[0]), progress, target)
            upper = min(upper, tighter, key=lambda one: one.gamma_hat)
            witness = _shot(problem, upper, rtol, progress, witness)
    if witness is None:
        raise ConvergenceError(
            "no periodic input was found, so there is no lower bound; the system may be too stiff. "
            f"The gain is at most {rounded_up(upper.gamma_hat, 4)}, as estimate_gain shows"
        )
    return witness, upper


def _shot(problem: Problem, upper: GainEstimate, rtol: float, progress: bool, best: Any) -> Any:
    """The best of ``best`` and the inputs that shooting finds while the bracket is open."""
    target = upper.gamma_hat / (1 + rtol)
    if best is not None and best.lower >= target:
        return best
    from hdiff_jax._gain.lower.shooting import shoot

    given = as_arrays((problem, upper.storage, upper.gamma_hat, upper.worst_point[0]))
    with progress_bar("input", _SHOTS, progress, "orbit") as bar:
        for lower, rows in itertools.islice(shoot(*given, rtol), _SHOTS):
            bar.update()
            if lower > (0 if best is None else best.lower):
                best = as_witness(problem, lower, rows)
            if lower >= target:
                break
    return best
