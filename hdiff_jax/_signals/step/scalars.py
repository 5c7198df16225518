"""The numbers on which the step is written: Python floats, or JAX scalars that may be traced.

`Stream.update` runs the step on floats, where a call into JAX would cost more than the whole step.
Everything else traces the same source. A traced value cannot steer an ``if``, so in the step:

- ``if`` asks only what the design fixes, such as whether it has tracking.
- A choice that depends on the samples is ``ops.where``, or `chosen` for whole records. JAX computes
  both sides, so the side that is thrown away must stay finite, or it would spoil gradients.
- Conditions are joined with ``&``, ``|`` and ``ops.negate``, not with ``and``, ``or`` and ``not``.
- Whatever is remembered between samples is a float, also a count or a flag. A state then packs
  into one array.

``ops`` is a `law.Arithmetic`: `law.PYTHON` for floats, and `running.traced.JAX` for JAX scalars.
"""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

# One real number. As an array it has the shape ().
Scalar: TypeAlias = float | Array

# One truth value, as a comparison of scalars gives it.
Flag: TypeAlias = bool | Array

# Nested tuples of scalars, such as a state.
Record = TypeVar("Record")


def chosen(condition: Flag, first: Record, second: Record) -> Record:
    """``first`` if the ``condition`` holds, and else ``second``, which has the same structure."""
    if isinstance(condition, bool):
        return first if condition else second
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def either(condition: Flag, first: Callable[[], Record], second: Callable[[], Record]) -> Record:
    """`chosen` for records that take time. Plain Python computes only the one that it needs."""
    if isinstance(condition, bool):
        return first() if condition else second()
    return chosen(condition, first(), second())
