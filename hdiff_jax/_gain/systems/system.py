"""Any homogeneous system, as its user describes it."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Self, cast

import jax
import numpy as np
from jax.tree_util import KeyPath

from hdiff_jax._core.arguments import finite, within
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import as_plain, is_traced
from hdiff_jax._core.tracing.static import hidden, revealed, static_paths
from hdiff_jax._core.tracing.user_code import Keyed, keyed

from . import checks
from .cusps import Cusp, find_cusps, why_unreadable

Function = Callable[[Any, jax.Array, jax.Array], Any]

# The search covers the sphere of the states, and a grid of the inputs at each of its points.
MAX_STATES, MAX_INPUTS = 3, 2
_FUNCTIONS = ("dynamics", "output", "cusps")
_STATIC = (*_FUNCTIONS, "p", "found_cusps", "why_no_gain")


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class System:
    """ẋ = dynamics(params, x, u) and y = output(params, x, u), homogeneous and odd in (x, u).

    Its gain is the least γ with ∫Σ|yᵢ|^(p/rᵢ) ≤ γᵖ ∫Σ|uᵢ|^(p/rᵢ) + a constant, for all inputs.
    It is an immutable pytree. Make it outside ``jit``, ``vmap`` and ``grad``, as that checks it,
    and use `replace` inside them.

    A sliding-mode system has a jump (rᵢ + d = 0) or an input of weight 0. It has no gain, but it
    has a `settling_time`, in which the output and ``p`` play no part.

    Args:
        dynamics, output: JAX functions of the parameters, the vector of one to three states, and
            the vector of one or two inputs. Each returns a vector. The default output is the state.
        params: any pytree, such as an Equinox model. `tune` and `sweep` name its numbers by their
            keys, and its other leaves are kept as they are.
        state_weights, input_weights, output_weights: the weights r. An input's may be 0, and the
            others are positive.
        degree: d. Dilating x and u by κ multiplies ẋᵢ by κ^(rᵢ + d), and yᵢ by κ^rᵢ.
        p: the exponent of the Lp gain. For a gain to exist, it must exceed every rᵢ + d.
        cusps: a function like ``output``, whose entries vanish where the system is not smooth in
            x or u. The search looks closely there. By default they are read from the traced
            program: the arguments of `signed_power`, ``abs``, ``sign``, ``maximum`` and the like.
            A program with an operation that cannot be read, such as a loop, must name them.

    Attributes:
        scales: a typical state, with a first entry of 1. The search and the storage families work
            in x/scales. `replace` keeps it.
        why_no_gain: the reason why no gain is computed for it, or None.

    >>> from hdiff_jax import estimate_gain, signed_power
    >>> system = System(
    ...     lambda k, x, u: -k * signed_power(x, 0.5) + u, lambda k, x, u: x, 2.0,
    ...     state_weights=[1], input_weights=[0.5], output_weights=[1], degree=-0.5,
    ... )
    >>> round(estimate_gain(system).gamma_hat, 2)
    0.25
    """

    dynamics: Function
    output: Function
    p: float
    cusps: Function | None
    found_cusps: tuple[tuple[Cusp, ...], ...]  # for each input
    why_no_gain: str | None
    _static_paths: frozenset[KeyPath]  # of the leaves of params that are not numbers
    params: Any
    state_weights: Any
    input_weights: Any
    output_weights: Any
    degree: Any
    scales: Any
    input_scales: Any
    unit: Any  # the mean cost on the sphere of the scaled states

    def __init__(
        self,
        dynamics: Function,
        output: Function | None = None,
        params: Any = None,
        *,
        state_weights: Any,
        input_weights: Any,
        output_weights: Any = None,
        degree: float,
        p: float = 2.0,
        cusps: Function | None = None,
    ) -> None:
        if is_traced((params, state_weights, input_weights, output_weights, degree, p)):
            raise InputError(
                "make the System outside jit, vmap and grad, and call system.replace(params) inside"
            )
        r = _weights("state_weights", state_weights, MAX_STATES)
        inputs = _weights("input_weights", input_weights, MAX_INPUTS, zero=True)
        if output is None:
            output, output_weights = _state, r if output_weights is None else output_weights
        elif output_weights is None:
            raise InputError("an output needs output_weights, one for each of its entries")
        fields = vars(self)
        fields.update(dynamics=dynamics, output=output, p=within("p", p, 1, 64), cusps=cusps)
        fields.update(state_weights=r, input_weights=inputs, degree=finite("degree", degree))
        fields.update(output_weights=_weights("output_weights", output_weights, 64))
        fields.update(_static_paths=static_paths(params))
        fields.update(params=_checked_params(params), found_cusps=((),) * len(inputs))
        fields.update(scales=np.ones(len(r)), input_scales=np.ones(len(inputs)), unit=1.0)
        fields.update(why_no_gain=None)
        with _evaluating():
            self._read_functions()
            fields.update(checks.balance(self))
            self._find_cusps()

    def _read_functions(self) -> None:
        """Check the functions, and key compiled code on what they compute now."""
        checks.check_form(self)
        digest = checks.digest(self)
        for name in _FUNCTIONS:
            if (function := getattr(self, name)) is not None:
                vars(self)[name] = keyed(function, digest)
        checks.check_symmetries(self)

    def _find_cusps(self) -> None:
        # A system that cannot be searched can still be made: only its gain is refused.
        vars(self).update(why_no_gain=checks.why_no_gain(self) or why_unreadable(self))
        if self.why_no_gain is None:
            vars(self).update(found_cusps=find_cusps(self))

    @property
    def _digest(self) -> str:
        """What the functions computed when they were last read."""
        return cast(Keyed, self.dynamics).digest

    @property
    def order(self) -> int:
        """The number of states."""
        return int(self.state_weights.shape[-1])

    def replace(self, params: Any = None, /, **named: Any) -> Self:
        """A copy with other ``params``, or with other values for some of their keys."""
        params = self.params if params is None else params
        if named:
            if not isinstance(params, dict) or not named.keys() <= params.keys():
                raise InputError(f"params has no key among {', '.join(named)}: it is {params!r}")
            params = params | named
        if is_traced(params):
            # If the functions have changed, they can be read only while the numbers are plain.
            return (self if is_traced(self) else self._current())._unchecked(params)
        new = self._unchecked(_checked_params(params))
        if not is_traced(new):
            new = new._current()
            with _evaluating():
                checks.check_symmetries(new)
        return new

    def _current(self) -> Self:
        """This system or, if its functions have changed since they were read, a copy that knows."""
        with jax.enable_x64(True), contextlib.suppress(Exception):
            # If they can no longer be traced, reading them says why.
            if checks.digest(self) == self._digest:
                return self
        if is_traced(self):
            raise InputError(
                "the system's functions, or the shapes of its params, have changed since it was "
                "made, and it cannot be checked again while it is traced; call system.replace() "
                "outside jit, vmap and grad, and use what that returns"
            )
        new = self._unchecked(self.params)
        with _evaluating():
            new._read_functions()
            new._find_cusps()
        return new

    def _unchecked(self, params: Any) -> Self:
        """`replace` without its checks."""
        new, params = object.__new__(type(self)), revealed(params)[0]
        vars(new).update(vars(self), params=params, _static_paths=static_paths(params))
        return new

    def __repr__(self) -> str:
        sizes = f"states={self.order}, inputs={len(self.found_cusps)}"
        return f"System({sizes}, degree={self.degree}, p={self.p:g}, params={self.params})"

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, ...]]:
        leaves = {name: x for name, x in vars(self).items() if name not in _STATIC}
        leaves["params"] = hidden(self.params, leaves.pop("_static_paths"))
        return (leaves,), tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: tuple[Any]) -> Self:
        new = object.__new__(cls)
        vars(new).update(zip(_STATIC, static, strict=True), **children[0])
        params, paths = revealed(new.params)
        vars(new).update(params=params, _static_paths=paths)
        return new


@contextlib.contextmanager
def _evaluating() -> Iterator[None]:
    """Plain numbers give plain numbers in here, in float64, even inside a caller's ``jit``."""
    with jax.core.eval_context(), jax.enable_x64(True), np.errstate(all="ignore"):
        yield


