"""Lists and ranges of numbers on the command line."""

import argparse
import math
from typing import Any, NamedTuple

FORMS = "a number, a list such as 1,2,5, or a range START:STOP:COUNT or START:STOP:COUNT:log"


class Range(NamedTuple):
    start: float
    stop: float
    points: int
    log: bool


def _range(text: str) -> Range:
    words = [word.strip() for word in text.split(":")]
    log = words[3:] == ["log"]
    try:
        start, stop, count = [*words * 2, "1"] if len(words) == 1 else words[: len(words) - log]
        found = Range(float(start), float(stop), int(count), log)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected {FORMS}; got {text!r}") from None
    if not math.isfinite(found.stop - found.start):
        raise argparse.ArgumentTypeError(f"the values must be finite; got {text!r}")
    if found.points < 1 + (found.start != found.stop):
        raise argparse.ArgumentTypeError(f"COUNT includes both ends, so {text!r} needs 2 or more")
    if log and (min(found.start, found.stop) <= 0 <= max(found.start, found.stop)):
        raise argparse.ArgumentTypeError(f"a logarithmic range cannot reach 0; got {text!r}")
    return found


def ranges(text: str) -> list[Range]:
    return [_range(part) for part in text.split(",")]


def named_ranges(text: str) -> tuple[str, list[Range]]:
    name, _, values = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUES, such as c=1:2:5; got {text!r}")
    return name, ranges(values)


def values_of(axis: list[Range]) -> Any:
    """One number, or an axis. Fourteen digits give -0.7 where a step gives -0.7000000000000001."""
    import numpy as np

    parts = []
    for start, stop, count, log in axis:
        if log:
            part = np.fromiter((f"{x:.14g}" for x in np.geomspace(start, stop, count)), float)
        else:
            part = np.linspace(start, stop, count)
            decimals = 13 - math.floor(math.log10(max(abs(start), abs(stop)) or 1))
            # Only up to 10²² is a power of ten exact. Adding 0 turns -0 into 0.
            part = part.round(decimals) + 0.0 if 0 <= decimals <= 22 else part
        part[[0, -1]] = start, stop
        parts.append(part)
    values = np.concatenate(parts)
    return values if len(values) > 1 else values[0]
