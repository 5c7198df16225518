"""A design as a MATLAB function, from `templates/step.m`."""

import re

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import PathLike, as_path, write_text
from hdiff_jax._signals.design.design import DesignLike

from .arguments import check_name, design_to_export
from .general_step import step_constants
from .template import Constants, Literals, filled, source

_TEMPLATE = "step.m"

# MATLAB's keywords that the template does not use, and the constants that may be filled into it.
_RESERVED = (
    "case catch classdef continue global otherwise parfor return spmd switch try while NaN Inf"
)

# MATLAB's namelengthmax.
_LONGEST_NAME = 63

# The parts of the template in which a word is no name: a comment, a condition, a string, a
# placeholder, and a field of a structure.
_NOT_NAMES = r"%.*|//.*|'.*?'|\$\{\w+\}|\.\w+"


def export_matlab(
    design: DesignLike,
    path: PathLike | None = None,
    *,
    name: str | None = None,
    method: str | None = None,
    period: float | None = None,
    dt: float | None = None,
) -> str:
    """The step of `differentiate` as a function for MATLAB, Octave or a MATLAB Function block.

    Args:
        design: the differentiator, in physical units.
        path: where to write the function, NAME.m. It is returned as text in any case.
        name: the function's name. The default is the file's, or "hdiff".
        method: "implicit" or "explicit", in place of the design's.
        period: for a wrapped signal, such as an angle, its period, in place of the design's.
        dt: the time between samples, in place of the design's.

    >>> from hdiff_jax import Differentiator
    >>> export_matlab(Differentiator(), name="wheel").splitlines()[0]
    'function [x, status, bounded] = wheel(samples, dt) %#codegen'
    """
    design = design_to_export(design, method, period, dt)
    if name is None:
        name = "hdiff" if path is None else as_path(path).stem
    _check_function_name(name, path)
    literal = Literals("double")
    # The function's state has these two even without tracking.
    constants: Constants = {"first_count": "Inf", "first_gate": "0"}
    constants |= step_constants(design, literal, infinity="Inf")
    constants["dt"] = literal(design.dt or 0)
    constants["period"] = literal(design.period or 0)
    text = filled(_TEMPLATE, design, name, constants)
    if path is not None:
        write_text(path, text)
    return text


def _check_function_name(name: str, path: PathLike | None) -> None:
    check_name(name, "a MATLAB name")
    if path is not None and as_path(path).name != f"{name}.m":
        raise InputError(f"MATLAB finds a function by its file: name the file {name}.m")
    # The function would hide whatever its own code calls by the same name.
    code = re.sub(_NOT_NAMES, "", source(_TEMPLATE))
    taken = re.findall(r"\w+", code) + _RESERVED.split()
    if name in taken or len(name) > _LONGEST_NAME:
        raise InputError(
            f"MATLAB or the function itself cannot take the name {name!r}; use another"
        )
