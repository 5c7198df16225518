"""The flags that say how to read a table, and the summary of what was read."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Sequence

import hdiff_jax as hd
from hdiff_jax._core.exceptions import InputError

from . import flags
from .report import Fields, Summary

_OPTIONS = ("time", "dt", "time_unit", "time_format", "decimal", "encoding", "sheet")


def add_table(parser: argparse.ArgumentParser) -> None:
    """FILE, and the flags that `read` needs."""
    parser.add_argument("file", metavar="FILE", help="a text table such as CSV, xlsx or Parquet")
    add = parser.add_argument_group(
        "table",
        "COL is a column's name, or its number from 1; name:2 or number:2 says which is meant.",
    ).add_argument
    add_columns = functools.partial(add, metavar="COL", action="append")
    add_columns("--column", help="the signal; repeat it for several")
    add_columns("--reference", help="its true derivative, to fit and compare; one for each signal")
    add_columns("--known", help="a known part of its N-th derivative; one for each signal")
    only = "read only the rows with this value in this column; repeat it for several columns"
    add("--where", type=_condition, action="append", metavar="COL=VALUE", help=only)
    add("--time", metavar="COL", help="times: numbers or timestamps")
    add("--dt", type=float, help="the time between rows, in place of --time")
    unit = "ns, us, ms, s, min or h: the unit of the times, to get derivatives per second"
    add("--time-unit", metavar="UNIT", help=unit)
    add("--time-format", metavar="FORMAT", help="such as '%%d/%%m/%%Y %%H:%%M'")
    bad = "leave out, and count, rows that cannot be read or whose time is out of order"
    add("--skip-bad-rows", action="store_true", help=bad)
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--encoding", help="a legacy code page, such as cp1251")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, by its name or number")


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not equals or not column.strip():
        raise argparse.ArgumentTypeError(f"expected COL=VALUE, such as sensor=tank; got {text!r}")
    return column.strip(), value


def read(args: argparse.Namespace) -> list[hd.Recording]:
    """One recording for each --column. They share their rows and times."""
    options = flags.given(args, "known", "skip_bad_rows", *_OPTIONS)
    where: dict[str, str] = {}
    for column, value in args.where or ():
        if where.setdefault(column, value) != value:
            raise InputError(f"--where gives two values for {column!r}; read one series at a time")
    return hd.read_recordings(
        args.file, args.column, references=args.reference, where=where, **options, progress=True
    )


def table_fields(recordings: Sequence[hd.Recording]) -> Fields:
    """The JSON keys that describe what was read."""
    first = recordings[0]
    return {"rows": len(first.t), "skipped": first.skipped, "time_unit": first.time_unit}


def table_rows(recordings: Sequence[hd.Recording]) -> Summary:
    """The summary rows that describe what was read."""
    first = recordings[0]
    names = ", ".join(repr(recording.name) for recording in recordings)
    clock = f"against {first.time_name!r}" if first.dt is None else f"at dt = {first.dt:g}"
    skipped = f" ({first.skipped} skipped)" if first.skipped else ""
    if first.time_unit is None:
        source = repr(first.time_name) if first.dt is None else "dt"
        per = f"unit of {source}; if that is not the second, give --time-unit"
    elif first.time_unit == "s":
        per = "second"
    else:
        unit = first.time_unit
        per = f"{unit}, judging by the file; --time-unit {unit} gives them per second"
    return {
        "signal": f"{names} {clock}, {len(first.t)} rows{skipped}",
        "time unit": f"derivatives are per {per}",
    }
