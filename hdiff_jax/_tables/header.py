"""Which of the rows above the data names the columns. Others are titles, units or settings.

Only a row that lines up with the data can be the header. Of those, the one of most `_Merit` is.
"""

import re
from typing import NamedTuple

from .alignment import Alignment, Names
from .cells import COMMENT, is_time_name, is_value, key, keys_of, used
from .headings import Heading, headings_of, may_be_units, starts_as_units


class Header(NamedTuple):
    """``slots`` are the columns in use, if delimiters are repeated to align the cells.

    ``row`` is the header's among those above the data, and ``misfits`` do not line up with it.
    """

    headings: list[Heading]
    slots: list[int] | None
    misfits: list[int]
    row: int


class _Merit(NamedTuple):
    """What speaks for a row as the header, the weightiest first."""

    wanted_names: int
    reaches_last_column: bool
    starts_as_names: bool
    shares_delimiter: bool
    names_time: bool
    has_no_values: bool
    is_not_units: bool
    row: int


def find_header(
    above: list[list[str]], texts: list[str], alignment: Alignment, wanted: set[str]
) -> Header:
    """The header among the rows ``above`` the data, whose lines as they stand are ``texts``.

    The keys ``wanted`` are expected among its names.
    """
    fitting, misfits = _lined_up(above, texts, alignment)
    merits = {i: _merit(i, fitting, above[i][0], alignment.extent, wanted) for i in fitting}
    # A title that happens to hold a wanted word must not stand in for a header that does not fit.
    for i in misfits:
        words = {*map(key, above[i]), *key(texts[i]).split()}
        if len(words) > 2 and wanted and wanted <= words and not COMMENT.match(above[i][0]):
            merits = {j: merit for j, merit in merits.items() if j > i or merit.names_time}
    if not merits:
        numbered = [Heading(f"column{i + 1}") for i in range(alignment.extent)]
        return Header(numbered, None, misfits, -1)

    main = max(merits, key=merits.__getitem__)
    rows = {i: fitting[i].cells for i in merits if i == main or fitting[i].shares_delimiter}
    # A row of groups may end with the last group's name, and so be too short to line up.
    groups = main - 1
    if groups in misfits and "" in above[groups] and len(above[groups]) < alignment.width:
        rows[groups] = above[groups]
    headings = headings_of(rows, main, alignment.filled)
    headings[0] = _with_comment_mark(headings[0], above[main][0])
    return Header(headings, alignment.slots if fitting[main].in_slots else None, misfits, main)


def _lined_up(
    above: list[list[str]], texts: list[str], alignment: Alignment
) -> tuple[dict[int, Names], list[int]]:
    """The rows that line up, by their index, and the indices of the rest but for ruled lines."""
    fitting = {}
    misfits = []
    for i, (cells, text) in enumerate(zip(above, texts, strict=True)):
        if re.search("[-=_*]{3}", text) and not any(map(str.isalnum, text)):
            continue
        below = above[i + 1] if i + 1 < len(above) else []
        names = alignment.names(cells, text, below)
        if names is None or _is_prose(names, alignment.extent):
            misfits.append(i)
        else:
            fitting[i] = names
    return fitting, misfits


def _is_prose(names: Names, extent: int) -> bool:
    """Whether a line such as "run 3" lines up by chance: it has values, and a way of its own."""
    has_values = any(map(is_value, names.cells[:extent]))
    return has_values and not names.shares_delimiter and not is_time_name(names.cells[0])


def _merit(
    row: int, fitting: dict[int, Names], first_cell: str, extent: int, wanted: set[str]
) -> _Merit:
    names = fitting[row].cells
    values = [name for name in names[:extent] if is_value(name)]
    # "Date" with a value is a setting. "Time" with whole numbers may head numbered channels.
    starts_with_time = is_time_name(names[0]) and key(names[0]) != "date"
    return _Merit(
        wanted_names=len(wanted & {key(first_cell), *keys_of(names)}),
        reaches_last_column=used(names)[-1] + 1 >= extent,
        starts_as_names=not starts_as_units(names),
        shares_delimiter=fitting[row].shares_delimiter,
        names_time=starts_with_time and all(map(str.isdigit, values)),
        has_no_values=not values,
        is_not_units=not (may_be_units(names) and row - 1 in fitting),
        row=row,
    )


def _with_comment_mark(heading: Heading, cell: str) -> Heading:
    """The first heading, which also answers to its ``cell`` as it stands, such as "#time"."""
    if cell == heading.name or not cell.endswith(heading.name):
        return heading
    mark = cell.removesuffix(heading.name)
    return heading._replace(aliases=heading.aliases | {key(cell)}, mark="" if " " in mark else mark)
