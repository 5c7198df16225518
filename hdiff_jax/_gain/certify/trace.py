"""Running a JAX function on symbolic numbers, one primitive at a time.

JAX first turns the function into a list of equations. Those are run on NumPy arrays of objects,
whose entries record on a `Tape` what is done to them. An equation without a symbolic operand is
left to JAX. One whose meaning for real numbers is not known here is refused by name, since the
proof would otherwise be about another function than the user's.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var
from jax.typing import ArrayLike

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.tracing.traces import (
    MOVES,
    called_program,
    interpreted,
    own_function,
    unknown_parameter,
)

from .angle import Angle, Entry, no_angle
from .primitives import ELEMENTWISE, power
from .tape import Symbol, Tape

# A function of one vector, which returns one array or several.
VectorFunction: TypeAlias = Callable[[Array], Array | Sequence[Array]]
# The operand or result of an equation: an array of entries or of plain numbers, or one of those.
_Value: TypeAlias = ArrayLike | Entry

# For each reduction, the elementwise primitive that it folds.
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"}
_COMPARISONS = ("gt", "ge", "lt", "le", "eq", "ne")


class Recorder:
    """The recording of a function of a vector with so many entries, the ``arguments``.

    A storage function is needed on one sphere only, and any function that passes the checker
    proves the bound. So for it, ``sphere`` holds the scales of the state: `polar` sets them to its
    own, which makes its radius 1, and a guard such as ``x == 0`` is taken to be false.
    """

    def __init__(self, arguments: int, sphere: Sequence[float] | None = None) -> None:
        self.tape = Tape(arguments)
        self.sphere = sphere
        self._has_polar = False

    def call(self, what: str, function: VectorFunction, vector: Sequence[Symbol]) -> list[int]:
        """Record a function, and return the numbers of the values of its result, flattened.

        ``what`` names the function in a refusal.
        """
        program = jax.make_jaxpr(function)(np.ones(len(vector)))
        operands: list[_Value] = [np.array(vector, object)]
        try:
            results = interpreted(program, operands, self._apply)
            return [self.tape.node_of(no_angle(x)) for result in results for x in _entries(result)]
        except TypeError:
            reason = "it uses atan2, which jumps, other than in sin or cos of a whole multiple"
        except (ValueError, ArithmeticError) as error:
            reason = str(error)
        raise InputError(f"{what} cannot be put into a proof: {reason}")

    def _apply(self, equation: JaxprEqn, values: list[_Value]) -> _Value | Sequence[_Value]:
        """The results of one equation."""
        operands = list(map(_as_array, values, equation.invars))
        inner = called_program(equation)
        if inner is not None:
            if own_function(inner) == "_log_radius" and _is_symbolic(operands[0]):
                return self._log_radius(operands[0])
            inner_operands: Sequence[_Value] = operands
            return interpreted(inner, inner_operands, self._apply)
        if not any(map(_is_symbolic, operands)):
            return equation.primitive.bind(*operands, **equation.params)
        _check_meaning(equation)
        if equation.primitive.name in MOVES:
            return _moved(equation, operands)
        return self._arithmetic(equation, [operand.astype(object) for operand in operands])

    def _arithmetic(self, equation: JaxprEqn, x: list[np.ndarray]) -> _Value:
        """The result of an equation that computes, on arrays of objects."""
        name, params = equation.primitive.name, equation.params
        if name == "select_n" and len(x) != 3:  # A truth value chooses between just two.
            raise _refusal(name)
        if name in ELEMENTWISE:
            return np.frompyfunc(ELEMENTWISE[name], len(x), 1)(*x)
        if name in _REDUCTIONS:
            fold = np.frompyfunc(ELEMENTWISE[_REDUCTIONS[name]], 2, 1).reduce
            # The last axis goes first, so that the others keep their numbers.
            return functools.reduce(fold, sorted(params["axes"], reverse=True), x[0])
        if name == "integer_pow":
            return np.frompyfunc(power, 2, 1)(x[0], params["y"])
        if name == "dot_general":
            return _contracted(equation, *x)
        if name == "convert_element_type" and params["new_dtype"] == np.float64:
            return x[0]
        if name in ("eq", "ne") and self.sphere is not None:  # A symbol equals only itself.
            return np.asarray(x[0] == x[1] if name == "eq" else x[0] != x[1])
        raise _refusal(name)

    def _log_radius(self, z: np.ndarray) -> float:
        """log ρ in `polar` of z, (n,). It is 0, once ``sphere`` is the surface where |z| = 1."""
        scales = [
            1 / abs(x.factor) for i, x in enumerate(z) if isinstance(x, Symbol) and x.node == i
        ]
        is_scaled_state = self.sphere is not None and len(z) == len(scales) == len(self.sphere)
        if not is_scaled_state or (self._has_polar and scales != self.sphere):
            raise InputError(
                "polar is taken only in a storage function, of the state times constants, and with "
                "the same constants in every call"
            )
        self.sphere = scales
        self._has_polar = True
        return 0.0


def _refusal(operation: str) -> InputError:
    return InputError(
        f"the operation {operation} is not among those that the checker evaluates. Write it in "
        "float64, with arithmetic, signed_power, abs, sign, min, max, where, exp, log, tanh, sin "
        "and cos"
    )


def _check_meaning(equation: JaxprEqn) -> None:
    """Refuse an equation that may not do to real numbers what its name alone says."""
    name = equation.primitive.name
    parameter = unknown_parameter(equation)
    if parameter is not None:
        raise _refusal(f"{name} with the parameter {parameter}")
    # Truth values are 0 and 1 here, so they can be moved and chosen, but their sum is no "or".
    may_be_logical = name in MOVES or name in _COMPARISONS or name == "select_n"
    for result in equation.outvars:
        dtype = _dtype(result)
        if dtype != np.float64 and not (may_be_logical and dtype == np.bool_):
            raise _refusal(f"{name} with a result of type {dtype}")


def _dtype(atom: Var | Literal) -> np.dtype | None:
    return getattr(atom.aval, "dtype", None)


def _entries(value: _Value) -> list[Entry]:
    return np.asarray(value).ravel().tolist()


def _is_symbolic(operand: np.ndarray) -> bool:
    return operand.dtype == object


def _as_array(value: _Value, atom: Var | Literal) -> np.ndarray:
    """An array of objects if any entry is symbolic, and otherwise of the program's own type."""
    if any(isinstance(entry, Symbol | Angle) for entry in _entries(value)):
        return np.asarray(value)
    return np.asarray(value).astype(_dtype(atom))


