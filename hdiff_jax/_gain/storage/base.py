"""The interface that every family of storage functions meets.

A *family* is a function V(params, system, e), and a *member* is that with given params. `Storage`
stands for both: a fit reads it as a family, and returns the best member.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Protocol, Self, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import KeyPath
from numpy.typing import ArrayLike

from hdiff_jax._core.arguments import one_of
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.homogeneous.sphere import cube_mesh
from hdiff_jax._core.tracing.staging import array_module, by_rows
from hdiff_jax._core.tracing.static import hidden, revealed, static_paths
from hdiff_jax._core.types import Numbers, PyTree
from hdiff_jax._gain.systems.kinds import AnySystem

if TYPE_CHECKING:
    from scipy.sparse import sparray

# V(params, system, e). A user's function may be written for one kind of system only, and no other
# type for the second argument would let a type checker accept that.
StorageFunction: TypeAlias = Callable[[PyTree, Any, Array], Array]
FitMethod: TypeAlias = Literal["convex", "descent"] | None
Matrix: TypeAlias = "Numbers | sparray"

# The part of a `Storage` that JAX does not trace: its function, its fit and its name.
_StaticFields: TypeAlias = tuple[StorageFunction, FitMethod, str]

# A repr shows up to so many parameters, and only counts more.
_MOST_SHOWN = 4


class _SearchSize(NamedTuple):
    side: int  # the mesh's states along each axis of a face of the cube
    ascents: int  # how many of the best states the search climbs from, on each branch


# By order. experiments/check_search.py (order 2) and bench_bracket.py test that they suffice.
_SEARCH_SIZE = {
    1: _SearchSize(side=1, ascents=1),
    2: _SearchSize(side=48, ascents=5),
    3: _SearchSize(side=48, ascents=80),
    4: _SearchSize(side=16, ascents=128),
}


class Homogeneity(Protocol):
    """All that V needs of a system to have the right degree. The settling time gives no more."""

    @property
    def order(self) -> int:
        """n, the number of states."""

    @property
    def state_weights(self) -> np.ndarray:
        """The weights r, shaped (n,)."""

    @property
    def degree(self) -> float:
        """d."""

    @property
    def p(self) -> float:
        """The exponent of the gain. V has the degree p − d."""

    @property
    def scales(self) -> np.ndarray:
        """A typical state, shaped (n,). The entries of e/scales are of one size."""


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Storage:
    """A storage function V(e), from a family with parameters. It is a pytree of ``params``.

    A subclass can do more: state its assumptions (`check`), bring a `mesh`, or `grow`. Every method
    has a default, and the built-in families use these same methods. In all of them ``system`` is a
    `Differentiator` or a `System` with n states. Under ``jit`` and ``vmap`` their arrays are
    traced, so no shape may depend on a value. Keep a subclass's data in ``params``, since JAX
    rebuilds it from the four arguments below.

    Args:
        function: ``function(params, system, e)`` returns V at one state e, shaped (n,), in JAX. V
            must be even, positive, continuously differentiable and homogeneous of degree 2 − d
            (p − d for an Lp gain) in the system's weights.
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

    function: StorageFunction
    params: PyTree = None
    _: dataclasses.KW_ONLY
    fit: FitMethod = None
    name: str = "custom"

    positive: ClassVar[bool] = False
    """Whether all parameters must be positive. They are then tuned as logarithms."""

    # Where the leaves of params are that are no numbers. Each instance sets its own.
    _static_paths: ClassVar[frozenset[KeyPath]] = frozenset()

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
        shown = self.params if count <= _MOST_SHOWN else f"<{count} numbers>"
        return f"Storage(name={self.name!r}, params={shown}, fit={self.fit!r})"

    def __call__(self, differentiator: AnySystem, e: ArrayLike) -> Array:
        """V at one state e, shaped (n,), of a `Differentiator` or a `System`."""
        params = self.complete(differentiator).params
        return self.function(params, differentiator, jax.numpy.asarray(e, float))

    @property
    def numbers(self) -> PyTree:
        """``params`` with only its numbers as leaves, for optax. `with_params` takes it back."""
        return hidden(self.params, self._static_paths)

    def with_params(self, params: PyTree) -> Self:
        """The member of this family with exactly these parameters; it is not fitted again."""
        return dataclasses.replace(self, params=params, fit=None)

    def tree_flatten(self) -> tuple[tuple[PyTree], _StaticFields]:
        return (self.numbers,), (self.function, self.fit, self.name)

    @classmethod
    def tree_unflatten(cls, static: _StaticFields, children: tuple[PyTree]) -> Self:
        function, fit, name = static
        params, paths = revealed(children[0])
        new = cls(function, params, fit=fit, name=name)
        # JAX also unflattens placeholders, which must not be taken for static leaves.
        vars(new).update(_static_paths=paths)
        return new

    # What any family may override.

    def complete(self, system: AnySystem) -> Self:
        """This member, with any defaults that depend on the system filled in.

        It is called before V is evaluated, and must leave a complete member as it is.
        """
        return self

    def start(self, system: AnySystem, free: tuple[str, ...] = ()) -> Self:
        """The member from which to fit this family, or to tune the parameters named in ``free``."""
        return self.complete(system)

    def check(self, system: AnySystem) -> dict[str, float]:
        """Raise `InputError` if an assumption fails, or return figures for a result's ``details``.

        It always gets plain numbers.
        """
        return {}

    def mesh(self, system: AnySystem, fineness: int) -> tuple[Numbers, int]:
        """Where the search for the worst state begins. Put states wherever V has detail.

        Args:
            fineness: a factor on the states along each axis. The usual search asks for 1.

        Returns:
            States that cover half a sphere, and the number of ascents to start from the best of
            them. The states are shaped (patches, m, …, m, n): each patch is a grid with n − 1 axes.
            A large mesh is searched in blocks (96 states of a patch at order 2), and each block
            gets that many ascents on every branch of the inputs.
        """
        n = system.order
        size = _SEARCH_SIZE[n]
        scales = system.scales.reshape((1,) * n + (n,))
        return cube_mesh(system.state_weights, size.side * fineness) * scales, size.ascents

    def padded(self) -> Self:
        """The same V, with params in a shape that members of other sizes share.

        JAX compiles once for each shape, so this spares a family that grows its compilations.
        """
        return self

    # What a family with fit="convex" may override. Its V is linear in the `coefficients`.

    @property
    def coefficients(self) -> Numbers:
        """The parameters in which V is linear, as one vector. By default they are all of them."""
        xp = array_module(self)
        return xp.concatenate([xp.ravel(x) for x in jax.tree.leaves(self)])

    def with_coefficients(self, coefficients: Numbers) -> Self:
        """The member with these `coefficients`. Override both, or neither."""
        leaves, structure = jax.tree.flatten(self.numbers)
        ends = np.cumsum([np.size(x) for x in leaves])
        pieces = array_module(coefficients).split(coefficients, ends[:-1])
        shaped = [piece.reshape(np.shape(x)) for piece, x in zip(pieces, leaves, strict=True)]
        return self.with_params(jax.tree.unflatten(structure, shaped))

    def basis(self, system: AnySystem, e: Numbers, velocity: Numbers) -> tuple[Matrix, Matrix]:
        """The matrices that take the `coefficients` to V, and to V̇ = ∇V·velocity.

        ``e`` and ``velocity`` are shaped (states, n). Both matrices are (states, coefficients),
        and may be sparse. The default differentiates ``function`` in all of the params.
        """
        return by_rows(_basis_by_autodiff, (self, system), e, velocity)

    def slopes(self, system: AnySystem, e: Numbers) -> tuple[Numbers, Numbers | None]:
        """The map from the `coefficients` to the slopes ∂ᵢV·scalesᵢ, at states e, (states, n).

        This is what the programme reads. The default takes it from `basis`. Override it if only a
        few coefficients matter at each state, which makes a fit much faster.

        Returns:
            The weight of each term in each slope, shaped (states, n, terms), and the number of
            each term's coefficient, shaped (states, terms). If there is a term for each
            coefficient, the second is None.
        """
        _, rates = self.basis(system, *along_axes(system, e))
        dense = rates.toarray() if hasattr(rates, "toarray") else rates
        return dense.reshape(*e.shape, -1), None

    def adapt(self, system: AnySystem, e: Numbers, weights: Numbers) -> Self:
        """A family with params of the same shape, which serves the weighted states better.

        It is called on the best member so far. ``e`` holds the programme's states, (states, n).
        ``weights``, (states,), holds their duals, which are large along the worst orbit.
        """
        return self

    def grow(self, system: AnySystem, e: Numbers, weights: Numbers) -> Self | None:
        """A larger family that helps most at the weighted states, or None if there is none.

        The arguments are those of `adapt`. A fit goes on with it while the bound still falls.
        """
        return None

    def sized_for(self, system: AnySystem, rtol: float) -> Self:
        """A family that is likely to meet ``rtol``. A traced fit starts here, and grows once."""
        return self


