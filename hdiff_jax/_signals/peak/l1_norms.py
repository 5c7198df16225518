"""The peak at d = 0, at any order: the L1 norms of the impulse responses."""

import math

import numpy as np
from scipy.linalg import expm

from hdiff_jax._core.exceptions import InputError

from .unit_dynamics import Inputs, UnitDynamics, coasting, pushed

# The responses are followed for this many of their slowest time constants, in at most so many
# pieces. The pieces are this share of the fastest time constant, and err by about its square.
_HORIZON, MAX_PIECES, _PIECE = 28.0, 2**20, 1e-3


def linear_peak(model: UnitDynamics, output: int) -> tuple[float, Inputs, np.ndarray]:
    """An upper bound, inputs that all but attain it, and points on the edge of the reachable set.

    The error is a sum of terms, each times an input in [−1, 1].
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
        parts = np.diff(pushed(n, np.linspace(0, h, min(MAX_PIECES // (8 * steps), 4096) + 2)))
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
    upper = abs(shares).sum()
    # A piece in which a response changes its sign is worth more than its integral.
    for pieces in [shares[:, 1:].ravel()] + [shares[:, 0]] * (not model.h):
        upper += abs(np.diff(pieces))[pieces[1:] * pieces[:-1] < 0].sum() / 2
    signs = np.sign(shares[::-1])
    errors, power, shift = signs @ columns.T, step, 1
    while shift < steps:
        errors[shift:] += errors[:-shift] @ power.T
        power, shift = power @ power, 2 * shift
    inputs = Inputs(h, signs[:, 1:] @ parts.T, signs[:, 0], errors)
    terms = terms.transpose(0, 2, 1).reshape(-1, n)
    # The last point is the one from which the next prediction misses most.
    edge = np.vstack(
        [_edge(terms, output or n - 1), np.sign(terms @ coasting(n, model.h)[0]) @ terms]
    )
    return upper * (1 + 1e-7), inputs, edge


def _decay(exponents: np.ndarray) -> float:
    if exponents.max() >= 0:
        raise InputError("these gains have no finite peak: the differentiator is unstable")
    return -exponents.max()


def _edge(terms: np.ndarray, row: int) -> np.ndarray:
    """The sums of ±terms that lie on the upper edge, when seen along e₁ and this ``row``."""
    terms = np.where(terms[:, :1] < 0, -terms, terms)
    terms = terms[np.argsort(-np.arctan2(terms[:, row], terms[:, 0]))]
    edge = 2 * np.cumsum(np.insert(terms, 0, 0, axis=0), axis=0) - terms.sum(axis=0)
    length = np.append(
        0, np.cumsum(abs(terms[:, [0, row]]) @ (1 / abs(edge).max(axis=0)[[0, row]]))
    )
    return edge[np.unique(np.searchsorted(length, np.linspace(0, length[-1], 2000)))]
