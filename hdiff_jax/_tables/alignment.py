"""Whether a line of names lines up with the data below it, and which name goes to which column.

A name that is given to the wrong column would silently give a wrong result. So where the two can be
matched in more than one way, the line does not line up.
"""

import re
from collections import Counter
from typing import NamedTuple

from .cells import COMMENT, is_time_name, is_value, used

# Loggers name such a last column, and then write no cell for it.
_REMARK = re.compile(r"(comment|note|remark|annotation|event|marker|message)s?", re.IGNORECASE)
# The end of a name such as gyro[0].
_INDEX = re.compile(r"\S[\[(]\d+[\])]$")
# Only so much of the end of a name is searched for an open bracket, which bounds the work.
_SEARCHED = 200


class Names(NamedTuple):
    """A line's names, one for each column of the data.

    Attributes:
        shares_delimiter: whether the line was cut at the delimiter of the data.
        in_slots: whether they go to the `Alignment.slots`, past the empty cells between those.
    """

    cells: list[str]
    shares_delimiter: bool
    in_slots: bool


class Alignment:
    """The columns of ``body``, rows that are surely data.

    Those usually have ``width`` cells, and a row of names may have up to ``widest``.

    Attributes:
        slots: the columns that the fullest rows use. A file may repeat tabs to align its cells.
        filled: the columns that any row uses.
        extent: the number of columns up to the last of those.
    """

    def __init__(self, body: list[list[str]], delimiter: str, width: int, widest: int) -> None:
        self.body = body
        self.delimiter = delimiter
        self.width = width
        self.widest = widest
        patterns = Counter(tuple(used(cells)) for cells in body if len(cells) <= width)
        self.slots = list(max(patterns, key=lambda slots: (len(slots), patterns[slots])))
        self.filled = sorted({i for pattern in patterns for i in pattern})
        self.extent = self.filled[-1] + 1

    def names(self, cells: list[str], text: str, below: list[str]) -> Names | None:
        """The names in a line, given as ``cells`` and as ``text``; None if they do not line up.

        ``below`` are the cells of the next line, if that lies above the data too.
        """
        for way, split in enumerate(self._splits(cells, text)):
            placed = self._placed(split, below if way == 0 else [])
            # A line that is cut in a way of its own must have exactly one name for each slot.
            is_cut_as_data = way == 0 and self.delimiter != " "
            if placed and (is_cut_as_data or len(split) == len(self.slots)):
                names, in_slots = placed
                return Names(names, way == 0 or self.delimiter == " ", in_slots)
        return None

    def _splits(self, cells: list[str], text: str) -> list[list[str]]:
        """The ways to cut a line into names, best first. It need not share the data's delimiter."""
        is_comment = COMMENT.match(cells[0])
        text = re.sub(r"^[#%/\s]+" if is_comment else r"^\s+", "", text)
        text = re.sub(r"(?i)^(columns|fields) ?[:=]", "", text).strip()
        at_marks = [text.split(","), text.split(";")]
        at_gaps = [re.split(r"\t+", text), re.split(r"\s\s+|\t", text)]
        if not ("\t" in text and self.delimiter == "\t"):
            at_gaps.append(text.split())
        first = cells[0].lstrip("#%/ ") if is_comment else cells[0]
        own = [first, *cells[1:]]

        if self.delimiter == " ":
            without_comment_mark = own if first else own[1:]
            ways = [*at_marks, without_comment_mark, own, *at_gaps]
            return [_rejoined(names, delimited=False) for names in ways]
        too_few = len(used(own)) < len(self.slots) if self.delimiter == "\t" else len(cells) == 1
        others = [*at_marks, *at_gaps] if too_few else []
        return [_rejoined(own, delimited=True), *(_rejoined(x, delimited=False) for x in others)]

    def _placed(self, names: list[str], below: list[str]) -> tuple[list[str], bool] | None:
        """The names by column, and whether they went to the slots; None if in doubt."""
        named = used(names)
        while named and named[-1] >= self.extent and _needs_no_column(names, below, named[-1]):
            named.pop()
        if not named:
            return None

        has_surplus = named[-1] >= self.widest
        has_gaps = max(named[-1], self.slots[-1]) >= len(named)
        may_be_aligned = self.delimiter == "\t" or has_surplus
        if len(named) == len(self.slots) and has_gaps and may_be_aligned:
            is_ragged = any(len(cells) != len(names) for cells in self.body)
            if named == self.slots or has_surplus or is_ragged:
                moved = dict(zip(self.slots, named, strict=True))
                return [names[moved[i]] if i in moved else "" for i in range(self.extent)], True
            has_index = not names[0] and all(cells[0].isdigit() for cells in self.body)
            if not (has_index or set(named) <= set(self.filled)):
                return None

        is_time_and_signal = self.extent == 2 and named[1:2] == [1] and is_time_name(names[0])
        if has_surplus and not is_time_and_signal:
            return None
        is_short = len(names) < self.width and named[-1] + 1 < self.extent
        if is_short and not self._leaves_only_text(len(names)):
            return None
        names = names[: used(names)[-1] + 1]
        return names + [""] * (self.extent - len(names)), False

    def _leaves_only_text(self, count: int) -> bool:
        """Whether ``count`` names surely lack the last columns, and not the first."""
        row = self.body[-1]
        return count >= 2 and is_value(row[0]) and not any(map(is_value, row[count:]))


def _needs_no_column(names: list[str], below: list[str], i: int) -> bool:
    """Whether a name beyond the data is a remark, or a setting with its value in or below it."""
    has_value_below = i < len(below) and is_value(below[i])
    has_value = re.search(r"[:=] *[-+.\d]", names[i])
    return bool(has_value_below or has_value or _REMARK.fullmatch(names[i]))


def _rejoined(parts: list[str], delimited: bool) -> list[str]:
    """Join "force (N" with "raw)" and, unless they are ``delimited``, "time" with "(s)"."""
    names: list[str] = []
    for part in map(str.strip, parts):
        last = names[-1][-_SEARCHED:] if names else ""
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
