"""The interface that every storage-function family meets."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Self

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import KeyPath

from hdiff_jax._core.arguments import one_of
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.homogeneous.sphere import cube_mesh
from hdiff_jax._core.tracing.staging import array_module, by_rows
from hdiff_jax._core.tracing.static import hidden, revealed, static_paths
from hdiff_jax._core.types import Numbers

Fit = Literal["convex", "descent"] | None

# For each order: the mesh points along a face of the sphere, and the ascents on each branch.
# experiments/check_search.py (order 2) and bench_bracket.py (all orders) test that they suffice.
_SEARCH_SIZE = {1: (1, 1), 2: (48, 5), 3: (48, 80), 4: (16, 128)}


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Storage:
    """A storage function V(e), from a family with parameters. It is a pytree of ``params``.

    A subclass can do more: state its assumptions (`check`), bring a `mesh`, or `grow`. The
    built-in families use these same methods. ``system`` is a `Differentiator` or a `System`.

    Args:
        function: ``function(params, system, e)`` returns V at one state, in JAX. V must be even,
            positive, continuously differentiable and homogeneous of degree 2 − d (p − d for an
            Lp gain) in the system's weights.
        params: any pytree, such as an Equinox model. Its numbers are the parameters, and its
            other leaves are kept as they are.
        fit: how `estimate_gain` chooses ``params``. None takes them as they are. ``"convex"``
            finds the best ones by a convex programme, and needs V linear in them.
            ``"descent"`` improves them with optax.
        name: the family's name in results.

    >>> from hdiff_jax import Differentiator
    >>> quadratic = Storage(lambda P, system, e: e @ P @ e, jax.numpy.eye(2), fit="convex")
    >>> float(quadratic(Differentiator(d=0), [3.0, 4.0]))
    25.0
    """

    function: Callable[[Any, Any, Array], Array]
    params: Any = None
    _: dataclasses.KW_ONLY
    fit: Fit = None
    name: str = "custom"

    positive: ClassVar[bool] = False
    """Whether all parameters must be positive. They are then tuned as logarithms."""

    _static_paths: ClassVar[frozenset[KeyPath]] = frozenset()  # each member finds its own

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("a Storage needs a function (params, differentiator, e) -> V")
        one_of("fit", self.fit, ("convex", "descent", None))
        params, _ = revealed(self.params)
        vars(self).update(params=params, _static_paths=static_paths(params))

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def __repr__(self) -> str:
        count = sum(map(np.size, jax.tree.leaves(self)))
        shown = self.params if count <= 4 else f"<{count} numbers>"
        return f"Storage(name={self.name!r}, params={shown}, fit={self.fit!r})"

    def __call__(self, differentiator: Any, e: Any) -> Array:
        """V at one state."""
        params = self.complete(differentiator).params
        return self.function(params, differentiator, jax.numpy.asarray(e, float))

    @property
    def numbers(self) -> Any:
        """``params`` with only its numbers as leaves, for optax. `with_params` takes it back."""
        return hidden(self.params, self._static_paths)

    def with_params(self, params: Any) -> Self:
        """The member of this family with exactly these parameters; it is not fitted again."""
        return dataclasses.replace(self, params=params, fit=None)

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, ...]]:
        return (self.numbers,), (self.function, self.fit, self.name)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: tuple[Any]) -> Self:
        params, paths = revealed(children[0])
        new = cls(static[0], params, fit=static[1], name=static[2])
        # JAX also unflattens placeholders, which must not be taken for static leaves.
        vars(new).update(_static_paths=paths)
        return new

    def complete(self, system: Any) -> Self:
        """This member, with any defaults that depend on the system filled in. It may be traced."""
        return self

    def start(self, system: Any, free: tuple[str, ...] = ()) -> Self:
        """The member from which to fit this family, or to tune the parameters in ``free``."""
        return self.complete(system)

    def check(self, system: Any) -> dict[str, float]:
        """Raise `InputError` if an assumption fails, or return figures for a result's details."""
        return {}

    def mesh(self, system: Any, fineness: int) -> tuple[Any, int]:
        """States on half a sphere, shaped (patch, m, …, m, n), and the ascents to start on them.

        ``fineness`` multiplies the points along each axis. A large mesh is searched in blocks
        (96 states of a patch at order 2), each with that many ascents on every branch.
        """
        n = system.order
        side, starts = _SEARCH_SIZE[n]
        scales = system.scales.reshape((1,) * n + (n,))
        return cube_mesh(system.state_weights, side * fineness) * scales, starts

    def padded(self) -> Self:
        """The same function in a shape that it shares with others, to save compilations."""
        return self

    # The rest is for families with fit="convex".

    @property
    def coefficients(self) -> Numbers:
        """The parameters in which V is linear, as one vector."""
        xp = array_module(self)
        return xp.concatenate([xp.ravel(x) for x in jax.tree.leaves(self)])

    def with_coefficients(self, coefficients: Numbers) -> Self:
        """The member with these `coefficients`."""
        leaves, structure = jax.tree.flatten(self.numbers)
        ends = np.cumsum([np.size(x) for x in leaves])
        pieces = array_module(coefficients).split(coefficients, ends[:-1])
        shaped = [piece.reshape(np.shape(x)) for piece, x in zip(pieces, leaves, strict=True)]
        return self.with_params(jax.tree.unflatten(structure, shaped))

    def basis(self, system: Any, e: Numbers, velocity: Numbers) -> tuple[Any, Any]:
        """The matrices, dense or sparse, that take `coefficients` to V and V̇ at each row."""
        return by_rows(_basis_by_autodiff, (self, system), e, velocity)

    def slopes(self, system: Any, e: Numbers) -> tuple[Numbers, Numbers | None]:
        """The map from `coefficients` to ∂ᵢV·scalesᵢ at each state, by default from `basis`.

        It is weights shaped (states, n, terms), and None if there is a term for each coefficient.
        A local basis has few terms, and gives the index (states, terms) of their coefficients.
        """
        rates = self.basis(system, *along_axes(system, e))[1]
        dense = rates.toarray() if hasattr(rates, "toarray") else rates
        return dense.reshape(*e.shape, -1), None

    def adapt(self, system: Any, e: Numbers, weights: Numbers) -> Self:
        """A family of the same shape that serves the weighted states better."""
        return self

    def sized_for(self, system: Any, rtol: float) -> Self:
        """A family that is likely to meet ``rtol``. A traced fit starts here, and grows once."""
        return self

    def grow(self, system: Any, e: Numbers, weights: Numbers) -> Self | None:
        """A larger family that helps most at the weighted states, or None if there is none."""
        return None


