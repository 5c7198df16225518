"""Bound the gain over a grid of parameters, on all cores, devices and machines."""

import argparse
import collections
import math
import sys
from typing import Any, NamedTuple

from .. import _defaults
from .._cache import compile_quickly
from .._errors import InputError
from .._rounding import rounded_up
from .._sweep.size import checked_size
from . import flags
from .report import notice, report

EXAMPLE = "hdiff sweep --d=-0.9:0:4 --L 0.3:2:20 --out sweep.csv --plot sweep.png"

_FORMS = "a number, a list such as 1,2,5, or a range START:STOP:COUNT or START:STOP:COUNT:log"
_ALPHAS = [f"alpha{i}" for i in range(1, 5)]
# Up to this many points, searched or tuned, a quick compilation saves more than it costs.
_FEW_POINTS, _FEW_TUNED = 2000, 20


class _Range(NamedTuple):
    start: float
    stop: float
    points: int
    log: bool


def _range(text: str) -> _Range:
    words = [word.strip() for word in text.split(":")]
    log = words[3:] == ["log"]
    try:
        start, stop, count = [*words * 2, "1"] if len(words) == 1 else words[: len(words) - log]
        found = _Range(float(start), float(stop), int(count), log)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected {_FORMS}; got {text!r}") from None
    if not math.isfinite(found.stop - found.start):
        raise argparse.ArgumentTypeError(f"the values must be finite; got {text!r}")
    if found.points < 1 + (found.start != found.stop):
        raise argparse.ArgumentTypeError(f"COUNT includes both ends, so {text!r} needs 2 or more")
    if log and (min(found.start, found.stop) <= 0 <= max(found.start, found.stop)):
        raise argparse.ArgumentTypeError(f"a logarithmic range cannot reach 0; got {text!r}")
    return found


def _ranges(text: str) -> list[_Range]:
    return [_range(part) for part in text.split(",")]


def _named(text: str) -> tuple[str, list[_Range]]:
    name, _, values = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUES, such as c=1:2:5; got {text!r}")
    return name, _ranges(values)


def _values(ranges: list[_Range]) -> Any:
    """One number, or an axis. Fourteen digits give -0.7 where a step gives -0.7000000000000001."""
    import numpy as np

    parts = []
    for start, stop, count, log in ranges:
        if log:
            part = np.fromiter((f"{x:.14g}" for x in np.geomspace(start, stop, count)), float)
        else:
            part = np.linspace(start, stop, count)
            decimals = 13 - math.floor(math.log10(max(abs(start), abs(stop)) or 1))
            # Only up to 10²² is a power of ten exact. Adding 0 turns -0 into 0.
            part = part.round(decimals) + 0.0 if 0 <= decimals <= 22 else part
        part[[0, -1]] = start, stop
        parts.append(part)
    values = np.concatenate(parts)
    return values if len(values) > 1 else values[0]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("parameters", f"VALUES is {_FORMS}.")
    swept: Any = {"type": _ranges, "metavar": "VALUES"}
    group.add_argument("--d", **swept, help=f"degree (default {_defaults.DEGREE})")
    group.add_argument("--L", **swept, help="gain scaling (default 1)")
    group.add_argument("--order", type=int, metavar="N", help="order, with its default gains")
    group.add_argument(
        "--alpha", type=_ranges, metavar="A1,A2,...", help="all unscaled gains: numbers or ranges"
    )
    for name in _ALPHAS:
        hint = "one unscaled gain; also --alpha2 to --alpha4"
        group.add_argument(
            f"--{name}", **swept, help=hint if name == "alpha1" else argparse.SUPPRESS
        )
    flags.add_family(group)
    group.add_argument("--beta", **swept, help="beta of the lyapunov family (default 1)")
    group.add_argument("--a-tilde", **swept, help="its scaling (default M + 1 at each point)")
    group.add_argument(
        "--param",
        type=_named,
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="a scalar parameter of your own family or --system; may be repeated",
    )
    flags.add_system(parser, params=False)
    flags.add_channels(parser)

    group = parser.add_argument_group("tuning at each point")
    group.add_argument(
        "--tune",
        nargs="?",
        const=True,
        default=False,
        metavar="NAMES",
        help="what to tune, as --free in hdiff tune and with its default",
    )
    same = "as in hdiff tune"
    group.add_argument("--bounds", type=flags.numbers, metavar="LOW,HIGH", help=same)
    group.add_argument("--method", choices=("optax", "bisection"), default="optax", help=same)
    group.add_argument("--steps", type=int, help=same)
    flags.add_rtol(parser, "how close a fitted family should come to its best bound")

    parser.add_argument(
        "--out",
        metavar="FILE.csv",
        help="write the table here and not to stdout; the same command then resumes",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace another sweep or file at --out"
    )
    flags.add_plot(parser, "curves or a heat map, with the optimum")
    parser.add_argument(
        "--plot-kind", choices=("curves", "map"), help="default: curves, if there are ten or fewer"
    )
    flags.add_json(parser)

    group = parser.add_argument_group(
        "machines", "Under srun or mpirun the processes find each other without flags."
    )
    group.add_argument(
        "--workers", type=int, metavar="N", help="the most cores or devices to use (default: all)"
    )
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--processes", type=int, metavar="N", help="how many share the sweep")
    group.add_argument("--process-id", type=int, metavar="I", help="this one, from 0 to N - 1")


