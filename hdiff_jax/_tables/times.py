"""A column of times as the time elapsed since its first row, with no digit lost."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from .._errors import InputError
from .layout import CHUNK
from .numbers import Column

_STAMP = re.compile(r".*\d:\d.*|\d+([-/.])\d+\1\d+.*|\d{8}T.*|.*[A-Za-z]{3}.*\d{4}")
_CLOCK = re.compile(r"\d+:\d\d(:\d\d)?([.,]\d+)?")
_DATE_LAST = re.compile(r"\d\d?([-/.])\d\d?\1(\d{4}|\d\d)(?!\d)([\sT,]*)")


def is_timestamp(column: Column) -> bool:
    """Whether the column holds dates or clock times, and not plain numbers."""
    return any(_STAMP.fullmatch(cell) for cell in column.text[:2].tolist())


def elapsed_from_numbers(column: Column, values: np.ndarray) -> np.ndarray:
    """Subtract the first time in decimal: at 1.7e9 s a float has only six digits left."""
    elapsed = values.copy()
    if np.isfinite(elapsed).all() and elapsed[0] != 0:
        origin = Decimal(column.text[0])
        for start in range(0, len(elapsed), CHUNK):
            cells = column.text[start : start + CHUNK].tolist()
            elapsed[start : start + CHUNK] = [float(Decimal(cell) - origin) for cell in cells]
    return elapsed


def elapsed_from_timestamps(column: Column, time_format: str | None) -> np.ndarray:
    """Seconds since the first row. A date that reads two ways must give the same seconds."""
    text = column.text
    if time_format is None:
        for old, new in ((", ", " "), (",", "."), (" UTC", "Z")):
            text = (
                np.strings.replace(text, old, new)
                if any(old in cell for cell in text[:2])
                else text
            )
    formats = [time_format] if time_format else _formats(str(text[0]))
    readings = [_seconds(text, option) for option in formats]
    complete = [seconds for seconds in readings if not np.isnan(seconds).any()]
    if not complete:
        i = max(int(np.isnan(seconds).argmax()) for seconds in readings)
        raise InputError(
            f"{column.place(i)}: cannot read this time; use numbers or ISO 8601, or describe it "
            "with --time-format, such as '%d.%m.%Y %H:%M:%S'"
        )
    # Of two readings, one whose times go backward is the wrong one.
    complete = [seconds for seconds in complete if (np.diff(seconds) > 0).all()] or complete[:1]
    if not np.array_equal(complete[0], complete[-1]):
        raise InputError(
            f"{column.place(0)}: this time can be read in two ways; give --time-format "
            f"'{formats[0]}' or '{formats[-1]}'"
        )
    return complete[0]


def _formats(cell: str) -> list[str]:
    """The formats that a column beginning with ``cell`` may have."""
    if _CLOCK.fullmatch(cell):
        # 01:30 may be hours or minutes; with a fraction it ends in seconds.
        return (
            ["clock"] if cell.count(":") == 2 else ["%M:%S"] if "." in cell else ["%H:%M", "%M:%S"]
        )
    if re.search("[A-Za-z]{3}", cell):
        # The name of a month leaves no doubt about the order.
        return [guess_datetime_format(cell, dayfirst=cell[0].isdigit()) or "ISO8601"]
    date = _DATE_LAST.match(cell)
    if date is None and not cell.upper().endswith("M"):
        return ["ISO8601"]
    clock = cell[date.end() :] if date else cell
    twelve = clock.upper().endswith("M")
    fields = ["%I" if twelve else "%H", "%M", "%S"][: clock.count(":") + 1] if clock else []
    ending = ":".join(fields) + (" %p" if twelve else "")
    if date is None:
        return [ending]
    mark, year, gap = date[1], "%Y" if len(date[2]) == 4 else "%y", date[3]
    orders = [("%d", "%m")] if mark == "." else [("%d", "%m"), ("%m", "%d")]
    return [mark.join((*order, year)) + gap + ending for order in orders]


def _seconds(text: np.ndarray, time_format: str) -> np.ndarray:
    """NaN where a cell does not fit the format."""
    parts = []
    for start in range(0, len(text), CHUNK):
        cells = pd.Series(text[start : start + CHUNK].tolist(), dtype=object)
        if time_format == "clock":
            parts.append(pd.to_timedelta(cells, errors="coerce").to_numpy())
            continue
        stamps = _stamps(cells, time_format)
        if "%S" in time_format and "%f" not in time_format and stamps.hasnans:
            # Many programs write a fraction of a second only where there is one.
            finer = _stamps(cells, time_format.replace("%S", "%S.%f"))
            stamps = finer.fillna(stamps)
        parts.append(stamps.dt.tz_localize(None).to_numpy())
    times = np.concatenate(parts)
    return (times - times[0]) / np.timedelta64(1, "s")


def _stamps(cells: pd.Series, time_format: str) -> pd.Series:
    try:
        return pd.to_datetime(cells, format=time_format, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise InputError(f"the time format {time_format!r} cannot be used: {error}") from None
