"""Turn a noise amplitude and a bound on the n-th derivative into gains and an error bound."""

import argparse

from .._files import check_writable
from .._rounding import rounded_up
from . import flags
from .report import report
from .signal_flags import design_fields, design_row, warnings_as_notices


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--noise", type=float, required=True, metavar="N", help="the largest measurement error"
    )
    parser.add_argument(
        "--bound",
        type=float,
        required=True,
        metavar="D",
        help="the largest n-th derivative of the signal; at order 2, its acceleration",
    )
    parser.add_argument("--d", type=float, help="degree (default -0.5, and -0.2 above order 2)")
    parser.add_argument("--order", type=int, default=2, help="n, from 2 to 5 (default 2)")
    parser.add_argument("--dt", type=float, help="the time between samples")
    parser.add_argument("--out", metavar="FILE", help="write the design here, as JSON")
    flags.add_json(parser)


def run(args: argparse.Namespace) -> int:
    if args.out is not None:
        check_writable(args.out)
    from .._design.design import design

    with warnings_as_notices():
        made = design(args.noise, args.bound, d=args.d, order=args.order, dt=args.dt, progress=True)
    summary = design_row(made)
    summary["RMS error bound"] = (
        "none"
        if made.rms_bound is None
        else f"{rounded_up(made.rms_bound, 6)} for derivative {args.order - 1}, in the long run "
        f"and in continuous time ({made.evidence})"
    )
    summary["time scale"] = f"{made.origin['time_scale']:.6g}"
    if args.out is not None:
        made.save(args.out)
        summary["written"] = args.out
    report(args, design_fields(made) | {"bound_holds_for": "continuous time"}, summary)
    return 0
