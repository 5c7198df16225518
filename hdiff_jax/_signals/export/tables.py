"""The tables from which the fixed step of `templates/fixed.h` takes its gains.

The general step finds its gains by Newton's method, with logarithms and exponentials that a small
processor must compute in software. But at one dt the gains depend on the size of the miss alone,
and in logarithms they are nearly straight lines. So a few rows cover the whole range of a float,
and integers interpolate them.

A *gain* here is the share of the miss that corrects a state: 1 − 1/P for the first, and sᵢ for the
others, in the symbols of `step.law`. A *size* is the binary logarithm of a miss. The header has its
own logarithm, the integer 2¹⁶·(127 + size), which it reads off the bits of a float. From that it
takes a *place*, which counts 256 from one row of a table to the next. An *entry* of a row is
−2¹⁰·log₂ of a gain, and has 16 bits.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._proof.peak.header_tables import Tables
from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.step.law import PYTHON, correction, plain_law
from hdiff_jax._signals.step.scalars import Scalar
from hdiff_jax._signals.step.tracking import with_memory

# The exponent of a normal float runs from the first to the second, which is also its bias.
_LEAST_SIZE = -126
_MOST_SIZE = 127

# The binary places of the header's logarithm, and what it grows by when a miss doubles.
_LOG_BITS = 16
_OCTAVE = 2**_LOG_BITS

# What an entry grows by when a gain halves.
_ENTRY_OCTAVE = 2**10

# An entry has 6 bits left for whole octaves, so smaller gains are raised to this power of 2.
_LEAST_LOG_GAIN = -63

# The low byte of a place lies between two rows, and its high byte is the row.
_PLACES_PER_ROW = 256
_MAX_ROWS = 256

# Rows are added until their straight pieces are this close to the gains' binary logarithms. That
# is well below the error of the header's exponential, so more rows would gain little.
_CLOSE = 5e-4

# The straight pieces are compared with the gains at so many points for each row.
_CHECKS_PER_ROW = 8

# The last row may lie far beyond any float. It is taken at this size, where 2^size is still finite.
_SAFE_SIZE = 1e3

# A table ends where the last gain is above this: the step is then a plain difference.
_FULL_GAIN = 1 - 1e-4

# It also ends where the first gain is below this, and the step hardly corrects any more.
_LEAST_GAIN = 1e-5

# The header's logarithm and exponential look at 8 bits of a mantissa, and are off by at most so
# much in a binary logarithm. The second includes the rounding of an entry.
_LOG_ERROR = 9e-4
_EXP_ERROR = 2.1e-3

# Tables with a larger relative error are refused. Only a d near its upper end has one.
_MAX_ERROR = 0.03

# The header takes the logarithm of the number of samples as a float, which is exact up to here.
_MOST_SAMPLES = 2**24

# The bits of a float are its logarithm at each power of 2, and a straight line between. This is
# what the header adds to that line, and takes off for the inverse, in each 256th of an octave.
_MIDDLES = (np.arange(256) + 0.5) / 256
LOG_REST = _OCTAVE * (np.log2(1 + _MIDDLES) - _MIDDLES)
# The last is 0, so that a gain can be the float next to 1.
EXP_REST = np.append(_OCTAVE * (1 + _MIDDLES - 2**_MIDDLES)[:-1], 0)

# The binary logarithms (states,) of the gains at a size.
_LogGains = Callable[[float], np.ndarray]


class GainTable(NamedTuple):
    """Gains at evenly spaced sizes."""

    entries: np.ndarray  # (rows, states), not yet rounded
    first: int  # the header's logarithm at which place 0 begins
    shift: int  # a place is 2^shift of those logarithms wide
    error: float  # the largest relative error of a gain
    ends: tuple[float, float]  # the sizes between which that holds

    @property
    def last_place(self) -> int:
        """The last that has a row after it to interpolate with."""
        return _PLACES_PER_ROW * (len(self.entries) - 1) - 1

    def claimed(self) -> Tables:
        """All the integers from which the header takes these gains, as a claim holds them."""
        gains = integers(self.entries)
        return Tables(self.first, self.shift, gains, integers(LOG_REST), integers(EXP_REST))


def header_log(value: float) -> int:
    """The header's logarithm of a positive ``value``, without its error."""
    size = math.log2(value)
    if not _LEAST_SIZE < size < _MOST_SIZE:
        raise InputError(f"the constant {value:g} does not fit a C float; use other units")
    return round(_OCTAVE * (_MOST_SIZE + size))


def integers(entries: np.ndarray) -> tuple[int, ...]:
    """An array as the header holds it: rounded, row by row."""
    return tuple(int(entry) for entry in np.rint(entries).ravel())


