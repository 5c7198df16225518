"""The arguments that `export_c` and `export_matlab` share."""

import re

from hdiff_jax._core.exceptions import InputError, warn
from hdiff_jax._signals.design.design import Design, DesignLike, as_design
from hdiff_jax._signals.design.units import check_step


def design_to_export(
    given: DesignLike, method: str | None, period: float | None, dt: float | None
) -> Design:
    """The design with these options, and a warning of what they cost it."""
    original = as_design(given)
    design = as_design(original, method, period)
    if dt is not None:
        design = design.replace(dt=dt)
        check_step(original, float(dt))
    if original.tracking and not design.tracking:
        warn("the explicit step has no logic for start-up and glitches, and no status")
    if original.peak_bound and not design.peak_bound:
        warn(
            "the design's peak bound does not hold with this step, and admissible samples may be "
            "taken for glitches. hdiff peak --design FILE --dt DT --save-design NEW mends both"
        )
    return design


def check_name(name: str, kind: str) -> None:
    """Refuse a name that is no identifier in both C and MATLAB. ``kind`` is for the message."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(f"name must be {kind} (a letter, then letters, digits or _), got {name!r}")
