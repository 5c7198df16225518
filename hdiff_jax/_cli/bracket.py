"""Pin the true gain between a worst-case input and a storage function."""

import argparse

import hdiff_jax as hd
from hdiff_jax._core.bounds import rounded_down, rounded_up

from . import flags
from .gain_report import problem_rows, search_note, system_fields
from .report import attributes, figure_file, notice, report

EXAMPLE = "hdiff bracket --d -0.5 --L 0.975 --witness input.csv --plot bracket.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_problem(parser, "refine until upper/lower is at most 1 + RTOL", bracket=True)
    parser.add_argument("--witness", metavar="FILE.csv", help="write one period of the input")
    flags.add_results(parser, "the input, its response and the storage function")


def run(args: argparse.Namespace) -> int:
    found = hd.bracket(*flags.problem(args), **flags.given(args, "output", "rtol"), progress=True)
    witness, estimate = found.witness, found.estimate
    if args.witness:
        witness.save(args.witness)
    fields = {
        **attributes(found, "lower upper gap rtol converged"),
        "evidence": {"lower": witness.evidence, "upper": estimate.evidence},
        **system_fields(estimate),
        "storage": estimate.storage.name,
        **estimate.details,
        "period": witness.period,
    }
    verdict = "within" if found.converged else "NOT within"
    summary = {
        **problem_rows(estimate),
        "lower": f"{rounded_down(found.lower)} ({witness.evidence} by a periodic input)",
        "upper": f"{rounded_up(found.upper)} ({estimate.evidence})",
        "gap": f"{100 * found.gap:.3g}%, {verdict} the tolerance of {100 * found.rtol:g}%",
    }
    report(args, fields, summary | search_note(estimate))
    if not found.converged:
        notice(f"the tolerance was not met: the gap is {found.gap:.3g}. Both bounds hold")
    if args.plot:
        with figure_file(args.plot, 10.5, 5) as figure:
            axes = figure.subplot_mosaic("ac;bc")
            hd.plot_witness(found, [axes["a"], axes["b"]])
            hd.plot_level_sets(found, axes["c"])
    return 0
