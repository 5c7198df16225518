"""Finding a text table's delimiter and first row of data."""

import csv
import itertools
import re
import statistics
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from hdiff_jax._core.exceptions import InputError

from .cells import COMMENT, TIME_NAME, Row, is_value, key
from .header import Heading, find_header, used
from .numbers import MISSING
from .preamble import Step, stated_steps

# The layout is judged on this many lines; a title block must be shorter.
HEAD = 300

_COMMA_NUMBER = re.compile(r"[^,]*|[-+−]?[\d.]*\d,\d+([eE][-+]?\d+)?")

Text = Callable[[], Iterable[str]]


class Table(NamedTuple):
    """A table of any format, before its data is read.

    Attributes:
        rows: gives the rows of data, in which at least the given columns are filled in.
        width: the number of cells in a usual row.
        filled: the columns that hold something in the first rows.
        misfits: the lines above the data, with their numbers, that do not line up with it.
        notes: what the user should be told.
        fixed: the columns by whose values the rows were chosen.
    """

    headings: list[Heading]
    rows: Callable[[Sequence[int]], Iterator[Row]]
    width: int
    filled: Sequence[int]
    delimiter: str = ","
    steps: Sequence[Step] = ()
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
    # The last line may be cut off.
    return (plain[:-1] if len(plain) > 2 else plain) if len(plain) > 1 else later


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
    start = _start([cells for _, cells in rows], body, width, wanted)
    skip = rows[start - 1][0] if start else 0
    above = [cells for _, cells in rows[:start]]
    texts = [head[n - 1].rstrip("\n") for n, _ in rows[:start]]
    widest = width
    if any(len(cells) > width and all(cells[: width + 1]) for cells in above) and mark != " ":
        # Names beyond the usual row are in their place if any row has cells for them.
        lengths = {len(cells) for cells in above}
        widest = max({width} | (lengths & {len(c) for _, c in _rows(text(), mark, skip)}))
    header = find_header(above, texts, body, mark, width, widest, wanted)

    def data(_: Sequence[int]) -> Iterator[Row]:
        found = _rows(text(), mark, skip, strict=True)
        return found if header.slots is None else _in_slots(found, header.slots)

    notes = [
        f"line {line} is taken for settings, and not for a sample"
        for line, cells in rows[header.row + 1 : start]
        if header.row >= 0 and len(cells) == width > 1 and all(map(is_value, cells[1:]))
    ]
    counts = [[*map(str, range(first, first + width))] for first in (0, 1)]
    if not start and width > 2 and rows[0][1] in counts and "." in "".join(body[-1]):
        notes.append("line 1 is read as a sample; if it names the columns, give them as name:1")
    filled = sorted({i for cells in body for i in used(cells)})
    width = width if header.slots is None else len(header.headings)
    misfits = [(rows[i][0], texts[i]) for i in header.misfits]
    steps = stated_steps(rows[:start], mark)
    return Table(header.headings, data, width, filled, mark, steps, misfits, notes)


def _start(rows: list[list[str]], body: list[list[str]], width: int, wanted: set[str]) -> int:
    """The first row of data: the first like those of ``body``, or faulty ones just before it."""
    numeric = [
        i for i in range(width) if 2 * sum(is_value(c[i]) for c in body if i < len(c)) > len(body)
    ]

    def values(cells: list[str]) -> int:
        columns = () if COMMENT.match(cells[0]) else numeric or range(len(cells))
        return sum(is_value(cells[i]) for i in columns if i < len(cells))

    def kind(cells: list[str]) -> tuple[bool, bool]:
        return bool(cells[0]), is_value(cells[0])

    usual_kind = statistics.mode(map(kind, body))
    enough = max(1, statistics.median_low(map(values, body)))
    least = min(width, 2)

    def first_usual(after: int) -> int | None:
        usual = (i for i in range(after + 1, len(rows)) if kind(rows[i]) == usual_kind)
        return next((i for i in usual if values(rows[i]) >= enough and len(rows[i]) >= least), None)

    def is_data(i: int) -> bool:
        cells = rows[i]
        if values(cells):
            if 0 not in numeric:
                return i > 0 or values(cells) >= enough
            faulty = cells[0].lower() in MISSING or re.search(r"^#|\d\W\d", cells[0])
            return is_value(cells[0]) or bool(i > 0 and faulty)
        # Dashes alone are a row of units.
        gaps = all(c.lower() in MISSING for c in cells) and any(map(str.isalpha, "".join(cells)))
        return gaps and (i > 0 or len(cells) == 1)

    # Settings can look like data. They end at the wanted names, or at a first name for the time.
    first = first_usual(-1) or 0
    keys = [
        {*map(key, cells)} if i <= first or not is_value(cells[0]) else set()
        for i, cells in enumerate(rows[:-1])
    ]
    headers = [i for i, found in enumerate(keys) if wanted and wanted <= found] or [
        i
        for i, found in enumerate(keys[: first + 3])
        if not values(rows[i])
        and len(rows[i]) >= width > 1
        and any(map(TIME_NAME.fullmatch, found))
    ]
    header = headers[0] if headers else -1
    start = first_usual(header) or first
    while start - 1 > header and is_data(start - 1):
        start -= 1
    return start


def _in_slots(rows: Iterator[Row], slots: list[int]) -> Iterator[Row]:
    """Rows whose cells are aligned by repeated delimiters, each cell in its column."""
    for line, cells in rows:
        filled = [cell for cell in cells if cell.strip()]
        if len(filled) == len(slots) and not COMMENT.match(cells[0]):
            placed = dict(zip(slots, filled, strict=True))
            cells = [placed.get(i, "") for i in range(slots[-1] + 1)]
        yield line, cells
