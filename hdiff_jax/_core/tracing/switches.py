"""Where a user's function is not smooth, or may turn sharply, read from its traced program.

A search on a mesh misses what is narrower than its cells. But a narrow feature has a cause in the
program: the argument of an ``abs`` passes through zero, the two sides of a ``maximum`` meet, or a
``tanh`` is given a steep argument. Each such expression is a *switch*, and the feature lies next to
its zeros. This module lists the switches; the searches find their zeros and look closely there.

An operation that is not known to be smooth or to have a switch is reported, never passed over.
"""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from .traces import MOVES, NO_CUSPS, Program, called_program, interpreted, unknown_parameter


class Kind(enum.IntEnum):
    """What happens where a switch is zero."""

    CUSP = 0  # a kink, an infinite slope or a jump
    DIP = 1  # a square or a denominator is least, which can make a peak of any narrowness
    STEP = 2  # exp, tanh or the like turns, within a change of about 1 in the switch


class Switches(NamedTuple):
    """The switches of a function at one point, the `Kind` of each, and what could not be read."""

    values: Array
    kinds: np.ndarray
    unknown: list[str]


# The switch of these is their first operand.
_OF_OPERAND = {
    **dict.fromkeys(("abs", "sign", "pow", "sqrt", "cbrt"), Kind.CUSP),
    **dict.fromkeys(("square", "rsqrt", "log"), Kind.DIP),
    **dict.fromkeys(("exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc"), Kind.STEP),
    **dict.fromkeys(("atan", "asinh", "sinh", "cosh", "log1p"), Kind.STEP),
}
_COMPARISONS = {"max", "min", "lt", "le", "gt", "ge"}
_RANKINGS = {"reduce_max", "reduce_min", "argmax", "argmin", "sort"}
# A test for equality guards one point, as in where(x == 0, …), and is taken to change nothing else.
_SMOOTH = {
    *("add", "add_any", "sub", "neg", "dot_general", "reduce_sum", "reduce_prod", "sin", "cos"),
    *("cumsum", "cumprod", "scatter-add", "scatter-sub", "scatter-mul", "select_n", "is_finite"),
    *("eq", "ne", *MOVES),
}
# Every pair of the entries that are ranked gives a switch.
_MOST_RANKED = 32
_SIGN_BIT = 63


@dataclasses.dataclass(frozen=True, eq=False)
class _Moving:
    """A value that changes continuously with the point, unlike a parameter or a truth value."""

    value: Array


def switches(function: Callable[..., object], fixed: object, *point: Array) -> Switches:
    """Read ``function(fixed, *point)``, for a pytree and some vectors. It can be traced."""
    reader = _Reader()
    operands = [*jax.tree.leaves(fixed), *map(_Moving, point)]
    # JAX would keep the trace of a function that it has seen before.
    program = jax.make_jaxpr(lambda *given: function(*given))(fixed, *point)
    interpreted(program, operands, reader.apply)
    values = [jnp.ravel(value).astype(float) for value, _ in reader.found]
    kinds = np.repeat([kind for _, kind in reader.found], [len(x) for x in values])
    return Switches(jnp.concatenate([jnp.zeros(0), *values]), kinds, reader.unknown)


