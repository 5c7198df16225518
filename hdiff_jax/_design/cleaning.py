"""A recording as the smoother and the fit need it: unwrapped, and without gaps and glitches."""

import math
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._signals.samples import as_steps

# With fewer, noise and signal cannot be told apart.
MIN_SAMPLES = 10

# A glitch jumps, and jumps back, by this many times the usual move: no noise has such tails.
_GLITCH = 30


class Cleaned(NamedTuple):
    """The samples that can be trusted, with their rows and the steps between them."""

    rows: np.ndarray
    x: np.ndarray
    steps: np.ndarray
    glitches: np.ndarray  # their rows


def cleaned(x: np.ndarray, steps: np.ndarray, period: float | None) -> Cleaned:
    """``x`` without missing samples and glitches, which only lengthen the next step."""
    rows = np.flatnonzero(~np.isnan(x))
    if len(rows) < MIN_SAMPLES:
        raise InputError(
            f"too few samples to fit: {len(rows)}, and at least {MIN_SAMPLES} are needed. Record "
            "more, or give a design"
        )
    values = x[rows] if period is None else np.unwrap(x[rows], period=period)
    lone = glitches(values)
    kept = rows[~lone]
    if len(kept) < len(x):
        usual = np.median(steps)
        steps = as_steps(np.cumsum(steps / usual)[kept], len(kept)) * usual
    return Cleaned(kept, values[~lone], steps, rows[lone])


def glitches(x: np.ndarray) -> np.ndarray:
    """Samples, alone or in pairs, far from their neighbours. They would outweigh all the rest."""
    far, moves = leaps(x), np.diff(x)
    back = far[:-1] & far[1:] & (np.sign(moves[:-1]) != np.sign(moves[1:]))
    found = np.concatenate([[far[0] & ~far[1]], back, [far[-1] & ~far[-2]]])
    returned = np.abs(x[3:] - x[:-3]) < np.abs(moves[:-2]) / 2
    pairs = np.flatnonzero(far[:-2] & far[2:] & returned & ~found[:-3] & ~found[3:])
    found[pairs + 1] = found[pairs + 2] = True
    return found


def leaps(x: np.ndarray) -> np.ndarray:
    """Which moves from one sample to the next are far larger than the usual one."""
    sizes = np.abs(np.diff(x))
    # A quantised signal at rest moves seldom; its quantum is then the usual move.
    usual = max(np.quantile(sizes, 0.9, method="lower"), sizes.min(initial=np.inf, where=sizes > 0))
    return sizes > _GLITCH * usual


def motion(known: np.ndarray, steps: np.ndarray, order: int) -> list[np.ndarray]:
    """The signal and its derivatives, from rest, when derivative ``order`` is ``known``.

    As in the step, each value has acted since the sample before, and NaN counts as 0. The errors
    of a differentiator that is told ``known`` are those of one that runs on the rest of the signal.
    """
    held, parts = np.nan_to_num(known[1:]), list[np.ndarray]()
    for _ in range(order):
        rates = enumerate([*(part[:-1] for part in parts), held], start=1)
        moves = sum(rate * steps[1:] ** i / math.factorial(i) for i, rate in rates)
        parts.insert(0, np.append(0, np.cumsum(moves)))
    return parts
