"""Prove a bound on the gain, and stability (orders 2 and 3, or a system of your own)."""

import argparse

from .._errors import ConvergenceError, InputError
from . import flags
from .gain import save_value_function
from .report import notice
from .verify import add_budget, budget, report_verdict

EXAMPLE = "hdiff certify --d -0.5 --storage spline --out bound.json"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_differentiator(parser)
    flags.add_system(parser)
    flags.add_channels(parser)
    flags.add_storage(parser)
    flags.add_rtol(parser, "the tolerance of the fit; the proof adds a twentieth of it")
    parser.add_argument("--gamma", type=float, metavar="G", help="prove or refute this bound")
    parser.add_argument("--out", metavar="FILE.json", help="write the certificate, if proved")
    add_budget(parser)
    flags.add_plot(parser, "the value function on the sphere, at the searched gamma_hat")
    flags.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from .._certify import certify
    from .._estimate import estimate_gain

    problem = flags.differentiator(args), flags.storage(args)
    options = {"output": args.output, "inputs": args.inputs, "rtol": args.rtol, "progress": True}
    verdict = certify(*problem, gamma=args.gamma, **options | budget(args))
    if args.out is not None and verdict:
        verdict.certificate.save(args.out)
    elif args.out is not None:
        notice(f"{args.out} was not written, because the claim is {verdict.status}")
    status = report_verdict(args, verdict, args.out if verdict else None)
    if verdict.estimate is not None and not verdict.estimate.converged:
        notice("the fit stopped short of its tolerance, so a lower bound may be provable")
    if args.plot:
        try:
            estimate = verdict.estimate or estimate_gain(*problem, **options)
        except (InputError, ConvergenceError) as error:
            notice(f"{args.plot} was not written, as there is no gamma_hat to draw: {error}")
        else:
            save_value_function(estimate, args.plot)
    return status
