"""A differentiator as a C header."""

import re
from importlib import resources
from string import Template
from typing import Any

import numpy as np

from .._differentiator import Differentiator
from .._errors import InputError
from .._files import PathLike, write_text
from .design_file import Design, as_design
from .law import MAX_NEWTON_STEPS, plain_law

_LIMITS: dict[str, Any] = {"double": np.finfo(np.float64), "float": np.finfo(np.float32)}


def export_c(
    design: Design | Differentiator,
    path: PathLike | None = None,
    *,
    precision: str = "double",
    name: str = "hdiff",
    method: str | None = None,
    period: float | None = None,
) -> str:
    """The step of `differentiate` as a C99 header that needs only libm and allocates nothing.

    Args:
        design: the differentiator, in physical units.
        path: where to write the header. It is returned as text in any case.
        precision: the C type, "double" or "float".
        name: the prefix of every identifier, so that one program can hold several designs.
        method: "implicit" or "explicit".
        period: for a wrapped signal, such as an angle, its period.

    >>> "void wheel_step(" in export_c(Differentiator(), name="wheel")
    True
    """
    design = as_design(design, method, period)
    diff, method, period = design.differentiator, design.method, design.period
    if precision not in _LIMITS:
        raise InputError(f"precision must be 'double' or 'float', got {precision!r}")
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(
            f"name must be a C identifier (a letter, then letters, digits or _), got {name!r}"
        )
    limits = _LIMITS[precision]
    suffix = "f" if precision == "float" else ""

    def literal(*values: float) -> str:
        for value in values:
            if value and not float(limits.tiny) <= abs(value) <= float(limits.max):
                raise InputError(f"the constant {value:g} does not fit a C {precision}")
        return ", ".join(f"{limits.dtype.type(value)!s}{suffix}" for value in values)

    constants = {"DT": design.dt, "PERIOD": period}
    law = plain_law(diff, limits)
    gains = ", ".join(f"{gain:.9g}" for gain in diff.gains)
    text = Template(_template({method, "period"} if period else {method})).substitute(
        description=f"Order {diff.order}, d = {diff.d:.9g}, {method} Euler, gains {gains}.",
        name=name,
        NAME=name.upper(),
        order=diff.order,
        defines="".join(
            f"#define {name.upper()}_{key} {literal(value)}\n"
            for key, value in constants.items()
            if value is not None
        ),
        real=precision,
        f=suffix,
        max_steps=MAX_NEWTON_STEPS,
        **{key: literal(*np.atleast_1d(value).tolist()) for key, value in law._asdict().items()},
    )
    if path is not None:
        write_text(path, text)
    return text


def _template(features: set[str]) -> str:
    """The template without the parts, from `//if x` to the next mark, that are not wanted."""
    source = resources.files(__package__).joinpath("template.h").read_text(encoding="ascii")
    lines, wanted = [], True
    for line in source.splitlines(keepends=True):
        if line.startswith("//"):
            wanted = line.split()[-1] in {"//always", *features}
        elif wanted:
            lines.append(line)
    return "".join(lines)
