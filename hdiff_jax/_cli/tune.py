"""Find the gains and the storage function with the least bound on the gain."""

import argparse

import hdiff_jax as hd

from . import flags, gain_report
from .report import figure_file, notice, report

EXAMPLE = "hdiff tune --storage spline --free gains --plot tune.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_problem(parser)
    add = parser.add_argument_group("tuning").add_argument
    add(
        "--free",
        metavar="NAMES",
        help="what to tune, of L or gains, beta, a_tilde and storage; the flags above fix the "
        "rest and give the start (default: L,beta,a_tilde, or L with a fitted family; "
        "all params of a --system)",
    )
    flags.add_tuning(add)
    flags.add_results(parser, "the run and its result; with a spline, the paper's estimate too")


def run(args: argparse.Namespace) -> int:
    options = flags.given(args, "output", "inputs", "method", "steps", "rtol")
    options["free"] = "L" if args.free is None and args.method == "bisection" else args.free
    bounds = flags.bounds(args, args.free)
    result = hd.tune(*flags.problem(args), bounds=bounds, **options, progress=True)
    steps = len(result.history["gamma_hat"]) - 1
    fields = {"free": result.free, "at_bound": result.at_bound, "steps": steps}
    tuned = f"{', '.join(result.free)} in {steps} steps"
    if result.at_bound:
        tuned += f"; on a bound: {', '.join(result.at_bound)}"
    summary = {"tuned": tuned} | gain_report.estimate_rows(result)
    if result.storage.name == "lyapunov":
        summary["note"] = (
            "this minimises the paper's estimate, a loose bound, and may raise the true gain. "
            "To minimise the gain: hdiff tune --storage spline --free gains"
        )
    report(args, gain_report.estimate_fields(result) | fields, summary)
    if result.at_bound:
        notice(f"{', '.join(result.at_bound)} ended on a bound; wider --bounds may gain more")
    if not result.converged:
        notice("tuning did not converge: gamma_hat is a bound, but a lower one may exist")
    if args.plot:
        with figure_file(args.plot, 11, 4.2) as figure:
            left, right = figure.subplots(1, 2)
            hd.plot_tuning(result, left)
            if result.storage.name == "spline" and isinstance(result.system, hd.Differentiator):
                hd.plot_scaling(result, right, progress=True)
            else:
                hd.plot_value_function(result, right)
    return 0
