"""From the search to a proof. The search proposes V and γ, and the checker has the last word."""

import dataclasses
import decimal
import functools
import math
from typing import Any, cast

from hdiff_jax._core.arguments import positive, within
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.precision import in_float64
from hdiff_jax._gain.bracket import Bracket
from hdiff_jax._gain.estimate import estimate_gain
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.storage.families import checked_storage
from hdiff_jax._gain.systems.problem import Inputs
from hdiff_jax._gain.systems.scope import problem_of
from hdiff_jax._gain.upper.result import RTOL_RANGE, GainEstimate, estimate_of
from hdiff_jax._proof.checker import Verdict, check_budget, verify
from hdiff_jax._proof.gain.certificate import check_order

from .claims import claim_of, recorded_system

# The proof's margin, as a share of rtol. A narrow one costs the proof little.
_MARGIN = 1 / 20


@in_float64
def certify(
    differentiator: Any,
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
    system, found = differentiator, None
    if isinstance(system, GainEstimate | Bracket):
        if (storage, output, inputs) != (None, None, "both"):
            raise InputError(
                "a result brings its own storage, output and inputs; leave them out, and give a "
                "claim of your own as gamma="
            )
        found = estimate_of(system)
        system, storage = found.differentiator, found.storage.with_params(found.storage.params)
        output, inputs = found.output, cast(Inputs, found.inputs)
    if isinstance(held := getattr(system, "differentiator", system), Differentiator):
        check_order(held.order)
    problem = problem_of(system, output, inputs)
    system, family = problem.system, checked_storage(storage, problem.system)
    channels: dict[str, Any] = {"output": problem.output, "inputs": inputs}
    if not problem.is_differentiator:
        recorded_system(system)  # What cannot be proved is refused before the search.
    rtol = within("rtol", rtol, *RTOL_RANGE)
    gamma = None if gamma is None else positive("gamma", gamma)
    check_budget(max_boxes, workers)
    budget: dict[str, Any] = {"max_boxes": max_boxes, "workers": workers, "progress": progress}

    member = family
    if found is None and (gamma is None or family.fit is not None or not _is_complete(family)):
        search = functools.partial(estimate_gain, system, family, progress=progress, **channels)
        found, finer = search(rtol=rtol), rtol
        while family.fit and found.converged and gamma and 1 < found.gamma_hat / gamma < 1 + finer:
            if (finer := finer / 4) < RTOL_RANGE[0]:
                break
            found = search(rtol=finer)
        member = found.storage
    if gamma is None and found is not None:
        searched = claim_of(system, member, positive("gamma_hat", found.gamma_hat), **channels)
        verdict = _least_proved(searched, rtol * _MARGIN, budget)
    else:
        verdict = verify(claim_of(system, member.complete(system), gamma, **channels), **budget)
    return dataclasses.replace(verdict, estimate=found)


def _is_complete(storage: Storage) -> bool:
    """Whether no parameter is left for the search to fill in."""
    params = storage.params.values() if isinstance(storage.params, dict) else ()
    return all(x is not None for x in params)


def _least_proved(searched: Any, margin: float, budget: dict[str, Any]) -> Verdict:
    """Prove a γ within ``margin`` of the searched one or, if that missed a peak, of a false one."""
    low, step, best = searched.gamma, margin, None
    while best is None or best.gamma > low * (1 + margin):
        if best is not None:
            step = math.sqrt(best.gamma / low) - 1
        gamma = _shortest(low * (1 + step / 2), low * (1 + step))
        verdict = verify(dataclasses.replace(searched, gamma=gamma), **budget)
        if verdict:
            best = verdict
        elif verdict.counterexample is None:
            raise ConvergenceError(
                f"gamma = {gamma} is undecided after {verdict.boxes} boxes; raise rtol or "
                "max_boxes (--rtol, --max-boxes)"
            )
        elif step > 1e3 or verdict.counterexample.fails == "V > 0":
            raise ConvergenceError(
                f"this storage function proves no bound near the searched {searched.gamma:.6g}: "
                f"{verdict.counterexample}. Change its parameters, or fit it with another rtol"
            )
        else:
            low, step = gamma, 10 * step
    return best


def _shortest(low: float, high: float) -> float:
    """A number from ``low`` to ``high`` with as few decimal digits as possible."""
    contexts = (decimal.Context(digits, decimal.ROUND_FLOOR) for digits in range(1, 18))
    rounded = (float(context.create_decimal_from_float(high)) for context in contexts)
    return next(number for number in rounded if number >= low)
