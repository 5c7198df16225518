"""What tracing shows of a user's function."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ._precision import as_arrays

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}


def first_line(error: Exception) -> str:
    """Why tracing failed, without JAX's page of advice."""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


def called_program(equation: Any) -> Any:
    """The program that an equation merely calls, or None."""
    if equation.primitive.name in _CALLS:
        return equation.params.get("call_jaxpr") or equation.params["jaxpr"]
    return None


def interpreted(closed: Any, operands: Sequence[Any], apply: Callable[..., Any]) -> list[Any]:
    """Run a traced program, with ``apply(equation, values)`` for each of its equations."""
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *operands), strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if hasattr(atom, "val") else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        results = apply(equation, read(equation.invars))
        results = results if isinstance(results, list | tuple) else [results]
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def program_digest(function: Callable[..., Any], *arguments: Any) -> str:
    """A digest of what a function computes, helpers and constants included.

    JAX keeps the trace of a function that it has seen, so pass a new one each time.
    """
    traced = jax.jit(function).trace(*as_arrays(arguments))
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    # Newer versions of JAX leave arrays out of the text, and pass them as arguments.
    digest = hashlib.sha256(text.encode())
    for constant in _constants(traced.jaxpr):
        is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()


def _constants(jaxpr: Any) -> Iterator[Any]:
    """The values that a traced program holds, in the programs that it calls too."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if hasattr(atom, "val"))
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(inner, "eqns"):
                    yield from _constants(inner)
