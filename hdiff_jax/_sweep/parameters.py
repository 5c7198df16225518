"""The numbers of a differentiator and a storage function that can be swept, by name."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._differentiator import Differentiator
from .._storage.base import Storage

# A storage function's parameter with one of these names is called "storage.NAME".
_TAKEN = {"d", "L", "alpha1", "alpha2", "alpha3", "alpha4"}
_TAKEN |= {"index", "gamma_hat", "status", "evidence", "converged", "at_bound", "reason"}


def alpha_names(order: int) -> list[str]:
    """``alpha1`` to ``alphaN``."""
    return [f"alpha{i}" for i in range(1, order + 1)]


def _leaves(storage: Storage) -> tuple[list[tuple[str | None, Any]], Any]:
    """Each leaf of the params with its name, which is None unless it can be swept."""
    # Only the lyapunov family fills in a None, with M + 1.
    leaves, structure = jax.tree.flatten_with_path(
        storage.params, is_leaf=lambda x: x is None and storage._positive
    )
    named: list[tuple[str | None, Any]] = []
    for path, leaf in leaves:
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
        name = f"storage.{name}" if name in _TAKEN or name.endswith("_start") else name
        named.append((name if storage.fit is None and np.ndim(leaf) == 0 else None, leaf))
    return named, structure


def parameters_of(diff: Differentiator, storage: Storage) -> dict[str, Any]:
    """d, L, each αᵢ, and the scalars of a family that is not fitted. None is yet to be found."""
    alpha = dict(zip(alpha_names(diff.order), diff.alpha, strict=True))
    scalars = {name: leaf for name, leaf in _leaves(storage)[0] if name is not None}
    # JAX sorts keys, but a table should have them in the order in which the family was written.
    written = list(storage.params) if isinstance(storage.params, dict) else []
    ordered = {name: scalars[name] for name in written if name in scalars}
    return {"d": diff.d, "L": diff.L, **alpha, **ordered, **scalars}


def at_point(
    order: int, family: Storage, values: Mapping[Any, Any]
) -> tuple[Differentiator, Storage]:
    """The differentiator and the storage function with these values, plain or traced."""
    diff = Differentiator(values["d"], [values[name] for name in alpha_names(order)], values["L"])
    leaves, structure = _leaves(family)
    params = structure.unflatten(values.get(name, leaf) for name, leaf in leaves)
    return diff, dataclasses.replace(family, params=params)
