"""Find the gains and the storage function with the least bound on the gain."""

import argparse

from . import flags, gain_report, report

EXAMPLE = "hdiff tune --storage spline --free gains --plot tune.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_differentiator(parser)
    flags.add_system(parser)
    flags.add_channels(parser)
    flags.add_storage(parser)
    group = parser.add_argument_group("tuning")
    group.add_argument(
        "--free",
        metavar="NAMES",
        help="what to tune, of L or gains, beta, a_tilde and storage; the flags above fix the "
        "rest and give the start (default: L,beta,a_tilde, or L with a fitted family; "
        "all params of a --system)",
    )
    group.add_argument(
        "--bounds",
        type=flags.numbers,
        metavar="LOW,HIGH",
        help="for L or for every gain, or one pair for each gain (default for gains: 0.1,10)",
    )
    group.add_argument(
        "--method",
        choices=("optax", "bisection"),
        default="optax",
        help="bisection is the paper's search, for --free L",
    )
    group.add_argument("--steps", type=int, help="optax steps (default: until none gains)")
    flags.add_rtol(parser, "how close a fitted family should come to its best bound")
    flags.add_plot(parser, "the tuning run and its result; with a spline, the paper's estimate too")
    flags.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from .._tuning.tune import tune

    result = tune(
        flags.differentiator(args),
        flags.storage(args),
        free="L" if args.free is None and args.method == "bisection" else args.free,
        bounds=flags.bounds(args, args.free),
        output=args.output,
        inputs=args.inputs,
        method=args.method,
        steps=args.steps,
        rtol=args.rtol,
        progress=True,
    )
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
    report.report(args, gain_report.estimate_fields(result) | fields, summary)
    if result.at_bound:
        report.notice(
            f"{', '.join(result.at_bound)} ended on a bound; wider --bounds may gain more"
        )
    if not result.converged:
        report.notice("tuning did not converge: gamma_hat is a bound, but a lower one may exist")
    if args.plot:
        from .._plots.figure import new_figure, save_figure
        from .._plots.gain import plot_tuning, plot_value_function
        from .._plots.scaling import plot_scaling

        figure = new_figure(11, 4.2)
        left, right = figure.subplots(1, 2)
        plot_tuning(result, left)
        if result.storage.name == "spline" and result.output is not None:
            plot_scaling(result, right, progress=True)
        else:
            plot_value_function(result, right)
        save_figure(figure, args.plot)
    return 0
