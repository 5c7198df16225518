"""Parameters with leaves that are not numbers, such as the activation of an Equinox network.

JAX can trace numbers only. So when a `Storage` or a `System` is flattened, each other leaf of its
``params`` is *hidden* in a node without children, and it is *revealed* again on unflattening.
"""

import dataclasses
import numbers
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.tree_util import GetAttrKey, KeyPath, keystr

from hdiff_jax._core.types import PyTree

T = TypeVar("T")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Static:
    """A value as part of a pytree's structure. One without a hash is equal only to itself."""

    value: object

    @property
    def _identity(self) -> tuple[type, object]:
        try:
            hash(self.value)
        except TypeError:
            return type(self.value), id(self.value)
        return type(self.value), self.value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


def static_paths(tree: object) -> frozenset[KeyPath]:
    """Where the leaves are that cannot be traced as real numbers."""
    leaves = jax.tree.leaves_with_path(tree)
    return frozenset(path for path, leaf in leaves if _is_static(path, leaf))


def _is_static(path: KeyPath, leaf: object) -> bool:
    if isinstance(leaf, bool):
        # As an attribute of a model it is a switch, such as ``inference``, that an ``if`` reads.
        return bool(path) and isinstance(path[-1], GetAttrKey)
    if isinstance(leaf, jax.Array):
        return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return not isinstance(leaf, numbers.Number | np.generic) and not hasattr(leaf, "__array__")


def hidden(tree: T, paths: frozenset[KeyPath] | None = None) -> T:
    """The tree with only its numbers as leaves.

    JAX flattens trees of placeholders too, in which a leaf does not show what it stands for. So a
    pytree class keeps the ``paths`` that it found when it was made.
    """
    paths = static_paths(tree) if paths is None else paths
    if not paths:
        return tree
    return jax.tree.map_with_path(lambda path, x: Static(x) if path in paths else x, tree)


def revealed(tree: T) -> tuple[T, frozenset[KeyPath]]:
    """The inverse of `hidden`, and the paths that were hidden."""
    leaves, structure = jax.tree.flatten_with_path(tree, lambda x: isinstance(x, Static))
    paths = frozenset(path for path, x in leaves if isinstance(x, Static))
    if not paths:
        return tree, paths
    values = [x.value if path in paths else x for path, x in leaves]
    return jax.tree.unflatten(structure, values), paths


def named_leaves(
    tree: PyTree, bare: str = "params", is_leaf: Callable[[object], bool] | None = None
) -> list[tuple[str, PyTree]]:
    """Each leaf with the keys that lead to it, joined by dots; ``bare`` if there are none."""
    leaves = jax.tree.leaves_with_path(hidden(tree), is_leaf)
    return [(keystr(path, simple=True, separator=".") or bare, x) for path, x in leaves]