def _moved(equation: JaxprEqn, operands: list[np.ndarray]) -> _Value | Sequence[_Value]:
    """The results of an equation that only moves entries: let JAX move their serial numbers.

    Indices stay as they are. They are constants, as no symbol becomes an integer.
    """
    # An entry that JAX fills in is NaN. It gets the serial number 0, and so stays NaN.
    entries: list[Entry] = [math.nan]
    numbered = []
    for variable, x in zip(equation.invars, operands, strict=True):
        if _dtype(variable) == _dtype(equation.outvars[0]):
            numbered.append(len(entries) + np.arange(x.size, dtype=float).reshape(x.shape))
            entries += _entries(x)
        else:
            numbered.append(x)
    serials = equation.primitive.bind(*numbered, **equation.params)
    return jax.tree.map(lambda k: np.array(entries, object)[np.nan_to_num(k).astype(int)], serials)


def _contracted(equation: JaxprEqn, a: np.ndarray, b: np.ndarray) -> _Value:
    """dot_general as an einsum. The axes of the result are the batch's, a's others and b's."""
    (summed_a, summed_b), (batch_a, batch_b) = equation.params["dimension_numbers"]
    # An axis of a is labelled by its number. One of b takes its partner's label, or a new one.
    partners = dict(zip((*summed_b, *batch_b), (*summed_a, *batch_a), strict=True))
    labels_a = list(range(a.ndim))
    labels_b = [partners.get(axis, a.ndim + axis) for axis in range(b.ndim)]
    free = [label for label in labels_a + labels_b if label not in partners.values()]
    return np.einsum(a, labels_a, b, labels_b, [*batch_a, *free])
