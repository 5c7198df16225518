"""Finding a table's delimiter, names and first data line, and reading columns as text."""

import csv
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.dtypes import StringDType

from .._errors import InputError
from .._progress import progress_bar
from .numbers import MISSING

# The layout is judged on this many lines; a title block must be shorter.
_HEAD = 300

# Rows are held as Python objects only this many at a time.
CHUNK = 2**16

# A number or a timestamp, loosely: the strict reading comes later, with its own messages.
_VALUE = re.compile(
    r"[-+−]?(\d{1,3}([\s'’]\d{3})+|\d*)[\d.,]*\d[.,]?([eEdD][-+−]?\d+)?|[-+]?inf(inity)?"
    r"|\d[\d./-]*[-/.]\d+([T\s,]+\d[\d:.,]*\s*([AP]M|Z|UTC|[-+][\d:]+)?)?|\d+:[\d:.,]+(\s*[AP]M)?"
    r"|\d{8}T[\d.,]+(Z|[-+]\d+)?",
    re.IGNORECASE,
)
_UNIT = re.compile(r"[\[(].*[\])]|[mµμun]?s|secs?|(milli|micro)?seconds?|min|h|units?|-", re.I)
# A spreadsheet's #N/A or #DIV/0! is a cell, not a comment.
_COMMENT = re.compile(r"(?!#N/A$|#[A-Z/0]+[!?]$)#|%|//")
_COMMA_NUMBER = re.compile(r"[^,]*|[-+−]?[\d.]*\d,\d+([eE][-+]?\d+)?")

Row = tuple[int, list[str]]


class Layout(NamedTuple):
    delimiter: str
    names: list[str]
    lines_above: int


