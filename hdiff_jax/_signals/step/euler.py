"""The step of the homogeneous differentiator, by forward or by backward Euler.

Each takes a ``sample`` that is there, ``dt`` after the one before. That one may have been missing,
so the states must cover the time h = age + dt. The *miss* is the prediction less the sample.
`state` describes the n + m states, and `law` the symbols Λ, aᵢ, κ, ρ, P and sᵢ.
"""

from collections.abc import Sequence

from .law import Arithmetic, Law, correction
from .polynomial import coasted
from .scalars import Scalar
from .state import Rules, State
from .tracking import judge, miss_for_gains, with_memory


def forward_euler(
    ops: Arithmetic, law: Law, rules: Rules, state: State, sample: Scalar, dt: Scalar
) -> State:
    """zᵢ⁺ = zᵢ + h·zᵢ₊₁ − dt·aᵢ·(Λ·|e|^κ)ⁱ·e, where e is the first state.

    The correction acts for ``dt`` only: over a long gap it would overshoot.
    """
    z = state.z
    h = state.age + dt
    change = sample_change(ops, rules, state, sample)
    # Where e is zero so is the correction, and any finite q will do.
    size = ops.abs(z[0])
    q = ops.where(size > law.tiny, size, 1) ** law.kappa
    push = dt * z[0]
    new = []
    for i, a in enumerate(law.shape):
        free = z[i] + h * z[i + 1] if i + 1 < len(z) else z[i]
        if i == rules.filter_order:
            # This state is relative to the last sample, which is now the new one.
            free = free - change
        new.append(free - a * law.rate * push * q)
        push = push * law.rate * q
    return state._replace(z=tuple(new), sample=sample, age=0 * h, h=h)


def backward_euler(
    ops: Arithmetic, law: Law, rules: Rules, state: State, sample: Scalar, dt: Scalar
) -> State:
    """Predict, let the tracking logic judge the miss, and share the miss out among the states."""
    m = rules.filter_order
    h = state.age + dt
    prediction, *derivatives = coasted(state.z[m:], h)
    after, misses = judged(ops, rules, state, sample, dt, prediction, 1)
    free = coasted(misses, h) + derivatives
    if rules.tracking is None or after.watch is None:
        shares = correction(ops, law, free[0], h)
    else:
        miss = miss_for_gains(ops, rules.tracking, after.watch, law.kappa, free[0])
        # The m integrals begin at 0, which counts as m samples more.
        shares = with_memory(ops, correction(ops, law, miss, h), after.watch.length + m)
    return after._replace(z=_corrected(free, shares, h))


def judged(
    ops: Arithmetic,
    rules: Rules,
    state: State,
    sample: Scalar,
    dt: Scalar,
    prediction: Scalar,
    scale: Scalar,
) -> tuple[State, list[Scalar]]:
    """Compare a sample with its ``prediction``, which is relative to the last sample.

    The tracking logic, if there is any, sees the miss divided by ``scale``.

    Returns:
        The state with all but z brought up to date, and the first m + 1 states before they are
        integrated and corrected: the m old integrals, and the miss.
    """
    m = rules.filter_order
    h = state.age + dt
    miss = prediction - sample_change(ops, rules, state, sample)
    integrals = list(state.z[:m])
    watch = state.watch
    if rules.tracking is not None and watch is not None:
        order = len(state.z) - m
        watch, used, skipped = judge(
            ops, rules.tracking, watch, miss / scale, order, dt=dt, h=h, h_before=state.h
        )
        # A sample that is not used leaves the prediction standing; a glitch is replaced by it.
        sample = ops.where(skipped, state.sample + prediction, sample)
        miss = ops.where(used, miss, 0)
        # A start or a restart clears the integrals.
        integrals = [ops.where(watch.length > 1, integral, 0) for integral in integrals]
    return state._replace(sample=sample, age=0 * h, h=h, watch=watch), [*integrals, miss]


def sample_change(ops: Arithmetic, rules: Rules, state: State, sample: Scalar) -> Scalar:
    """``sample`` less the last one; 0 for the first.

    If the signal wraps, whole periods are taken off. What is left is nearest to the distance that
    the estimated slope has covered over any missing samples.
    """
    change = ops.where(ops.is_finite(state.sample), sample - state.sample, 0)
    if rules.period is None:
        return change
    expected = state.age * state.z[rules.filter_order + 1]
    return change - rules.period * ops.round((change - expected) / rules.period)


def _corrected(free: Sequence[Scalar], shares: Sequence[Scalar], h: Scalar) -> tuple[Scalar, ...]:
    """The uncorrected states ``free``, whose first is ρ, corrected by P, s₂, …, sₙ."""
    new = [free[0] / shares[0]]
    quotient = free[0]
    for i in range(1, len(free)):
        quotient = quotient / h
        new.append(free[i] - quotient * shares[i])
    return tuple(new)
