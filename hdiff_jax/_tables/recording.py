"""One signal from a table, and the table of its estimates."""

import csv
import dataclasses
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, positive
from .._files import PathLike, atomic_path, check_writable
from .._progress import progress_bar
from .._signals.samples import check_times
from .layout import CHUNK, find_layout, key, read_columns
from .numbers import Column, decimal_mark, read_numbers
from .text import load_text
from .times import elapsed_from_numbers, elapsed_from_timestamps, is_timestamp

_TIME_NAME = re.compile(r"(t|time|timestamp|datetime|date)([\W_].*)?")


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """One signal of a table, as `read_recording` returns it.

    Attributes:
        name: the signal's column, as the file spells it.
        values: its samples, NaN where missing.
        t: the time since the first row, in the file's unit; for timestamps, in seconds.
        reference: the values of the reference column, if one was asked for.
        time_name: the time column, or "time" when a step size was given.
        path: the file.
    """

    name: str
    values: np.ndarray
    t: np.ndarray
    reference: np.ndarray | None
    time_name: str
    path: Path
    _time_text: np.ndarray | None = dataclasses.field(repr=False)
    known: np.ndarray | None = None
    dt: float | None = None
    time_unit: str | None = None
    skipped: int = 0

    def save(
        self, path: PathLike, estimates: Sequence[np.ndarray], *, progress: bool = False
    ) -> None:
        """Write the time as given and the result of `differentiate` as CSV, in UTF-8."""
        save_estimates(path, [self], [estimates], progress=progress)


def save_estimates(
    path: PathLike,
    recordings: Sequence[Recording],
    estimates: Sequence[Sequence[np.ndarray]],
    *,
    progress: bool = False,
) -> None:
    """Write the times once, and the result of `differentiate` for each recording, as CSV."""
    first = recordings[0]
    check_writable(path, first.path)
    header, columns = [first.time_name], []
    for recording, result in zip(recordings, estimates, strict=True):
        header += [f"{recording.name}_{f'd{i}' if i else 'estimate'}" for i in range(len(result))]
        columns += list(result)
    if any(np.shape(column) != first.t.shape for column in columns):
        raise InputError(f"each estimate needs one value for each of the {len(first.t)} rows")
    with (
        atomic_path(path) as temporary,
        temporary.open("w", encoding="utf-8", newline="") as file,
        progress_bar("writing", len(first.t), progress, "row") as bar,
    ):
        writer = csv.writer(file, lineterminator="\n")
        # A spreadsheet would run a cell that starts like a formula.
        writer.writerow(f"'{name}" if name[0] in "=+-@" else name for name in header)
        for start in range(0, len(first.t), CHUNK):
            part = slice(start, start + CHUNK)
            if first._time_text is None:
                # Fifteen digits hide the rounding of k·dt.
                times = [f"{t:.15g}" for t in first.t[part].tolist()]
            else:
                times = first._time_text[part].tolist()
            writer.writerows(zip(times, *(c[part].tolist() for c in columns), strict=True))
            bar.update(len(times))


