"""The signals of a table, and the table of their estimates."""

import csv
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdiff_jax._core.arguments import positive
from hdiff_jax._core.exceptions import InputError, warn
from hdiff_jax._core.files import PathLike, as_cell, as_path, atomic_path, check_writable
from hdiff_jax._core.progress import progress_bar

from .cells import CHUNK, SECONDS, time_unit_in
from .columns import choose, find_column, wanted_keys
from .formats import open_table
from .samples import read_samples
from .selection import as_conditions

Name = str | int
# A mapping's keys are invariant, so each kind of key is named.
Where = Mapping[str, str | float] | Mapping[int, str | float] | Mapping[Name, str | float]


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """One signal of a table, as `read_recording` returns it.

    Attributes:
        name: the signal's column, as the file spells it.
        values: its samples, NaN where missing.
        t: the time since the first row, in ``time_unit``.
        reference: the values of the reference column, if one was asked for.
        time_name: the time column, or "time" when there is a step instead.
        path: the file.
        known: the values of the known input's column, if one was asked for.
        dt: the step, if it was given or the file states it in place of times.
        time_unit: "s" for timestamps and converted times. Otherwise the times are the file's own
            numbers, and this is the unit that the file suggests, or None.
        skipped: the number of bad rows.
    """

    name: str
    values: np.ndarray
    t: np.ndarray
    reference: np.ndarray | None
    time_name: str
    path: Path
    _time_text: np.ndarray | None
    known: np.ndarray | None = None
    dt: float | None = None
    time_unit: str | None = None
    skipped: int = 0

    def __repr__(self) -> str:
        span = f"{self.t[-1]:.6g} {self.time_unit or f'of {self.time_name!r}'}"
        return f"Recording({self.name!r}, {len(self.t)} rows over {span})"

    def save(
        self, path: PathLike, estimates: Sequence[np.ndarray], *, progress: bool = False
    ) -> None:
        """Write the time as given and the result of `differentiate` as CSV, in UTF-8."""
        save_estimates(path, [self], [estimates], progress=progress)


def read_recording(
    path: PathLike,
    *,
    time: Name | None = None,
    column: Name | None = None,
    dt: float | None = None,
    reference: Name | None = None,
    known: Name | None = None,
    where: Where | None = None,
    time_unit: str | None = None,
    skip_bad_rows: bool = False,
    sheet: Name | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_format: str | None = None,
    progress: bool = False,
) -> Recording:
    """Read one signal from a text table, a log of labels and values, an xlsx or a Parquet file.

    A column is given by its name, in any letter case, or by its number from 1. Where a word could
    be either, write "name:2" or "number:2". Whatever is left out or inferred draws a warning.

    Args:
        path: the file.
        time: the column of times: numbers, ISO 8601 timestamps, or dates and clock times.
        column: the signal's column. With two columns, neither needs naming.
        dt: the time between rows, in place of ``time``.
        reference: a column with the true derivative.
        known: a column with a known part of the n-th derivative.
        where: read only the rows with these values in these columns, as in
            ``{"sensor": "tank"}``. Text must match exactly, and numbers by their value.
        time_unit: the unit of the times or of ``dt``, to convert them to seconds: "ns", "us",
            "ms", "s", "min" or "h".
        skip_bad_rows: leave out rows that cannot be read or whose time is out of order.
        sheet: the sheet of a workbook, given like a column.
        decimal: "." or ",", where the numbers do not show which is the decimal mark.
        encoding: the code page of a file that is not Unicode.
        time_format: a `strptime` format, for dates that can be read in two ways.
        progress: whether to show progress on stderr.
    """
    if any(isinstance(name, list | tuple) for name in (column, reference, known)):
        raise InputError("read_recording takes one column; use read_recordings for several")
    (recording,) = _read(
        path,
        _as_words(column),
        _as_words(reference),
        _as_words(known),
        time=time,
        dt=dt,
        where=where,
        time_unit=time_unit,
        skip_bad_rows=skip_bad_rows,
        sheet=sheet,
        decimal=decimal,
        encoding=encoding,
        time_format=time_format,
        progress=progress,
    )
    return recording


def read_recordings(
    path: PathLike,
    columns: Sequence[Name] | None = None,
    *,
    references: Sequence[Name] | None = None,
    known: Sequence[Name] | None = None,
    **options: Any,
) -> list[Recording]:
    """Read several signals of one table in one pass. They share their rows and times.

    ``references`` and ``known`` have one column for each signal. The ``options`` are the other
    arguments of `read_recording`.
    """
    return _read(path, _as_words(columns), _as_words(references), _as_words(known), **options)


