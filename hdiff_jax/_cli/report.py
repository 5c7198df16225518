"""Results on stdout, notices on stderr."""

import argparse
import json
import math
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from .._rounding import rounded_up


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


def estimate_fields(result: Any) -> dict[str, Any]:
    """The JSON keys that describe a `GainEstimate`."""
    return {
        "gamma_hat": result.gamma_hat,
        "evidence": result.evidence,
        "status": result.status.name.lower(),
        "converged": result.converged,
        **differentiator_fields(result.differentiator),
        "output": result.output,
        "inputs": result.inputs,
        "storage": result.storage.name,
        **result.details,
        "params": _named_params(result),
        "worst_point": result.worst_point._asdict(),
    }


def _named_params(result: Any) -> dict[str, Any]:
    from jax import tree_util

    leaves = tree_util.tree_leaves_with_path(result.storage.params)
    return {tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def channels_row(result: Any) -> dict[str, str]:
    """The summary row that names a `GainEstimate`'s inputs and output."""
    source = "noise and disturbance" if result.inputs == "both" else f"{result.inputs} alone"
    return {"gain": f"from {source} to the error of derivative {result.output}"}


def storage_row(result: Any) -> dict[str, str]:
    """The summary row that describes a `GainEstimate`'s storage function."""
    numbers = result.details or {k: v for k, v in _named_params(result).items() if type(v) is float}
    details = (f"{name} = {value:.8g}" for name, value in numbers.items())
    return {"storage": ", ".join([result.storage.name, *details])}


def estimate_rows(result: Any) -> dict[str, str]:
    """The summary rows that describe a `GainEstimate`."""
    e, noise, disturbance = result.worst_point
    return {
        **differentiator_row(result.differentiator),
        **channels_row(result),
        **storage_row(result),
        "gamma_hat": f"{rounded_up(result.gamma_hat)} (upper bound, {result.evidence})",
        "worst point": f"e = ({listed(e)}), noise = {noise:.6g}, disturbance = {disturbance:.6g}",
    }