def read_recordings(
    path: PathLike,
    columns: Sequence[str] | None = None,
    *,
    references: Sequence[str] | None = None,
    known: Sequence[str] | None = None,
    time_unit: str | None = None,
    skip_bad_rows: bool = False,
    sheet: str | None = None,
    **options: Any,
) -> list[Recording]:
    """Read several signals of one table."""
    if skip_bad_rows or sheet:
        raise InputError("skipping rows and choosing a sheet are not available")
    scale = {None: 1, "s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60, "h": 3600}[time_unit]
    found, dt = [], options.get("dt")
    for i, name in enumerate(columns or [None]):  # type: ignore[list-item]
        one = read_recording(
            path, column=name, reference=references[i] if references else None, **options
        )
        part = read_recording(path, column=known[i], **options).values if known else None
        changes: Any = {"t": one.t * scale, "dt": dt and dt * scale, "time_unit": time_unit and "s"}
        found.append(dataclasses.replace(one, known=part, **changes))
    return found


def read_recording(
    path: PathLike,
    *,
    time: str | None = None,
    column: str | None = None,
    dt: float | None = None,
    reference: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_format: str | None = None,
    progress: bool = False,
) -> Recording:
    """Read one signal from a text table, finding its delimiter, encoding and header.

    A column is given by its name, in any letter case, or by its number from 1.

    Args:
        path: the file.
        time: the column of times: numbers, ISO 8601 timestamps, or dates and clock times.
        column: the signal's column. With two columns, neither needs naming.
        dt: the time between rows, in place of ``time``.
        reference: a column with the true derivative.
        decimal: "." or ",", where the numbers do not show which is the decimal mark.
        encoding: the code page of a file that is not Unicode.
        time_format: a `strptime` format, for dates that can be read in two ways.
        progress: whether to show progress on stderr.
    """
    if dt is not None and time is not None:
        raise InputError("give a time column or dt, not both")
    dt = None if dt is None else positive("dt", dt)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', got {decimal!r}")
    asked = {"time": time, "column": column, "reference": reference}
    named = {role: str(name) for role, name in asked.items() if name is not None}
    try:
        text = load_text(path, encoding)
        layout = find_layout(text(), list(named.values()))
        places = _places(layout.names, named, needs_time=dt is None)
        lines, texts = read_columns(text(), layout, list(places.values()), dt is not None, progress)
        del text
        columns = {
            role: Column(layout.names[place], texts.pop(0), lines) for role, place in places.items()
        }
        if len(lines) < 2:
            raise InputError(f"too few samples: a derivative needs at least 2, got {len(lines)}")
        dated = dt is None and bool(time_format or is_timestamp(columns["time"]))
        numeric = [role for role in columns if not (role == "time" and dated)]
        decimal = decimal or decimal_mark([columns[role] for role in numeric], layout.delimiter)
        numbers = {}
        for role in numeric:
            columns[role], numbers[role] = read_numbers(columns[role], decimal)
        signal = columns["column"]
        if dt is not None:
            t, time_name, time_text = np.arange(len(lines)) * dt, "time", None
        else:
            clock = columns["time"]
            time_name, time_text = clock.name, clock.text
            t = (
                elapsed_from_timestamps(clock, time_format)
                if dated
                else elapsed_from_numbers(clock, numbers["time"])
            )
            check_times(t, clock.place)
        values, truth = numbers["column"], numbers.get("reference")
        if np.isnan(values).all():
            raise InputError(f"column {signal.name!r} is empty")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if len(layout.names) == 1 and (skipped := lines[-1] - lines[0] + 1 - len(lines)):
        warnings.warn(
            f"{skipped} blank or comment lines were skipped; write NaN for a missing sample",
            stacklevel=2,
        )
    return Recording(signal.name, values, t, truth, time_name, Path(path), time_text)


def _places(names: list[str], named: dict[str, str], needs_time: bool) -> dict[str, int]:
    """The index of the column for each role, with those left unnamed worked out if that is safe."""
    listing = ", ".join(map(repr, names))
    places = {role: _place(names, name, listing) for role, name in named.items()}
    if len(set(places.values())) < len(places):
        raise InputError("the time, the signal and the reference must be different columns")
    free = [i for i in range(len(names)) if i not in places.values()]
    timelike = [i for i in free if _TIME_NAME.fullmatch(key(names[i]))]
    if "time" not in places and len(free) > ("column" not in places):
        just_enough = len(free) == 1 + ("column" not in places)
        if len(timelike) == 1 or (needs_time and just_enough):
            place = (timelike or free)[0]
            free.remove(place)
            places |= {"time": place} if needs_time else {}
    if needs_time and "time" not in places:
        raise InputError(f"name the time column with --time, or give --dt; there are: {listing}")
    if "column" not in places:
        if len(free) != 1:
            raise InputError(f"name the signal's column with --column; there are: {listing}")
        places["column"] = free[0]
    return places


def _place(names: list[str], name: str, listing: str) -> int:
    found = [i for i, other in enumerate(names) if other == name]
    found = found or [i for i, other in enumerate(names) if key(other) == key(name)]
    if len(found) > 1:
        numbers = " or ".join(str(i + 1) for i in found)
        raise InputError(f"several columns are called {name!r}; give its number, {numbers}")
    if found:
        return found[0]
    if name in map(str, range(1, len(names) + 1)):
        return int(name) - 1
    raise InputError(f"there is no column {name!r}; there are: {listing}")
