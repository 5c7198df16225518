"""A design as a C header: the general step of `templates/step.h`, or the fixed one of `fixed.h`."""

import numpy as np

from hdiff_jax._core.arguments import instance, one_of, positive
from hdiff_jax._core.exceptions import InputError, warn
from hdiff_jax._core.files import PathLike, check_writable, write_text
from hdiff_jax._proof.peak.header_certificate import HeaderCertificate
from hdiff_jax._signals.design.design import Design, DesignLike, input_limits
from hdiff_jax._signals.step.law import plain_law
from hdiff_jax._signals.step.tracking import STATUSES

from .arguments import check_name, design_to_export
from .fixed_step import fixed_constants, fixed_features, sample_constants
from .general_step import step_constants
from .tables import gain_tables
from .template import PRECISIONS, Constants, Literals, filled


def export_c(
    design: DesignLike,
    path: PathLike | None = None,
    *,
    precision: str | None = None,
    name: str = "hdiff",
    method: str | None = None,
    period: float | None = None,
    dt: float | None = None,
    fixed_step: bool = False,
    counts: float | None = None,
    max_speed: float | None = None,
    max_sample: float | None = None,
    certificate: PathLike | None = None,
    progress: bool = False,
) -> str:
    """The step of `differentiate` as a C99 header that allocates nothing.

    For a fixed step of order 2 whose design has a peak bound, a bound is proved for the header
    itself, with its tables and its rounding. That takes seconds. The header defines it as
    NAME_PEAK_BOUND, and the ranges in which it holds as NAME_MAX_SPEED and NAME_MAX_SAMPLE.

    Args:
        design: the differentiator, in physical units.
        path: where to write the header. It is returned as text in any case.
        precision: the C type, "double" or "float". The default is "double", and for a fixed step
            "float".
        name: the prefix of every identifier, so that one program can hold several designs.
        method: "implicit" or "explicit", in place of the design's.
        period: for a wrapped signal, such as an angle, its period, in place of the design's.
        dt: the time between samples, in place of the design's.
        fixed_step: whether to write the step for the design's dt alone. Tables then replace libm
            and the iteration, and the header states their error.
        counts: for a fixed step that takes integer counts, the size of one in the signal's unit.
        max_speed: the speed up to which the header's bound is to hold. The default is one whose
            rounding raises the bound by under 1%.
        max_sample: the same for the size of a float sample.
        certificate: where to write the claim of the header's bound, for `verify`.
        progress: whether to show the progress of that proof on stderr.

    >>> from hdiff_jax import Differentiator
    >>> "void wheel_step(" in export_c(Differentiator(), name="wheel")
    True
    """
    design = design_to_export(design, method, period, dt)
    instance(fixed_step, bool | np.bool_, "True or False for fixed_step; the step is dt")
    if precision is None:
        precision = "float" if fixed_step else "double"
    one_of("precision", precision, PRECISIONS)
    if counts is not None and not fixed_step:
        raise InputError("raw counts are for the fixed step; add fixed_step (--fixed-step)")
    check_name(name, "a C identifier")
    provable = fixed_step and _is_provable(design)
    if not provable and any(x is not None for x in (max_speed, max_sample, certificate)):
        raise InputError(
            "max_speed, max_sample and certificate are for a fixed step (--fixed-step) of order 2 "
            "whose design has a peak bound at its dt; hdiff design --dt DT makes such a design"
        )
    if counts is not None and max_sample is not None:
        raise InputError("counts may have any size; max_sample is for float samples")
    if certificate is not None:
        check_writable(certificate, path)

    literal = Literals(precision, suffix="f" if precision == "float" else "")
    features = {precision}
    claim = None
    if fixed_step:
        counts = None if counts is None else positive("counts", counts)
        constants = sample_constants(design, counts, literal)
        tables = gain_tables(design)
        if provable:
            # The search for a peak is slow to import, and only a proof needs it.
            from hdiff_jax._signals.peak.header.claim import header_claim
            from hdiff_jax._signals.peak.header.ranges import Build

            gains = tables["gains"]
            build = Build(precision, gains.claimed(), gains.error, counts, max_speed, max_sample)
            claim = header_claim(design, build, progress, **input_limits(design))
        constants |= fixed_constants(design, tables, claim, counts, literal)
        features |= fixed_features(design, claim, counts)
    else:
        constants = step_constants(design, literal, infinity="INFINITY")
        constants["limits"] = _limits(design, name, literal, digits_of=precision)
        constants["narrow_limits"] = _narrow_limits(design, name, literal)
    constants |= _common_constants(design, claim, name, literal)

    if claim is not None and certificate is not None:
        claim.save(certificate)
    text = filled("fixed.h" if fixed_step else "step.h", design, name, constants, features, claim)
    if path is not None:
        write_text(path, text)
    return text


def _is_provable(design: Design) -> bool:
    """Whether a fixed step of this design is to have a proved bound of its own."""
    limits = input_limits(design)
    bounded = design.peak_bound and design.dt and limits.keys() == {"noise", "bound"}
    starts_at_rest = design.tracking is None or design.tracking.from_rest
    if not (bounded and starts_at_rest and design.differentiator.order == 2):
        return False
    from hdiff_jax._signals.peak.header.ranges import has_room

    if has_room(design, **limits):
        return True
    warn(
        "the period is too short against this design's errors to prove a bound for the header; "
        "unwrap the samples yourself, and export without a period"
    )
    return False


def _common_constants(
    design: Design, claim: HeaderCertificate | None, name: str, literal: Literals
) -> Constants:
    """What both templates need."""
    real = literal.precision
    return {
        "NAME": name.upper(),
        "real": real,
        "f": literal.suffix,
        "known_parameter": f", {real} known" if design.known_input else "",
        "wrapped": f"{name}_wrapped" if design.period else "",
        "defines": _defines(design, claim, name, literal),
    }


def _defines(design: Design, claim: HeaderCertificate | None, name: str, literal: Literals) -> str:
    """In C, the constants that a caller may use."""
    defines: Constants = {"ORDER": design.order, "STATES": design.differentiator.order}
    optional = {"DT": design.dt, "PERIOD": design.period}
    if claim is not None:
        optional |= {f"MAX_{key.upper()}": most for key, most in claim.ranges.items()}
    defines |= {key: literal(value) for key, value in optional.items() if value}
    if design.tracking:
        defines |= {status.upper(): i for i, status in enumerate(STATUSES)}
    return "".join(f"#define {name.upper()}_{key} {value}\n" for key, value in defines.items())


def _limits(design: Design, name: str, literal: Literals, digits_of: str) -> str:
    """In C, the limits of the law for a type that has the digits of the type ``digits_of``."""
    narrowed = literal._replace(precision=digits_of)
    law = plain_law(design.differentiator, narrowed.limits)
    keys = ["tiny"]
    if design.method == "implicit":
        keys += ["tolerance", "ceiling", "last_power"]
    return "\n".join(
        f"static const {literal.precision} {name}_{key} = {narrowed(getattr(law, key))};"
        for key in keys
    )


def _narrow_limits(design: Design, name: str, literal: Literals) -> str:
    """The same where a double has only 32 bits, as on AVR; an error if the design needs more."""
    try:
        # Writing every constant as a float shows whether it fits one.
        step_constants(design, Literals("float"), infinity="")
        return _limits(design, name, literal, digits_of="float")
    except InputError as reason:
        return f'#error "double has 32 bits here, and {reason}"'
