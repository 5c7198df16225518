"""From a file to a table: text, or xlsx and Parquet through their libraries."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import read_bytes

from .cells import CHUNK, Row, short_names, time_unit_in
from .headings import Heading
from .labelled import labelled_table
from .layout import Table, delimited_table
from .selection import Condition, selected
from .tagged import tagged_table
from .text import as_text
from .workbook import sheet_as_csv

if TYPE_CHECKING:
    import pyarrow as pa

# About a hundred million rows. Reading takes some four times the file's size in memory.
MAX_BYTES = 2**31
# Parquet is compressed, so its limit is in rows: as many as a text has at 16 bytes each.
_MAX_PARQUET_ROWS = MAX_BYTES // 16
# Parquet's cells become text this many rows at a time, so a look at the first rows costs little.
_PARQUET_BATCH = CHUNK // 16

_ZIP_START = b"PK\x03\x04"
_PARQUET_MARK = b"PAR1"


def open_table(
    path: Path,
    wanted: set[str],
    conditions: Sequence[Condition],
    encoding: str | None,
    sheet: str | None,
) -> tuple[Table, bool]:
    """The rows of a file or pipe that meet the conditions, and whether its last line is whole.

    The keys ``wanted`` are expected among the names, which helps to find the header.
    """
    content = read_bytes(path, MAX_BYTES)
    whole = True
    if content.startswith(_ZIP_START):
        table = _workbook(content, wanted, conditions, sheet)
    elif sheet is not None:
        raise InputError("the file is not an xlsx workbook; leave out --sheet")
    elif _is_parquet(content):
        table = _parquet(content)
    else:
        text, whole = as_text(content, encoding, path)
        table = (
            labelled_table(text, wanted)
            or tagged_table(text, wanted, conditions)
            or delimited_table(text, wanted)
        )
    return selected(table, conditions), whole


@contextmanager
def _library_errors(kind: str) -> Iterator[None]:
    """The many kinds of error of the library that reads a ``kind`` of file become one."""
    try:
        yield
    except ImportError:
        raise InputError(f"reading {kind} needs: pip install 'hdiff-jax[tables]'") from None
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"cannot read it as {kind} ({error!s:.200}); save it as CSV") from None


def _workbook(
    content: bytes, wanted: set[str], conditions: Sequence[Condition], sheet: str | None
) -> Table:
    with _library_errors("an xlsx spreadsheet"):
        csv_text, notes = sheet_as_csv(content, sheet, MAX_BYTES)
    lines = csv_text.splitlines()

    def text() -> list[str]:
        return lines

    table = tagged_table(text, wanted, conditions, ",") or delimited_table(text, wanted, ",")
    return table._replace(notes=[*table.notes, *notes])


def _is_parquet(content: bytes) -> bool:
    """A file that was cut off lacks the mark at its end, but it is still no text."""
    is_binary = content.endswith(_PARQUET_MARK) or b"\0" in content[:999]
    return content.startswith(_PARQUET_MARK) and is_binary


def _parquet(content: bytes) -> Table:
    with _library_errors("a Parquet file"):
        import pyarrow as pa
        from pyarrow.parquet import ParquetFile

        file = ParquetFile(pa.BufferReader(content))
        fields = list(file.schema_arrow)
    if file.metadata.num_rows > _MAX_PARQUET_ROWS:
        raise InputError(f"the file has more than {_MAX_PARQUET_ROWS:,} rows; split it")

    def rows(columns: Sequence[int]) -> Iterator[Row]:
        numbers, names = itertools.count(1), list({fields[i].name for i in columns})
        with _library_errors("a Parquet file"):
            for batch in file.iter_batches(_PARQUET_BATCH, columns=names):
                cells: list[Iterable[str]] = [itertools.repeat("")] * len(fields)
                for i in columns:
                    cells[i] = _parquet_cells(batch[fields[i].name])
                yield from ((next(numbers), list(row)) for row in zip(*cells, strict=False))

    headings = [_parquet_heading(field, i) for i, field in enumerate(fields)]
    names = [field.name for field in fields]
    # Lists and bytes have no text, and of columns that share a name none can be had.
    plain = [i for i, x in enumerate(fields) if _has_text(x.type) and names.count(x.name) == 1]
    return Table(headings, rows, len(fields), plain)


def _has_text(kind: "pa.DataType") -> bool:
    from pyarrow import types

    kind = kind.value_type if types.is_dictionary(kind) else kind
    return types.is_primitive(kind) or "string" in str(kind).partition("<")[0]


def _parquet_cells(column: "pa.Array") -> list[str]:
    import pyarrow as pa

    if pa.types.is_floating(column.type):
        column = column.cast(pa.float64())
    elif pa.types.is_duration(column.type):
        column = column.cast(pa.int64())
    return column.cast(pa.string()).fill_null("nan").to_pylist()


def _parquet_heading(field: "pa.Field", index: int) -> Heading:
    from pyarrow import types

    aliases = {"timestamp"} if types.is_timestamp(field.type) else short_names(field.name)
    unit = getattr(field.type, "unit", None) or time_unit_in(field.name)
    return Heading(field.name or f"column{index + 1}", frozenset(aliases), unit)
