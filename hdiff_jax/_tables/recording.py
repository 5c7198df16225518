"""The signals of a table, and the table of their estimates."""

import csv
import dataclasses
from collections.abc import Mapping, Sequence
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
    options = dict(locals())
    roles = [options.pop(role) for role in ("column", "reference", "known")]
    if any(isinstance(name, list | tuple) for name in roles):
        raise InputError("read_recording takes one column; use read_recordings for several")
    return _read([[] if name is None else [name] for name in roles], **options)[0]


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
    roles = [[] if names is None else names for names in (columns, references, known)]
    return _read(
        [[*x] if np.iterable(x) and not isinstance(x, str) else [x] for x in roles], path, **options
    )


def _read(
    roles: list[list[Name]],
    path: PathLike,
    *,
    time: Name | None = None,
    dt: float | None = None,
    where: Where | None = None,
    time_unit: str | None = None,
    sheet: Name | None = None,
    encoding: str | None = None,
    **options: Any,
) -> list[Recording]:
    if dt is not None and time is not None:
        raise InputError("give a time column or dt, not both")
    dt = None if dt is None else positive("dt", dt)
    unit = None if time_unit is None else time_unit_in(str(time_unit))
    if time_unit is not None and unit is None:
        raise InputError(f"the time unit must be one of {', '.join(SECONDS)}; got {time_unit!r}")
    if any(names and len(names) != max(len(roles[0]), 1) for names in roles[1:]):
        raise InputError("give one reference, or one known input, for each signal or for none")
    words = [[*map(str, names)] for names in ([] if time is None else [time], *roles)]
    file, conditions = as_path(path), as_conditions(where)
    try:
        named = [word for names in words for word in names] + [c.column for c in conditions]
        sheet = None if sheet is None else str(sheet)
        table, whole = open_table(file, wanted_keys(named), conditions, encoding, sheet)
        times, signals, references, known = ([find_column(table, w) for w in x] for x in words)
        others = [*references, *dict.fromkeys(known)]
        clock, guessed, signals = choose(
            table, next(iter(times), None), signals, others, dt is None
        )
        data = read_samples(table, whole, clock, guessed, signals + others, dt, unit, **options)
        for i in signals:
            if np.isnan(data.values[i]).all():
                raise InputError(f"column {table.headings[i].name!r} is empty")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for note in data.notes:
        warn(note)
    return [
        Recording(
            table.headings[i].name,
            data.values[i],
            data.t,
            data.values[references[k]] if references else None,
            data.clock.name if data.clock else "time",
            file,
            data.clock.text if data.clock else None,
            data.values[known[k]] if known else None,
            data.dt,
            data.unit,
            data.skipped,
        )
        for k, i in enumerate(signals)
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
