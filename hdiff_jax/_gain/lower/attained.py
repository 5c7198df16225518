"""What a search for a periodic input returns, and the steps that all such searches end with."""

from typing import NamedTuple

import numpy as np


class AttainedGain(NamedTuple):
    """A lower bound on the gain, and one period of the motion that attains it.

    Attributes:
        lower: the ratio of the output's norm to the input's, less the error of computing it.
        rows: (t, inputs, states) in the columns, shaped (rows, 1 + inputs + n). All is linear
            between rows, and a jump is two rows with the same t.
    """

    lower: float
    rows: np.ndarray


def integration_error(gains: np.ndarray) -> float:
    """What is taken off a gain, given its values (meshes,) on unrelated meshes.

    Kinks make the error irregular, so extrapolation would mislead. Twice the whole spread is
    taken, which the coarsest mesh dominates. This is an estimate, not a proof.
    """
    return 2 * np.ptp(gains)


def whole_period(half: np.ndarray) -> np.ndarray:
    """The rows of (t, inputs, states) for half of a period, and then their negatives."""
    later = half[-1, 0] + half[:, 0]
    return np.vstack([half, np.column_stack([later, -half[:, 1:]])])
