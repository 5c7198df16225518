"""The step in JAX."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.typing import ArrayLike

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import is_traced
from hdiff_jax._signals.design.design import Design, as_design, rules_of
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
from hdiff_jax._signals.step.step import (
    State,
    advance,
    at_rest,
    checked_dt,
    checked_known,
    estimates,
)

P = ParamSpec("P")
T = TypeVar("T")


@jax.custom_jvp
def _root(law: Law, c: Array) -> Array:
    def iterate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        v, left = carry
        v, moving = newton_step(JAX, law, c, v)
        return v, jnp.where(moving, left - 1, 0)

    start = first_guess(JAX, law, c), jnp.int32(MAX_NEWTON_STEPS)
    return jax.lax.while_loop(lambda carry: carry[1] > 0, iterate, start)[0]


@_root.defjvp
def _root_jvp(primals: tuple[Law, Array], tangents: tuple[Law, Array]) -> tuple[Array, Array]:
    """The implicit function theorem. In the sliding mode v rests on its ceiling."""
    v = _root(*primals)
    (_, inverse_slope), (change, _) = jax.jvp(
        lambda law, c: residual(JAX, law, c, v), primals, tangents
    )
    return v, jnp.where(v < primals[0].ceiling, -inverse_slope, 0) * change


def _exp(v: Array) -> Array:
    """eᵛ. XLA's own exp is made for vectors; in a chain of scalars the C library's is quicker."""
    return math.e**v


JAX = Arithmetic(_exp, jnp.log, jnp.minimum, jnp.maximum, jnp.where, jnp.round, _root)


class Stepper(NamedTuple):
    """What `stepper` returns."""

    init: Callable[..., State]
    step: Callable[..., tuple[State, Array]]


def stepper(
    design: Design | Differentiator,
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
    differentiator, m = design.differentiator, design.filter_order
    rules = rules_of(design)
    usual_dt = design.dt if dt is None else dt

    def init(sample: ArrayLike = math.nan) -> State:
        sample = jnp.asarray(sample)
        dtype = jnp.result_type(sample, float)
        if dtype not in (jnp.float32, jnp.float64):
            raise InputError(f"the step runs in float32 or float64, got {dtype}")
        zero = jnp.zeros(sample.shape, dtype)
        first = jnp.where(jnp.isfinite(sample), zero + sample, jnp.nan)
        return at_rest(differentiator.order, rules, first, zero)

    def step(
        state: State, sample: ArrayLike, dt: ArrayLike | None = None, known: ArrayLike | None = None
    ) -> tuple[State, Array]:
        checked_known(known, design.known_input)
        dt = usual_dt if dt is None else dt
        if dt is None or (not is_traced(dt) and np.ndim(dt) == 0):
            dt = checked_dt(dt)
        shape, dtype = state.sample.shape, state.sample.dtype
        if jnp.shape(sample) != shape:
            raise InputError(
                f"the state is for samples of shape {shape}, got {jnp.shape(sample)}; "
                "give init a sample of that shape"
            )
        law = _law(differentiator, dtype)

        def one(state: State, sample: Array, dt: Array, known: Any) -> tuple[State, Array]:
            state = advance(JAX, law, rules, state, sample, dt, known)
            return state, jnp.stack(estimates(state, design.method, m))

        def spread(value: ArrayLike) -> Array:
            return jnp.broadcast_to(jnp.asarray(value, dtype), shape)

        for _ in shape:
            one = jax.vmap(one)
        return one(state, spread(sample), spread(dt), None if known is None else spread(known))

    return Stepper(init, step)


def _law(differentiator: Differentiator, dtype: Any) -> Law:
    limits = jnp.finfo(dtype)
    if not is_traced(differentiator):
        return jax.tree.map(dtype.type, plain_law(differentiator, limits))
    log_gains = [
        jnp.log(differentiator.alpha[i]) + (i + 1) * jnp.log(differentiator.L)
        for i in range(differentiator.order)
    ]
    law = make_law(differentiator.d, log_gains, jnp.exp, limits)
    return jax.tree.map(lambda value: jnp.asarray(value, dtype), law)


def _cpu() -> jax.Device | None:
    """This process's first CPU device; None if JAX was told to use other platforms only."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def on_cpu(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function of scalar loops on the CPU, whatever the default device.

    Each step needs the last, so an accelerator has nothing to do in parallel.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_device(_cpu()):
            return function(*args, **kwargs)

    return wrapped


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of scalar loops, and ask XLA to emit it as one piece of machine code.

    XLA's CPU backend does that unasked only for loops that touch few bytes. Otherwise it
    dispatches each scalar operation separately, at many times the cost. Call it `on_cpu`.
    """
    inner = jax.jit(function)

    @jax.jit
    def outer(*args: Any) -> Any:
        if _cpu() is None:
            return inner(*args)
        (first, *rest), tree = jax.tree.flatten(inner(*args))
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(tree, [first, *rest])

    return outer
