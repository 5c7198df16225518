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
from .rows import Rows
from .series import split_by_leaps, split_by_times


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
    """The columns ``places``, against the column ``time``, or else at ``dt`` or the file's step."""
    one_of("decimal", decimal, (".", ",", None))
    notes, skip = list(table.notes), skip_bad_rows
    if time is not None and guessed and table.steps and not _keeps_time(table, time):
        time = None
    if time is not None and guessed and time > min(places):
        notes.append(f"column {table.headings[time].name!r} is taken for the time; check --time")
    if time is None and dt is None:
        (dt, stated, line), *others = table.steps
        if others:
            raise InputError(
                f"the settings state the steps {dt:g} (line {line}) and {others[0].size:g} "
                f"(line {others[0].line}); give --dt or --time"
            )
        unit = stated or unit
        notes.append(f"the step {dt:g}{' s' if stated else ''} is taken from line {line}")
    order = list(dict.fromkeys(places if time is None else [time, *places]))
    rows = Rows(table, order, evenly=time is None, whole=whole, skip=skip, progress=progress)
    notes += rows.notes
    _check_count(rows)
    if len(table.headings) == 1 and (blank := np.ptp(rows.lines) + 1 - len(rows.lines)):
        notes.append(f"{blank} blank or comment lines were skipped; write NaN for a missing sample")

    dated = time is not None and bool(time_format or times.is_timestamp(rows.columns[time]))
    if dated and unit not in (None, "s"):
        raise InputError("timestamps are read as seconds; leave out --time-unit")
    numeric = [i for i in order if i in places or not dated]
    decimal = decimal or decimal_mark([rows.columns[i] for i in numeric], table.delimiter)
    values = {}
    for i in numeric:
        rows.columns[i], values[i] = read_numbers(rows.columns[i], decimal, skip)
    if dated and time is not None:
        values[time] = times.elapsed_from_timestamps(rows.columns[time], time_format, skip)
    bad = np.any([np.isinf(column) for column in values.values()], axis=0)

    def drop(kept: np.ndarray) -> None:
        rows.bad += np.setdiff1d(rows.lines, rows.lines[kept]).tolist()
        rows.keep(kept)
        values.update({i: column[kept] for i, column in values.items()})
        _check_count(rows)

    count = len(rows.lines) + (time is not None) * len(rows.bad)
    if time is None:
        # Without times, a row that is left out would move all later ones.
        rows.bad += rows.lines[bad].tolist()
        values = {i: np.where(bad, np.nan, column) for i, column in values.items()}
        t, clock, stated = np.arange(len(rows.lines)) * float(dt or 0), None, None
    else:
        if skip and (bad := bad | np.isnan(values[time])).any():
            drop(~bad)
        clock = rows.columns[time]
        t = values[time] if dated else times.elapsed_from_numbers(clock, values[time])
        t, rolled = times.unwrapped(t, times.CLOCKS if dated else times.COUNTERS, clock)
        notes += rolled
        advice = split_by_times(table, order, rows.lines, t) if time_fault(t) else None
        if (kept := times.in_order(t, clock, skip, advice)) is not None:
            notes += [advice] if advice else []
            drop(kept)
            t = t[kept]
        t, clock = t - t[0], rows.columns[time]
        stated = "s" if dated else table.headings[time].unit or times.apparent_unit(values[time][0])
    if advice := split_by_leaps(table, order, rows.lines, [values[i] for i in places]):
        notes.append(advice)
    if rows.bad:
        which = f"{len(rows.bad)} bad row{'s' * (len(rows.bad) > 1)}, from line {min(rows.bad)} on"
        if 2 * len(rows.bad) > count:
            raise InputError(f"{which}: that is most of the table; check the columns and --decimal")
        notes.append(f"skipped {which}")
    if unit is not None:
        if stated not in (None, unit):
            notes.append(f"the times are taken in {unit}, though the file suggests {stated}")
        t, dt, stated = t * SECONDS[unit], dt and dt * SECONDS[unit], "s"
    return Samples(values, t, stated, clock, dt, len(rows.bad), notes)


def _check_count(rows: Rows) -> None:
    if len(rows.lines) < 2:
        raise InputError(f"too few samples: a derivative needs at least 2, got {len(rows.lines)}")


def _keeps_time(table: Table, column: int) -> bool:
    """Whether a column that is not called a time is one: timestamps, or the stated step apart."""
    found = (cells[column] for _, cells in table.rows([column]) if len(cells) > column)
    cells = [cell.replace(",", ".") for cell in itertools.islice(found, 50)]
    try:
        step = float(np.median(np.diff(np.array(cells, float)))) if len(cells) > 1 else 1
    except ValueError:
        return is_value(cells[0].strip())
    ratios = [step / stated.size / scale for stated in table.steps for scale in (1, 1e3, 1e6)]
    return step != 1 and any(abs(ratio - 1) < 0.1 for ratio in ratios)
