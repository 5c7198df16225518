"""Bound the homogeneous L2 gain from noise and disturbance to error."""

import argparse
from typing import Any

from . import flags
from .gain_report import estimate_fields, estimate_rows
from .report import notice, report

EXAMPLE = "hdiff gain --d -0.5 --L 0.975 --storage spline"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_differentiator(parser)
    flags.add_system(parser)
    flags.add_channels(parser)
    flags.add_storage(parser)
    flags.add_rtol(parser, "how close a fitted family should come to its best bound")
    flags.add_plot(parser, "the value function on the sphere")
    flags.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from .._estimate import estimate_gain

    result = estimate_gain(
        flags.differentiator(args),
        flags.storage(args),
        output=args.output,
        inputs=args.inputs,
        rtol=args.rtol,
        progress=True,
    )
    report(args, estimate_fields(result), estimate_rows(result))
    if not result.converged:
        notice("the fit stopped short of --rtol: gamma_hat is a bound, but a lower one may exist")
    if args.plot:
        save_value_function(result, args.plot)
    return 0


def save_value_function(estimate: Any, path: str) -> None:
    """Draw the value function into a file."""
    from .._plots.figure import new_figure, save_figure
    from .._plots.gain import plot_value_function

    figure = new_figure()
    plot_value_function(estimate, figure.subplots())
    save_figure(figure, path)
