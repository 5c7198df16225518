"""The tables of the fixed step.

At one dt the step's gains depend on the size of the miss alone, and in logarithms they are nearly
straight lines. So a few rows cover the whole range of a float, and integers interpolate them.
"""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._bounds import rounded_down, rounded_up
from .._errors import InputError
from .design_file import Design
from .law import PYTHON, correction, plain_law
from .step import State, estimates, with_known
from .tracking import GATE_DECAY, GATE_MARGIN, first_watch, with_memory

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


class _Table(NamedTuple):
    entries: np.ndarray
    place: str  # in C, the place of the logarithm `size`
    error: float  # the largest relative error of a gain


def _log(value: float) -> int:
    """As the header's logarithm."""
    if not -126 < math.log2(value) < 127:
        raise InputError(f"the constant {value:g} does not fit a C float; use other units")
    return round(_ONE * (127 + math.log2(value)))


def _text(entries: Any) -> str:
    numbers = ", ".join(str(int(entry)) for entry in np.rint(entries).ravel())
    return "\n" + textwrap.indent(textwrap.fill(numbers, 96), "    ") + "\n"


def _log_gains(shares: Sequence[float]) -> np.ndarray:
    return np.log2(np.clip([1 - 1 / shares[0], *shares[1:]], 2.0**-63, 1))


def _tabulate(function: Callable[[float], np.ndarray], low: float, high: float) -> _Table:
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
        first, last = round(_ONE * max(127 + low - width / 512, 0)), 256 * cells - 1
        place = (
            f"(uint16_t)(size < {first}ul ? 0 : size > {first + (last << shift)}ul ? {last}u\n"
            f"        : (size - {first}ul) >> {shift})"
        )
        table = _Table(-_ENTRY * rows, place, 2 ** (error + slope * _LOG_ERROR + _EXP_ERROR) - 1)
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


def fixed_constants(design: Design, literal: Callable[..., str], position: str) -> dict[str, Any]:
    """What the template of the fixed step needs. ``position`` is the last sample as a float."""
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

    low, high = _useful_range(gains)
    tables = {"gains": _tabulate(gains, low, high)}
    # The states are per step: each is the general step's times a power of dt.
    scales = dt ** np.arange(n)
    constants: dict[str, Any] = {
        "known_weights": literal(*with_known([0] * n, 1, 0, dt, dt) * scales),
        "estimates": _estimates(design, literal, position),
    }
    if tracking := design.tracking:
        watch = first_watch(tracking, n + m, 0.0)
        last = n + 1 + int(min(tracking.memory / dt, 2**24))
        tables["fits"] = _tabulate(fits, math.log2(n + m + 1), math.log2(last + m + 1))
        constants |= {
            "first_count": int(not tracking.from_rest),
            "first_gate": f"{_log(max(GATE_DECAY * watch.gate, tracking.limit))}ul",
            "last_count": f"{last}ul",
            "limit": f"{_log(tracking.limit)}ul",
            "usual": f"{_log(tracking.usual / dt**m)}ul",
            "gate_margin": f"{_log(GATE_MARGIN) - _log(1)}u",
            "gate_decay": f"{_log(1) - _log(GATE_DECAY)}u",
        }
    error = max(table.error for table in tables.values())
    if error > _MAX_ERROR:
        raise InputError(
            f"these gains change too quickly for tables, which would be {error:.0%} off; "
            "use a d nearer to 0, or the general step"
        )
    for key, table in tables.items():
        constants |= {f"{key}_table": _text(table.entries), f"{key}_place": table.place}
    middles = (np.arange(256) + 0.5) / 256
    return constants | {
        "log_rest": _text(_ONE * (np.log2(1 + middles) - middles)),
        # The last is 0, so that a gain of 1 is exact.
        "exp_rest": _text(np.append(_ONE * (1 + middles - 2**middles)[:-1], 0)),
        "table_bytes": 2 * (512 + sum(table.entries.size for table in tables.values())),
        "error": rounded_up(100 * error, 2),
        "lowest": rounded_up(2**low * dt**m, 2),
        "highest": rounded_down(2**high * dt**m, 2),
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