def along_axes(system: Any, e: Numbers) -> tuple[Numbers, Numbers]:
    """Each state n times, and with it the velocities along the n scaled axes."""
    axes = np.tile(np.eye(system.order), (len(e), 1))
    return e.repeat(system.order, axis=0), axes * system.scales[None]


def grows(storage: Storage) -> bool:
    """Whether a fit may enlarge the family."""
    return type(storage).grow is not Storage.grow


def adapts(storage: Storage) -> bool:
    """Whether a fit may reshape the family."""
    return type(storage).adapt is not Storage.adapt


def is_built_in(storage: Storage) -> bool:
    """Whether the function is ours, and so needs neither checks nor a record of its code."""
    modules = type(storage).__module__, str(getattr(storage.function, "__module__", None))
    return type(storage) is not Storage and all(x.startswith(f"{__package__}.") for x in modules)


def storage_slopes(storage: Storage, system: Any, x: Array) -> tuple[Array, Array]:
    """V and ∇V at states (…, n)."""
    at = jax.value_and_grad(lambda x: storage.function(storage.params, system, x))
    value, slope = jax.vmap(at)(x.reshape(-1, system.order))
    return value.reshape(x.shape[:-1]), slope.reshape(x.shape)


@jax.jit
def _basis_by_autodiff(storage: Storage, system: Any, e: Array, velocity: Array) -> Any:
    flat, unravel = ravel_pytree(storage)

    def basis(x: Array) -> Array:
        return jax.grad(lambda c: storage.function(unravel(c).params, system, x))(flat)

    return jax.vmap(lambda x, v: jax.jvp(basis, (x,), (v,)))(e, velocity)
