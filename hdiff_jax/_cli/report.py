"""Results on stdout, notices on stderr."""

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


def listed(values: Any) -> str:
    """Numbers for a summary row."""
    return ", ".join(f"{value:.6g}" for value in values)


def differentiator_fields(differentiator: Any) -> dict[str, Any]:
    """The JSON keys that describe a differentiator."""
    return {
        "order": differentiator.order,
        "d": differentiator.d,
        "L": differentiator.L,
        "alpha": differentiator.alpha,
        "gains": differentiator.gains,
    }


def differentiator_row(differentiator: Any) -> dict[str, str]:
    """The summary row that describes a differentiator."""
    return {
        "differentiator": f"order {differentiator.order}, d = {differentiator.d:.6g}, "
        f"L = {differentiator.L:.6g}, alpha = ({listed(differentiator.alpha)}), "
        f"gains = ({listed(differentiator.gains)})"
    }
