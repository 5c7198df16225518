"""Refusing second derivatives where only first ones are right.

A maximum, or the optimum of a programme, is differentiated at the point where it is attained, with
that point held still. That is exact to first order. A second derivative also needs the motion of
the point, so autodiff would return a wrong number for it without a word.
"""

import functools
from typing import NoReturn, TypeVar

import jax

from hdiff_jax._core.exceptions import InputError

T = TypeVar("T")


def first_order_only(name: str, arguments: T) -> T:
    """The ``arguments`` (a pytree of arrays) unchanged, but a second derivative in them raises.

    Pass all that the function ``name`` is differentiated in through one call, before anything else
    is done with it. A mixed derivative in two of the arguments is then refused too.

    >>> def square(x):
    ...     return first_order_only("square", x) ** 2
    >>> float(jax.grad(square)(3.0))
    6.0
    """
    return _once(name, arguments)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _once(name: str, arguments: T) -> T:
    return arguments


def _once_jvp(name: str, primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
    # Only a second differentiation sees what this rule computes.
    return _never(name, primals[0]), tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _never(name: str, arguments: T) -> T:
    return arguments


def _never_jvp(name: str, primals: object, tangents: object) -> NoReturn:
    raise InputError(
        f"{name} has first derivatives only, since they are taken with the worst point held still. "
        "For curvature, take differences of its gradient, or use a quasi-Newton method such as "
        "optax.lbfgs"
    )


# Symbolic zeros keep the arguments that do not move out of the derivative's program.
_once.defjvp(_once_jvp, symbolic_zeros=True)
_never.defjvp(_never_jvp)
