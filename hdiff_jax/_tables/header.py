"""The rows above the data: which of them name the columns, and which name belongs to which.

A name is never given to a column unless its row lines up with the data.
"""

import re
from collections import Counter
from typing import NamedTuple

from .cells import COMMENT, UNIT, is_time_name, is_value, key, short_names, time_unit_in

# Loggers name such a last column, and then write no cell for it.
_REMARK = re.compile(r"(comment|note|remark|annotation|event|marker|message)s?", re.IGNORECASE)
# The end of a name such as gyro[0].
_INDEX = re.compile(r"\S[\[(]\d+[\])]$")
# The most rows that are joined into a name.
_LEVELS = 5


class Heading(NamedTuple):
    """A column's name, the keys of its other names, its unit of time, and its comment mark."""

    name: str
    aliases: frozenset[str] = frozenset()
    unit: str | None = None
    mark: str = ""

    @classmethod
    def of(cls, name: str) -> "Heading":
        """The heading of a column of which only the name is known."""
        return cls(name, frozenset(short_names(name)), time_unit_in(name))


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


def keys_of(names: list[str]) -> set[str]:
    """The keys by which a user may ask for one of these names."""
    return {found for name in names for found in (key(name), *short_names(name))}


def used(cells: list[str]) -> list[int]:
    """The columns whose cells are not empty."""
    return [i for i, cell in enumerate(cells) if cell]


class _Alignment:
    """How rows of names line up with ``body``, rows that are surely data."""

    def __init__(self, body: list[list[str]], delimiter: str, width: int, widest: int) -> None:
        self.body, self.delimiter, self.width, self.widest = body, delimiter, width, widest
        patterns = Counter(tuple(used(cells)) for cells in body if len(cells) <= width)
        self.slots = list(max(patterns, key=lambda slots: (len(slots), patterns[slots])))
        self.filled = sorted({i for pattern in patterns for i in pattern})
        self.extent = self.filled[-1] + 1

    def splits(self, cells: list[str], text: str) -> list[list[str]]:
        """The ways to cut a line into names: a header need not share the data's delimiter."""
        text = re.sub(r"^[#%/\s]+" if COMMENT.match(cells[0]) else r"^\s+", "", text)
        text = re.sub(r"(?i)^(columns|fields) ?[:=]", "", text).strip()
        others = [re.split(mark, text) for mark in (",", ";", r"\t+", r"\s\s+|\t")]
        others += [] if "\t" in text and self.delimiter == "\t" else [text.split()]
        first = cells[0].lstrip("#%/ ") if COMMENT.match(cells[0]) else cells[0]
        own = [first, *cells[1:]]
        if self.delimiter == " ":
            others = [*others[:2], own[not first :], own, *others[2:]]
        else:
            few = len(used(own)) < len(self.slots) if self.delimiter == "\t" else len(cells) == 1
            others = [own, *others] if few else [own]
        return [_rejoined(names, names is own and self.delimiter != " ") for names in others]

    def place(self, names: list[str], below: list[str]) -> tuple[list[str], bool] | None:
        """The names by column, and whether repeated delimiters align them; None if in doubt."""
        named = used(names)
        # A name with no cell below it may be a remark, or a setting with its value.
        while named and named[-1] >= self.extent:
            setting = named[-1] < len(below) and is_value(below[named[-1]])
            if not (
                setting
                or re.search(r"[:=] *[-+.\d]", names[named[-1]])
                or _REMARK.fullmatch(names[named[-1]])
            ):
                break
            named.pop()
        if not named:
            return None
        tabs, surplus = self.delimiter == "\t", named[-1] >= self.widest
        gaps = max(named[-1], self.slots[-1]) >= len(named)
        if len(named) == len(self.slots) and gaps and (tabs or surplus):
            if named == self.slots or surplus or any(len(c) != len(names) for c in self.body):
                moved = dict(zip(self.slots, named, strict=True))
                return [names[moved[i]] if i in moved else "" for i in range(self.extent)], True
            has_index = not names[0] and all(cells[0].isdigit() for cells in self.body)
            if not (has_index or set(named) <= set(self.filled)):
                return None
        if surplus and not (self.extent == 2 and named[1:2] == [1] and is_time_name(names[0])):
            return None
        # Too few names may lack the first as well as the last, unless only text is left over.
        if len(names) < self.width and named[-1] + 1 < self.extent:
            last = self.body[-1]
            if len(names) < 2 or not is_value(last[0]) or any(map(is_value, last[len(names) :])):
                return None
        names = names[: used(names)[-1] + 1]
        return names + [""] * (self.extent - len(names)), False


def _rejoined(parts: list[str], delimited: bool) -> list[str]:
    """Join "force (N" with "raw)" and, unless they are ``delimited``, "time" with "(s)"."""
    names: list[str] = []
    for part in map(str.strip, parts):
        last = names[-1][-200:] if names else ""
        closes = any(
            last.count(a) > last.count(b) and a not in part and b in part for a, b in ("()", "[]")
        )
        has_unit = last.endswith((")", "]")) and not _INDEX.search(last)
        is_unit = part.startswith(("(", "[")) and not delimited and not has_unit
        if last and (closes or is_unit):
            names[-1] += f", {part}" if delimited else f" {part}"
        else:
            names.append(part)
    return names


def _starts_as_units(names: list[str]) -> bool:
    is_time_unit = time_unit_in(names[0]) and UNIT.fullmatch(names[0])
    return bool(is_time_unit or re.fullmatch(r"[\[(].*[\])]|-|units?", names[0], re.IGNORECASE))


