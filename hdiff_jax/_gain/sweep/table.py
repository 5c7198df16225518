"""The results: chunks of points as they arrive, then labelled arrays and CSV."""

import csv
import gzip
import json
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TextIO, TypeAlias

import numpy as np
import xarray

from hdiff_jax._core.files import as_cell
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._gain.upper.result import GainEstimate

from .parameters import START_SUFFIX
from .plan import Plan

# One entry of the table: a number, a truth value or a text.
Entry: TypeAlias = float | str

# So many rows are Python objects at one time, which keeps the memory flat.
_BLOCK = 8192


class PointResults(NamedTuple):
    """The results of some points: their numbers, and for each column an entry for each point."""

    numbers: list[int]
    columns: Mapping[str, Sequence[Entry]]

    @classmethod
    def of_rows(cls, rows: Mapping[int, Mapping[str, Entry]]) -> "PointResults":
        """From one or more rows with the same columns, by the numbers of their points."""
        names = next(iter(rows.values()))
        return cls(list(rows), {name: [row[name] for row in rows.values()] for name in names})

    def packed(self) -> bytes:
        """For a file or for another process. JSON keeps every digit, and gzip adds a checksum."""
        content = {"index": self.numbers, **self.columns}
        return gzip.compress(json.dumps(content).encode(), mtime=0)

    @classmethod
    def unpacked(cls, data: bytes) -> "PointResults":
        """The inverse of `packed`."""
        content = json.loads(gzip.decompress(data))
        return cls(content["index"], {name: content[name] for name in content if name != "index"})


def blank_row(plan: Plan) -> dict[str, Entry]:
    """Each column of the results, with what it holds at a point that has no bound."""
    row: dict[str, Entry] = dict.fromkeys(plan.found, np.nan)
    row["gamma_hat"] = np.inf
    row["status"] = ""
    if plan.fitted:
        row["converged"] = False
        if plan.tuning is not None:
            row["at_bound"] = ""
        row["reason"] = ""
    return row


class SweepTable:
    """An array shaped (points,) for each of the ``columns``, filled in any order.

    ``done``, in the same shape, says which points have been filled in.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.done = np.zeros(plan.size, bool)
        self.columns = {
            name: np.full(plan.size, blank, object if isinstance(blank, str) else None)
            for name, blank in blank_row(plan).items()
        }

    def fill(self, results: PointResults) -> None:
        """Enter results. Malformed ones raise, and do not count as done."""
        index = np.array(results.numbers)
        for name, column in self.columns.items():
            entries = results.columns[name]
            column[index] = [*map(_shared_text, entries)] if column.dtype == object else entries
        self.done[index] = True

    def blocks(self) -> Iterator[PointResults]:
        """The results of all points that are done."""
        done = np.flatnonzero(self.done)
        for start in range(0, len(done), _BLOCK):
            index = done[start : start + _BLOCK]
            columns = {name: column[index].tolist() for name, column in self.columns.items()}
            yield PointResults(index.tolist(), columns)

    def dataset(self, **counts: int) -> xarray.Dataset:
        """The labelled arrays, in the order of a table's columns. ``counts`` join their attrs."""
        plan = self.plan
        # A parameter that is found is a result. If it is swept too, its axis holds the starts.
        axes = {
            name + START_SUFFIX if name in plan.found else name: values
            for name, values in plan.axes.items()
        }
        fixed = {name: value for name, value in plan.fixed.items() if name not in plan.found}
        results = {name: (list(axes), x.reshape(plan.shape)) for name, x in self.columns.items()}
        starts = [name for name in axes if name not in plan.names]
        # The first dict only sets the order.
        variables = dict.fromkeys([*starts, *plan.names]) | axes | fixed | results
        attrs = {
            "evidence": GainEstimate.evidence,
            "order": plan.system.order,
            "storage": plan.storage.name,
            "output": "all" if plan.output is None else plan.output,
            "inputs": plan.inputs,
            "tuned": "" if plan.tuning is None else ",".join(plan.tuning.free),
        }
        return xarray.Dataset(variables, attrs=attrs | counts).set_coords(list(fixed))


def _shared_text(entry: Entry) -> str:
    """The one object for all equal texts, so that a status costs eight bytes a point."""
    if not isinstance(entry, str):
        raise TypeError("a column of texts holds something else")
    return sys.intern(entry)


def write_csv(result: xarray.Dataset, file: TextIO, progress: bool) -> None:
    """One row for each point, with every digit. A parameter that was not found is left empty."""
    names = [str(name) for name in result.variables]
    gamma = result["gamma_hat"].variable
    # Each is a view in the shape of the grid, so an axis is not copied for every point.
    columns = [result[name].variable.set_dims(gamma.sizes).values for name in names]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow([*map(as_cell, names), "evidence"])
    with progress_bar("writing", gamma.size, progress, "row") as bar:
        for start in range(0, gamma.size, _BLOCK):
            block = slice(start, start + _BLOCK)
            cells = [map(_cell, column.flat[block].tolist()) for column in columns]
            has_bound = np.isfinite(gamma.values.flat[block])
            evidence = np.where(has_bound, result.attrs["evidence"], "")
            writer.writerows(zip(*cells, evidence.tolist(), strict=True))
            bar.update(len(evidence))


def _cell(entry: Entry) -> Entry:
    if isinstance(entry, str):
        return as_cell(entry)
    return "" if math.isnan(entry) else entry
