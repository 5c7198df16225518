"""Reading chosen columns as text, and dealing with rows that are damaged."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.dtypes import StringDType

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.progress import progress_bar

from .cells import CHUNK, COMMENT, OTHER_KIND, Row, is_value
from .columns import listing
from .layout import Table
from .numbers import MISSING, SKIP_HINT, Column

# The last cell is compared with this many before it, to judge whether it was cut off.
_COMPARED = 19
# Fewer cells than this are no evidence,
_FEWEST_COMPARED = 3
# and this many are needed to show a fixed number of decimals.
_FEWEST_FOR_DECIMALS = 6
# A last step this many times the largest before it is no step of the signal.
_LEAP = 3


class TextRows:
    """The text of some columns of a table.

    Blank lines and comments are skipped. So is a row of empty cells, unless rows are ``evenly``
    spaced in time and it lies before the last data. Cells that a short row lacks are empty.

    Args:
        places: the columns to read. Unless rows are evenly spaced, the first is the time.
        whole: whether the file's last line has its line end.
        skip: whether to leave out rows with too many or too few cells.

    Attributes:
        lines: the line number of each row.
        columns: the text, by the column's index.
        bad: the lines of rows with too many or too few cells, if those are to be skipped. Where
            rows are evenly spaced, one that was a sample stays as a missing sample.
        notes: what the user should be told.
    """

    def __init__(
        self,
        table: Table,
        places: Sequence[int],
        *,
        evenly: bool,
        whole: bool,
        skip: bool,
        progress: bool,
    ) -> None:
        scan = _Scan(table, places, evenly, skip)
        self.lines, texts = _as_arrays(scan.rows(), places, progress)
        self.columns = {i: Column(table.headings[i].name, texts[i], self.lines) for i in places}
        self.bad = scan.bad
        self.notes: list[str] = []
        last = scan.last_line
        self.keep(slice(np.searchsorted(self.lines, last, "right")))
        whole = whole or scan.last_blank > last
        if last in self.lines[-1:] and self._is_cut(scan.last_length, scan.usual, whole):
            self.notes.append(f"line {last}, the last, looks cut off and is left out")
            self.keep(slice(-1))
            scan.short = [line for line in scan.short if line != last]
        elif scan.fault:
            raise scan.fault
        if scan.others:
            count = f"{len(scan.others)} line{'s' * (len(scan.others) > 1)}"
            self.notes.append(f"left out {count} of another kind, from line {scan.others[0]} on")
        if scan.short:
            self.notes.append(
                f"{len(scan.short)} rows have too few cells, the first on line {scan.short[0]}; if "
                "they are cut off or no samples, give --skip-bad-rows"
            )

    def keep(self, rows: slice | np.ndarray) -> None:
        """Drop all other rows."""
        self.lines = self.lines[rows]
        self.columns = {
            i: Column(c.name, c.text[rows], self.lines) for i, c in self.columns.items()
        }

    def _is_cut(self, length: int, usual: int, whole: bool) -> bool:
        """Whether the last row, of ``length`` cells in place of the ``usual``, was cut off."""
        lacks_cells = 1 < length < usual
        if lacks_cells and not whole:
            return True
        if (whole and not lacks_cells) or length - 1 not in self.columns:
            return not whole and length < usual
        *before, cell = self.columns[length - 1].text[-_COMPARED - 1 :].tolist()
        if cell.lower() in MISSING:
            return length == 1 < usual
        return _looks_cut(cell, [text for text in before if is_value(text)], length < usual)


class _Scan:
    """One pass over a table's rows, which gives each the full number of cells and notes faults.

    Attributes:
        usual: the number of cells in a sound row.
        bad, short, others: the lines that are skipped, that lack cells, and of another kind.
        last_line, last_length: the last row that holds something, and its number of cells.
        last_blank: the last line that is blank or no part of the table.
        fault: the error for a row of the wrong length. It waits for the next row, as the last
            one may merely have been cut off.
    """

    def __init__(self, table: Table, places: Sequence[int], evenly: bool, skip: bool) -> None:
        self.table = table
        self.places = places
        self.evenly = evenly
        self.skip = skip
        self.usual = min(len(table.headings), table.width)
        self.bad: list[int] = []
        self.short: list[int] = []
        self.others: list[int] = []
        self.last_line = self.last_length = self.last_blank = 0
        self.fault: InputError | None = None

    def rows(self) -> Iterator[Row]:
        width = len(self.table.headings)
        for line, cells in self.table.rows(self.places):
            if not cells:
                self.last_blank = line
                if cells is OTHER_KIND:
                    self.others.append(line)
                continue
            # The first test is far quicker than the pattern.
            if cells[0][:1] in "#%/" and COMMENT.match(cells[0]):
                continue
            if cells[0] or any(map(str.strip, cells)):
                if self.fault:
                    raise self.fault
                self.last_line, self.last_length = line, len(cells)
            elif not self.evenly:
                continue
            if len(cells) == width:
                yield line, cells
            elif (usable := self._usable(line, cells)) is not None:
                yield line, usable + [""] * (width - len(usable))

    def _usable(self, line: int, cells: list[str]) -> list[str] | None:
        """The cells to use of a row that has more or fewer than the header. None leaves it out."""
        too_long = any(map(str.strip, cells[len(self.table.headings) :]))
        too_short = len(cells) < self.usual and line == self.last_line
        if self.skip and (too_long or too_short):
            self.bad.append(line)
            was_sample = any(map(is_value, cells))
            return [] if self.evenly and was_sample else None
        # Between spaces nothing marks an empty cell, so its place is unclear.
        if too_long or (self.table.delimiter == " " and 1 < len(cells) < self.usual):
            self.fault = _wrong_length(self.table, line, len(cells))
        elif too_short and (self.evenly or len(cells) - 1 in self.places[1:]):
            # It may be no sample, or it ends in a signal's cell, which may have lost digits.
            self.short.append(line)
        return cells


def _as_arrays(
    rows: Iterator[Row], places: Sequence[int], progress: bool
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """The rows' line numbers, and the text of each column in ``places``."""
    line_chunks: list[np.ndarray] = []
    text_chunks: dict[int, list[np.ndarray]] = {i: [] for i in places}
    with progress_bar("reading", None, progress, "row") as bar:
        while not line_chunks or len(line_chunks[-1]) == CHUNK:
            lines: list[int] = []
            columns: list[tuple[int, list[str]]] = [(i, []) for i in places]
            for line, cells in itertools.islice(rows, CHUNK):
                lines.append(line)
                for i, column in columns:
                    column.append(cells[i])
            line_chunks.append(np.array(lines, int))
            for i, column in columns:
                text_chunks[i].append(np.strings.strip(np.array(column, StringDType())))
            bar.update(len(lines))
    return np.concatenate(line_chunks), {i: np.concatenate(text_chunks[i]) for i in places}


