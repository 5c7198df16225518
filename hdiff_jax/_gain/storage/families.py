"""Storage families by name."""

from collections.abc import Callable
from typing import Any

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError

from .base import Storage, is_built_in
from .checks import check_custom, current
from .lyapunov import lyapunov
from .network import network
from .polynomial import polynomial
from .spline import spline

_BUILT_IN: dict[str, Callable[[], Storage]] = {
    "lyapunov": lyapunov,
    "spline": spline,
    "polynomial": polynomial,
    "network": network,
}


def as_storage(storage: Storage | str | None, system: Any, tight: bool = False) -> Storage:
    """The storage function that an argument stands for, as it computes now.

    None is the paper's family at order 2, or the spline for a `System` or if the bound is to be
    ``tight``, and polynomials at other orders.
    """
    if storage is None:
        storage = "spline" if tight or not isinstance(system, Differentiator) else "lyapunov"
        storage = storage if system.order == 2 else "polynomial"
    if isinstance(storage, Storage):
        return current(storage, system)
    if not isinstance(storage, str) or storage not in _BUILT_IN:
        raise InputError(
            f"unknown storage family {storage!r:.60}: use {', '.join(map(repr, _BUILT_IN))}, or a "
            "Storage such as spline() or your own (FILE.py:NAME on the command line)"
        )
    return _BUILT_IN[storage]()


def checked_storage(storage: Storage | str | None, system: Any, tight: bool = False) -> Storage:
    """`as_storage`, with the checks that a user's function needs."""
    storage = as_storage(storage, system, tight)
    if not is_built_in(storage):
        check_custom(storage.complete(system), system)
    return storage


def given_member(storage: Storage | str | None, system: Any) -> Storage:
    """`as_storage` for traceable functions, which cannot fit."""
    storage = as_storage(storage, system)
    if storage.fit is not None:
        raise InputError(
            f"the {storage.name} family must be fitted first, which cannot be traced: pass "
            "estimate_gain(differentiator, storage).storage, or storage.with_params(params)"
        )
    # A user's `complete` may read a global too, so it must not run inside kept code.
    return storage if is_built_in(storage) else storage.complete(system)
