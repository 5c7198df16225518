"""Finding a text table's delimiter, its header and its rows."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from hdiff_jax._core.exceptions import InputError

from .alignment import Alignment
from .cells import COMMENT, Row, is_value, used
from .first_row import first_data_row
from .header import find_header
from .headings import Heading
from .numbers import MISSING
from .preamble import StatedStep, stated_steps

# The layout is judged on this many lines; a title block must be shorter.
HEAD = 300

# A cell without a comma, or a number with a decimal one.
_COMMA_NUMBER = re.compile(r"[^,]*|[-+−]?[\d.]*\d,\d+([eE][-+]?\d+)?")

# Gives a file's lines from its start, each time that it is called.
Text = Callable[[], Iterable[str]]


class Table(NamedTuple):
    """A table of any format, before its data is read.

    Attributes:
        rows: gives the rows of data, in which at least the given columns are filled in.
        width: the number of cells in a usual row.
        filled: the columns that hold something in the first rows.
        steps: the time steps that the settings above the data state.
        misfits: the lines above the data, with their numbers, that do not line up with it.
        notes: what the user should be told.
        fixed: the columns by whose values the rows were chosen.
    """

    headings: list[Heading]
    rows: Callable[[Sequence[int]], Iterator[Row]]
    width: int
    filled: Sequence[int]
    delimiter: str = ","
    steps: Sequence[StatedStep] = ()
    misfits: Sequence[tuple[int, str]] = ()
    notes: Sequence[str] = ()
    fixed: Sequence[int] = ()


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
        if "end of data" not in str(error) or skip + reader.line_num > line + 1:
            raise InputError(f"line {line + 1}: {error}; look for a stray quote") from None
        # The last line was cut off inside its quotes.
        yield line + 1, ['"']


def _head_rows(head: list[str], delimiter: str) -> list[Row]:
    rows = ((line, [cell.strip() for cell in cells]) for line, cells in _rows(head, delimiter))
    return [(line, cells) for line, cells in rows if any(cells)]


def _body(rows: list[Row]) -> list[list[str]]:
    """Rows that are surely data: the later half of those with a value, but for settings."""
    valued = [c for _, c in rows if any(map(is_value, c)) and not COMMENT.match(c[0])]
    later = valued[len(valued) // 2 :]
    plain = [cells for cells in later if is_value(next(filter(None, cells)))]
    if len(plain) <= 1:
        return later
    # The last line may be cut off.
    return plain[:-1] if len(plain) > 2 else plain


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of cells in a row."""
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def find_delimiter(head: list[str]) -> str:
    """The delimiter of a text with these first lines. A space stands for any run of them."""
    bodies = {delimiter: _body(_head_rows(head, delimiter)) for delimiter in ";\t|, "}
    for delimiter in ";\t|":
        # It must divide the data, and not only a line or two above it.
        body = bodies[delimiter]
        if usual_width(body) > 1 and 3 * len(body) >= max(map(len, bodies.values())):
            return delimiter
    # Commas and spaces also occur inside cells, so each is judged by the cells that it leaves.
    shares = {}
    for delimiter in ", ":
        body = bodies[delimiter]
        cells = [cell for cells in body for cell in cells if cell.lower() not in MISSING]
        plausible = delimiter == "," or all(map(_COMMA_NUMBER.fullmatch, cells))
        if plausible and usual_width(body) > 1:
            shares[delimiter] = sum(map(is_value, cells)) / len(cells)
    lines = [line.strip() for line in head if line.strip()]
    # One name above rows like 1,5 is a single column with decimal commas.
    one_name = lines and "," not in lines[0] and not is_value(lines[0])
    if one_name and all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE].\d*)?", line) for line in lines[1:]):
        return ";"
    # Settings such as "rate: 100" above a single column are no evidence of a delimiter.
    if len(lines) > 2 and all(is_value(line) and not {*line} & {*", \t"} for line in lines[-3:]):
        return "|"
    # No delimiter at all is one column, which any unused one reads.
    return max(shares, key=shares.__getitem__, default="|")


def delimited_table(
    text: Text, wanted: set[str], delimiter: str | None = None, head: list[str] | None = None
) -> Table:
    """The table in a text, in which names with the keys ``wanted`` are expected.

    Its layout is judged on its first lines, or on ``head``: those above the data, and some rows.
    """
    head = head or list(itertools.islice(text(), HEAD))
    mark = delimiter or find_delimiter(head)
    rows = _head_rows(head, mark)
    body = _body(rows)
    if not body:
        raise InputError(f"there are no rows of numbers at the top of the file ({HEAD} lines)")
    width = usual_width(body)
    start = first_data_row([cells for _, cells in rows], body, width, wanted)
    skip = rows[start - 1][0] if start else 0
    above = [cells for _, cells in rows[:start]]
    texts = [head[line - 1].rstrip("\n") for line, _ in rows[:start]]
    widest = width
    if mark != " " and any(len(cells) > width and all(cells[: width + 1]) for cells in above):
        # Names beyond the usual row are in their place if any row has cells for them.
        lengths_above = {len(cells) for cells in above}
        lengths_below = {len(cells) for _, cells in _rows(text(), mark, skip)}
        widest = max({width} | (lengths_above & lengths_below))
    header = find_header(above, texts, Alignment(body, mark, width, widest), wanted)

    def data(_: Sequence[int]) -> Iterator[Row]:
        found = _rows(text(), mark, skip, strict=True)
        return found if header.slots is None else _in_slots(found, header.slots)

    return Table(
        headings=header.headings,
        rows=data,
        width=width if header.slots is None else len(header.headings),
        filled=sorted({i for cells in body for i in used(cells)}),
        delimiter=mark,
        steps=stated_steps(rows[:start], mark),
        misfits=[(rows[i][0], texts[i]) for i in header.misfits],
        notes=_doubts(rows, header.row, start, body),
    )


def _doubts(rows: list[Row], header: int, start: int, body: list[list[str]]) -> list[str]:
    """Notes on rows next to the ``start`` of the data that may have been taken wrongly."""
    width = usual_width(body)
    notes = [
        f"line {line} is taken for settings, and not for a sample"
        for line, cells in rows[header + 1 : start]
        if header >= 0 and len(cells) == width > 1 and all(map(is_value, cells[1:]))
    ]
    # pandas names columns 0, 1, 2 and so on, which looks like a sample.
    numberings = [[*map(str, range(first, first + width))] for first in (0, 1)]
    if not start and width > 2 and rows[0][1] in numberings and "." in "".join(body[-1]):
        notes.append("line 1 is read as a sample; if it names the columns, give them as name:1")
    return notes


def _in_slots(rows: Iterator[Row], slots: list[int]) -> Iterator[Row]:
    """Rows whose cells are aligned by repeated delimiters, each cell in its column."""
    for line, cells in rows:
        filled = [cell for cell in cells if cell.strip()]
        if len(filled) == len(slots) and not COMMENT.match(cells[0]):
            placed = dict(zip(slots, filled, strict=True))
            cells = [placed.get(i, "") for i in range(slots[-1] + 1)]
        yield line, cells
