"""Turn a noise amplitude and a bound on the n-th derivative into gains and error bounds."""

import argparse

import hdiff_jax as hd
from hdiff_jax._core.bounds import rounded_up

from . import flags
from .report import design_fields, design_row, report, sampling, written

EXAMPLE = "hdiff design --noise 0.003 --bound 7 --dt 0.001 --objective peak --out design.json"


def _levels(text: str) -> float | tuple[float, ...]:
    try:
        return tuple(map(float, text.split(":"))) if ":" in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or LOW:HIGH, got {text!r}") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    noise = "the largest measurement error, or LOW:HIGH if it is only known to lie in a range"
    add("--noise", type=_levels, metavar="N", help=noise)
    flags.add_limits(parser, required=True)
    add("--d", type=float, help="degree (default -0.5; -0.2 above order 2; chosen for a range)")
    add("--order", type=int, help="n, from 2 to 5 (default 2)")
    objective = "the error bound to make least (default rms; peak for a range)"
    add("--objective", choices=("rms", "peak"), help=objective)
    start = "moving: the peak bound holds at any speed, after a start-up (default rest)"
    add("--start", choices=("rest", "moving"), help=start)
    add("--out", metavar="FILE", help="write the design here, as JSON")
    flags.add_results(parser)


def run(args: argparse.Namespace) -> int:
    options = flags.given(args, "d", "order", "dt", "objective", "quantum", "start")
    made = hd.design(args.noise, args.bound, **options, progress=True)
    summary, origin = design_row(made), made.origin
    if made.peak_bound is not None:
        bound, time = rounded_up(made.peak_bound, 6), sampling(made)
        summary["peak error bound"] = f"{bound} for derivative 1, {time} ({made.peak_evidence})"
    if made.moving_start is not None:
        summary["start"] = f"at any speed, from {made.moving_start.span:.9g} on"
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
            else f"{rounded_up(made.rms_bound, 6)} for derivative {made.order - 1}, in the long "
            f"run and in continuous time ({made.evidence})"
        )
    summary["time scale"] = f"{origin['time_scale']:.6g}"
    if args.out is not None:
        made.save(args.out)
    fields = design_fields(made) | {"bound_holds_for": "continuous time"}
    fields["bounded_from"] = made.moving_start and made.moving_start.span
    report(args, fields, summary | written(args.out))
    return 0