def along_axes(system: Homogeneity, e: Numbers) -> tuple[Numbers, Numbers]:
    """States and velocities, both (states·n, n), at which V̇ is each slope ∂ᵢV·scalesᵢ at e."""
    axes = np.tile(np.eye(system.order), (len(e), 1))
    return e.repeat(system.order, axis=0), axes * system.scales[None]


def grows(storage: Storage) -> bool:
    """Whether a fit may enlarge the family."""
    return type(storage).grow is not Storage.grow


def adapts(storage: Storage) -> bool:
    """Whether a fit may reshape the family."""
    return type(storage).adapt is not Storage.adapt


def is_built_in(storage: Storage) -> bool:
    """Whether class and function are ours, and so need neither checks nor a record of the code."""
    modules = type(storage).__module__, str(getattr(storage.function, "__module__", None))
    are_ours = all(module.startswith(f"{__package__}.") for module in modules)
    return are_ours and type(storage) is not Storage


def storage_slopes(storage: Storage, system: AnySystem, x: Array) -> tuple[Array, Array]:
    """V, shaped (…), and ∇V, shaped (…, n), at states x shaped (…, n)."""
    at = jax.value_and_grad(lambda x: storage.function(storage.params, system, x))
    value, slope = jax.vmap(at)(x.reshape(-1, system.order))
    return value.reshape(x.shape[:-1]), slope.reshape(x.shape)


@jax.jit
def _basis_by_autodiff(
    storage: Storage, system: AnySystem, e: Array, velocity: Array
) -> tuple[Array, Array]:
    """`Storage.basis`. As V is linear in the coefficients, its gradient in them is the basis."""
    coefficients, member_with = ravel_pytree(storage)

    def basis(x: Array) -> Array:
        return jax.grad(lambda c: storage.function(member_with(c).params, system, x))(coefficients)

    return jax.vmap(lambda x, v: jax.jvp(basis, (x,), (v,)))(e, velocity)
