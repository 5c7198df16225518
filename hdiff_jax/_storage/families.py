"""Storage families by name."""

import importlib
import os
import runpy
from collections.abc import Callable

from .._differentiator import Differentiator
from .._errors import InputError
from .base import Storage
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


def as_storage(storage: Storage | str | None, diff: Differentiator, tight: bool = False) -> Storage:
    """The storage function that an argument stands for.

    None is the paper's family at order 2, or the spline if the bound is to be ``tight``, and
    polynomials at higher orders.
    """
    if storage is None:
        storage = "polynomial" if diff.order > 2 else "spline" if tight else "lyapunov"
    if isinstance(storage, Storage):
        return storage
    if not isinstance(storage, str) or storage not in _BUILT_IN:
        raise InputError(
            f"unknown storage family {storage!r}: use {', '.join(_BUILT_IN)}, or a Storage of "
            "your own (FILE.py:NAME on the command line)"
        )
    return _BUILT_IN[storage]()


def load_storage(reference: str) -> Storage:
    """Run the user's ``FILE.py:NAME`` or import ``MODULE:NAME``: a Storage, or a maker of one."""
    source, _, name = reference.rpartition(":")
    if source.endswith(".py") and not os.path.isfile(source):
        raise InputError(f"there is no file {source}; --storage takes FILE.py:NAME")
    try:
        if source.endswith(".py"):
            names = runpy.run_path(source)
        else:
            names = vars(importlib.import_module(source))
        found = names.get(name)
        storage = found() if callable(found) and not isinstance(found, Storage) else found
    except Exception as error:
        raise InputError(f"loading {reference} failed: {type(error).__name__}: {error}") from error
    if not isinstance(storage, Storage):
        raise InputError(f"{source} has no Storage called {name!r}; define one, or check the name")
    return storage
