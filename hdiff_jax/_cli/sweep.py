"""Bound the gain over a grid of parameters, on all cores, devices and machines."""

from __future__ import annotations

import argparse
import collections
import functools
import os
import signal
import sys
from typing import TYPE_CHECKING

import hdiff_jax as hd
from hdiff_jax._core import defaults
from hdiff_jax._core.bounds import rounded_up
from hdiff_jax._core.cache import compile_quickly
from hdiff_jax._core.exceptions import InputError
from hdiff_jax._core.files import check_picture, check_writable
from hdiff_jax._gain.sweep.size import checked_size

from . import flags
from .ranges import FORMS, Range, named_ranges, ranges, values_of
from .report import Fields, Summary, figure_file, notice, report

if TYPE_CHECKING:
    import xarray

    from hdiff_jax._gain.systems.kinds import AnySystem

EXAMPLE = "hdiff sweep --d=-0.9:0:4 --L 0.3:2:20 --out sweep.csv --plot sweep.png"

_ALPHAS = [f"alpha{i}" for i in range(1, 5)]
# Up to this many points, searched or tuned, a quick compilation saves more than it costs.
_FEW_POINTS = 2000
_FEW_TUNED = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("parameters", f"VALUES is {FORMS}.").add_argument
    add_swept = functools.partial(add, type=ranges, metavar="VALUES")
    add_swept("--d", help=f"degree (default {defaults.DEGREE})")
    add_swept("--L", help="gain scaling (default 1)")
    add("--alpha", type=ranges, metavar="A1,A2,...", help="all unscaled gains: numbers or ranges")
    add_swept("--alpha1", help="one unscaled gain; also --alpha2 to --alpha4")
    for name in _ALPHAS[1:]:
        add_swept(f"--{name}", help=argparse.SUPPRESS)
    add_swept("--beta", help="beta of the lyapunov family (default 1)")
    add_swept("--a-tilde", help="its scaling (default M + 1 at each point)")
    param = "a scalar parameter of your own family or --system; may be repeated"
    add("--param", type=named_ranges, action="append", metavar="NAME=VALUES", help=param)
    flags.add_order(add)
    flags.add_analysis(parser)

    add = parser.add_argument_group("tuning at each point").add_argument
    tuned = "what to tune, as --free in hdiff tune and with its default"
    add("--tune", nargs="?", const=True, default=False, metavar="NAMES", help=tuned)
    flags.add_tuning(add)

    add = parser.add_argument
    add("--out", metavar="FILE.csv", help="write the table here; the same command then resumes")
    add("--overwrite", action="store_true", help="replace another sweep or file at --out")
    flags.add_results(parser, "curves or a heat map, with the optimum")
    add("--plot-kind", choices=("curves", "map"), help="default: curves, if there are ten or fewer")

    scheduled = "Under srun or mpirun the processes find each other without flags."
    add = parser.add_argument_group("machines", scheduled).add_argument
    add("--workers", type=int, metavar="N", help="the most cores or devices to use (default: all)")
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--processes", type=int, metavar="N", help="how many share the sweep")
    add("--process-id", type=int, metavar="I", help="this one, from 0 to N - 1")


def _grid(args: argparse.Namespace) -> dict[str, list[Range]]:
    """The parameters that the flags give, once each and in the order of the table's columns."""
    names = ["d", "L", *_ALPHAS, "beta", "a_tilde"]
    given = [*flags.given(args, *names).items(), *(args.param or ())]
    given += [(f"alpha{i}", [part]) for i, part in enumerate(args.alpha or (), start=1)]
    grid: dict[str, list[Range]] = {}
    # A user's own parameters come last, in the order in which they were given.
    given.sort(key=lambda pair: names.index(pair[0]) if pair[0] in names else len(names))
    for name, parts in given:
        if grid.setdefault(name, parts) is not parts:
            raise InputError(f"{name} is given twice; give it once")
    counts = [sum(part.points for part in parts) for parts in grid.values()]
    few = checked_size(counts, bool(args.tune)) <= (_FEW_TUNED if args.tune else _FEW_POINTS)
    if few and "jax" not in sys.modules:
        compile_quickly()
    if args.plot and sum(count > 1 for count in counts) < 1 + (args.plot_kind == "map"):
        raise InputError("--plot needs a parameter with several values, and a map needs two")
    if args.plot_kind and not args.plot:
        raise InputError("--plot-kind needs --plot FILE")
    return grid


def _subjects(args: argparse.Namespace, leads: bool) -> tuple[AnySystem, hd.Storage | str | None]:
    """The differentiator and the storage function from which the grid varies."""
    if leads and args.out is not None:
        check_writable(args.out)
    if leads and args.plot is not None:
        check_picture(args.plot, args.out)
    storage = flags.family(args)
    if args.system is not None:
        return flags.system(args), storage
    flags.refuse_order(args)
    if args.alpha is not None and len(args.alpha) < 2:
        raise InputError("--alpha takes one gain for each state; to sweep one, use --alpha1")
    alpha = args.alpha and [1.0] * len(args.alpha)
    return hd.Differentiator(alpha=alpha, order=args.order), storage


def run(args: argparse.Namespace) -> int:
    from hdiff_jax._gain.sweep import launch

    grid = _grid(args)
    cluster = launch.cluster_options(args.coordinator, args.processes, args.process_id)
    rank = 0 if cluster is None else cluster["process_id"]
    if cluster is not None:
        notice(f"process {rank} of {cluster['num_processes']} is waiting for the others")
        launch.join(cluster)
    from hdiff_jax._gain.sweep.group import process_group
    from hdiff_jax._gain.sweep.searches import left_compiling
    from hdiff_jax._gain.sweep.table import write_csv

    try:
        subjects = _subjects(args, rank == 0)
    except InputError:
        # The other processes are in the sweep already, and must hear of it.
        with process_group():
            raise
    passed = ("output", "inputs", "method", "steps", "rtol", "out", "overwrite", "workers")
    try:
        result = hd.sweep(
            *subjects,
            over={name: values_of(parts) for name, parts in grid.items()},
            tune="L" if args.tune is True and args.method == "bisection" else args.tune,
            bounds=flags.bounds(args, args.tune),
            progress=True,
            **flags.given(args, *passed),
        )
    except KeyboardInterrupt:
        if args.out is not None:
            notice("the finished points are kept, and the same command resumes")
        if left_compiling():
            notice("interrupted")
            os._exit(128 + signal.SIGINT)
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
        notice("no point has a bound; hdiff gain or estimate_gain at one of them explains why")
    short = (bounded & ~result["converged"]).sum().item() if "converged" in result else 0
    if short:
        notice(f"{short} points did not converge: each has a bound, but a lower one may exist")
    if args.plot:
        with figure_file(args.plot, 7.2, 4.6) as figure:
            hd.plot_sweep(result, figure.subplots(), kind=args.plot_kind)
    return 0


def _summary(result: xarray.Dataset, out: str | None) -> tuple[Fields, Summary]:
    gamma = result["gamma_hat"]
    attrs = result.attrs
    statuses = dict(collections.Counter(result["status"].values.flat).most_common())
    fields: Fields = {
        "points": gamma.size,
        "axes": dict(gamma.sizes),
        "statuses": statuses,
        "best": None,
    }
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
