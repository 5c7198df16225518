"""A search for the largest error at order 3 that shares no code with the package.

It keeps the farthest error of any run so far in each cell of directions, and runs random bang-bang
inputs on from those.
"""

from collections.abc import Callable

import numpy as np

import hdiff_jax as hd

LEVANT = hd.Differentiator(-1, (2, 2.12, 1.1))
LOWER_TOLERANCE = 0.02

# The runs that go side by side, the changes of input in each, and the cells along a side of a cube.
_RUNS, _TURNS, _CELLS = 1500, 12, 40
# Inputs change no more often than this, and continuous time takes midpoint steps of that length.
_TURN, _MIDPOINT_STEP = 0.05, 0.0125

# From errors (3, m), and the innovation to aim for (m,), the sign of δ (m,) and its pulse (2, m).
Step = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def random_gains(d: float, rng: np.random.Generator) -> hd.Differentiator:
    """For N = D = 1: k₃ from 1.1 to 3, and k₁ and k₂ from 1 to 1.7 times Levant's for it."""
    k3 = np.exp(rng.uniform(np.log(1.1), np.log(3)))
    levant = LEVANT.gains * (k3 / 1.1) ** (np.arange(1, 4) / 3)
    return hd.Differentiator(d, tuple(levant * [*rng.uniform(1, 1.7, 2), 1]))


def _injections(diff: hd.Differentiator, w: np.ndarray) -> np.ndarray:
    """(3, m): kᵢ⌈w⌋^pᵢ."""
    powers = (1 + diff.d * np.array([[-1], [0], [1]])) / (1 - 2 * diff.d)
    return diff.gains[:, None] * np.sign(w) * abs(w) ** powers


def backward_euler(diff: hd.Differentiator, h: float) -> Step:
    """The implicit step on a signal that is at rest when it begins."""
    sizes = np.geomspace(1e-30, 1e6, 6000)
    innovations = np.r_[-sizes[::-1], sizes]
    injections = _injections(diff, innovations)
    misses = innovations + h ** np.arange(1, 4) @ injections

    def step(e: np.ndarray, aim: np.ndarray, sign: np.ndarray, pulse: np.ndarray) -> np.ndarray:
        # The states lag: the speed is estimated half a step ahead of z₂.
        z1, z2, z3 = e[0], e[1] - h * e[2] / 2, e[2]
        early, late = h * pulse
        truth = [sign * (h**i - 2 * (late**i - early**i)) / n for i, n in ((3, 6), (2, 2), (1, 1))]
        ahead = z1 + h * z2 + h * h * z3
        wanted = ahead - np.interp(aim, innovations, misses)
        sample = np.clip(wanted, truth[0] - 1, truth[0] + 1)
        u1, u2, u3 = (np.interp(ahead - sample, misses, row) for row in injections)
        z3 = z3 - h * u3
        z2 = z2 + h * (z3 - u2)
        z1 = z1 + h * (z2 - u1)
        return np.array([z1, z2 + h * z3 / 2, z3]) - truth

    return step


def midpoint(diff: hd.Differentiator) -> Step:
    """Continuous time, to about 0.1%. The noise follows e₁, to keep the innovation near its aim."""

    def step(e: np.ndarray, aim: np.ndarray, sign: np.ndarray, _: np.ndarray) -> np.ndarray:
        def rate(e: np.ndarray) -> np.ndarray:
            w = np.clip(aim, e[0] - 1, e[0] + 1)
            return np.array([e[1], e[2], -sign]) - _injections(diff, w)

        return e + _MIDPOINT_STEP * rate(e + _MIDPOINT_STEP / 2 * rate(e))

    return step


def largest_errors(diff: hd.Differentiator, dt: float | None, rounds: int) -> np.ndarray:
    """(3,): the largest errors that the search attains from rest, for N = D = 1."""
    rng, h = np.random.default_rng(1), dt or _MIDPOINT_STEP
    step = backward_euler(diff, dt) if dt else midpoint(diff)
    archive, largest = np.zeros((3, 1)), np.zeros(3)

    def drawn() -> np.ndarray:
        sizes = rng.choice([1e6, 1e6, 1e-12, 0.01, 0.1, 0.4, 1], _RUNS) * rng.uniform(0.5, 2, _RUNS)
        return rng.choice([-1, 1], (2, _RUNS)) * [sizes, np.ones(_RUNS)]

    for _ in range(rounds):
        e, inputs = archive[:, rng.integers(archive.shape[1], size=_RUNS)], drawn()
        seen, restlessness = [archive], rng.random((2, _RUNS)) ** 2 * min(3 * max(h, _TURN), 1)
        for _ in range(_TURNS):
            inputs = np.where(rng.random((2, _RUNS)) < restlessness, drawn(), inputs)
            pulse = np.sort(np.clip(rng.uniform(-0.5, 1.2, (2, _RUNS)), 0, 1), axis=0)
            pulse *= rng.random(_RUNS) < h / 2
            for _ in range(max(round(_TURN / h), 1)):
                e = step(e, inputs[0], inputs[1], pulse)
            seen.append(e)
        archive = np.hstack(seen)
        largest = np.maximum(largest, abs(archive).max(axis=1))
        archive = archive[:, _farthest(archive)]
    return largest


def _farthest(e: np.ndarray) -> np.ndarray:
    """The index of the farthest of the errors (3, m) in each cell, once their cloud is round."""
    x = np.linalg.solve(np.linalg.cholesky(e @ e.T + 1e-9 * np.eye(3)), e)
    face = abs(x).argmax(axis=0)
    lead, *others = (x[(face + i) % 3, np.arange(len(face))] for i in range(3))
    row, column = ((_CELLS / 2 * (1 + v / (lead + 1e-300))).astype(int) for v in others)
    cells = (face * (_CELLS + 1) + row) * (_CELLS + 1) + column
    order = np.argsort(-(x * x).sum(axis=0))
    return order[np.unique(cells[order], return_index=True)[1]]
