"""Reading a traced program, one equation at a time.

Two readers build on this: the search for cusps, and the recording of a function for a proof. Each
must refuse what it does not understand. A primitive's name is not enough for that, since a
parameter can change its meaning: ``scatter`` moves entries, unless it has an ``update_jaxpr``.
"""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from hdiff_jax._core import PACKAGE_FOLDER

T = TypeVar("T")
Program: TypeAlias = ClosedJaxpr | Jaxpr

# The `jax.named_scope` of those steps of our own functions whose cusps cancel in the result.
NO_CUSPS = "hdiff_jax.no_cusps"

# These run one program on their operands. Their other parameters concern derivatives and devices.
_CALLS = {"jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "remat2"}

_SCATTER = ("dimension_numbers", "indices_are_sorted", "unique_indices", "mode", "update_consts")
# Primitives that only move entries about, with the parameters that say where to.
MOVES = {
    "broadcast_in_dim": ("shape", "broadcast_dimensions"),
    "concatenate": ("dimension",),
    "copy": (),
    "dynamic_slice": ("slice_sizes",),
    "dynamic_update_slice": (),
    "gather": ("dimension_numbers", "slice_sizes", "unique_indices", "indices_are_sorted", "mode"),
    "pad": ("padding_config",),
    "reshape": ("new_sizes", "dimensions"),
    "rev": ("dimensions",),
    "scatter": _SCATTER,
    "slice": ("start_indices", "limit_indices", "strides"),
    "split": ("sizes", "axis"),
    "squeeze": ("dimensions",),
    "stack": ("axis",),
    "stop_gradient": (),
    "tile": ("reps",),
    "transpose": ("permutation",),
    "unstack": ("axis",),
}
# The parameters that a reader takes into account if it knows the primitive. Others have none.
_PARAMETERS = {
    **MOVES,
    **dict.fromkeys(("reduce_sum", "reduce_prod", "reduce_max", "reduce_min"), ("axes",)),
    **dict.fromkeys(("argmax", "argmin"), ("axes", "index_dtype")),
    **dict.fromkeys(("cumsum", "cumprod"), ("axis", "reverse")),
    # Here the update is the arithmetic that the name says.
    **dict.fromkeys(("scatter-add", "scatter-sub", "scatter-mul"), (*_SCATTER, "update_jaxpr")),
    "bitcast_convert_type": ("new_dtype",),
    "cond": ("branches",),
    "convert_element_type": ("new_dtype",),
    "custom_linear_solve": ("const_lengths", "jaxprs"),
    "dot_general": ("dimension_numbers",),
    "integer_pow": ("y",),
    "sort": ("dimension", "is_stable", "num_keys"),
}
# These do not change a float64 value.
_IRRELEVANT = {"sharding", "out_sharding", "weak_type", "precision"}


def first_line(error: Exception) -> str:
    """Why tracing failed, without JAX's page of advice."""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


def unknown_parameter(equation: JaxprEqn) -> str | None:
    """The name of a parameter that is set and that the readers do not understand, if any."""
    known = _IRRELEVANT.union(_PARAMETERS.get(equation.primitive.name, ()))
    for name, value in equation.params.items():
        is_default = (
            value is None
            or (name == "preferred_element_type" and value == np.float64)
            or (name == "fill_value" and math.isnan(value))
        )
        if not is_default and name not in known:
            return name
    return None


def called_program(equation: JaxprEqn) -> Program | None:
    """The program that an equation merely calls, or None."""
    if equation.primitive.name in _CALLS:
        return equation.params.get("call_jaxpr") or equation.params["jaxpr"]
    if equation.primitive.name != "call_hi_primitive":
        return None
    # Newer versions of JAX can wrap custom_jvp and the like in an object, which `expand` defines.
    primitive = equation.params["_prim"]

    def expanded(*operands: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(primitive.expand(*primitive.in_tree.unflatten(operands)))

    return jax.make_jaxpr(expanded)(*(atom.aval for atom in equation.invars))


def own_function(program: Program) -> str | None:
    """The name of the function of this package that a program is the trace of, if it is one."""
    source = getattr(program, "jaxpr", program).debug_info
    is_ours = Path(source.func_filename or "").is_relative_to(PACKAGE_FOLDER)
    return source.func_name if is_ours else None


def interpreted(
    program: Program, operands: Sequence[T], apply: Callable[[JaxprEqn, list[T]], T | Sequence[T]]
) -> list[T]:
    """Run a traced program, with ``apply(equation, values)`` for each of its equations.

    The program's constants are passed to ``apply`` as they are.
    """
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *operands), strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[T]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        results = apply(equation, read(equation.invars))
        listed = results if isinstance(results, list | tuple) else [cast(T, results)]
        known.update(zip(equation.outvars, listed, strict=True))
    return read(jaxpr.outvars)
