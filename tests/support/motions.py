"""Admissible signals for a fixed-step header, and its error on them as a share of its bound.

N = D = 1, so a step is in units of T and a speed in units of √(ND).
"""

import math
import re
from typing import NamedTuple

import numpy as np

import hdiff_jax as hd

# For each degree, gains near those with the least peak.
GAINS = {0: (2.542, 2.159), -0.25: (2.394, 1.879), -0.5: (2.445, 1.726), -1: (2.2, 1.1)}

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
