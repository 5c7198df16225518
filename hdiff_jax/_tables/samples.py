"""From a table's text to its numbers and their times."""

import itertools
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.arguments import one_of
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._signals.samples import time_fault

from . import times
from .cells import SECONDS, is_value
from .layout import Table
from .numbers import Column, decimal_mark, read_numbers
from .preamble import StatedStep
from .rows import TextRows
from .series import split_by_leaps, split_by_times

# A column is held against a stated step on this many rows, and must agree with it to this share.
_CHECKED_ROWS = 50
_STEP_RTOL = 0.1


class Samples(NamedTuple):
    """The values by column, and their times ``t`` in ``unit``, from a ``clock`` or a step."""

    values: dict[int, np.ndarray]
    t: np.ndarray
    unit: str | None
    clock: Column | None
    dt: float | None
    skipped: int
    notes: list[str]


def read_samples(
    table: Table,
    whole: bool,
    time: int | None,
    guessed: bool,
    places: list[int],
    dt: float | None,
    unit: str | None,
    *,
    skip_bad_rows: bool = False,
    decimal: str | None = None,
    time_format: str | None = None,
    progress: bool = False,
) -> Samples:
    """The columns ``places``, against the column ``time``, or else at ``dt`` or the file's step.

    ``whole`` tells whether the last line has its end, and ``guessed`` whether ``time`` is a guess.
    If the ``unit`` of the times is given, they are converted to seconds.
    """
    one_of("decimal", decimal, (".", ",", None))
    notes = list(table.notes)
    if time is not None and guessed and table.steps and not _keeps_time(table, time):
        time = None
    if time is not None and guessed and time > min(places):
        notes.append(f"column {table.headings[time].name!r} is taken for the time; check --time")
    if time is None and dt is None:
        step = _only_step(table)
        dt = step.size
        unit = step.unit or unit
        notes.append(f"the step {dt:g}{' s' if step.unit else ''} is taken from line {step.line}")

    columns = list(dict.fromkeys(places if time is None else [time, *places]))
    rows = TextRows(
        table, columns, evenly=time is None, whole=whole, skip=skip_bad_rows, progress=progress
    )
    reading = _Reading(table, rows, skip_bad_rows, notes)
    dated = time is not None and bool(time_format or times.is_timestamp(rows.columns[time]))
    if dated and unit not in (None, "s"):
        raise InputError("timestamps are read as seconds; leave out --time-unit")
    reading.read_numbers([i for i in columns if i in places or not dated], decimal)

    if time is None:
        total = len(rows.lines)
        t = reading.even_times(float(dt or 0))
        stated = None
    else:
        total = len(rows.lines) + len(rows.bad)
        t = reading.clock_times(time, dated, time_format)
        stated = "s" if dated else reading.apparent_unit(time)
    reading.note_faults(places, total)

    if unit is not None:
        if stated not in (None, unit):
            notes.append(f"the times are taken in {unit}, though the file suggests {stated}")
        t = t * SECONDS[unit]
        dt = dt and dt * SECONDS[unit]
        stated = "s"
    clock = None if time is None else rows.columns[time]
    return Samples(reading.values, t, stated, clock, dt, len(rows.bad), notes)


