"""Check a certificate: proved (exit status 0), refuted (1) or undecided (3)."""

from __future__ import annotations

import argparse
import dataclasses

import hdiff_jax as hd
from hdiff_jax._core.bounds import rounded_up

from . import flags
from .report import Fields, report

EXAMPLE = "hdiff verify bound.json"

_EXIT_STATUS = {"proved": 0, "refuted": 1, "undecided": 3}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE.json", help="a certificate, as --out writes it")
    add_budget(parser)
    flags.add_results(parser)


def add_budget(parser: argparse.ArgumentParser) -> None:
    """--max-boxes and --workers."""
    add = parser.add_argument
    budget = "default 1000000; ten times that at order 3 and for your own functions"
    add("--max-boxes", type=int, metavar="N", help=f"give up after this many boxes ({budget})")
    add("--workers", type=int, metavar="N", help="processes for a long proof (default: all cores)")


def run(args: argparse.Namespace) -> int:
    budget = flags.given(args, "max_boxes", "workers")
    return report_verdict(args, hd.verify(args.file, **budget, progress=True))


def report_verdict(args: argparse.Namespace, verdict: hd.Verdict, saved: str | None = None) -> int:
    """Print a verdict, and return its exit status. The claim is printed with all its digits."""
    claim, point = verdict.certificate, verdict.counterexample
    fields: Fields = {
        "status": verdict.status,
        "evidence": verdict.evidence,
        "kind": claim.kind,
        claim.bound_name: verdict.bound,
        f"claimed_{claim.bound_name}": claim.bound,
        "boxes": verdict.boxes,
        "counterexample": None if point is None else dataclasses.asdict(point),
        **claim.fields(),
    }
    summary = claim.rows()
    summary["verdict"] = f"{verdict.status} after {verdict.boxes} boxes: {_meaning(args, verdict)}"
    if claim.stability is not None:
        fields["stable"] = True if verdict else None
        if verdict:
            summary["stability"] = f"proved: {claim.stability}"
    if point is not None:
        summary["point"] = str(point)
    if verdict.estimate is not None:
        fields["gamma_hat"] = gamma_hat = verdict.estimate.gamma_hat
        summary["gamma_hat"] = f"{rounded_up(gamma_hat)} (searched, for this storage function)"
    if saved is not None:
        summary["certificate"] = saved
    report(args, fields, summary)
    return _EXIT_STATUS[verdict.status]


def _meaning(args: argparse.Namespace, verdict: hd.Verdict) -> str:
    claim = verdict.certificate
    if verdict:
        return claim.meaning
    if verdict.counterexample is not None:
        return f"{verdict.counterexample.fails} fails, so this certificate does not show the claim"
    if verdict.boxes == (args.max_boxes or claim.max_boxes):
        return "the budget ran out; raise --max-boxes, or claim a larger bound"
    return "somewhere an inequality is too close to tell, or a function may be undefined"
