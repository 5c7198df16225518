"""What the commands for sampled signals share."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from .report import listed, notice

if TYPE_CHECKING:
    from .._signals.design_file import Design


def add_step(parser: argparse.ArgumentParser) -> None:
    """--method and --period."""
    parser.add_argument(
        "--method",
        choices=("implicit", "explicit"),
        default="implicit",
        help="the Euler step; explicit needs a small dt (default %(default)s)",
    )
    parser.add_argument(
        "--period", type=float, help="the period of a wrapped signal, such as 360 or 6.283185307"
    )


@contextmanager
def warnings_as_notices() -> Iterator[None]:
    """Show the library's warnings as notices, without their place in the source."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: notice(f"warning: {message}")
        yield


def design_fields(design: Design) -> dict[str, Any]:
    """The JSON keys that describe a design."""
    diff = design.differentiator
    fields = {"order": diff.order, "d": diff.d, "gains": diff.gains, "dt": design.dt}
    return fields | {
        "rms_bound": design.rms_bound,
        "evidence": design.evidence,
        "origin": design.origin,
    }


def design_row(design: Design) -> dict[str, str]:
    """The summary row that describes a design."""
    diff = design.differentiator
    return {
        "differentiator": f"order {diff.order}, d = {diff.d:.4g}, gains = ({listed(diff.gains)})"
    }