class _Reading:
    """Rows on their way to numbers. Faulty ones are left out if ``skip``, and else refused.

    Attributes:
        values: the columns that have been read. A cell that is no number is infinite.
        notes: what the user should be told, to which the methods add.
    """

    def __init__(self, table: Table, rows: TextRows, skip: bool, notes: list[str]) -> None:
        self.table = table
        self.rows = rows
        self.skip = skip
        self.notes = notes
        self.values: dict[int, np.ndarray] = {}
        notes += rows.notes
        _check_count(rows)
        # In a single column, a blank line may have been a missing sample.
        blank = np.ptp(rows.lines) + 1 - len(rows.lines)
        if len(table.headings) == 1 and blank:
            remedy = "write NaN for a missing sample"
            notes.append(f"{blank} blank or comment lines were skipped; {remedy}")

    def read_numbers(self, columns: list[int], decimal: str | None) -> None:
        """Read these columns, with this ``decimal`` mark or the one that they show."""
        texts = self.rows.columns
        decimal = decimal or decimal_mark([texts[i] for i in columns], self.table.delimiter)
        for i in columns:
            texts[i], self.values[i] = read_numbers(texts[i], decimal, self.skip)

    def even_times(self, dt: float) -> np.ndarray:
        """Times that are ``dt`` apart. A faulty row stays, as all later ones would move."""
        is_bad = self._has_bad_cell()
        self.rows.bad += self.rows.lines[is_bad].tolist()
        self.values = {i: np.where(is_bad, np.nan, column) for i, column in self.values.items()}
        return np.arange(len(self.rows.lines)) * dt

    def clock_times(self, time: int, dated: bool, time_format: str | None) -> np.ndarray:
        """The times since the first row, from a column of timestamps (``dated``) or of numbers."""
        if dated:
            stamps = self.rows.columns[time]
            self.values[time] = times.elapsed_from_timestamps(stamps, time_format, self.skip)
        is_bad = self._has_bad_cell() | np.isnan(self.values[time])
        if self.skip and is_bad.any():
            self._keep(~is_bad)

        clock = self.rows.columns[time]
        t = self.values[time] if dated else times.elapsed_from_numbers(clock, self.values[time])
        t, rolled = times.unwrapped(t, times.CLOCKS if dated else times.COUNTERS, clock)
        self.notes += rolled

        advice = None
        if time_fault(t):
            advice = split_by_times(self.table, list(self.rows.columns), self.rows.lines, t)
        kept = times.in_order(t, clock, self.skip, advice)
        if kept is not None:
            if advice:
                self.notes.append(advice)
            self._keep(kept)
            t = t[kept]
        return t - t[0]

    def apparent_unit(self, time: int) -> str | None:
        """The unit that the name or the size of a column of numbers suggests."""
        return self.table.headings[time].unit or times.apparent_unit(self.values[time][0])

    def note_faults(self, signals: list[int], total: int) -> None:
        """Tell of mixed series, and of bad rows. Refuse if those are most of the ``total``."""
        rows = self.rows
        values = [self.values[i] for i in signals]
        if advice := split_by_leaps(self.table, list(rows.columns), rows.lines, values):
            self.notes.append(advice)
        if not rows.bad:
            return
        which = f"{len(rows.bad)} bad row{'s' * (len(rows.bad) > 1)}, from line {min(rows.bad)} on"
        if 2 * len(rows.bad) > total:
            raise InputError(f"{which}: that is most of the table; check the columns and --decimal")
        self.notes.append(f"skipped {which}")

    def _has_bad_cell(self) -> np.ndarray:
        return np.any([np.isinf(column) for column in self.values.values()], axis=0)

    def _keep(self, kept: np.ndarray) -> None:
        """Count all other rows as bad, and drop them."""
        rows = self.rows
        rows.bad += np.setdiff1d(rows.lines, rows.lines[kept]).tolist()
        rows.keep(kept)
        self.values = {i: column[kept] for i, column in self.values.items()}
        _check_count(rows)


def _only_step(table: Table) -> StatedStep:
    first, *others = table.steps
    if others:
        raise InputError(
            f"the settings state the steps {first.size:g} (line {first.line}) and "
            f"{others[0].size:g} (line {others[0].line}); give --dt or --time"
        )
    return first


def _check_count(rows: TextRows) -> None:
    if len(rows.lines) < 2:
        raise InputError(f"too few samples: a derivative needs at least 2, got {len(rows.lines)}")


def _keeps_time(table: Table, column: int) -> bool:
    """Whether a column that is not called a time is one: timestamps, or the stated step apart."""
    found = (cells[column] for _, cells in table.rows([column]) if len(cells) > column)
    cells = [cell.replace(",", ".") for cell in itertools.islice(found, _CHECKED_ROWS)]
    try:
        step = float(np.median(np.diff(np.array(cells, float)))) if len(cells) > 1 else 1
    except ValueError:
        return is_value(cells[0].strip())
    # It may count in milliseconds or microseconds. A step of 1 is that of a mere index.
    ratios = [step / stated.size / scale for stated in table.steps for scale in (1, 1e3, 1e6)]
    return step != 1 and any(abs(ratio - 1) < _STEP_RTOL for ratio in ratios)
