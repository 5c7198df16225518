"""Pin the true gain between a worst-case input and a storage function."""

import argparse

from .._rounding import rounded_down, rounded_up
from . import flags, gain_report, report

EXAMPLE = "hdiff bracket --d -0.5 --L 0.975 --witness input.csv --plot bracket.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_differentiator(parser)
    flags.add_system(parser)
    flags.add_channels(parser, inputs=False)
    flags.add_storage(parser, default="spline")
    flags.add_rtol(parser, "refine until upper/lower is at most 1 + RTOL")
    parser.add_argument("--witness", metavar="FILE.csv", help="write one period of the input")
    flags.add_plot(parser, "the input, its response and the storage function")
    flags.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from .._bracket import bracket

    system = flags.differentiator(args)
    found = bracket(system, flags.storage(args), output=args.output, rtol=args.rtol, progress=True)
    witness, estimate = found.witness, found.estimate
    if args.witness:
        witness.save(args.witness)
    fields = {
        "lower": found.lower,
        "upper": found.upper,
        "gap": found.gap,
        "rtol": found.rtol,
        "converged": found.converged,
        "evidence": {"lower": witness.evidence, "upper": estimate.evidence},
        **gain_report.system_fields(estimate),
        "storage": estimate.storage.name,
        **estimate.details,
        "period": witness.period,
    }
    verdict = "within" if found.converged else "NOT within"
    summary = {
        **gain_report.problem_rows(estimate),
        "lower": f"{rounded_down(found.lower)} ({witness.evidence} by a periodic input)",
        "upper": f"{rounded_up(found.upper)} ({estimate.evidence})",
        "gap": f"{100 * found.gap:.3g}%, {verdict} the tolerance of {100 * found.rtol:g}%",
    }
    report.report(args, fields, summary)
    if not found.converged:
        report.notice(f"the tolerance was not met: the gap is {found.gap:.3g}. Both bounds hold")
    if args.plot:
        from .._plots.figure import new_figure, save_figure
        from .._plots.gain import plot_level_sets
        from .._plots.witness import plot_witness

        figure = new_figure(10.5, 5)
        axes = figure.subplot_mosaic("ac;bc")
        plot_witness(found, [axes["a"], axes["b"]])
        plot_level_sets(found, axes["c"])
        save_figure(figure, args.plot)
    return 0
