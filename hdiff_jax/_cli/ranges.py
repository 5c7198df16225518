"""Lists and ranges of numbers on the command line."""

from __future__ import annotations

import argparse
import math
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import numpy as np

FORMS = "a number, a list such as 1,2,5, or a range START:STOP:COUNT or START:STOP:COUNT:log"

# Values are rounded to this many digits, which gives -0.7 where a step gives -0.7000000000000001.
_DIGITS = 14
# Only up to 10²² is a power of ten exact in float64, and so fit to round with.
_MOST_DECIMALS = 22


class Range(NamedTuple):
    """Points from ``start`` to ``stop``, evenly or logarithmically spaced. A number has one."""

    start: float
    stop: float
    points: int
    log: bool


def _range(text: str) -> Range:
    words = [word.strip() for word in text.split(":")]
    log = words[3:] == ["log"]
    if log:
        words.pop()
    elif len(words) == 1:
        words = [words[0], words[0], "1"]
    try:
        start, stop, count = words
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
    """An argparse type: ranges separated by commas."""
    return [_range(part) for part in text.split(",")]


def named_ranges(text: str) -> tuple[str, list[Range]]:
    """An argparse type: NAME=VALUES."""
    name, _, values = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUES, such as c=1:2:5; got {text!r}")
    return name, ranges(values)


def values_of(axis: list[Range]) -> np.ndarray | float:
    """The values along an axis of a sweep, or its one number."""
    import numpy as np

    values = np.concatenate([_points(part) for part in axis])
    return values if len(values) > 1 else values[0]


def _points(part: Range) -> np.ndarray:
    import numpy as np

    start, stop, count, log = part
    if log:
        points = np.array([float(f"{x:.{_DIGITS}g}") for x in np.geomspace(start, stop, count)])
    else:
        points = np.linspace(start, stop, count)
        largest = max(abs(start), abs(stop)) or 1
        decimals = _DIGITS - 1 - math.floor(math.log10(largest))
        if 0 <= decimals <= _MOST_DECIMALS:
            points = points.round(decimals) + 0.0  # Adding 0 turns -0 into 0.
    points[[0, -1]] = start, stop
    return points
