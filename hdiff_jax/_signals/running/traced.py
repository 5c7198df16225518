"""The step in JAX: its arithmetic, and `stepper`.

The step is traced from the same source that runs on Python floats. Only its root finding is written
again. Reverse mode cannot pass through a ``while_loop``, so the root has its own derivative, from
the implicit function theorem. `step.law` defines G, v and c.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import is_traced
from hdiff_jax._signals.design.design import DesignLike, as_design, rules_of
from hdiff_jax._signals.step.law import (
    MAX_NEWTON_STEPS,
    Arithmetic,
    Law,
    first_guess,
    make_law,
    newton_step,
    plain_law,
    residual,
)
from hdiff_jax._signals.step.options import check_known, checked_dt
from hdiff_jax._signals.step.scalars import Scalar
from hdiff_jax._signals.step.state import State, at_rest, estimates
from hdiff_jax._signals.step.step import advance


class _Iterate(NamedTuple):
    v: Scalar
    steps_left: Array  # 0 once v has converged


@jax.custom_jvp
def _root(law: Law, c: Scalar) -> Scalar:
    """The root v of G."""

    def improved(old: _Iterate) -> _Iterate:
        v, moving = newton_step(JAX, law, c, old.v)
        return _Iterate(v, jnp.where(moving, old.steps_left - 1, 0))

    first = _Iterate(first_guess(JAX, law, c), jnp.int32(MAX_NEWTON_STEPS))
    return jax.lax.while_loop(lambda iterate: iterate.steps_left > 0, improved, first).v


@_root.defjvp
def _root_jvp(primals: tuple[Law, Scalar], tangents: tuple[Law, Scalar]) -> tuple[Scalar, Scalar]:
    """dv = −dG/G′, where dG is the change of G at a fixed v."""
    law, c = primals
    v = _root(law, c)
    (_, inverse_slope), (change, _) = jax.jvp(
        lambda law, c: residual(JAX, law, c, v), primals, tangents
    )
    # In the sliding mode v is no root, and rests on its ceiling.
    return v, jnp.where(v < law.ceiling, -inverse_slope, 0) * change


def _exp(v: Scalar) -> Scalar:
    """eᵛ. XLA's own exp is made for vectors; in a chain of scalars the C library's is quicker."""
    return math.e**v


JAX = Arithmetic(
    abs=jnp.abs,
    exp=_exp,
    log=jnp.log,
    round=jnp.round,
    minimum=jnp.minimum,
    maximum=jnp.maximum,
    is_finite=lambda value: jnp.abs(value) < math.inf,
    negate=jnp.logical_not,
    where=jnp.where,
    root=_root,
)


class Stepper(NamedTuple):
    """What `stepper` returns."""

    init: Callable[..., State]
    step: Callable[..., tuple[State, Array]]


def stepper(
    design: DesignLike,
    dt: ArrayLike | None = None,
    *,
    method: str | None = None,
    period: float | None = None,
) -> Stepper:
    """The ``init`` and ``step`` pair of a differentiator, for use in ``scan``, ``vmap``, ``grad``.

    ``init(sample)`` gives a state at rest, of the sample's shape and float type; without a sample
    it waits for the first one. ``step(state, sample, dt, known)`` gives the next state and the
    estimates of the signal and its derivatives, along a new last axis. ``known`` is the known part
    of the n-th derivative since the last sample. Traced code cannot raise: a NaN or infinite sample
    is missing, a sample whose ``dt`` is not a positive number is ignored, and ``state.status``
    counts through `Stream.status` from 0, "tracking". ``state.bounded`` is `Stream.bounded`.

    Args:
        design: the differentiator. Its parameters may be traced.
        dt: the step to use when ``step`` is given none. The default is the design's.
        method: "implicit" or "explicit", in place of the design's.
        period: for a wrapped signal, such as an angle, its period, in place of the design's.

    >>> init, step = stepper(Differentiator(L=5), 0.01)
    >>> ramp = 0.01 * jnp.arange(200)
    >>> state, x = jax.lax.scan(step, init(ramp[0]), ramp)
    >>> round(float(x[-1, 1]), 3)
    1.0
    """
    design = as_design(design, method, period)
    rules = rules_of(design)
    usual_dt = design.dt if dt is None else dt

    def init(sample: ArrayLike = math.nan) -> State:
        sample = jnp.asarray(sample)
        dtype = jnp.result_type(sample, float)
        if dtype not in (jnp.float32, jnp.float64):
            raise InputError(f"the step runs in float32 or float64, got {dtype}")
        zero = jnp.zeros(sample.shape, dtype)
        first = jnp.where(jnp.isfinite(sample), zero + sample, jnp.nan)
        return at_rest(design.differentiator.order, rules, first, zero)

    def step(
        state: State, sample: ArrayLike, dt: ArrayLike | None = None, known: ArrayLike | None = None
    ) -> tuple[State, Array]:
        check_known(given=known is not None, needed=design.known_input)
        dt = usual_dt if dt is None else dt
        if dt is None or (not is_traced(dt) and np.ndim(dt) == 0):
            dt = checked_dt(dt)
        shape = jnp.shape(state.sample)
        dtype = jnp.result_type(state.sample)
        if jnp.shape(sample) != shape:
            raise InputError(
                f"the state is for samples of shape {shape}, got {jnp.shape(sample)}; "
                "give init a sample of that shape"
            )
        law = _law(design.differentiator, dtype)

        def scalar_step(
            state: State, sample: Array, dt: Array, known: Array | None
        ) -> tuple[State, Array]:
            state = advance(JAX, law, rules, state, sample, dt, known)
            return state, jnp.stack(estimates(state, rules.method, rules.filter_order))

        def spread(value: ArrayLike) -> Array:
            return jnp.broadcast_to(jnp.asarray(value, dtype), shape)

        array_step = scalar_step
        for _ in shape:
            array_step = jax.vmap(array_step)
        known = None if known is None else spread(known)
        return array_step(state, spread(sample), spread(dt), known)

    return Stepper(init, step)


def _law(differentiator: Differentiator, dtype: np.dtype) -> Law:
    """The law in ``dtype``. Parameters that are not traced are first combined in float64."""
    limits = jnp.finfo(dtype)
    if not is_traced(differentiator):
        return jax.tree.map(dtype.type, plain_law(differentiator, limits))
    # kᵢ = αᵢ·Lⁱ itself may be too large for float32.
    log_gains = [
        jnp.log(differentiator.alpha[i]) + (i + 1) * jnp.log(differentiator.L)
        for i in range(differentiator.order)
    ]
    law = make_law(differentiator.d, log_gains, jnp.exp, limits)
    return jax.tree.map(lambda value: jnp.asarray(value, dtype), law)