def _grid(args: argparse.Namespace) -> dict[str, list[_Range]]:
    """The parameters that the flags give, once each and in the order of the table's columns."""
    names = ["d", "L", *_ALPHAS, "beta", "a_tilde"]
    given = [(name, getattr(args, name)) for name in names if getattr(args, name) is not None]
    given += [(f"alpha{i}", [part]) for i, part in enumerate(args.alpha or (), start=1)]
    grid: dict[str, list[_Range]] = {}
    for name, ranges in sorted(given + args.param, key=lambda x: [*names, x[0]].index(x[0])):
        if grid.setdefault(name, ranges) is not ranges:
            raise InputError(f"{name} is given twice; give it once")
    counts = [sum(part.points for part in ranges) for ranges in grid.values()]
    few = checked_size(counts, bool(args.tune)) <= (_FEW_TUNED if args.tune else _FEW_POINTS)
    if few and "jax" not in sys.modules:
        compile_quickly()
    if args.plot and sum(count > 1 for count in counts) < 1 + (args.plot_kind == "map"):
        raise InputError("--plot needs a parameter with several values, and a map needs two")
    if args.plot_kind and not args.plot:
        raise InputError("--plot-kind needs --plot FILE")
    return grid


def _subjects(args: argparse.Namespace, leads: bool) -> tuple[Any, Any]:
    """The differentiator and the storage function from which the grid varies."""
    from .._differentiator import Differentiator
    from .._files import check_picture, check_writable
    from .._storage.base import Storage

    if leads and args.out is not None:
        check_writable(args.out)
    if leads and args.plot is not None:
        check_picture(args.plot, args.out)
    storage = flags.load(args.storage, Storage) if ":" in (args.storage or "") else args.storage
    if args.system is not None:
        return flags.system(args, (None, None)), storage
    flags.check_order(args)
    if args.alpha is not None and len(args.alpha) < 2:
        raise InputError("--alpha takes one gain for each state; to sweep one, use --alpha1")
    return Differentiator(alpha=args.alpha and [1.0] * len(args.alpha), order=args.order), storage


def run(args: argparse.Namespace) -> int:
    from .._sweep import launch

    grid = _grid(args)
    cluster = launch.cluster_options(args.coordinator, args.processes, args.process_id)
    rank = 0 if cluster is None else cluster["process_id"]
    if cluster is not None:
        notice(f"process {rank} of {cluster['num_processes']} is waiting for the others")
        launch.join(cluster)
    from .._sweep.group import process_group
    from .._sweep.sweep import sweep
    from .._sweep.table import write_csv

    try:
        subjects = _subjects(args, rank == 0)
    except InputError:
        # The other processes are in the sweep already, and must hear of it.
        with process_group():
            raise
    passed = ("output", "inputs", "method", "steps", "rtol", "out", "overwrite", "workers")
    try:
        result = sweep(
            *subjects,
            over={name: _values(ranges) for name, ranges in grid.items()},
            tune="L" if args.tune is True and args.method == "bisection" else args.tune,
            bounds=flags.bounds(args, args.tune),
            progress=True,
            **{name: getattr(args, name) for name in passed},
        )
    except KeyboardInterrupt:
        if args.out is not None:
            notice("the finished points are kept, and the same command resumes")
        raise
    if rank != 0:
        notice(f"process {rank} computed {result.attrs['computed']} points")
        return 0
    if args.out is None and not args.json:
        write_csv(result, sys.stdout, progress=False)
    else:
        report(args, *_summary(result, args.out))
    bounded = result["status"] == "ok"
    if not bounded.any():
        notice("no point has a bound; hdiff gain at one of them explains why")
    if short := (bounded & ~result["converged"]).sum().item() if "converged" in result else 0:
        notice(f"{short} points did not converge: each has a bound, but a lower one may exist")
    if args.plot:
        from .._plots.figure import new_figure, save_figure
        from .._plots.sweep import plot_sweep

        figure = new_figure(7.2, 4.6)
        plot_sweep(result, figure.subplots(), kind=args.plot_kind)
        save_figure(figure, args.plot)
    return 0


def _summary(result: Any, out: str | None) -> tuple[dict[str, Any], dict[str, str]]:
    gamma, attrs = result["gamma_hat"], result.attrs
    statuses = dict(collections.Counter(result["status"].values.flat).most_common())
    fields = {"points": gamma.size, "axes": dict(gamma.sizes), "statuses": statuses, "best": None}
    fields |= attrs | {"out": out}
    axes = " x ".join(f"{count} {name}" for name, count in gamma.sizes.items())
    rows = {
        "points": f"{gamma.size} ({axes})" if axes else "1",
        "status": ", ".join(f"{count} {name}" for name, count in statuses.items()),
    }
    if attrs["resumed"]:
        rows["resumed"] = f"{attrs['resumed']} points were already done"
    if "ok" in statuses:
        point = result.isel(gamma.argmin(...)) if axes else result
        names = list(result.variables)
        best = {name: point[name].item() for name in names[: names.index("gamma_hat")]}
        least = point["gamma_hat"].item()
        fields["best"] = best | {"gamma_hat": least}
        rows["least gamma_hat"] = f"{rounded_up(least)} (upper bound, {attrs['evidence']})"
        rows["at"] = ", ".join(f"{name} = {value:.6g}" for name, value in best.items())
    return fields, rows | {"table": str(out)}
