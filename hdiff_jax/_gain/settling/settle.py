"""The settling time, between what a run attains and what a Lyapunov function proves.

For a degree d < 0, a function T > 0 of degree −d with ∇T·f ≤ −1 under every admissible input bounds
the time to the origin by T itself, and so proves finite-time stability. ``search`` proposes ever
better functions and runs. The first pair that is close enough goes to the checker.
"""

from collections.abc import Sequence

import numpy as np

from hdiff_jax._core.arguments import finite, within
from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.differentiator import Differentiator, differentiator_of
from hdiff_jax._core.exceptions import ConvergenceError, InputError
from hdiff_jax._core.precision import in_float64
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.system import System
from hdiff_jax._proof.checker import Verdict, check_budget, verify
from hdiff_jax._proof.settling.certificate import MAX_SIGNS, MAX_STATES, SettlingCertificate
from hdiff_jax._signals.design.design import Design

from .inclusion import Inclusion, of_differentiator, of_system
from .programme import Fit, scaled
from .result import Settling
from .search import Attained, search

# The default gap, by the number of states.
_RTOL = {1: 0.01, 2: 0.01, 3: 0.25}
_RTOL_RANGE = (1e-4, 10.0)
# Shares of rtol: what a fit may waste, and the room that is left for the proof.
_FIT_SHARE, _PROOF_SHARE = 0.02, 0.1
# T is raised by one margin for the proof, and the claimed time by a little more.
_CLAIM_MARGINS = 1.2
# The fit stops when so many passes in a row have gained less than it may waste.
_IDLE_PASSES = 4
# A proof that finds a state which the fit has missed is tried again with more room, so often.
_ATTEMPTS = 6
# Nearer to 0, the powers ρ^(−d) cannot be told from 1 well enough.
_HIGHEST_DEGREE = -1e-3
# Times and sizes must leave room for their products within the range of floats.
_LARGEST = 1e150


