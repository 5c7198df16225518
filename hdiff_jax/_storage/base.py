"""The interface that every storage-function family meets."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .._differentiator import Differentiator, state_scales
from .._errors import InputError
from .._homogeneous.sphere import cube_mesh

Fit = Literal["convex", "descent"] | None

# For each order: the mesh points along a face of the sphere, and the ascents for each lane.
# experiments/check_search.py (order 2) and bench_bracket.py (all orders) test that they suffice.
_SEARCH_SIZE = {2: (48, 5), 3: (48, 80), 4: (16, 128)}

# Rows for each call of a jitted function, when their number varies.
_CHUNK = 1024


class Mesh(NamedTuple):
    """States (patch, m, …, m, n) on half a sphere, to be searched in blocks of ``side`` ≤ m."""

    states: Any
    side: int
    starts: int  # ascents for each lane of each block


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Storage:
    """A storage function V(e), from a family with parameters. It is a pytree of ``params``.

    Args:
        function: ``function(params, differentiator, e)`` returns V at one error vector, in JAX.
            V must be even, positive, continuously differentiable and homogeneous of degree
            2 − d in the differentiator's weights.
        params: any pytree of numbers.
        fit: how `estimate_gain` chooses ``params``. None takes them as they are. ``"convex"``
            finds the best ones by a convex programme, and needs V linear in them.
            ``"descent"`` improves them with optax.
        name: the family's name in results.

    >>> quadratic = Storage(lambda P, diff, e: e @ P @ e, jax.numpy.eye(2), fit="convex")
    >>> float(quadratic(Differentiator(d=0), [3.0, 4.0]))
    25.0
    """

    function: Callable[[Any, Differentiator, Array], Array]
    params: Any = None
    _: dataclasses.KW_ONLY
    fit: Fit = None
    name: str = "custom"

    # Whether all parameters are positive, so that they can be tuned as logarithms.
    _positive: ClassVar[bool] = False
    # Whether a fit may enlarge the family, with `_refined`.
    _grows: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("a Storage needs a function (params, differentiator, e) -> V")
        if self.fit not in (None, "convex", "descent"):
            raise InputError(f"fit must be None, 'convex' or 'descent', got {self.fit!r}")

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def __call__(self, differentiator: Differentiator, e: Any) -> Array:
        """V at one error vector."""
        params = self._completed(differentiator).params
        return self.function(params, differentiator, jax.numpy.asarray(e, float))

    def with_params(self, params: Any) -> Self:
        """The member of this family with exactly these parameters; it is not fitted again."""
        return dataclasses.replace(self, params=params, fit=None)

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, ...]]:
        return (self.params,), (self.function, self.fit, self.name)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: tuple[Any]) -> Self:
        return cls(static[0], children[0], fit=static[1], name=static[2])

    # The built-in families override the methods below.

    def _completed(self, diff: Differentiator) -> Self:
        """This storage function with the defaults that depend on the differentiator filled in."""
        return self

    def _figures(self, diff: Differentiator) -> dict[str, float]:
        """Numbers that describe this member. Raises if the family's own assumptions fail."""
        return {}

    def _started(self, diff: Differentiator, free: tuple[str, ...]) -> Self:
        """The member from which to tune the parameters named in ``free``."""
        return self._completed(diff)

    def _rescaled(self, diff: Differentiator) -> Self:
        """This family with its coordinates scaled for ``diff``, to be fitted again."""
        return self

    def _padded(self) -> Self:
        """The same function, in a shape that it shares with others, to save compilations."""
        return self

    def _mesh(self, diff: Differentiator, fineness: int) -> Mesh:
        """Where a search begins; ``fineness`` multiplies the points along each axis."""
        n = diff.order
        side, starts = _SEARCH_SIZE[n]
        scales = state_scales(diff).reshape((1,) * n + (n,))
        return Mesh(cube_mesh(diff.weights[:n], side * fineness) * scales, side, starts)

    def _basis(self, diff: Differentiator, e: np.ndarray, velocity: np.ndarray) -> tuple[Any, Any]:
        """For a linear family: the matrices that take `_coefficients` to V and V̇ at each state."""
        return in_chunks(functools.partial(_basis_by_autodiff, self, diff), e, velocity)

    def _coefficients(self) -> np.ndarray:
        """The parameters in which a linear family is linear, as one vector."""
        return np.concatenate([np.ravel(x) for x in jax.tree.leaves(self.params)])

    def _with_coefficients(self, coefficients: np.ndarray) -> Self:
        leaves, structure = jax.tree.flatten(self.params)
        pieces = np.split(coefficients, np.cumsum([np.size(x) for x in leaves])[:-1])
        shaped = [piece.reshape(np.shape(x)) for piece, x in zip(pieces, leaves, strict=True)]
        return self.with_params(jax.tree.unflatten(structure, shaped))

    def _refined(self, diff: Differentiator, e: np.ndarray, weights: np.ndarray) -> Self | None:
        """A larger family that helps most at the weighted states, or None if there is none."""
        return None


def in_chunks(function: Callable[..., Any], *arrays: np.ndarray) -> Any:
    """Apply a jitted, batched ``function`` to any number of rows with one compilation."""
    count = len(arrays[0])
    index = np.arange(-(-count // _CHUNK) * _CHUNK).reshape(-1, _CHUNK) % count
    results = [function(*(x[rows] for x in arrays)) for rows in index]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *results)


@jax.jit
def _basis_by_autodiff(storage: Storage, diff: Differentiator, e: Array, velocity: Array) -> Any:
    flat, unravel = ravel_pytree(storage.params)

    def basis(x: Array) -> Array:
        return jax.grad(lambda c: storage.function(unravel(c), diff, x))(flat)

    return jax.vmap(lambda x, v: jax.jvp(basis, (x,), (v,)))(e, velocity)
