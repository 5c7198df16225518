"""What a cell of a table looks like: a value, a unit, the name of a time, a comment."""

import re
import unicodedata

# The number of a line, and its cells.
Row = tuple[int, list[str]]
# A line that is no part of the table has no cells. This very list marks one of another kind, of
# which the user is told.
OTHER_KIND: list[str] = []

# Rows are held as Python objects only this many at a time.
CHUNK = 2**16

# No value is this long but for its digits, and the cap bounds the backtracking of the patterns.
_LONGEST = 80
# A number or a timestamp, loosely: the strict reading comes later, with its own messages.
_VALUE = re.compile(
    r"[-+−]?(\d{1,3}([\s'’]\d{3})+)?[\d.,]*\d[.,]?([eEdD][-+−]?\d+)?|[-+]?inf(inity)?"
    r"|[-+−]?\d{1,3}([\s'’]\d{3})+"
    r"|\d[\d./-]*[-/.]\d+([T\s,]+\d[\d:.,]*\s*([AP]M|Z|UTC|[-+][\d:]+)?)?|\d+:[\d:.,]+(\s*[AP]M)?"
    r"|\d{8}T[\d.,]+(Z|[-+]\d+)?",
    re.IGNORECASE,
)
# A spreadsheet's #N/A or #DIV/0! is a cell, not a comment.
COMMENT = re.compile(r"(?!#N/A$|#[A-Z/0]+[!?]$)#|%|//")
UNIT = re.compile(
    r"([kMmµμunc]?(s|m|V|A|N|Nm|g|Pa|Hz|W|T|bar|rad)|°[CF]?|%|(?i:deg(ree)?s?|degc|rpm|volts?"
    r"|amp(ere)?s?|watts?|met(er|re)s?|counts?|ticks?|secs?|(milli|micro)?seconds?|min|units?))"
    r"(/\w{1,3}(\^?[23²³])?)?"
)
# The usual names of the time, as keys, and then those that count only where these are absent.
TIME_NAME = re.compile(r"(t|time|timestamp|datetime|date)([\W_].*)?")
OTHER_TIME_NAME = re.compile(
    r"(zeit|temps|tiempo|tijd|x-axis|elapsed|millis|micros)([\W_].*)?|[muμ]s|time[mun]s"
)

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_SPELLINGS = {
    "ns": r"ns(ecs?)?|nanos(ec(ond)?s?)?",
    "us": r"[uμ]s(ecs?)?|micros(ec(ond)?s?)?",
    "ms": r"ms(ecs?)?|millis(ec(ond)?s?)?",
    "s": r"s|sec(ond)?s?",
    "min": r"min(ute)?s?",
    "h": r"h|hours?",
}


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a timestamp."""
    if len(cell) >= _LONGEST:
        cell = re.sub(r"\d{9,}", "0" * 8, cell)
    return len(cell) < _LONGEST and _VALUE.fullmatch(cell) is not None


def key(name: str) -> str:
    """A column's name without regard to letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def short_names(name: str) -> set[str]:
    """The keys of a name less the brackets at its end, as "gyro[0]" for "gyro[0] (deg/s)"."""
    if not name.endswith((")", "]")):
        return {key(name)}
    return {key(name[: bracket.start()]) for bracket in re.finditer(r"(?<=.)[\[(]", name[:200])}


def keys_of(names: list[str]) -> set[str]:
    """The keys by which a user may ask for one of these names."""
    return {found for name in names for found in (key(name), *short_names(name))}


def used(cells: list[str]) -> list[int]:
    """The columns whose cells are not empty."""
    return [i for i, cell in enumerate(cells) if cell]


def is_time_name(name: str) -> bool:
    """Whether a column of this name may hold the time."""
    return bool(TIME_NAME.fullmatch(key(name)) or OTHER_TIME_NAME.fullmatch(key(name)))


def time_unit_in(text: str) -> str | None:
    """The unit of time with which "ms", "t_us", "TimeUS" or "time (s)" ends. "m/s" has none."""
    text = key(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text[-_LONGEST:]))
    word = re.search(r"(?:^|[\s_.(\[]|(?<=\bt)/|(?<=time)/)([^\W_]+)[\s)\]]*$", text)
    units = (unit for unit, form in _SPELLINGS.items() if word and re.fullmatch(form, word[1]))
    return next(units, None)
