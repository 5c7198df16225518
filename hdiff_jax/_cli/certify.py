"""Prove a bound on the gain, and stability (orders 2 and 3, or a system of your own)."""

import argparse

import hdiff_jax as hd
from hdiff_jax._core.exceptions import ConvergenceError, InputError

from . import flags
from .report import figure_file, notice
from .verify import add_budget, report_verdict

EXAMPLE = "hdiff certify --d -0.5 --storage spline --out bound.json"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_problem(parser, "the tolerance of the fit; the proof adds a twentieth of it")
    parser.add_argument("--gamma", type=float, metavar="G", help="prove or refute this bound")
    parser.add_argument("--out", metavar="FILE.json", help="write the certificate, if proved")
    add_budget(parser)
    flags.add_results(parser, "the value function on the sphere, at the searched gamma_hat")


def run(args: argparse.Namespace) -> int:
    from hdiff_jax._proof.gain.certificate import check_order

    check_order(2 if args.order is None else args.order)
    problem = flags.problem(args)
    options = flags.given(args, "output", "inputs", "rtol")
    claim = options | flags.given(args, "gamma", "max_boxes", "workers")
    verdict = hd.certify(*problem, **claim, progress=True)
    if args.out is not None and verdict:
        verdict.certificate.save(args.out)
    elif args.out is not None:
        notice(f"{args.out} was not written, because the claim is {verdict.status}")
    status = report_verdict(args, verdict, args.out if verdict else None)
    if verdict.estimate is not None and not verdict.estimate.converged:
        notice("the fit stopped short of its tolerance, so a lower bound may be provable")
    if args.plot:
        try:
            estimate = verdict.estimate or hd.estimate_gain(*problem, **options, progress=True)
        except (InputError, ConvergenceError) as error:
            notice(f"{args.plot} was not written, as there is no gamma_hat to draw: {error}")
        else:
            with figure_file(args.plot) as figure:
                hd.plot_value_function(estimate, figure.subplots())
    return status
