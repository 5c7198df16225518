"""The numbers of a system and a storage function that can be swept, by name.

A differentiator has d, L and alpha1 to alphaN. A `System` and a `Storage` have the scalar leaves of
their params, named by their keys with dots between. The names become columns of a table, so one
that would clash with another column gets the prefix "system." or "storage.".
"""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Literal

import jax
import numpy as np

from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.tracing.static import hidden, named_leaves
from hdiff_jax._core.types import PyTree, Real
from hdiff_jax._gain.storage.base import Storage
from hdiff_jax._gain.systems.kinds import AnySystem

# The column of a swept parameter's starting values, if it is also tuned, ends in this.
START_SUFFIX = "_start"

_RESULT_COLUMNS = {"index", "gamma_hat", "status", "evidence", "converged", "at_bound", "reason"}
# These are reserved at every order, so that a storage function's names do not depend on it.
_DIFFERENTIATOR_COLUMNS = {"d", "L", "alpha1", "alpha2", "alpha3", "alpha4"}


def alpha_names(order: int) -> list[str]:
    """``alpha1`` to ``alphaN``."""
    return [f"alpha{i}" for i in range(1, order + 1)]


def system_parameters(system: AnySystem) -> dict[str, Real]:
    """The system's scalars."""
    if isinstance(system, Differentiator):
        alpha = dict(zip(alpha_names(system.order), system.alpha, strict=True))
        return {"d": system.d, "L": system.L, **alpha}
    return _NamedParams(system.params, "system").scalars()


def parameters_of(system: AnySystem, storage: Storage) -> dict[str, Real | None]:
    """The system's scalars, and then those of a storage function that is not fitted.

    None stands for a parameter that the family fills in at each point, as ã = M + 1.
    """
    of_storage = {} if storage.fit else _storage_params(system, storage).scalars()
    return {**system_parameters(system), **of_storage}


def at_point(
    system: AnySystem, storage: Storage, values: Mapping[str, Real]
) -> tuple[AnySystem, Storage]:
    """The system and the storage function with these values, plain or traced.

    A differentiator needs all of its parameters. Any other that is missing keeps its value.
    """
    changed: AnySystem
    if isinstance(system, Differentiator):
        alpha = [values[name] for name in alpha_names(system.order)]
        changed = Differentiator(values["d"], alpha, values["L"])
    else:
        changed = system.replace(_NamedParams(system.params, "system").with_values(values))
    params = _storage_params(system, storage).with_values({} if storage.fit else values)
    return changed, dataclasses.replace(storage, params=params)


@dataclasses.dataclass(frozen=True)
class _NamedParams:
    """A pytree of params, with a column's name for each leaf.

    Attributes:
        owner: the prefix of a name that clashes.
        taken: the names of the parameters that come before these.
        may_be_unset: whether a None in the params is a parameter that has no value yet.
    """

    params: PyTree
    owner: Literal["system", "storage"]
    taken: Collection[str] = ()
    may_be_unset: bool = False

    def scalars(self) -> dict[str, Real]:
        """The leaves that are one number, or unset."""
        scalars = {name: leaf for name, leaf in self._leaves() if not np.ndim(leaf)}
        # JAX sorts keys, but a table should have them in the order in which they were written.
        written = list(self.params) if isinstance(self.params, dict) else []
        return {name: scalars[name] for name in written if name in scalars} | scalars

    def with_values(self, values: Mapping[str, Real]) -> PyTree:
        """The params, with those `scalars` replaced that have a value."""
        leaves = [
            leaf if np.ndim(leaf) else values.get(name, leaf) for name, leaf in self._leaves()
        ]
        structure = jax.tree.structure(hidden(self.params), is_leaf=self._is_unset)
        return jax.tree.unflatten(structure, leaves)

    def _leaves(self) -> list[tuple[str, PyTree]]:
        leaves = named_leaves(self.params, is_leaf=self._is_unset)
        return [(self._column(name), leaf) for name, leaf in leaves]

    def _is_unset(self, node: PyTree) -> bool:
        return node is None and self.may_be_unset

    def _column(self, name: str) -> str:
        clashes = name in _RESULT_COLUMNS or name in self.taken or name.endswith(START_SUFFIX)
        return f"{self.owner}.{name}" if clashes else name


def _storage_params(system: AnySystem, storage: Storage) -> _NamedParams:
    taken = _DIFFERENTIATOR_COLUMNS
    if not isinstance(system, Differentiator):
        taken = set(system_parameters(system))
    # Of the built-in families only lyapunov fills in a None, and only it is `positive`.
    return _NamedParams(storage.params, "storage", taken, may_be_unset=storage.positive)