def _as_words(names: Name | Iterable[Name] | None) -> list[str]:
    """No column, one or several, as a user would type them."""
    if names is None:
        return []
    if isinstance(names, Iterable) and not isinstance(names, str) and np.iterable(names):
        return [str(name) for name in names]
    return [str(names)]


def _read(
    path: PathLike,
    signals: list[str],
    references: list[str],
    inputs: list[str],
    *,
    time: Name | None = None,
    dt: float | None = None,
    where: Where | None = None,
    time_unit: str | None = None,
    sheet: Name | None = None,
    encoding: str | None = None,
    **options: Any,
) -> list[Recording]:
    """A recording for each of the ``signals``. The ``options`` go to `read_samples`."""
    if dt is not None and time is not None:
        raise InputError("give a time column or dt, not both")
    dt = None if dt is None else positive("dt", dt)
    unit = None if time_unit is None else time_unit_in(str(time_unit))
    if time_unit is not None and unit is None:
        raise InputError(f"the time unit must be one of {', '.join(SECONDS)}; got {time_unit!r}")
    if any(names and len(names) != max(len(signals), 1) for names in (references, inputs)):
        raise InputError("give one reference, or one known input, for each signal or for none")
    file = as_path(path)
    conditions = as_conditions(where)
    clocks = [] if time is None else [str(time)]
    named = [*clocks, *signals, *references, *inputs, *(column for column, _ in conditions)]

    try:
        sheet = None if sheet is None else str(sheet)
        table, whole = open_table(file, wanted_keys(named), conditions, encoding, sheet)
        time_column = None if time is None else find_column(table, str(time))
        signal_columns = [find_column(table, word) for word in signals]
        reference_columns = [find_column(table, word) for word in references]
        input_columns = [find_column(table, word) for word in inputs]
        # Several signals may share one known input.
        others = [*reference_columns, *dict.fromkeys(input_columns)]
        choice = choose(table, time_column, signal_columns, others, needs_time=dt is None)
        places = choice.signals + others
        data = read_samples(
            table, whole, choice.time, choice.time_is_guess, places, dt, unit, **options
        )
        for i in choice.signals:
            if np.isnan(data.values[i]).all():
                raise InputError(f"column {table.headings[i].name!r} is empty")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

    for note in data.notes:
        warn(note)
    return [
        Recording(
            name=table.headings[column].name,
            values=data.values[column],
            t=data.t,
            reference=data.values[reference_columns[k]] if references else None,
            time_name=data.clock.name if data.clock else "time",
            path=file,
            _time_text=data.clock.text if data.clock else None,
            known=data.values[input_columns[k]] if inputs else None,
            dt=data.dt,
            time_unit=data.unit,
            skipped=data.skipped,
        )
        for k, column in enumerate(choice.signals)
    ]


def save_estimates(
    path: PathLike,
    recordings: Sequence[Recording],
    estimates: Sequence[Sequence[np.ndarray]],
    *,
    progress: bool = False,
) -> None:
    """Write the times once, and the result of `differentiate` for each recording, as CSV."""
    if not (isinstance(recordings, Sequence) and {*map(type, recordings)} == {Recording}):
        raise InputError("expected a list of recordings, as read_recordings returns it")
    first = recordings[0]
    if len(recordings) != len(estimates) or any(
        not np.array_equal(r.t, first.t) for r in recordings
    ):
        raise InputError("give recordings with the same times, and the estimates of each")
    check_writable(path, first.path)
    header = [first.time_name]
    columns: list[np.ndarray] = []
    for recording, result in zip(recordings, estimates, strict=True):
        header += [f"{recording.name}_{f'd{i}' if i else 'estimate'}" for i in range(len(result))]
        columns += map(np.asarray, result)
    if any(np.shape(column) != first.t.shape for column in columns):
        raise InputError(f"each estimate needs one value for each of the {len(first.t)} rows")
    with (
        atomic_path(path) as temporary,
        temporary.open("w", encoding="utf-8", newline="") as file,
        progress_bar("writing", len(first.t), progress, "row") as bar,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_cell, header))
        for start in range(0, len(first.t), CHUNK):
            part = slice(start, start + CHUNK)
            if first._time_text is None:
                # Fifteen digits hide the rounding of k·dt.
                times = [f"{t:.15g}" for t in first.t[part].tolist()]
            else:
                times = first._time_text[part].tolist()
            writer.writerows(zip(times, *(c[part].tolist() for c in columns), strict=True))
            bar.update(len(times))
