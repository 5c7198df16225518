"""Made-up logs as loggers and historians write them, each with its true derivative."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# So many rows before and after a fault count as near it.
_BEFORE, _AFTER = 10, 40


class Log(NamedTuple):
    """The times, the samples, and the true first derivative at each."""

    t: np.ndarray
    x: np.ndarray
    truth: np.ndarray


def _waves(rng: np.random.Generator, t: np.ndarray, noise: float) -> Log:
    """Two sines with random phases, of about 2 and 0.7 radians a second, and white noise."""
    speeds, sizes = np.array([2.0, 0.7]) * rng.uniform(0.8, 1.25, 2), np.array([1.0, 0.6])
    phases = np.outer(t, speeds) + rng.uniform(0, 2 * np.pi, (1, 2))
    x = np.sin(phases) @ sizes + rng.normal(0, noise, len(t))
    return Log(t, x, np.cos(phases) @ (sizes * speeds))


def even(rng: np.random.Generator) -> Log:
    """1,000 samples at 100 Hz."""
    return _waves(rng, 0.01 * np.arange(1000), 0.01)


def bursts(rng: np.random.Generator) -> Log:
    """Even samples, stamped when a USB link delivers them: in eights, with a varying delay."""
    log = _waves(rng, 0.005 * np.arange(1000), 0.001)
    arrivals = log.t[7::8] + rng.uniform(0, 0.001, 125)
    return log._replace(t=np.repeat(arrivals, 8) + np.tile(2e-5 * np.arange(8), 125))


def ragged_bursts(rng: np.random.Generator) -> Log:
    """The same from a network, whose packets come at random."""
    log = _waves(rng, 0.004 * np.arange(1500), 0.003)
    packets = np.cumsum(rng.uniform(0.005, 0.045, 400))
    packet = np.searchsorted(packets, log.t)
    place = np.arange(1500) - np.searchsorted(packet, packet)
    return log._replace(t=packets[packet] + 4e-5 * place)


def true_bursts(rng: np.random.Generator) -> Log:
    """A sensor that wakes 20 times a second, and takes five samples a millisecond apart."""
    t = 0.05 * np.arange(250)[:, None] + 0.001 * np.arange(5)[None]
    return _waves(rng, t.ravel(), 0.01)


def on_change(rng: np.random.Generator) -> Log:
    """A room's temperature, read every 10 s to 0.1 degrees, with a row when the reading changes."""
    t, speed = 10.0 * np.arange(8640), 2 * np.pi / rng.uniform(30_000, 90_000)
    phase = speed * t + rng.uniform(0, 2 * np.pi)
    x = np.round(21 + 3 * np.sin(phase) + rng.normal(0, 0.01, len(t)), 1)
    rows = np.diff(x, prepend=np.nan) != 0
    return Log(t[rows], x[rows], 3 * speed * np.cos(phase[rows]))


def close_rows(rng: np.random.Generator) -> Log:
    """Even samples, but 2% of the rows come 2 µs after the last."""
    steps = np.where(rng.random(1000) < 0.02, 2e-6, 0.01)
    return _waves(rng, np.cumsum(steps), 0.001)


def random_times(rng: np.random.Generator) -> Log:
    """Samples at the times of a Poisson process."""
    return _waves(rng, np.cumsum(rng.exponential(0.01, 1000)), 0.01)


def lost_rows(rng: np.random.Generator) -> Log:
    """Even samples, of which runs of up to 20 are lost."""
    steps = np.where(rng.random(1000) < 0.02, rng.integers(2, 22, 1000), 1)
    return _waves(rng, 0.01 * np.cumsum(steps), 0.01)


UNEVEN: dict[str, Callable[[np.random.Generator], Log]] = {
    "bursts, stamped on arrival": bursts,
    "random bursts, stamped on arrival": ragged_bursts,
    "bursts with true times": true_bursts,
    "rows on change": on_change,
    "near-duplicate times": close_rows,
    "random times": random_times,
    "lost rows": lost_rows,
}


def _with_fault(log: Log, x: np.ndarray, *rows: int) -> tuple[Log, np.ndarray]:
    """The log with these samples, and which rows lie away from the faults at these rows."""
    index = np.arange(len(x))
    near = [(row - _BEFORE <= index) & (index < row + _AFTER) for row in rows]
    return log._replace(x=x), ~np.any(near, axis=0)


def resets(log: Log) -> tuple[Log, np.ndarray]:
    """A meter that has counted far, and is set back to 0 twice."""
    bases = np.repeat([-500, log.x[350], log.x[700]], [350, 350, len(log.x) - 700])
    return _with_fault(log, log.x - bases, 350, 700)


def jump(log: Log) -> tuple[Log, np.ndarray]:
    """The level jumps once, by about the signal's own size."""
    return _with_fault(log, log.x + (np.arange(len(log.x)) >= 500), 500)


def dropout(log: Log) -> tuple[Log, np.ndarray]:
    """A reading near 100 is 0 six times in a row."""
    x = log.x + 100
    x[500:506] = 0
    return _with_fault(log, x, 500)


FAULTS = {"two resets": resets, "a jump": jump, "a dropout": dropout}


def sample_text() -> str:
    rng = np.random.default_rng(0)
    t = np.round(0.01 * np.arange(600) + np.append(0, rng.uniform(-0.002, 0.002, 599)), 4)
    position = 1.2 + 0.4 * np.sin(1.5 * t) + 0.1 * np.sin(4 * t) + rng.normal(0, 0.002, t.size)
    return "time,position\n" + "".join(
        f"{a:.4f},{b:.4f}\n" for a, b in zip(t, position, strict=True)
    )