def key(name: str) -> str:
    """A column's name without regard to letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _rows(
    lines: Iterable[str], delimiter: str, skip: int = 0, strict: bool = False
) -> Iterator[Row]:
    """The cells of each row after the first ``skip`` lines, with the number of its line."""
    lines = itertools.islice(lines, skip, None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = skip
    try:
        for cells in reader:
            line = skip + reader.line_num
            yield line, cells
    except csv.Error as error:
        raise InputError(f"line {line + 1}: {error}; look for a stray quote") from None


def _is_value(cell: str) -> bool:
    return _VALUE.fullmatch(cell) is not None


def _head_rows(head: list[str], delimiter: str) -> list[Row]:
    rows = ((line, [cell.strip() for cell in cells]) for line, cells in _rows(head, delimiter))
    return [(line, cells) for line, cells in rows if any(cells)]


def _body(rows: list[Row]) -> list[list[str]]:
    """Rows that are surely data: the later half of those with a value."""
    valued = [c for _, c in rows if any(map(_is_value, c)) and not _COMMENT.match(c[0])]
    return valued[len(valued) // 2 :]


def _usual_width(rows: list[list[str]]) -> int:
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _delimiter(head: list[str]) -> str:
    for delimiter in ";\t|":
        if _usual_width(_body(_head_rows(head, delimiter))) > 1:
            return delimiter
    # Commas and spaces also occur inside cells, so each is judged by the cells that it leaves.
    shares = {}
    for delimiter in ", ":
        body = _body(_head_rows(head, delimiter))
        cells = [cell for cells in body for cell in cells if cell.lower() not in MISSING]
        plausible = delimiter == "," or all(map(_COMMA_NUMBER.fullmatch, cells))
        if plausible and _usual_width(body) > 1:
            shares[delimiter] = sum(map(_is_value, cells)) / len(cells)
    lines = [line.strip() for line in head if line.strip()]
    # One name above rows like 1,5 is a single column with decimal commas.
    one_name = lines and "," not in lines[0] and not _is_value(lines[0])
    if one_name and all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE].\d*)?", line) for line in lines[1:]):
        return ";"
    # No delimiter at all is one column, which any unused one reads.
    return max(shares, key=shares.__getitem__, default="|")


def find_layout(lines: Iterable[str], wanted: Sequence[str]) -> Layout:
    """The layout of a table in which the columns ``wanted`` are expected."""
    head = list(itertools.islice(lines, _HEAD))
    delimiter = _delimiter(head)
    rows = _head_rows(head, delimiter)
    body = _body(rows)
    if not body:
        raise InputError(f"there are no rows of numbers at the top of the file ({_HEAD} lines)")
    numeric = [
        i
        for i in range(_usual_width(body))
        if 2 * sum(_is_value(cells[i]) for cells in body if i < len(cells)) > len(body)
    ]

    def values(cells: list[str]) -> int:
        if _COMMENT.match(cells[0]):
            return 0
        columns = numeric or range(len(cells))
        return sum(_is_value(cells[i]) for i in columns if i < len(cells))

    # The data starts at its first complete row, or at the faulty or gappy ones just before that.
    counts = [values(cells) for _, cells in rows]
    keys = {key(name) for name in wanted if not name.isdigit()}
    headers = (i for i, (_, cells) in enumerate(rows[:-1]) if keys <= set(map(key, cells)))
    below = next(headers, 0)
    start = counts.index(max(counts[below:]), below)
    while start and _is_data(rows[start - 1][1], counts[start - 1], keys, start > 1):
        start -= 1
    width = _usual_width(body)
    filled = max(max(i for i, cell in enumerate(cells) if cell) for cells in body) + 1
    names = _names([cells for _, cells in rows[:start]], keys, min(width, filled), delimiter)
    names += [""] * (min(width, filled) - len(names))
    names = [name or f"column{i}" for i, name in enumerate(names, start=1)]
    return Layout(delimiter, names, rows[start - 1][0] if start else 0)


def _is_data(cells: list[str], values: int, keys: set[str], has_rows_above: bool) -> bool:
    if keys & set(map(key, cells)) and not _is_value(cells[0]):
        return False
    if values:
        return _is_value(cells[0]) or has_rows_above
    # Dashes alone are a row of units.
    gaps = all(cell.lower() in MISSING for cell in cells) and any(map(str.isalpha, "".join(cells)))
    return gaps and (has_rows_above or len(cells) == 1)


def _names(above: list[list[str]], keys: set[str], width: int, delimiter: str) -> list[str]:
    """The header among the rows above the data, which may also be titles, comments or units."""
    rows = []
    for first, *rest in above:
        bare = first.lstrip("#%/ ") if _COMMENT.match(first) else first
        cells = [bare, *rest] if bare or delimiter != " " else rest
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)

    def merit(i: int) -> tuple[int, bool, bool, bool, int]:
        cells = rows[i]
        is_units = bool(cells) and _UNIT.fullmatch(cells[0]) is not None
        found = len(keys & set(map(key, cells)))
        return found, len(cells) >= width, not is_units, len(cells) == width, i

    names = rows[max(range(len(rows)), key=merit)] if rows else []
    if delimiter == " " and len(names) > width:
        # "time (s) speed (m/s)" names two columns.
        names = re.findall(r"\S+(?: [\[(]\S*[\])])?", " ".join(names))
    return names


def read_columns(
    lines: Iterable[str], layout: Layout, columns: Sequence[int], keep_empty: bool, progress: bool
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The line number of each data row, and the text of ``columns``.

    Blank lines and comments are skipped. So is a row of empty cells, unless ``keep_empty`` and it
    lies before the last data. Cells that a short row lacks are empty.
    """
    width = len(layout.names)
    rows = _rows(lines, layout.delimiter, layout.lines_above, strict=True)
    numbers, texts = [], []
    last_data = 0
    with progress_bar("reading", None, progress, "row") as bar:
        while True:
            kept: list[int] = []
            parts: list[list[str]] = [[] for _ in columns]
            slots = list(zip(parts, columns, strict=True))
            for line, cells in rows:
                if not cells or (cells[0][:1] in "#%/" and _COMMENT.match(cells[0])):
                    continue
                if cells[0] or any(map(str.strip, cells)):
                    last_data = line
                elif not keep_empty:
                    continue
                if len(cells) != width:
                    cells = _resized(line, cells, layout)
                kept.append(line)
                for part, column in slots:
                    part.append(cells[column])
                if len(kept) == CHUNK:
                    break
            numbers.append(np.array(kept, int))
            texts.append([np.strings.strip(np.array(part, StringDType())) for part in parts])
            bar.update(len(kept))
            if len(kept) < CHUNK:
                break
    found = np.concatenate(numbers)
    count = np.searchsorted(found, last_data, "right")
    return found[:count], [np.concatenate(chunks)[:count] for chunks in zip(*texts, strict=True)]


def _resized(line: int, cells: list[str], layout: Layout) -> list[str]:
    width = len(layout.names)
    # Between spaces nothing marks an empty cell; only after a lone first cell is its place clear.
    unclear = layout.delimiter == " " and 1 < len(cells) < width
    if unclear or any(map(str.strip, cells[width:])):
        raise InputError(
            f"line {line} has {len(cells)} cells, but the table has {width} columns "
            f"({', '.join(layout.names)}); a cell that holds the delimiter needs quotes"
        )
    return cells + [""] * (width - len(cells))
