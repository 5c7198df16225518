"""The peak at d = 0, at any order: the L1 norms of the impulse responses."""

import math

import numpy as np
from scipy.linalg import expm

from .._errors import InputError
from .model import Inputs, Model, coasting, pushed

# The responses are followed for this many of their slowest time constants, in at most so many
# pieces. The pieces are this share of the fastest time constant, and err by about its square.
_HORIZON, MAX_PIECES, _PIECE = 28.0, 2**20, 1e-3


def linear_peak(model: Model, output: int) -> tuple[float, float, Inputs, np.ndarray]:
    """A value that is attained, an upper bound next to it, the inputs, and all that they add.

    The error is a sum of terms, each times an input in [−1, 1]. The last result holds the terms.
    """
    n, h = len(model.gains), model.h
    if h:
        gain = model.correction(h).sum(axis=1)
        gain /= 1 + gain[0]
        corrected = np.eye(n) - np.outer(gain, np.eye(n)[0])
        step = corrected @ coasting(n, h)
        steps = n + math.ceil(_HORIZON / _decay(np.log(abs(np.linalg.eigvals(step)) + 1e-300)))
        if steps > MAX_PIECES:
            raise InputError(f"the response lasts over {MAX_PIECES} steps; leave out dt")
        parts = np.diff(pushed(n, np.linspace(0, h, min(MAX_PIECES // steps, 4096) + 1)))
        columns = np.c_[-gain, corrected @ parts]
    else:
        field = np.eye(n, k=1) - np.outer(model.gains, np.eye(n)[0])
        poles = np.linalg.eigvals(field)
        horizon = _HORIZON / _decay(poles.real)
        h = max(_PIECE / abs(poles).max(), horizon / MAX_PIECES)
        steps, parts = math.ceil(horizon / h), np.array(pushed(n, h))[:, None]
        held = np.vstack([np.c_[field, -model.gains, np.eye(n)[-1]], np.zeros((2, n + 2))])
        step, columns = np.hsplit(expm(h * held)[:n], [n])
    terms, power = columns[None], step
    while len(terms) < steps:
        terms, power = np.concatenate([terms, power @ terms[: steps - len(terms)]]), power @ power
    shares = terms[:, output]
    lower = upper = abs(shares).sum()
    # A piece in which a response changes its sign is worth more than its integral.
    for pieces in [shares[:, 1:].ravel()] + [shares[:, 0]] * (not model.h):
        upper += abs(np.diff(pieces))[pieces[1:] * pieces[:-1] < 0].sum() / 2
    signs = np.sign(shares[::-1])
    errors, power, shift = signs @ columns.T, step, 1
    while shift < steps:
        errors[shift:] += errors[:-shift] @ power.T
        power, shift = power @ power, 2 * shift
    inputs = Inputs(h, signs[:, 1:] @ parts.T, signs[:, 0], errors)
    return lower, upper * (1 + 1e-7), inputs, terms.transpose(0, 2, 1).reshape(-1, n)


def _decay(exponents: np.ndarray) -> float:
    if exponents.max() >= 0:
        raise InputError("these gains have no finite peak: the differentiator is unstable")
    return -exponents.max()


def outline(terms: np.ndarray) -> np.ndarray:
    """Half the edge of the set of all sums of these complex terms, each times [−1, 1]."""
    terms = np.where(terms.real < 0, -terms, terms)
    edge = np.cumsum(np.append(0, 2 * terms[np.argsort(-np.angle(terms))])) - terms.sum()
    length = np.cumsum(abs(np.diff(edge, prepend=edge[0])))
    return np.interp(np.linspace(0, length[-1], 1000), length, edge)
