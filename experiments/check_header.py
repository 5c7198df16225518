"""The compiled fixed-step header against its own bound, for degrees and steps of every size.

python -m experiments.check_header

N = D = 1, so a step is in units of T and a speed in units of √(ND). Needs a C compiler.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import hdiff_jax as hd
from tests.support.motions import (
    BUILDS,
    COUNT,
    GAINS,
    at_speed,
    bang_bang,
    defined,
    largest_share,
    past,
)
from tests.support.targets import on_host

from .harness import print_table

STEPS = (0.002, 0.02, 0.2, 0.5, 1.0, 2.0)


def _shares(header: str, peak: hd.Peak, counts: bool, folder: Path) -> dict[str, float]:
    rng, h, most = np.random.default_rng(0), peak.design.dt, defined(header, "MAX_SPEED")
    kinds = {
        "witness": [at_speed(peak, speed) for speed in (0, 100, most - 20)],
        "bang-bang": [bang_bang(rng, h) for _ in range(5)],
        "acceleration": [past(rng, h, most)],
    }
    shares = dict.fromkeys(kinds, 0.0)
    for kind, motions in kinds.items():
        for motion in motions:
            for flags in BUILDS:
                found = on_host(header, folder, motion.samples(counts), flags=flags, bounded=True)
                shares[kind] = max(shares[kind], largest_share(header, motion, found[:, 1:]))
    return shares


def rows(folder: Path) -> Iterator[list[object]]:
    for d, gains in GAINS.items():
        for h in STEPS:
            differentiator, rtol = hd.Differentiator(d, gains), 0.01 if h > 0.01 else 0.02
            at_rest = hd.peak_error(differentiator, 1, 1, dt=h, rtol=rtol)
            tracked = hd.Design(differentiator, dt=h).with_tracking(1, limit=1)
            peak = hd.peak_error(tracked, 1, 1, rtol=rtol, start="moving", widen=True)
            begun = time.process_time()
            headers = [hd.export_c(peak, fixed_step=True, counts=size) for size in (None, COUNT)]
            seconds = (time.process_time() - begun) / 2
            shares = [_shares(header, peak, i == 1, folder) for i, header in enumerate(headers)]
            bound, speed = (defined(headers[0], key) for key in ("PEAK_BOUND", "MAX_SPEED"))
            row = [d, h, f"{bound:.4f}", f"{bound / at_rest.upper - 1:.1%}", f"{speed:g}"]
            worst = [max(each[kind] for each in shares) for kind in shares[0]]
            assert max(worst) <= 1, (d, h, worst)
            span = peak.design.moving_start.span
            yield [*row, f"{span:.3g}", *(f"{share:.3f}" for share in worst), f"{seconds:.1f}"]


def main() -> None:
    columns = ["d", "dt", "bound", "above rest", "largest speed", "start-up"]
    with tempfile.TemporaryDirectory() as name:
        print_table(
            "The header's bound, and the largest error while bounded as a share of it",
            [*columns, "witness", "bang-bang", "acceleration", "export, CPU s"],
            rows(Path(name)),
        )


if __name__ == "__main__":
    main()
