"""Results on stdout, notices on stderr, and pictures in files."""

from __future__ import annotations

import argparse
import json
import math
import sys
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, suppress
from typing import TYPE_CHECKING, TypeAlias

import hdiff_jax as hd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A result for programs: JSON keys, with numbers, text, arrays, or containers of those.
Fields: TypeAlias = dict[str, object]
# The same result for people: a line of text for each label.
Summary: TypeAlias = dict[str, str]


def _plain(value: object) -> object:
    """A field in the types that `json` writes."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    # JSON has no infinity: a bound that does not exist is null.
    return None if isinstance(value, float) and not math.isfinite(value) else value


def report(args: argparse.Namespace, fields: Fields, summary: Summary) -> None:
    """Print ``fields`` as JSON under --json, and otherwise ``summary`` as aligned rows."""
    if args.json:
        print(json.dumps(_plain(fields), allow_nan=False))
        return
    width = max(map(len, summary))
    print("\n".join(f"{label:<{width}}  {line}" for label, line in summary.items()))


def notice(message: str) -> None:
    """Tell the user something that is not the result, if stderr takes it."""
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            print(f"hdiff: {message}", file=sys.stderr)


def figure_file(path: str, *size: float) -> AbstractContextManager[Figure]:
    """A context with a new figure, which is then written. Matplotlib loads only now."""
    from hdiff_jax._plots import figure

    return figure.figure_file(path, *size)


def attributes(result: object, names: str) -> Fields:
    """JSON keys that are a result's attributes; ``names`` are separated by spaces."""
    return {name: getattr(result, name) for name in names.split()}


def written(*paths: str | None) -> Summary:
    """The summary row for the files that were written, if any."""
    return {"written": ", ".join(filter(None, paths))} if any(paths) else {}


def listed(values: Iterable[float]) -> str:
    """Numbers for a summary row."""
    return ", ".join(f"{value:.6g}" for value in values)


def differentiator_fields(differentiator: hd.Differentiator) -> Fields:
    """The JSON keys that describe a differentiator."""
    return attributes(differentiator, "order d L alpha gains")


def differentiator_row(differentiator: hd.Differentiator) -> Summary:
    """The summary row that describes a differentiator."""
    return {
        "differentiator": f"order {differentiator.order}, d = {differentiator.d:.6g}, "
        f"L = {differentiator.L:.6g}, alpha = ({listed(differentiator.alpha)}), "
        f"gains = ({listed(differentiator.gains)})"
    }


def design_fields(design: hd.Design) -> Fields:
    """The JSON keys that describe a design."""
    keys = "dt rms_bound evidence peak_bound peak_evidence method period filter_order known_input"
    fields: Fields = {"order": design.order, "d": design.differentiator.d, "gains": design.gains}
    fields |= attributes(design, keys)
    return fields | {
        "tracking": design.tracking and design.tracking._asdict(),
        "origin": design.origin,
    }


def design_row(design: hd.Design) -> Summary:
    """The summary row that describes a design."""
    parts = [f"order {design.order}", f"d = {design.differentiator.d:.4g}"]
    if design.filter_order:
        parts.append(f"filtering order {design.filter_order}")
    parts.append(f"gains = ({listed(design.gains)})")
    if design.method == "explicit":
        parts.append("explicit Euler")
    if design.period is not None:
        parts.append(f"period {design.period:.10g}")
    if design.known_input:
        parts.append("with a known input")
    return {"differentiator": ", ".join(parts)}


def sampling(design: hd.Design) -> str:
    """The time for which a design's peak bound holds."""
    return "in continuous time" if design.dt is None else f"at dt = {design.dt:g}"
