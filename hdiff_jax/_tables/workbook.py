"""A sheet of an xlsx workbook as the text of a CSV file, with every digit of its times.

A workbook holds a time as a number of days, and a format that says how to show it. openpyxl would
round that to a millisecond, so the numbers are converted here.
"""

import csv
import datetime
import functools
import io
import itertools
import math
import warnings
import zipfile
from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from hdiff_jax._core.exceptions import InputError

from .cells import is_value
from .columns import listing, place
from .headings import Heading
from .layout import HEAD

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_DAY = 86_400  # seconds
# A spreadsheet's last day is 31 December 9999.
_LAST_DAY = 2_958_465


def sheet_as_csv(content: bytes, sheet: str | None, limit: int) -> tuple[str, list[str]]:
    """The text of a sheet, by default the first with numbers, and what the user should be told.

    The workbook may unpack to ``limit`` bytes.
    """
    import openpyxl

    parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
    if sum(part.file_size for part in parts) > limit:
        raise InputError(f"the file unpacks to more than {limit / 2**30:g} GiB; split it")
    with warnings.catch_warnings():
        # It warns of styles and extensions that it would drop when saving.
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        # These are the styles whose numbers it would convert. It has no public switch for that.
        book._date_formats = set()
        sheets = book.worksheets
        for one in sheets:
            # The size that a sheet states is often wrong.
            one.reset_dimensions()
        titles = [Heading(one.title) for one in sheets]
        filled = [one for one in sheets if _has_values(one)] or sheets
        chosen = filled[0] if sheet is None else sheets[place(titles, sheet, "sheet")]
        rows = _rows(chosen, book.epoch)
    width, buffer = max(map(len, rows), default=0), io.StringIO()
    csv.writer(buffer).writerows(row + [""] * (width - len(row)) for row in rows)
    note = f"sheet {chosen.title!r} is read; --sheet chooses among {listing(titles)}"
    return buffer.getvalue(), [note] if sheet is None and len(filled) > 1 else []


def _has_values(sheet: "ReadOnlyWorksheet") -> bool:
    head = itertools.islice(sheet.values, HEAD)
    return any(is_value(_text(value)) for row in head for value in row)


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        return _duration(round(value.total_seconds() * 1e6), digits=6)
    return "" if value is None else " ".join(str(value).splitlines())


def _rows(sheet: "ReadOnlyWorksheet", epoch: datetime.datetime) -> list[list[str]]:
    from openpyxl.styles import numbers

    is_time = functools.cache(numbers.is_date_format)
    is_duration = functools.cache(numbers.is_timedelta_format)
    rows: list[list[str]] = []
    # For each column, and for its durations apart: the days in each row.
    times: dict[tuple[int, bool], dict[int, float]] = defaultdict(dict)
    for cells in sheet.iter_rows():
        for column, cell in enumerate(cells):
            is_day = type(cell.value) in (int, float) and 0 <= cell.value <= _LAST_DAY
            if is_day and is_time(form := cell.number_format):
                times[column, is_duration(form)][len(rows)] = cell.value
        rows.append([_text(cell.value) for cell in cells])
    for (column, are_durations), days in times.items():
        texts = _times(np.array([*days.values()], float), are_durations, epoch)
        for row, text in zip(days, texts, strict=True):
            rows[row][column] = text
    return rows


def _times(days: np.ndarray, are_durations: bool, epoch: datetime.datetime) -> list[str]:
    """One column's times as text: dates with their clock times, clock times, or durations."""
    from openpyxl.utils.datetime import from_excel

    # Whole days are taken off first, as their seconds would cost a float its last digits.
    whole_days = np.floor(days)
    seconds = (days - whole_days) * _DAY
    digits = _decimals(seconds, _resolution(days) * _DAY)
    shown = 6 if digits <= 6 else 9
    ticks = np.round(seconds * 10**digits).astype(np.int64) * 10 ** (shown - digits)
    # A clock that has run past midnight goes on in the next day, and is no date.
    are_durations = are_durations or days.min() < 1 <= days.max() < 2
    texts = []
    for day, tick in zip(whole_days.astype(int).tolist(), ticks.tolist(), strict=True):
        if are_durations:
            texts.append(_duration(day * _DAY * 10**shown + tick, shown))
        else:
            second, fraction = divmod(tick, 10**shown)
            whole = from_excel(day + second / _DAY, epoch)
            texts.append(f"{whole}.{fraction:0{shown}d}" if fraction else str(whole))
    return texts


def _resolution(days: np.ndarray) -> float:
    """How far, in days, storing may have moved these times. Programs write 15 digits or more."""
    largest = float(days.max()) or 1.0
    digits = 15 if all(float(f"{day:.15g}") == day for day in days.tolist()) else 16
    last_digit = 10.0 ** (math.floor(math.log10(largest)) + 1 - digits)
    return last_digit / 2 + math.ulp(largest)


def _decimals(seconds: np.ndarray, resolution: float) -> int:
    """The fewest decimals, up to a nanosecond, that give all ``seconds`` to their resolution."""
    fitting = (n for n in range(9) if np.abs(seconds.round(n) - seconds).max() <= resolution)
    return next(fitting, 9)


def _duration(ticks: int, digits: int) -> str:
    """Hours, minutes and seconds, for ticks of 10^−digits seconds."""
    seconds, fraction = divmod(ticks, 10**digits)
    return f"{seconds // 3600}:{seconds // 60 % 60:02d}:{seconds % 60:02d}.{fraction:0{digits}d}"
