"""A column of times as the time elapsed since its first row, with no digit lost."""

import bisect
import re
from decimal import Decimal

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._signals.samples import time_fault

from .cells import CHUNK
from .numbers import SKIP_HINT, Column

_STAMP = re.compile(r".*\d:\d.*|\d+([-/.])\d+\1\d+.*|\d{8}T.*|.*[A-Za-z]{3}.*\d{4}")
_CLOCK = re.compile(r"\d+:\d\d(:\d\d)?([.,]\d+)?")
_DATE_LAST = re.compile(r"\d\d?([-/.])\d\d?\1(\d{4}|\d\d)(?!\d)([\sT,]*)")
# Where clocks roll over: counters, also when they are printed in larger units; an hour, a day.
COUNTERS = [2**bits / 10**digits for digits in (0, 3, 6) for bits in (32, 31, 24, 16)]
CLOCKS = [3600.0, 86400.0]
# More rows than this that lie back in time, one after the other, are a second recording.
_STRAGGLERS = 10


def is_timestamp(column: Column) -> bool:
    """Whether the column holds dates or clock times, and not plain numbers."""
    return bool(_STAMP.fullmatch(_sample(column.text)))


def _sample(text: np.ndarray) -> str:
    """A usual cell among the first: the one of median length."""
    cells = sorted(text[:9].tolist(), key=len)
    return cells[len(cells) // 2][:80]


def elapsed_from_numbers(column: Column, values: np.ndarray) -> np.ndarray:
    """Subtract the first time in decimal: at 1.7e9 s a float has only six digits left."""
    elapsed = values.copy()
    if len(elapsed) and np.isfinite(elapsed).all() and elapsed[0] != 0:
        origin = Decimal(column.text[0])
        for start in range(0, len(elapsed), CHUNK):
            cells = column.text[start : start + CHUNK].tolist()
            elapsed[start : start + CHUNK] = [float(Decimal(cell) - origin) for cell in cells]
    return elapsed


def elapsed_from_timestamps(column: Column, time_format: str | None, skip: bool) -> np.ndarray:
    """Seconds since the first row. A date that reads two ways must give the same seconds.

    A cell that cannot be read is an error or, if such are to be skipped, NaN.
    """
    text = column.text
    if time_format is None:
        for old, new in ((", ", " "), (",", "."), (" UTC", "Z")):
            text = np.strings.replace(text, old, new) if old in "|".join(text[:9]) else text
    formats = [time_format] if time_format else _formats(_sample(text))
    readings = [_seconds(text, option) for option in formats]
    allowed = min(np.isnan(seconds).sum() for seconds in readings) if skip else 0
    complete = [seconds for seconds in readings if np.isnan(seconds).sum() <= allowed]
    if not complete or 2 * allowed > len(text):
        i = max(int(np.isnan(seconds).argmax()) for seconds in readings)
        raise InputError(
            f"{column.place(i)}: cannot read this time; use numbers or ISO 8601, or describe it "
            f"with --time-format, such as '%d.%m.%Y %H:%M:%S'. {SKIP_HINT}"
        )
    # Of two readings, one whose times go backward more often is the wrong one.
    backward = [(np.diff(seconds) < 0).sum() for seconds in complete]
    complete = [s for s, count in zip(complete, backward, strict=True) if count == min(backward)]
    if not np.array_equal(complete[0], complete[-1], equal_nan=True):
        raise InputError(
            f"{column.place(0)}: this time can be read in two ways; give --time-format "
            f"'{formats[0]}' or '{formats[-1]}'"
        )
    return complete[0]


def unwrapped(t: np.ndarray, periods: list[float], column: Column) -> tuple[np.ndarray, list[str]]:
    """Undo the falls of a clock that, with one of ``periods`` added, are ordinary steps."""
    steps = np.diff(t)
    if not ((steps < 0).any() and (steps > 0).any()):
        return t, []
    ordinary = 2 * np.quantile(steps[steps > 0], 0.9, method="lower")
    for period in periods:
        rolls = (steps < -period / 2) & (steps + period > 0)
        rolls &= steps + period <= max(ordinary, period / 1000)
        # After one stray time the clock would leap back to where it was.
        if rolls.any() and not (steps > period / 2).any():
            note = f"{column.place(int(rolls.argmax()) + 1)}: the clock rolls over at {period:.10g}"
            return t + period * np.append(0, rolls.cumsum()), [f"{note}, and is unwrapped"]
    return t, []


def in_order(t: np.ndarray, column: Column, skip: bool, advice: str | None) -> np.ndarray | None:
    """None if the times increase; else an error or, with ``skip``, the rows to keep.

    An error gives the ``advice``, if the likely cause is known.
    """
    if not (fault := time_fault(t)):
        return None
    if not skip:
        even = "if the samples are evenly spaced, give --dt in place of the times"
        remedy = f"Note that {advice}. Else {SKIP_HINT}" if advice else f"{SKIP_HINT}; {even}"
        raise InputError(f"{column.place(fault[0])}: {fault[1]}. {remedy}")
    # One time far ahead must not cost all rows after it, so as many rows as possible are kept.
    kept = _longest_increasing(t)
    ends = np.array([-1, *kept, len(t)])
    for gap in np.flatnonzero(np.diff(ends) > _STRAGGLERS + 1):
        if len(np.unique(t[ends[gap] + 1 : ends[gap + 1]])) > _STRAGGLERS:
            first = max(ends[gap], 0)
            i = first + int(np.diff(t[first : ends[gap + 1] + 1]).argmin()) + 1
            remedy = advice or "split the file there"
            raise InputError(f"{column.place(i)}: the clock starts again; {remedy}")
    return np.array(kept)


def _longest_increasing(t: np.ndarray) -> list[int]:
    """The indices of the earliest longest increasing subsequence, by patience sorting."""
    # From the last row back: starts[k] is minus the latest time that k later rows can follow.
    starts: list[float] = []
    followers = np.empty(len(t), int)
    for i in range(len(t) - 1, -1, -1):
        count = bisect.bisect_left(starts, -t[i])
        followers[i] = count
        starts[count : count + 1] = [-t[i]]
    kept: list[int] = []
    for i, count in enumerate(followers.tolist()):
        if count == len(starts) - 1 - len(kept) and (not kept or t[i] > t[kept[-1]]):
            kept.append(i)
    return kept


def apparent_unit(first: float) -> str | None:
    """The unit in which a time is a date from 2001 to 2065, counted from 1970."""
    units = {"ms": 1e12, "us": 1e15, "ns": 1e18}
    return next((unit for unit, low in units.items() if low <= first < 3 * low), None)


def _formats(cell: str) -> list[str]:
    """The formats that a column beginning with ``cell`` may have."""
    if _CLOCK.fullmatch(cell):
        if cell.count(":") == 2:
            return ["clock"]
        # 01:30 may be hours or minutes; with a fraction it ends in seconds.
        return ["%M:%S"] if "." in cell else ["%H:%M", "%M:%S"]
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
    mark, digits, gap = date.groups()
    year = "%Y" if len(digits) == 4 else "%y"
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
    return (times - times[np.isnat(times).argmin()]) / np.timedelta64(1, "s")


def _stamps(cells: pd.Series, time_format: str) -> pd.Series:
    try:
        return pd.to_datetime(cells, format=time_format, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise InputError(f"the time format {time_format!r} cannot be used: {error}") from None
