"""The settling time, between what a run attains and what a Lyapunov function proves.

The system ẋ = f(x, u) is homogeneous of a degree d < 0. A function T > 0 of degree −d with
∇T·f ≤ −1 under every admissible input bounds the time to the origin by T itself, and so proves
finite-time stability.

``candidates`` proposes ever better functions and runs, and the first pair that is close enough goes
to the checker. The fitted T has ∇T·f = −1 at some states, where no interval arithmetic could decide
the inequality. So T is first raised by a small *margin*.
"""

import numpy as np
from numpy.typing import ArrayLike

from hdiff_jax._core.arguments import within
from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.exceptions import ConvergenceError
from hdiff_jax._core.precision import in_float64
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.kinds import AnySystem, HoldsDesign, HoldsSystem
from hdiff_jax._proof.checker import Verdict, check_budget, verify
from hdiff_jax._proof.settling.certificate import SettlingCertificate

from .arguments import checked_inclusion, checked_start
from .candidates import Attained, candidates
from .inclusion import Inclusion
from .lyapunov_programme import LyapunovFit, scaled
from .result import Settling

# The default gap, by the number of states. With three, the highest polynomials leave 10 to 20%.
_DEFAULT_RTOL = {1: 0.01, 2: 0.01, 3: 0.25}
# The least rtol leaves a margin of about one unit in the last digit of the claimed time.
_RTOL_RANGE = (1e-4, 10.0)
# The share of rtol to which each linear programme is solved. Most of rtol is left for the family.
_FIT_SHARE = 0.02
# The share of rtol that is the margin. A smaller one makes the proof take more boxes.
_PROOF_SHARE = 0.1
# T is raised by one margin and the claimed time by so many, which leaves room to prove T ≤ time.
_CLAIM_MARGINS = 1.2
# The claimed time is rounded up to the digits with which a result prints it.
_CLAIM_DIGITS = 6
# The search gives up after so many fits in a row that gain less than the programme's tolerance.
_IDLE_FITS = 4
# The most attempts at a proof. Each one that fails has found a state that the fit missed.
_ATTEMPTS = 6


@in_float64
def settling_time(
    system: AnySystem | HoldsSystem | HoldsDesign,
    start: ArrayLike | None = None,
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
        start: the initial error or state, (n,). Without it, the result is the constant c in
            T ≤ c·‖x‖^(−d), where ‖x‖ is `homogeneous_norm` with the system's weights.
        bound: D, the limit of each input of weight 0. A differentiator has one at d = −1: the
            n-th derivative of the signal. Inputs of other weights are 0.
        rtol: the gap to aim for. The default is 0.01, and 0.25 for three states.
        max_boxes, workers: as for `verify`, for each attempt at a proof.
        progress: show progress on stderr.

    Raises:
        UnstableError: some solution does not reach the origin. The error holds it as ``witness``.
        ConvergenceError: neither stability nor instability could be shown.

    >>> from hdiff_jax import Differentiator
    >>> settling = settling_time(Differentiator(d=-1, alpha=(1.5, 1.1)), (0, 1), bound=1)
    >>> round(settling.lower, 3), settling.gap < 0.01, settling.evidence
    (10.0, True, 'proved')
    """
    inclusion = checked_inclusion(system, bound)
    dilation = inclusion.dilation
    state = None if start is None else checked_start(start, dilation)
    rtol = _DEFAULT_RTOL[dilation.order] if rtol is None else within("rtol", rtol, *_RTOL_RANGE)
    check_budget(max_boxes, workers)

    margin = rtol * _PROOF_SHARE / (1 + rtol)
    # The ratio of the fit's bound to the attained time that meets rtol after two attempts.
    aim = (1 + rtol) / (1 + margin) ** (2 * _CLAIM_MARGINS)
    attained, fit = _closest(inclusion, state, aim, rtol * _FIT_SHARE, progress)

    T = scaled(fit.T, 1 + margin)
    time = fit.time * (1 + margin) ** _CLAIM_MARGINS
    for _ in range(_ATTEMPTS):
        claim = _claim(inclusion, state, T, time)
        verdict = verify(claim, max_boxes=max_boxes, workers=workers, progress=progress)
        point = verdict.counterexample
        if point is not None and point.fails == "T <= time":
            time *= 1 + margin
        elif point is not None and point.fails == "dT/dt < -1" and point.value < 0:
            # T falls there, but too slowly. This multiple of it falls at the rate 1 + margin.
            factor = (1 + margin) / -point.value
            T = scaled(T, factor)
            time *= factor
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
        _storage=T,
        _dilation=dilation,
    )


def _closest(
    inclusion: Inclusion, start: np.ndarray | None, aim: float, tolerance: float, progress: bool
) -> tuple[Attained, LyapunovFit]:
    """The best run and function, once the ratio of their times is below ``aim`` or stalls."""
    best: LyapunovFit | None = None
    idle_fits = 0
    with progress_bar("fit", None, progress, " passes") as bar:
        for attained, fit in candidates(inclusion, start, tolerance):
            if best is None or fit.time * (1 + tolerance) < best.time:
                idle_fits = 0
            else:
                idle_fits += 1
            if best is None or fit.time < best.time:
                best = fit
            gap = best.time / attained.time - 1
            bar.set_postfix_str(f"gap {gap:.2g}", refresh=False)
            bar.update()
            if 1 + gap < aim or idle_fits == _IDLE_FITS:
                break
    if best is None:
        raise ConvergenceError(
            "neither stability nor instability can be shown: no Lyapunov function was found, and "
            "no run that grows. The gains may be near the edge of stability; change them, or "
            "lower the bound"
        )
    return attained, best


def _claim(
    inclusion: Inclusion, start: np.ndarray | None, T: Storage, time: float
) -> SettlingCertificate:
    """The certificate that T bounds the settling time by ``time``, yet to be checked."""
    family = T.name
    params = T.params
    if inclusion.dilation.order == 1:
        # The sphere is the two points ±1, on which an even T is a constant.
        family = "program"
        constant = float(T.coefficients[0])
        params = {"scales": params["scales"], "operations": [("const", constant)]}
    return SettlingCertificate(
        time=float(rounded_up(time, _CLAIM_DIGITS)),
        start=None if start is None else tuple(start.tolist()),
        input_bound=inclusion.bound,
        **inclusion.equations._asdict(),
        storage=family,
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
