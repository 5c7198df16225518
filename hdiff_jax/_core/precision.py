"""Float64 without a global setting.

``jax.enable_x64`` is only right outside every transformation: under a caller's ``jit`` the
arguments have already been rounded. So functions that return NumPy or Python values switch it
on themselves, and traceable functions insist that the caller has.
"""

import functools
import math
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from .exceptions import InputError

P = ParamSpec("P")
T = TypeVar("T")

# Rows for each call of a jitted function, when their number varies.
CHUNK = 1024


def is_traced(tree: object) -> bool:
    """Whether any leaf is a tracer of ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def check_numbers(**arguments: object) -> None:
    """Refuse an argument that is not a real number or an array of them. They may be traced."""
    for name, value in arguments.items():
        for leaf in jax.tree.leaves(value, lambda x: not isinstance(x, list | tuple)):
            if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind not in "biuf":
                raise InputError(f"{name} must hold real numbers, got {type(leaf).__name__}")


def as_arrays(tree: T) -> T:
    """Every leaf as a float64 array, so that 1, 1.0 and NumPy's 1.0 share one compilation."""
    return jax.tree.map(
        lambda x: x.astype(float) if isinstance(x, jax.core.Tracer) else np.asarray(x, float), tree
    )


def as_plain(tree: T) -> T:
    """Every leaf as a Python number or a NumPy array, which stay float64 wherever they go."""
    return jax.tree.map(lambda x: np.asarray(x) if np.ndim(x) else np.asarray(x).item(), tree)


def in_chunks(function: Callable[..., T], *arrays: np.ndarray) -> T:
    """Apply a jitted, batched ``function`` to any number of rows with one compilation."""
    count = len(arrays[0])
    # The last chunk is filled up with the first rows again.
    chunks = math.ceil(count / CHUNK)
    index = np.arange(chunks * CHUNK).reshape(chunks, CHUNK) % count
    results = [function(*(x[rows] for x in arrays)) for rows in index]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *results)


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run an entry point that returns NumPy or Python values in float64."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_traced((args, list(kwargs.values()))):
            raise InputError(
                f"{function.__name__} returns plain numbers and cannot run under jit, vmap or "
                "grad; call it outside them (search_gain is the traceable form of the gain)"
            )
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def require_float64(name: str) -> None:
    """Refuse to trace ``name`` in float32."""
    if jax.dtypes.canonicalize_dtype(float) != "float64":
        raise InputError(
            f"{name} needs float64: call jax.config.update('jax_enable_x64', True) at start-up, "
            "or put `with jax.enable_x64(True):` around the outermost jit, vmap or grad"
        )
