"""JAX's elementwise primitives, written in the few operations that the checker has.

Each takes and returns single entries, which may be symbolic or plain. A truth value is 0 or 1.
"""

import math
import operator
from collections.abc import Callable

import numpy as np

from .angle import Angle, Entry, no_angle
from .tape import Scalar, Symbol


def _function(name: str, of_number: Callable[[float], float]) -> Callable[[Entry], Scalar]:
    """The checker's operation ``name``, which is ``of_number`` for a plain operand."""
    return lambda x: x.apply(name) if isinstance(x, Symbol | Angle) else float(of_number(x))


_abs = _function("abs", abs)
_sign = _function("sign", np.sign)
_exp = _function("exp", np.exp)
_log = _function("log", np.log)


def _minus(a: Entry, b: Entry) -> Entry:
    return a + b * -1


def _above(a: Entry, b: Entry, or_equal: bool = False) -> Scalar:
    """a > b. At a tie the checker lets a sign be anything, so for symbols this is a ≥ b too."""
    gap = no_angle(_minus(a, b))
    if isinstance(gap, Symbol):
        return (_sign(gap) + 1) * 0.5
    return float(gap > 0 or (or_equal and gap == 0))


def _select(which: Scalar, if_false: Entry, if_true: Entry) -> Entry:
    if isinstance(which, Symbol):
        return if_false * _minus(1, which) + if_true * which
    return if_true if which else if_false


def power(x: Entry, p: Entry) -> Scalar:
    """x^p."""
    base, exponent = no_angle(x), no_angle(p)
    if isinstance(exponent, Symbol):
        return _exp(_log(base) * exponent)
    if isinstance(base, Symbol):
        return base**exponent
    return float(np.power(base, exponent, dtype=float))


def _atan2(y: Entry, x: Entry) -> Entry:
    y, x = no_angle(y), no_angle(x)
    if isinstance(y, Symbol) or isinstance(x, Symbol):
        return Angle(y, x)
    return math.atan2(y, x)


ELEMENTWISE: dict[str, Callable[..., Entry]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": _minus,
    "neg": lambda x: x * -1,
    "mul": operator.mul,
    "div": lambda a, b: a * power(b, -1),
    "pow": power,
    "square": lambda x: power(x, 2),
    "sqrt": lambda x: power(x, 0.5),
    "rsqrt": lambda x: power(x, -0.5),
    "cbrt": lambda x: _sign(x) * power(_abs(x), 1 / 3),
    "abs": _abs,
    "sign": _sign,
    "max": lambda a, b: (a + b + _abs(_minus(a, b))) * 0.5,
    "min": lambda a, b: _minus(a + b, _abs(_minus(a, b))) * 0.5,
    "exp": _exp,
    "log": _log,
    "log1p": lambda x: _log(x + 1),
    "tanh": lambda x: power(_exp(x * 2) + 1, -1) * -2 + 1,
    "logistic": lambda x: power(_exp(x * -1) + 1, -1),
    "sin": _function("sin", math.sin),
    "cos": _function("cos", math.cos),
    "atan2": _atan2,
    "gt": _above,
    "ge": lambda a, b: _above(a, b, or_equal=True),
    "lt": lambda a, b: _above(b, a),
    "le": lambda a, b: _above(b, a, or_equal=True),
    "select_n": _select,
}