def _state(params: object, x: jax.Array, u: jax.Array) -> jax.Array:
    """The default output."""
    return x


def _weights(name: str, values: Any, most: int, zero: bool = False) -> np.ndarray:
    """One to ``most`` positive numbers; with ``zero``, they may be 0 too."""
    values = np.atleast_1d(np.asarray(values, object))
    if values.ndim != 1 or not 1 <= len(values) <= most:
        raise InputError(f"{name} must hold 1 to {most} numbers, got {values.tolist()}")
    weights = np.array([finite(name, value) for value in values])
    if weights.min() < 0:
        raise InputError(f"{name} must not be negative, got {weights.tolist()}")
    if weights.min() == 0 and not zero:
        raise InputError(
            f"{name} must be positive, got {weights.tolist()}: only an input may have weight 0"
        )
    return weights


def _checked_params(params: object) -> object:
    """The same pytree, with each number as a plain float64."""
    arrays = jax.tree.map(np.asarray, hidden(params))
    if not all(x.dtype.kind in "biuf" and np.isfinite(x).all() for x in jax.tree.leaves(arrays)):
        raise InputError(f"the numbers in params must be finite real numbers, got {params!r}")
    return revealed(as_plain(jax.tree.map(lambda x: x.astype(float), arrays)))[0]
