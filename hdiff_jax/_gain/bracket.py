"""The true gain, between an input that attains one bound and a storage function for the other."""

import dataclasses

from .._differentiator import Differentiator
from .._errors import ConvergenceError, within
from .._precision import in_float64
from .._rounding import rounded_down
from .._storage.base import Storage
from .._storage.families import as_storage
from .convex.fitter import fit_convex
from .estimate import RTOL_RANGE, estimate_gain
from .result import GainEstimate
from .scope import prepared, system_of
from .witness import Witness, resonant_input, worst_case_input

# Further searches for the input, and the least gap that suggests a better orbit than was found.
_RESTARTS, _SUSPECT_GAP = 8, 0.005


@dataclasses.dataclass(frozen=True, eq=False)
class Bracket:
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
    def gap(self) -> float:
        """upper/lower − 1."""
        return self.upper / self.lower - 1

    @property
    def converged(self) -> bool:
        """Whether the gap is within ``rtol``. Both bounds hold either way."""
        return self.gap <= self.rtol


@in_float64
def bracket(
    differentiator: Differentiator,
    storage: Storage | str | None = None,
    *,
    output: int | None = None,
    rtol: float = 0.01,
    progress: bool = False,
) -> Bracket:
    """The homogeneous L2 gain from both sides, refined until upper/lower ≤ 1 + ``rtol``.

    The default family is ``"spline"`` at order 2 and ``"polynomial"`` above. See `estimate_gain`
    for the arguments and errors, and `Bracket.converged` for whether the tolerance was met.

    >>> found = bracket(Differentiator(d=-0.5, L=0.975))
    >>> found.lower < 1.8544 < found.upper and found.converged
    True
    """
    system_of(differentiator, output, "both")
    rtol = within("rtol", rtol, *RTOL_RANGE)
    family = as_storage(storage, differentiator, tight=True)
    system, family = prepared(differentiator, family, output, "both")
    # An unfit storage function is refused before the work on the lower bound.
    estimate = None
    if family.fit != "convex":
        estimate = estimate_gain(
            differentiator, family, output=output, rtol=rtol, progress=progress
        )
    witness = worst_case_input(differentiator, output=output, rtol=rtol, progress=progress)
    if estimate is None:
        try:
            target = witness.lower * (1 + rtol)
            estimate = fit_convex(system, family, rtol, target=target, progress=progress)
        except ConvergenceError as error:
            least = rounded_down(witness.lower, 4)
            raise ConvergenceError(f"{error}. The gain is at least {least}") from error
    # Only a family that grows is tight enough for a gap to be the input's fault.
    if family._grows:
        witness = _improved(witness, estimate, rtol, progress)
    if not witness.lower <= estimate.gamma_hat:
        raise ConvergenceError(
            f"an input attains {witness.lower:.9g}, above the searched bound "
            f"{estimate.gamma_hat:.9g}: the search missed a peak of this storage function"
        )
    return Bracket(witness, estimate, rtol)


def _improved(witness: Witness, estimate: GainEstimate, rtol: float, progress: bool) -> Witness:
    """While the tolerance is missed: a resonant disturbance, and then other random starts."""
    target = estimate.gamma_hat / (1 + rtol)
    if witness.lower < target and (resonant := resonant_input(estimate)):
        witness = max(witness, resonant, key=lambda one: one.lower)
    for seed in range(1, 1 + _RESTARTS * estimate.converged):
        if witness.lower >= min(target, estimate.gamma_hat / (1 + _SUSPECT_GAP)):
            break
        other = worst_case_input(
            estimate.differentiator,
            output=estimate.output,
            rtol=rtol / 10,
            target=target,
            seed=seed,
            progress=progress,
        )
        witness = max(witness, other, key=lambda one: one.lower)
    return witness
