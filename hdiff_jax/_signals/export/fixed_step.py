"""The tables of the fixed step.

At one dt the step's gains depend on the size of the miss alone, and in logarithms they are nearly
straight lines. So a few rows cover the whole range of a float, and integers interpolate them.
"""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hdiff_jax._core.bounds import rounded_down, rounded_up
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof.peak.header_certificate import HeaderCertificate, Tables, rough_log
from hdiff_jax._proof.peak.rounding import step_errors
from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.step.law import PYTHON, correction, plain_law
from hdiff_jax._signals.step.start import BEND_MARGIN
from hdiff_jax._signals.step.step import State, estimates, with_known
from hdiff_jax._signals.step.tracking import GATE_DECAY, GATE_MARGIN, first_watch, with_memory

# A logarithm in the header has 16 binary places, and a table's entry 10.
_ONE, _ENTRY = 2**16, 2**10

# Rows are added until their straight pieces are this close to the gains' binary logarithms, or
# until there are so many that their number no longer fits a byte.
_CLOSE, _MAX_ROWS = 5e-4, 256

# The table ends where the step is a plain difference, and where it hardly corrects any more.
_FULL, _LEAST_GAIN = 1 - 1e-4, 1e-5

# The header's logarithm and exponential look at 8 bits of a mantissa, and are off by at most so
# much in a binary logarithm. The second includes the rounding of an entry.
_LOG_ERROR, _EXP_ERROR = 9e-4, 2.1e-3

# Only a d near its upper end needs more.
_MAX_ERROR = 0.03


# What the header's logarithm and exponential add to a straight line, for each 256th of an octave.
_MIDDLES = (np.arange(256) + 0.5) / 256
_LOG_REST = _ONE * (np.log2(1 + _MIDDLES) - _MIDDLES)
# The last is 0, so that a gain can be the float next to 1.
_EXP_REST = np.append(_ONE * (1 + _MIDDLES - 2**_MIDDLES)[:-1], 0)


class Table(NamedTuple):
    """Gains, with a row at every 256th place. Places are evenly spaced logarithms."""

    entries: np.ndarray  # (rows, states)
    first: int  # the header's logarithm at the first row
    shift: int  # a place is 2^shift of its logarithms wide
    error: float  # the largest relative error of a gain
    ends: tuple[float, float]  # the binary logarithms between which that holds

    def place(self) -> str:
        """In C, the place of the logarithm `size`."""
        first, last = self.first, 256 * (len(self.entries) - 1) - 1
        # A shift by a whole byte costs an 8-bit processor nothing, and one by a bit 7 cycles.
        shift = f"<< {8 - self.shift} >> 8" if 4 < self.shift < 8 else f">> {self.shift}"
        return (
            f"(uint16_t)(size < {first}ul ? 0 : size > {first + (last << self.shift)}ul ? {last}u\n"
            f"        : (size - {first}ul) {shift})"
        )

    def claimed(self) -> Tables:
        """All the integers from which the header takes these gains, as a claim holds them."""
        return Tables(self.first, self.shift, *map(_whole, (self.entries, _LOG_REST, _EXP_REST)))


def _log(value: float) -> int:
    """As the header's logarithm."""
    if not -126 < math.log2(value) < 127:
        raise InputError(f"the constant {value:g} does not fit a C float; use other units")
    return round(_ONE * (127 + math.log2(value)))


def _whole(entries: np.ndarray) -> tuple[int, ...]:
    return tuple(int(entry) for entry in np.rint(entries).ravel())


def _text(entries: np.ndarray) -> str:
    numbers = ", ".join(map(str, _whole(entries)))
    return "\n" + textwrap.indent(textwrap.fill(numbers, 96), "    ") + "\n"


def _log_gains(shares: Sequence[float]) -> np.ndarray:
    return np.log2(np.clip([1 - 1 / shares[0], *shares[1:]], 2.0**-63, 1))


