"""What tracing shows of a user's function."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ._precision import as_arrays


def first_line(error: Exception) -> str:
    """Why tracing failed, without JAX's page of advice."""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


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
