"""Reading chosen columns as text, and dealing with rows that are damaged."""

from collections.abc import Sequence

import numpy as np
from numpy.dtypes import StringDType

from .._errors import InputError
from .._progress import progress_bar
from .cells import CHUNK, COMMENT, is_value
from .columns import listing
from .layout import Table
from .numbers import MISSING, SKIP_HINT, Column


class Rows:
    """The text of some columns of a table.

    Blank lines and comments are skipped. So is a row of empty cells, unless rows are ``evenly``
    spaced in time and it lies before the last data. Cells that a short row lacks are empty.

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
        self.bad: list[int] = []
        self.notes: list[str] = []
        width, rows = len(table.headings), table.rows(places)
        usual = min(width, table.width)
        numbers: list[np.ndarray] = []
        texts = []
        short: list[int] = []
        fault: tuple[int, int] | None = None
        last, last_length = 0, 0
        with progress_bar("reading", None, progress, "row") as bar:
            while not numbers or len(numbers[-1]) == CHUNK:
                kept: list[int] = []
                parts: list[list[str]] = [[] for _ in places]
                slots = list(zip(parts, places, strict=True))
                for line, cells in rows:
                    if not cells or (cells[0][:1] in "#%/" and COMMENT.match(cells[0])):
                        continue
                    if cells[0] or any(map(str.strip, cells)):
                        if fault:
                            raise _wrong_length(table, *fault)
                        last, last_length = line, len(cells)
                    elif not evenly:
                        continue
                    if len(cells) != width:
                        too_long = any(map(str.strip, cells[width:]))
                        too_short = len(cells) < usual and last == line
                        if skip and (too_long or too_short):
                            self.bad.append(line)
                            if not (evenly and any(map(is_value, cells))):
                                continue
                            cells = []
                        # Between spaces nothing marks an empty cell, so its place is unclear.
                        elif too_long or (table.delimiter == " " and 1 < len(cells) < usual):
                            fault = line, len(cells)
                        elif too_short and (len(cells) - 1 in places[not evenly :] or evenly):
                            short.append(line)
                        cells = cells + [""] * (width - len(cells))
                    kept.append(line)
                    for part, column in slots:
                        part.append(cells[column])
                    if len(kept) == CHUNK:
                        break
                numbers.append(np.array(kept, int))
                texts.append([np.strings.strip(np.array(part, StringDType())) for part in parts])
                bar.update(len(kept))
        self.lines = np.concatenate(numbers)
        self.columns = {
            i: Column(table.headings[i].name, np.concatenate(chunks), self.lines)
            for i, chunks in zip(places, zip(*texts, strict=True), strict=True)
        }
        self.keep(slice(np.searchsorted(self.lines, last, "right")))
        if last in self.lines[-1:] and self._is_cut(last_length, usual, whole):
            self.notes.append(f"line {last}, the last, looks cut off and is left out")
            self.keep(slice(-1))
            short = [line for line in short if line != last]
        elif fault:
            raise _wrong_length(table, *fault)
        if short:
            self.notes.append(
                f"{len(short)} rows have too few cells, the first on line {short[0]}; if they are "
                "cut off or no samples, give --skip-bad-rows"
            )

    def keep(self, rows: slice | np.ndarray) -> None:
        """Drop all other rows."""
        self.lines = self.lines[rows]
        self.columns = {
            i: Column(c.name, c.text[rows], self.lines) for i, c in self.columns.items()
        }

    def _is_cut(self, length: int, usual: int, whole: bool) -> bool:
        """Whether the last row, of ``length`` cells, was cut off."""
        if not whole and 1 < length < usual:
            return True
        if (whole and not 1 < length < usual) or length - 1 not in self.columns:
            return not whole and length < usual
        *before, cell = self.columns[length - 1].text[-20:].tolist()
        if cell.lower() in MISSING:
            return length == 1 < usual
        return _looks_cut(cell, [text for text in before if is_value(text)], length < usual)


def _looks_cut(cell: str, before: list[str], is_short_row: bool) -> bool:
    """Many whole files lack the final line end, so the last cell must stand out as well."""
    if len(before) < 3:
        return False
    is_short = len(cell) < max(map(len, before))
    if not is_value(cell) or (is_short and is_short_row):
        return True
    cells = [text.replace(",", ".") for text in (*before, cell)]
    *decimals, last = (len(text.partition(".")[2]) for text in cells)
    if len(before) > 5 and last < min(decimals) == max(decimals):
        return True
    try:
        values = np.array(cells, float)
    except ValueError:
        return is_short and len(set(map(len, before))) == 1
    steps = np.abs(np.diff(values))
    # 99 is followed by 100, which is as long when it has lost a digit.
    lost_digit = abs(10 * values[-1] - values[-2]) < steps[-1] / 3
    return bool((is_short or lost_digit) and steps[-1] > 3 * steps[:-1].max())


def _wrong_length(table: Table, line: int, length: int) -> InputError:
    return InputError(
        f"line {line} has {length} cells, but the table has {len(table.headings)} columns "
        f"({listing(table.headings)}); a cell that holds the delimiter needs quotes. {SKIP_HINT}"
    )
