"""The homogeneous differentiator: weights, gains and error dynamics, for any order."""

import dataclasses
from collections.abc import Sequence
from types import ModuleType
from typing import ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hdiff_jax._core.homogeneous.algebra import signed_power

from . import defaults
from .arguments import finite, instance, positive, whole
from .exceptions import InputError
from .precision import is_traced
from .types import Numbers, Real

# One number for each state.
Gains: TypeAlias = Sequence[Real] | Numbers


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Differentiator:
    """A homogeneous differentiator of order n, degree ``d`` and gains kᵢ = αᵢ·Lⁱ.

    With weights rᵢ = 1 − (n − i)·d and the measurement f, it is::

        ẋᵢ = −kᵢ ⌈x₁ − f⌋^(rᵢ₊₁/r₁) + xᵢ₊₁,    xₙ₊₁ = 0,

    and xᵢ estimates the (i − 1)-th derivative. It is an immutable pytree of ``d``, ``alpha``
    and ``L``. Plain numbers are checked here; traced ones come back from the gain as a status.

    Args:
        d: the degree, from −1 (Levant's) through 0 (linear) up to, not including, 1/(n − 1).
        alpha: the n unscaled gains. The default depends on ``order``.
        L: the gain scaling.
        order: n. The default is the length of ``alpha``, or 2.

    >>> Differentiator(d=-0.5, alpha=(3, 2), L=2).gains.tolist()
    [6.0, 8.0]
    """

    # These are the types of plain parameters. Under jit, vmap or grad each is a traced array.
    d: float
    alpha: np.ndarray  # (n,)
    L: float

    def __init__(
        self,
        d: Real = defaults.DEGREE,
        alpha: Gains | None = None,
        L: Real = 1.0,
        *,
        order: int | None = None,
    ) -> None:
        if alpha is None:
            alpha = _default_alpha(order)
        alpha = jnp.asarray(alpha) if is_traced(alpha) else _checked_alpha(alpha)
        if order is not None and order != len(alpha):
            raise InputError(f"order {order} needs {order} values in alpha, got {len(alpha)}")
        d = d if is_traced(d) else _checked_degree(d, len(alpha))
        L = L if is_traced(L) else positive("L", L)
        self.__dict__.update(d=d, alpha=alpha, L=L)
        if not is_traced((alpha, L)):
            with np.errstate(over="ignore", under="ignore"):
                for i, gain in enumerate(self.gains, start=1):
                    positive(f"the gain k{i} = alpha{i}·L^{i}", gain)

    @property
    def order(self) -> int:
        """n: the number of states, which estimate the signal and n − 1 derivatives."""
        return int(self.alpha.shape[-1])

    @property
    def gains(self) -> np.ndarray:
        """k₁ … kₙ, as a NumPy array unless the parameters are JAX arrays."""
        return self.alpha * self.L ** np.arange(1.0, self.order + 1)

    @property
    def weights(self) -> np.ndarray:
        """r₁ … rₙ₊₁. The noise has the weight r₁, the disturbance rₙ₊₁, and time −d."""
        return 1 - np.arange(self.order - 1.0, -2, -1) * self.d

    # What it shares with a `System`, for storage families that serve both.

    p: ClassVar[float] = 2.0

    @property
    def degree(self) -> float:
        """d."""
        return self.d

    @property
    def state_weights(self) -> np.ndarray:
        """r₁ … rₙ."""
        return self.weights[:-1]

    @property
    def input_weights(self) -> np.ndarray:
        """r₁ and rₙ₊₁, for the noise and the disturbance."""
        return self.weights[:: self.order]

    @property
    def scales(self) -> np.ndarray:
        """(1, k₁, …, kₙ₋₁). In z = e/scales, a constant disturbance comes to rest on a diagonal."""
        xp: ModuleType = jnp if isinstance(self.gains, Array) else np
        return xp.concatenate([xp.ones(1), self.gains[:-1]])

    def replace(
        self, *, d: Real | None = None, alpha: Gains | None = None, L: Real | None = None
    ) -> Self:
        """A copy with some parameters changed."""
        return type(self)(
            self.d if d is None else d,
            self.alpha if alpha is None else alpha,
            self.L if L is None else L,
        )

    def error_dynamics(
        self, e: ArrayLike, noise: ArrayLike = 0.0, disturbance: ArrayLike = 0.0
    ) -> Array:
        """ė for the errors eᵢ = xᵢ − f₀^(i−1), the measurement f₀ − ν and δ = −f₀^(n)."""
        e = jnp.asarray(e, float)
        r = self.weights
        chain = jnp.append(e[1:], jnp.asarray(disturbance, e.dtype))
        return chain - self.gains * signed_power(e[0] + noise, r[1:] / r[0])

    def __repr__(self) -> str:
        alpha = tuple(self.alpha.tolist()) if isinstance(self.alpha, np.ndarray) else self.alpha
        return f"Differentiator(d={self.d}, alpha={alpha}, L={self.L})"

    def tree_flatten(self) -> tuple[tuple[float, np.ndarray, float], None]:
        return (self.d, self.alpha, self.L), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[float, np.ndarray, float]) -> Self:
        # JAX also unflattens placeholders and gradients, so nothing is checked.
        new = object.__new__(cls)
        new.__dict__.update(zip(("d", "alpha", "L"), leaves, strict=True))
        return new


def differentiator_of(holder: object, expected: str = "a Differentiator") -> Differentiator:
    """A differentiator, or the one that a design or a result holds."""
    holder = getattr(holder, "design", holder)
    if getattr(holder, "filter_order", 0):
        raise InputError("a filtering differentiator is not analysed; it can only be run")
    return instance(getattr(holder, "differentiator", holder), Differentiator, expected)


def _default_alpha(order: int | None) -> tuple[float, ...]:
    known = defaults.ALPHA
    order = 2 if order is None else order
    return known[whole("without alpha, order", order, min(known), max(known))]


def _checked_alpha(alpha: Gains) -> np.ndarray:
    if isinstance(alpha, str) or np.asarray(alpha, dtype=object).ndim != 1 or len(alpha) < 2:
        raise InputError(f"alpha must hold one gain for each state, at least two; got {alpha!r}")
    values = np.array([positive(f"alpha{i}", a) for i, a in enumerate(alpha, start=1)])
    values.flags.writeable = False
    return values


def _checked_degree(d: Real, order: int) -> float:
    d = finite("d", d)
    if d < -1:
        raise InputError(f"d = {d:g} is out of range: it cannot be below -1 (super-twisting)")
    if d * (order - 1) >= 1:
        raise InputError(
            f"d = {d:g} is out of range: at order {order} the weight r1 = 1 - (n - 1)·d is "
            f"positive only for d < 1/(n - 1) = {1 / (order - 1):g}"
        )
    return d
