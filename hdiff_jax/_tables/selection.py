"""Choosing rows by the values in some of their columns, as ``--where sensor=tank`` does."""

import itertools
import numbers
import shlex
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

from hdiff_jax._core.exceptions import InputError, warn

from .cells import COMMENT, Row, is_value
from .columns import find_column, listing
from .headings import Heading
from .layout import HEAD, Table, usual_width

# The most values of a column that are remembered, to be listed if none is the wanted one.
_REMEMBERED = 1000


class Condition(NamedTuple):
    """A column, as the user named it, and the value that it must hold."""

    column: str
    value: str


def as_conditions(where: object) -> list[Condition]:
    """The conditions in a user's ``where``."""
    if where is None:
        return []
    if not isinstance(where, Mapping):
        raise InputError("where must map columns to values, such as {'sensor': 'tank'}")
    for column, value in where.items():
        if not isinstance(value, str | numbers.Real):
            raise InputError(f"where takes one text or number for {column!r}, got {value!r:.60}")
    return [Condition(str(column), str(value)) for column, value in where.items()]


def as_flag(column: str, value: str) -> str:
    """The flag that states a condition, as one would type it."""
    return "--where " + shlex.quote(f"{column}={value}")


def comparable(cell: str) -> str | Decimal:
    """What a cell is compared by: its text, or its exact value, so that 1 matches 1.0."""
    text = unicodedata.normalize("NFC", cell.strip())
    if is_value(text):
        try:
            return Decimal(text.replace(",", "."))
        except InvalidOperation:
            pass  # It is a date.
    return text


def selected(table: Table, conditions: Sequence[Condition]) -> Table:
    """The table of the rows that meet all the conditions."""
    for column, value in conditions:
        table = _rows_with(table, find_column(table, column), value)
    return table


def _rows_with(table: Table, column: int, value: str) -> Table:
    wanted = comparable(value)
    # Few different cells occur, so each is judged once.
    matches: dict[str, bool] = {}
    slips: list[str] = []

    def rows(columns: Sequence[int]) -> Iterator[Row]:
        for line, cells in table.rows([*columns, column]):
            if not cells or COMMENT.match(cells[0]):
                yield line, cells
                continue
            cell = cells[column] if column < len(cells) else ""
            match = matches.get(cell)
            if match is None:
                match = comparable(cell) == wanted
                if len(matches) < _REMEMBERED:
                    matches[cell] = match
                    if not match and _loose(cell) == _loose(value):
                        slips.append(f"line {line} has {cell.strip()!r} and not {value!r}")
            yield line, cells if match else []
        # If no row matches at all, the error lists what the column holds.
        while slips and any(matches.values()):
            warn(f"{slips.pop(0)}, so such rows are left out; if that is a slip, correct the file")

    first = list(itertools.islice(_data(rows([column])), HEAD))
    if not first:
        raise _no_match(table, column, value)
    # The chosen rows may all be shorter than the usual row of the whole table.
    width = min(table.width, usual_width(first))
    return table._replace(rows=rows, width=width, fixed=(*table.fixed, column))


def _loose(text: str) -> str:
    """Text without what a typist may vary: the case and width of letters, and a final stop."""
    return unicodedata.normalize("NFKC", text).casefold().strip().rstrip(".")


def _data(rows: Iterable[Row]) -> Iterator[list[str]]:
    return (cells for _, cells in rows if cells and not COMMENT.match(cells[0]))


def _no_match(table: Table, column: int, value: str) -> InputError:
    found: dict[str, None] = {}
    for cells in _data(table.rows([column])):
        if column < len(cells) and len(found) < _REMEMBERED:
            found[cells[column].strip()] = None
    among = " that meets the other conditions" if table.fixed else ""
    values = listing([Heading(cell) for cell in found], near=value) or "nothing"
    return InputError(
        f"no row{among} has {value[:60]!r} in column {table.headings[column].name!r}, "
        f"which holds: {values}"
    )