@in_float64
def settling_time(
    system: Differentiator | Design | System,
    start: Sequence[float] | np.ndarray | None = None,
    *,
    bound: float = 0.0,
    rtol: float | None = None,
    max_boxes: int | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Settling:
    """The longest time to reach the origin, in continuous time and without noise.

    The upper bound is proved for every Filippov solution, and with it finite-time stability.

    Args:
        system: a differentiator of order 2 or 3, whose errors are the states, or a design that
            holds one; or a `System`. Its degree d must be negative.
        start: the initial error or state. Without it, the result is the constant c in
            T ≤ c·‖x‖^(−d), where ‖x‖ is `homogeneous_norm` with the system's weights.
        bound: D, the limit of each input of weight 0. A differentiator has one at d = −1: the
            n-th derivative of the signal. Inputs of other weights are 0.
        rtol: the gap to aim for. The default is 0.01, and 0.25 for three states.
        max_boxes, workers: as for `verify`, for each attempt at a proof.
        progress: show progress on stderr.

    Raises:
        UnstableError: some solution does not reach the origin. The error holds it as ``witness``.
        ConvergenceError: neither stability nor instability could be shown.

    >>> settling = settling_time(Differentiator(d=-1, alpha=(1.5, 1.1)), (0, 1), bound=1)
    >>> round(settling.lower, 3), settling.gap < 0.01, settling.evidence
    (10.0, True, 'proved')
    """
    inclusion = _inclusion(system, bound)
    order = inclusion.dilation.order
    state = None if start is None else _checked_start(start, inclusion)
    rtol = _RTOL[order] if rtol is None else within("rtol", rtol, *_RTOL_RANGE)
    check_budget(max_boxes, workers)

    margin = rtol * _PROOF_SHARE / (1 + rtol)
    # Leave room for the margins of two attempts at a proof.
    aim = (1 + rtol) / (1 + margin) ** (2 * _CLAIM_MARGINS)
    attained, fit = _closest(inclusion, state, aim, rtol * _FIT_SHARE, progress)
    storage = scaled(fit.storage, 1 + margin)
    time = fit.bound * (1 + margin) ** _CLAIM_MARGINS
    for _ in range(_ATTEMPTS):
        claim = _claim(inclusion, state, storage, time)
        verdict = verify(claim, max_boxes=max_boxes, workers=workers, progress=progress)
        point = verdict.counterexample
        if point is not None and point.fails == "T <= time":
            time *= 1 + margin
        elif point is not None and point.fails == "dT/dt < -1" and point.value < 0:
            factor = (1 + margin) / -point.value
            storage, time = scaled(storage, factor), time * factor
        else:
            break
    if not verdict:
        raise ConvergenceError(_why_not_proved(verdict, max_boxes, attained))
    return Settling(
        lower=float(attained.time),
        upper=claim.time,
        evidence="proved",
        rtol=rtol,
        start=claim.start,
        bound=inclusion.bound,
        witness=attained.run,
        certificate=claim,
        _storage=storage,
        _dilation=inclusion.dilation,
    )


def _inclusion(subject: object, bound: float) -> Inclusion:
    """The system with its disturbances, if it can have a settling time."""
    if (bound := finite("bound", bound)) < 0:
        raise InputError(f"bound must not be negative, got {bound:g}")
    system = getattr(subject, "differentiator", subject)
    if not isinstance(system, System):
        system = differentiator_of(subject, "a Differentiator, a Design or a System")
    if system.degree >= 0:
        raise InputError(
            f"there is no finite settling time at the degree d = {system.degree:g}: for d >= 0 the "
            "state only tends to 0, and never reaches it. Use d < 0"
        )
    if system.degree > _HIGHEST_DEGREE * system.state_weights.min():
        raise InputError(
            f"d = {system.degree:g} is too close to 0: the settling time grows like 1/|d|, and is "
            f"computed for d <= {_HIGHEST_DEGREE * system.state_weights.min():g}"
        )
    if system.order > MAX_STATES:
        raise InputError(f"the settling time is for orders up to {MAX_STATES}, got {system.order}")
    if isinstance(system, System):
        inclusion = of_system(system, bound)
        remedy = "the system has no input of weight 0. Give one that weight"
    else:
        inclusion = of_differentiator(system, bound)
        remedy = (
            "for d > -1 any constant disturbance leaves an error (see `hdiff peak`). Use d = -1"
        )
    if bound > 0 and inclusion.equations.inputs == 0:
        raise InputError(f"bound must be 0, as {remedy}, or leave out the bound")
    if len(inclusion.program.signs) > MAX_SIGNS:
        raise InputError(
            f"the system has {len(inclusion.program.signs)} different signs and comparisons, and "
            f"a proof takes {MAX_SIGNS} at most"
        )
    return inclusion


def _checked_start(start: Sequence[float] | np.ndarray, inclusion: Inclusion) -> np.ndarray:
    order = inclusion.dilation.order
    given = np.atleast_1d(np.asarray(start, object))
    if given.shape != (order,):
        raise InputError(
            f"the start needs {order} numbers, one for each state; got {given.tolist()}"
        )
    state = np.array([finite("the start", x) for x in given])
    if not state.any():
        raise InputError("the start is the origin, where the time is 0; give another, or none")
    with np.errstate(over="ignore"):
        size = inclusion.dilation.polar(state)[0]
    if not 1 / _LARGEST < size < _LARGEST or np.abs(state).max() > _LARGEST:
        raise InputError(f"the start {state.tolist()} is too large or too small; change the units")
    return state


def _closest(
    inclusion: Inclusion, start: np.ndarray | None, aim: float, waste: float, progress: bool
) -> tuple[Attained, Fit]:
    """The best run and function, once their ratio is below ``aim`` or no longer falls."""
    best, idle = None, 0
    with progress_bar("fit", None, progress, " passes") as bar:
        for attained, fit in search(inclusion, start, waste):
            gains = best is None or fit.bound * (1 + waste) < best.bound
            idle = 0 if gains else idle + 1
            best = min(best or fit, fit, key=lambda fit: fit.bound)
            gap = best.bound / attained.time - 1
            bar.set_postfix_str(f"gap {gap:.2g}", refresh=False)
            bar.update()
            if 1 + gap < aim or idle == _IDLE_PASSES:
                break
    if best is None:
        raise ConvergenceError(
            "neither stability nor instability can be shown: no Lyapunov function was found, and "
            "no run that grows. The gains may be near the edge of stability; change them, or "
            "lower the bound"
        )
    return attained, best


def _claim(
    inclusion: Inclusion, start: np.ndarray | None, storage: Storage, time: float
) -> SettlingCertificate:
    name, params = storage.name, storage.params
    if inclusion.dilation.order == 1:
        constant = float(storage.coefficients[0])
        name, params = "program", {"scales": params["scales"], "operations": [("const", constant)]}
    return SettlingCertificate(
        time=float(rounded_up(time, 6)),
        start=None if start is None else tuple(start.tolist()),
        input_bound=inclusion.bound,
        **inclusion.equations._asdict(),
        storage=name,
        params=params,
    )


def _why_not_proved(verdict: Verdict, max_boxes: int | None, attained: Attained) -> str:
    point = verdict.counterexample
    if point is not None:
        cause = f"the fitted function fails between its samples ({point}); try another rtol"
    elif verdict.boxes == (max_boxes or verdict.certificate.max_boxes):
        cause = f"the proof is undecided after {verdict.boxes} boxes; raise rtol or max_boxes"
    else:
        cause = (
            "the proof cannot decide at some state. Perhaps the dynamics divide by zero there, or "
            "two different signs jump at the same place; write such a sign once, and reuse it"
        )
    return (
        f"neither stability nor instability can be shown: {cause}. The slowest run that was found "
        f"takes {attained.time:.6g}"
    )
