"""The compiled fixed-step header against its own bound, for degrees and steps of every size.

python -m experiments.check_header

N = D = 1, so a step is in units of T and a speed in units of √(ND). Needs a C compiler.
"""

import math
import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hdiff_jax as hd

from .harness import print_table
from .targets import on_host

# For each degree, gains near those with the least peak.
GAINS = {0: (2.542, 2.159), -0.25: (2.394, 1.879), -0.5: (2.445, 1.726), -1: (2.2, 1.1)}
STEPS = (0.002, 0.02, 0.2, 0.5, 1.0, 2.0)

# A count is so small that rounding to it is no part of the noise worth counting. Counts then wrap.
COUNT = 2.0**-12

# Multiply-adds are fused where this machine can do that.
BUILDS = ("-ffp-contract=off", "-O2 -march=native -ffp-contract=fast")


class Motion(NamedTuple):
    """An admissible signal at its samples. All three have the shape (samples,)."""

    position: np.ndarray
    speed: np.ndarray
    noise: np.ndarray

    def samples(self, counts: bool) -> np.ndarray:
        """As a header takes them. Counts are rounded towards the signal, to stay admissible."""
        measured = self.position + self.noise
        if not counts:
            return measured
        whole = np.where(self.noise > 0, np.floor(measured / COUNT), np.ceil(measured / COUNT))
        return whole.astype(np.int64)


def defined(header: str, key: str) -> float:
    """The value of HDIFF_``key``, as the compiler reads it."""
    return float(np.float32(re.search(rf"#define HDIFF_{key} (\S+)f\n", header)[1]))


def accelerated(h: float, speed: float, pushes: np.ndarray, noise: np.ndarray) -> Motion:
    """From this speed, with the acceleration ``pushes[k]`` in the step up to sample k."""
    speeds = speed + h * np.cumsum(pushes)
    position = np.cumsum(h * speeds - h * h * pushes / 2)
    return Motion(position - (position.max() + position.min()) / 2, speeds, noise)


def switching(rng: np.random.Generator, count: int, h: float) -> np.ndarray:
    """±1, held for random times whose mean lies between a step and 3 T."""
    mean = math.exp(rng.uniform(math.log(h), math.log(max(3, 2 * h))))
    return rng.choice([-1.0, 1.0]) * (-1.0) ** np.cumsum(rng.random(count) < h / mean)


def bang_bang(rng: np.random.Generator, h: float, duration: float = 40) -> Motion:
    """Extreme noise and acceleration, from a speed of up to 100."""
    count = max(round(duration / h), 100)
    return accelerated(h, rng.uniform(-100, 100), *(switching(rng, count, h) for _ in range(2)))


def past(rng: np.random.Generator, h: float, speed: float) -> Motion:
    """Full acceleration from rest to well above a speed, and back.

    It first reaches that speed at the position 0, so that float samples are in range there.
    """
    count = math.ceil((speed + 20) / h)
    pushes = np.r_[np.ones(count), -np.ones(count)]
    motion = accelerated(h, 0, pushes, switching(rng, 2 * count, h))
    return motion._replace(position=motion.position - motion.position[round(speed / h)])


def at_speed(peak: hd.Peak, speed: float) -> Motion:
    """The witness of a peak, on top of a constant speed."""
    run = peak.witness
    position = run.signal + speed * run.t
    centre = (position.max() + position.min()) / 2
    return Motion(position - centre, run.derivative + speed, run.measured - run.signal)


def largest_share(header: str, motion: Motion, found: np.ndarray) -> float:
    """The largest error while bounded, over the bound. ``found`` has the speed and `bounded`."""
    errors = np.abs(found[:, 0] - motion.speed)[found[:, 1] == 1]
    return errors.max(initial=0) / defined(header, "PEAK_BOUND")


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