class _Reader:
    """Runs a program, and notes its switches on the way."""

    def __init__(self) -> None:
        self.found: list[tuple[Array, Kind]] = []
        self.unknown: list[str] = []

    def apply(self, equation: JaxprEqn, operands: list[object]) -> Sequence[object]:
        values = [x.value if isinstance(x, _Moving) else x for x in operands]
        moving = [isinstance(x, _Moving) for x in operands]
        if not equation.outvars:
            return []  # such as jax.debug.print
        needs_reading = any(moving) and NO_CUSPS not in str(equation.source_info.name_stack)
        if (inner := called_program(equation)) is not None:
            if needs_reading:
                return interpreted(inner, operands, self.apply)
            results = interpreted(inner, values, self.apply)
        else:
            if needs_reading and (problem := self._read(equation, operands)):
                self.unknown.append(problem)
                # It may have no derivative, and the zeros of later switches are found by slopes.
                values = lax.stop_gradient(values)
            bound = equation.primitive.bind(*values, **equation.params)
            results = list(bound) if equation.primitive.multiple_results else [bound]
        holds_bits = equation.primitive.name == "bitcast_convert_type"
        moves = [any(moving) and (holds_bits or _is_real(x)) for x in results]
        return [_Moving(cast(Array, x)) if m else x for x, m in zip(results, moves, strict=True)]

    def _read(self, equation: JaxprEqn, operands: list[object]) -> str | None:
        """Note the switches of an equation with a moving operand, or name what is unknown in it."""
        name, params = equation.primitive.name, equation.params
        if parameter := unknown_parameter(equation):
            return f"{name} with the parameter {parameter}"
        x = [jnp.asarray(a.value if isinstance(a, _Moving) else a) for a in operands]
        moving = [isinstance(a, _Moving) for a in operands]
        if moving[0] and not _is_real(x[0]):
            # The bits of a float, of which copysign and signbit keep the sign and nothing else.
            shift = operands[-1] if name == "shift_right_arithmetic" else None
            is_sign = not isinstance(shift, jax.core.Tracer) and np.all(shift == _SIGN_BIT)
            return None if is_sign else name
        if name in _OF_OPERAND:
            self._note(operands[0], _OF_OPERAND[name])
        elif name in _COMPARISONS:
            self._note(_Moving(lax.sub(*jnp.broadcast_arrays(*x))), Kind.CUSP)
        elif name == "clamp":
            for end in x[0], x[2]:
                self._note(_Moving(x[1] - end), Kind.CUSP)
        elif name in _RANKINGS:
            return self._read_ranking(equation, x[0])
        elif name == "atan2":
            self._note(operands[0], Kind.CUSP)
        elif name == "bitcast_convert_type":
            self._note(operands[0], Kind.CUSP)
            return None if params["new_dtype"] == np.int64 else name
        elif name == "div":
            self._note(operands[1], Kind.DIP)
        elif name in ("mul", "integer_pow"):
            is_square = operands[0] is operands[1] if name == "mul" else params["y"] % 2 == 0
            if is_square or params.get("y", 0) < 0:
                self._note(operands[0], Kind.DIP)
        elif name == "convert_element_type":
            return None if _is_real(equation.outvars[0].aval) else "a cast to an integer"
        elif name == "custom_linear_solve":
            # It is linear in its last operands, the right-hand side. The others hold the matrix.
            return name if any(moving[: sum(params["const_lengths"])]) else None
        elif name == "cond":
            self._read_branches(params["branches"], operands[1:])
        elif name not in _SMOOTH:
            return name
        return None

    def _read_ranking(self, equation: JaxprEqn, keys: Array) -> str | None:
        """The order of some entries changes where two of them meet."""
        name, params = equation.primitive.name, equation.params
        axes = params["axes"] if "axes" in params else (params["dimension"],)
        count = int(np.prod([keys.shape[axis] for axis in axes]))
        if count > _MOST_RANKED or params.get("num_keys", 1) > 1:
            return f"{name} of {count} entries"
        rows = jnp.moveaxis(keys, axes, range(len(axes))).reshape(count, -1)
        first, second = np.triu_indices(count, 1)
        self._note(_Moving(rows[first] - rows[second]), Kind.CUSP)
        return None

    def _read_branches(self, branches: Sequence[Program], operands: list[object]) -> None:
        """The switch between the branches is a comparison that has been read already."""
        for branch in branches:
            interpreted(branch, operands, self.apply)

    def _note(self, operand: object, kind: Kind) -> None:
        if not isinstance(operand, _Moving):
            return
        if not any(value is operand.value and was == kind for value, was in self.found):
            self.found.append((operand.value, kind))


def _is_real(value: object) -> bool:
    return jnp.issubdtype(getattr(value, "dtype", float), jnp.floating)