def last_count(design: Design) -> int:
    """The most samples in the growing memory of a design with tracking and a dt."""
    assert design.tracking is not None and design.dt is not None
    return design.order + 1 + int(min(design.tracking.memory / design.dt, _MOST_SAMPLES))


def gain_tables(design: Design) -> dict[str, GainTable]:
    """The design's "gains" by the miss, and with tracking those of least squares, the "fits".

    For the fits, the number of samples in the growing memory takes the place of the miss.
    """
    dt = design.dt
    if dt is None:
        raise InputError("a fixed step needs the time between samples: give dt (--dt)")
    if design.method != "implicit":
        raise InputError("the fixed step is implicit, and cheaper than explicit; use that method")
    m = design.filter_order
    states = design.differentiator.order
    law = plain_law(design.differentiator, np.finfo(float))

    def gains(size: float) -> np.ndarray:
        # With filtering the miss is an m-fold integral, for which the header counts time in steps.
        return _log_gains(correction(PYTHON, law, 2**size * dt**m, dt))

    def fits(size: float) -> np.ndarray:
        no_correction = [1.0] + [0.0] * (states - 1)
        return _log_gains(with_memory(PYTHON, no_correction, 2**size))

    tables = {"gains": _tabulated(gains, *_useful_range(gains))}
    if design.tracking:
        most = last_count(design) + m + 1
        tables["fits"] = _tabulated(fits, math.log2(states + 1), math.log2(most))
    error = max(table.error for table in tables.values())
    if error > _MAX_ERROR:
        raise InputError(
            f"these gains change too quickly for tables, which would be {error:.0%} off; "
            "use a d nearer to 0, or the general step"
        )
    return tables


def _log_gains(shares: Sequence[Scalar]) -> np.ndarray:
    """log₂ of the gains, from the list P, s₂, …, sₙ of `correction`."""
    gains = np.array([1 - 1 / shares[0], *shares[1:]])
    return np.log2(np.clip(gains, 2.0**_LEAST_LOG_GAIN, 1))


def _useful_range(log_gains: _LogGains) -> tuple[float, float]:
    """The sizes between which the gains need a table."""
    sizes = np.arange(_LEAST_SIZE, _MOST_SIZE + 1.0)
    found = np.array([log_gains(size) for size in sizes])
    first_gains = found[:, 0]
    last_gains = found[:, -1]
    strong = (first_gains > math.log2(_LEAST_GAIN)) & (last_gains > _LEAST_LOG_GAIN + 1)
    if not strong.any():
        raise InputError("the design is too slow for a fixed step at this dt; sample less often")
    varying = sizes[strong & (last_gains < math.log2(_FULL_GAIN))]
    if not len(varying):
        return _LEAST_SIZE, _MOST_SIZE

    # Bisection puts the first row on the edge of the sliding mode, where the gains have a corner.
    low = varying[0]
    for step in 0.5 ** np.arange(1, _LOG_BITS + 1):
        if low > _LEAST_SIZE and log_gains(low - step)[-1] < math.log2(_FULL_GAIN):
            low -= step
    return low, min(varying[-1] + 1, _MOST_SIZE)


def _tabulated(log_gains: _LogGains, low: float, high: float) -> GainTable:
    """The shortest table for the sizes from ``low`` to ``high`` that is close, or the longest."""
    # A place is at first an octave wide, so that two rows span all floats.
    for shift in range(_LOG_BITS, -1, -1):
        row_width = _PLACES_PER_ROW * 2**shift / _OCTAVE
        row_count = int((high - low) / row_width) + 2
        if row_count > _MAX_ROWS:
            break
        rows, row_error = _rows(log_gains, low, row_width, row_count)
        slope = np.abs(np.diff(rows, axis=0)).max() / row_width
        # The header rounds a size down to a place. Starting half a place early centres that error.
        half_place = row_width / (2 * _PLACES_PER_ROW)
        first = round(_OCTAVE * max(_MOST_SIZE + low - half_place, 0))
        log_error = row_error + slope * half_place
        error = 2 ** (log_error + slope * _LOG_ERROR + _EXP_ERROR) - 1
        table = GainTable(-_ENTRY_OCTAVE * rows, first, shift, error, (low, high))
        if log_error < _CLOSE:
            break
    return table


def _rows(log_gains: _LogGains, low: float, width: float, count: int) -> tuple[np.ndarray, float]:
    """Log gains (count, states) at sizes ``width`` apart, and the error of lines between them."""
    positions = np.arange(_CHECKS_PER_ROW * (count - 1) + 1) / _CHECKS_PER_ROW
    sizes = [min(low + position * width, _SAFE_SIZE) for position in positions.tolist()]
    exact = np.array([log_gains(size) for size in sizes])
    rows = exact[::_CHECKS_PER_ROW]
    lines = np.transpose([np.interp(positions, np.arange(count), column) for column in rows.T])
    return rows, np.abs(lines - exact).max()
