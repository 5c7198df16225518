"""Differentiate a column of a table causally, with a design or with gains fitted to it."""

import argparse
from typing import Any

from .. import _defaults
from .._errors import InputError
from .._files import check_writable
from . import flags
from .report import report
from .signal_flags import add_step, design_fields, design_row, warnings_as_notices

_TABLE = ("time", "column", "dt", "reference", "decimal", "encoding", "time_format")
_FIT = ("d", "fit_d", "order")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a text table, such as CSV")
    parser.add_argument("--out", metavar="FILE", help="write the time and the estimates, as CSV")
    parser.add_argument(
        "--design", metavar="FILE", help="a design file; without one, gains are fitted"
    )
    add_step(parser)
    flags.add_plot(parser, "the signal and its derivatives")
    flags.add_json(parser)

    table = parser.add_argument_group("table", "COL is a column's name, or its number from 1")
    table.add_argument("--time", metavar="COL", help="times: numbers or timestamps")
    table.add_argument("--dt", type=float, help="the time between rows, in place of --time")
    table.add_argument("--column", metavar="COL", help="the signal")
    table.add_argument("--reference", metavar="COL", help="its true derivative, to fit and compare")
    table.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    table.add_argument("--encoding", help="a legacy code page, such as cp1251")
    table.add_argument("--time-format", metavar="FORMAT", help="such as '%%d/%%m/%%Y %%H:%%M'")

    fit = parser.add_argument_group("fit")
    degree = fit.add_mutually_exclusive_group()
    degree.add_argument("--d", type=float, help=f"degree (default {_defaults.DEGREE})")
    degree.add_argument("--fit-d", action="store_true", default=None, help="fit the degree too")
    fit.add_argument("--order", type=int, metavar="N", help="give N - 1 derivatives (default 2)")
    fit.add_argument("--save-design", metavar="FILE", help="write the design here, as JSON")


def run(args: argparse.Namespace) -> int:
    fitting = {key: getattr(args, key) for key in _FIT if getattr(args, key) is not None}
    if fitting and args.design is not None:
        raise InputError("--design fixes the differentiator; leave out --d, --fit-d and --order")
    _check_outputs(args)
    import numpy as np

    from .._design.differentiate import differentiate
    from .._design.fit import fit
    from .._signals.design_file import Design
    from .._tables.recording import read_recording

    options = {"method": args.method, "period": args.period, "progress": True}
    with warnings_as_notices():
        design = None if args.design is None else Design.load(args.design)
        data = read_recording(args.file, progress=True, **{k: getattr(args, k) for k in _TABLE})
        times = data.t if args.dt is None else args.dt
        if design is None:
            design = fit(data.values, times, reference=data.reference, **fitting, **options)
        count = design.differentiator.order - 1
        estimates = differentiate(data.values, times, design, derivatives=count, **options)

    rows, missing = len(data.t), int(np.isnan(data.values).sum())
    fields = {"rows": rows, "missing": missing, "column": data.name, **design_fields(design)}
    clock = f"against {data.time_name!r}" if args.dt is None else f"at dt = {args.dt:g}"
    summary = {"signal": f"{data.name!r} {clock}, {rows} rows", **design_row(design)}
    if "target" in design.origin and args.design is None:
        summary["fitted to"] = (
            f"the {design.origin['target']} on {design.origin['samples']} samples; derivative 1 "
            f"is {design.origin['rms_from_target']:.4g} RMS from it"
        )
    elif data.reference is not None and not np.isnan(data.reference).all():
        fields["rms_error"] = np.sqrt(np.nanmean((estimates[1] - data.reference) ** 2))
        summary["RMS error"] = f"{fields['rms_error']:.4g} from the reference, start-up included"
    if args.out is not None:
        data.save(args.out, estimates, progress=True)
    if args.save_design is not None:
        design.save(args.save_design)
    if args.plot is not None:
        _draw(args.plot, data, estimates)
    summary["written"] = ", ".join(_outputs(args)) or "nothing; --out FILE writes the estimates"
    report(args, fields, summary)
    return 0


def _outputs(args: argparse.Namespace) -> list[str]:
    return [path for path in (args.out, args.save_design, args.plot) if path is not None]


def _check_outputs(args: argparse.Namespace) -> None:
    outputs = _outputs(args)
    for i, path in enumerate(outputs):
        check_writable(path, args.file, args.design, *outputs[:i])
    if args.plot is not None:
        from .._plots.figure import check_picture

        check_picture(args.plot)


def _draw(path: str, data: Any, estimates: Any) -> None:
    from .._plots.figure import new_figure, save_figure
    from .._plots.signals import plot_signal

    figure = new_figure(8, 1 + 1.8 * len(estimates))
    plot_signal(
        data.t,
        data.values,
        estimates,
        reference=data.reference,
        name=data.name,
        time_name=f"{data.time_name}, from the first row",
        ax=figure.subplots(len(estimates), sharex=True),
    )
    save_figure(figure, path)
