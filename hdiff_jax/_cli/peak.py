"""Bound the largest error for a given noise, motion and sampling rate."""

from __future__ import annotations

import argparse

import hdiff_jax as hd
from hdiff_jax._core.bounds import rounded_down, rounded_up
from hdiff_jax._core.exceptions import InputError

from . import flags
from .report import (
    Fields,
    Summary,
    attributes,
    design_row,
    figure_file,
    notice,
    report,
    sampling,
    written,
)

EXAMPLE = "hdiff peak --d -1 --alpha 1.5,1.1 --L 2 --noise 0.01 --bound 4 --dt 0.01"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_differentiator(parser)
    add = parser.add_argument
    add("--design", metavar="FILE", help="a design file, with its dt, and any N and D that it has")
    add("--noise", type=float, metavar="N", help="the largest measurement error")
    flags.add_limits(parser, required=False)
    add("--rtol", type=float, help="the gap to aim for (default 0.01; 0.15 for a set at order 3)")
    start = "moving: bound the error from any speed too, after a start-up (default: the design's)"
    add("--start", choices=("rest", "moving"), help=start)
    add("--out", metavar="FILE.json", help="write the certificate (order 2; order 3 with a dt)")
    add("--witness", metavar="FILE.csv", help="write the worst signal (needs a dt)")
    covered = "write the design with its bound, and with tracking logic that the bound covers"
    add("--save-design", metavar="FILE", help=covered)
    flags.add_results(parser, "the invariant set, the worst orbit and the worst noise")


def run(args: argparse.Namespace) -> int:
    if args.design is None:
        design = hd.Design(flags.differentiator(args))
    else:
        flags.refuse(args, "--design fixes the differentiator", "d", "alpha", "L", "order")
        design = hd.Design.load(args.design)
    if args.witness and args.dt is None and design.dt is None:
        raise InputError("--witness writes samples, so it needs --dt")
    options = flags.given(args, "noise", "bound", "dt", "quantum", "output", "rtol", "start")
    options |= {"widen": args.save_design is not None, "prove": args.out is not None}
    peak = hd.peak_error(design, **options, progress=True)
    design = peak.design
    if args.out and peak.certificate:
        peak.certificate.save(args.out)
    if args.witness:
        peak.witness.save(args.witness)
    if args.save_design:
        design.save(args.save_design)
        if peak.output < design.order - 1:
            notice("a design stores the peak of its last derivative only, and so not this one")
    if args.plot:
        with figure_file(args.plot, 10.5, 4.6) as figure:
            hd.plot_peak(peak, list(figure.subplot_mosaic("ab;ac").values()))
    files = written(args.out, args.witness, args.save_design, args.plot)
    report(args, _fields(peak), _summary(peak) | files)
    if not peak.converged:
        notice(f"the tolerance was not met: the gap is {peak.gap:.3g}. Both bounds hold")
    return 0


def _fields(peak: hd.Peak) -> Fields:
    design = peak.design
    return {
        **attributes(peak, "lower upper evidence floor gap rtol converged noise bound output"),
        "dt": design.dt,
        "order": design.order,
        "d": design.differentiator.d,
        "bounded_from": design.moving_start and design.moving_start.span,
        "exact_floor": peak.exact_floor,
        "gains": design.gains,
    }


def _summary(peak: hd.Peak) -> Summary:
    design = peak.design
    summary = {
        **design_row(design),
        "inputs": f"|noise| <= {peak.noise:g}, |derivative {design.order}| <= {peak.bound:g}",
        "peak error": f"of derivative {peak.output}, {sampling(design)}",
        "upper": f"{rounded_up(peak.upper, 6)} ({peak.evidence})",
        "lower": f"{rounded_down(peak.lower, 6)} (attained; the gap is {100 * peak.gap:.2g}%)",
    }
    if design.moving_start:
        summary["start"] = f"at any speed, from {design.moving_start.span:.9g} on"
    if peak.floor is not None:
        summary["floor"] = f"{rounded_down(peak.floor, 6)} (no causal differentiator promises less)"
    if peak.exact_floor is not None:
        meaning = "in continuous time, none that is exact without noise promises less"
        summary["exact floor"] = f"{rounded_down(peak.exact_floor, 6)} ({meaning})"
    return summary
