"""Differentiate columns of a table causally, with a design or with gains fitted to them."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import hdiff_jax as hd
from hdiff_jax._core import defaults
from hdiff_jax._core.exceptions import InputError

from . import flags, table_flags
from .report import Fields, Summary, design_fields, design_row, figure_file, notice, report, written

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

EXAMPLE = "hdiff diff log.csv --column angle --auto --out rates.csv --save-design design.json"

# The flags that only a fit uses, and those that only a causal differentiator uses.
_FIT = ("d", "fit_d", "order", "filter_order")
_CAUSAL = ("design", "save_design", "d", "fit_d", "auto", "filter_order", "known", "method")


class _Result(NamedTuple):
    """One column, differentiated. The offline smoother has no design."""

    design: hd.Design | None
    estimates: tuple[np.ndarray, ...]
    fields: Fields
    summary: Summary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    table_flags.add_table(parser)
    add = parser.add_argument
    add("--out", metavar="FILE", help="write the time and the estimates, as CSV")
    add("--design", metavar="FILE", help="a design file; without one, gains are fitted")
    offline = "use a smoothing spline: more accurate, but not causal, as it sees later samples"
    add("--offline", action="store_true", help=offline)
    flags.add_step(parser)
    flags.add_results(parser, "the signals and their derivatives")

    fit = parser.add_argument_group("fit")
    order = fit.add_mutually_exclusive_group()
    degree = fit.add_mutually_exclusive_group()
    # A switch that is None by default counts as not given.
    auto = "choose the order, the degree and the filtering"
    order.add_argument("--auto", action="store_true", default=None, help=auto)
    order.add_argument("--order", type=int, metavar="N", help="give N - 1 derivatives (default 2)")
    degree.add_argument("--d", type=float, help=f"degree (default {defaults.DEGREE})")
    degree.add_argument("--fit-d", action="store_true", default=None, help="fit the degree too")
    fit.add_argument(
        "--filter-order", type=int, metavar="M", help="M more states against hum and vibration"
    )
    fit.add_argument("--save-design", metavar="FILE", help="write the design here, as JSON")


def run(args: argparse.Namespace) -> int:
    _check_flags(args)
    from hdiff_jax._signals.design.design import as_design

    design = None
    if args.design is not None:
        design = as_design(hd.Design.load(args.design), args.method, args.period)
    recordings = table_flags.read(args)
    results = []
    for data in recordings:
        with _about(f"{data.name!r}: " if len(recordings) > 1 else ""):
            results.append(_differentiated(args, data, design))

    if args.out is not None:
        hd.save_estimates(args.out, recordings, [r.estimates for r in results], progress=True)
    if args.save_design is not None and results[0].design:
        results[0].design.save(args.save_design)
    if args.plot is not None:
        with figure_file(args.plot) as figure:
            _draw(figure, recordings, results, args.offline)

    fields = table_flags.table_fields(recordings) | {"causal": not args.offline}
    fields |= results[0].fields | {"signals": [result.fields for result in results]}
    summary = table_flags.table_rows(recordings) | _column_rows(recordings, results)
    summary["written"] = "nothing; --out FILE writes the estimates"
    report(args, fields, summary | written(args.out, args.save_design, args.plot))
    return 0


@contextmanager
def _about(label: str) -> Iterator[None]:
    """Put the ``label`` of a column before the errors and warnings that concern it."""
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        try:
            yield
        except InputError as error:
            raise InputError(f"{label}{error}") from None
        finally:
            # The fit and the run check some things alike, and the user hears each once.
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                notice(f"warning: {label}{message}")


def _column_rows(recordings: list[hd.Recording], results: list[_Result]) -> Summary:
    """The summary of each column. Several are told apart by numbers before their labels."""
    if len(results) == 1:
        return results[0].summary
    summary: Summary = {}
    for i, (data, result) in enumerate(zip(recordings, results, strict=True), start=1):
        rows = {"column": repr(data.name)} | result.summary
        summary |= {f"{i}: {label}": row for label, row in rows.items()}
    return summary


def _check_flags(args: argparse.Namespace) -> None:
    if args.offline:
        flags.refuse(args, "--offline runs no differentiator", *_CAUSAL)
    if args.design is not None:
        flags.refuse(args, "--design fixes the differentiator", *_FIT, "auto")
    if args.offline and args.order not in (None, 2, 3):
        raise InputError("--offline gives one or two derivatives: --order is 2 or 3")
    if args.save_design is not None and args.design is None and len(args.column or ()) > 1:
        raise InputError("a design file is for one signal; with --save-design give one --column")


def _differentiated(
    args: argparse.Namespace, data: hd.Recording, design: hd.Design | None
) -> _Result:
    import numpy as np

    from hdiff_jax._signals.fitting.checks import check_reference

    x = data.values
    times = data.t if data.dt is None else data.dt
    options = flags.given(args, "period")
    options |= {"known": data.known, "time_unit": data.time_unit, "progress": True}
    fitted = design is None and not args.offline
    if fitted:
        choices = flags.given(args, "method", *_FIT)
        choices |= {"order": "auto"} if args.auto else {}
        design = hd.fit(x, times, reference=data.reference, **choices, **options)
    elif data.reference is not None:
        check_reference(x, times, data.reference, design.period if design else args.period)
    count = (design.order if design else args.order or 2) - 1
    options |= {"derivatives": count, "offline": args.offline}
    estimates = hd.differentiate(x, times, design, **options)

    fields: Fields = {"column": data.name, "missing": int(np.isnan(x).sum())}
    if design is None:
        summary = {"smoother": "a cubic spline. NOT CAUSAL: each estimate uses later samples too"}
    else:
        fields |= design_fields(design) | {"uneven": design.uneven and design.uneven._asdict()}
        summary = design_row(design) | (_fit_rows(design) if fitted else {})
    if not fitted and data.reference is not None and not np.isnan(data.reference).all():
        fields["rms_error"] = np.sqrt(np.nanmean((estimates[1] - data.reference) ** 2))
        summary["RMS error"] = f"{fields['rms_error']:.4g} from the reference, start-up included"
    return _Result(design, estimates, fields, summary)


def _fit_rows(design: hd.Design) -> Summary:
    """What the fit has chosen, and how well it does."""
    origin = design.origin
    rows = {}
    if "target" not in origin:
        return {}
    if "tried" in origin:
        rows["chosen from"] = "; ".join(
            f"order {one['order']}"
            + f" with filtering order {one['filter_order']}" * bool(one["filter_order"])
            + f": {one['rms_from_target']:.4g}"
            for one in origin["tried"]
        )
    if design.uneven is not None and origin.get("uneven_steps"):
        rate = design.uneven.rate
        rows["uneven steps"] = f"while they last, a Kalman filter of bandwidth {rate:.4g} runs"
    lag = origin["lag"]
    return rows | {
        "fitted to": f"the {origin['target']} on {origin['samples']} samples; derivative 1 is "
        f"{origin['rms_from_target']:.4g} RMS from it",
        "noise": f"{origin['noise_rms']:.3g} RMS; the estimate is "
        f"{origin['rms_from_samples']:.3g} RMS from the samples",
        "lag": "not measurable, as derivative 1 varies less than its error"
        if lag is None
        else f"{lag:.3g} in derivative 1, or {lag / (design.dt or 1):.1f} steps",
    }


def _draw(
    figure: Figure, recordings: list[hd.Recording], results: list[_Result], offline: bool
) -> None:
    count = sum(len(result.estimates) for result in results)
    figure.set_size_inches(8, 1 + 1.8 * count)
    panels = iter(figure.subplots(count, sharex=True))
    for data, result in zip(recordings, results, strict=True):
        unit = f" in {data.time_unit}" if data.time_unit else ""
        hd.plot_signal(
            data.t,
            data.values,
            result.estimates,
            reference=data.reference,
            name=data.name,
            time_name=f"{data.time_name}, from the first row{unit}" * (data is recordings[-1]),
            label="offline estimate (not causal)" if offline else "estimate",
            ax=[next(panels) for _ in result.estimates],
        )
