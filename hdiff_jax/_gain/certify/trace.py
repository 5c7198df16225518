"""Running a JAX function on symbolic numbers, one primitive at a time."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.tracing.traces import (
    MOVES,
    called_program,
    interpreted,
    own_function,
    unknown_parameter,
)

from .tape import Angle, Symbol, Tape


def _function(name: str, of_number: Callable[[float], float]) -> Callable[[Any], Any]:
    return lambda x: x.apply(name) if isinstance(x, Symbol | Angle) else float(of_number(x))


def _minus(a: Any, b: Any) -> Any:
    return a + b * -1


def _above(a: Any, b: Any, tie: bool = False) -> Any:
    """a > b, as 0 or 1. At a tie the checker lets the sign be anything, so this is a ≥ b too."""
    if isinstance(gap := _minus(a, b), Symbol):
        return (_sign(gap) + 1) * 0.5
    return float(gap > 0 or (tie and gap == 0))


def _select(which: Any, a: Any, b: Any) -> Any:
    return a * _minus(1, which) + b * which if isinstance(which, Symbol) else b if which else a


def _power(x: Any, p: Any) -> Any:
    if isinstance(p, Symbol):
        return _exp(_log(x) * p)
    return x**p if isinstance(x, Symbol) else float(np.power(x, p, dtype=float))


_abs, _sign = _function("abs", abs), _function("sign", np.sign)
_exp, _log = _function("exp", np.exp), _function("log", np.log)

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": _minus,
    "neg": lambda x: x * -1,
    "mul": operator.mul,
    "div": lambda a, b: a * _power(b, -1),
    "pow": _power,
    "square": lambda x: _power(x, 2),
    "sqrt": lambda x: _power(x, 0.5),
    "rsqrt": lambda x: _power(x, -0.5),
    "cbrt": lambda x: _sign(x) * _power(_abs(x), 1 / 3),
    "abs": _abs,
    "sign": _sign,
    "max": lambda a, b: (a + b + _abs(_minus(a, b))) * 0.5,
    "min": lambda a, b: _minus(a + b, _abs(_minus(a, b))) * 0.5,
    "exp": _exp,
    "log": _log,
    "log1p": lambda x: _log(x + 1),
    "tanh": lambda x: _power(_exp(x * 2) + 1, -1) * -2 + 1,
    "logistic": lambda x: _power(_exp(x * -1) + 1, -1),
    "sin": _function("sin", math.sin),
    "cos": _function("cos", math.cos),
    "atan2": lambda y, x: Angle(y, x) if Symbol in (type(y), type(x)) else math.atan2(y, x),
    "gt": _above,
    "ge": lambda a, b: _above(a, b, True),
    "lt": lambda a, b: _above(b, a),
    "le": lambda a, b: _above(b, a, True),
    "select_n": _select,
}
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"}
_COMPARISONS = ("gt", "ge", "lt", "le", "eq", "ne")


class Trace:
    """The recording of functions of so many arguments.

    A storage function is needed on one sphere only, and any function that passes the checker
    proves the bound. So for it, ``sphere`` holds the scales of the state: `polar` sets them to its
    own, which makes its radius 1, and a guard such as ``x == 0`` is taken to be false.
    """

    def __init__(self, arguments: int, sphere: Sequence[float] | None = None) -> None:
        self.tape, self.sphere, self._has_polar = Tape(arguments), sphere, False

    def call(
        self, what: str, function: Callable[..., Any], *vectors: Sequence[Symbol]
    ) -> list[int]:
        """Record a function of some vectors, and return the numbers of the values of its result."""
        closed = jax.make_jaxpr(function)(*(np.ones(len(x)) for x in vectors))
        try:
            results = interpreted(closed, [np.array(x, object) for x in vectors], self._apply)
            return [self.tape.index(x) for result in results for x in np.ravel(result)]
        except TypeError:
            reason = "it uses atan2, which jumps, other than in sin or cos of a whole multiple"
        except (ValueError, ArithmeticError) as error:
            reason = str(error)
        raise InputError(f"{what} cannot be put into a proof: {reason}")

    def _apply(self, equation: Any, values: list[Any]) -> Any:
        name, params = equation.primitive.name, equation.params
        x = list(map(_as_array, values, equation.invars))
        if (inner := called_program(equation)) is not None:
            if own_function(inner) == "_log_radius" and x[0].dtype == object:
                return self._log_radius(x[0])
            return interpreted(inner, x, self._apply)
        if all(operand.dtype != object for operand in x):
            return equation.primitive.bind(*x, **params)
        _check_meaning(equation)
        if name in MOVES:  # Indices are constants, as no symbol becomes an integer.
            return _moved(equation, x)
        x = [operand.astype(object) for operand in x]
        if name in _ELEMENTWISE and (name != "select_n" or len(x) == 3):
            return np.frompyfunc(_ELEMENTWISE[name], len(x), 1)(*x)
        if name in _REDUCTIONS:
            fold = np.frompyfunc(_ELEMENTWISE[_REDUCTIONS[name]], 2, 1).reduce
            return functools.reduce(fold, sorted(params["axes"], reverse=True), x[0])
        if name == "integer_pow":
            return np.frompyfunc(_power, 2, 1)(x[0], params["y"])
        if name == "dot_general":
            return _contracted(*x, *params["dimension_numbers"])
        if name == "convert_element_type" and params["new_dtype"] == np.float64:
            return x[0]
        if name in ("eq", "ne") and self.sphere is not None:
            return np.asarray(x[0] == x[1] if name == "eq" else x[0] != x[1])
        raise _refusal(name)

    def _log_radius(self, z: np.ndarray) -> float:
        scaled = [1 / abs(x.factor) for i, x in enumerate(z) if getattr(x, "node", None) == i]
        fits = self.sphere is not None and len(z) == len(scaled) == len(self.sphere)
        if not fits or (self._has_polar and scaled != self.sphere):
            raise InputError(
                "polar is taken only in a storage function, of the state times constants, and with "
                "the same constants in every call"
            )
        self.sphere, self._has_polar = scaled, True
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
    if parameter := unknown_parameter(equation):
        raise _refusal(f"{name} with the parameter {parameter}")
    # Truth values are 0 and 1 here, so they can be moved and chosen, but their sum is no "or".
    may_be_logical = name in MOVES or name in _COMPARISONS or name == "select_n"
    for result in equation.outvars:
        dtype = getattr(result.aval, "dtype", None)
        if dtype != np.float64 and not (may_be_logical and dtype == np.bool_):
            raise _refusal(f"{name} with a result of type {dtype}")


def _as_array(value: Any, atom: Any) -> np.ndarray:
    """An array of objects if any entry is symbolic, and otherwise of the program's own type."""
    symbolic = any(isinstance(entry, Symbol | Angle) for entry in np.ravel(value))
    return np.asarray(value) if symbolic else np.asarray(value).astype(atom.aval.dtype)


def _moved(equation: Any, operands: list[np.ndarray]) -> Any:
    """Let JAX move the entries' serial numbers. An entry that it fills in has none, and is NaN."""
    entries: list[Any] = [math.nan]
    for i, (variable, x) in enumerate(zip(equation.invars, operands, strict=True)):
        if variable.aval.dtype == equation.outvars[0].aval.dtype:
            operands[i] = len(entries) + np.arange(x.size, dtype=float).reshape(x.shape)
            entries += x.ravel().tolist()
    serials = equation.primitive.bind(*operands, **equation.params)
    return jax.tree.map(lambda k: np.array(entries, object)[np.nan_to_num(k).astype(int)], serials)


def _contracted(a: np.ndarray, b: np.ndarray, summed: Any, batch: Any) -> Any:
    """dot_general: the axes of the result are the batch's, a's others and b's others."""
    shared = dict(zip((*summed[1], *batch[1]), (*summed[0], *batch[0]), strict=True))
    left, right = [*range(a.ndim)], [shared.get(j, a.ndim + j) for j in range(b.ndim)]
    free = [axis for axis in left + right if axis not in shared.values()]
    return np.einsum(a, left, b, right, [*batch[0], *free])
