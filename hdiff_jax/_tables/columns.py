"""Which column a user means. A doubt is an error that says how to settle it."""

import difflib
from collections.abc import Sequence
from typing import NamedTuple

from hdiff_jax._core.exceptions import InputError

from .cells import OTHER_TIME_NAME, TIME_NAME, is_value, key
from .headings import Heading
from .layout import Table

# A message lists at most this many names, and this many characters of each.
_LISTED = 20
_SHOWN = 60


def wanted_keys(names: Sequence[str]) -> set[str]:
    """The keys of those among a user's words that must be names in the header."""
    words = (name for name in names if not is_value(name.removeprefix("number:")))
    return {key(name.removeprefix("name:")) for name in words}


def listing(headings: Sequence[Heading], near: str = "") -> str:
    """The names as the file has them. Of many, the first and those most like ``near``."""
    names = [(heading.mark + heading.name)[:_SHOWN] for heading in headings]
    if len(names) <= _LISTED:
        return ", ".join(map(repr, names))
    shown = dict.fromkeys(
        names[:8] + difflib.get_close_matches(near[:_SHOWN], names, 4) + names[-1:]
    )
    return f"{', '.join(map(repr, shown))} and {len(names) - len(shown):,} more"


def place(headings: Sequence[Heading], word: str, what: str = "column") -> int:
    """The index for a name, a number from 1, ``name:NAME`` or ``number:NUMBER``."""
    said, _, rest = word.partition(":")
    if said not in ("name", "number") or any(heading.name == word for heading in headings):
        said, rest = "", word
    found = [i for i, heading in enumerate(headings) if heading.name == rest]
    found = found or [i for i, heading in enumerate(headings) if key(heading.name) == key(rest)]
    found = found or [i for i, heading in enumerate(headings) if key(rest) in heading.aliases]
    if said != "name" and rest in map(str, range(1, len(headings) + 1)):
        if said or found in ([], [int(rest) - 1]):
            return int(rest) - 1
        raise InputError(
            f"{rest!r} is the name of {what} {found[0] + 1} and the number of another; "
            f"give name:{rest} or number:{rest}"
        )
    if not found or said == "number":
        raise InputError(
            f"there is no {what} {word[:_SHOWN]!r}; there are: {listing(headings, rest)}"
        )
    if len(found) > 1:
        plain = not any(heading.name.isdigit() for heading in headings)
        numbers = " or ".join(f"{'' if plain else 'number:'}{i + 1}" for i in found[:_LISTED])
        names = [headings[i] for i in found]
        other = f", or one of {listing(names)}" if len({h.name for h in names}) > 1 else ""
        raise InputError(f"several {what}s are called {rest!r}; give its number, {numbers}{other}")
    return found[0]


def find_column(table: Table, word: str) -> int:
    """As `place`, but a name in a row that does not line up is refused for that cause."""
    try:
        return place(table.headings, word)
    except InputError as error:
        lines = [line for line, text in table.misfits if key(word) in key(text)]
        if is_value(word) or not lines or "there is no" not in str(error):
            raise
    raise InputError(
        f"{word!r} is on line {lines[-1]}, whose names do not line up with the "
        f"{len(table.headings)} columns of data; correct that line, or give the columns by number"
    )


def _is_capital_t(heading: Heading) -> bool:
    return heading.name.startswith("T") and not heading.name[1:2].isalpha() and not heading.unit


def _may_be_time(heading: Heading, is_first: bool) -> bool:
    # Further right, a column in seconds is as likely to be a measured duration.
    named = OTHER_TIME_NAME.fullmatch(key(heading.name)) or "timestamp" in heading.aliases
    return bool(named or (is_first and heading.unit))


class ChosenColumns(NamedTuple):
    """The columns of the time, if it is read, and of the signals."""

    time: int | None
    time_is_guess: bool
    signals: list[int]


def choose(
    table: Table, time: int | None, signals: list[int], others: list[int], needs_time: bool
) -> ChosenColumns:
    """The ``time`` and the ``signals`` as given, or else found where that is safe.

    ``others`` are the columns that have another use.
    """
    headings = table.headings
    taken = [time, *signals, *others]
    # Among several signals the time may be one.
    distinct = taken[1:] if len(signals) > 1 and time not in others else taken
    if len(set(distinct)) < len(distinct):
        raise InputError("the time, the signals and the references must be different columns")
    # Settings beside the data, which state a step, add columns that hold nothing.
    columns = table.filled if table.steps and needs_time else range(len(headings))
    free = [i for i in columns if i not in (*taken, *table.fixed) and i < len(headings)]

    is_guess = False
    if time is None:
        time, is_guess = _unnamed_time(table, free, signals, needs_time)
        free = [i for i in free if i != time]
    if needs_time and time is None and not table.steps:
        raise InputError(
            f"name the time column with --time, or give --dt; there are: {listing(headings)}"
        )
    if not signals and len(free) != 1:
        raise InputError(f"name the signal's column with --column; there are: {listing(headings)}")
    return ChosenColumns(time if needs_time else None, is_guess, signals or free)


def _unnamed_time(
    table: Table, free: list[int], signals: list[int], needs_time: bool
) -> tuple[int | None, bool]:
    """The time column if the user has named none, and whether it is a mere guess."""
    # Unless a signal is named, one of the free columns must be left for it.
    spare = len(free) if signals else len(free) - 1
    if len(signals) > 1:
        candidates = free + signals
    elif spare > 0:
        candidates = free
    else:
        candidates = []
    timelike = _timelike(table.headings, candidates)
    if len(timelike) == 1:
        return timelike[0], False
    # Where a step is stated, the first column is checked against it later.
    is_only_choice = spare == 1 or (table.steps and free[:1] == [0])
    if needs_time and candidates and is_only_choice:
        return (timelike or free)[0], True
    return None, True


def _timelike(headings: Sequence[Heading], columns: list[int]) -> list[int]:
    """Those ``columns`` that are named as times usually are, or else those that may be."""
    usual = [i for i in columns if TIME_NAME.fullmatch(key(headings[i].name))]
    has_other_name = any(OTHER_TIME_NAME.fullmatch(key(headings[i].name)) for i in columns)
    # Beside a column such as "TimeUS" or "Zeit", T is a temperature.
    if has_other_name and all(_is_capital_t(headings[i]) for i in usual):
        usual = []
    return usual or [i for i in columns if _may_be_time(headings[i], i == 0)]
