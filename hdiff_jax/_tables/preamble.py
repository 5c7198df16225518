"""The time step that the settings above a table state, as an interval or as a rate."""

import re
from typing import NamedTuple

from .cells import SECONDS, Row, time_unit_in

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


class Step(NamedTuple):
    """``size`` is in seconds if ``unit`` is "s", and otherwise in a unit that is not stated."""

    size: float
    unit: str | None
    line: int


def stated_steps(rows: list[Row], delimiter: str) -> list[Step]:
    """The different steps in ``rows``. A value stands after its name, or in the cell below it."""
    steps: dict[str, Step] = {}
    for (line, cells), (_, below) in zip(rows, [*rows[1:], (0, [])], strict=False):
        # After "rate:" a comma belongs to the number, and does not end a cell.
        in_prose = delimiter == " " or (delimiter == "," and re.search(r"[:=] *\d", cells[0]))
        texts = [(delimiter if in_prose else "\t").join(cells)]
        if not any(cell[:1].isdigit() for cell in cells) and len(cells) > 1:
            texts += map("\t".join, zip(cells, below, strict=False))
        for match in (m for text in texts for m in _STATED.finditer(text[:999].replace("_", " "))):
            # A word after the number must be a unit, unless it stands in a cell of its own.
            unit, vague = match["unit"] or match["after"], (match["vague"] or "").lower()
            is_rate = bool(match["rate"]) or vague == "rate"
            scale = _scale(unit, is_rate)
            if scale is None and not match["unit"] and match["numbers"].endswith("\t"):
                unit, scale = "", 1
            # A bare "rate" or "step" must look like one of time.
            if vague and not unit and (is_rate or "." not in match["numbers"]):
                continue
            for number in match["numbers"].split():
                # 1,000 may be one or a thousand.
                plain = re.sub(r"^[1-9]\d{0,2},\d{3}$", "", number.rstrip(",.")).replace(",", ".")
                if (
                    scale
                    and re.fullmatch(r"\+?\d*\.?\d+(e.*)?", plain, re.I)
                    and 1e-30 < float(plain) < 1e30
                ):
                    size = 1 / (float(plain) * scale) if is_rate else float(plain) * scale
                    step = Step(size, "s" if unit or is_rate else None, line)
                    steps.setdefault(f"{size:.3g}", step)
    return list(steps.values())


def _scale(unit: str, is_rate: bool) -> float | None:
    if is_rate:
        return 1e-3 if unit == "mHz" else _HERTZ.get(unit.lower())
    return SECONDS.get(time_unit_in(unit) or "") if unit else 1
