"""The `Storage` that the argument ``storage`` of a public function stands for."""

from collections.abc import Callable

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._gain.systems.kinds import AnySystem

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


def as_storage(storage: Storage | str | None, system: AnySystem, tight: bool = False) -> Storage:
    """The family with this name, a user's own as it computes at this moment, or the default.

    ``tight`` asks for a default that can reach the true gain.
    """
    if storage is None:
        storage = _default_family(system, tight)
    if isinstance(storage, Storage):
        return current(storage, system)
    if not isinstance(storage, str) or storage not in _BUILT_IN:
        raise InputError(
            f"unknown storage family {storage!r:.60}: use {', '.join(map(repr, _BUILT_IN))}, or a "
            "Storage such as spline() or your own (FILE.py:NAME on the command line)"
        )
    return _BUILT_IN[storage]()


def checked_storage(
    storage: Storage | str | None, system: AnySystem, tight: bool = False
) -> Storage:
    """`as_storage`, with the checks that a user's function needs."""
    storage = as_storage(storage, system, tight)
    if not is_built_in(storage):
        check_custom(storage.complete(system), system)
    return storage


def given_member(storage: Storage | str | None, system: AnySystem) -> Storage:
    """`as_storage` for traceable functions, which cannot fit."""
    storage = as_storage(storage, system)
    if storage.fit is not None:
        raise InputError(
            f"the {storage.name} family must be fitted first, which cannot be traced: pass "
            "estimate_gain(differentiator, storage).storage, or storage.with_params(params)"
        )
    # A user's `complete` may read a global too, so it must run before any compiled code.
    return storage if is_built_in(storage) else storage.complete(system)


def _default_family(system: AnySystem, tight: bool) -> str:
    if system.order != 2:
        return "polynomial"
    if isinstance(system, Differentiator) and not tight:
        return "lyapunov"
    return "spline"