def _tabulate(function: Callable[[float], np.ndarray], low: float, high: float) -> Table:
    """Rows for the log gains ``function`` of the binary logarithms from ``low`` to ``high``."""
    for shift in range(16, -1, -1):
        width = 2.0 ** (shift - 8)
        cells = int((high - low) / width) + 1
        if cells >= _MAX_ROWS:
            break
        fine = np.array([function(min(low + k * width / 8, 1e3)) for k in range(8 * cells + 1)])
        rows, places = fine[::8], np.arange(len(fine)) / 8
        pieces = np.transpose([np.interp(places, np.arange(cells + 1), row) for row in rows.T])
        error, slope = np.abs(pieces - fine).max(), np.abs(np.diff(rows, axis=0)).max() / width
        # A place is rounded to a 256th of a row.
        error += slope * width / 512
        first = round(_ONE * max(127 + low - width / 512, 0))
        total = 2 ** (error + slope * _LOG_ERROR + _EXP_ERROR) - 1
        table = Table(-_ENTRY * rows, first, shift, total, (low, high))
        if error < _CLOSE:
            break
    return table


def _useful_range(gains: Callable[[float], np.ndarray]) -> tuple[float, float]:
    """The binary logarithms of the misses between which the gains need a table."""
    sizes = np.arange(-126.0, 128)
    found = np.array([gains(size) for size in sizes])
    strong = (found[:, 0] > math.log2(_LEAST_GAIN)) & (found[:, -1] > -62)
    if not strong.any():
        raise InputError("the design is too slow for a fixed step at this dt; sample less often")
    varying = strong & (found[:, -1] < math.log2(_FULL))
    if not varying.any():
        return -126, 127
    low, high = sizes[varying][[0, -1]]
    # A row lies on the edge of the sliding mode, where the gains have a corner.
    for step in 0.5 ** np.arange(1, 17):
        low -= step * (low > -126 and gains(low - step)[-1] < math.log2(_FULL))
    return low, min(high + 1, 127)


def gain_tables(design: Design) -> dict[str, Table]:
    """The design's "gains" by the miss, and with tracking those of least squares, the "fits"."""
    if design.dt is None:
        raise InputError("a fixed step needs the time between samples: give dt (--dt)")
    if design.method != "implicit":
        raise InputError("the fixed step is implicit, and cheaper than explicit; use that method")
    dt, n, m = design.dt, design.order, design.filter_order
    law = plain_law(design.differentiator, np.finfo(float))

    def gains(size: float) -> np.ndarray:
        return _log_gains(correction(PYTHON, law, 2**size * dt**m, dt))

    def fits(size: float) -> np.ndarray:
        return _log_gains(with_memory(PYTHON, [1.0] + [0.0] * (n + m - 1), 2**size))

    tables = {"gains": _tabulate(gains, *_useful_range(gains))}
    if design.tracking:
        most = _last_count(design) + m + 1
        tables["fits"] = _tabulate(fits, math.log2(n + m + 1), math.log2(most))
    error = max(table.error for table in tables.values())
    if error > _MAX_ERROR:
        raise InputError(
            f"these gains change too quickly for tables, which would be {error:.0%} off; "
            "use a d nearer to 0, or the general step"
        )
    return tables


def _last_count(design: Design) -> int:
    """The most samples in the growing memory. A float counts exactly up to 2²⁴."""
    assert design.tracking is not None and design.dt is not None
    return design.order + 1 + int(min(design.tracking.memory / design.dt, 2**24))