def _looks_cut(cell: str, before: list[str], is_short_row: bool) -> bool:
    """Many whole files lack the final line end, so the last cell must stand out as well."""
    if len(before) < _FEWEST_COMPARED:
        return False
    is_short = len(cell) < max(map(len, before))
    if not is_value(cell) or (is_short and is_short_row):
        return True
    cells = [text.replace(",", ".") for text in (*before, cell)]
    *decimals, last = (len(text.partition(".")[2]) for text in cells)
    if len(before) >= _FEWEST_FOR_DECIMALS and last < min(decimals) == max(decimals):
        return True
    try:
        values = np.array(cells, float)
    except ValueError:
        return is_short and len(set(map(len, before))) == 1
    steps = np.abs(np.diff(values))
    # 99 is followed by 100, which is as long when it has lost a digit.
    lost_digit = abs(10 * values[-1] - values[-2]) < steps[-1] / _LEAP
    return bool((is_short or lost_digit) and steps[-1] > _LEAP * steps[:-1].max())


def _wrong_length(table: Table, line: int, length: int) -> InputError:
    return InputError(
        f"line {line} has {length} cells, but the table has {len(table.headings)} columns "
        f"({listing(table.headings)}); a cell that holds the delimiter needs quotes. {SKIP_HINT}"
    )
