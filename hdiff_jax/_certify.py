"""From the search to a proof. The search proposes V and γ, and the checker has the last word."""

import dataclasses
import decimal
import functools
import math
from typing import Any

from ._differentiator import Differentiator
from ._errors import ConvergenceError, InputError, positive, within
from ._gain.estimate import RTOL_RANGE, estimate_gain
from ._gain.scope import system_of
from ._gain.value import Inputs
from ._proof.certificate import Certificate, check_order
from ._proof.checker import Verdict, check_budget, verify
from ._storage.base import Storage
from ._storage.families import as_storage

# The proof's margin, as a share of rtol. A narrow one costs the proof little.
_MARGIN = 1 / 20


def certify(
    differentiator: Differentiator,
    storage: Storage | str | None = "lyapunov",
    *,
    gamma: float | None = None,
    rtol: float = 0.01,
    output: int | None = None,
    inputs: Inputs = "both",
    max_boxes: int | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Verdict:
    """A proved upper bound on the gain, at order 2, with the lyapunov or the spline family.

    `estimate_gain` supplies V and γ̂, and `verify` proves V > 0 and J < 0 at a γ just above γ̂.

    Args:
        differentiator, storage, output, inputs: as for `estimate_gain`.
        gamma: a claim of your own, to be proved or refuted. The verdict says which. Without it,
            the verdict is "proved", or `ConvergenceError` is raised.
        rtol: the tolerance to which a spline is fitted; it is tightened if ``gamma`` is within
            reach of a better fit. The proof adds at most rtol/20 to the least γ that V allows.
        max_boxes: the budget of each attempt at a proof.
        progress: show progress on stderr.

    >>> from hdiff_jax import lyapunov
    >>> verdict = certify(Differentiator(d=-0.5, L=0.975), lyapunov(beta=1, a_tilde=16.72))
    >>> verdict.gamma, verdict.evidence
    (4.05, 'proved')
    """
    diff = differentiator
    if isinstance(diff, Differentiator):
        check_order(diff.order)
    system, storage = system_of(diff, output, inputs), as_storage(storage, diff)
    if (
        type(storage) is Storage
        or storage.name == "network"
        or (storage.name == "polynomial" and diff.order == 2)
    ):
        raise InputError("at order 2, proofs cover the storage families lyapunov and spline")
    rtol = within("rtol", rtol, *RTOL_RANGE)
    check_budget(max_boxes, workers)
    gamma = None if gamma is None else positive("gamma", gamma)
    channels: dict[str, Any] = {"output": system.output, "inputs": inputs}
    budget: dict[str, Any] = {"max_boxes": max_boxes, "workers": workers, "progress": progress}

    def claim(member: Storage, gamma: float) -> Certificate:
        described = {"d": diff.d, "alpha": diff.alpha, "L": diff.L, **channels}
        return Certificate(gamma=gamma, storage=member.name, params=member.params, **described)

    fixed = storage.fit is None and all(value is not None for value in storage.params.values())
    if gamma is not None and fixed:
        return verify(claim(storage, gamma), **budget)

    search = functools.partial(estimate_gain, diff, storage, progress=progress, **channels)
    found = search(rtol=rtol)
    if gamma is None:
        verdict = _least_proved(claim(found.storage, found.gamma_hat), rtol * _MARGIN, budget)
    else:
        while storage.fit and found.converged and gamma < found.gamma_hat < gamma * (1 + rtol):
            if (rtol := rtol / 4) < RTOL_RANGE[0]:
                break
            found = search(rtol=rtol)
        verdict = verify(claim(found.storage, gamma), **budget)
    return dataclasses.replace(verdict, estimate=found)


def _least_proved(searched: Certificate, margin: float, budget: dict[str, Any]) -> Verdict:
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