def fixed_constants(
    design: Design,
    tables: dict[str, Table],
    claim: HeaderCertificate | None,
    counts: float | None,
    literal: Callable[..., str],
    position: str,
) -> dict[str, Any]:
    """What the template of the fixed step needs. ``position`` is the last sample as a float."""
    assert design.dt is not None
    dt, n, m = design.dt, design.order, design.filter_order
    # The states are per step: each is the general step's times a power of dt.
    scales = dt ** np.arange(n)
    low, high = tables["gains"].ends
    constants: dict[str, Any] = {
        "known_weights": literal(*with_known([0] * n, 1, 0, dt, dt) * scales),
        "estimates": _estimates(design, literal, position),
        "log_rest": _text(_LOG_REST),
        "exp_rest": _text(_EXP_REST),
        "table_bytes": 2 * (512 + sum(table.entries.size for table in tables.values())),
        "error": rounded_up(100 * max(table.error for table in tables.values()), 2),
        "lowest": rounded_up(2**low * dt**m, 2),
        "highest": rounded_down(2**high * dt**m, 2),
    }
    for key, table in tables.items():
        constants |= {f"{key}_table": _text(table.entries), f"{key}_place": table.place()}
    if tracking := design.tracking:
        first_gate = max(GATE_DECAY * first_watch(tracking, n + m, 0.0).gate, tracking.limit)
        constants |= {
            "first_count": int(not tracking.from_rest),
            "first_gate": _threshold(first_gate, claim),
            "last_count": f"{_last_count(design)}u",
            "count_type": _counter(_last_count(design) + m + 1),
            "limit": _threshold(tracking.limit, claim),
            "usual": f"{_log(tracking.usual / dt**m)}ul",
            "gate_margin": f"{_log(GATE_MARGIN) - _log(1)}u",
            "gate_decay": f"{_log(1) - _log(GATE_DECAY)}u",
        }
    if design.moving_start:
        constants |= _start_constants(design, claim, counts, literal)
    return constants


def _counter(most: int) -> str:
    """The C type that counts this far. Every byte costs an 8-bit processor cycles."""
    return "uint16_t" if most < 2**16 else "uint32_t"


def _threshold(miss: float, claim: HeaderCertificate | None) -> str:
    """In C, the logarithm of a miss that is a fault. It is raised above all that a claim admits."""
    size = _log(miss)
    if claim is not None:
        # The header's logarithm is not quite monotone, but it is over a 256th of an octave.
        rough, tables = rough_log(claim.miss) + 1, claim.tables
        size = max(size, *map(tables.log, range(rough - 256, rough + 1)))
    return f"{size}ul"


def secant_form(design: Design, counts: float | None) -> str:
    """How a moving start finds the rise since its anchor, in the fewest operations on floats.

    It is a sum of "whole" counts, "summed" in floats, or the "direct" difference of two samples.
    """
    if design.known_input:
        return "summed"
    if counts is not None:
        return "whole"
    return "summed" if design.period else "direct"


def _start_constants(
    design: Design,
    claim: HeaderCertificate | None,
    counts: float | None,
    literal: Callable[..., str],
) -> dict[str, Any]:
    start, dt = design.moving_start, design.dt
    assert start is not None and dt is not None
    # The reset comes at the sample that is nearest to the span.
    steps, noise = max(math.ceil(start.span / dt - 0.5), 1), start.noise
    if steps >= 2**31:
        raise InputError("this design's moving start is too many steps long; sample less often")
    if claim is not None:
        noise += float(step_errors(claim).noise)
    bend = BEND_MARGIN * (4 * noise + start.bound * dt**2)
    unit = counts if counts and secant_form(design, counts) == "whole" else 1.0
    whole_bend = min(int(bend / unit), 2**30)
    return {
        "start_steps": f"{steps}u",
        "wait_type": _counter(2 * steps + 1),
        "start_miss": _threshold(start.miss, claim),
        "bend": literal(bend),
        "whole_bend": f"{whole_bend}ul",
        "most_counts": f"{(2**31 - 1) // steps}ul",
        "per_step": literal(unit / steps),
        "half_square": literal(dt**2 / 2),
    }


def _estimates(design: Design, literal: Callable[..., str], position: str) -> str:
    """In C, the estimates as sums of the states."""
    n, m, dt = design.order, design.filter_order, design.dt or 1.0
    units = np.eye(n) / dt ** np.arange(n)
    weights = np.transpose([estimates(State(tuple(z), 0, 0, dt), "implicit") for z in units])
    lines = [f"    s->x[0] = {position} + s->z[{m}];"]
    for i in range(1, n):
        terms = (f"{literal(weights[i, j])} * s->z[{m + j}]" for j in range(i, n))
        lines.append(f"    s->x[{i}] = {' + '.join(terms)};")
    return "\n".join(lines)