def _is_units(names: list[str]) -> bool:
    """Whether a row may hold units, though V, A and s also serve as names."""
    units = [
        UNIT.fullmatch(name.strip("[]()")) for name in names[1:] if name and not is_value(name)
    ]
    return _starts_as_units(names) or (bool(units) and all(units) and not is_time_name(names[0]))


def find_header(
    above: list[list[str]],
    texts: list[str],
    body: list[list[str]],
    delimiter: str,
    width: int,
    widest: int,
    wanted: set[str],
) -> Header:
    """The headings among the rows ``above`` the data, which may also be titles, units or settings.

    ``texts`` are those rows as they stand. Rows of data have ``width`` cells, at most ``widest``.
    """
    alignment = _Alignment(body, delimiter, width, widest)
    rows: dict[int, list[str]] = {}
    merits, aligned, misfits = {}, set(), []
    for i, (cells, text) in enumerate(zip(above, texts, strict=True)):
        if re.search("[-=_*]{3}", text) and not any(map(str.isalnum, text)):
            continue
        for way, split in enumerate(alignment.splits(cells, text)):
            native = way == 0 or delimiter == " "
            placed = alignment.place(split, above[i + 1] if i + 1 < len(above) and way == 0 else [])
            if placed and ((way == 0 and delimiter != " ") or len(split) == len(alignment.slots)):
                break
        else:
            misfits.append(i)
            continue
        names = placed[0]
        values = [name for name in names[: alignment.extent] if is_value(name)]
        if values and not native and not is_time_name(names[0]):
            misfits.append(i)
            continue
        rows[i] = names
        aligned |= {i} if placed[1] else set()
        merits[i] = _Merit(
            wanted_names=len(wanted & {key(cells[0]), *keys_of(names)}),
            reaches_last_column=used(names)[-1] + 1 >= alignment.extent,
            starts_as_names=not _starts_as_units(names),
            shares_delimiter=native,
            names_time=is_time_name(names[0])
            and key(names[0]) != "date"
            and all(map(str.isdigit, values)),
            has_no_values=not values,
            is_not_units=not (_is_units(names) and i - 1 in rows),
            row=i,
        )
    # A title that happens to hold a wanted word must not stand in for a header that does not fit.
    for i in misfits:
        words = {*map(key, above[i]), *key(texts[i]).split()}
        if len(words) > 2 and wanted and wanted <= words and not COMMENT.match(above[i][0]):
            merits = {j: merit for j, merit in merits.items() if j > i or merit.names_time}
    if not merits:
        return Header(
            [Heading(f"column{i + 1}") for i in range(alignment.extent)], None, misfits, -1
        )
    main = max(merits, key=merits.__getitem__)
    kept = {main, *(i for i in merits if merits[i].shares_delimiter)}
    rows = {i: names for i, names in rows.items() if i in kept}
    # A row of groups may end with the last group's name.
    if main - 1 in misfits and "" in above[main - 1] and len(above[main - 1]) < width:
        rows[main - 1] = above[main - 1]
    headings = _headings(rows, main, alignment.filled)
    if (first := above[main][0]) != headings[0].name and first.endswith(headings[0].name):
        aliases, mark = headings[0].aliases | {key(first)}, first.removesuffix(headings[0].name)
        headings[0] = headings[0]._replace(aliases=aliases, mark="" if " " in mark else mark)
    return Header(headings, alignment.slots if main in aligned else None, misfits, main)


def _headings(rows: dict[int, list[str]], main: int, filled: list[int]) -> list[Heading]:
    """Names from the ``main`` row, and from its neighbours while some are missing or repeated."""
    width = len(rows[main])
    rows = {i: (names + [""] * width)[:width] for i, names in rows.items()}
    below = [i for i in rows if i > main][:_LEVELS]
    upper = [i for i in range(main - 1, main - _LEVELS, -1) if {*range(i, main)} <= rows.keys()]
    upper = [i for i in upper if any(rows[i][1:])]

    def parts(block: list[int]) -> list[list[str]]:
        # A group's name reaches to the right, over the columns that are named below it.
        stacks: list[list[str]] = [[] for _ in range(width)]
        for i in sorted(block, reverse=True):
            group = ""
            for stack, name in zip(stacks, rows[i], strict=True):
                group = name or (group if stack else "")
                stack[:0] = [group] if group else []
        return stacks

    block = [main]
    for i in [*below, *upper]:
        stacks = parts(block)
        joined = [" ".join(stacks[column]) for column in filled]
        if all(joined[1:]) and len(set(joined)) == len(joined) and (joined[0] or not rows[i][0]):
            break
        # Whole numbers may tell repeated names apart.
        values = "".join(filter(is_value, rows[i]))
        is_setting = values and (not values.isdigit() or len(set(rows[main])) == width)
        block += [] if is_setting or (i > main and _is_units(rows[i])) else [i]
    stacks = parts(block)
    last = Counter(stack[-1] for stack in stacks if stack)
    words = [i for i in upper[:1] if not any(map(is_value, rows[i]))]
    headings = []
    for column, (stack, near) in enumerate(zip(stacks, parts([*{*block, *words}]), strict=True)):
        name = stack[-1] if stack and last[stack[-1]] == 1 else " ".join(stack)
        lower = [rows[i][column] for i in below if i not in block and rows[i][column]]
        near += lower
        runs = [" ".join(near[a:b]) for b in range(len(near) + 1) for a in range(b - 1)]
        aliases = {*map(key, [*runs, *lower]), *short_names(name), *keys_of(stack)}
        unit = next(filter(None, map(time_unit_in, [name, *lower])), None)
        headings.append(Heading(name or f"column{column + 1}", frozenset(aliases), unit))
    return headings
