"""Write a design as a C99 header or a MATLAB function."""

import argparse
import re

from .._errors import InputError
from .signal_flags import add_step

EXAMPLE = "hdiff export design.json --fixed-step --name wheel --out wheel.h"

_C_ONLY = ("precision", "fixed_step", "counts")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("design", metavar="DESIGN.json", help="from hdiff design or hdiff diff")
    parser.add_argument("--out", metavar="FILE", help="write the code here, and not to stdout")
    parser.add_argument(
        "--language", choices=("c", "matlab"), help="default: matlab for --out NAME.m, or else c"
    )
    parser.add_argument(
        "--name", help="the prefix of every C identifier (default hdiff), or the MATLAB function"
    )
    parser.add_argument("--dt", type=float, help="the time between samples, if not the design's")
    parser.add_argument(
        "--known", action="store_true", help="take a known input, even if the design has none"
    )
    add_step(parser)

    c = parser.add_argument_group("C")
    c.add_argument(
        "--precision", choices=("double", "float"), help="default double; float for a fixed step"
    )
    c.add_argument(
        "--fixed-step",
        action="store_true",
        default=None,
        help="a step for one dt, with tables in place of libm and iteration",
    )
    c.add_argument(
        "--counts",
        type=float,
        nargs="?",
        const=1.0,
        metavar="SIZE",
        help="the fixed step takes integer counts, each of this size in the signal's unit "
        "(default 1)",
    )


def run(args: argparse.Namespace) -> int:
    from .._signals.design_file import Design
    from .._signals.export import export_c, export_matlab

    design = Design.load(args.design)
    design = design.replace(known_input=design.known_input or args.known)
    design = design if args.dt is None else design.replace(dt=args.dt)
    keys = ("name", "method", "period", *_C_ONLY)
    options = {key: getattr(args, key) for key in keys if getattr(args, key) is not None}
    if args.language == "matlab" or (args.language is None and str(args.out).endswith(".m")):
        if options.keys() & _C_ONLY:
            raise InputError("--precision, --fixed-step and --counts are for C; leave them out")
        code = export_matlab(design, args.out, **options)
        usage = "call " + re.split("= | %", code)[1]
    else:
        code, name = export_c(design, args.out, **options), args.name or "hdiff"
        usage = f"call {name}_init once, then {name}_step for each sample"
        if tables := re.search(r"The gains come from .* step's", code):
            usage += f", every {design.dt:g}\n{tables[0]}."
    print(code if args.out is None else f"wrote {args.out}: {usage}\n", end="")
    return 0
