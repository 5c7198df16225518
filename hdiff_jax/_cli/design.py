"""Turn a noise amplitude and a bound on the n-th derivative into gains and error bounds."""

import argparse

from .._rounding import rounded_up
from . import flags
from .report import report
from .signal_flags import design_fields, design_row

EXAMPLE = "hdiff design --noise 0.003 --bound 7 --dt 0.001 --objective peak --out design.json"


def _levels(text: str) -> float | tuple[float, ...]:
    try:
        return tuple(map(float, text.split(":"))) if ":" in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or LOW:HIGH, got {text!r}") from None


def add_limits(parser: argparse.ArgumentParser, required: bool) -> None:
    """--quantum, --bound and --dt."""
    parser.add_argument(
        "--quantum", type=float, metavar="Q", help="the step of rounding; Q/2 is added to the noise"
    )
    parser.add_argument(
        "--bound",
        type=float,
        required=required,
        metavar="D",
        help="the largest n-th derivative of the signal; at order 2, its acceleration",
    )
    parser.add_argument("--dt", type=float, help="the time between samples")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--noise",
        type=_levels,
        metavar="N",
        help="the largest measurement error, or LOW:HIGH if it is only known to lie in a range",
    )
    add_limits(parser, required=True)
    parser.add_argument(
        "--d", type=float, help="degree (default -0.5; -0.2 above order 2; chosen for a range)"
    )
    parser.add_argument("--order", type=int, default=2, help="n, from 2 to 5 (default 2)")
    parser.add_argument(
        "--objective",
        choices=("rms", "peak"),
        help="the error bound to make least (default rms; peak for a range)",
    )
    parser.add_argument("--out", metavar="FILE", help="write the design here, as JSON")
    flags.add_json(parser)


def run(args: argparse.Namespace) -> int:
    from .._design.design import design

    options = {key: getattr(args, key) for key in ("d", "order", "dt", "objective", "quantum")}
    made = design(args.noise, args.bound, **options, progress=True)
    summary, origin = design_row(made), made.origin
    if made.peak_bound is not None:
        time = "in continuous time" if made.dt is None else f"at dt = {made.dt:g}"
        summary["peak error bound"] = (
            f"{rounded_up(made.peak_bound, 6)} for derivative 1, {time} ({made.peak_evidence})"
        )
    if "worst_ratio" in origin:
        noises = dict.fromkeys(f"{origin[key]:g}" for key in ("lowest_noise", "noise"))
        summary["worst ratio"] = (
            f"about {origin['worst_ratio']:.2f} times the least possible peak, for noise of "
            + " to ".join(noises)
        )
    else:
        summary["RMS error bound"] = (
            "none"
            if made.rms_bound is None
            else f"{rounded_up(made.rms_bound, 6)} for derivative {args.order - 1}, in the long "
            f"run and in continuous time ({made.evidence})"
        )
    summary["time scale"] = f"{origin['time_scale']:.6g}"
    if args.out is not None:
        made.save(args.out)
        summary["written"] = args.out
    report(args, design_fields(made) | {"bound_holds_for": "continuous time"}, summary)
    return 0
