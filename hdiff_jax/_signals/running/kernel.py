"""Compiling a loop over samples so that it runs about as fast as the same loop in C.

Such a loop is a long chain of scalar operations, which is not what XLA is made for. `as_one_kernel`
compiles it, and `on_cpu` goes around the code that calls it.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

P = ParamSpec("P")
T = TypeVar("T")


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


def as_one_kernel(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a function of scalar loops, and ask XLA to emit it as one piece of machine code.

    XLA's CPU backend does that unasked only for loops that touch few bytes. Otherwise it
    dispatches each scalar operation separately, at many times the cost. Call it `on_cpu`.
    """
    inner = jax.jit(function)

    def outer(*args: P.args, **kwargs: P.kwargs) -> T:
        results = inner(*args, **kwargs)
        if _cpu() is None:
            return results
        # A mark on one result goes to the operation that made it, which is the call of ``inner``.
        leaves, structure = jax.tree.flatten(results)
        leaves[0] = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(structure, leaves)

    return jax.jit(outer)
