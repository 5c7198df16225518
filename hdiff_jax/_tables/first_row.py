"""Where the data of a text table begins, below its titles, settings, names and units.

Settings can look like data, and the first samples can be faulty. So the search goes down to the
first row below the header that is like the later rows, and then up again over what may be samples.
"""

import re
import statistics

from .cells import COMMENT, TIME_NAME, is_value, key
from .numbers import MISSING

# A header that names the time may lie this many rows beyond the first that looks like data.
_LOOK_AHEAD = 2


def first_data_row(
    rows: list[list[str]], body: list[list[str]], width: int, wanted: set[str]
) -> int:
    """The index of the first sample among a file's first ``rows``.

    The rows of ``body`` are surely data, and most have ``width`` cells. The keys ``wanted`` are
    expected among the names.
    """
    usual = _UsualRow(body, width)

    def first_usual(below: int) -> int | None:
        return next((i for i in range(below + 1, len(rows)) if usual.is_like(rows[i])), None)

    first = first_usual(-1) or 0
    header = _end_of_settings(rows, first, usual, wanted)
    start = first_usual(header) or first
    while start - 1 > header and usual.may_be_sample(rows[start - 1], is_top=start == 1):
        start -= 1
    return start


class _UsualRow:
    """What the rows of data are like.

    Attributes:
        numeric: the columns that hold a value in most rows.
        beginning: whether the first cell is usually filled, and whether it is a value.
        usual_values: the number of values that a row usually has.
    """

    def __init__(self, body: list[list[str]], width: int) -> None:
        self.width = width
        self.numeric = [i for i in range(width) if 2 * _count_values(body, i) > len(body)]
        self.beginning = statistics.mode(map(_beginning, body))
        self.usual_values = max(1, statistics.median_low(map(self.values, body)))

    def values(self, cells: list[str]) -> int:
        """The number of a row's values that stand where values belong."""
        if COMMENT.match(cells[0]):
            return 0
        columns = self.numeric or range(len(cells))
        return sum(is_value(cells[i]) for i in columns if i < len(cells))

    def is_like(self, cells: list[str]) -> bool:
        """Whether a row is as a sound sample is."""
        return (
            _beginning(cells) == self.beginning
            and self.values(cells) >= self.usual_values
            and len(cells) >= min(self.width, 2)
        )

    def may_be_sample(self, cells: list[str], is_top: bool) -> bool:
        """Whether a row just above the data is a faulty sample. The top row is likelier names."""
        if not self.values(cells):
            # It may be all NaN. Dashes alone are a row of units.
            is_missing = all(cell.lower() in MISSING for cell in cells)
            has_letters = any(map(str.isalpha, "".join(cells)))
            return is_missing and has_letters and (not is_top or len(cells) == 1)
        if 0 not in self.numeric:
            return not is_top or self.values(cells) >= self.usual_values
        is_faulty = cells[0].lower() in MISSING or bool(re.search(r"^#|\d\W\d", cells[0]))
        return is_value(cells[0]) or (is_faulty and not is_top)


def _count_values(rows: list[list[str]], column: int) -> int:
    return sum(is_value(cells[column]) for cells in rows if column < len(cells))


def _beginning(cells: list[str]) -> tuple[bool, bool]:
    return bool(cells[0]), is_value(cells[0])


def _end_of_settings(rows: list[list[str]], first: int, usual: _UsualRow, wanted: set[str]) -> int:
    """The first row with the ``wanted`` names, or else with a name for the time; or −1.

    ``first`` is the first row that looks like data. Below it, a header starts with no value.
    """
    keys = [
        {*map(key, cells)} if i <= first or not is_value(cells[0]) else set()
        for i, cells in enumerate(rows[:-1])
    ]
    for i, found in enumerate(keys):
        if wanted and wanted <= found:
            return i
    for i, found in enumerate(keys[: first + 1 + _LOOK_AHEAD]):
        is_names = not usual.values(rows[i]) and len(rows[i]) >= usual.width > 1
        if is_names and any(map(TIME_NAME.fullmatch, found)):
            return i
    return -1
