"""The constants and features of `templates/fixed.h`, the C step for one dt.

That step is for small processors. It takes its gains from `tables`, and compares misses by the
header's integer logarithm, which `tables` defines. Its states are *per step*: time is counted in
steps, so each is the general step's times a power of dt, and coasting needs no multiplication.
A sample is a float, or a whole number of *counts* of a given size.

A ``claim`` is the peak bound that has been proved for this very header, if there is one.
"""

import math
import textwrap

import numpy as np

from hdiff_jax._core.bounds import rounded_down, rounded_up
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof.peak.header_certificate import DIGITS, HeaderCertificate
from hdiff_jax._proof.peak.header_tables import rough_log
from hdiff_jax._proof.peak.rounding import step_errors
from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.step.polynomial import derivatives_at, with_known
from hdiff_jax._signals.step.start import BEND_MARGIN
from hdiff_jax._signals.step.tracking import GATE_DECAY, GATE_MARGIN

from .general_step import first_gate
from .tables import EXP_REST, LOG_REST, GainTable, header_log, integers, last_count
from .template import Constants, Literals

# Counts are of the type int32_t, and wrap by themselves after so many.
_WRAP = 2**32
_MOST_COUNTS = 2**31 - 1

# The header compares a bend in counts with twice its threshold, which must fit a uint32_t.
_MOST_BEND = 2**30

# A period may be off a whole number of counts by this share, since both are given in few digits.
_PERIOD_TOLERANCE = 1e-5

# The header's logarithm is not quite monotone, but it is over a 256th of an octave: so many units.
_MONOTONE_OVER = 256

# Each entry of a table is a uint16_t.
_ENTRY_BYTES = 2

# The columns for a table's numbers, which are indented by 4 in lines of 100.
_TABLE_WIDTH = 96

# The macro of <float.h> that gives the binary digits of each type.
_DIGITS_MACROS = {"double": "DBL_MANT_DIG", "float": "FLT_MANT_DIG"}


def fixed_features(
    design: Design, claim: HeaderCertificate | None, counts: float | None
) -> set[str]:
    """The features of the template that do not follow from the design alone."""
    features = {_secant_form(design, counts)}
    if counts is not None:
        features.add("counts")
    if claim is not None:
        features.add("proved")
    return features


