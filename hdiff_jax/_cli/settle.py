"""Prove stability and bound the time to reach zero, for sliding modes too."""

from __future__ import annotations

import argparse

import hdiff_jax as hd
from hdiff_jax._core.bounds import rounded_down

from . import flags
from .report import (
    Fields,
    Summary,
    attributes,
    differentiator_fields,
    differentiator_row,
    figure_file,
    listed,
    notice,
    report,
    written,
)
from .verify import add_budget

EXAMPLE = "hdiff settle --d -1 --alpha 1.5,1.1 --bound 1 --initial-error 0,1"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_differentiator(parser, output=False)
    add = parser.add_argument
    add("--design", metavar="FILE", help="a design file, in place of these; its dt plays no part")
    add("--system", metavar="FILE.py:NAME", help="your own System, in place of a differentiator")
    flags.add_param(add)
    bound = "the largest n-th derivative at d = -1, or input of weight 0 (default 0)"
    add("--bound", type=float, metavar="D", help=bound)
    start = "the start (default: all, for the constant c in T <= c*|e|^(-d))"
    add("--initial-error", type=flags.numbers, metavar="E1,E2,...", help=start)
    add("--rtol", type=float, help="the gap to aim for (default 0.01; 0.25 for three states)")
    add("--out", metavar="FILE.json", help="write the certificate")
    add("--witness", metavar="FILE.csv", help="write the slowest run, or one that does not settle")
    add_budget(parser)
    flags.add_results(parser, "the slowest run among the level sets of the Lyapunov function")


def _subject(args: argparse.Namespace) -> hd.System | hd.Differentiator | hd.Design:
    if args.system is not None:
        flags.refuse(args, "--system replaces the differentiator", "design")
        return flags.system(args).replace(**dict(args.param or ()))
    flags.refuse(args, "there is no --system to change", "param")
    if args.design is None:
        return flags.differentiator(args)
    flags.refuse(args, "--design fixes the differentiator", "d", "alpha", "L", "order")
    return hd.Design.load(args.design)


def _explain(design: hd.Design) -> None:
    """Say where the system that was analysed differs from what a design's user may expect."""
    if design.tracking or design.moving_start:
        notice("the time is that of the plain differentiator, without the design's logic to start")
    if design.filter_order:
        notice("the design has a filter, whose state comes first, before the errors")


def run(args: argparse.Namespace) -> int:
    subject = _subject(args)
    options = flags.given(args, "bound", "rtol", "max_boxes", "workers")
    try:
        settling = hd.settling_time(subject, args.initial_error, **options, progress=True)
    except hd.UnstableError as error:
        if args.witness:
            error.witness.save(args.witness)
            notice(f"{args.witness} holds a run that does not settle")
        raise
    if args.out:
        settling.certificate.save(args.out)
    if args.witness:
        settling.witness.save(args.witness)
    if args.plot:
        with figure_file(args.plot, 10.5, 4.6) as figure:
            hd.plot_settling(settling, list(figure.subplot_mosaic("ab;ac").values()))

    report(args, *_described(args, subject, settling))
    if isinstance(subject, hd.Design):
        _explain(subject)
    if not settling.converged:
        notice(f"the tolerance was not met: the gap is {settling.gap:.3g}. Both bounds hold")
    return 0


def _described(
    args: argparse.Namespace,
    subject: hd.System | hd.Differentiator | hd.Design,
    settling: hd.Settling,
) -> tuple[Fields, Summary]:
    claim = settling.certificate
    fields = attributes(settling, "lower upper evidence gap rtol converged bound")
    fields |= {
        "stable": True,
        "initial_error": settling.start,
        "worst_start": settling.witness.x[0],
    }
    if isinstance(subject, hd.System):
        fields |= {"order": subject.order, "d": subject.degree, "equations": claim.equations()}
        summary = claim.system_rows()
    else:
        differentiator = subject.differentiator if isinstance(subject, hd.Design) else subject
        fields |= differentiator_fields(differentiator)
        summary = differentiator_row(differentiator)
    summary["disturbance"] = f"at most {settling.bound:g}" if settling.bound else "none"
    unit = getattr(subject, "time_unit", None)
    time = f"in continuous time ({unit})" if unit else "in continuous time"
    if settling.start is None:
        summary["constant"] = f"c in T <= c*{claim.norm_power()}, {time}"
    else:
        summary["settling time"] = f"from ({listed(settling.start)}), {time}"
    lower = rounded_down(settling.lower, 6)
    summary |= {
        "upper": f"{settling.upper} ({settling.evidence})",
        "lower": f"{lower} (attained; the gap is {100 * settling.gap:.2g}%)",
        "stability": f"proved: {claim.stability}",
    }
    return fields, summary | written(args.out, args.witness, args.plot)
