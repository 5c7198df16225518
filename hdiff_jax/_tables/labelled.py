"""Logs in which each value follows its label, as in ``ms:20,pos:510`` or ``t = 0.1 s  x = 2 V``."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from .cells import COMMENT, UNIT, Row, is_value, key, time_unit_in
from .header import Heading, without_unit
from .layout import HEAD, Table, Text
from .preamble import stated_steps

_PAIR = re.compile(
    r"(?<![\w.])(?P<label>[^\W\d][^:=,;|\t\"]{0,40}?)\"? {0,9}[:=]\s{0,9}+(?![^\W\d]\w*+[:=])"
    r"(?P<value>[^\s,;|}]*(?:,\d[^\s,;|}]*)*)"
    rf"(?: (?P<unit>{UNIT.pattern})(?=[\s,;|]|$)(?! *[:=]))?"
)
# The time that a serial monitor or a logger puts before each line.
_STAMP = re.compile(
    r"\[? *((?:[\d/-]{8,10}[ T])?\d\d?:\d\d:\d\d(?:\.\d+)?|\d+(?:\.\d+)?(?=[]\s,;:]))\]?"
)

# A label, and how often it has occurred before in its line.
Label = tuple[str, int]


def _pairs(line: str) -> dict[Label, str]:
    if COMMENT.match(line):
        return {}
    stamp = _STAMP.match(line)
    pairs = {("timestamp", 0): stamp[1]} if stamp else {}
    seen: Counter[str] = Counter()
    for match in _PAIR.finditer(line, stamp.end() if stamp else 0):
        label = match["label"].rpartition("] ")[2]
        pairs[label, seen[label]] = match["value"] + (match["unit"] or "")
        seen[label] += 1
    return pairs if seen else {}


def labelled_table(text: Text, wanted: set[str]) -> Table | None:
    """The table of a log of labels and values, or None if the text is something else."""
    head = [line.strip() for line in itertools.islice(text(), HEAD)]
    counts: Counter[Label] = Counter()
    firsts: dict[Label, str] = {}
    bare = 0
    for line in head:
        pairs = _pairs(line) if re.search("[:=]", line) else {}
        rest = _PAIR.sub("", _STAMP.sub("", line, count=1)) if pairs else line
        if any(map(is_value, re.split(r"[\s,;|\"]+", rest))):
            bare += not COMMENT.match(line)
        else:
            counts.update(pairs.keys())
            firsts = pairs | firsts
    labels = [label for label, count in counts.items() if count > 1]
    if not labels or max(counts.values()) <= bare:
        return None
    # A number with a remark such as "gain=5" is a table, unless a label is asked for.
    if ":" not in firsts.get(("timestamp", 0), ":") and not wanted & {key(x) for x, _ in labels}:
        return None
    start = next(i for i, line in enumerate(head) if (p := _pairs(line)) and p.keys() <= {*labels})
    # A value in another unit than the first keeps it, and is then refused as no number.
    units = [
        m[1] if (m := re.search(r"\d([^\d\s.]+|m/s\^?2)$", firsts[x][-40:])) else "" for x in labels
    ]

    def rows(_: Sequence[int]) -> Iterator[Row]:
        row: dict[Label, str] = {}
        number = 0
        lines = enumerate(itertools.islice(text(), start, None), start + 1)
        for at, line in itertools.chain(lines, [(0, "end")]):
            if not line.strip() or COMMENT.match(line):
                continue
            pairs = {label: v for label, v in _pairs(line.strip()).items() if counts[label] > 1}
            # A sample may take several lines. It ends where a label comes again.
            if row and (not pairs or pairs.keys() & row.keys()):
                cells = [row.get(x, "").removesuffix(u) for x, u in zip(labels, units, strict=True)]
                yield number, cells[: max(map(labels.index, row)) + 1] if any(cells) else ["?"]
                row = {}
            row, number = row | pairs, at
            if at and not pairs:
                yield at, [line.strip()]

    headings = [
        Heading(
            name, frozenset({key(name.split()[-1]), without_unit(name)}), time_unit_in(unit or name)
        )
        for (name, _), unit in zip(labels, units, strict=True)
    ]
    steps = stated_steps([(i + 1, [line]) for i, line in enumerate(head[:start])], " ")
    return Table(headings, rows, len(labels), range(len(labels)), steps=steps)
