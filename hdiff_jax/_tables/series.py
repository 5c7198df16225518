"""Noticing that a table holds several series, such as two sensors that take turns.

Read as one signal, they give a derivative that means nothing. A column of labels gives them away
in one of two ways: the times increase only among the rows of one label, or the signal leaps
whenever the label changes, and comes back when the label does. A column that holds the state of
one series, such as a valve's "open" and "shut", does neither.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .cells import is_value
from .columns import listing
from .headings import Heading
from .layout import Table
from .selection import as_flag

# Labels are sought in this many columns, and leaps in this many rows, so that it costs little.
_COLUMNS = 32
_ROWS = 2000
# A sensor may go by a number, but only a short whole one is likely to be a label.
_NUMBER_LABEL = re.compile(r"\d{1,4}")
# Text labels are at least this many rows each, and numbers that may be measured values far more.
_ROWS_A_TEXT = 2
_ROWS_A_NUMBER = 10
# Series take turns: some label holds for at most this many rows at a time.
_TURN = 16
# A leap is this many times the change since the last row with the same label. In one series that
# row is further away, so the ratio is about 1 or less.
_LEAP = 3
# With fewer changes of label than this, the ratio may be chance.
_CHANGES = 4


class _Split(NamedTuple):
    """Columns of labels, the labels of each series, and the series of each row, shape (rows,)."""

    columns: tuple[int, ...]
    labels: list[tuple[str, ...]]
    series: np.ndarray

    def previous(self) -> np.ndarray:
        """For each row the one before it in its series, or −1."""
        order = np.argsort(self.series, kind="stable")
        same = np.diff(self.series[order]) == 0
        previous = np.full(len(order), -1)
        previous[order[1:][same]] = order[:-1][same]
        return previous


def split_by_times(
    table: Table, read: Sequence[int], lines: np.ndarray, t: np.ndarray
) -> str | None:
    """Advice, if the times ``t`` of these ``lines`` increase only within each of several series.

    The columns that are being ``read`` hold no labels.
    """
    for split in _splits(table, read, lines):
        previous = split.previous()
        if (t > t[previous])[previous >= 0].all():
            return _advice(table, split, "series, in each of which the times increase")
    return None


def split_by_leaps(
    table: Table, read: Sequence[int], lines: np.ndarray, signals: Sequence[np.ndarray]
) -> str | None:
    """Advice, if one of the ``signals`` on these ``lines`` leaps between interleaved series."""
    for split in _splits(table, read, lines[:_ROWS]):
        changes = np.flatnonzero(np.diff(split.series)) + 1
        previous = split.previous()
        returns = changes[previous[changes] >= 0]
        if len(returns) < _CHANGES or not _takes_turns(split.series, changes):
            continue
        for signal in signals:
            leaps = np.abs(signal[returns] - signal[returns - 1])
            steps = np.abs(signal[returns] - signal[previous[returns]])
            known = np.isfinite(leaps + steps)
            if known.sum() >= _CHANGES and np.mean(leaps[known] > _LEAP * steps[known]) > 2 / 3:
                return _advice(table, split, "interleaved series, which are mixed here")
    return None


def _takes_turns(series: np.ndarray, changes: np.ndarray) -> bool:
    """Whether some series holds for short runs only. A run begins at each of the ``changes``."""
    lengths, owners = np.diff(changes), series[changes[:-1]]
    return any(np.median(lengths[owners == owner]) <= _TURN for owner in np.unique(owners))


def _splits(table: Table, read: Sequence[int], lines: np.ndarray) -> Iterator[_Split]:
    """Each column that may hold labels: text first, then all text together, then numbers."""
    columns = [i for i in table.filled if i not in (*read, *table.fixed)]
    columns = [i for i in columns if i < len(table.headings)][:_COLUMNS]
    if not columns:
        return
    first = _cells(table, columns, lines[:_ROWS])
    texts = [i for i in columns if any(cell and not is_value(cell) for cell in {*first[i]})]
    numbers = [i for i in columns if all(map(_NUMBER_LABEL.fullmatch, {*first[i]}))]
    cells = first if len(lines) <= _ROWS else _cells(table, texts + numbers, lines)
    groups: list[tuple[int, ...]] = [(i,) for i in texts]
    if len(texts) > 1:
        groups.append(tuple(texts))
    groups += [(i,) for i in numbers]
    for group in groups:
        series: dict[tuple[str, ...], int] = {}
        rows = zip(*(cells[i] for i in group), strict=True)
        numbered = np.array([series.setdefault(labels, len(series)) for labels in rows])
        least = _ROWS_A_NUMBER if group[0] in numbers else _ROWS_A_TEXT
        if 2 <= len(series) <= len(lines) / least:
            yield _Split(group, list(series), numbered)


def _cells(table: Table, columns: list[int], lines: np.ndarray) -> dict[int, list[str]]:
    """The cells of some columns on the given lines."""
    found: dict[int, list[str]] = {i: [] for i in columns}
    wanted, last = set(lines.tolist()), int(lines[-1])
    for line, cells in table.rows(columns) if columns else ():
        if line in wanted:
            for i in columns:
                found[i].append(cells[i].strip() if i < len(cells) else "")
        if line == last:
            break
    return found


def _advice(table: Table, split: _Split, what: str) -> str:
    names, flags = [], []
    for i, label in zip(split.columns, split.labels[0], strict=True):
        name = table.headings[i].name
        has_name = name != f"column{i + 1}"
        names.append(repr(name) if has_name else str(i + 1))
        flags.append(as_flag(name if has_name else str(i + 1), label))
    labels = listing([Heading(" ".join(labels)) for labels in split.labels])
    return (
        f"column {' with '.join(names)} splits the rows into {len(split.labels)} {what} "
        f"({labels}); choose one, as in {' '.join(flags)}"
    )
