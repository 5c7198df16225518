"""Logs with lines of several kinds, each of which carries a tag that says what its cells are.

    FMT, 131, 27, BARO, Qff, TimeUS,Alt,Press
    BARO, 1000, 0.20, 95000
    ATT, 1010, 1.5, 0.3, 12.0

One kind is the table. Its names come from a line that declares them, as ArduPilot's FMT does; from
a line of that kind with no numbers; or from a header above all the data. The lines of all other
kinds are blanked, so that the rest keep their numbers and are read as any delimited table.

Kinds with equally many cells and no names of their own are an ordinary table already.
"""

import csv
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from hdiff_jax._core.exceptions import InputError

from .cells import COMMENT, is_value, keys_of, used
from .columns import listing
from .headings import Heading
from .layout import HEAD, Table, Text, delimited_table, find_delimiter, usual_width
from .numbers import MISSING
from .selection import Condition, as_flag, comparable

# A tag stands first, or after a time, or after a date and a time.
_TAG_COLUMNS = 3
# Lines in which to look for a second kind. A log may begin with a thousand settings of one kind.
_SEARCHED = 5000
# ArduPilot declares a kind as: FMT, its number, its bytes, its tag, its types, and then its names.
_DECLARATION = "FMT"
_DECLARED_TAG = 3
_DECLARED_NAMES = 5


class _Tags(NamedTuple):
    """Where the tags are. The first ``preamble`` lines lie above all the data."""

    delimiter: str
    column: int
    preamble: int

    def cells(self, line: str) -> list[str]:
        """The cells of one line. A stray quote in a message must not swallow the next lines."""
        if self.delimiter == " ":
            return line.split()
        if '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        else:
            cells = line.split(self.delimiter)
        return [cell.strip() for cell in cells]

    def of(self, line: str) -> str:
        """A line's tag, or "" if it has none."""
        start = line.split(None if self.delimiter == " " else self.delimiter, self.column + 1)
        if len(start) < 2 or len(start) <= self.column or COMMENT.match(start[0]):
            return ""
        tag = start[self.column].strip().strip('"')
        return "" if tag[:1].isdigit() else tag


class _OwnNames(NamedTuple):
    """The names of a kind's cells, of which the tag's is empty, and the line that gives them."""

    cells: list[str]
    line: int


def tagged_table(
    text: Text, wanted: set[str], conditions: Sequence[Condition], delimiter: str | None = None
) -> Table | None:
    """The table of one kind of line, or None if the text is no such log.

    It is the kind that a condition names, or else the one that has the ``wanted`` names, or else
    the commonest.
    """
    tags = _find_tags(text, delimiter)
    if tags is None:
        return None
    counts, names = _kinds(text, tags)
    tag, notes = _choose(counts, names, tags.column, wanted, conditions)

    def is_sample(line: str) -> bool:
        return tags.of(line) == tag and any(map(is_value, tags.cells(line)))

    def samples() -> Iterator[str]:
        return (line if tags.of(line) == tag and line != own else "" for line in text())

    # A kind's own line of names is no sample, and comes again when a logger restarts.
    own = next((line for line in text() if tags.of(line) == tag), "")
    own = own if tag in names and not is_sample(own) else ""
    first = list(itertools.islice(filter(None, samples()), HEAD))
    if not any(map(is_sample, first)):
        raise InputError(f"the {tag!r} lines hold no numbers")
    above = [
        "" if tags.of(line) in counts else line for line in itertools.islice(text(), tags.preamble)
    ]
    table = delimited_table(samples, wanted, tags.delimiter, head=above + first)
    if tag in names:
        table = _named(table, names[tag], [tags.cells(line) for line in first])
    return table._replace(notes=[*table.notes, *notes], fixed=(tags.column,))