def sample_constants(design: Design, counts: float | None, literal: Literals) -> Constants:
    """The type of a sample, and for ``counts`` of this size, how they wrap and become floats."""
    if counts is None:
        return {"sample_type": literal.precision}
    if design.tracking and counts > design.tracking.limit:
        raise InputError(
            f"one count is {counts:g}, and would look like a glitch to this design, whose limit is "
            f"{design.tracking.limit:.3g}; give its size (--counts SIZE), or design for this sensor"
        )
    turn = (design.period or 0) / counts
    whole = math.isclose(turn, round(turn), rel_tol=_PERIOD_TOLERANCE)
    fits = turn < _WRAP // 2 or turn == _WRAP
    if not (whole and fits):
        raise InputError(
            f"the period is {turn:.10g} counts, and must be a whole number below 2^31, or 2^32; "
            "check the size of a count"
        )
    return {
        "sample_type": "int32_t",
        "unit": f"{counts:.9g}",
        "times_unit": _times(counts, literal),
        "half_period": min(round(turn) // 2, _MOST_COUNTS),
        "whole_period": round(turn) % _WRAP,
    }


def fixed_constants(
    design: Design,
    tables: dict[str, GainTable],
    claim: HeaderCertificate | None,
    counts: float | None,
    literal: Literals,
) -> Constants:
    """What the template needs besides `sample_constants`. ``tables`` is from `gain_tables`."""
    dt = design.dt
    assert dt is not None
    constants: Constants = {}
    if claim is not None:
        real = literal.precision
        constants["peak_bound"] = literal(claim.peak)
        constants["too_few_digits"] = f"{_DIGITS_MACROS[real]} < {DIGITS[real]}"

    # What a known input of 1 adds to each state in a step.
    motion = with_known([0] * design.order, known=1, age=0, dt=dt, spacing=dt)
    constants["known_weights"] = literal(*np.array(motion) * dt ** np.arange(design.order))
    constants["estimates"] = _estimates(design, dt, counts, literal)
    constants |= _table_constants(tables, miss_unit=dt**design.filter_order)
    if design.tracking:
        constants |= _tracking_constants(design, claim)
    if design.moving_start:
        constants |= _start_constants(design, claim, counts, literal)
    return constants


def _times(counts: float, literal: Literals) -> str:
    """In C, the factor that turns counts into the signal's unit."""
    return "" if counts == 1 else f" * {literal(counts)}"


def _estimates(design: Design, dt: float, counts: float | None, literal: Literals) -> str:
    """In C, the estimates as sums of the states."""
    n = design.order
    m = design.filter_order
    sample = "s->sample"
    if counts is not None:
        sample = f"({literal.precision}){sample}{_times(counts, literal)}"
    lines = [f"    s->x[0] = {sample} + s->z[{m}];"]

    # weights[j][i] is derivative i if the header's state j is 1, and all others are 0.
    unit_states = np.eye(n) / dt ** np.arange(n)
    weights = [derivatives_at(list(z), t=0, spacing=dt) for z in unit_states]
    for i in range(1, n):
        terms = (f"{literal(weights[j][i])} * s->z[{m + j}]" for j in range(i, n))
        lines.append(f"    s->x[{i}] = {' + '.join(terms)};")
    return "\n".join(lines)


def _table_constants(tables: dict[str, GainTable], miss_unit: float) -> Constants:
    """The tables, and what the opening comment says of them."""
    low, high = tables["gains"].ends
    entries = len(LOG_REST) + len(EXP_REST) + sum(table.entries.size for table in tables.values())
    percent = 100 * max(table.error for table in tables.values())
    constants: Constants = {
        "log_rest": _initialiser(LOG_REST),
        "exp_rest": _initialiser(EXP_REST),
        "table_bytes": _ENTRY_BYTES * entries,
        "error": rounded_up(percent, 2),
        "lowest": rounded_up(2**low * miss_unit, 2),
        "highest": rounded_down(2**high * miss_unit, 2),
    }
    for key, table in tables.items():
        constants[f"{key}_table"] = _initialiser(table.entries)
        constants[f"{key}_place"] = _place(table)
    return constants


def _initialiser(entries: np.ndarray) -> str:
    """In C, what stands between the braces of an array."""
    numbers = ", ".join(map(str, integers(entries)))
    return "\n" + textwrap.indent(textwrap.fill(numbers, _TABLE_WIDTH), "    ") + "\n"


def _place(table: GainTable) -> str:
    """In C, the place in ``table`` of the header's logarithm `size`."""
    first = table.first
    last = first + (table.last_place << table.shift)
    # A shift by a whole byte costs an 8-bit processor nothing, and one by a bit 7 cycles.
    shift = f"<< {8 - table.shift} >> 8" if 4 < table.shift < 8 else f">> {table.shift}"
    return (
        f"(uint16_t)(size < {first}ul ? 0 : size > {last}ul ? {table.last_place}u\n"
        f"        : (size - {first}ul) {shift})"
    )


def _tracking_constants(design: Design, claim: HeaderCertificate | None) -> Constants:
    """The thresholds as the header's logarithms, in which the gate's factors are summands."""
    tracking = design.tracking
    assert tracking is not None and design.dt is not None
    m = design.filter_order
    return {
        # A count of 0 stands for a growing memory that has ended.
        "first_count": 0 if tracking.from_rest else 1,
        "first_gate": _threshold(first_gate(tracking, design.differentiator.order), claim),
        "last_count": f"{last_count(design)}u",
        "count_type": _counter(last_count(design) + m + 1),
        "limit": _threshold(tracking.limit, claim),
        "usual": f"{header_log(tracking.usual / design.dt**m)}ul",
        "gate_margin": f"{header_log(GATE_MARGIN) - header_log(1)}u",
        "gate_decay": f"{header_log(1) - header_log(GATE_DECAY)}u",
    }


def _start_constants(
    design: Design, claim: HeaderCertificate | None, counts: float | None, literal: Literals
) -> Constants:
    """The moving start of `step.start`, with its times in steps."""
    start = design.moving_start
    dt = design.dt
    assert start is not None and dt is not None
    # The reset comes at the sample that is nearest to the span.
    steps = max(math.ceil(start.span / dt - 0.5), 1)
    if steps > _MOST_COUNTS:
        raise InputError("this design's moving start is too many steps long; sample less often")

    # Three evenly spaced samples may bend by 4N + D·dt². Rounding acts as more noise.
    noise = start.noise
    if claim is not None:
        noise += float(step_errors(claim).noise)
    bend = BEND_MARGIN * (4 * noise + start.bound * dt**2)

    # The unit in which the header sums the rise since the anchor.
    unit = counts if counts and _secant_form(design, counts) == "whole" else 1.0
    return {
        "start_steps": f"{steps}u",
        "wait_type": _counter(2 * steps + 1),
        "start_miss": _threshold(start.miss, claim),
        "bend": literal(bend),
        "whole_bend": f"{min(int(bend / unit), _MOST_BEND)}ul",
        "most_counts": f"{_MOST_COUNTS // steps}ul",
        "per_step": literal(unit / steps),
        "half_square": literal(dt**2 / 2),
    }


def _secant_form(design: Design, counts: float | None) -> str:
    """How a moving start finds the rise since its anchor, in the fewest operations on floats.

    It is a sum of "whole" counts, "summed" in floats, or the "direct" difference of two samples.
    """
    if design.known_input:
        return "summed"
    if counts is not None:
        return "whole"
    return "summed" if design.period else "direct"


def _threshold(miss: float, claim: HeaderCertificate | None) -> str:
    """In C, the header's logarithm of a ``miss`` beyond which a sample is at fault.

    It is raised to the largest that the header can compute for a miss that the claim admits.
    """
    size = header_log(miss)
    if claim is not None:
        highest = rough_log(claim.miss) + 1
        near_highest = range(highest - _MONOTONE_OVER, highest + 1)
        size = max(size, *map(claim.tables.log, near_highest))
    return f"{size}ul"


def _counter(most: int) -> str:
    """The C type that counts this far. Every byte costs an 8-bit processor cycles."""
    return "uint16_t" if most < 2**16 else "uint32_t"
