"""A column's name, put together from the rows of its header.

One row is the *main* one. While some of its names are missing or repeated, the rows below and above
it join the *block* from which names are made, as groups ("Motor" over "speed") or as details.
Whatever else stands next to a name, such as its unit, gives other names by which to ask for it.
"""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from .cells import UNIT, is_time_name, is_value, key, keys_of, short_names, time_unit_in

# The most rows that are joined into a name.
_LEVELS = 5


class Heading(NamedTuple):
    """A column's name, the keys of its other names, its unit of time, and its comment mark."""

    name: str
    aliases: frozenset[str] = frozenset()
    unit: str | None = None
    mark: str = ""

    @classmethod
    def of(cls, name: str) -> "Heading":
        """The heading of a column of which only the name is known."""
        return cls(name, frozenset(short_names(name)), time_unit_in(name))


def headings_of(rows: dict[int, list[str]], main: int, filled: list[int]) -> list[Heading]:
    """The headings, from ``rows`` of names by their index. The columns ``filled`` hold data."""
    width = len(rows[main])
    rows = {i: (names + [""] * width)[:width] for i, names in rows.items()}
    below = [i for i in rows if i > main][:_LEVELS]
    # A row above counts only if all rows between line up too, and it is more than a title.
    above = [i for i in range(main - 1, main - _LEVELS, -1) if {*range(i, main)} <= rows.keys()]
    above = [i for i in above if any(rows[i][1:])]

    block = _block(rows, main, [*below, *above], filled)
    stacks = _stacks(rows, block)
    groups = [i for i in above[:1] if not any(map(is_value, rows[i]))]
    with_groups = _stacks(rows, {*block, *groups})
    lowest_names = Counter(stack[-1] for stack in stacks if stack)

    headings = []
    for column, stack in enumerate(stacks):
        is_unique = stack and lowest_names[stack[-1]] == 1
        name = stack[-1] if is_unique else " ".join(stack)
        details = [rows[i][column] for i in below if i not in block and rows[i][column]]
        phrases = _phrases(with_groups[column] + details)
        aliases = {*map(key, [*phrases, *details]), *short_names(name), *keys_of(stack)}
        unit = next(filter(None, map(time_unit_in, [name, *details])), None)
        headings.append(Heading(name or f"column{column + 1}", frozenset(aliases), unit))
    return headings


def _block(
    rows: dict[int, list[str]], main: int, others: list[int], filled: list[int]
) -> list[int]:
    """The main row, and as many ``others`` as it takes to give each column a name of its own."""
    block = [main]
    for i in others:
        stacks = _stacks(rows, block)
        names = [" ".join(stacks[column]) for column in filled]
        # The first column may be an index, which has no name in any row.
        are_complete = all(names[1:]) and (names[0] or not rows[i][0])
        if are_complete and len(set(names)) == len(names):
            break
        # Values are settings, but whole numbers may tell repeated names apart.
        values = "".join(filter(is_value, rows[i]))
        has_repeats = len(set(rows[main])) < len(rows[main])
        is_setting = values and not (values.isdigit() and has_repeats)
        if not is_setting and not (i > main and may_be_units(rows[i])):
            block.append(i)
    return block


def _stacks(rows: dict[int, list[str]], block: Iterable[int]) -> list[list[str]]:
    """Each column's names in the rows of a block, from the top down.

    A group's name reaches to the right, over the columns that are named below it.
    """
    upwards = sorted(block, reverse=True)
    stacks: list[list[str]] = [[] for _ in rows[upwards[0]]]
    for i in upwards:
        group = ""
        for stack, name in zip(stacks, rows[i], strict=True):
            if name or not stack:
                group = name
            if group:
                stack.insert(0, group)
    return stacks


def _phrases(words: list[str]) -> list[str]:
    """Every run of two or more of the words."""
    ends = range(len(words) + 1)
    return [" ".join(words[start:end]) for end in ends for start in range(end - 1)]


def starts_as_units(names: list[str]) -> bool:
    """Whether a row begins with a unit of time, or with what stands in for one."""
    is_time_unit = time_unit_in(names[0]) and UNIT.fullmatch(names[0])
    return bool(is_time_unit or re.fullmatch(r"[\[(].*[\])]|-|units?", names[0], re.IGNORECASE))


def may_be_units(names: list[str]) -> bool:
    """Whether a row may hold units, though V, A and s also serve as names."""
    units = [
        UNIT.fullmatch(name.strip("[]()")) for name in names[1:] if name and not is_value(name)
    ]
    return starts_as_units(names) or (bool(units) and all(units) and not is_time_name(names[0]))
