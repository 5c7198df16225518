"""What the commands for sampled signals share."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from .report import listed

if TYPE_CHECKING:
    from .._signals.design_file import Design


def add_step(parser: argparse.ArgumentParser) -> None:
    """--method and --period."""
    parser.add_argument(
        "--method",
        choices=("implicit", "explicit"),
        help="the Euler step; explicit needs a small dt (default: the design's, or implicit)",
    )
    parser.add_argument(
        "--period", type=float, help="the period of a wrapped signal, such as 360 or 6.283185307"
    )


def design_fields(design: Design) -> dict[str, Any]:
    """The JSON keys that describe a design."""
    fields = {"order": design.order, "d": design.differentiator.d, "gains": design.gains}
    keys = "dt rms_bound evidence peak_bound peak_evidence method period filter_order known_input"
    fields |= {key: getattr(design, key) for key in keys.split()}
    tracking = None if design.tracking is None else design.tracking._asdict()
    return fields | {"tracking": tracking, "origin": design.origin}


def design_row(design: Design) -> dict[str, str]:
    """The summary row that describes a design."""
    parts = [f"order {design.order}", f"d = {design.differentiator.d:.4g}"]
    parts += [f"filtering order {design.filter_order}"] * bool(design.filter_order)
    parts += [f"gains = ({listed(design.gains)})"]
    parts += ["explicit Euler"] * (design.method == "explicit")
    parts += [] if design.period is None else [f"period {design.period:.10g}"]
    parts += ["with a known input"] * design.known_input
    return {"differentiator": ", ".join(parts)}
