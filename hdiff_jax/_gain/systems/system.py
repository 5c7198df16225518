"""Any homogeneous system, as its user describes it.

Its fields are in `system_data`. Making one checks its `assumptions`, finds its `balance` and reads
its `cusps`.

A user's functions may read globals, which can change between calls while JAX still has the old
program compiled. So each function is keyed on a *digest* of what they all computed when they were
last read. Every entry point compares that with the digest of the moment, through `_current`.
"""

import contextlib
import dataclasses
import inspect
from collections.abc import Iterator, Sequence
from typing import Self, SupportsFloat, TypeAlias

import jax
import numpy as np

from hdiff_jax._core.arguments import finite, instance, within
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.precision import as_plain, is_traced
from hdiff_jax._core.tracing.static import hidden, revealed, static_paths
from hdiff_jax._core.tracing.user_code import Keyed, keyed
from hdiff_jax._core.types import Numbers, PyTree

from . import assumptions
from .balance import balance
from .cusps import find_cusps, why_unreadable
from .system_data import FUNCTIONS, Function, SystemData, digest

# One weight for each entry of a vector. A vector of one entry may have a bare number.
Weights: TypeAlias = Sequence[SupportsFloat] | SupportsFloat | Numbers

# The search covers a sphere of states, whose mesh grows with the power of their number,
MAX_STATES = 3
# and a grid of the inputs at each of its points.
MAX_INPUTS = 2
# Outputs cost little. This limit only catches a mistake.
_MAX_OUTPUTS = 64
# Below 1 there is no norm. Above this range, the p-th powers soon leave float64.
_P_RANGE = (1, 64)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class System(SystemData):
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
        order: the number of states.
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

    def __init__(
        self,
        dynamics: Function,
        output: Function | None = None,
        params: PyTree = None,
        *,
        state_weights: Weights,
        input_weights: Weights,
        output_weights: Weights | None = None,
        degree: float,
        p: float = 2.0,
        cusps: Function | None = None,
    ) -> None:
        if is_traced((params, state_weights, input_weights, output_weights, degree, p)):
            raise InputError(
                "make the System outside jit, vmap and grad, and call system.replace(params) inside"
            )
        state_weights = _weights("state_weights", state_weights, MAX_STATES)
        input_weights = _weights("input_weights", input_weights, MAX_INPUTS, may_be_zero=True)
        if output_weights is None:
            if output is not None:
                raise InputError("an output needs output_weights, one for each of its entries")
            output_weights = state_weights
        self._set(
            dynamics=dynamics,
            output=_state if output is None else output,
            cusps=cusps,
            p=within("p", p, *_P_RANGE),
            degree=finite("degree", degree),
            state_weights=state_weights,
            input_weights=input_weights,
            output_weights=_weights("output_weights", output_weights, _MAX_OUTPUTS),
            _static_paths=static_paths(params),
            params=_checked_params(params),
        )
        # The rest is found by evaluating the system, which needs stand-ins for it.
        self._set(
            scales=np.ones(len(state_weights)),
            input_scales=np.ones(len(input_weights)),
            unit=1.0,
            found_cusps=((),) * len(input_weights),
            why_no_gain=None,
        )
        with _evaluating():
            self._read_functions()
            self._set(**balance(self)._asdict())
            self._find_cusps()

    def _read_functions(self) -> None:
        """Check the functions, and key compiled code on what they compute at present."""
        assumptions.check_form(self)
        present = digest(self)
        for name in FUNCTIONS:
            function = getattr(self, name)
            if function is not None:
                self._set(**{name: keyed(function, present)})
        assumptions.check_symmetries(self)

    def _find_cusps(self) -> None:
        # A system that cannot be searched can still be made: only its gain is refused.
        self._set(why_no_gain=assumptions.why_no_gain(self) or why_unreadable(self))
        if self.why_no_gain is None:
            self._set(found_cusps=find_cusps(self))

    @property
    def _digest(self) -> str:
        """What the functions computed when they were last read."""
        return instance(self.dynamics, Keyed, "a function that has been read").digest

    def replace(self, params: PyTree = None, /, **named: PyTree) -> Self:
        """A copy with other ``params``, or with other values for some of their keys."""
        params = self.params if params is None else params
        if named:
            if not isinstance(params, dict) or not named.keys() <= params.keys():
                raise InputError(f"params has no key among {', '.join(named)}: it is {params!r}")
            params = params | named
        if is_traced(params):
            # If the functions have changed, they can be read only while the numbers are plain.
            current = self if is_traced(self) else self._current()
            return current._unchecked(params)
        new = self._unchecked(_checked_params(params))
        if not is_traced(new):
            new = new._current()
            with _evaluating():
                assumptions.check_symmetries(new)
        return new

    def _current(self) -> Self:
        """This system or, if its functions have changed since they were read, a copy that knows."""
        with jax.enable_x64(True), contextlib.suppress(Exception):
            # If they can no longer be traced, reading them says why.
            if digest(self) == self._digest:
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

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        if "why_no_gain" in state:
            self._set(**state)
        else:
            # An earlier release pickled this, without all of today's checks. So it is made anew.
            names = inspect.signature(System).parameters
            self._set(**vars(System(**{name: state[name] for name in names})))

    def __repr__(self) -> str:
        sizes = f"states={self.order}, inputs={len(self.found_cusps)}"
        return f"System({sizes}, degree={self.degree}, p={self.p:g}, params={self.params})"


@contextlib.contextmanager
def _evaluating() -> Iterator[None]:
    """Plain numbers give plain numbers in here, in float64, even inside a caller's ``jit``."""
    with jax.core.eval_context(), jax.enable_x64(True), np.errstate(all="ignore"):
        yield


def _state(params: PyTree, x: jax.Array, u: jax.Array) -> jax.Array:
    """The default output."""
    return x


def _weights(name: str, given: Weights, most: int, may_be_zero: bool = False) -> np.ndarray:
    """One to ``most`` weights, as a vector."""
    values = np.atleast_1d(np.asarray(given, object))
    if values.ndim != 1 or not 1 <= len(values) <= most:
        raise InputError(f"{name} must hold 1 to {most} numbers, got {values.tolist()}")
    weights = np.array([finite(name, value) for value in values])
    if weights.min() < 0:
        raise InputError(f"{name} must not be negative, got {weights.tolist()}")
    if weights.min() == 0 and not may_be_zero:
        raise InputError(
            f"{name} must be positive, got {weights.tolist()}: only an input may have weight 0"
        )
    return weights


def _checked_params(params: PyTree) -> PyTree:
    """The same pytree, with each number as a plain float64."""
    arrays = jax.tree.map(np.asarray, hidden(params))
    if not all(x.dtype.kind in "biuf" and np.isfinite(x).all() for x in jax.tree.leaves(arrays)):
        raise InputError(f"the numbers in params must be finite real numbers, got {params!r}")
    plain = as_plain(jax.tree.map(lambda x: x.astype(float), arrays))
    return revealed(plain)[0]
