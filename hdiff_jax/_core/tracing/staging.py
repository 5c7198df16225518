"""Writing a computation once, for plain values and for traced ones.

With traced values it becomes one JAX program. With plain values only its heavy parts are compiled,
each in one shape. The rest runs in NumPy and Python, which spares a first call many seconds.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hdiff_jax._core.precision import in_chunks, is_traced
from hdiff_jax._core.types import Numbers

T = TypeVar("T")


def array_module(tree: object) -> ModuleType:
    """``jax.numpy`` if any leaf is traced, and NumPy otherwise."""
    return jnp if is_traced(tree) else np


def on_host(tree: T) -> T:
    """Every leaf as a NumPy array, unless some are traced."""
    return tree if is_traced(tree) else jax.device_get(tree)


def by_rows(function: Callable[..., T], shared: tuple[object, ...], *arrays: Numbers) -> T:
    """The jitted ``function(*shared, *arrays)``, compiled once for any number of plain rows."""
    if is_traced((shared, arrays)):
        return function(*shared, *arrays)
    return in_chunks(lambda *chunk: function(*shared, *chunk), *map(np.asarray, arrays))


def repeat(unfinished: Callable[[T], Numbers], step: Callable[[T], T], state: T) -> T:
    """Apply ``step`` while the state is ``unfinished``."""
    if is_traced(state):
        return lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def when(condition: Numbers, step: Callable[[T], T], state: T) -> T:
    """Apply ``step`` once if the condition holds.

    Under ``vmap``, `lax.cond` would always run it. A loop runs it only if some member needs it.
    """
    if not is_traced(condition):
        return step(state) if condition else state

    def once(carry: tuple[Numbers, T]) -> tuple[Numbers, T]:
        return jnp.zeros_like(condition), step(carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (condition, state))[1]


def chosen(condition: Numbers, then: T, otherwise: T) -> T:
    """One of two pytrees. They need the same shapes only if the condition is traced."""
    if not is_traced(condition):
        return then if condition else otherwise
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), then, otherwise)


def summed_into(size: int, index: Numbers, values: Numbers) -> Numbers:
    """A vector of this size, with the sum of the ``values`` that ``index`` sends to each place."""
    if is_traced((index, values)):
        return jnp.zeros(size).at[index].add(values)
    return np.bincount(np.ravel(index), np.ravel(values), size)
