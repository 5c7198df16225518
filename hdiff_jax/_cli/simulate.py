"""Differentiate a noisy sine, and compare the classical and homogeneous L2 quotients."""

import argparse

import hdiff_jax as hd

from . import flags
from .report import attributes, differentiator_fields, differentiator_row, figure_file, report

EXAMPLE = "hdiff simulate --L 1.05 --kappa 2 --plot run.png"

# Options of the library's `simulate`, which holds their defaults.
_SIGNAL = {
    "amplitude": "of the sine; 0 for noise alone (default 0.5)",
    "frequency": "of the sine, in rad/s (default 0.5)",
    "noise_amplitude": "0 for the disturbance alone (default 0.002)",
    "noise_frequency": "in rad/s (default 1000)",
    "duration": "in s (default: ten periods of the sine)",
    "step": "of Euler's method, in s (default 1e-4)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_differentiator(parser)
    parser.add_argument("--kappa", type=float, help="dilate the run (default 1)")
    group = parser.add_argument_group("signal, before it is dilated")
    for name, meaning in _SIGNAL.items():
        group.add_argument(f"--{name.replace('_', '-')}", type=float, metavar="X", help=meaning)
    group.add_argument(
        "--initial-error",
        type=flags.numbers,
        metavar="E1,E2,...",
        help="default: zero, but for the last, which is 0.02 times the last gain but one",
    )
    flags.add_results(parser, "the error over time")


def run(args: argparse.Namespace) -> int:
    differentiator = flags.differentiator(args)
    options = flags.given(args, "kappa", "output", "initial_error", *_SIGNAL)
    result = hd.simulate(differentiator, **options)
    steps, duration = len(result.t) - 1, result.t[-1]
    fields = differentiator_fields(differentiator)
    fields |= attributes(result, "kappa output ratio_l2 ratio_l2h rms_error")
    summary = differentiator_row(differentiator) | {
        "run": f"{steps:,} Euler steps over {duration:.6g} s, dilated by kappa = {result.kappa:g}",
        "RMS error": f"{result.rms_error:.4g} in derivative {result.output}",
        "L2 quotient": f"{result.ratio_l2:.4g}",
        "homogeneous L2 quotient": f"{result.ratio_l2h:.4g} (the same for every kappa)",
    }
    report(args, fields | {"duration": duration, "steps": steps}, summary)
    if args.plot is not None:
        title = f"$d$ = {differentiator.d:g}, $L$ = {differentiator.L:g}"
        with figure_file(args.plot) as figure:
            ax = hd.plot_simulation(result, figure.subplots())
            ax.set_title(rf"{title}, $\kappa$ = {result.kappa:g}")
    return 0
