"""Logs in which each value follows its label, as in ``ms:20,pos:510`` or ``t = 0.1 s  x = 2 V``.

Each label that recurs is a column. A sample may take several lines, and ends where a label comes
again. Samples with the same labels are of one kind. The table is the commonest kind that holds
the columns to be read, and lines that share nothing with it but their time are left out.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from .cells import (
    COMMENT,
    OTHER_KIND,
    UNIT,
    Row,
    is_time_name,
    is_value,
    key,
    short_names,
    time_unit_in,
)
from .headings import Heading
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
# What precedes a label in "[INFO] [imu] x: 1". The index in "gyro[0] (deg/s)" belongs to it.
_PREFIX = re.compile(r"^[^\[]*\] (.*\] )?|^.* \[[^\]]*\] (?=\w)")
# The unit with which a value ends, as in "2mV".
_SUFFIX = re.compile(r"\d([^\d\s.]+|m/s\^?2)$")

# A label, and how often it has occurred before in its line.
Label = tuple[str, int]
Pairs = dict[Label, str]

_STAMP_LABEL = ("timestamp", 0)


def labelled_table(text: Text, wanted: set[str]) -> Table | None:
    """The table of a log of labels and values, or None if the text is something else."""
    head = [line.strip() for line in itertools.islice(text(), HEAD)]
    firsts = _recurring_labels(head)
    labels = list(firsts)
    if not labels:
        return None
    # A number with a remark such as "gain=5" is a table, unless a label is asked for.
    starts_with_number = ":" not in firsts.get(_STAMP_LABEL, ":")
    if starts_with_number and not wanted & {key(name) for name, _ in labels}:
        return None
    start = next(i for i, line in enumerate(head) if (p := _pairs(line)) and p.keys() <= {*labels})
    # A value in another unit than the first keeps it, and is then refused as no number.
    units = {label: _unit_of(value) for label, value in firsts.items()}
    signals = {label for label in labels if not _is_time(label)}
    first_samples = _samples(enumerate(head[start:]), labels, set())
    kinds = Counter(frozenset(pairs) for _, pairs in first_samples if isinstance(pairs, dict))

    def rows(columns: Sequence[int]) -> Iterator[Row]:
        kind = _kind_with(kinds, signals & {labels[i] for i in columns})
        last_of_kind = max(kind, key=labels.index)
        lines = enumerate(itertools.islice(text(), start, None), start + 1)
        for number, sample in _samples(lines, labels, kind & signals):
            if not isinstance(sample, dict):
                yield number, sample
                continue
            cells = [sample.get(label, "").removesuffix(units[label]) for label in labels]
            # A sample that lacks the end of its kind is a short row, and may have been cut off.
            length = len(labels) if last_of_kind in sample else max(map(labels.index, sample)) + 1
            yield number, cells[:length] if any(cells) else ["?"]

    headings = [_heading(name, units[name, count]) for name, count in labels]
    steps = stated_steps([(i + 1, [line]) for i, line in enumerate(head[:start])], " ")
    return Table(headings, rows, len(labels), range(len(labels)), steps=steps)


def _pairs(line: str) -> Pairs:
    if COMMENT.match(line):
        return {}
    stamp = _STAMP.match(line)
    pairs = {_STAMP_LABEL: stamp[1]} if stamp else {}
    seen: Counter[str] = Counter()
    for match in _PAIR.finditer(line, stamp.end() if stamp else 0):
        label = _PREFIX.sub("", match["label"]) if "]" in match["label"] else match["label"]
        pairs[label, seen[label]] = match["value"] + (match["unit"] or "")
        seen[label] += 1
    return pairs if seen else {}


def _recurring_labels(head: list[str]) -> Pairs:
    """Each label that recurs, with its first value. None do if bare numbers are commoner."""
    counts: Counter[Label] = Counter()
    firsts: Pairs = {}
    bare_lines = 0
    for line in head:
        pairs = _pairs(line) if re.search("[:=]", line) else {}
        rest = _PAIR.sub("", _STAMP.sub("", line, count=1)) if pairs else line
        if any(map(is_value, re.split(r"[\s,;|\"]+", rest))):
            bare_lines += not COMMENT.match(line)
        else:
            counts.update(pairs.keys())
            firsts = pairs | firsts
    if max(counts.values(), default=0) <= bare_lines:
        return {}
    return {label: firsts[label] for label, count in counts.items() if count > 1}


def _is_time(label: Label) -> bool:
    # Beside a time, T is a temperature.
    return is_time_name(label[0]) and label[0] != "T"


def _unit_of(value: str) -> str:
    suffix = _SUFFIX.search(value[-40:])
    return suffix[1] if suffix else ""


def _heading(name: str, unit: str) -> Heading:
    aliases = {key(name.split()[-1]), *short_names(name)}
    return Heading(name, frozenset(aliases), time_unit_in(unit or name))


def _kind_with(kinds: Counter[frozenset[Label]], signals: set[Label]) -> set[Label]:
    """The labels of the commonest kind that has a signal, for all the ``signals`` together."""
    ranked = [kind for kind, _ in kinds.most_common()]
    found = [next((kind for kind in ranked if label in kind), {label}) for label in signals]
    return set().union(*found or ranked[:1])


def _samples(
    lines: Iterable[tuple[int, str]], labels: list[Label], signals: set[Label]
) -> Iterator[tuple[int, Pairs | list[str]]]:
    """Each sample's values for the ``labels``, with the number of its last line.

    A line with no label comes as a row of one cell. If ``signals`` are given, a line that has
    other signals and none of these comes as `OTHER_KIND`.
    """
    known, sample, last = set(labels), Pairs(), 0
    for number, line in lines:
        line = line.strip()
        if not line or COMMENT.match(line):
            continue
        found = _pairs(line)
        if signals and signals.isdisjoint(found) and not all(map(_is_time, found)):
            yield number, OTHER_KIND
            continue
        pairs = {label: value for label, value in found.items() if label in known}
        if sample and (not pairs or pairs.keys() & sample.keys()):
            yield last, sample
            sample = {}
        sample, last = sample | pairs, number
        if not pairs:
            yield number, [line]
    if sample:
        yield last, sample
