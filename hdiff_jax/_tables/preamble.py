"""The time step that the settings above a table state, as an interval or as a rate."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from .cells import SECONDS, Row, time_unit_in

# The name of a rate or of an interval, perhaps a unit, some numbers, and the word after them.
_STATED = re.compile(
    r"""(?<![^\W_])(?:
        (?P<rate>(?:sampl(?:e|ing)|data|scan|frame|acquisition)\ ?(?:rate|freq(?:uency)?)|fs)
        | delta\ ?[xt] | dt | [xt]\ ?inc(?:r|rement)? | time\ ?(?:step|increment|interval)
        | (?:^|(?<=\t))(?:increment|interval) | sampl(?:e|ing)\ ?(?:interval|period|time)
        | (?:^\W*|(?<=\t))(?P<vague>rate|step)
    )\ *(?:[\[(]?(?P<unit>[^\W\d][\w/]{0,11})[\])]?)?[\s:="]+
    (?P<numbers>(?:\+?[.,]?\d[\d.,]*+(?:e[-+]?\d+)?\s*+)++)(?![:/-])(?P<after>[^\s,;]*)""",
    re.IGNORECASE | re.VERBOSE,
)
_HERTZ = {"": 1, "hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "1/s": 1, "sps": 1, "fps": 1}
_HERTZ |= {f"{p}{s}/s": 1000**i for i, p in enumerate(["", *"kmg"]) for s in ("s", "sa", "samples")}


# A stated number outside this range is taken for something else, such as a placeholder.
_LEAST = 1e-30
_MOST = 1e30
# Only so much of a line is searched, which bounds the pattern's work.
_SEARCHED = 999


class StatedStep(NamedTuple):
    """``size`` is in seconds if ``unit`` is "s", and otherwise in a unit that is not stated."""

    size: float
    unit: str | None
    line: int


def stated_steps(rows: list[Row], delimiter: str) -> list[StatedStep]:
    """The steps that ``rows`` state. Those that agree to three digits count as one."""
    steps: dict[str, StatedStep] = {}
    for (line, cells), (_, below) in zip(rows, [*rows[1:], (0, [])], strict=False):
        for text in _readings(cells, below, delimiter):
            for match in _STATED.finditer(text[:_SEARCHED].replace("_", " ")):
                for step in _steps_in(match, line):
                    steps.setdefault(f"{step.size:.3g}", step)
    return list(steps.values())


def _readings(cells: list[str], below: list[str], delimiter: str) -> list[str]:
    """Texts in which a value follows its name: the row, and each name with the cell below it."""
    # After "rate:" a comma belongs to the number, and does not end a cell.
    in_prose = delimiter == " " or (delimiter == "," and re.search(r"[:=] *\d", cells[0]))
    texts = [(delimiter if in_prose else "\t").join(cells)]
    if len(cells) > 1 and not any(cell[:1].isdigit() for cell in cells):
        texts += map("\t".join, zip(cells, below, strict=False))
    return texts


def _steps_in(match: re.Match[str], line: int) -> Iterator[StatedStep]:
    """The steps in a match of `_STATED`. An oscilloscope gives one for each channel."""
    vague = (match["vague"] or "").lower()
    is_rate = bool(match["rate"]) or vague == "rate"
    unit = match["unit"] or match["after"]
    scale = _scale(unit, is_rate)
    # A word after the number must be a unit, unless it stands in a cell of its own.
    if scale is None and not match["unit"] and match["numbers"].endswith("\t"):
        unit = ""
        scale = 1
    # A bare "rate" or "step" must look like one of time.
    if not scale or (vague and not unit and (is_rate or "." not in match["numbers"])):
        return
    for word in match["numbers"].split():
        number = _number(word)
        if number is not None:
            size = 1 / (number * scale) if is_rate else number * scale
            yield StatedStep(size, "s" if unit or is_rate else None, line)


def _number(word: str) -> float | None:
    """A positive number with either decimal mark. 1,000 is none, as it may be one or a thousand."""
    word = word.rstrip(",.")
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", word):
        return None
    word = word.replace(",", ".")
    if not re.fullmatch(r"\+?\d*\.?\d+(e.*)?", word, re.IGNORECASE):
        return None
    return float(word) if _LEAST < float(word) < _MOST else None


def _scale(unit: str, is_rate: bool) -> float | None:
    """The unit in hertz or in seconds, or None if it is no unit of that kind."""
    if is_rate:
        return 1e-3 if unit == "mHz" else _HERTZ.get(unit.lower())
    return SECONDS.get(time_unit_in(unit) or "") if unit else 1
