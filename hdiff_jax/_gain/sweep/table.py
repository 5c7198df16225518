"""The results: rows as they arrive, then labelled arrays and CSV."""

import csv
import gzip
import json
import sys
from collections.abc import Iterator
from typing import Any, TextIO

import numpy as np
import xarray

from hdiff_jax._core.files import as_cell
from hdiff_jax._core.progress import progress_bar
from hdiff_jax._gain.upper.result import GainEstimate

from .plan import Plan

# Some points' results: a list for each column, and their numbers under "index".
Rows = dict[str, list[Any]]

# Rows that are Python objects at one time, which keeps the memory flat.
_BLOCK = 8192


def packed(rows: Rows) -> bytes:
    """Rows for a file or for another process. JSON keeps every digit, and gzip adds a checksum."""
    return gzip.compress(json.dumps(rows).encode(), mtime=0)


def unpacked(data: bytes) -> Rows:
    """The inverse of `packed`."""
    return json.loads(gzip.decompress(data))


def blank_row(plan: Plan) -> dict[str, Any]:
    """Each column of the results, with what it holds at a point that has no bound."""
    row: dict[str, Any] = dict.fromkeys(plan.found, np.nan) | {"gamma_hat": np.inf, "status": ""}
    if plan.fitted:
        row["converged"] = False
    if plan.tunes:
        row["at_bound"] = ""
    return row | {"reason": ""} if plan.fitted else row


class Table:
    """One array for each column, filled in any order."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.done = np.zeros(plan.size, bool)
        self.columns = {
            name: np.full(plan.size, blank, object if isinstance(blank, str) else None)
            for name, blank in blank_row(plan).items()
        }

    def fill(self, rows: Rows) -> None:
        """Enter rows. Malformed ones raise, and do not count as done."""
        index = np.array(rows["index"])
        for name, column in self.columns.items():
            # Equal texts share one object, so a status costs eight bytes.
            column[index] = [*map(sys.intern, rows[name])] if column.dtype == object else rows[name]
        self.done[index] = True

    def blocks(self) -> Iterator[Rows]:
        """The rows that are done."""
        done = np.flatnonzero(self.done)
        for start in range(0, len(done), _BLOCK):
            index = done[start : start + _BLOCK]
            columns = {name: column[index].tolist() for name, column in self.columns.items()}
            yield {"index": index.tolist(), **columns}

    def dataset(self, **counts: int) -> xarray.Dataset:
        """The labelled arrays, in the order of a table's columns."""
        plan = self.plan
        axes = {f"{k}_start" if k in plan.found else k: v for k, v in plan.axes.items()}
        fixed = {name: value for name, value in plan.fixed.items() if name not in plan.found}
        data = {name: (list(axes), x.reshape(plan.shape)) for name, x in self.columns.items()}
        starts = [name for name in axes if name not in plan.names]
        variables = dict.fromkeys([*starts, *plan.names]) | axes | fixed | data
        attrs = {
            "evidence": GainEstimate.evidence,
            "order": plan.system.order,
            "storage": plan.storage.name,
            "output": "all" if plan.options["output"] is None else plan.options["output"],
            "inputs": plan.options["inputs"],
            "tuned": ",".join(plan.options.get("free", ())),
        }
        return xarray.Dataset(variables, attrs=attrs | counts).set_coords(list(fixed))


def write_csv(result: xarray.Dataset, file: TextIO, progress: bool) -> None:
    """One row for each point, with every digit. A parameter that was not found is left empty."""
    names, grid = list(result.variables), result["gamma_hat"].variable
    columns = [result[name].variable.set_dims(grid.sizes).values for name in names]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow([*map(_cell, names), "evidence"])
    with progress_bar("writing", grid.size, progress, "row") as bar:
        for start in range(0, grid.size, _BLOCK):
            part = slice(start, start + _BLOCK)
            cells = [map(_cell, column.flat[part].tolist()) for column in columns]
            evidence = np.where(np.isfinite(grid.values.flat[part]), result.attrs["evidence"], "")
            writer.writerows(zip(*cells, evidence.tolist(), strict=True))
            bar.update(len(evidence))


def _cell(value: Any) -> Any:
    return as_cell(value) if isinstance(value, str) else "" if value != value else value
