"""A design as a C header or a MATLAB function."""

import functools
import math
import re
import zlib
from collections.abc import Callable
from importlib import resources
from string import Template
from typing import Any

import numpy as np

from hdiff_jax._core.arguments import instance, one_of, positive
from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.differentiator import Differentiator
from hdiff_jax._core.exceptions import InputError, warn
from hdiff_jax._core.files import PathLike, as_path, check_writable, write_text
from hdiff_jax._proof.peak.header_certificate import DIGITS, HeaderCertificate
from hdiff_jax._signals.design.design import (
    Design,
    as_design,
    check_step,
    input_limits,
    rules_of,
    start_of,
)
from hdiff_jax._signals.step.law import MAX_NEWTON_STEPS, plain_law
from hdiff_jax._signals.step.start import BEND_MARGIN, SAME_STEP
from hdiff_jax._signals.step.tracking import (
    GATE_DECAY,
    GATE_MARGIN,
    MAX_SKIPPED,
    STATUSES,
    first_watch,
    ratios,
)
from hdiff_jax._signals.step.uneven import exported_values

from .fixed_step import fixed_constants, gain_tables, secant_form

_TYPES: dict[str, Any] = {"double": np.float64, "float": np.float32}
_DIGITS_MACROS = {"double": "DBL_MANT_DIG", "float": "FLT_MANT_DIG"}

# Besides the words of the template, which a function of the same name would hide.
_MATLAB_KEYWORDS = (
    "case catch classdef continue global otherwise parfor return spmd switch try while"
)


