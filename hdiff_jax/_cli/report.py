"""Results on stdout, notices on stderr."""

import argparse
import json
import math
import sys
from collections.abc import Mapping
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
    text = "\n".join(f"{label:<{width}}  {line}" for label, line in summary.items())
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def notice(message: str) -> None:
    """Tell the user something that is not the result."""
    print(f"hdiff: {message}", file=sys.stderr)


def listed(values: Any) -> str:
    """Numbers for a summary row."""
    return ", ".join(f"{value:.6g}" for value in values)


def differentiator_fields(diff: Any) -> dict[str, Any]:
    """The JSON keys that describe a differentiator."""
    return {"order": diff.order, "d": diff.d, "L": diff.L, "alpha": diff.alpha, "gains": diff.gains}


def differentiator_row(diff: Any) -> dict[str, str]:
    """The summary row that describes a differentiator."""
    return {
        "differentiator": f"order {diff.order}, d = {diff.d:.6g}, L = {diff.L:.6g}, "
        f"alpha = ({listed(diff.alpha)}), gains = ({listed(diff.gains)})"
    }
