"""From a file to a table: text, or xlsx and Parquet through their libraries."""

import csv
import datetime
import importlib
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._files import read_bytes
from .cells import CHUNK, Row, is_value, time_unit_in
from .columns import listing, place
from .header import Heading, without_unit
from .labelled import labelled_table
from .layout import HEAD, Table, delimited_table
from .text import as_text

# About a hundred million rows. Reading takes some four times the file's size in memory.
MAX_BYTES = 2**31


def open_table(
    path: Path, wanted: set[str], encoding: str | None, sheet: str | None
) -> tuple[Table, bool]:
    """The table in a file or pipe, and whether its last line is known to be whole."""
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, wanted, sheet), True
    if sheet is not None:
        raise InputError("the file is not an xlsx workbook; leave out --sheet")
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content[:999]):
        return _parquet(content), True
    text, whole = as_text(content, encoding, path)
    return labelled_table(text, wanted) or delimited_table(text, wanted), whole


@contextmanager
def _library(module: str, kind: str) -> Iterator[Any]:
    """The library that reads a ``kind`` of file. Its many kinds of error become one."""
    try:
        yield importlib.import_module(module)
    except ImportError:
        raise InputError(f"reading {kind} needs: pip install 'hdiff-jax[tables]'") from None
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"cannot read it as {kind} ({error!s:.200}); save it as CSV") from None


def _workbook(content: bytes, wanted: set[str], sheet: str | None) -> Table:
    with _library("openpyxl", "an xlsx spreadsheet") as openpyxl, warnings.catch_warnings():
        # It warns of styles and extensions that it would drop when saving.
        warnings.simplefilter("ignore")
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if sum(part.file_size for part in parts) > MAX_BYTES:
            raise InputError("the file unpacks to more than 2 GiB; split it")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = book.worksheets
        for one in sheets:
            # The size that a sheet states is often wrong.
            one.reset_dimensions()
        titles = [Heading(one.title) for one in sheets]
        filled = [one for one in sheets if _has_values(one)] or sheets
        chosen = filled[0] if sheet is None else sheets[place(titles, str(sheet), "sheet")]
        rows = [[_cell(value) for value in row] for row in chosen.values]
    width, buffer = max(map(len, rows), default=0), io.StringIO()
    csv.writer(buffer).writerows(row + [""] * (width - len(row)) for row in rows)
    table = delimited_table(buffer.getvalue().splitlines, wanted, ",")
    if sheet is None and len(filled) > 1:
        note = f"sheet {chosen.title!r} is read; --sheet chooses among {listing(titles)}"
        return table._replace(notes=[*table.notes, note])
    return table


def _has_values(sheet: Any) -> bool:
    return any(is_value(_cell(x)) for row in itertools.islice(sheet.values, HEAD) for x in row)


def _cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else " ".join(str(value).splitlines())


def _parquet(content: bytes) -> Table:
    with _library("pyarrow.parquet", "a Parquet file") as parquet:
        import pyarrow as pa

        file = parquet.ParquetFile(pa.BufferReader(content))
        fields = list(file.schema_arrow)
    if file.metadata.num_rows > MAX_BYTES // 16:
        raise InputError(f"the file has more than {MAX_BYTES // 16:,} rows; split it")

    def as_cells(column: Any) -> list[str]:
        column = column.cast(pa.float64()) if pa.types.is_floating(column.type) else column
        column = column.cast(pa.int64()) if pa.types.is_duration(column.type) else column
        return column.cast(pa.string()).fill_null("nan").to_pylist()

    def rows(columns: Sequence[int]) -> Iterator[Row]:
        numbers = itertools.count(1)
        with _library("pyarrow.parquet", "a Parquet file"):
            for batch in file.iter_batches(CHUNK, columns=list({fields[i].name for i in columns})):
                cells: list[Any] = [itertools.repeat("")] * len(fields)
                for i in columns:
                    cells[i] = as_cells(batch[fields[i].name])
                yield from ((next(numbers), list(row)) for row in zip(*cells, strict=False))

    def heading(i: int, field: Any) -> Heading:
        alias = "timestamp" if pa.types.is_timestamp(field.type) else without_unit(field.name)
        unit = getattr(field.type, "unit", None) or time_unit_in(field.name)
        return Heading(field.name or f"column{i + 1}", frozenset({alias}), unit)

    headings = list(itertools.starmap(heading, enumerate(fields)))
    return Table(headings, rows, len(fields), range(len(fields)))
