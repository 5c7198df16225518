"""Bound the largest error for a given noise, motion and sampling rate."""

import argparse

from .. import _defaults
from .._errors import InputError
from .._rounding import rounded_down, rounded_up
from . import flags
from .design import add_limits
from .report import notice, report
from .signal_flags import design_row

EXAMPLE = "hdiff peak --d -1 --alpha 1.5,1.1 --L 2 --noise 0.01 --bound 4 --dt 0.01"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_differentiator(parser)
    parser.add_argument(
        "--design", metavar="FILE", help="a design file, with its dt, and its N and D if it has any"
    )
    parser.add_argument("--noise", type=float, metavar="N", help="the largest measurement error")
    add_limits(parser, required=False)
    flags.add_channels(parser, inputs=False)
    parser.add_argument(
        "--rtol", type=float, help="the gap to aim for (default 0.01; 0.15 where it is searched)"
    )
    parser.add_argument("--out", metavar="FILE.json", help="write the certificate (order 2)")
    parser.add_argument("--witness", metavar="FILE.csv", help="write the worst signal (needs a dt)")
    parser.add_argument(
        "--save-design",
        metavar="FILE",
        help="write the design with its bound, and with tracking logic that the bound covers",
    )
    flags.add_plot(parser, "the invariant set, the worst orbit and the worst noise")
    flags.add_json(parser)


def run(args: argparse.Namespace) -> int:
    usual = {"d": _defaults.DEGREE, "alpha": None, "L": 1.0, "order": None}
    given = {
        key: getattr(args, key) for key in usual if getattr(args, key) not in (usual[key], None)
    }
    if given and args.design is not None:
        raise InputError(
            "--design fixes the differentiator; leave out --d, --alpha, --L and --order"
        )
    from .._differentiator import Differentiator
    from .._peak.peak import peak_error
    from .._signals.design_file import Design

    design = Design(Differentiator(**given)) if args.design is None else Design.load(args.design)
    if args.witness and args.dt is None and design.dt is None:
        raise InputError("--witness writes samples, so it needs --dt")
    if args.out and design.order != 2:
        raise InputError("certificates cover order 2 only; leave out --out")
    options = {key: getattr(args, key) for key in ("dt", "quantum", "output", "rtol")}
    widen = args.save_design is not None
    peak = peak_error(design, args.noise, args.bound, **options, widen=widen, progress=True)
    design = peak.design
    if args.out and peak.certificate:
        peak.certificate.save(args.out)
    if args.witness:
        peak.save_witness(args.witness)
    if args.save_design:
        design.save(args.save_design)
    if args.plot:
        from .._plots.figure import new_figure, save_figure
        from .._plots.peak import plot_peak

        figure = new_figure(10.5, 4.6)
        plot_peak(peak, list(figure.subplot_mosaic("ab;ac").values()))
        save_figure(figure, args.plot)
    keys = "lower upper evidence floor gap rtol converged noise bound output"
    fields = {key: getattr(peak, key) for key in keys.split()}
    fields |= {"dt": design.dt, "order": design.order, "d": design.differentiator.d}
    time = "in continuous time" if design.dt is None else f"at dt = {design.dt:g}"
    summary = {
        **design_row(design),
        "inputs": f"|noise| <= {peak.noise:g}, |derivative {design.order}| <= {peak.bound:g}",
        "peak error": f"of derivative {peak.output}, {time}",
        "upper": f"{rounded_up(peak.upper, 6)} ({peak.evidence})",
        "lower": f"{rounded_down(peak.lower, 6)} (attained; the gap is {100 * peak.gap:.2g}%)",
    }
    if peak.floor is not None:
        summary["floor"] = f"{rounded_down(peak.floor, 6)} (no causal differentiator promises less)"
    if written := [path for path in (args.out, args.witness, args.save_design, args.plot) if path]:
        summary["written"] = ", ".join(written)
    report(args, fields | {"gains": design.gains}, summary)
    if not peak.converged:
        notice(f"the tolerance was not met: the gap is {peak.gap:.3g}. Both bounds hold")
    return 0
