"""The numbers of a system and a storage function that can be swept, by name."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.precision import named_leaves
from hdiff_jax._core.tracing.static import hidden
from hdiff_jax._gain.storage.base import Storage

# A parameter with the name of one of these, or of an earlier parameter, is called "system.NAME"
# or "storage.NAME".
_COLUMNS = {"index", "gamma_hat", "status", "evidence", "converged", "at_bound", "reason"}
_DIFFERENTIATOR = {"d", "L", "alpha1", "alpha2", "alpha3", "alpha4"}


def alpha_names(order: int) -> list[str]:
    """``alpha1`` to ``alphaN``."""
    return [f"alpha{i}" for i in range(1, order + 1)]


def _leaves(owner: Any, taken: Any = ()) -> tuple[list[tuple[str | None, Any]], Any]:
    """Each leaf of the ``owner``'s params with its name, which is None unless it can be swept."""
    kind = "storage" if isinstance(owner, Storage) else "system"
    # Only the lyapunov family fills in a None, with M + 1.
    options: Any = {"is_leaf": lambda x: x is None and kind == "storage" and owner.positive}
    named: list[tuple[str | None, Any]] = []
    for name, leaf in named_leaves(owner.params, **options):
        if name in _COLUMNS or name in taken or name.endswith("_start"):
            name = f"{kind}.{name}"
        named.append(
            (name if not getattr(owner, "fit", None) and not np.ndim(leaf) else None, leaf)
        )
    return named, jax.tree.structure(hidden(owner.params), **options)


def _scalars(owner: Any, taken: Any = ()) -> dict[str, Any]:
    scalars = {name: leaf for name, leaf in _leaves(owner, taken)[0] if name is not None}
    # JAX sorts keys, but a table should have them in the order in which they were written.
    written = list(owner.params) if isinstance(owner.params, dict) else []
    return {name: scalars[name] for name in written if name in scalars} | scalars


def _params(owner: Any, values: Mapping[Any, Any], taken: Any = ()) -> Any:
    leaves, structure = _leaves(owner, taken)
    return structure.unflatten(values.get(name, leaf) for name, leaf in leaves)


def own_parameters(system: Any) -> dict[str, Any]:
    """The system's scalars."""
    if not isinstance(system, Differentiator):
        return _scalars(system)
    alpha = dict(zip(alpha_names(system.order), system.alpha, strict=True))
    return {"d": system.d, "L": system.L, **alpha}


def parameters_of(system: Any, storage: Storage) -> dict[str, Any]:
    """The system's scalars, and those of a family that is not fitted. None is yet to be found."""
    own = own_parameters(system)
    return own | _scalars(storage, _DIFFERENTIATOR if isinstance(system, Differentiator) else own)


def at_point(system: Any, family: Storage, values: Mapping[Any, Any]) -> tuple[Any, Storage]:
    """The system and the storage function with these values, plain or traced."""
    taken: Any = _DIFFERENTIATOR
    if isinstance(system, Differentiator):
        alpha = [values[name] for name in alpha_names(system.order)]
        system = Differentiator(values["d"], alpha, values["L"])
    else:
        system, taken = system.replace(_params(system, values)), _scalars(system)
    return system, dataclasses.replace(family, params=_params(family, values, taken))
