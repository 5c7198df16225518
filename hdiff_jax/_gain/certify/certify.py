"""From the search to a proof. The search proposes V and γ, and the checker has the last word."""

import dataclasses
import decimal
import math
from collections.abc import Callable
from functools import partial

from hdiff_jax._core.arguments import positive, within
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.precision import in_float64
from hdiff_jax._gain.bracket import Bracket
from hdiff_jax._gain.estimate import estimate_gain
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.storage.families import checked_storage
from hdiff_jax._gain.systems.kinds import SystemLike
from hdiff_jax._gain.systems.problem import Inputs, Problem
from hdiff_jax._gain.systems.scope import problem_of
from hdiff_jax._gain.systems.system import System
from hdiff_jax._gain.upper.result import RTOL_RANGE, GainEstimate, estimate_of
from hdiff_jax._proof.checker import Verdict, check_budget, verify
from hdiff_jax._proof.gain.certificate import GainClaim, check_order

from .claims import claim_of
from .user_functions import recorded_system

# The proof's margin, as a share of rtol. A narrow one costs the proof little.
_MARGIN = 1 / 20
# While a claimed γ is within reach of a better fit, each new fit has this share of the tolerance.
_REFIT = 1 / 4
# After a refutation, the next γ is tried so many times further up. The search may have missed a
# peak by any amount, so the steps grow fast, and bisection then comes back down.
_STEP_GROWTH = 10
# A function that fails even after a step of this many times γ is taken to prove no bound.
_MAX_STEP = 1e3
# So many digits tell any two floats apart.
_MAX_DIGITS = 17


@in_float64
def certify(
    differentiator: SystemLike,
    storage: Storage | str | None = None,
    *,
    gamma: float | None = None,
    rtol: float = 0.01,
    output: int | None = None,
    inputs: Inputs = "both",
    max_boxes: int | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Verdict:
    """A proved upper bound on the gain, and with it a proof of stability.

    `estimate_gain` supplies V and γ̂, and `verify` proves V > 0 and J < 0 at a γ just above γ̂.
    It takes a differentiator of order 2 or 3, or a `System` of one or two states. A function of
    your own is traced, and its operations go into the certificate.

    Args:
        differentiator, storage, output, inputs: as for `estimate_gain`. In place of all four,
            give a result of `estimate_gain`, `tune` or `bracket`, to prove its bound as it is.
        gamma: a claim of your own, to be proved or refuted. The verdict says which. Without it,
            the verdict is "proved", or `ConvergenceError` is raised.
        rtol: the tolerance to which V is fitted; it is tightened if ``gamma`` is within reach of
            a better fit. The proof adds at most rtol/20 to the least γ that V allows.
        max_boxes, workers: as for `verify`, for each attempt at a proof.
        progress: show progress on stderr.

    >>> from hdiff_jax import lyapunov
    >>> verdict = certify(Differentiator(d=-0.5, L=0.975), lyapunov(beta=1, a_tilde=16.72))
    >>> verdict.gamma, verdict.evidence
    (4.05, 'proved')
    """
    found = None
    if isinstance(differentiator, GainEstimate | Bracket):
        if (storage, output, inputs) != (None, None, "both"):
            raise InputError(
                "a result brings its own storage, output and inputs; leave them out, and give a "
                "claim of your own as gamma="
            )
        found = estimate_of(differentiator)
        problem = _provable_problem(found.system, found.output, found.inputs)
        storage = found.storage.with_params(found.storage.params)
    else:
        problem = _provable_problem(differentiator, output, inputs)
    system = problem.system
    member = checked_storage(storage, system)
    if isinstance(system, System):
        recorded_system(system)  # What cannot be proved is refused before the search.
    rtol = within("rtol", rtol, *RTOL_RANGE)
    gamma = None if gamma is None else positive("gamma", gamma)
    check_budget(max_boxes, workers)

    check = partial(verify, max_boxes=max_boxes, workers=workers, progress=progress)
    claim = partial(claim_of, system, output=problem.output, inputs=problem.inputs)
    if found is None and (gamma is None or _needs_search(member)):
        found = _search(problem, member, gamma, rtol, progress)
        member = found.storage
    if gamma is not None:
        verdict = check(claim(member.complete(system), gamma))
    else:
        assert found is not None
        searched = claim(member, positive("gamma_hat", found.gamma_hat))
        verdict = _least_proved(searched, rtol * _MARGIN, check)
    return dataclasses.replace(verdict, estimate=found)


def _provable_problem(holder: SystemLike, output: int | None, inputs: str) -> Problem:
    """The problem. An order that no proof covers is named first, whatever else is wrong."""
    held = getattr(holder, "differentiator", holder)
    if isinstance(held, Differentiator):
        check_order(held.order)
    return problem_of(holder, output, inputs)


def _needs_search(storage: Storage) -> bool:
    """Whether the family is to be fitted, or has a parameter left for the search to fill in."""
    params = storage.params.values() if isinstance(storage.params, dict) else ()
    return storage.fit is not None or any(x is None for x in params)


def _search(
    problem: Problem, family: Storage, gamma: float | None, rtol: float, progress: bool
) -> GainEstimate:
    """Find V. It is fitted more finely while a claimed γ is within the tolerance below its γ̂."""
    while True:
        found = estimate_gain(
            problem.system,
            family,
            output=problem.output,
            inputs=problem.inputs,
            rtol=rtol,
            progress=progress,
        )
        is_within_reach = gamma is not None and 1 < found.gamma_hat / gamma < 1 + rtol
        rtol *= _REFIT
        if not (is_within_reach and family.fit and found.converged) or rtol < min(RTOL_RANGE):
            return found


def _least_proved(
    searched: GainClaim, margin: float, check: Callable[[GainClaim], Verdict]
) -> Verdict:
    """Prove a γ within ``margin`` of the searched one or, if that missed a peak, of a false one.

    ``low`` is the largest γ that was searched or refuted, and the next is tried at a relative
    ``sliced_step`` above it, or at down to half of that if it then has fewer digits.
    """
    low = searched.gamma
    step = margin
    best: Verdict | None = None
    while best is None or best.gamma > low * (1 + margin):
        if best is not None:
            step = math.sqrt(best.gamma / low) - 1  # to the geometric mean
        gamma = _shortest(low * (1 + step / 2), low * (1 + step))
        verdict = check(dataclasses.replace(searched, gamma=gamma))
        if verdict:
            best = verdict
        elif verdict.counterexample is None:
            raise ConvergenceError(
                f"gamma = {gamma} is undecided after {verdict.boxes} boxes; raise rtol or "
                "max_boxes (--rtol, --max-boxes)"
            )
        elif step > _MAX_STEP or verdict.counterexample.fails == "V > 0":
            raise ConvergenceError(
                f"this storage function proves no bound near the searched {searched.gamma:.6g}: "
                f"{verdict.counterexample}. Change its parameters, or fit it with another rtol"
            )
        else:
            low = gamma
            step *= _STEP_GROWTH
    return best


def _shortest(low: float, high: float) -> float:
    """A number from ``low`` to ``high`` with as few decimal digits as possible."""
    for digits in range(1, _MAX_DIGITS):
        rounded = float(
            decimal.Context(digits, decimal.ROUND_FLOOR).create_decimal_from_float(high)
        )
        if rounded >= low:
            return rounded
    return high
