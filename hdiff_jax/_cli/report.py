"""Results on stdout, notices on stderr, and pictures in files."""

import argparse
import json
import math
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    # JSON has no infinity: a bound that does not exist is null.
    return None if isinstance(value, float) and not math.isfinite(value) else value


def report(args: argparse.Namespace, fields: Mapping[str, Any], summary: Mapping[str, str]) -> None:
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


def figure_file(path: str, *size: float) -> Any:
    """A context with a new figure, which is then written. Matplotlib loads only now."""
    from hdiff_jax._plots import figure

    return figure.figure_file(path, *size)


def attributes(result: Any, names: str) -> dict[str, Any]:
    """JSON keys that are a result's attributes; ``names`` are separated by spaces."""
    return {name: getattr(result, name) for name in names.split()}


def written(*paths: str | None) -> dict[str, str]:
    """The summary row for the files that were written, if any."""
    return {"written": ", ".join(filter(None, paths))} if any(paths) else {}


def listed(values: Any) -> str:
    """Numbers for a summary row."""
    return ", ".join(f"{value:.6g}" for value in values)


def differentiator_fields(differentiator: Any) -> dict[str, Any]:
    """The JSON keys that describe a differentiator."""
    return attributes(differentiator, "order d L alpha gains")


def differentiator_row(differentiator: Any) -> dict[str, str]:
    """The summary row that describes a differentiator."""
    return {
        "differentiator": f"order {differentiator.order}, d = {differentiator.d:.6g}, "
        f"L = {differentiator.L:.6g}, alpha = ({listed(differentiator.alpha)}), "
        f"gains = ({listed(differentiator.gains)})"
    }


def design_fields(design: Any) -> dict[str, Any]:
    """The JSON keys that describe a design."""
    keys = "dt rms_bound evidence peak_bound peak_evidence method period filter_order known_input"
    fields = {"order": design.order, "d": design.differentiator.d, "gains": design.gains}
    fields |= attributes(design, keys)
    return fields | {
        "tracking": design.tracking and design.tracking._asdict(),
        "origin": design.origin,
    }


def design_row(design: Any) -> dict[str, str]:
    """The summary row that describes a design."""
    parts = [f"order {design.order}", f"d = {design.differentiator.d:.4g}"]
    parts += [f"filtering order {design.filter_order}"] * bool(design.filter_order)
    parts += [f"gains = ({listed(design.gains)})"]
    parts += ["explicit Euler"] * (design.method == "explicit")
    parts += [] if design.period is None else [f"period {design.period:.10g}"]
    parts += ["with a known input"] * design.known_input
    return {"differentiator": ", ".join(parts)}


def sampling(design: Any) -> str:
    """The time for which a design's peak bound holds."""
    return "in continuous time" if design.dt is None else f"at dt = {design.dt:g}"
