"""Write a design as a C99 header or a MATLAB function."""

import argparse
import re

import hdiff_jax as hd

from . import flags

EXAMPLE = "hdiff export design.json --fixed-step --name wheel --out wheel.h"

_C_ONLY = ("precision", "fixed_step", "counts", "max_speed", "max_sample")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("design", metavar="DESIGN.json", help="from hdiff design or hdiff diff")
    add("--out", metavar="FILE", help="write the code here, and not to stdout")
    add("--language", choices=("c", "matlab"), help="default: matlab for --out NAME.m, or else c")
    add("--name", help="the prefix of every C identifier (default hdiff), or the MATLAB function")
    add("--dt", type=float, help="the time between samples, if not the design's")
    add("--known", action="store_true", help="take a known input, even if the design has none")
    flags.add_step(parser)

    add = parser.add_argument_group("C").add_argument
    add("--precision", choices=("double", "float"), help="default double; float for a fixed step")
    fixed = "a step for one dt, with tables in place of libm and iteration"
    add("--fixed-step", action="store_true", default=None, help=fixed)
    counts = "the fixed step takes integer counts of this size in the signal's unit (default 1)"
    add("--counts", type=float, nargs="?", const=1.0, metavar="SIZE", help=counts)

    add = parser.add_argument_group("the proved bound of a fixed step").add_argument
    default = "(default: one that costs under 1%%)"
    add("--max-speed", type=float, metavar="V", help=f"the speed up to which it holds {default}")
    add("--max-sample", type=float, metavar="X", help="the same for the size of a float sample")
    claim = "write its claim here, for hdiff verify"
    add("--certificate", dest="save_certificate", metavar="FILE.json", help=claim)


def run(args: argparse.Namespace) -> int:
    design = hd.Design.load(args.design)
    design = design.replace(known_input=design.known_input or args.known)
    options = flags.given(args, "name", "method", "period", "dt", *_C_ONLY)
    if args.language == "matlab" or (args.language is None and str(args.out).endswith(".m")):
        flags.refuse(args, "some of these flags are for C", *_C_ONLY)
        if args.save_certificate is not None:
            raise hd.InputError("--certificate is for a fixed step in C")
        code = hd.export_matlab(design, args.out, **options)
        usage = "call " + re.split("= | %", code)[1]
    else:
        options["certificate"] = args.save_certificate
        code, name = hd.export_c(design, args.out, **options, progress=True), args.name or "hdiff"
        usage = f"call {name}_init once, then {name}_step for each sample"
        if tables := re.search(r"The gains come from .* step's", code):
            usage += f", every {args.dt or design.dt:g}\n{tables[0]}."
        if guarantee := re.search(r"From rest, .*\n \* It needs [^\n]*", code, re.DOTALL):
            usage += "\n" + guarantee[0].replace("\n * ", "\n")
        if args.save_certificate is not None:
            usage += f"\nwrote {args.save_certificate}: check it with hdiff verify"
    print(code if args.out is None else f"wrote {args.out}: {usage}\n", end="")
    return 0
