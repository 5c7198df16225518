"""Bound the homogeneous L2 gain from noise and disturbance to error."""

import argparse

import hdiff_jax as hd

from . import flags
from .gain_report import estimate_fields, estimate_rows
from .report import figure_file, notice, report

EXAMPLE = "hdiff gain --d -0.5 --L 0.975 --storage spline"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_problem(parser)
    flags.add_results(parser, "the value function on the sphere")


def run(args: argparse.Namespace) -> int:
    options = flags.given(args, "output", "inputs", "rtol")
    result = hd.estimate_gain(*flags.problem(args), **options, progress=True)
    report(args, estimate_fields(result), estimate_rows(result))
    if not result.converged:
        notice("the fit stopped short of --rtol: gamma_hat is a bound, but a lower one may exist")
    if args.plot:
        with figure_file(args.plot) as figure:
            hd.plot_value_function(result, figure.subplots())
    return 0
