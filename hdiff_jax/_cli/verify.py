"""Check a certificate: proved (exit status 0), refuted (1) or undecided (3)."""

from __future__ import annotations

import argparse
import dataclasses
from typing import TYPE_CHECKING, Any

from .._proof import MAX_BOXES
from .._rounding import rounded_up
from . import flags
from .report import report

if TYPE_CHECKING:
    from .._proof.checker import Verdict

_EXIT_STATUS = {"proved": 0, "refuted": 1, "undecided": 3}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE.json", help="a file from hdiff certify --out")
    add_budget(parser)
    flags.add_json(parser)


def add_budget(parser: argparse.ArgumentParser) -> None:
    """--max-boxes."""
    parser.add_argument(
        "--max-boxes",
        type=int,
        default=MAX_BOXES,
        metavar="N",
        help="give up, undecided, after this many boxes (default %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    from .._proof.checker import verify

    return report_verdict(args, verify(args.file, max_boxes=args.max_boxes, progress=True))


def report_verdict(args: argparse.Namespace, verdict: Verdict, saved: str | None = None) -> int:
    """Print a verdict, and return its exit status. The claim is printed with all its digits."""
    claim, point = verdict.certificate, verdict.counterexample
    fields: dict[str, Any] = {
        "status": verdict.status,
        "evidence": verdict.evidence,
        "gamma": verdict.gamma,
        "claimed_gamma": claim.gamma,
        "boxes": verdict.boxes,
        "counterexample": point and dataclasses.asdict(point),
        "order": 2,
        **{key: getattr(claim, key) for key in ("d", "L", "alpha", "storage", "output", "inputs")},
    }
    if claim.storage == "spline":
        details = f"{len(claim.params['knots'])} knots"
    else:
        details = ", ".join(f"{key} = {value}" for key, value in claim.params.items())
    inputs = "noise and disturbance" if claim.inputs == "both" else f"{claim.inputs} alone"
    summary = {
        "differentiator": f"order 2, d = {claim.d}, L = {claim.L}, alpha = {claim.alpha}",
        "storage": f"{claim.storage}, {details}",
        "claim": f"the gain from {inputs} to e{claim.output + 1} is at most {claim.gamma}",
        "verdict": f"{verdict.status} after {verdict.boxes} boxes: {_meaning(args, verdict)}",
    }
    if point is not None:
        summary["point"] = (
            f"{point.fails[0]} = {point.value:.6g} at e = ({point.e1}, {point.e2}), "
            f"noise = {point.noise}, disturbance = {point.disturbance}"
        )
    if verdict.estimate is not None:
        fields["gamma_hat"] = gamma_hat = verdict.estimate.gamma_hat
        summary["gamma_hat"] = f"{rounded_up(gamma_hat)} (searched, for this storage function)"
    if saved is not None:
        summary["certificate"] = saved
    report(args, fields, summary)
    return _EXIT_STATUS[verdict.status]


def _meaning(args: argparse.Namespace, verdict: Verdict) -> str:
    if verdict:
        return "V > 0 and J < 0 for every state and input"
    if verdict.counterexample is not None:
        return f"{verdict.counterexample.fails} fails for this storage function"
    if verdict.boxes == args.max_boxes:
        return "the budget ran out; raise --max-boxes, or claim a larger gamma"
    return "V or J is too near 0 somewhere for its sign to be told"
