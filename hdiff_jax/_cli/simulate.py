"""Differentiate a noisy sine, and compare the classical and homogeneous L2 quotients."""

import argparse

from . import flags
from .report import differentiator_fields, differentiator_row, report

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
    parser.add_argument("--kappa", type=float, default=1.0, help="dilate the run (default 1)")
    flags.add_channels(parser, inputs=False)
    group = parser.add_argument_group("signal, before it is dilated")
    for name, meaning in _SIGNAL.items():
        group.add_argument(f"--{name.replace('_', '-')}", type=float, metavar="X", help=meaning)
    group.add_argument(
        "--initial-error",
        type=flags.numbers,
        metavar="E1,E2,...",
        help="default: zero, but for the last, which is 0.02 times the last gain but one",
    )
    flags.add_json(parser)
    flags.add_plot(parser, "the error over time")


def run(args: argparse.Namespace) -> int:
    from .._simulation import simulate

    differentiator = flags.differentiator(args)
    given = {name: value for name in _SIGNAL if (value := getattr(args, name)) is not None}
    result = simulate(
        differentiator,
        kappa=args.kappa,
        output=args.output,
        initial_error=args.initial_error,
        **given,
    )
    steps, duration = len(result.t) - 1, result.t[-1]
    keys = ("kappa", "output", "ratio_l2", "ratio_l2h", "rms_error")
    fields = {key: getattr(result, key) for key in keys} | {"duration": duration, "steps": steps}
    summary = {
        "run": f"{steps:,} Euler steps over {duration:.6g} s, dilated by kappa = {result.kappa:g}",
        "RMS error": f"{result.rms_error:.4g} in derivative {result.output}",
        "L2 quotient": f"{result.ratio_l2:.4g}",
        "homogeneous L2 quotient": f"{result.ratio_l2h:.4g} (the same for every kappa)",
    }
    report(
        args,
        differentiator_fields(differentiator) | fields,
        differentiator_row(differentiator) | summary,
    )
    if args.plot is not None:
        from .._plots.figure import new_figure, save_figure
        from .._plots.simulation import plot_simulation

        figure = new_figure()
        ax = plot_simulation(result, figure.subplots())
        ax.set_title(
            f"$d$ = {differentiator.d:g}, $L$ = {differentiator.L:g}, $\\kappa$ = {result.kappa:g}"
        )
        save_figure(figure, args.plot)
    return 0
