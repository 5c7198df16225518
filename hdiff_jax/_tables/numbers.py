"""Columns of text as numbers."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdiff_jax._core.exceptions import InputError

MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "nat", "-", "?")

SKIP_HINT = "--skip-bad-rows leaves such rows out"

_GROUPING = "'’ \u00a0\u202f"


def _pattern(decimal: str, other: str) -> re.Pattern[str]:
    whole = rf"(\d*|[1-9]\d{{0,2}}([{other}{_GROUPING}]\d{{3}})+)"
    return re.compile(rf"[-+]?{whole}([{decimal}]\d*)?([eE][-+]?\d+)?")


_OTHER = {".": ",", ",": "."}
_NUMBER = {decimal: _pattern(decimal, other) for decimal, other in _OTHER.items()}


class Column(NamedTuple):
    name: str
    text: np.ndarray
    lines: np.ndarray

    def place(self, i: int) -> str:
        """Where the i-th cell is, and what it holds."""
        return f"line {self.lines[i]}, column {self.name!r} ({str(self.text[i])[:40]!r})"


def _has(text: np.ndarray, part: str) -> np.ndarray:
    return np.strings.find(text, part) >= 0


def decimal_mark(columns: Sequence[Column], delimiter: str) -> str:
    """The decimal mark that the cells show. A lone 1,234 or 1.234 shows nothing."""
    with_comma = [(column, np.flatnonzero(_has(column.text, ","))) for column in columns]
    if not any(len(rows) for _, rows in with_comma):
        return "."
    with_point = [(column, np.flatnonzero(_has(column.text, "."))) for column in columns]
    for column, rows in with_comma + with_point:
        for i in rows:
            cell = str(column.text[i]).replace("−", "-")
            fitting = [mark for mark, number in _NUMBER.items() if number.fullmatch(cell)]
            if len(fitting) == 1:
                return fitting[0]
    column, rows = next(pair for pair in with_comma if len(pair[1]))
    # Semicolons are the delimiter of the countries that write decimal commas.
    if delimiter == ";" or not _NUMBER[","].fullmatch(str(column.text[rows[0]])):
        return ","
    raise InputError(
        f"{column.place(rows[0])}: the comma may mark decimals or thousands; "
        "give --decimal , or --decimal ."
    )


def read_numbers(column: Column, decimal: str, skip: bool) -> tuple[Column, np.ndarray]:
    """The column written plainly (see `_plain`), and its values, NaN where missing.

    A cell that is no finite number is an error or, if such are to be skipped, infinite.
    """
    values = _floats(column.text) if decimal == "." else None
    text = column.text
    if values is None:
        text = _plain(column.text, decimal)
        values = _floats_or_infinity(text, skip)
    if not skip and np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        unread = _floats(text[row : row + 1]) is None
        fault = "this is not a number" if unread else "the value is infinite"
        if _NUMBER[_OTHER[decimal]].fullmatch(column.text[row]) and text[row] == "?":
            fault += f" with the decimal mark {decimal!r}"
        raise InputError(
            f"{column.place(row)}: {fault}; correct it, or leave the cell empty if it is missing. "
            + SKIP_HINT
        )
    return column._replace(text=text), values


def _plain(cells: np.ndarray, decimal: str) -> np.ndarray:
    """The text with decimal points, plain minus signs, no grouping and "nan" where missing."""
    text = np.strings.replace(cells, "−", "-")
    text[np.isin(np.strings.lower(text), np.array(MISSING, text.dtype))] = "nan"
    for mark in _OTHER[decimal] + _GROUPING:
        for i in np.flatnonzero(_has(text, mark)).tolist():
            text[i] = text[i].replace(mark, "") if _NUMBER[decimal].fullmatch(text[i]) else "?"
    return np.strings.replace(text, decimal, ".")


def _floats(text: np.ndarray) -> np.ndarray | None:
    try:
        with np.errstate(over="ignore"):
            values = text.astype(float)
    except ValueError:
        return None
    # Python reads 1_0 as ten.
    return None if _has(text, "_").any() else values


def _floats_or_infinity(text: np.ndarray, every: bool) -> np.ndarray:
    """Find ``every`` faulty cell by halving, or only the first; the rest are then infinite too."""
    values = _floats(text)
    if values is not None or len(text) == 1:
        return np.full(1, np.inf) if values is None else values
    first, second = np.array_split(text, 2)
    values = _floats_or_infinity(first, every)
    go_on = every or not np.isinf(values).any()
    return np.append(
        values, _floats_or_infinity(second, every) if go_on else np.full(len(second), np.inf)
    )