def _find_tags(text: Text, delimiter: str | None) -> _Tags | None:
    head = list(itertools.islice(text(), HEAD))
    for line in head:
        mark = line.lstrip('"').removeprefix(_DECLARATION).lstrip('" ')[:1]
        if line.lstrip('"').startswith(_DECLARATION) and mark in (*",;\t",):
            tags = _Tags(mark, 0, 0)
            if _declared(tags.cells(line)):
                return tags
    delimiter = delimiter or find_delimiter(head)
    for column in range(_TAG_COLUMNS):
        tags = _Tags(delimiter, column, 0)
        later = [line for line in head[len(head) // 2 :] if line.strip()]
        if 2 * sum(_is_word(tags.of(line)) for line in later) > len(later):
            preamble = _above_kinds(list(itertools.islice(text(), _SEARCHED)), tags)
            if preamble is not None:
                return tags._replace(preamble=preamble)
    return None


def _is_word(cell: str) -> bool:
    return cell.lower() not in MISSING and not is_value(cell)


def _above_kinds(lines: list[str], tags: _Tags) -> int | None:
    """The number of lines above the data, if the tags tell kinds with different cells apart."""
    rows = [(tags.of(line), tags.cells(line)) for line in lines]
    samples = defaultdict(list)
    places = defaultdict(list)
    for i, (tag, cells) in enumerate(rows):
        if _is_word(tag) and any(map(is_value, cells)):
            samples[tag].append(cells)
            places[tag].append(i)
    # Settings above a table may share a word too, but they do not come again among the data.
    commonest = max(places.values(), key=len, default=[0])
    kinds = [tag for tag in samples if places[tag][-1] >= commonest[0]]
    # Words that hardly recur are names or remarks.
    if len(kinds) < 2 or sum(len(places[tag]) for tag in kinds) < 2 * len(kinds):
        return None
    start = min(places[tag][0] for tag in kinds)
    headers = [(tag, cells) for tag, cells in rows if cells and not any(map(is_value, cells))]
    if any(tag in kinds and len(cells) == usual_width(samples[tag]) for tag, cells in headers):
        return start
    # The last line may be cut off.
    widths = {usual_width(samples[tag]) for tag in kinds if places[tag] != [len(rows) - 1]}
    names = [len(cells) for _, cells in rows[:start] if not any(map(is_value, cells))]
    has_header_for_all = max(names, default=0) >= max(widths)
    return None if len(widths) == 1 or has_header_for_all else start


def _declared(cells: list[str]) -> tuple[str, list[str]] | None:
    """The tag that a line declares, and the names of its cells, the tag's own included."""
    if len(cells) <= _DECLARED_NAMES or cells[0] != _DECLARATION or not cells[1].isdigit():
        return None
    # The names are one cell if a program has quoted them.
    names = ",".join(cells[_DECLARED_NAMES:]).rstrip(",").split(",")
    return cells[_DECLARED_TAG], ["", *map(str.strip, names)]


def _kinds(text: Text, tags: _Tags) -> tuple[Counter[str], dict[str, _OwnNames]]:
    """The number of lines of each kind, and the names of the kinds that have their own."""
    counts: Counter[str] = Counter()
    firsts: dict[str, _OwnNames] = {}
    declared = {}
    for number, line in enumerate(text(), start=1):
        tag = tags.of(line)
        if tag == _DECLARATION and (declaration := _declared(tags.cells(line))):
            declared[declaration[0]] = _OwnNames(declaration[1], number)
        elif tag:
            counts[tag] += number > tags.preamble
            if tag not in firsts:
                firsts[tag] = _OwnNames(tags.cells(line), number)
    own = {
        tag: _OwnNames(["" if i == tags.column else cell for i, cell in enumerate(cells)], number)
        for tag, (cells, number) in firsts.items()
        if not declared and not any(map(is_value, cells))
    }
    return +counts, own | declared


def _choose(
    counts: Counter[str],
    names: dict[str, _OwnNames],
    column: int,
    wanted: set[str],
    conditions: Sequence[Condition],
) -> tuple[str, list[str]]:
    """The tag of the table, and what the user should be told of that choice."""
    kinds, number = [tag for tag, _ in counts.most_common()], str(column + 1)
    if not kinds:
        raise InputError("the log declares kinds of lines, but holds no line of any")
    for word, value in conditions:
        matching = [tag for tag in kinds if comparable(tag) == comparable(value)]
        if matching:
            return matching[0], []
        if word in (number, f"number:{number}", f"column{number}"):
            raise InputError(
                f"no row has {value[:60]!r} in column {number}, which holds: "
                + _listed(kinds, near=value)
            )
    named = [tag for tag in kinds if tag in names]
    fitting = [tag for tag in named if wanted and wanted <= keys_of(names[tag].cells)]
    if len(fitting) > 1:
        raise InputError(
            f"several kinds of lines have these columns, {_listed(fitting)}; column {number} tells "
            f"them apart, so choose one as in {as_flag(number, fitting[0])}"
        )
    if wanted and not fitting and named == kinds:
        raise InputError(
            f"no kind of line has all these columns; choose one, as in "
            f"{as_flag(number, kinds[0])}, to see its names. There are: {_listed(kinds)}"
        )
    tag = (fitting or kinds)[0]
    others = [other for other in kinds if other != tag]
    note = (
        f"column {number} tells several kinds of lines apart, and the {counts[tag]} {tag!r} lines "
        f"are read ({as_flag(number, tag)}); there are also: {_listed(others)}"
    )
    return tag, [note] if others else []


def _listed(tags: Iterable[str], near: str = "") -> str:
    return listing([Heading(tag) for tag in tags], near)


def _named(table: Table, own: _OwnNames, rows: list[list[str]]) -> Table:
    """The table with a kind's own names. If they do not line up with its rows, it has none."""
    filled = usual_width([cells[: used(cells)[-1] + 1] for cells in rows])
    names = own.cells[: max(used(own.cells), default=0) + 1]
    if not filled <= len(names) <= usual_width(rows):
        return table._replace(misfits=[(own.line, ",".join(names))])
    headings = [Heading.of(name or f"column{i + 1}") for i, name in enumerate(names)]
    return table._replace(headings=headings)
