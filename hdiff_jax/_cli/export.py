"""Write a design as a C99 header with no dependencies."""

import argparse

from .._files import check_writable
from .signal_flags import add_step


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("design", metavar="DESIGN.json", help="from hdiff design or hdiff diff")
    parser.add_argument("--out", metavar="FILE", help="write the header here, and not to stdout")
    parser.add_argument(
        "--precision",
        choices=("double", "float"),
        default="double",
        help="the C type (default %(default)s)",
    )
    parser.add_argument(
        "--name", default="hdiff", help="the prefix of every C identifier (default %(default)s)"
    )
    add_step(parser)
    parser.set_defaults(method=None)


def run(args: argparse.Namespace) -> int:
    if args.out is not None:
        check_writable(args.out, args.design)
    from .._signals.design_file import Design
    from .._signals.export import export_c

    options = {key: getattr(args, key) for key in ("precision", "name", "method", "period")}
    header = export_c(Design.load(args.design), args.out, **options)
    if args.out is None:
        print(header, end="")
    else:
        print(
            f"wrote {args.out}: call {args.name}_init once, then {args.name}_step for each sample"
        )
    return 0