def export_c(
    design: Design | Differentiator,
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

    >>> "void wheel_step(" in export_c(Differentiator(), name="wheel")
    True
    """
    design = _exported(design, method, period, dt)
    instance(fixed_step, bool | np.bool_, "True or False for fixed_step; the step is dt")
    if precision is None:
        precision = "float" if fixed_step else "double"
    one_of("precision", precision, _TYPES)
    if counts is not None and not fixed_step:
        raise InputError("raw counts are for the fixed step; add fixed_step (--fixed-step)")
    _check_name(name, "a C identifier")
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
    suffix = "f" * (precision == "float")
    literal = functools.partial(_literal, precision, suffix)
    features, claim = {precision}, None
    constants = {
        "NAME": name.upper(),
        "real": precision,
        "f": suffix,
        "known_parameter": f", {precision} known" * design.known_input,
        "wrapped": f"{name}_wrapped" if design.period else "",
    }
    if fixed_step:
        counts = None if counts is None else positive("counts", counts)
        constants |= _sample_constants(design, counts, precision, literal)
        tables = gain_tables(design)
        if provable:
            from hdiff_jax._signals.peak.header.claim import header_claim
            from hdiff_jax._signals.peak.header.ranges import Build

            gains = tables["gains"]
            build = Build(precision, gains.claimed(), gains.error, counts, max_speed, max_sample)
            claim = header_claim(design, build, progress, **input_limits(design))
            constants["peak_bound"] = literal(claim.peak)
            constants["too_few_digits"] = f"{_DIGITS_MACROS[precision]} < {DIGITS[precision]}"
        constants |= fixed_constants(design, tables, claim, counts, literal, constants["position"])
        features.add(secant_form(design, counts))
        features |= {key for key, value in {"counts": counts, "proved": claim}.items() if value}
    else:
        constants |= _step_constants(design, precision, literal, "INFINITY")
        constants["limits"] = _limits(design, name, precision, precision)
        try:
            _step_constants(design, "float", functools.partial(_literal, "float", ""), "")
            constants["narrow_limits"] = _limits(design, name, precision, "float")
        except InputError as reason:
            constants["narrow_limits"] = f'#error "double has 32 bits here, and {reason}"'
    constants["defines"] = _defines(design, claim, name, literal)
    if claim is not None and certificate is not None:
        claim.save(certificate)
    template = "fixed.h" if fixed_step else "step.h"
    return _write(template, design, name, features, constants, path, claim)


def export_matlab(
    design: Design | Differentiator,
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

    >>> export_matlab(Differentiator(), name="wheel").splitlines()[0]
    'function [x, status, bounded] = wheel(samples, dt) %#codegen'
    """
    design = _exported(design, method, period, dt)
    if name is None:
        name = "hdiff" if path is None else as_path(path).stem
    _check_name(name, "a MATLAB name")
    if path is not None and as_path(path).name != f"{name}.m":
        raise InputError(f"MATLAB finds a function by its file: name the file {name}.m")
    code = re.sub(r"%.*|//.*|'.*?'|\$\{\w+\}|\.\w+", "", _source("step.m"))
    if name in re.findall(r"\w+", f"{code} {_MATLAB_KEYWORDS} NaN Inf") or len(name) > 63:
        raise InputError(
            f"MATLAB or the function itself cannot take the name {name!r}; use another"
        )
    literal = functools.partial(_literal, "double", "")
    constants = {"first_count": "Inf", "first_gate": "0"}
    constants |= _step_constants(design, "double", literal, "Inf")
    constants |= {key: literal(getattr(design, key) or 0) for key in ("dt", "period")}
    return _write("step.m", design, name, set(), constants, path)


def _exported(given: Any, method: str | None, period: float | None, dt: float | None) -> Design:
    """The design with these options, and a warning of what they cost it."""
    given, design = as_design(given), as_design(given, method, period)
    if dt is not None:
        design = design.replace(dt=dt)
        check_step(given, design.dt or dt)
    if given.tracking and not design.tracking:
        warn("the explicit step has no logic for start-up and glitches, and no status")
    if given.peak_bound and not design.peak_bound:
        warn(
            "the design's peak bound does not hold with this step, and admissible samples may be "
            "taken for glitches. hdiff peak --design FILE --dt DT --save-design NEW mends both"
        )
    return design


def _is_provable(design: Design) -> bool:
    """Whether a fixed step of this design is to have a proved bound of its own."""
    bounded = design.peak_bound and design.dt and len(limits := input_limits(design)) == 2
    starts_at_rest = design.tracking is None or design.tracking.from_rest
    if not (bounded and starts_at_rest and design.differentiator.order == 2):
        return False
    from hdiff_jax._signals.peak.header.ranges import has_room

    if not (room := has_room(design, **limits)):
        warn(
            "the period is too short against this design's errors to prove a bound for the header; "
            "unwrap the samples yourself, and export without a period"
        )
    return room


def _defines(
    design: Design, claim: HeaderCertificate | None, name: str, literal: Callable[..., str]
) -> str:
    """In C, the constants that a caller may use."""
    defines: dict[str, int | str] = {"ORDER": design.order, "STATES": design.differentiator.order}
    optional = {"DT": design.dt, "PERIOD": design.period}
    if claim is not None:
        optional |= {f"MAX_{key.upper()}": most for key, most in claim.ranges.items()}
    defines |= {key: literal(value) for key, value in optional.items() if value}
    defines |= {status.upper(): i for i, status in enumerate(STATUSES) if design.tracking}
    return "".join(f"#define {name.upper()}_{key} {value}\n" for key, value in defines.items())


def _guarantee(design: Design, claim: HeaderCertificate | None, comment: str) -> str:
    """The peak bound of a design, or of a header with its ``claim``, as lines of a ``comment``."""
    if not design.peak_bound or len(limits := input_limits(design)) < 2:
        return ""
    time = f"at dt = {design.dt:.9g}" if design.dt else "in continuous time"
    noise, bound, n = limits["noise"], limits["bound"], design.order
    lines = [f"From rest, {time}, with |noise| <= {noise} and |derivative {n}| <= {bound},"]
    if claim is None:
        evidence = "proved" if design.peak_evidence == "proved" else "searched"
        peak, basis = (
            rounded_up(design.peak_bound, 6),
            f"{evidence}, for exact gains and arithmetic",
        )
    else:
        peak, basis = str(claim.peak), f"proved, for these tables and {claim.precision} arithmetic"
    lines.append(f"derivative {n - 1} is off by at most {peak} ({basis}).")
    if design.moving_start:
        span = f"{design.moving_start.span:.9g}"
        lines.append(f"On a signal that is already moving, that holds after a start-up of {span}.")
    if claim is not None:
        ranges = " and ".join(f"|{key}| <= {most:.9g}" for key, most in claim.ranges.items())
        lines.append(f"It needs {ranges}.")
    return "".join(f"\n{comment} {line}" for line in lines)


def _check_name(name: Any, kind: str) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(f"name must be {kind} (a letter, then letters, digits or _), got {name!r}")


def _literal(precision: str, suffix: str, *values: float) -> str:
    limits = np.finfo(_TYPES[precision])
    for value in values:
        if value and not float(limits.tiny) <= abs(value) <= float(limits.max):
            raise InputError(
                f"the constant {value:g} does not fit a C {precision}; use other units"
            )
    return ", ".join(f"{limits.dtype.type(value)!s}{suffix}" for value in values)


def _limits(design: Design, name: str, real: str, precision: str) -> str:
    """In C, the constants that depend on the number of digits."""
    law = plain_law(design.differentiator, np.finfo(_TYPES[precision]))
    keys = ["tiny"] + ["tolerance", "ceiling", "last_power"] * (design.method == "implicit")
    values = (_literal(precision, "f" * (real == "float"), getattr(law, key)) for key in keys)
    return "\n".join(
        f"static const {real} {name}_{key} = {value};"
        for key, value in zip(keys, values, strict=True)
    )


def _step_constants(
    design: Design, precision: str, literal: Callable[..., str], infinity: str
) -> dict[str, str]:
    n, states = design.order, design.differentiator.order
    values = plain_law(design.differentiator, np.finfo(_TYPES[precision]))._asdict()
    values["known_weights"] = [math.comb(n, j) / math.factorial(n) for j in range(n)]
    constants = {"max_steps": str(MAX_NEWTON_STEPS)}
    if tracking := design.tracking:
        # The exported code begins after the first sample.
        gate = max(GATE_DECAY * first_watch(tracking, states, 0.0).gate, tracking.limit)
        values |= {key: getattr(tracking, key) for key in ("limit", "usual", "memory")}
        values |= {"gate_decay": GATE_DECAY, "gate_margin": GATE_MARGIN, "first_gate": gate}
        values["ratios"] = ratios(states)
        constants["first_count"] = infinity if tracking.from_rest else "1"
    if uneven := rules_of(design).uneven:
        values |= exported_values(uneven)
    if rule := start_of(design):
        values |= {f"start_{key}": value for key, value in rule.start._asdict().items()}
        values |= {"start_dt": rule.dt, "start_pause": rule.pause}
        values |= {"bend_margin": BEND_MARGIN, "same_step": SAME_STEP}
        constants["proved"] = str(int(rule.proved))
    return constants | {key: literal(*np.atleast_1d(v).tolist()) for key, v in values.items()}


def _sample_constants(
    design: Design, unit: float | None, real: str, literal: Callable[..., str]
) -> dict[str, str]:
    """How the fixed step turns a sample, or a count of the size ``unit``, into a float."""
    if unit is None:
        return {"sample_type": real, "position": "s->sample"}
    if design.tracking and unit > design.tracking.limit:
        raise InputError(
            f"one count is {unit:g}, and would look like a glitch to this design, whose limit is "
            f"{design.tracking.limit:.3g}; give its size (--counts SIZE), or design for this sensor"
        )
    turn = (design.period or 0) / unit
    if not math.isclose(turn, round(turn), rel_tol=1e-5) or 2**31 <= turn != 2**32:
        raise InputError(
            f"the period is {turn:.10g} counts, and must be a whole number below 2^31, or 2^32; "
            "check the size of a count"
        )
    times_unit = f" * {literal(unit)}" * (unit != 1)
    return {
        "sample_type": "int32_t",
        "unit": f"{unit:.9g}",
        "times_unit": times_unit,
        "position": f"({real})s->sample{times_unit}",
        "half_period": str(min(round(turn) // 2, 2**31 - 1)),
        "whole_period": str(round(turn) % 2**32),
    }


def _source(template: str) -> str:
    return resources.files(__package__).joinpath("templates", template).read_text(encoding="ascii")


def _write(
    template: str,
    design: Design,
    name: str,
    features: set[str],
    constants: dict[str, str],
    path: PathLike | None,
    claim: HeaderCertificate | None = None,
) -> str:
    """Fill in a template. A line `//if a !b` keeps what follows only with a and without b."""
    d, m = design.differentiator.d, design.filter_order
    flags = {"dt": design.dt, "period": design.period, "filter": m, "negative": d < 0}
    flags |= {"known": design.known_input, "tracking": design.tracking}
    flags |= {"moving": design.moving_start, "uneven": design.uneven}
    features = {design.method, *features, *(key for key, value in flags.items() if value)}
    lines, wanted = [], True
    for line in _source(template).splitlines(keepends=True):
        if line.startswith("//"):
            wanted = all(
                (word.lstrip("!") in features) != (word[0] == "!") for word in line.split()[1:]
            )
        elif wanted:
            lines.append(line)
    gains = ", ".join(f"{gain:.9g}" for gain in design.gains)
    order = f"Order {design.order}" + f", filtering order {m}" * bool(m)
    text = Template("".join(lines)).substitute(
        constants,
        description=f"{order}, d = {d:.9g}, {design.method} Euler, gains {gains}."
        + f" Time is in {design.time_unit}." * bool(design.time_unit)
        + _guarantee(design, claim, "%" if template == "step.m" else " *"),
        name=name,
        order=design.order,
        m=m,
        max_skipped=MAX_SKIPPED,
        known_argument=", known" * design.known_input,
        fingerprint="FINGERPRINT?",
    )
    # The include guard's value tells a second copy of this header from another of the same name.
    text = text.replace("FINGERPRINT?", f"0x{zlib.crc32(text.encode()) | 1:08x}")
    if path is not None:
        write_text(path, text)
    return text
