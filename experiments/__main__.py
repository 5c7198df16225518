"""Every figure in the docs: ``python -m experiments [NAME ...] [--data FOLDER]``."""

import argparse
import subprocess
import sys

NAMES = (
    "paper_figures",
    "tutorial_pictures",
    "check_search",
    "check_bounds",
    "bench_gain",
    "bench_true_gain",
    "bench_bracket",
    "bench_system",
    "systems",
    "bench_proof",
    "check_proof",
    "bench_peak",
    "check_peak",
    "peak_pictures",
    "bench_settle",
    "settling_pictures",
    "bench_sweep",
    "bench_cache",
    "bench_signals",
    "bench_signals_design",
    "bench_signals_speed",
    "bench_firmware",
    "check_header",
    "tuned_gains",
)

parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"of: {', '.join(NAMES)}")
parser.add_argument("--data", help="the folder of measured signals for bench_signals")
args = parser.parse_args()
if unknown := set(args.names) - set(NAMES):
    parser.error(f"unknown: {', '.join(sorted(unknown))}; choose from {', '.join(NAMES)}")
failed = []
for name in args.names or NAMES:
    print(f"\n## {name}", flush=True)
    data = ["--data", args.data] if name == "bench_signals" and args.data else []
    # A process for each, so that none inherits another's settings, compilations or memory.
    if subprocess.call([sys.executable, "-m", f"experiments.{name}", *data]):
        failed.append(name)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
