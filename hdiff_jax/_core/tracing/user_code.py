"""Compiled code that follows a user's function, and the precision of that function's constants.

JAX finds compiled code by the identity of a function. But a function that reads a global or an
enclosed variable can compute something else tomorrow, and a bound from the old code would be
false. So each entry point traces the user's functions anew, and wraps them in `Keyed` with a
digest of the trace. The wrapper is what JAX sees: the same trace finds the same compiled code, and
another trace does not.
"""

import dataclasses
import functools
import hashlib
import uuid
from collections.abc import Callable, Hashable, Iterator
from typing import Generic, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jax.typing import ArrayLike

from hdiff_jax._core.precision import is_traced

from .static import Static, hidden, revealed
from .traces import Program, called_program, interpreted

P = ParamSpec("P")
T = TypeVar("T")

# Identities such as homogeneity must hold to this share of their terms: some digits above rounding.
TOLERANCE = 1e-8
# An exponent in float32 is off by up to 6e-8 of itself, and a test dilates by up to e⁵.
_FLOAT32_TOLERANCE = 1e-5
# The bits of a float32's fraction, and of a float64's exponent.
_FLOAT32_BITS = 23
_EXPONENT_BITS = 11
# Numbers like 0.75 or 1000 need no more bits than this, so a float32 holds them exactly.
_EXACT_BITS = 12
# A program works with a few functions at a time, each in a few shapes.
_KEPT_TRACES = 32


@dataclasses.dataclass(frozen=True)
class Keyed(Generic[P, T]):
    """A user's function, which is equal to another only if their traces were equal too."""

    function: Static
    digest: str

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        return cast(Callable[P, T], self.function.value)(*args, **kwargs)


def keyed(function: Callable[P, T], digest: str) -> Keyed[P, T]:
    """The ``function`` with this digest, in place of any that it had."""
    return Keyed(function.function if isinstance(function, Keyed) else Static(function), digest)


def program_digest(function: Callable[..., object], *arguments: object) -> str:
    """A digest of what a function computes now, helpers and constants included.

    Only the shapes of the ``arguments`` count, and they may be traced. Resume folders store the
    digest, so it must stay the same from one process and one release to the next.
    """
    traced = _traced(function, arguments)
    constants = list(_constants(traced.jaxpr))
    if is_traced(constants):
        # The function encloses a variable of the caller's jit or grad, so it is new in every call.
        return uuid.uuid4().hex
    digest = _text_digest(_Trace(traced, (function.__name__, _structure(traced.jaxpr)))).copy()
    # Newer versions of JAX leave arrays out of the text, and pass them as arguments.
    for constant in constants:
        digest.update(_bytes(constant))
    return digest.hexdigest()


@dataclasses.dataclass(frozen=True)
class _Trace:
    """A trace that is equal to another of the same structure."""

    traced: jax.stages.Traced = dataclasses.field(compare=False)
    structure: Hashable


@functools.lru_cache(_KEPT_TRACES)
def _text_digest(trace: _Trace) -> "hashlib._Hash":
    """Of the lowered program. Lowering costs several times what tracing does, so this is kept."""
    return hashlib.sha256(trace.traced.lower(lowering_platforms=("cpu",)).as_text().encode())


def _structure(program: Program) -> Hashable:
    """All that a program computes, in a form that can be compared within one process."""
    steps: list[Hashable] = []

    def described(value: object) -> Hashable:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return _structure(value)
        return tuple(map(described, value)) if isinstance(value, tuple) else Static(value)

    def record(equation: JaxprEqn, operands: list[object]) -> list[object]:
        # A call's other parameters hold rules for derivatives, which are new in every trace.
        inner = called_program(equation)
        parameters = described(tuple(equation.params.items()) if inner is None else inner)
        steps.append((equation.primitive, parameters, tuple(map(operand, operands))))
        return [f"{len(steps)}.{i} {variable.aval}" for i, variable in enumerate(equation.outvars)]

    def operand(value: object) -> Hashable:
        return value if isinstance(value, str) else (str(jax.typeof(value)), _bytes(value))

    arguments = getattr(program, "jaxpr", program).invars
    names: list[object] = [f"0.{i} {variable.aval}" for i, variable in enumerate(arguments)]
    results = interpreted(program, names, record)
    return tuple(names), tuple(steps), tuple(map(operand, results))


def _bytes(constant: object) -> bytes:
    is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(cast(Array, constant)) if is_key else constant).tobytes()


def tolerance(function: Callable[..., object], *arguments: object) -> Array:
    """The share of its terms to which the function can meet an identity. It can be traced.

    Unless float64 is switched on, ``jnp.array([2/3, 1/3])`` holds float32, and no exponent made of
    that fits the weights exactly. Its type is lost on the way into a trace, but its digits show.
    """
    constants = [
        *_constants(_traced(function, arguments).jaxpr),
        *jax.tree.leaves(hidden(arguments)),
    ]
    floats = [x for x in constants if jnp.issubdtype(jax.typeof(x).dtype, jnp.floating)]
    x = jnp.concatenate([jnp.ravel(jnp.asarray(x, float)) for x in floats])
    single = lax.reduce_precision(x, _EXPONENT_BITS, _FLOAT32_BITS)
    short = lax.reduce_precision(x, _EXPONENT_BITS, _EXACT_BITS)
    looks_rounded = (x == single) & (x != short)
    return jnp.where(looks_rounded.any(), _FLOAT32_TOLERANCE, TOLERANCE)


def _traced(function: Callable[..., object], arguments: tuple[object, ...]) -> jax.stages.Traced:
    """A new trace in float64. JAX would keep that of a function that it has seen before."""

    @functools.wraps(function)
    def anew(*numbers: object) -> object:
        return function(*revealed(numbers)[0])

    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), float), hidden(arguments))
    return jax.jit(anew).trace(*shapes)


def _constants(jaxpr: Program) -> Iterator[ArrayLike]:
    """The values that a traced program holds, in the programs that it calls too."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        called = called_program(equation)
        for parameter in equation.params.values() if called is None else [called]:
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(inner, "eqns"):
                    yield from _constants(inner)
