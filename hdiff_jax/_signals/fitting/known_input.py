"""The motion that a known input causes.

The errors of a differentiator that is told a known input are those of one that runs, without it, on
the rest of the signal. So a fit takes this motion out of the samples, and needs no known input.
"""

import math

import numpy as np


def motion(known: np.ndarray, steps: np.ndarray, order: int) -> list[np.ndarray]:
    """The signal and its ``order`` − 1 derivatives, from rest, if the next one is ``known``.

    As in the step, each value has acted since the sample before, and NaN counts as 0. All arrays
    have the shape (time,).

    >>> position, speed = motion(np.full(3, 2.0), np.ones(3), order=2)
    >>> position.tolist(), speed.tolist()
    ([0.0, 1.0, 4.0], [0.0, 2.0, 4.0])
    """
    held = np.nan_to_num(known[1:])
    # From the highest derivative down. Over a step each moves by Taylor's series in those above it.
    derivatives: list[np.ndarray] = []
    for _ in range(order):
        higher = [derivative[:-1] for derivative in derivatives] + [held]
        moves = sum(
            value * steps[1:] ** i / math.factorial(i) for i, value in enumerate(higher, start=1)
        )
        derivatives.insert(0, np.append(0, np.cumsum(moves)))
    return derivatives
